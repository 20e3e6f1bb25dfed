"""What several pointings have in common: one source seen again, or a DM or period that belongs to the telescope."""

import math

import numpy as np

from sps.base.result import Result
from sps.base.sky import separation
from sps.base.tables import Floats, Mask, Record, Rows, Table, table_of, with_columns
from sps.sift.sources.known import sightings_of

# A candidate, as far as linking needs it. `size` is its beam's full width, and `reach` half its span in DM.
SIGHTING = np.dtype(
    [("pointing", "i8")] + [(name, "f8") for name in ("ra", "dec", "size", "dm", "reach", "snr", "period", "blur")]
)

_UNITS = 2.0  # natural units of DM, as between the beams of one pointing
_SIGMAS = 3.0
_DOPPLER = 2e-3  # of a period, between two days, in a binary
_ROUNDING = 1e-6

FEWEST_DIRECTIONS = 4  # the side lobes of one bright source may count as three
_APART = 5.0  # beam sizes; a dish's side lobes there are under a thousandth of its gain
_SAME_DM = 0.02  # as a fraction; about what a list's DMs are good to
_SIDE_WINDOWS = 5  # of DM on each side, which tell how many directions are usual
_CHANCE = 0.01  # that so many directions have a source's DM by accident
_EXCESS = 3.0  # over the usual number, so that most of what is marked is interference
_SAME_PERIOD = 1e-3  # as a fraction, besides the errors


def describe(result: Result, pointing: int) -> Table:
    """SIGHTING rows for a pointing's candidates."""
    candidates = result.candidates
    seen = sightings_of(result)
    ra, dec = np.array([sighting.position or (math.nan, math.nan) for sighting in seen]).reshape(-1, 2).T
    sweep = np.array([result.store.summary(name).sweep for name in candidates["beam"].tolist()])
    own_reach = _UNITS * candidates["width"] / sweep + _SIGMAS * np.nan_to_num(candidates["dm_error"])
    places = table_of(
        SIGHTING,
        len(candidates),
        **{name: candidates[name] for name in ("dm", "snr")},
        pointing=pointing,
        ra=ra,
        dec=dec,
        size=[sighting.beam_size for sighting in seen],
        reach=result.settings.candidate_dm or own_reach,
    )
    return with_periods(places, candidates)


def with_periods(seen: Table, timed: Table) -> Table:
    """Give SIGHTING rows the `period` and `period_error` of another table."""
    return with_columns(seen, period=timed["period"], blur=_SIGMAS * timed["period_error"] / timed["period"])


def link(seen: Table) -> Rows:
    """For each sighting, the row of its source's brightest one. With no position, it stands alone."""
    order = np.argsort(seen["dm"], kind="stable")
    dm, dec, size = (seen[name][order] for name in ("dm", "dec", "size"))
    leader = np.full(len(seen), -1)
    for row in np.argsort(-seen["snr"], kind="stable").tolist():
        if leader[row] >= 0:
            continue
        leader[row] = row
        own = seen[row]
        span = 2 * own["reach"] + _ROUNDING
        window = slice(*np.searchsorted(dm, [own["dm"] - span, own["dm"] + span]))
        near = order[window][abs(dec[window] - own["dec"]) <= size[window] + own["size"]]
        near = near[leader[near] < 0]
        if len(near):
            leader[near[_same_source(own, seen[near])]] = row
    return leader


def _same_source(own: Record, others: Table) -> Mask:
    # A vague DM may not swallow a sharp one. One full width from its centre, a beam has 6% of its gain left.
    reach = np.minimum(np.maximum(others["reach"], own["reach"]), 2 * np.minimum(others["reach"], own["reach"]))
    same = (others["pointing"] != own["pointing"]) & (abs(others["dm"] - own["dm"]) <= reach + _ROUNDING)
    same &= separation(own["ra"], own["dec"], others["ra"], others["dec"]) <= own["size"] + others["size"]
    ratio = np.maximum(others["period"] / own["period"], own["period"] / others["period"])
    differs = abs(ratio - np.rint(ratio)) > ratio * (_DOPPLER + own["blur"] + others["blur"])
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
    """For each candidate, the number of directions that have its DM if that is beyond chance, and else 0.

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
        recurs = (here >= FEWEST_DIRECTIONS) & (others >= _EXCESS * usual) & (_poisson_tail(others, usual) < _CHANCE)
        counts[rows[recurs]] = here[recurs]
    return counts


def recurring_periods(seen: Table, directions: Rows) -> Rows:
    """For each SIGHTING row, the number of directions that have its period and DM if they are many, and else 0.

    The brightest of them gets 0: it may be a pulsar, of which the rest are side lobes.
    """
    timed = np.flatnonzero((directions >= 0) & np.isfinite(seen["period"]))
    timed = timed[np.argsort(seen["period"][timed], kind="stable")]
    period, dm, reach, snr, blur = (seen[name][timed] for name in ("period", "dm", "reach", "snr", "blur"))
    tolerance = period * (_SAME_PERIOD + blur)
    firsts, stops = period.searchsorted([period - tolerance, period + tolerance])
    counts = np.zeros(len(seen), int)
    for row in np.flatnonzero(stops - firsts >= FEWEST_DIRECTIONS).tolist():
        same = np.arange(firsts[row], stops[row])
        same = same[abs(dm[same] - dm[row]) <= reach[row] + _SAME_DM * dm[row]]
        n_directions = len(np.unique(directions[timed[same]]))
        if n_directions >= FEWEST_DIRECTIONS and snr[row] < snr[same].max():
            counts[timed[row]] = n_directions
    return counts


def _covered_spans(log_dm: Floats, directions: Rows) -> tuple[Floats, Floats]:
    """The sorted starts and ends of the spans of DM that match a candidate. Those of one direction never overlap."""
    order = np.lexsort((log_dm, directions))
    log_dm, directions = log_dm[order], directions[order]
    is_break = (np.diff(directions) != 0) | (np.diff(log_dm) > 2 * _SAME_DM)
    starts, ends = log_dm[np.append(True, is_break)], log_dm[np.append(is_break, True)]
    return np.sort(starts - _SAME_DM), np.sort(ends + _SAME_DM)


def _n_covering(spans: tuple[Floats, Floats], log_dm: Floats) -> Rows:
    starts, ends = spans
    return np.asarray(starts.searchsorted(log_dm) - ends.searchsorted(log_dm))


def _poisson_tail(counts: Rows, expected: Floats) -> Floats:
    """A close upper bound on the chance of at least `counts`, where they exceed what is expected."""
    log_factorial = np.cumsum(np.log(np.maximum(np.arange(counts.max() + 1), 1)))
    first = np.exp(counts * np.log(expected) - expected - log_factorial[counts])
    return np.asarray(first / np.maximum(1 - expected / (counts + 1), 1e-9))
