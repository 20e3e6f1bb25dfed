"""TransientX's `.cands`: beam, index, MJD, DM, width in ms, S/N, the band's edges and a plot's name."""

from sps.io.events.format import Format, Head
from sps.io.events.headerless import dated_numbers, expect, number, read_list, whole
from sps.io.events.parts import Numbers, Origin, Part
from sps.io.events.split_rows import pool_by_rows
from sps.io.files.sniff import is_number
from sps.physics import Band


def _row(cells: list[str]) -> tuple[Origin, Numbers]:
    expect(cells, len(cells) >= 9, "TransientX writes 11")
    whole(cells[1])
    low, high = sorted(map(number, cells[6:8]))
    if not 1 <= low < high < 1e6 or is_number(cells[8]):
        raise ValueError("the band's edges and the plot's name are not where TransientX puts them")
    origin = Origin(cells[0], band=Band(low, high), incoherent=cells[0].lower().startswith("ifbf"))
    return origin, dated_numbers(cells[2:6])


def _read(head: Head) -> list[Part]:
    return read_list(head, _row, dated=True)


FORMAT = Format(
    "TransientX", lambda head: head.starts_with_row(_row), _read, ("cands",), clustered=True, pool=pool_by_rows
)
