from typing import Any

import numpy as np

from sps.base.tables import Array, Indices, Table

MOST_LISTED: int
EVENT: np.dtype[Any]
TRIAL: np.dtype[Any]
ANCHOR: np.dtype[Any]
PULSE: np.dtype[Any]

def find_anchors(trials: Table, rate: float, anchors: Table, spans: Array, counts: Array) -> int: ...
def find_rises(anchors: Table, scale: float, rises: Array) -> int: ...
def guess_trials(anchors: Table, spans: Array, counts: Array, rate: float, out: Table) -> None: ...
def code_events(
    events: Table, anchors: Table, counts: Array, ticks: Array, codes: Array, lists: Array
) -> tuple[int, int, int]: ...
def guess_events(
    data: Array, anchors: Table, counts: Array, snrs: Array, widths: Array, out: Table, wanted: Array | None = None
) -> int: ...
def guess_pulses(events: Table, trials: Table, groups: Indices, sweep: float, out: Table) -> bool: ...
