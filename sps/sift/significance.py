"""How likely it is that unrelated pulses would gather at one DM."""

import math
from collections.abc import Sequence

import numpy as np

from sps._core import _dm_groups
from sps.base.settings import Settings
from sps.base.tables import Floats, Rows
from sps.sift.periods import MIN_PULSES

# The paper has no such test. These sizes are choices, tested on simulations.
_NEIGHBOURHOOD = 10  # windows on each side, over which the background's density is taken
_TAIL = {
    "prior_scale": 1.0,  # of the exponential tail in S/N that is assumed of the background
    "prior_weight": 5,  # pulses that this assumption is worth
    "ranks_tried": 3,  # independent tests in trying every rank, roughly
    "fewest_repeats": MIN_PULSES,
    "passes": 3,  # each of which takes real sources out of the background, and puts chance groups back
}
_MOST_SOURCES = 20  # at different DMs in one beam; with more, they are a background that fills every DM
_UNEVEN = 3.0  # the factor by which such a background's groups differ, as the first to form take the vague pulses


def least_score(n_beams: int, settings: Settings) -> float:
    """The score that is beyond chance in any of so many beams. A score allows only for trying every DM of one."""
    return math.log10(n_beams / settings.max_chance)


def chance_scores(
    groups: Sequence[Rows],
    windows: Floats,
    places: Floats,
    excess: Floats,
    span: float,
    needed: float,
    is_dense: bool,
) -> tuple[Floats, bool]:
    """Score DM groups: -log10 of how many as good the background would make anywhere in its range of DM.

    Parameters
    ----------
    groups : sequence of ndarray
        Each group's rows, brightest first. The strongest group comes first.
    windows : ndarray, shape (n_groups, 2)
        Each group's lowest and highest place. Places count DM trials from 0 to `span`.
    places, excess : ndarray
        For all the beam's pulses: their places, and their S/N over the cut.
    span : float
        The number of trials.
    needed : float
        The pulses of a group that scores no more than this are background, as are those of no group.
    is_dense : bool
        Whether the background is already known to fill every DM.

    Returns
    -------
    scores : ndarray, shape (n_groups, 2)
        Each group's score, and that of its having enough pulses for a period, to which a few bright ones add nothing.
    is_dense : bool
        Whether the background fills every DM.
    """
    low, high = np.maximum(windows[:, 0], 0), np.minimum(windows[:, 1], span)
    size = np.maximum(high - low, 1)
    start, stop = np.maximum(low - _NEIGHBOURHOOD * size, 0), np.minimum(high + _NEIGHBOURHOOD * size, span)
    values = np.array([places, excess])
    ranks = np.empty(values.shape, np.int32)
    np.put_along_axis(ranks, values.argsort(), np.arange(len(places)), axis=1)
    rows = np.concatenate(groups).astype(np.int32)
    edges = np.cumsum([0, *map(len, groups)], dtype=np.int32)
    around = np.column_stack([size, start, stop])
    tail = _TAIL | {"least_score": needed}
    scores = np.empty((len(groups), 2))

    def weigh(repeaters_start_outside: bool, density_factor: float) -> None:
        options = tail | {"repeaters_start_outside": repeaters_start_outside, "density_factor": density_factor}
        _dm_groups.weigh(rows, edges, around, span, np.sort(values), ranks, options, np.empty_like(ranks), scores)

    if not is_dense:
        # Several faint sources would be each other's background. So every repeater starts outside it, and those that
        # chance explains go back in, which may in turn explain others.
        weigh(repeaters_start_outside=True, density_factor=1.0)
        # Where every pulse is in some group, that leaves no background to explain any.
        is_dense = bool(np.count_nonzero(scores[:, 1] > needed) > _MOST_SOURCES)
    if is_dense:
        weigh(repeaters_start_outside=False, density_factor=_UNEVEN)
    return scores, is_dense
