"""Tell a table of events from one whose rows are whole pulses."""

from collections.abc import Sequence

import numpy as np

from sps.base.tables import EVENT, EventTable, joined
from sps.notices import warn

_FLASHES = 20  # the brightest, which are looked at
_CLEAR = 2.5  # S/N above the faintest row: noise seldom gets there, and a pulse that does is seen in many trials
_FEWEST_DMS = 5
_TARGETED = 20  # trials
_SURE = 0.75  # share of the flashes that agree


def looks_clustered(name: str, beams: Sequence[EventTable]) -> bool:
    """Whether each row of a table is a pulse. Among events, a bright flash is seen at many DMs at once.

    The answer is one for all the table's beams, since a quiet beam of events has only lone rows. In doubt it is yes,
    which costs false candidates, where a wrong no would cost every pulse.
    """
    rows = joined(beams, EVENT)
    beam = np.repeat(np.arange(len(beams)), [len(events) for events in beams])
    if len(rows) == 0:
        return False
    n_dms = len(np.unique(rows["dm"]))
    # A search of a few trials around a known DM leaves a pulse no room for many events.
    is_targeted = n_dms <= _TARGETED and len(rows) >= _FEWEST_DMS * n_dms
    fewest = 2 if is_targeted else _FEWEST_DMS
    snr = rows["snr"]
    left = np.flatnonzero(snr >= min(snr.min() + _CLEAR, snr.max()))
    is_lone: list[bool] = []
    while len(left) and len(is_lone) < _FLASHES:
        peak = left[np.argmax(snr[left])]
        own = beams[beam[peak]]
        at_once = abs(own["time"] - rows["time"][peak]) <= 2 * rows["width"][peak]
        is_lone.append(len(np.unique(own["dm"][at_once])) < fewest)
        # Its wings are wider than its peak, and are the same flash.
        apart = abs(rows["time"][left] - rows["time"][peak]) > 2 * (rows["width"][left] + rows["width"][peak])
        left = left[apart | (beam[left] != beam[peak])]
    share = float(np.mean(is_lone))
    clustered = share >= 0.5
    if 1 - _SURE < share < _SURE:
        taken, other = ("whole pulses", "no") if clustered else ("events", "yes")
        warn(f"{name}: its rows were taken to be {taken}. If they are not, give --clustered {other}")
    return clustered
