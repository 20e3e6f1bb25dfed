"""Find what pointings have in common: one source seen again, or a DM or period that belongs to the telescope."""

import math

import numpy as np

from sps.base.result import Result
from sps.base.sky import separation
from sps.base.tables import Floats, Mask, Record, Rows, Table, table_of, with_columns
from sps.sift.sources.chance import log_poisson_tail
from sps.sift.sources.known import positions_of, sightings_of

# A candidate, as far as linking needs it. `size` is its beam's full width, `reach` is half its span in DM, and
# `blur` is the share by which its period may be off.
SIGHTING = np.dtype(
    [("pointing", "i8")] + [(name, "f8") for name in ("ra", "dec", "size", "dm", "reach", "snr", "period", "blur")]
)

_DOPPLER = 2e-3  # physics: the share by which a binary's period may differ between two days
_ROUNDING = 1e-6  # pc cm^-3

# Tuned, for linking. Looser values split fewer sources, but link more that are distinct.
_DM_UNITS = 2.0  # natural units, as between the beams of one pointing
_SIGMAS = 3.0  # of a DM or a period

# Tuned, for what recurs. They trade marked artefacts against marked sources; tests/sift/test_ranking.py has both rates.
_FEWEST_DIRECTIONS = 4  # the side lobes of one bright source may count as three
_APART = 5.0  # beam sizes between two directions; a dish's side lobes there are under a thousandth of its gain
_SAME_DM = 0.02  # as a share of the DM, which is about what a list's DMs are good to
_SAME_PERIOD = 1e-3  # as a share of the period, besides the errors
_SIDE_WINDOWS = 5  # of DM on each side, which tell how many directions usually share a DM
_CHANCE = 0.01  # that so many directions have a source's DM by accident
_EXCESS = 3.0  # the factor over the usual number, so that most of what is marked is interference


def describe(result: Result, pointing: int) -> Table:
    """Make a SIGHTING row for each candidate of a survey's `pointing`-th pointing."""
    candidates = result.candidates
    seen = sightings_of(result)
    ra, dec = positions_of(seen)
    sweep = np.array([result.store.summary(name).sweep for name in candidates["beam"].tolist()])
    reach = _DM_UNITS * candidates["width"] / sweep + _SIGMAS * np.nan_to_num(candidates["dm_error"])
    places = table_of(
        SIGHTING,
        len(candidates),
        **{name: candidates[name] for name in ("dm", "snr")},
        pointing=pointing,
        ra=ra,
        dec=dec,
        size=[sighting.beam_size for sighting in seen],
        reach=result.settings.candidate_dm or reach,
    )
    return with_periods(places, candidates)


def with_periods(seen: Table, timed: Table) -> Table:
    """Give SIGHTING rows the `period` and `period_error` of another table."""
    return with_columns(seen, period=timed["period"], blur=_SIGMAS * timed["period_error"] / timed["period"])


def link(seen: Table) -> Rows:
    """For each SIGHTING row, find the row of its source's brightest sighting. One with no position stands alone."""
    order = np.argsort(seen["dm"], kind="stable")
    dm, dec, size = (seen[name][order] for name in ("dm", "dec", "size"))
    leader = np.full(len(seen), -1)
    for row in np.argsort(-seen["snr"], kind="stable").tolist():
        if leader[row] >= 0:
            continue
        leader[row] = row
        brightest = seen[row]
        span = 2 * brightest["reach"] + _ROUNDING
        window = slice(*np.searchsorted(dm, [brightest["dm"] - span, brightest["dm"] + span]))
        near = order[window][abs(dec[window] - brightest["dec"]) <= size[window] + brightest["size"]]
        near = near[leader[near] < 0]
        if len(near):
            leader[near[_same_source(brightest, seen[near])]] = row
    return leader


def _same_source(brightest: Record, others: Table) -> Mask:
    """Tell which sightings of other pointings agree with the brightest in DM and place, and in any period."""
    longer_reach = np.maximum(others["reach"], brightest["reach"])
    shorter_reach = np.minimum(others["reach"], brightest["reach"])
    reach = np.minimum(longer_reach, 2 * shorter_reach)  # a vague DM may not swallow a sharp one
    same = (others["pointing"] != brightest["pointing"]) & (abs(others["dm"] - brightest["dm"]) <= reach + _ROUNDING)
    # One full width from its centre, a beam has 6% of its gain left.
    distance = separation(brightest["ra"], brightest["dec"], others["ra"], others["dec"])
    same &= distance <= brightest["size"] + others["size"]
    # Either period may be a whole multiple of the true one.
    ratio = np.maximum(others["period"] / brightest["period"], brightest["period"] / others["period"])
    differs = abs(ratio - np.rint(ratio)) > ratio * (_DOPPLER + brightest["blur"] + others["blur"])
    return np.asarray(same & ~differs)


def directions_of(seen: Table) -> Rows:
    """Number SIGHTING rows so that those near each other on the sky share a number. With no position it is -1."""
    placed = np.flatnonzero(np.isfinite(seen["ra"] + seen["dec"]))
    places = np.column_stack([seen[name][placed] for name in ("dec", "ra", "size")])
    places, place_of = np.unique(places, axis=0, return_inverse=True)
    dec, ra, size = places.T
    number = np.full(len(places), -1)
    for row in np.argsort(-size, kind="stable").tolist():
        if number[row] < 0:
            reach = _APART * size[row]
            near = np.arange(dec.searchsorted(dec[row] - reach), dec.searchsorted(dec[row] + reach, "right"))
            near = near[number[near] < 0]
            number[near[separation(ra[row], dec[row], ra[near], dec[near]) <= reach]] = row
    directions = np.full(len(seen), -1)
    directions[placed] = number[place_of.ravel()]
    return directions


def recurring_dms(dm: Floats, n_pulses: Rows, directions: Rows) -> Rows:
    """For each candidate, count the directions that have its DM. The count is 0 unless it is beyond chance.

    Only candidates with about as many pulses, or more, count against it: a repeater is not to blame for stray pulses.
    """
    usable = (directions >= 0) & (dm > 0)
    log_dm = np.log(np.where(usable, dm, 1))
    size_class = 4 ** (np.log2(np.maximum(n_pulses, 1)) // 2)  # 1, 4, 16 and so on
    sides = 2 * _SAME_DM * np.arange(1, _SIDE_WINDOWS + 1)[:, None]
    counts = np.zeros(len(dm), int)
    for size in np.unique(size_class[usable]).tolist():
        rows = np.flatnonzero(usable & (size_class == size))
        peers = usable & (n_pulses >= size / 2)
        spans = _covered_spans(log_dm[peers], directions[peers])
        here = _n_covering(spans, log_dm[rows])
        # The fuller side decides, since the numbers slope with DM and stop at the ends of the search.
        below, above = (_n_covering(spans, log_dm[rows] + sign * sides).sum(axis=0) for sign in (-1, 1))
        usual = (np.maximum(below, above) + 1) / _SIDE_WINDOWS
        others = here - 1
        is_unlikely = log_poisson_tail(others, np.log(usual)) < math.log(_CHANCE)
        recurs = (here >= _FEWEST_DIRECTIONS) & (others >= _EXCESS * usual) & is_unlikely
        counts[rows[recurs]] = here[recurs]
    return counts


def recurring_periods(seen: Table, directions: Rows) -> Rows:
    """For each SIGHTING row, count the directions that have its period and DM. The count is 0 unless they are many.

    The brightest of them gets 0: it may be a pulsar, of which the rest are side lobes.
    """
    timed = np.flatnonzero((directions >= 0) & np.isfinite(seen["period"]))
    timed = timed[np.argsort(seen["period"][timed], kind="stable")]
    period, dm, reach, snr, blur = (seen[name][timed] for name in ("period", "dm", "reach", "snr", "blur"))
    tolerance = period * (_SAME_PERIOD + blur)
    firsts, stops = period.searchsorted([period - tolerance, period + tolerance])
    counts = np.zeros(len(seen), int)
    for row in np.flatnonzero(stops - firsts >= _FEWEST_DIRECTIONS).tolist():
        same = np.arange(firsts[row], stops[row])
        same = same[abs(dm[same] - dm[row]) <= reach[row] + _SAME_DM * dm[row]]
        n_directions = len(np.unique(directions[timed[same]]))
        if n_directions >= _FEWEST_DIRECTIONS and snr[row] < snr[same].max():
            counts[timed[row]] = n_directions
    return counts


def _covered_spans(log_dm: Floats, directions: Rows) -> tuple[Floats, Floats]:
    """Find the spans of log DM that each direction's candidates cover. Returns their starts and their ends, sorted."""
    order = np.lexsort((log_dm, directions))
    log_dm, directions = log_dm[order], directions[order]
    is_break = (np.diff(directions) != 0) | (np.diff(log_dm) > 2 * _SAME_DM)
    starts, ends = log_dm[np.append(True, is_break)], log_dm[np.append(is_break, True)]
    return np.sort(starts - _SAME_DM), np.sort(ends + _SAME_DM)


def _n_covering(spans: tuple[Floats, Floats], log_dm: Floats) -> Rows:
    """Count the spans, and so the directions, that cover each log DM."""
    starts, ends = spans
    return np.asarray(starts.searchsorted(log_dm) - ends.searchsorted(log_dm))
