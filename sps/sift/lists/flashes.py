"""Tell which clustered rows of simultaneous beams are one flash.

A searcher reports a signal once in every beam that sees it, and again at wrong DMs. All those rows are a *flash*. The
brightest is its *peak*. The rows that agree with the peak in time, DM and width are its *copies*, and the rest are its
*wings*.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from sps._core import _wings
from sps.base.events import ranges
from sps.base.settings import Settings
from sps.base.tables import EVENT, Array, Floats, Mask, PulseTable, Rows, table_of
from sps.physics import bow_tie_reach

# Tuned. A looser value leaves fewer wings as candidates, but takes more unrelated bursts for parts of a flash.
# benchmarks/list_rules.py counts both.
DM_RATIO = 4.0  # a burst is not blamed on anything whose DM is this many times lower or higher
UNLIKE_WIDTHS = 50.0  # rows whose widths differ by a larger factor are not of one source
COINCIDENT_WIDTHS = 2.0  # two pulses are simultaneous within this many times the sum of their widths
_DM_UNITS = 1.5  # natural units by which a pulse may peak off its source's DM
_WING_MARGIN, _WING_NOISE = 1.25, 1.0  # the factor and the S/N by which a wing may outshine its prediction
_NEAR_DM = 0.25  # within this share of its peak's DM, a wing is known by its width alone
_NARROWEST_WING = 1 / 16  # as a share of its smearing, or of its peak's width
_CHANCE = 0.03  # that a burst at a random time is so near some row that it may be taken for that row's wing
_LONGEST_FLASH = 1.5  # seconds. At low frequencies a bow tie lasts minutes, and holds unrelated bursts.
_SHORTEST_SCAN = 60.0  # seconds. A few rows close together come from a longer scan than they span.

# Sizes, which keep the memory bounded and the work linear in a storm.
_MOST_PAIRS = 200_000  # at once
_MOST_NEIGHBOURS = 256  # rows on each side

_Columns: TypeAlias = dict[str, Array]  # some columns of a pulse table, which are faster to index than the table


def find_flashes(pulses: PulseTable, settings: Settings) -> tuple[Rows, Mask]:
    """Join the pulses of simultaneous beams into flashes.

    Returns, for each pulse, the row of its flash's peak, and whether it is that peak or a copy of it.
    """
    if len(pulses) < 2:
        return np.arange(len(pulses)), np.ones(len(pulses), bool)
    order = np.argsort(pulses["aligned"], kind="stable")
    names = ("time", "aligned", "dm", "snr", "width", "dm_unit", "dm_step")
    rows = {name: pulses[name][order].astype(float) for name in names}
    sweep = float(np.median(rows["width"] / rows["dm_unit"]))

    parent = _parents_by_snr(rows, sweep)
    # Fainter rows are mostly noise, and make no candidate alone or in twos.
    bright = np.flatnonzero(rows["snr"] > min(settings.single_snr, settings.multiple_snr / 2))
    nearby = bright[_parents_by_time(_taken(rows, bright), sweep, scan_duration(rows["aligned"]))]
    parent[bright] = np.where(parent[bright] == bright, nearby, parent[bright])
    while (parent[parent] != parent).any():
        parent = parent[parent]

    peak = np.empty(len(order), int)
    peak[order] = order[parent]
    is_copy = np.empty(len(order), bool)
    is_copy[order] = _are_copies(rows, _taken(rows, parent), sweep)
    return peak, is_copy


def scan_duration(times: Array) -> float:
    """Estimate, in seconds, how long the scan that gave these times lasted."""
    return max(float(np.ptp(times)), _SHORTEST_SCAN)


def dm_tolerance(pulses: PulseTable | _Columns) -> Floats:
    """Say how far from its source's DM each pulse may peak."""
    return np.asarray(_DM_UNITS * pulses["dm_unit"] + pulses["dm_step"])


def within_factor(one: Array | float, other: Array | float, factor: float) -> Mask:
    """Tell whether neither of two numbers is more than `factor` times the other."""
    return np.asarray((one <= factor * other) & (other <= factor * one))


def _parents_by_snr(rows: _Columns, sweep: float) -> Rows:
    """For rows in order of time, find the brighter row whose smeared signal accounts for each, or else itself.

    On 40 simulated Heimdall pointings this leaves 573 false candidates in place of 587, and costs no source.
    """
    size = len(rows["dm"])
    peaks = table_of(EVENT, size, time=rows["aligned"], dm=rows["dm"], snr=rows["snr"], width=rows["width"])
    parent, predicted_snr = np.empty(size, np.int32), np.empty(size, np.float32)
    _wings.find_wings(peaks, sweep, 1.0, parent, predicted_snr)
    is_explained = (parent >= 0) & (rows["snr"] <= _WING_MARGIN * predicted_snr + _WING_NOISE)
    return np.where(is_explained & _may_be_wing(rows, _taken(rows, parent)), parent, np.arange(size))


def _parents_by_time(rows: _Columns, sweep: float, duration: float) -> Rows:
    """For rows in order of time, find the brightest row that each is too near to be unrelated to, or else itself.

    This finds the copies, and the wings that are far brighter than predicted: those of narrow-band signals, and of
    bursts that saturate their searcher.

    On 80 simulated pointings, the test of the lag leaves 13 repeated candidates in place of 61, and costs no source.
    """
    time = rows["aligned"]
    index = np.arange(len(time))
    by_snr = np.argsort(-rows["snr"], kind="stable")
    rank = np.argsort(by_snr)
    parent_rank = rank.copy()
    unlikely_lag = _unlikely_lags(rows, duration)
    reach = np.maximum(unlikely_lag, rows["width"] / _NARROWEST_WING)
    first = np.maximum(time.searchsorted(time - reach), index - _MOST_NEIGHBOURS)
    stop = np.minimum(time.searchsorted(time + reach, "right"), index + _MOST_NEIGHBOURS)
    for child, parent in _pairs(first, stop):
        is_brighter = rank[parent] < rank[child]
        child, parent = child[is_brighter], parent[is_brighter]
        faint, bright = _taken(rows, child), _taken(rows, parent)
        lag = abs(faint["aligned"] - bright["aligned"])
        in_bow_tie = lag <= bow_tie_reach(faint["dm"] - bright["dm"], sweep, faint["width"] + bright["width"])
        too_near = (lag <= unlikely_lag[child]) & (abs(faint["time"] - bright["time"]) <= _LONGEST_FLASH)
        is_wing = in_bow_tie & _may_be_wing(faint, bright) & (too_near | _is_smeared(faint, bright, sweep))
        is_related = is_wing | _are_copies(faint, bright, sweep)
        np.minimum.at(parent_rank, child[is_related], rank[parent[is_related]])
    return by_snr[parent_rank]


def _unlikely_lags(rows: _Columns, duration: float) -> Floats:
    """For each row, find the lag within which a random time has only `_CHANCE` of meeting a possible peak of it."""
    lags = np.zeros(len(rows["dm"]))
    dm_octave = np.floor(np.log2(np.maximum(rows["dm"], 1)))
    width_octave = np.floor(np.log2(rows["width"]))
    for dm, width in set(zip(dm_octave.tolist(), width_octave.tolist(), strict=True)):
        may_be_peak = (abs(dm_octave - dm) <= np.log2(DM_RATIO)) & (width_octave + np.log2(_NARROWEST_WING) <= width)
        gaps = np.sort(np.append(np.diff(rows["aligned"][may_be_peak]), duration))
        # Windows about these rows cover the whole of each gap that is shorter, and one window's length of the others.
        covered = np.cumsum(gaps) + gaps * np.arange(len(gaps))[::-1]
        window = np.interp(_CHANCE * duration, np.append(0, covered), np.append(0, gaps))
        lags[(dm_octave == dm) & (width_octave == width)] = window / 2
    return np.minimum(lags, _LONGEST_FLASH)


def _are_copies(one: _Columns, other: _Columns, sweep: float) -> Mask:
    dm_error = abs(one["dm"] - other["dm"])
    reach = bow_tie_reach(dm_error, sweep, COINCIDENT_WIDTHS * (one["width"] + other["width"]))
    same_time = abs(one["aligned"] - other["aligned"]) <= reach
    same_dm = dm_error <= np.maximum(dm_tolerance(one), dm_tolerance(other))
    return np.asarray(same_time & same_dm & within_factor(one["width"], other["width"], UNLIKE_WIDTHS))


def _may_be_wing(faint: _Columns, bright: _Columns) -> Mask:
    wide_enough = faint["width"] >= _NARROWEST_WING * bright["width"]
    return np.asarray(wide_enough & within_factor(faint["dm"], bright["dm"], DM_RATIO))


def _is_smeared(faint: _Columns, bright: _Columns, sweep: float) -> Mask:
    """Tell whether a row is at nearly a brighter one's DM, and wider, as that error in DM would make it.

    On 80 simulated pointings this leaves 13 repeated candidates in place of 18, and costs no source.
    """
    dm_error = abs(faint["dm"] - bright["dm"])
    is_wider = (faint["width"] > bright["width"]) & (faint["width"] >= _NARROWEST_WING * sweep * dm_error)
    return np.asarray(is_wider & (dm_error <= _NEAR_DM * bright["dm"]))


def _taken(rows: _Columns, chosen: Rows) -> _Columns:
    return {name: column[chosen] for name, column in rows.items()}


def _pairs(first: Rows, stop: Rows) -> Iterator[tuple[Rows, Rows]]:
    """Pair each row with every index from its `first` to its `stop`, a batch at a time."""
    sizes = stop - first
    n_before = np.cumsum(sizes) - sizes
    _, starts = np.unique(n_before // _MOST_PAIRS, return_index=True)
    for start, end in pairwise([*starts.tolist(), len(sizes)]):
        yield np.repeat(np.arange(start, end), sizes[start:end]), ranges(first[start:end], stop[start:end])
