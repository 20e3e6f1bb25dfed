from sps.base.tables import Array, PulseTable, Rows, Table

NAMES: tuple[str, ...]

def ridge_features(
    pulses: PulseTable, ridge_of: Rows, fits: Table, sides: Table, threshold: float, dm_range: tuple[float, float]
) -> Array: ...
