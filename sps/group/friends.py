"""Grouping events into pulses, by friends-of-friends."""

import numpy as np

from sps._core import _friends, _sorting, _summits, _wings
from sps.base.events import Events
from sps.base.settings import DEFAULTS, Settings
from sps.base.tables import EVENT, Array, EventTable, Floats, Indices, Table, table_of

# The paper has none of these, which serve `auto`. Their sizes are choices, tested on simulations.
_HALF_SPAN = 0.75  # widths: boxcars that touch, or miss by a sample's rounding, are friends
_PROMINENT_SHARE = 0.25  # the brighter a signal, the larger its ripples
_WING_SLACK = 1.0  # widths by which a bow tie is widened
_WING_MARGIN = 1.25  # a spectrum that is not flat smears less than the whole band would
_WING_NOISE = 3.0  # S/N that noise may add to a wing


def group_events(events: Events, settings: Settings = DEFAULTS) -> Indices:
    """Group a beam's events into pulses.

    Groups are the connected components of friends-of-friends. Under `auto`, a component is then split where it has
    several prominent peaks, and a peak that is only the wing of a brighter one joins it.

    Parameters
    ----------
    events : Events
        What `align_events` returned.
    settings : Settings
        `link_time` (s) and `link_trials` say how far apart friends may be, and `prominence` (S/N) where to split.

    Returns
    -------
    ndarray of int32
        For each row of `events.table`, its pulse. Pulses are numbered from 0, in order of aligned time.
    """
    if not len(events.table):
        return np.zeros(0, np.int32)
    links, snr = _links_of(events, settings)
    # Each event belongs to a summit, and each summit to a peak, which is the brightest event of its group.
    if settings.auto:
        groups, summits, peak_of = _prominent_peaks(links, snr, settings.prominence)
    else:
        peak_of = components(links, snr)
        groups, summits = peak_of.copy(), np.arange(len(snr), dtype=np.int32)
    tops = np.flatnonzero(peak_of == np.arange(len(peak_of), dtype=np.int32))
    peaks = np.empty(len(tops), EVENT)
    _summits.aligned_peaks(events.table, events.trials, summits.take(tops), peaks)
    order = stable_order(peaks["time"])
    number = np.empty(len(summits), np.int32)
    number[tops.take(order)] = join_wings(peaks.take(order), events.sweep) if settings.auto else np.arange(len(tops))
    _summits.renumber(groups, number.take(peak_of))
    return groups


def link_events(time: Floats, half_span: Floats | float, trial: Indices, snr: Array, reach: int) -> Indices:
    """Link each event to three others at most, which is enough to connect all friends within `reach` trials."""
    return _link(_spans(time, half_span, trial, snr), int(trial.max()) + 1, reach)


def components(links: Indices, snr: Array) -> Indices:
    """For each event, the brightest event that a chain of friends reaches."""
    peak_of = np.empty(len(snr), np.int32)
    _summits.join_all(links, snr, peak_of)
    return peak_of


def find_wings(peaks: EventTable, sweep: float, slack: float = _WING_SLACK) -> tuple[Indices, Array]:
    """For peaks in order of aligned time: whose wing each lies in (or -1), and the S/N expected of that wing."""
    parent = np.empty(len(peaks), np.int32)
    wing_snr = np.empty(len(peaks), np.float32)
    _wings.find_wings(peaks, sweep, slack, parent, wing_snr)
    return parent, wing_snr


def _links_of(events: Events, settings: Settings) -> tuple[Indices, Array]:
    """Each event's friends, and its S/N."""
    if settings.link_time is None:
        spans, snr = np.empty(len(events.table), _friends.SPAN), np.empty(len(events.table), np.float32)
        _friends.scale_spans(events.table, events.trials, events.sweep, _HALF_SPAN, spans, snr)
    else:
        snr = np.ascontiguousarray(events.table["snr"])
        spans = _spans(events.aligned, settings.link_time / 2, events.trial, snr)
    return _link(spans, len(events.trials), settings.link_trials), snr


def _spans(time: Floats, half_span: Floats | float, trial: Indices, snr: Array) -> Table:
    return table_of(_friends.SPAN, len(time), start=time - half_span, end=time + half_span, trial=trial, snr=snr)


def _link(spans: Table, n_trials: int, reach: int) -> Indices:
    links = np.empty((len(spans), 3), np.int32)
    _friends.link_friends(spans, stable_order(spans["start"]), n_trials, reach, links)
    return links


def _prominent_peaks(links: Indices, snr: Array, prominence: float) -> tuple[Indices, Indices, Indices]:
    """Each event's summit, the summits' rows, and each summit's peak once minor ones have joined their neighbours."""
    summit_of = np.empty(len(snr), np.int32)
    summits = _summits.climb(links, snr, summit_of)
    saddles, pairs = _summits.find_saddles(links, snr, summit_of)
    _sorting.sort_keys(saddles)
    return (
        summit_of,
        summits,
        _summits.join_minor_peaks(saddles, pairs, snr.take(summits), prominence, _PROMINENT_SHARE),
    )


def join_wings(peaks: EventTable, sweep: float) -> Indices:
    """For peaks in order of aligned time, the number of the pulse that each belongs to."""
    numbers = np.empty(len(peaks), np.int32)
    _wings.number_pulses(peaks, *find_wings(peaks, sweep), _WING_MARGIN, _WING_NOISE, numbers)
    return numbers


def stable_order(values: Floats) -> Indices:
    """A stable argsort, several times faster."""
    order = np.empty(len(values), np.int32)
    if len(values) and not _sorting.order_values(values, order):
        order[:] = np.argsort(values, kind="stable")
    return order
