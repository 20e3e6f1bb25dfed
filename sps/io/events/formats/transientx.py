"""TransientX's `.cands`: beam, index, MJD, DM, width in ms, S/N, two frequencies and a plot's name.

The frequencies are not the band. They end the run of subbands in which that one row is brightest, and may be equal.
"""

from sps.io.events.format import Format, Head, Numbers, Origin, Part, dated_numbers, expect, number, read_list, whole
from sps.io.events.split_rows import pool_by_rows
from sps.io.files.delimited import is_number
from sps.physics import Band

_NARROWEST = 5e-6  # seconds: any less is printed as 0.00 ms


def _row(cells: list[str]) -> tuple[Origin, Numbers]:
    expect(cells, len(cells) >= 9, "TransientX writes 11")
    whole(cells[1])
    if not all(0 <= number(cell) < 1e6 for cell in cells[6:8]) or is_number(cells[8]):
        raise ValueError("two frequencies and the plot's name are not where TransientX puts them")
    numbers = dated_numbers(cells[2:6])
    origin = Origin(cells[0], incoherent=cells[0].lower().startswith("ifbf"))
    return origin, numbers._replace(width=numbers.width or _NARROWEST)


def _read(head: Head) -> list[Part]:
    frequencies: set[float] = set()

    def read_row(cells: list[str]) -> tuple[Origin, Numbers]:
        row = _row(cells)
        frequencies.update(map(float, cells[6:8]))
        return row

    parts = read_list(head, read_row, dated=True)
    if known := [frequency for frequency in frequencies if frequency >= 1]:
        for part in parts:
            part.lit = Band(min(known), max(known))
    return parts


FORMAT = Format(
    "TransientX", lambda head: head.starts_with_row(_row), _read, ("cands",), clustered=True, pool=pool_by_rows
)
