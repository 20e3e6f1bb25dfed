from collections.abc import Mapping

from sps.base.tables import Floats, Indices

def gather(
    dm: Floats,
    unit: Floats,
    step: Floats,
    weight: Floats,
    seeds: Indices,
    reach: Mapping[str, float],
    widest: float,
    group: Indices,
) -> None: ...
def weigh(
    rows: Indices,
    edges: Indices,
    windows: Floats,
    span: float,
    ordered: Floats,
    ranks: Indices,
    tail: Mapping[str, float],
    trees: Indices,
    scores: Floats,
) -> None: ...
