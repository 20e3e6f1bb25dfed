"""From the time that a search reported to the time at the telescope."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from sps.base import lotaas
from sps.base.beam import Beam, Inf
from sps.base.spectra import Header, plausible_mjd
from sps.base.tables import AcceptedTable, Floats, Table, table_of
from sps.confirm.barycentre import Sightline
from sps.confirm.sites import as_presto_takes, site_of
from sps.physics import SECONDS_PER_DAY, dispersion_delay, dropped_start

# A pulse as the search reported it. `dropped` is the seconds that mpiprepsubband cut off, according to --mpi-block.
_NUMBERS = "time", "dropped", "dm", "snr", "width", "freq_low", "freq_high"
REPORTED = np.dtype([*((name, "f8") for name in _NUMBERS), ("dm_flag", "?")])

_EARTH_RADIUS = 0.022  # light seconds
_EPHEMERIS_ERROR = 1e-3  # seconds; far more than PRESTO's ephemeris and ours differ by


@dataclass(frozen=True)
class Clock:
    """How a beam's reported times are to be read."""

    start: float | None  # the MJD of time 0 as the raw data would give it; None stands for their own start
    barycentred: bool = False  # the search resampled the data to the barycentre
    sightline: Sightline | None = None  # along which it did so
    top_frequency: float | None = None  # MHz, at which the times are; None stands for the raw data's top channel
    start_error: float = 0.0  # seconds by which `start` may be off
    lotaas_block: int = 0  # the samples that mpiprepsubband read at a time, if it ran the calls of the LOTAAS plan
    delay: float = 0.0  # the seconds that mpiprepsubband dropped, if its calls are not known
    is_certain: bool = False  # the times are those of our own search, so no other clock is worth trying
    recorded_at_barycentre: bool = False  # the raw data were barycentred already, and so is `start`
    recording_sightline: Sightline | None = None  # along which they were

    def seconds(self, pulses: Table) -> Floats:
        """Convert REPORTED rows to seconds of the raw data since `start`. They are NaN if that cannot be done."""
        time = pulses["time"]
        if self.barycentred:
            if self.start is None or self.sightline is None:
                return np.full(len(time), np.nan)
            time = self.sightline.topocentric_seconds(self.start, time)
        if self.lotaas_block:
            block_time = self.lotaas_block * lotaas.SAMPLE_TIME
            time = time + dropped_start(pulses["dm"], lotaas.CALL_ENDS, lotaas.BAND.sweep, block_time)
        return np.asarray(time + pulses["dropped"] + self.delay)

    def mjd(self, pulses: Table) -> Floats:
        """Return the UTC at which REPORTED rows reached the telescope, in the top channel."""
        start = math.nan if self.start is None else self.start
        return self.at_telescope(start + self.seconds(pulses) / SECONDS_PER_DAY)

    def at_telescope(self, mjd: ArrayLike) -> Floats:
        """Convert MJDs as the raw data count them to UTC at the telescope. They differ for barycentred data."""
        mjd = np.asarray(mjd, np.float64)
        if not self.recorded_at_barycentre:
            return mjd
        if self.recording_sightline is None:
            return np.full(mjd.shape, np.nan)
        return self.recording_sightline.at_telescope(mjd)

    def raw_time(self, header: Header, pulses: Table) -> Floats:
        """Convert REPORTED rows to seconds from the start of the raw data, in their top channel."""
        lag = dispersion_delay(pulses["dm"], header.band.high, self.top_frequency or header.band.high)
        return header.seconds_to(self.start) + self.seconds(pulses) + lag

    def raw_dm(self, dm: Floats) -> Floats:
        """Return the DM that aligns the raw data. A barycentred search dedisperses with Doppler-shifted frequencies."""
        if self.barycentred and self.start is not None and self.sightline is not None:
            return dm / (1 + self.sightline.doppler(self.start)) ** 2
        return dm

    def completed_by(self, header: Header) -> "Clock":
        """Return this clock with what only the raw data tell, or tell more exactly."""
        at_start = self.start is None or abs(header.seconds_to(self.start)) <= self.start_error
        start = header.start if at_start and header.start else self.start
        position = self.sightline.position if self.sightline else header.position
        telescope = self.sightline.telescope if self.sightline else ""
        sightline = position and Sightline(position, telescope or header.telescope)
        clock = replace(self, start=start, sightline=sightline)
        if header.barycentred and not self.recorded_at_barycentre:
            recording = position and Sightline(position, header.telescope or telescope)
            return replace(clock, recorded_at_barycentre=True, recording_sightline=recording)
        return clock


def reported(pulses: AcceptedTable, sweep: float) -> Table:
    """Make REPORTED rows from pulses that were aligned with this sweep, in seconds for a DM of 1."""
    columns = {name: pulses[name] for name in REPORTED.names or () if name in (pulses.dtype.names or ())}
    dropped = pulses["aligned"] - sweep / 2 * pulses["dm"] - pulses["time"]
    return table_of(REPORTED, len(pulses), dropped=dropped, **columns)


def at_site(beam: Beam, site: str | None) -> Beam:
    """Return the beam with the best word on its site in place of its telescope's name.

    The user's site comes first. A header's coordinates come last, since writers often leave those of a template.
    """
    inf = beam.inf
    if not site and site_of(inf.site) and not site_of(inf.telescope):
        site = inf.site
    if not site:
        return beam
    return replace(beam, inf=replace(inf, telescope=site, stated_telescope=_stated_telescope(inf)))


def clock_of(beam: Beam) -> Clock:
    """Return the clock that a beam's files state, or imply."""
    inf = beam.inf
    epoch = plausible_mjd(inf.epoch)
    if beam.from_raw:
        recording = Sightline(inf.position, inf.telescope) if inf.barycentred and inf.position else None
        return Clock(epoch, is_certain=True, recorded_at_barycentre=inf.barycentred, recording_sightline=recording)
    observer = _barycentred_from(inf)
    sightline = inf.position and Sightline(inf.position, observer)
    # A band without a channel count is the user's, and may be rounded.
    top_frequency = inf.band.high if inf.band and inf.n_channels else None
    if not inf.barycentred or has_rfifind_inf(beam):
        return Clock(epoch, has_rfifind_inf(beam), sightline, top_frequency)
    if epoch is None or sightline is None or inf.band is None:
        return Clock(None, True, sightline, top_frequency)
    start = float(sightline.topocentric_start(epoch, inf.dm or 0.0, inf.band.high))
    # An observatory's own copy of PRESTO may know a site that the public one does not.
    return Clock(start, True, sightline, top_frequency, _EPHEMERIS_ERROR if site_of(observer) else _EARTH_RADIUS)


def _barycentred_from(inf: Inf) -> str:
    """Name the place from which PRESTO barycentred a search.

    The telescope's UTC comes back only if the same correction is undone, even where that was for the wrong place. So
    the user's site counts only if the files name no telescope.
    """
    stated = _stated_telescope(inf)
    return as_presto_takes(stated) if stated else inf.telescope


def _stated_telescope(inf: Inf) -> str:
    return inf.telescope if inf.stated_telescope is None else inf.stated_telescope


def has_rfifind_inf(beam: Beam) -> bool:
    """Tell if the `.inf` is rfifind's, which says topocentric even of a barycentred search."""
    return beam.inf.name.endswith("_rfifind") and not (beam.clustered or beam.from_raw)


def mjd_warning(beam: Beam) -> str | None:
    """Say what is uncertain in a beam's MJDs until raw data settle it, if anything is."""
    inf = beam.inf
    if beam.from_raw:
        return None
    if has_rfifind_inf(beam) and not beam.lotaas_name:
        return "the .inf is rfifind's, which does not tell if times are barycentred: mjd assumes so, as PRESTO does"
    if inf.barycentred and inf.epoch and not (inf.position and inf.band):
        return "mjd is empty: barycentred times need a position and a band to be taken back to the telescope"
    if inf.barycentred and inf.epoch and not inf.telescope:
        return "the .inf is barycentred and names no telescope, so mjd may be off by 21 ms: give --site"
    return None


def may_be_of_first_lotaas_pipeline(beam: Beam, trials: Table) -> bool:
    """Tell if a LOTAAS beam's TRIAL rows keep to the plan of the pipeline that dropped the start of the data."""
    band = beam.inf.band
    if beam.clustered or beam.from_raw or not beam.lotaas_name:
        return False
    if not (band and np.allclose(band, lotaas.BAND, rtol=1e-3)):
        return False
    plan = np.concatenate([call.first_dm + call.step * np.arange(call.n_trials) for call in lotaas.DM_PLAN])
    is_on_plan = np.isin(np.rint(100 * trials["dm"]), np.rint(100 * plan)).all()
    # Any search may step by 0.01 from DM 0, so the lowest trials tell nothing without the survey's own channels.
    first_coarse = min(call.first_dm for call in lotaas.DM_PLAN if call.downsampling > 1)
    is_telling = (trials["dm"] >= first_coarse).any() or beam.inf.n_channels == lotaas.N_CHANNELS
    return bool(is_on_plan and is_telling)
