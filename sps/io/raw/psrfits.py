"""PSRFITS files in search mode."""

import math
from dataclasses import dataclass
from io import BufferedReader
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sps.base.sky import Position
from sps.base.spectra import ALL, Header, Samples, blank, plausible_dm, plausible_mjd
from sps.base.tables import Floats
from sps.errors import InputError
from sps.io.raw.fits import Column, Unit, find_extension, primary_unit
from sps.io.raw.packing import Packing, check_shape, opened, read_array
from sps.notices import warn
from sps.physics import SECONDS_PER_DAY


@dataclass(frozen=True)
class _Subints:
    """The SUBINT table."""

    offset: int
    size: int  # bytes in a row
    length: int  # spectra in a row
    columns: dict[str, Column]

    def numbers(self, file: BufferedReader, row: int, name: str, count: int) -> Floats | None:
        """The first `count` values of a cell; None if the table has no such column, or a shorter one."""
        column = self.columns.get(name)
        if column is None or column.dtype is None or column.length < count:
            return None
        with np.errstate(invalid="ignore"):
            return read_array(file, self.offset + row * self.size + column.offset, count, column.dtype).astype(float)


@dataclass(frozen=True, eq=False)
class Psrfits:
    """The `Spectra` of a PSRFITS file."""

    header: Header
    packing: Packing
    rows: _Subints
    row_starts: NDArray[np.int64]  # the first sample of each row: rows can have been dropped
    zero: float
    n_summed: int  # the leading polarisations that add up to total intensity

    def read(self, first: int, count: int, channels: slice = ALL) -> Samples:
        values = blank(self.header, count, channels)
        last = min(first + count, self.header.n_samples)
        with opened(self.header.path) as file:
            for row in range(*np.searchsorted(self.row_starts, [first - self.rows.length + 1, last])):
                start = int(self.row_starts[row])
                begin, end = max(first, start), min(last, start + self.rows.length)
                if begin < end:
                    self._read_row(file, row, begin - start, channels, values[begin - first : end - first])
        return values

    def _read_row(self, file: BufferedReader, row: int, first: int, channels: slice, out: Samples) -> None:
        offset = self.rows.offset + row * self.rows.size + self.rows.columns["DATA"].offset
        stored = self.packing.read(file, offset, first, len(out), channels, self.n_summed)
        weights = self._factors(file, row, "DAT_WTS", channels, default=1)[0]
        weights = np.where(weights == 0, np.nan, weights)
        with np.errstate(over="ignore", invalid="ignore"):
            scales = self._factors(file, row, "DAT_SCL", channels, default=1)
            levels = (self._factors(file, row, "DAT_OFFS", channels, default=0) - self.zero * scales).sum(axis=0)
            stored *= (scales * weights).astype(np.float32)
            np.add(stored[:, 0], (levels * weights).astype(np.float32), out=out)
            if self.n_summed == 2:
                out += stored[:, 1]

    def _factors(self, file: BufferedReader, row: int, name: str, channels: slice, default: float) -> Floats:
        """(polarisation, channel) from a column that holds a value for each of both, or only for each channel."""
        order = self.packing.order
        for n_sets in (self.n_summed, 1):
            values = self.rows.numbers(file, row, name, n_sets * len(order))
            if values is not None:
                values = values.reshape(n_sets, -1)[:, order[channels]]
                return np.repeat(values, self.n_summed // n_sets, axis=0)
        return np.full((self.n_summed, len(order[channels])), float(default))


def open_psrfits(path: Path) -> Psrfits:
    """Read the headers of a search-mode file, and place its rows in time."""
    with opened(path) as file:
        primary = primary_unit(file, path)
        mode = primary.text("OBS_MODE").upper()
        if mode in ("PSR", "CAL", "FOLD"):
            raise InputError(path, f"it is fold-mode PSRFITS (OBS_MODE {mode}); search mode is needed")
        table = find_extension(file, primary, "SUBINT")
        if table.count("NBIN", 1) > 1 and mode not in ("SEARCH", "SRCH"):
            raise InputError(path, "it is fold-mode PSRFITS (NBIN is above 1); search mode is needed")
        n_channels, n_polarisations, bits = table.count("NCHAN"), table.count("NPOL", 1), table.count("NBITS")
        check_shape(path, n_channels, n_polarisations, bits)
        rows = _Subints(table.data_offset, table.count("NAXIS1"), table.count("NSBLK"), table.columns())
        if "DATA" not in rows.columns:
            raise InputError(path, "its SUBINT table has no DATA column")
        if not 0 < rows.length * n_channels * n_polarisations * bits <= 8 * rows.columns["DATA"].size:
            raise InputError(path, "its DATA column does not hold NSBLK x NPOL x NCHAN samples")
        n_rows = min(table.count("NAXIS2"), (path.stat().st_size - rows.offset) // rows.size)
        if n_rows < 1:
            raise InputError(path, "it ends before its first whole row")
        sample_time = table.number("TBIN") or 0.0
        if sample_time <= 0:
            raise InputError(path, "its header gives no sample time (TBIN)")
        _check_sample_time(file, rows, n_rows, sample_time, path)
        frequencies = _frequencies(file, rows, n_channels, primary, table)
        rows_before, places = _place_rows(file, rows, n_rows, rows.length * sample_time, table)

    order = np.argsort(-frequencies)
    signed = table.number("SIGNINT") == 1
    dtype = {16: ">i2", 32: ">f4"}.get(bits, "i1" if signed and bits > 1 else "u1")
    reversed_bits = bits == 1 and primary.text("BACKEND").upper() == "FB_1BIT"
    # NSTOT counts the valid spectra, and so tells how much of the last row is padding.
    padding = n_rows * rows.length - int(table.number("NSTOT") or 0)
    header = Header(
        path,
        frequencies[order],
        sample_time,
        n_samples=(int(places[-1]) + 1) * rows.length - (padding if 0 < padding < rows.length else 0),
        start=_start(primary, rows_before * rows.length * sample_time),
        position=_position(primary),
        telescope=primary.text("TELESCOP"),
        target=primary.text("SRC_NAME"),
        row_length=rows.length,
        ascending=bool(frequencies[0] < frequencies[-1]),
        coherent_dm=plausible_dm(primary.number("CHAN_DM")),
    )
    is_stokes = table.text("POL_TYPE").upper().startswith(("IQ", "STOKE"))
    return Psrfits(
        header,
        Packing(order, n_polarisations, bits, dtype, low_bits_first=reversed_bits),
        rows,
        places * rows.length,
        zero=abs(table.number("ZERO_OFF") or 0.0) - rows.columns["DATA"].zero,
        n_summed=1 if is_stokes else min(n_polarisations, 2),
    )


def _check_sample_time(file: BufferedReader, rows: _Subints, n_rows: int, sample_time: float, path: Path) -> None:
    """Refuse a TBIN that the rows' own times contradict. It would spread them over a span that is nearly all gaps."""

    def cell(row: int, name: str) -> float:
        values = rows.numbers(file, row, name, 1)
        return math.nan if values is None else float(values[0])

    row_time, stated = rows.length * sample_time, cell(0, "TSUBINT")
    centres = [cell(row, "OFFS_SUB") for row in range(min(n_rows, 8))]
    step = min((later - earlier for earlier, later in pairwise(centres) if later > earlier), default=math.nan)
    if math.isclose(stated, row_time, rel_tol=0.01):
        return
    # Without TSUBINT to second it, a step of a few rows may be rows that were dropped.
    if math.isclose(stated, step, rel_tol=0.001) or step > 100 * row_time or step < row_time / 100:
        implied = step / rows.length
        raise InputError(path, f"its sample time (TBIN) is {sample_time:g} s, but its rows' times give {implied:g} s")


def _frequencies(file: BufferedReader, rows: _Subints, n_channels: int, primary: Unit, table: Unit) -> Floats:
    listed = rows.numbers(file, 0, "DAT_FREQ", n_channels)
    with np.errstate(over="ignore", invalid="ignore"):
        if listed is None or np.all(listed == 0):
            centre, step = primary.number("OBSFREQ"), table.number("CHAN_BW")
            if not (centre and step):
                raise InputError(table.path, "it gives no channel frequencies (DAT_FREQ)")
            return centre + step * (np.arange(n_channels, dtype=float) - (n_channels - 1) / 2)
        # An even grid through the two ends undoes the rounding of 32-bit frequencies.
        even = np.linspace(listed[0], listed[-1], n_channels)
        return even if np.allclose(listed, even, rtol=3e-7, atol=0) else listed


def _place_rows(
    file: BufferedReader, rows: _Subints, n_rows: int, row_time: float, table: Unit
) -> tuple[float, NDArray[np.int64]]:
    """How many rows of the observation precede the file, and each row's place from the file's first."""

    def centre(row: int) -> float:
        offset = rows.numbers(file, row, "OFFS_SUB", 1)
        return 0.0 if offset is None else float(offset[0]) / row_time

    in_turn = np.arange(n_rows, dtype=np.int64)
    first, last = centre(0), centre(n_rows - 1)
    if not (0 <= first < 1e12 and 0 < last < 1e12):
        return table.number("NSUBOFFS") or 0.0, in_turn
    # The margin serves writers that give a row's start in place of its centre.
    rows_before = math.floor(first + 0.01)
    if round(last - first) == n_rows - 1:
        return rows_before, in_turn
    places = np.rint([centre(row) - first for row in range(n_rows)])
    if np.all(places[1:] > places[:-1]) and places[-1] * rows.length < 2**48:
        return rows_before, places.astype(np.int64)
    warn(f"{table.path}: its row times (OFFS_SUB) are out of order; taking the rows to follow without gaps")
    return rows_before, in_turn


def _start(primary: Unit, seconds_before: float) -> float | None:
    seconds = seconds_before + sum(primary.number(key) or 0.0 for key in ("STT_SMJD", "STT_OFFS", "BE_DELAY"))
    return plausible_mjd((primary.number("STT_IMJD") or 0.0) + seconds / SECONDS_PER_DAY)


def _position(primary: Unit) -> Position | None:
    try:
        position = Position.parse(primary.text("RA"), primary.text("DEC"))
    except ValueError:
        return None
    return position if any(position) else None
