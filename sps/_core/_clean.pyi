from sps.base.tables import Array

def measure_cells(spectra: Array, rows: Array, means: Array, variances: Array, vectors: bool) -> None: ...
def sum_subbands(rows: Array, live: Array, scales: Array, subband: Array, sums: Array, vectors: bool) -> None: ...
def quantise_rows(
    rows: Array,
    live: Array,
    scales: Array,
    subband: Array,
    common: Array,
    counts: Array,
    dither: Array,
    dither_starts: Array,
    outputs: list[Array],
    vectors: bool,
) -> None: ...
