from sps._core._tree import Trials
from sps.base.tables import Array

def count_troughs(trials: Trials, probes: Array, tails: Array, shallowest: Array, counts: Array) -> None: ...
