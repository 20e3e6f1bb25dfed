"""From the time that a search reported to the time at the telescope."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sps.base import lotaas
from sps.base.beam import Beam
from sps.base.spectra import Header, plausible_mjd
from sps.base.tables import AcceptedTable, Floats, Table, table_of
from sps.confirm.barycentre import Sightline
from sps.confirm.sites import site_of
from sps.physics import SECONDS_PER_DAY, dispersion_delay, dropped_start

# A pulse as the search gave it. `dropped` is the start of the data that --mpi-block put back.
REPORTED = np.dtype([(name, "f8") for name in ("time", "dropped", "dm", "snr", "width", "freq_low", "freq_high")])

_EARTH_RADIUS = 0.022  # light seconds
_EPHEMERIS_ERROR = 1e-3  # seconds; generous


@dataclass(frozen=True)
class Clock:
    """How a beam's reported times are to be read."""

    start: float | None  # MJD, UTC at the telescope, of time 0; None for "when the raw data start"
    barycentred: bool = False
    sightline: Sightline | None = None
    top_frequency: float | None = None  # that the times refer to; None for the raw data's
    start_error: float = 0.0  # seconds
    lotaas_block: int = 0  # samples that mpiprepsubband read at a time, in the calls of the LOTAAS plan
    delay: float = 0.0  # seconds that it dropped, in a call that is not known
    is_certain: bool = False  # the times are those of our own search, so no other clock is worth trying

    def seconds(self, pulses: Table) -> Floats:
        """Convert REPORTED rows to seconds at the telescope since `start`; NaN if that cannot be done."""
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
        """UTC at which pulses reached the telescope, in the top channel."""
        return (math.nan if self.start is None else self.start) + self.seconds(pulses) / SECONDS_PER_DAY

    def raw_time(self, header: Header, pulses: Table) -> Floats:
        """Seconds from the start of the raw data, in their own top channel."""
        lag = dispersion_delay(pulses["dm"], header.band.high, self.top_frequency or header.band.high)
        return header.seconds_to(self.start) + self.seconds(pulses) + lag

    def raw_dm(self, dm: Floats) -> Floats:
        """The DM that aligns raw data: a barycentred search dedisperses with Doppler-shifted frequencies."""
        if self.barycentred and self.start is not None and self.sightline is not None:
            return dm / (1 + self.sightline.doppler(self.start)) ** 2
        return dm

    def completed_by(self, header: Header) -> "Clock":
        """Return this clock with what only the raw data tell, or tell more exactly."""
        at_start = self.start is None or abs(header.seconds_to(self.start)) <= self.start_error
        start = header.start if at_start and header.start else self.start
        position = self.sightline.position if self.sightline else header.position
        telescope = self.sightline.telescope if self.sightline else ""
        sightline = position and Sightline(position, telescope if site_of(telescope) else header.telescope)
        return replace(self, start=start, sightline=sightline)


def reported(pulses: AcceptedTable, sweep: float) -> Table:
    """Make REPORTED rows from pulses that were aligned with this sweep."""
    columns = {name: pulses[name] for name in REPORTED.names or () if name in (pulses.dtype.names or ())}
    dropped = pulses["aligned"] - sweep / 2 * pulses["dm"] - pulses["time"]
    return table_of(REPORTED, len(pulses), dropped=dropped, **columns)


def at_site(beam: Beam, site: str | None) -> Beam:
    """Return the beam as observed from the user's site, if there is one."""
    return replace(beam, inf=replace(beam.inf, telescope=site)) if site else beam


def clock_of(beam: Beam) -> Clock:
    """The clock that a beam's files state, or imply."""
    inf = beam.inf
    sightline = inf.position and Sightline(inf.position, inf.telescope)
    # A band without a channel count is the user's, and may be rounded.
    top = inf.band.high if inf.band and inf.n_channels else None
    epoch = plausible_mjd(inf.epoch)
    if beam.from_raw:
        return Clock(epoch, is_certain=True)
    if not inf.barycentred or has_rfifind_inf(beam):
        return Clock(epoch, has_rfifind_inf(beam), sightline, top)
    if epoch is None or sightline is None or inf.band is None:
        return Clock(None, True, sightline, top)
    start = float(sightline.topocentric_start(epoch, inf.dm or 0.0, inf.band.high))
    return Clock(start, True, sightline, top, _EPHEMERIS_ERROR if site_of(inf.telescope) else _EARTH_RADIUS)


def has_rfifind_inf(beam: Beam) -> bool:
    """Tell if the `.inf` is rfifind's, which says topocentric even of a barycentred search."""
    return beam.inf.name.endswith("_rfifind") and not (beam.clustered or beam.from_raw)


def mjd_warning(beam: Beam) -> str | None:
    """Say what is uncertain in a beam's MJDs until raw data settle it, if anything is."""
    inf = beam.inf
    if has_rfifind_inf(beam) and not beam.lotaas_name:
        return "the .inf is rfifind's, which does not tell if times are barycentred: mjd assumes so, as PRESTO does"
    if inf.barycentred and inf.epoch and not (inf.position and inf.band):
        return "mjd is empty: barycentred times need a position and a band to be taken back to the telescope"
    if inf.barycentred and inf.epoch and not site_of(inf.telescope):
        return f"the site of telescope {inf.telescope!r} is not known, so mjd may be off by 21 ms: give --site"
    return None


def may_be_of_first_lotaas_pipeline(beam: Beam, trials: Table) -> bool:
    """Tell if a LOTAAS beam's TRIAL rows keep to the plan of the pipeline that dropped the start of the data."""
    band = beam.inf.band
    if not (beam.lotaas_name and band and np.allclose(band, lotaas.BAND, rtol=1e-3)) or beam.clustered or beam.from_raw:
        return False
    plan = np.concatenate([call.first_dm + call.step * np.arange(call.n_trials) for call in lotaas.DM_PLAN])
    is_on_plan = np.isin(np.rint(100 * trials["dm"]), np.rint(100 * plan)).all()
    # Any search may step by 0.01 from DM 0, so the lowest trials tell nothing without the survey's own channels.
    first_coarse = min(call.first_dm for call in lotaas.DM_PLAN if call.downsampling > 1)
    is_telling = (trials["dm"] >= first_coarse).any() or beam.inf.n_channels == lotaas.N_CHANNELS
    return bool(is_on_plan and is_telling)
