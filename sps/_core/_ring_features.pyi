from sps.base.tables import Array, Floats, Table

RADII: Floats
NAMES: tuple[str, ...]

def ring_features(rings: Table, tracks: Table, snr: Array, threshold: float) -> Array: ...
