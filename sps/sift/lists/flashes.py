"""Which clustered rows of simultaneous beams are one flash.

A searcher reports a flash once in every beam that sees it, and again at wrong DMs. The brightest row is its peak. Rows
that agree with the peak are its copies, and the rest are its wings.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from sps._core import _wings
from sps.base.events import ranges, run_starts
from sps.base.settings import Settings
from sps.base.tables import EVENT, Array, Floats, Mask, PulseTable, Rows, table_of

_BATCH = 200_000  # pairs, which bounds the memory

# The paper has no clustered lists. These sizes are choices, checked by adding bursts to Parkes and MeerTRAP lists.
DM_RATIO = 4.0  # a burst is not blamed on anything whose DM is this many times lower or higher
UNLIKE_WIDTHS = 50.0  # rows that differ more in width are not of one source
COINCIDENT_WIDTHS = 2.0  # times the sum of two rows' widths
TWIN_SNR, TWIN_WIDTHS = 1.5, 8.0  # factors within which two rows look alike
_DM_UNITS = 1.5  # how far from its source's DM a pulse may peak, in its natural units
_WING_MARGIN, _WING_NOISE = 1.25, 1.0  # the factor and the S/N by which a wing may outshine its prediction
_NEAR_DM = 0.25  # share of the DM within which a wing is known by its width alone
_NARROWEST_WING = 1 / 16  # of its smearing, or of its peak's width
_RARE, _UNCOMMON = 0.03, 0.3  # chances that a row at a random time would be as near to another
_LONGEST_SWEPT, _LONGEST_FLICKER = 1.5, 0.1  # seconds between two rows of a flash, inside the bow tie and outside
_STORM = 1.0  # seconds on each side of a row, in which others are counted
_FEWEST_IN_STORM, _STORM_SIGMAS = 3, 2.0  # rows, and their excess over the usual number
_REPEATS = 3  # rows of one beam at one DM, which may be a source's pulses
_SHORTEST_LIST = 60.0  # seconds: a list that spans less is taken to come from a scan of this length
_NEIGHBOURS = 256  # rows looked at on each side, which keeps the work linear in a storm

_COLUMNS = ("time", "aligned", "dm", "snr", "width", "dm_unit", "dm_step")
Columns = dict[str, Array]


def distinct(numbers: Rows) -> Rows:
    """As `np.unique`, which is several times slower for whole numbers."""
    ordered = np.sort(numbers)
    return ordered[run_starts(ordered)]


def pairs(rows: Rows, first: Rows, stop: Rows) -> Iterator[tuple[Rows, Rows]]:
    """Pair each of `rows` with every index from its `first` to its `stop`. A row's pairs all come in one batch."""
    sizes = stop - first
    before = np.cumsum(sizes) - sizes
    _, starts = np.unique(before // _BATCH, return_index=True)
    for start, end in pairwise([*starts.tolist(), len(rows)]):
        own = slice(start, end)
        yield np.repeat(rows[own], sizes[own]), ranges(first[own], stop[own])


def find_flashes(pulses: PulseTable, home: Rows, settings: Settings, loosely: bool = False) -> tuple[Rows, Mask]:
    """For each pulse of simultaneous beams: its flash's peak, and whether it is that peak or a copy of it.

    `home` is each pulse's beam. `loosely` also joins lone rows that look alike, where interference is too frequent to
    be sure: that may shorten a list of candidates, but is no ground to reject a flash.
    """
    if len(pulses) < 2:
        return np.arange(len(pulses)), np.ones(len(pulses), bool)
    order = np.argsort(pulses["aligned"], kind="stable")
    rows = {name: pulses[name][order].astype(float) for name in _COLUMNS} | {"beam": home[order]}
    sweep = float(np.median(rows["width"] / rows["dm_unit"]))
    parent = _predicted_parents(rows, sweep)
    # Fainter rows are mostly noise, and make no candidate alone or in twos.
    bright = np.flatnonzero(rows["snr"] > min(settings.single_snr, settings.multiple_snr / 2))
    bright_rows = _taken(rows, bright)
    is_loose = _are_lone(bright_rows) & loosely
    related = bright[_related_parents(bright_rows, is_loose, sweep, duration_of(rows["aligned"]))]
    parent[bright] = np.where(parent[bright] == bright, related, parent[bright])
    while (parent[parent] != parent).any():
        parent = parent[parent]
    peak, is_copy = np.empty(len(order), int), np.empty(len(order), bool)
    peak[order] = order[parent]
    is_copy[order] = _are_copies(rows, _taken(rows, parent), sweep)
    return peak, is_copy


def duration_of(times: Array) -> float:
    """How long the search that gave these times lasted, as far as they tell."""
    return max(float(np.ptp(times)), _SHORTEST_LIST)


def dm_tolerance(pulses: PulseTable | Columns) -> Floats:
    """How far from its source's DM each pulse may peak."""
    return np.asarray(_DM_UNITS * pulses["dm_unit"] + pulses["dm_step"])


def within_factor(one: Array | float, other: Array | float, factor: float) -> Mask:
    """Whether neither of two numbers is more than `factor` times the other."""
    return np.asarray((one <= factor * other) & (other <= factor * one))


def _taken(rows: Columns, chosen: Rows) -> Columns:
    return {name: column[chosen] for name, column in rows.items()}


def _share_dm(one: Columns, other: Columns) -> Mask:
    return np.asarray(abs(one["dm"] - other["dm"]) <= np.maximum(dm_tolerance(one), dm_tolerance(other)))


def _are_copies(one: Columns, other: Columns, sweep: float) -> Mask:
    window = COINCIDENT_WIDTHS * (one["width"] + other["width"]) + sweep / 2 * abs(one["dm"] - other["dm"])
    at_once = abs(one["aligned"] - other["aligned"]) <= window
    return np.asarray(at_once & _share_dm(one, other) & within_factor(one["width"], other["width"], UNLIKE_WIDTHS))


def _may_belong(faint: Columns, bright: Columns) -> Mask:
    wide_enough = faint["width"] >= _NARROWEST_WING * bright["width"]
    return np.asarray(wide_enough & within_factor(faint["dm"], bright["dm"], DM_RATIO))


def _look_alike(one: Columns, other: Columns) -> Mask:
    same_snr = within_factor(one["snr"], other["snr"], TWIN_SNR)
    return same_snr & within_factor(one["width"], other["width"], TWIN_WIDTHS)


def _is_smeared(faint: Columns, bright: Columns, sweep: float) -> Mask:
    """Whether a row is at nearly a brighter one's DM, and wider, as that error in DM would make it."""
    dm_error = abs(faint["dm"] - bright["dm"])
    wider = (faint["width"] > bright["width"]) & (faint["width"] >= _NARROWEST_WING * sweep * dm_error)
    return np.asarray(wider & (dm_error <= _NEAR_DM * bright["dm"]))


def _predicted_parents(rows: Columns, sweep: float) -> Rows:
    """For rows in time order, the brighter row whose smeared signal accounts for each, or else itself."""
    own = np.arange(len(rows["dm"]))
    peaks = table_of(EVENT, len(own), time=rows["aligned"], dm=rows["dm"], snr=rows["snr"], width=rows["width"])
    parent, predicted = np.empty(len(own), np.int32), np.empty(len(own), np.float32)
    _wings.find_wings(peaks, sweep, 1.0, parent, predicted)
    explained = (parent >= 0) & (rows["snr"] <= _WING_MARGIN * predicted + _WING_NOISE)
    return np.where(explained & _may_belong(rows, _taken(rows, parent)), parent, own)


def _are_lone(rows: Columns) -> Mask:
    """Whether each row's beam has too few others at its DM for a source that repeats."""
    tolerance = dm_tolerance(rows)
    # The beams are laid end to end along one axis of DM.
    place = rows["dm"] + rows["beam"] * 2 * (abs(rows["dm"]) + tolerance).max(initial=0)
    first, stop = np.sort(place).searchsorted([place - tolerance, place + tolerance])
    return np.asarray(stop - first < _REPEATS)


def _are_crowded(time: Floats, duration: float) -> Mask:
    """Whether each of some sorted times has clearly more others around it than is usual."""
    first, stop = time.searchsorted([time - _STORM, time + _STORM])
    usual = len(time) * 2 * _STORM / duration
    return np.asarray(stop - first >= max(_FEWEST_IN_STORM, 1 + usual + _STORM_SIGMAS * usual**0.5))


def _related_parents(rows: Columns, is_loose: Mask, sweep: float, duration: float) -> Rows:
    """For rows in time order, the brightest row that each is too near to be unrelated to, or else itself.

    Narrow-band interference, and a burst that saturates its searcher, have wings far brighter than predicted.
    """
    time = rows["aligned"]
    own = np.arange(len(time))
    by_snr = np.argsort(-rows["snr"], kind="stable")
    best = np.argsort(by_snr)  # each row's rank, and then its parent's
    rank = best.copy()
    rare, uncommon = _lags_by_chance(rows, duration, [_RARE, _UNCOMMON])
    in_storm = np.zeros(len(time), bool)
    in_storm[is_loose] = _are_crowded(time[is_loose], duration)
    at_repeaters_dm = _are_at_dms(rows, rows["dm"][~is_loose])
    half = np.maximum.reduce([np.where(is_loose, uncommon, rare), _STORM * in_storm, rows["width"] / _NARROWEST_WING])
    first = np.maximum(time.searchsorted(time - half), own - _NEIGHBOURS)
    stop = np.minimum(time.searchsorted(time + half, "right"), own + _NEIGHBOURS)
    for one, other in pairs(own, first, stop):
        child, parent = one[rank[other] < rank[one]], other[rank[other] < rank[one]]
        faint, bright = _taken(rows, child), _taken(rows, parent)
        lag = abs(faint["aligned"] - bright["aligned"])
        in_bow_tie = lag <= sweep / 2 * abs(faint["dm"] - bright["dm"]) + faint["width"] + bright["width"]
        twins = _look_alike(faint, bright)
        are_lone = is_loose[child] & is_loose[parent] & (faint["beam"] != bright["beam"])
        loose = twins & are_lone
        flickers = twins & ~_share_dm(faint, bright)  # at one DM, they would be a source's next pulses

        too_near = lag <= np.where(loose, uncommon[child], rare[child])
        too_near &= in_bow_tie | (flickers & (lag <= _LONGEST_FLICKER))
        too_near &= abs(faint["time"] - bright["time"]) <= _LONGEST_SWEPT  # low frequencies have bow ties of minutes
        is_wing = too_near | (in_bow_tie & _is_smeared(faint, bright, sweep))
        related = (is_wing & _may_belong(faint, bright)) | _are_copies(faint, bright, sweep)
        related |= are_lone & _flicker_together(faint, bright, in_storm[child], at_repeaters_dm[child])
        np.minimum.at(best, child[related], rank[parent[related]])
    return by_snr[best]


def _flicker_together(faint: Columns, bright: Columns, in_storm: Mask, at_repeaters_dm: Mask) -> Mask:
    """Whether two lone rows of different beams are one flash: about as bright, and at once or in one storm."""
    lag = abs(faint["aligned"] - bright["aligned"])
    stormy = in_storm & (lag <= _STORM) & (abs(faint["time"] - bright["time"]) <= _LONGEST_SWEPT)
    # At the DM of a source that repeats in another beam, they would be its next pulses.
    together = np.where(_share_dm(faint, bright), (stormy | (lag <= _LONGEST_FLICKER)) & ~at_repeaters_dm, stormy)
    return np.asarray(together & within_factor(faint["snr"], bright["snr"], TWIN_SNR))


def _are_at_dms(rows: Columns, dms: Floats) -> Mask:
    """Whether each row has one of these DMs."""
    tolerance = dm_tolerance(rows)
    first, stop = np.sort(dms).searchsorted([rows["dm"] - tolerance, rows["dm"] + tolerance])
    return np.asarray(stop > first)


def _lags_by_chance(rows: Columns, duration: float, chances: list[float]) -> Floats:
    """For each chance and row, the lag within which a random time has that chance of a row that it may belong to."""
    lags = np.zeros((len(chances), len(rows["dm"])))
    dm_class = np.floor(np.log2(np.maximum(rows["dm"], 1)))
    width_class = np.floor(np.log2(rows["width"]))
    for dm, width in set(zip(dm_class.tolist(), width_class.tolist(), strict=True)):
        comparable = (abs(dm_class - dm) <= np.log2(DM_RATIO)) & (width_class + np.log2(_NARROWEST_WING) <= width)
        times = rows["aligned"][comparable]
        gaps = np.sort(np.append(np.diff(times), duration))
        # A window about each row covers all of the gaps that are shorter than it, and its own length of the others.
        covered = np.cumsum(gaps) + gaps * np.arange(len(gaps))[::-1]
        windows = np.interp(duration * np.array(chances), np.append(0, covered), np.append(0, gaps))
        lags[:, (dm_class == dm) & (width_class == width)] = windows[:, None] / 2
    return np.minimum(lags, _LONGEST_SWEPT)
