from sps._core._tree import Trials
from sps.base.tables import Array

def measure(trials: Trials, probes: Array, tails: Array, power: Array, counts: Array) -> None: ...
