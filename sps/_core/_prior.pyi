from sps.base.tables import Array, Floats, Rows

def find_shifts(
    dm: Floats, reach: Array, octave: Rows, log_odds: Floats, near_zero: Array, lowest: Floats
) -> Floats: ...
