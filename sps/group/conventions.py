"""What the tracks of bright pulses say of the band, and of the frequency that the events' times refer to.

A pulse lies somewhere inside the band. So with times at the top, it never drifts upward with DM, nor faster than the
sweep. Only a pulse that cannot lie inside counts against a convention: one that lights a part of the band does not.
The margins hold the scatter of tracks in PRESTO's searches of simulated and real pulses.
"""

import math
from collections.abc import Sequence
from statistics import median
from typing import NamedTuple

import numpy as np

from sps.base.events import Events
from sps.errors import SpsError
from sps.group.friends import components, link_events
from sps.group.pulse_table import summarise
from sps.group.tracks import Track
from sps.physics import Band, dispersion_delay

REFERENCES = {
    "top": "the top of the band",
    "centre": "the centre of the band",
    "bottom": "the bottom of the band",
    "infinite": "infinite frequency",
}
_MIDDLE = 0.45  # of the sweep: where a broadband pulse is typically measured to be
_SEEN_SPREAD = 0.75  # of the true one, since events near the threshold and at the widest boxcar understate it
_ABOVE, _BELOW = 0.03, 0.13  # of the sweep, by which a pulse may seem to pass the top and the bottom of the band
_NOISE = 0.6  # of the sweep, over the S/N: a faint pulse may seem to pass the top by more
_WIDEST = 1.35  # sweeps; a track that spreads faster was cut by clipping or by rejected blocks, or the band is wrong
_NARROW_ONE, _NARROW_MANY = 0.035, 0.15  # of the sweep, within which one pulse, or all of many, would hardly stay
_MANY = 3
# Sweeps by which pulses lie outside the band, in sum.
_WORTH_A_WORD = 0.15  # from any tracks
_AGAINST_A_HEADER = 0.3  # from sound ones, to overrule an .inf: PRESTO itself always reports the top of the band
_BROAD = 0.35  # of the sweep; a burst that lights less, at the very top, stands as still as one timed at the centre

_HALF_SPAN = 1.5  # widths: unaligned events of a narrow pulse move by about their width a trial
_REACH = 5  # trials
_FEWEST_EVENTS = 8
_PEAKED = 1.25  # peak over faintest S/N: flatter groups are narrow-band, and drift at any rate
_SAMPLES_PER_STEP = 2.0  # smearing that dedispersion plans typically allow between trials
_L_BAND_SWEEP = 1e-3
_PLAUSIBLE = 1e-7, 50.0  # from 100 GHz down to 10 MHz


class Convention(NamedTuple):
    """How to align a beam's events. Both numbers are in seconds per unit of DM."""

    sweep: float
    reference: str = "top"  # a key of REFERENCES
    delay: float = 0.0  # of the reference frequency after the top of the band


def convention_of(reference: str, sweep: float, band: Band | None) -> Convention:
    """The convention that has this name. With no band, the centre is taken to be halfway through the sweep."""
    if reference in ("auto", "top"):
        return Convention(sweep)
    if reference == "bottom":
        return Convention(sweep, reference, sweep)
    if band is None:
        if reference == "infinite":
            raise SpsError("--time-reference infinite needs the band: give --band LO HI")
        return Convention(sweep, reference, sweep / 2)
    frequency = math.inf if reference == "infinite" else (band.low + band.high) / 2
    return Convention(sweep, reference, float(dispersion_delay(1.0, frequency, band.high)))


def fitting(tracks: Sequence[Track], band: Band, expected: str) -> Convention | None:
    """The expected convention, unless the tracks rule it out; then the one that suits them, or None if none does."""
    stated = convention_of(expected, band.sweep, band)
    if not tracks:
        return stated
    if _too_narrow(tracks, band):
        return None
    usable = [track for track in tracks if track.spread < _WIDEST * band.sweep]
    if 2 * len(usable) < len(tracks) or not usable:
        # Damage to a bright pulse can widen its track, but does not also speed it up.
        is_fast = median(abs(track.drift) for track in tracks) > 0.75 * band.sweep
        return None if is_fast else stated
    if _share_outside(usable, stated) < 1 / 3:
        return stated
    others = [convention_of(name, band.sweep, band) for name in REFERENCES]
    others = [other for other in others if _share_outside(usable, other) <= 1 / 5]
    if others:
        return min(others, key=lambda other: median(abs(_place(track, other) - _MIDDLE) for track in usable))
    return None if _share_outside(usable, stated) > 2 / 3 else stated


def is_proven(tracks: Sequence[Track], band: Band, shown: Convention | None, has_header: bool) -> bool:
    """Whether to act on what `fitting` has shown in place of the top of this band. Only sound tracks count."""
    sound = [track for track in tracks if track.is_sound]
    if not sound or fitting(sound, band, "top") != shown:
        return False
    if shown is None:
        if median(track.spread for track in sound) > _WIDEST * band.sweep:
            return True
        if has_header:  # bursts that keep to the top of a wide band look like those of a narrower one
            return False
        return len(sound) >= _MANY or _reach(sound) < _NARROW_ONE * band.sweep or fits_centre_and_width(sound, band)
    top = Convention(band.sweep)
    excess = sum(_excess(track, top) for track in sound)
    if has_header:
        return excess > _AGAINST_A_HEADER and _share_outside(sound, top) > 1 / 2
    broad = [track for track in sound if track.spread > _BROAD * band.sweep and _excess(track, top)]
    return excess > _AGAINST_A_HEADER or 2 * len(broad) > len(tracks)


def is_worth_a_word(tracks: Sequence[Track], stated: Convention) -> bool:
    """Whether tracks that do not fit a convention are more than the odd piece of interference."""
    outside = [track for track in tracks if _excess(track, stated)]
    if not outside:  # so they are too narrow for the band
        return len(tracks) >= _MANY or any(track.is_sound for track in tracks)
    return any(track.is_sound for track in outside) or sum(_excess(track, stated) for track in outside) > _WORTH_A_WORD


def without_band(tracks: Sequence[Track], expected: str) -> Convention | None:
    """The sweep and the reference, on the assumption that the pulses fill the band. None if the tracks do not tell."""
    if not tracks:
        return None
    drift = median(track.drift for track in tracks)
    spread = median(track.spread for track in tracks) / _SEEN_SPREAD
    reference = _shown_reference(tracks) if expected == "auto" else expected
    if reference == "top" and drift < 0:
        return Convention(-2 * drift)
    if reference == "bottom" and drift > 0:
        return Convention(2 * drift, reference, 2 * drift)
    if reference in ("centre", "infinite"):
        return Convention(spread, reference, drift + spread / 2)
    return None


def as_centre_and_width(band: Band) -> Band:
    """The band that was meant, if its two numbers were a centre and a width."""
    return Band(band.high - band.low / 2, band.high + band.low / 2)


def fits_centre_and_width(tracks: Sequence[Track], band: Band) -> bool:
    """Whether the pulses would fill the band, and no more, if its two numbers were a centre and a width."""
    meant = as_centre_and_width(band).sweep
    fills = meant / 2 < _reach(tracks) < 2 * meant and median(track.spread for track in tracks) < _WIDEST * meant
    return fills and meant < band.sweep / 8


def _shown_reference(tracks: Sequence[Track]) -> str:
    """Tell the reference by drift against spread, which needs no band."""
    slopes = [track.drift / track.spread for track in tracks]
    if 3 * sum(slope > -0.15 for slope in slopes) > 2 * len(slopes):
        if median(slopes) > 0.35:
            return "bottom"
        return "centre" if len(tracks) > 1 else "top"  # one may stand still at the edge of a rejected block
    # Bursts low in the band drift as fast for their spread, but each at its own rate.
    drift = median(track.drift for track in tracks)
    alike = sum(abs(track.drift - drift) < 0.15 * abs(drift) for track in tracks)
    if median(slopes) < -1.6 and alike >= max(_MANY, 0.8 * len(tracks)):
        return "infinite"
    return "top"


def _too_narrow(tracks: Sequence[Track], band: Band) -> bool:
    """Whether the pulses keep to so little of the sweep that the band must be another."""
    least = _NARROW_MANY if len(tracks) >= _MANY else _NARROW_ONE
    return _reach(tracks) < least * band.sweep or fits_centre_and_width(tracks, band)


def _reach(tracks: Sequence[Track]) -> float:
    """The delay, per unit of DM, within which nine in ten of the pulses lie."""
    reaches = sorted(abs(track.drift) + track.spread / 2 for track in tracks)
    return reaches[int(0.9 * (len(reaches) - 1) + 0.5)]


def _place(track: Track, convention: Convention) -> float:
    """Where the middle of a pulse would lie in the sweep: 0 at the top of the band, and 1 at the bottom."""
    return (convention.delay - track.drift) / convention.sweep


def _share_outside(tracks: Sequence[Track], convention: Convention) -> float:
    return sum(_excess(track, convention) > 0 for track in tracks) / len(tracks)


def _excess(track: Track, convention: Convention) -> float:
    """The share of the sweep by which a pulse would lie outside the band, beyond the margins; 0 if it lies inside."""
    place = _place(track, convention)
    lit = track.spread / convention.sweep
    # A scattered or a very bright pulse is timed well ahead of its middle.
    above = lit / 4 - place - max(_ABOVE, _NOISE / track.snr)
    below = place + min(lit, 0.8) / 2 - 1 - _BELOW
    return max(above, below, 0)


def estimate_sweep(events: Events) -> float:
    """Seconds across the band per unit of DM: twice the typical drift of broadband pulses (equation 1)."""
    return float(np.clip(_guess(events), *_PLAUSIBLE))


def _guess(events: Events) -> float:
    if len(events.trials) < 2 or not len(events.table):
        return _L_BAND_SWEEP
    snr = np.ascontiguousarray(events.table["snr"])
    width = events.table["width"].astype(np.float64)
    links = link_events(events.aligned, _HALF_SPAN * width, events.trial, snr, _REACH)
    peaks, groups = np.unique(components(links, snr), return_inverse=True)
    summary = summarise(events, groups.astype(np.int32))
    travel = -summary["drift"] * (summary["dm_high"] - summary["dm_low"])
    clear = (summary["n_events"] >= _FEWEST_EVENTS) & (travel > 3 * summary["drift_scatter"]) & (travel > 0)
    peaked = clear & (snr[peaks] > _PEAKED * summary["snr_low"])
    if clear.any():
        chosen = peaked if peaked.any() else clear
        return float(-2 * np.median(summary["drift"][chosen]))
    # No pulse shows its drift, so go by the step that a dedispersion plan would have chosen.
    finest = np.nanmin(np.append(events.trials["sample_time"], width.min()))
    return float(_SAMPLES_PER_STEP * finest / max(events.trials["step"].min(), 1e-9))
