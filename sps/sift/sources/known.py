"""Tell which known source a candidate is. A wrong name could cost a discovery, so every doubt is part of the label."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sps.base import lotaas
from sps.base.beam import Beam
from sps.base.result import Result
from sps.base.sky import Position, position_angle, separation
from sps.base.tables import Floats, Mask, Table
from sps.physics import SECONDS_PER_DAY
from sps.sift.beams.layout import simultaneous_sets

# Physics. The first four are shares of a period or a DM by which it may differ from the catalogue's.
_EARTH_DOPPLER = 1.1e-4  # the Earth's 30 km/s, over the speed of light
_BINARY_DOPPLER = 1e-3  # an orbit at 300 km/s
_SPIN_DOWN_ERROR = 0.05  # of the predicted change in period, for glitches and braking
_DM_DRIFT = 0.01  # a DM changes over the years, and scattering biases that of a single pulse
_BRIGHT_400, _BRIGHT_1400 = 100.0, 10.0  # mJy at those frequencies: the brightest few per cent of pulsars
_DISH_BEAM = 320.0  # a 64 m dish's beam size in degrees, times the frequency in MHz

# What is assumed where nothing is stated.
_UNKNOWN_AGE = 40 * 365.25 * SECONDS_PER_DAY  # of a catalogue's period
_DEFAULT_FREQUENCY = 1400.0  # MHz

# Tuned. A looser value names more known sources, but may give a new source an old name.
_SIGMAS = 3.0  # of a DM or a period
_POSITION_SIGMAS = 2.0  # fewer, since a large error in position is usually a beam's radius, or a digit cut off
_CLOSE_DM = 0.05  # as a share of the DM
_VAGUEST_RATIO = 0.02  # a ratio of periods is proof only if it is known to this much of a whole number
_SIDE_LOBES = 10.0  # beam sizes out to which a bright pulsar is seen; a brighter one reaches farther
_FAR_LOBES = 30.0  # beam sizes out to which any pulsar is believed if its period matches

# Sizes of the list in `nearest_known`.
_N_NEAREST = 3
_NEAREST_REACH = 15.0  # degrees, since the beam size may be far wrong, and few beams are wider
_LOOSEST_DM = 0.2  # as a share of the DM, however large its error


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


def best_match(seen: Sighting, catalogue: Table) -> CatalogueMatch:
    """Find the SOURCE row that a candidate most probably is."""
    # A miss is a difference over the largest that is allowed. It is NaN where the catalogue has no value.
    dm_reach = _SIGMAS * np.hypot(np.nan_to_num(seen.dm_error), catalogue["dm_error"]) + _DM_DRIFT * abs(seen.dm)
    dm_miss = abs(catalogue["dm"] - seen.dm) / np.maximum(dm_reach, 1e-9)
    is_possible = ~(dm_miss > 1)
    sources, dm_miss = catalogue[is_possible], dm_miss[is_possible]
    same_dm = dm_miss <= 1
    # A very wide pulse is within its error of any DM, which says nothing about where it is from.
    close_dm = same_dm & (abs(sources["dm"] - seen.dm) <= _CLOSE_DM * abs(seen.dm) + 1)
    # Side lobes cover so much sky that a loose agreement would give a new source an old name.
    very_close_dm = same_dm & (abs(sources["dm"] - seen.dm) <= 2 * _DM_DRIFT * abs(seen.dm) + 1)

    position = seen.position or (math.nan, math.nan)
    distance = separation(*position, sources["ra"], sources["dec"])
    sky_miss = distance / _reach_on_sky(sources, position, seen.beam_size)
    in_beam = sky_miss <= 1
    surely_in_beam = in_beam & (sources["position_error"] <= seen.beam_size)

    period_ratio, period_differs = _compare_periods(seen, sources)
    brightness = np.fmax(sources["s400"] / _BRIGHT_400, sources["s1400"] / _BRIGHT_1400)
    lobe_reach = np.minimum(_SIDE_LOBES * seen.beam_size * np.sqrt(abs(brightness)), 90)
    in_lobes = (brightness >= 1) & (distance <= lobe_reach)
    in_far_lobes = (period_ratio == 1) & (distance <= _FAR_LOBES * seen.beam_size)

    surest_first = (
        (in_beam & (period_ratio > 0), ""),
        (same_dm & ((in_lobes & (period_ratio > 0)) | in_far_lobes), " (side lobe?)"),
        (same_dm & np.isnan(distance) & (period_ratio == 1), " (by DM and period)"),
        (close_dm & surely_in_beam & ~period_differs, ""),
        (close_dm & in_beam & ~period_differs, " (position uncertain)"),
        (very_close_dm & in_lobes & ~period_differs, " (side lobe?)"),
        (same_dm & surely_in_beam & ~period_differs, " (DM uncertain)"),
        (close_dm & in_beam, " (period differs)"),
    )
    miss = np.hypot(np.nan_to_num(dm_miss, nan=1.0), np.nan_to_num(sky_miss))
    for matches, doubt in surest_first:
        if matches.any():
            row = np.flatnonzero(matches)[np.argmin(miss[matches])]
            name, dm, period = sources[["name", "dm", "period"]][row].tolist()
            return CatalogueMatch(f"{name}{doubt}", dm, period, float(distance[row]))
    return CatalogueMatch()


def nearest_of_like_dm(seen: Sighting, catalogue: Table) -> str:
    """List the sources that a candidate could be, were its beam wider than assumed. The nearest comes first."""
    if seen.position is None:
        return ""
    dm_error = min(_SIGMAS * np.nan_to_num(seen.dm_error), _LOOSEST_DM * abs(seen.dm))
    sources = catalogue[abs(catalogue["dm"] - seen.dm) <= _CLOSE_DM * abs(seen.dm) + 1 + dm_error]
    distance = separation(*seen.position, sources["ra"], sources["dec"])
    order = np.argsort(distance, kind="stable")
    order = order[distance[order] <= max(_NEAREST_REACH, _FAR_LOBES * seen.beam_size)]
    listed: dict[str, str] = {}  # by name, since a catalogue may have a row for each burst of a repeater
    for row in order.tolist():
        name, dm = sources[["name", "dm"]][row].tolist()
        listed.setdefault(name, f"{name} (DM {dm:.1f}, {distance[row]:.2f} deg)")
    return "; ".join(list(listed.values())[:_N_NEAREST])


def sightings_of(result: Result) -> list[Sighting]:
    """Return a Sighting for each of a result's candidates."""
    beams = [summary.beam for summary in result.store.summaries]
    for members, layout in simultaneous_sets(beams):
        for index in np.compress(layout.incoherent, members):
            beams[index] = replace(beams[index], incoherent=True)
    sightings = []
    for name, *measured in result.candidates[["beam", "dm", "dm_error", "period", "period_error"]].tolist():
        beam = beams[result.store.index(name)]
        size = beam_size_of(beam, result.settings.beam_size)
        sightings.append(Sighting(beam.inf.position, size, *measured)._replace(mjd=beam.inf.epoch or math.nan))
    return sightings


def positions_of(sightings: Sequence[Sighting]) -> Floats:
    """Return the RA and the Dec of the sightings' beams, as two rows. An unknown position is NaN."""
    return np.reshape([seen.position or (math.nan, math.nan) for seen in sightings], (-1, 2)).T


def beam_size_of(beam: Beam, given: float | None) -> float:
    """Return a beam's full width in degrees, or that of a 64 m dish if nothing states it."""
    stated = stated_beam_size(beam, given)
    if stated is not None:
        return stated
    frequency = sum(beam.inf.band) / 2 if beam.inf.band else _DEFAULT_FREQUENCY
    return _DISH_BEAM / frequency


def stated_beam_size(beam: Beam, given: float | None) -> float | None:
    """Return a beam's full width in degrees. LOTAAS beams go by their names, since their `.inf` has a placeholder."""
    if given is not None:
        return given
    if beam.lotaas_name:
        return lotaas.INCOHERENT_DIAMETER if beam.incoherent else lotaas.BEAM_DIAMETER
    if beam.inf.beam_diameter and beam.inf.beam_diameter > 0:
        return beam.inf.beam_diameter
    return None


def _reach_on_sky(sources: Table, position: tuple[float, float], beam_size: float) -> Floats:
    """Say from how many degrees away each source could be seen, in the direction of a beam at `position`.

    One full width from its centre, a beam has 6% of its gain left. The source's errors in RA and Dec stretch that
    circle into an ellipse, which for a transit telescope's burst is long and thin.
    """
    east = beam_size + _POSITION_SIGMAS * sources["ra_error"]
    north = beam_size + _POSITION_SIGMAS * sources["dec_error"]
    angle = np.radians(position_angle(sources["ra"], sources["dec"], position))
    return np.asarray(1 / np.hypot(np.sin(angle) / east, np.cos(angle) / north))


def _compare_periods(seen: Sighting, sources: Table) -> tuple[Floats, Mask]:
    """Compare a candidate's period with each source's, brought forward to the candidate's date.

    Returns the whole ratio of the longer to the shorter, or 0 if none is proven; and whether all are ruled out.
    """
    age = (seen.mjd - sources["epoch"]) * SECONDS_PER_DAY
    derivative = np.nan_to_num(sources["period_derivative"])
    change = derivative * np.nan_to_num(age)
    period = np.maximum(sources["period"] + change, 1e-6)
    spin_down_error = abs(np.where(np.isnan(age), derivative * _UNKNOWN_AGE, _SPIN_DOWN_ERROR * change))
    tolerance = _EARTH_DOPPLER + _BINARY_DOPPLER * sources["binary"] + spin_down_error / period
    tolerance += _SIGMAS * np.hypot(seen.period_error / seen.period, sources["period_error"] / period)
    ratio = np.maximum(seen.period / period, period / seen.period)
    whole = np.rint(ratio)
    miss, reach = abs(ratio - whole), whole * tolerance
    is_proven = (miss <= reach) & (reach <= _VAGUEST_RATIO)
    return np.where(is_proven, whole, 0), miss > reach
