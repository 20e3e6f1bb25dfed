"""MeerTRAP's `.spccl.log`: MJD, DM, width in ms, S/N, beam and position."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from sps.base.beam import Beam, Inf
from sps.base.sky import Position
from sps.base.tables import Array
from sps.io.events.format import Format, Head, Numbers, Origin, Part, dated_numbers, expect, read_list, whole
from sps.io.events.split_rows import pool_by_rows
from sps.physics import Band

_BANDS = (Band(856, 1712), Band(544, 1088))  # MeerKAT's L and UHF receivers
_FIELD = 3.0  # degrees across its primary beam, at the lowest frequency
_position = lru_cache(maxsize=2**12)(Position.parse)  # a beam's rows all repeat its position


def _row(cells: list[str]) -> tuple[Origin, Numbers]:
    """Read a row of any version: they differ by a leading index, the beam's mode, and columns after the position."""
    if cells[0].isdigit():
        cells = cells[1:]
    has_mode = len(cells) > 5 and cells[5].upper() in ("C", "I")
    ra_column = 6 if has_mode else 5
    expect(cells, len(cells) >= ra_column + 2, "MeerTRAP writes 9 or more")
    ra, dec = cells[ra_column : ra_column + 2]
    if ra.count(":") != 2 or dec.count(":") != 2:
        raise ValueError(f"{ra[:30]!r} and {dec[:30]!r} are not a sexagesimal position")
    origin = Origin(str(whole(cells[4])), position=_position(ra, dec), incoherent=cells[5].upper() == "I")
    return origin, dated_numbers(cells[:4])


def _band(widths: Array) -> Band | None:
    """Tell the receiver: the sample time is 2^18 over its bandwidth, and every width is a whole number of samples."""
    for band in _BANDS:
        samples = widths * (band.high - band.low) * 1e6 / 2**18
        rounding = 1e-3 + 1e-5 * samples  # Widths are printed with six digits.
        if len(widths) and (abs(samples - np.rint(samples)) < rounding).all():
            return band
    return None


def _read(head: Head) -> list[Part]:
    parts = read_list(head, _row, dated=True)
    band = _band(np.concatenate([part.events["width"] for part in parts]))
    for part in parts:
        part.origin = part.origin._replace(band=band)
    return parts


def _pool(parts: list[Part], inf: Inf) -> Iterator[tuple[Beam, list[Part]]]:
    return pool_by_rows(parts, replace(inf, telescope="MeerKAT"), _FIELD)


FORMAT = Format("MeerTRAP", lambda head: head.starts_with_row(_row), _read, ("spccl",), clustered=True, pool=_pool)
