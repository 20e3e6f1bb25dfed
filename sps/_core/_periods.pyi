from sps.base.tables import Floats, Indices

def polish(
    times: Floats,
    errors: Floats,
    gaps: Floats,
    labels: Indices,
    typical_error: float,
    span: float,
    trials: Floats,
    phases: Floats,
) -> None: ...
