"""Which known source a candidate is. A wrong name could cost a discovery, so every doubt is part of the label."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sps.base import lotaas
from sps.base.beam import Beam
from sps.base.result import Result
from sps.base.sky import Position, separation
from sps.base.tables import Floats, Mask, Table
from sps.physics import SECONDS_PER_DAY
from sps.sift.beams.layout import simultaneous_sets

_SIGMAS = 3.0
_POSITION_SIGMAS = 2.0  # the large errors are a discovery beam's radius, or a digit cut off
_DM_DRIFT = 0.01  # of the DM: it changes over the years, and scattering biases that of a single pulse
_CLOSE_DM = 0.05
_EARTH_DOPPLER = 1.1e-4  # the Earth's 30 km/s, over the speed of light
_BINARY_DOPPLER = 1e-3  # an orbit at 300 km/s
_UNKNOWN_AGE = 40 * 365.25 * SECONDS_PER_DAY  # of a catalogue's period, if either date is missing
_SPIN_DOWN_ERROR = 0.05  # glitches and braking
_TELLING = 0.02  # a ratio of periods says something only if it is known to this much of a whole number
_BRIGHT_400, _BRIGHT_1400 = 100.0, 10.0  # mJy: the brightest few per cent of pulsars
_SIDE_LOBES = 10.0  # beam sizes out to which such a pulsar is seen; a brighter one reaches farther
_FAR_LOBES = 30.0  # ... and any pulsar that has the very period
_DISH_BEAM = 320.0  # degrees times MHz, for a 64 m dish
_DEFAULT_FREQUENCY = 1400.0
_N_NEAREST = 3
_NEAREST_REACH = 15.0  # degrees, or the far lobes: the beam size may be wrong by far, and few beams are wider
_LOOSEST_DM = 0.2  # of the DM, however large its error


class Sighting(NamedTuple):
    """A candidate and its beam. What is unknown is NaN, or None."""

    position: Position | None
    beam_size: float  # degrees, full width at half maximum
    dm: float
    dm_error: float
    period: float = math.nan
    period_error: float = math.nan
    mjd: float = math.nan


class CatalogueMatch(NamedTuple):
    """A known source, as candidates.csv describes it. The default is no match."""

    label: str = ""  # its name, with any doubt after it in brackets
    dm: float = math.nan
    period: float = math.nan
    separation: float = math.nan  # degrees from the beam's centre


def beam_size_of(beam: Beam, given: float | None) -> float:
    """A beam's full width in degrees; that of a 64 m dish if nothing states it."""
    stated = stated_beam_size(beam, given)
    if stated is not None:
        return stated
    return _DISH_BEAM / (sum(beam.inf.band) / 2 if beam.inf.band else _DEFAULT_FREQUENCY)


def stated_beam_size(beam: Beam, given: float | None) -> float | None:
    """A beam's full width in degrees. LOTAAS beams go by their names, because their `.inf` holds a placeholder."""
    if given is not None:
        return given
    if beam.lotaas_name:
        return lotaas.INCOHERENT_DIAMETER if beam.incoherent else lotaas.BEAM_DIAMETER
    if beam.inf.beam_diameter and beam.inf.beam_diameter > 0:
        return beam.inf.beam_diameter
    return None


def identify(seen: Sighting, catalogue: Table) -> str:
    """The name of the best match among SOURCE rows, with any doubt after it in brackets; empty if there is none."""
    return best_match(seen, catalogue).label


def best_match(seen: Sighting, catalogue: Table) -> CatalogueMatch:
    """Find the SOURCE row that a candidate most probably is."""
    dm_reach = _SIGMAS * np.hypot(np.nan_to_num(seen.dm_error), catalogue["dm_error"]) + _DM_DRIFT * abs(seen.dm)
    dm_miss = abs(catalogue["dm"] - seen.dm) / np.maximum(dm_reach, 1e-9)
    possible = ~(dm_miss > 1)
    sources, dm_miss = catalogue[possible], dm_miss[possible]
    same_dm = dm_miss <= 1
    # A very wide pulse is within its error of any DM, which says nothing about where it is from.
    close_dm = same_dm & (abs(sources["dm"] - seen.dm) <= _CLOSE_DM * abs(seen.dm) + 1)
    # Side lobes cover so much sky that a loose agreement would give a new source an old name.
    very_close_dm = same_dm & (abs(sources["dm"] - seen.dm) <= 2 * _DM_DRIFT * abs(seen.dm) + 1)
    distance = separation(*(seen.position or (math.nan, math.nan)), sources["ra"], sources["dec"])
    # One full width from its centre, a beam has 6% of its gain left.
    sky_miss = distance / (seen.beam_size + _POSITION_SIGMAS * abs(sources["position_error"]))
    in_beam = sky_miss <= 1
    surely_in_beam = in_beam & (sources["position_error"] <= seen.beam_size)
    multiple, differs = _compare_periods(seen, sources)
    brightness = np.fmax(sources["s400"] / _BRIGHT_400, sources["s1400"] / _BRIGHT_1400)
    lobes = np.minimum(_SIDE_LOBES * seen.beam_size * np.sqrt(abs(brightness)), 90)
    in_lobes = (brightness >= 1) & (distance <= lobes)
    in_far_lobes = (multiple == 1) & (distance <= _FAR_LOBES * seen.beam_size)

    best_first = (
        (in_beam & (multiple > 0), ""),
        (same_dm & ((in_lobes & (multiple > 0)) | in_far_lobes), " (side lobe?)"),
        (same_dm & np.isnan(distance) & (multiple == 1), " (by DM and period)"),
        (close_dm & surely_in_beam & ~differs, ""),
        (close_dm & in_beam & ~differs, " (position uncertain)"),
        (very_close_dm & in_lobes & ~differs, " (side lobe?)"),
        (same_dm & surely_in_beam & ~differs, " (DM uncertain)"),
        (close_dm & in_beam, " (period differs)"),
    )
    miss = np.hypot(np.nan_to_num(dm_miss, nan=1.0), np.nan_to_num(sky_miss))
    for matches, doubt in best_first:
        if matches.any():
            row = np.flatnonzero(matches)[np.argmin(miss[matches])]
            name, dm, period = sources[["name", "dm", "period"]][row].tolist()
            return CatalogueMatch(f"{name}{doubt}", dm, period, float(distance[row]))
    return CatalogueMatch()


def nearest_of_like_dm(seen: Sighting, catalogue: Table) -> str:
    """List the sources that a candidate could be, were its beam wider than assumed. The nearest comes first."""
    if seen.position is None:
        return ""
    error = min(_SIGMAS * np.nan_to_num(seen.dm_error), _LOOSEST_DM * abs(seen.dm))
    sources = catalogue[abs(catalogue["dm"] - seen.dm) <= _CLOSE_DM * abs(seen.dm) + 1 + error]
    distance = separation(*seen.position, sources["ra"], sources["dec"])
    reach = max(_NEAREST_REACH, _FAR_LOBES * seen.beam_size)
    rows = [row for row in np.argsort(distance, kind="stable")[:_N_NEAREST] if distance[row] <= reach]
    return "; ".join(f"{sources['name'][row]} (DM {sources['dm'][row]:.1f}, {distance[row]:.2f} deg)" for row in rows)


def _compare_periods(seen: Sighting, sources: Table) -> tuple[Floats, Mask]:
    """The whole ratio of the longer period to the shorter (0 if none is proven), and where there can be none."""
    age = (seen.mjd - sources["epoch"]) * SECONDS_PER_DAY
    derivative = np.nan_to_num(sources["period_derivative"])
    change = derivative * np.nan_to_num(age)
    period = np.maximum(sources["period"] + change, 1e-6)
    spin_down = abs(np.where(np.isnan(age), derivative * _UNKNOWN_AGE, _SPIN_DOWN_ERROR * change))
    tolerance = _EARTH_DOPPLER + _BINARY_DOPPLER * sources["binary"] + spin_down / period
    tolerance += _SIGMAS * np.hypot(seen.period_error / seen.period, sources["period_error"] / period)
    ratio = np.maximum(seen.period / period, period / seen.period)
    whole = np.rint(ratio)
    miss, reach = abs(ratio - whole), whole * tolerance
    return np.where((miss <= reach) & (reach <= _TELLING), whole, 0), miss > reach


def sightings_of(result: Result) -> list[Sighting]:
    """Return a Sighting for each of a result's candidates."""
    beams = [summary.beam for summary in result.store.summaries]
    for members, layout in simultaneous_sets(beams):
        for index in np.compress(layout.incoherent, members):
            beams[index] = replace(beams[index], incoherent=True)
    sightings = []
    measured = result.candidates[["beam", "dm", "dm_error", "period", "period_error"]]
    for name, dm, dm_error, period, period_error in measured.tolist():
        beam = beams[result.store.index(name)]
        size = beam_size_of(beam, result.settings.beam_size)
        sightings.append(
            Sighting(beam.inf.position, size, dm, dm_error, period, period_error, beam.inf.epoch or math.nan)
        )
    return sightings
