"""One source seen in several pointings: the same place on the sky, the same DM, and no other period."""

import math

import numpy as np

from sps.base.result import Result
from sps.base.sky import separation
from sps.base.tables import Mask, Record, Rows, Table, table_of, with_columns
from sps.sift.known_sources import sightings_of

# A candidate, as far as linking needs it. `size` is its beam's full width, and `reach` half its span in DM.
SIGHTING = np.dtype(
    [("pointing", "i8")] + [(name, "f8") for name in ("ra", "dec", "size", "dm", "reach", "snr", "period", "blur")]
)

_UNITS = 2.0  # natural units of DM, as between the beams of one pointing
_SIGMAS = 3.0
_DOPPLER = 2e-3  # of a period, between two days, in a binary
_ROUNDING = 1e-6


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
