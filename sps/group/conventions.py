"""What the tracks of bright pulses say of the band, and of the frequency that the events' times refer to.

A *convention* is a sweep and a reference frequency. Every pulse lies somewhere inside the band. So if the times are at
the top of the band, a pulse's time never rises with DM, and never falls faster than the sweep. A track counts against a
convention only if it would put its pulse outside the band, so a burst that lights a part of the band does not.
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

# These are tuned, to hold the scatter of tracks in PRESTO's searches of simulated and real pulses. Each trades wrong
# conventions that are noticed against false alarms. docs/inputs.md has the rates. Places in the band, and distances
# between them, are in shares of the sweep: 0 is the top of the band, and 1 is the bottom.
_TYPICAL_PLACE = 0.45  # The middle of a broadband pulse is typically measured to be here.
_SEEN_SPREAD = 0.75  # Faint events and the widest boxcar understate a pulse's spread, to about this share.
_ABOVE, _BELOW = 0.03, 0.13  # A pulse may seem to stick out of the top and of the bottom of the band by so much.
_ABOVE_BY_NOISE = 0.6  # A faint pulse may seem to stick out of the top by this over its S/N.
_FASTEST_SPREAD = 1.35  # If a track spreads faster, clipping or dropped blocks cut it, or the band is wrong.
_FASTEST_DRIFT = 0.75  # The tracks of damaged pulses still drift by less than this.
_NARROW_ONE, _NARROW_MANY = 0.035, 0.15  # One pulse, or all of many, would hardly keep to so little of the band.
_MANY = 3  # So many pulses count as many.
_BROAD = 0.35  # A burst that lights less, at the very top, drifts as little as one whose times are at the centre.
_TO_WARN = 0.15  # The user is warned if the tracks stick out of the band by so much in all.
_TO_OVERRULE = 0.3  # The top of the band is overruled if the clean tracks stick out by so much in all.

# With no band, these tuned limits on a track's drift over its spread tell the reference.
_TOP_SLOPE, _BOTTOM_SLOPE, _INFINITE_SLOPE = -0.15, 0.35, -1.6

# With no band and no track, the sweep is estimated from groups of events. These are tuned too.
_HALF_SPAN = 1.5  # Events are linked over so many widths, since unaligned ones move by about a width in each trial.
_REACH = 5  # They are linked over so many trials.
_FEWEST_EVENTS = 8  # A group needs so many events to show its drift.
_PEAKED = 1.25  # A group whose peak is less than this times its faintest event is narrow-band, and drifts at any rate.
_SAMPLES_PER_STEP = 2.0  # Dedispersion plans typically allow so many samples of sweep between trials.

# These are physics, in seconds per unit of DM.
_L_BAND_SWEEP = 1e-3
_PLAUSIBLE_SWEEPS = 1e-7, 50.0  # These are the sweeps of bands at 100 GHz and at 10 MHz.


class Convention(NamedTuple):
    """How to align a beam's events. Both numbers are in seconds per unit of DM."""

    sweep: float
    reference: str = "top"  # a key of REFERENCES
    delay: float = 0.0  # how much later a pulse reaches the reference frequency than the top of the band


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
    """The convention that the tracks allow.

    It is that of the `expected` reference unless they rule that out, then the one that suits them best. It is None if
    they fit no reference in this band.
    """
    stated = convention_of(expected, band.sweep, band)
    if not tracks:
        return stated
    if _too_narrow(tracks, band):
        return None
    usable = [track for track in tracks if track.spread < _FASTEST_SPREAD * band.sweep]
    if 2 * len(usable) < len(tracks) or not usable:
        # Damage to a bright pulse can widen its track, but does not also speed it up.
        is_fast = median(abs(track.drift) for track in tracks) > _FASTEST_DRIFT * band.sweep
        return None if is_fast else stated
    if _share_outside(usable, stated) < 1 / 3:
        return stated
    others = [convention_of(name, band.sweep, band) for name in REFERENCES]
    others = [other for other in others if _share_outside(usable, other) <= 1 / 5]
    if others:
        return min(others, key=lambda other: median(abs(_place(track, other) - _TYPICAL_PLACE) for track in usable))
    return None if _share_outside(usable, stated) > 2 / 3 else stated


def is_proven(tracks: Sequence[Track], band: Band, shown: Convention | None, has_header: bool) -> bool:
    """Whether the clean tracks bear out what `fitting` has shown, well enough to give up the top of this band.

    A header takes more to overrule, because it comes with PRESTO's events, whose times are always at the top.
    """
    clean = [track for track in tracks if track.is_clean]
    if not clean or fitting(clean, band, "top") != shown:
        return False
    if shown is None:
        if median(track.spread for track in clean) > _FASTEST_SPREAD * band.sweep:
            return True
        if has_header:  # Bursts that keep to the top of a wide band look like those of a narrower one.
            return False
        is_far_too_narrow = _greatest_delay(clean) < _NARROW_ONE * band.sweep
        return len(clean) >= _MANY or is_far_too_narrow or fits_centre_and_width(clean, band)
    top = Convention(band.sweep)
    excess = sum(_excess(track, top) for track in clean)
    if has_header:
        return excess > _TO_OVERRULE and _share_outside(clean, top) > 1 / 2
    broad = [track for track in clean if track.spread > _BROAD * band.sweep and _excess(track, top)]
    return excess > _TO_OVERRULE or 2 * len(broad) > len(tracks)


def deserves_warning(tracks: Sequence[Track], stated: Convention) -> bool:
    """Whether tracks that do not fit a convention are more than the odd piece of interference."""
    outside = [track for track in tracks if _excess(track, stated)]
    if not outside:  # All are inside the band, so they must be too narrow for it.
        return len(tracks) >= _MANY or any(track.is_clean for track in tracks)
    excess = sum(_excess(track, stated) for track in outside)
    return excess > _TO_WARN or any(track.is_clean for track in outside)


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
    drifts_fit = meant / 2 < _greatest_delay(tracks) < 2 * meant
    spreads_fit = median(track.spread for track in tracks) < _FASTEST_SPREAD * meant
    return drifts_fit and spreads_fit and meant < band.sweep / 8


def _shown_reference(tracks: Sequence[Track]) -> str:
    """Tell the reference by the ratio of each track's drift to its spread, which needs no band."""
    slopes = [track.drift / track.spread for track in tracks]
    if 3 * sum(slope > _TOP_SLOPE for slope in slopes) > 2 * len(slopes):
        if median(slopes) > _BOTTOM_SLOPE:
            return "bottom"
        # One track may stand still because it runs along the edge of a dropped block.
        return "centre" if len(tracks) > 1 else "top"
    # Bursts low in the band have as steep a slope as times at infinite frequency give, but their drifts differ.
    drift = median(track.drift for track in tracks)
    alike = sum(abs(track.drift - drift) < 0.15 * abs(drift) for track in tracks)
    if median(slopes) < _INFINITE_SLOPE and alike >= max(_MANY, 0.8 * len(tracks)):
        return "infinite"
    return "top"


def _too_narrow(tracks: Sequence[Track], band: Band) -> bool:
    """Whether the pulses keep to so little of the sweep that the band must be another."""
    least = _NARROW_MANY if len(tracks) >= _MANY else _NARROW_ONE
    return _greatest_delay(tracks) < least * band.sweep or fits_centre_and_width(tracks, band)


def _greatest_delay(tracks: Sequence[Track]) -> float:
    """The delay from the reference frequency, per unit of DM, within which nine in ten of the pulses lie."""
    delays = sorted(abs(track.drift) + track.spread / 2 for track in tracks)
    return delays[int(0.9 * (len(delays) - 1) + 0.5)]


def _place(track: Track, convention: Convention) -> float:
    """Where the middle of a pulse would lie in the sweep: 0 at the top of the band, and 1 at the bottom."""
    return (convention.delay - track.drift) / convention.sweep


def _share_outside(tracks: Sequence[Track], convention: Convention) -> float:
    """The share of the tracks that a convention would put outside the band."""
    return sum(_excess(track, convention) > 0 for track in tracks) / len(tracks)


def _excess(track: Track, convention: Convention) -> float:
    """The share of the sweep by which a pulse would lie outside the band, beyond the margins; 0 if it lies inside."""
    place = _place(track, convention)
    lit = track.spread / convention.sweep
    # A scattered or a very bright pulse is timed well ahead of its middle.
    above = lit / 4 - place - max(_ABOVE, _ABOVE_BY_NOISE / track.snr)
    below = place + min(lit, 0.8) / 2 - 1 - _BELOW
    return max(above, below, 0)


def estimate_sweep(events: Events, reference: str) -> float:
    """Estimate the sweep, in seconds per unit of DM, from events that are not aligned yet.

    It is twice the typical drift of broadband pulses (equation 1 of the paper). Their times rise with DM if the
    `reference` is the bottom of the band, and fall otherwise.
    """
    if len(events.trials) < 2 or not len(events.table):
        return _L_BAND_SWEEP
    snr = np.ascontiguousarray(events.table["snr"])
    width = events.table["width"].astype(np.float64)
    links = link_events(events.aligned, _HALF_SPAN * width, events.trial, snr, _REACH)
    peaks, groups = np.unique(components(links, snr), return_inverse=True)
    summary = summarise(events, groups.astype(np.int32))
    drift = summary["drift"] if reference == "bottom" else -summary["drift"]
    travel = drift * (summary["dm_high"] - summary["dm_low"])
    is_long = summary["n_events"] >= _FEWEST_EVENTS
    drifts_clearly = is_long & (travel > 3 * summary["drift_scatter"]) & (travel > 0)
    is_peaked = drifts_clearly & (snr[peaks] > _PEAKED * summary["snr_low"])
    if drifts_clearly.any():
        chosen = is_peaked if is_peaked.any() else drifts_clearly
        sweep = 2 * np.median(drift[chosen])
    else:
        # No pulse shows its drift, so the sweep is the one for which a dedispersion plan would have these steps.
        finest = np.nanmin(np.append(events.trials["sample_time"], width.min()))
        sweep = _SAMPLES_PER_STEP * finest / max(events.trials["step"].min(), 1e-9)
    return float(np.clip(sweep, *_PLAUSIBLE_SWEEPS))
