"""Group events into pulses, by friends-of-friends.

Two events are *friends* if they are close in aligned time and in DM. A *summit* is an event that is brighter than all
its friends, and a *peak* is the brightest event of a group. A *wing* is a bright pulse as seen at a wrong DM.
"""

import numpy as np

from sps._core import _friends, _sorting, _summits, _wings
from sps._core._leaders import find_leaders
from sps.base.events import Events
from sps.base.settings import DEFAULTS, Settings
from sps.base.tables import EVENT, Array, EventTable, Floats, Indices, Table, table_of

# These serve `auto`, and are tuned. Each trades one pulse that is split against two that are joined. Stored models
# were trained on the groups that they make.
_HALF_SPAN = 0.75  # An event reaches so many widths each way, so that boxcars that touch or nearly do are friends.
_PROMINENT_SHARE = 0.25  # A peak must clear its saddle by this share of its S/N, as ripples grow with S/N.
_WING_SLACK = 1.0  # A bow tie is widened by so many times the sum of the two widths.
_WING_MARGIN = 1.25  # A wing may be so many times brighter than expected, since an uneven spectrum smears less.
_WING_NOISE = 3.0  # Noise may add so much S/N to a wing.


def group_events(events: Events, settings: Settings = DEFAULTS) -> Indices:
    """Group a beam's events into pulses.

    Groups are the connected components of friends-of-friends. Under `auto`, a component is then split where it has
    several prominent peaks, and a peak that is only the wing of a brighter one joins it. The events of a search of
    raw data that fitted its pulses are grouped as that search did, whatever the settings.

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
    if events.fits is not None:
        return _group_by_width(events)
    links, snr = _links_of(events, settings)
    # Each event belongs to a summit, and each summit to a peak, which is the brightest event of its group.
    if settings.auto:
        groups, summits, peak_of = _prominent_peaks(links, snr, settings.prominence)
    else:
        peak_of = components(links, snr)
        groups, summits = peak_of.copy(), np.arange(len(snr), dtype=np.int32)
    peak_summits = np.flatnonzero(peak_of == np.arange(len(peak_of), dtype=np.int32))
    peaks = np.empty(len(peak_summits), EVENT)
    _summits.aligned_peaks(events.table, events.trials, summits.take(peak_summits), peaks)

    # The peaks are numbered in order of time, and each event takes its peak's number.
    order = stable_order(peaks["time"])
    numbers = join_wings(peaks.take(order), events.sweep) if settings.auto else np.arange(len(peaks))
    number_of_summit = np.empty(len(summits), np.int32)
    number_of_summit[peak_summits.take(order)] = numbers
    _summits.renumber(groups, number_of_summit.take(peak_of))
    return groups


def _group_by_width(events: Events) -> Indices:
    """Join each event to a better one that explains it. A group's peak is an event that nothing explains.

    That one must overlap it, be near in natural units of DM, and be at most twice as wide. So no wide event hides the
    narrow pulses under it, or joins them into one.
    """
    order = stable_order(events.aligned)
    table = events.table.take(order)
    columns = events.aligned[order], table["dm"] * events.sweep, table["width"].copy(), table["snr"].copy()
    leaders = find_leaders(np.zeros(len(table), np.int64), *columns, np.ones(len(table), np.uint8))
    while not np.array_equal(further := leaders[leaders], leaders):
        leaders = further
    groups = np.empty(len(table), np.int32)
    groups[order] = np.cumsum(leaders == np.arange(len(table)))[leaders] - 1
    return groups


def link_events(time: Floats, half_span: Floats | float, trial: Indices, snr: Array, reach: int) -> Indices:
    """Link each event to three others at most, which is enough to connect all friends within `reach` trials."""
    return _link(_spans(time, half_span, trial, snr), int(trial.max()) + 1, reach)


def components(links: Indices, snr: Array) -> Indices:
    """For each event, the brightest event that a chain of friends reaches."""
    peak_of = np.empty(len(snr), np.int32)
    _summits.join_all(links, snr, peak_of)
    return peak_of


def _links_of(events: Events, settings: Settings) -> tuple[Indices, Array]:
    """Return each event's links to its friends, and its S/N."""
    if settings.link_time is None:
        spans = np.empty(len(events.table), _friends.SPAN)
        snr = np.empty(len(events.table), np.float32)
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
    """Return each event's summit, the summits' rows, and the prominent peak that each summit belongs to."""
    summit_of = np.empty(len(snr), np.int32)
    summits = _summits.climb(links, snr, summit_of)
    saddles, pairs = _summits.find_saddles(links, snr, summit_of)
    _sorting.sort_keys(saddles)
    peak_of = _summits.join_minor_peaks(saddles, pairs, snr.take(summits), prominence, _PROMINENT_SHARE)
    return summit_of, summits, peak_of


def join_wings(peaks: EventTable, sweep: float) -> Indices:
    """Number the pulses among peaks that are in order of aligned time. A wing takes the number of its bright peak.

    The classifier would reject such wings anyway, so this hardly changes the candidates (`benchmarks/rules.py`). But
    the features of every stored model describe the groups that it makes, and clustered lists have no classifier.
    """
    parent = np.empty(len(peaks), np.int32)
    wing_snr = np.empty(len(peaks), np.float32)
    _wings.find_wings(peaks, sweep, _WING_SLACK, parent, wing_snr)
    numbers = np.empty(len(peaks), np.int32)
    _wings.number_pulses(peaks, parent, wing_snr, _WING_MARGIN, _WING_NOISE, numbers)
    return numbers


def stable_order(values: Floats) -> Indices:
    """As a stable `np.argsort`, but several times faster."""
    order = np.empty(len(values), np.int32)
    if len(values) and not _sorting.order_values(values, order):
        order[:] = np.argsort(values, kind="stable")
    return order
