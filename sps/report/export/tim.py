"""Arrival times in the format of tempo2, which PINT reads too: a file for each candidate."""

import math
import re
from collections import Counter, defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sps.base.beam import Beam
from sps.base.names import sheet_name
from sps.base.result import Result
from sps.base.sky import Position
from sps.base.spectra import Header
from sps.base.survey import Survey
from sps.base.tables import BROADBAND, AcceptedTable, Floats, Record
from sps.confirm.barycentre import Sightline
from sps.confirm.check import clock_warnings, reopen_raw
from sps.confirm.clock import at_site, clock_of
from sps.confirm.sites import site_of
from sps.errors import SpsError
from sps.io.files.atomic import replacing
from sps.notices import warn
from sps.physics import SECONDS_PER_DAY, Band, dispersion_delay
from sps.report.export.selection import ALL_CANDIDATES, ChosenPointing, Selection
from sps.sift.periods.recover import timing_errors

_GEOCENTRE = "coe"
# PINT knows these sites by the same names. Any dish at one of them is within microseconds of light of its position.
_TIMING_NAMES = "arecibo chime effelsberg fast gbt gmrt jodrell lofar lwa1 meerkat most mwa nancay parkes srt vla wsrt"
_NAME_OF_SITE = {site_of(name): name for name in _TIMING_NAMES.split()}
# A pulse that lights less than this share of the band's sweep is timed in the band that it lights. This is tuned: a
# higher share would trust the estimates of that band where they are only noise.
_NARROW_SHARE = 0.7
_SWEEP_TOLERANCE = 0.01  # This share allows for a band that was typed with rounded ends.


class _UntimedError(Exception):
    """A beam's pulses cannot be given arrival times. The message says why."""


class _Arrival(NamedTuple):
    mjd: float
    line: str


def export_tim(
    found: Result | Survey, folder: Path, n_pulses: int | None = None, selection: Selection = ALL_CANDIDATES
) -> int:
    """Write the arrival times of each candidate's pulses, or of its brightest in each pointing. Returns how many."""
    arrivals: dict[int, list[_Arrival]] = defaultdict(list)
    doubts: dict[int, set[str]] = defaultdict(set)
    untimed: Counter[str] = Counter()
    for pointing in selection.pointings(found):
        result = pointing.result
        raws = reopen_raw(result, pointing.candidates, "; the arrival times go without it")
        headers = {name: raw.header for name, raw in raws.items()}
        clock_doubts = clock_warnings(result)
        for candidate in pointing.candidates:
            number = pointing.user_ids[int(candidate["id"])]
            pulses = result.pulses[result.rows_of(candidate, counted=True)[:n_pulses]]
            for name in np.unique(pulses["beam"]).tolist():
                in_beam = pulses[pulses["beam"] == name]
                try:
                    arrivals[number] += _arrivals(pointing, name, headers.get(name), in_beam)
                except _UntimedError as error:
                    untimed[str(error)] += len(in_beam)
                    continue
                if name not in headers:
                    doubts[number].update(clock_doubts, _frequency_doubts(result.store.summary(name).beam))

    count = sum(map(len, arrivals.values()))
    if untimed and not count:
        raise SpsError(f"no arrival time can be written: {'; '.join(untimed)}")
    for reason, n_untimed in untimed.items():
        warn(f"no arrival time for {n_untimed:,} of {count + untimed.total():,} pulses: {reason}")
    for text in sorted(set().union(*doubts.values())):
        warn(text)
    for candidate in found.candidates:
        number = int(candidate["id"])
        if timed := arrivals.get(number):
            _write(folder / f"{sheet_name(number)}.tim", candidate, timed, doubts[number])
    return count


def _frequency_doubts(beam: Beam) -> list[str]:
    """Say why the frequency to which a beam's times refer may be wrong. Raw data would have settled it."""
    if beam.clustered:
        doubt = "a list of pulses does not show to what frequency its times refer"
        return [f"{doubt}: check --time-reference, or give --raw"]
    if not beam.inf.n_channels:
        return ["no header gives the channels, so the arrival times are only as exact as the top of the band"]
    return []


def _arrivals(pointing: ChosenPointing, name: str, header: Header | None, pulses: AcceptedTable) -> list[_Arrival]:
    """Time the pulses of one beam. `header` is that of its raw data, if it has any."""
    summary = pointing.result.store.summary(name)
    beam = at_site(summary.beam, pointing.result.settings.site)
    band = header.band if header else beam.inf.band
    if band is None:
        raise _UntimedError("the band is not known: search with --band LO HI, or give --raw")
    if header is None and not math.isclose(summary.sweep, band.sweep, rel_tol=_SWEEP_TOLERANCE):
        raise _UntimedError("the pulses do not sweep as the stated band would have it: correct it, or give --raw")

    clock, telescope, position = clock_of(beam), beam.inf.telescope, beam.inf.position
    if header:  # The raw data tell what the events leave out.
        clock = clock.completed_by(header)
        known_sites = filter(site_of, (telescope, header.telescope, header.site))
        telescope = next(known_sites, telescope or header.telescope)
        position = position or header.position
    mjd_at_top, dm = pulses["mjd"], clock.raw_dm(pulses["dm"])
    is_measured = np.zeros(len(pulses), bool)
    if header and header.start:
        is_measured = np.isfinite(pulses["raw_dm"])
        mjd_at_top = clock.at_telescope(header.start + pulses["raw_time"] / SECONDS_PER_DAY)
        dm = np.where(is_measured, pulses["raw_dm"], dm)
    elif beam.inf.band:  # The column `mjd` then refers to the top of the events' band.
        band = beam.inf.band
    if not np.isfinite(mjd_at_top).all():
        raise _UntimedError("the date of the observation is not known: search with an .inf, or give --raw")

    frequency = _mid_sweep(pulses, band)
    mjd = mjd_at_top + dispersion_delay(dm, frequency, band.high) / SECONDS_PER_DAY
    site, mjd = _at_known_site(mjd, telescope, position)
    refined = pulses.copy()
    refined["width"] = np.where(is_measured, pulses["raw_width"], pulses["width"])
    errors = 1e6 * timing_errors(refined)  # microseconds

    arrivals = []
    for row, pulse in enumerate(pulses):
        flags = {
            "snr": f"{pulse['snr']:.1f}",
            "from": "raw" if is_measured[row] else "search",
            "beam": name,
            "pointing": pointing.name,
            "recovered": "1" if pulse["recovered"] else "",
        }
        pulse_id = pointing.first_pulse + pulse["id"]
        line = f"pulse_{pulse_id} {frequency[row]:.6f} {mjd[row]:.12f} {errors[row]:.1f} {site}"
        line += "".join(f" -{key} {_flag_value(text)}" for key, text in flags.items() if text)
        arrivals.append(_Arrival(float(mjd[row]), line))
    return arrivals


def _mid_sweep(pulses: AcceptedTable, band: Band) -> Floats:
    """The frequency half-way through each pulse's sweep, where an error in its DM does not move its time."""
    frequencies = np.full(len(pulses), band.frequency_at(0.5))
    for row, (low, high, raw_share) in enumerate(pulses[["freq_low", "freq_high", "band_share"]].tolist()):
        if raw_share >= BROADBAND:  # The raw data show a broadband pulse, whatever its events suggest.
            continue
        lit = Band(low, high)
        if band.low <= lit.high and lit.low <= band.high and lit.sweep < _NARROW_SHARE * band.sweep:
            frequencies[row] = lit.frequency_at(0.5)
    return frequencies


def _at_known_site(mjd: Floats, telescope: str, position: Position | None) -> tuple[str, Floats]:
    """Name the site as timing programs do. Times at a site that they do not know are moved to the Earth's centre."""
    if not site_of(telescope):
        which = f"the site of telescope {telescope!r}" if telescope else "the telescope"
        raise _UntimedError(f"{which} is not known: give --site")
    if name := _NAME_OF_SITE.get(site_of(telescope)):
        return name, mjd
    if position is None:
        raise _UntimedError("times at this site need the source's position: search with --position RA DEC")
    lag = Sightline(position, telescope).correction(mjd) - Sightline(position).correction(mjd)
    return _GEOCENTRE, mjd + lag / SECONDS_PER_DAY


def _flag_value(text: str) -> str:
    """Make a name safe as a flag's value. A blank would end the value, and a leading dash would start a flag."""
    return re.sub(r"^-|[^A-Za-z0-9_.:+-]", "_", text)


def _write(path: Path, candidate: Record, arrivals: list[_Arrival], doubts: set[str]) -> None:
    comments = [
        f"Single pulses of candidate {candidate['id']} of sps, DM {candidate['dm']:.4f}",
        "UTC at the site, at the frequency given, with no clock correction",
        *(f"Warning: {text}" for text in sorted(doubts)),
    ]
    lines = ["FORMAT 1", *(f"C {text}" for text in comments), *(arrival.line for arrival in sorted(arrivals))]
    with replacing(path) as scratch:
        scratch.write_text("\n".join(lines) + "\n", "ascii", errors="replace")
