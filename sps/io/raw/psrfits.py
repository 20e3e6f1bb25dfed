"""PSRFITS files in search mode."""

import functools
import math
from dataclasses import dataclass, replace
from io import BufferedReader
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sps.base.sky import Position
from sps.base.spectra import ALL, Header, Samples, plausible_dm, plausible_mjd
from sps.base.tables import Floats
from sps.errors import InputError
from sps.io.identify import what_it_is
from sps.io.raw.compressed import unpacked
from sps.io.raw.encoding import BYTE_ORDER, has_other_byte_order
from sps.io.raw.fits import Column, Unit, find_extension
from sps.io.raw.mapped import Opener
from sps.io.raw.packing import Factors, NoSpectraError, PackedFile, Packing, Run, check_shape, read_array, size_of
from sps.notices import warn
from sps.physics import SECONDS_PER_DAY

# Writers round OFFS_SUB and TBIN. A row is taken to be in its usual place if it is off by less than this share of a
# row, plus this share of its time, which is a few roundings of a 32-bit float.
_ROW_ROUNDING, _TIME_ROUNDING = 1e-3, 3e-7
_ROWS_KEPT = 128  # a size: the factors of so many rows are kept, since narrow reads come back to them
_WIDEST_BEAM = 60.0  # degrees; the GBT's VEGAS has written 65 for any beam


@dataclass(frozen=True)
class _Subints:
    """The SUBINT table, each of whose rows holds a run of spectra with their scales."""

    offset: int  # bytes into the file
    size: int  # bytes in a row
    length: int  # spectra in a row
    columns: dict[str, Column]

    def offset_of(self, row: int, name: str) -> int:
        """Return how many bytes into the file a cell lies."""
        return self.offset + row * self.size + self.columns[name].offset

    def numbers(self, file: BufferedReader, row: int, name: str, count: int) -> Floats | None:
        """Read the first `count` values of a cell. Returns None if the table has no such column, or a shorter one."""
        column = self.columns.get(name)
        if column is None or column.dtype is None or column.length < count:
            return None
        with np.errstate(invalid="ignore"):
            return read_array(file, self.offset_of(row, name), count, column.dtype).astype(float)


@dataclass(frozen=True, eq=False)
class Psrfits(PackedFile):
    """The spectra of a PSRFITS file. A sample's value is ((stored - zero) x scale + offset) x weight."""

    rows: _Subints
    row_starts: NDArray[np.int64]  # the first sample of each row, since the recorder may have dropped data
    zero: float

    @property
    def opener(self) -> Opener:
        return unpacked

    def runs(self, first: int, count: int) -> list[Run]:
        last, runs = first + count, []
        for row in range(*self.row_starts.searchsorted([first - self.rows.length + 1, last])):
            start = int(self.row_starts[row])
            begin, end = max(first, start), min(last, start + self.rows.length)
            bit = 8 * self.rows.offset_of(row, "DATA") + (begin - start) * self.packing.spectrum_bits
            runs.append(Run(begin, end - begin, bit, _factors_of(self, row)))
        return runs

    def stored(self, first: int, count: int) -> Samples:
        row = int(np.searchsorted(self.row_starts, first, "right")) - 1
        return self.read_stored(8 * self.rows.offset_of(row, "DATA"), min(count, self.rows.length), ALL)

    def by_channel(self, file: BufferedReader, row: int, name: str, default: float) -> Floats:
        """Read (polarisation, channel) from a column. Some writers give one set of values for all polarisations."""
        order = self.packing.order
        for n_sets in (self.n_summed, 1):
            values = self.rows.numbers(file, row, name, n_sets * len(order))
            if values is not None:
                return np.repeat(values.reshape(n_sets, -1)[:, order], self.n_summed // n_sets, axis=0)
        return np.full((self.n_summed, len(order)), float(default))


@functools.lru_cache(_ROWS_KEPT)
def _factors_of(psrfits: Psrfits, row: int) -> Factors:
    """Fold a row's weights and zero into its scales and offsets. A channel of weight 0 is dead."""
    with unpacked(psrfits.header.path) as file:
        weights = psrfits.by_channel(file, row, "DAT_WTS", default=1)[0]
        scales = psrfits.by_channel(file, row, "DAT_SCL", default=1)
        offsets = psrfits.by_channel(file, row, "DAT_OFFS", default=0)
    with np.errstate(over="ignore", invalid="ignore"):
        levels = (offsets - psrfits.zero * scales).sum(axis=0)
        values = (np.vstack([scales, levels]) * np.where(weights == 0, np.nan, weights)).astype(np.float32)
    unscaled = psrfits.packing.unscaled(psrfits.n_summed)
    return Factors(values, unscaled.is_exact and bool(((values == unscaled.values) | np.isnan(values[-1])).all()))


def is_fits(path: Path, opening: bytes) -> bool:
    """Tell a FITS file by its first card."""
    return opening.startswith(b"SIMPLE  ")


def open_psrfits(path: Path) -> PackedFile:
    """Read the headers of a search-mode file, and place its rows in time."""
    with unpacked(path) as file:
        primary = Unit(file, path)
        table = _search_table(file, primary)
        n_channels, n_polarisations, bits = table.count("NCHAN"), table.count("NPOL", 1), table.count("NBITS")
        check_shape(path, n_channels, n_polarisations, bits)
        rows = _Subints(table.data_offset, table.count("NAXIS1"), table.count("NSBLK"), table.columns())
        if "DATA" not in rows.columns:
            raise InputError(path, "its SUBINT table has no DATA column")
        if not 0 < rows.length * n_channels * n_polarisations * bits <= 8 * rows.columns["DATA"].size:
            raise InputError(path, "its DATA column does not hold NSBLK x NPOL x NCHAN samples")
        n_rows = min(table.count("NAXIS2"), (size_of(file) - rows.offset) // rows.size)
        if n_rows < 1:
            raise InputError(path, "it ends before its first whole row")
        sample_time = table.number("TBIN") or 0.0
        if sample_time <= 0:
            raise InputError(path, "its header gives no sample time (TBIN)")
        _check_sample_time(file, rows, n_rows, sample_time, path)
        frequencies = _frequencies(file, rows, n_channels, primary, table)
        rows_before, row_starts = _place_rows(file, rows, n_rows, rows.length * sample_time, table)

    # NSTOT counts the valid spectra, and so tells how much of the last row is padding.
    padding = n_rows * rows.length - int(table.number("NSTOT") or 0)
    if not 0 < padding < rows.length:
        padding = 0
    order = np.argsort(-frequencies)
    header = Header(
        path,
        frequencies[order],
        sample_time,
        n_samples=int(row_starts[-1]) + rows.length - padding,
        start=_start(primary, rows_before * rows.length * sample_time),
        position=_position(primary),
        telescope=primary.text("TELESCOP"),
        target=primary.text("SRC_NAME"),
        row_length=rows.length,
        ascending=bool(frequencies[0] < frequencies[-1]),
        coherent_dm=plausible_dm(primary.number("CHAN_DM")),
        site=_site(primary),
        beam_diameter=_beam_diameter(primary),
    )

    is_signed = table.number("SIGNINT") == 1 and bits > 1
    dtype = {16: ">i2", 32: ">f4"}.get(bits, "i1" if is_signed else "u1")
    # The format puts the first channel in a byte's highest bits, but Parkes's analogue filterbank did the opposite.
    low_bits_first = bits == 1 and primary.text("BACKEND").upper() == "FB_1BIT"
    is_stokes = table.text("POL_TYPE").upper().startswith(("IQ", "STOKE"))
    psrfits = Psrfits(
        header,
        path,
        Packing(order, n_polarisations, bits, dtype, low_bits_first),
        n_summed=1 if is_stokes else min(n_polarisations, 2),
        rows=rows,
        row_starts=row_starts,
        zero=abs(table.number("ZERO_OFF") or 0.0) - rows.columns["DATA"].zero,
    )
    return _with_byte_order(psrfits)


def _search_table(file: BufferedReader, primary: Unit) -> Unit:
    """Find the header of the SUBINT table. Raises InputError unless the file is in search mode."""
    mode = primary.text("OBS_MODE").upper()
    if mode in ("PSR", "CAL", "FOLD"):
        raise NoSpectraError(primary.path, f"it is fold-mode PSRFITS (OBS_MODE {mode}); search mode is needed")
    table = find_extension(file, primary, "SUBINT")
    if table is None and mode:
        raise InputError(primary.path, "it has no SUBINT table")
    if table is None:
        kind = what_it_is(str(primary.path)) or "it has no SUBINT table"
        raise NoSpectraError(primary.path, f"it is FITS but not PSRFITS: {kind}")
    if table.count("NBIN", 1) > 1 and mode not in ("SEARCH", "SRCH"):
        raise NoSpectraError(primary.path, "it is fold-mode PSRFITS (NBIN is above 1); search mode is needed")
    return table


def _with_byte_order(file: Psrfits) -> PackedFile:
    """Settle the byte order of wide samples in a column of bytes, which FITS leaves to the writer.

    PRESTO reads 16 bits there as little-endian, so that holds unless the samples show otherwise.
    """
    if file.bits <= 8 or file.rows.columns["DATA"].dtype != "|u1":
        return file
    if file.bits == 16:
        file = replace(file, packing=replace(file.packing, dtype="<i2"))
    return BYTE_ORDER.change(file) if has_other_byte_order(file) else file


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
    # A step of a few rows may only mean that rows were dropped, unless TSUBINT states the same step.
    if math.isclose(stated, step, rel_tol=0.001) or step > 100 * row_time or step < row_time / 100:
        implied = step / rows.length
        raise InputError(path, f"its sample time (TBIN) is {sample_time:g} s, but its rows' times give {implied:g} s")


def _frequencies(file: BufferedReader, rows: _Subints, n_channels: int, primary: Unit, table: Unit) -> Floats:
    """Return the channels' centres in MHz, in the file's order."""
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
    """Return the time from the observation's start to the file's, in rows, and the first sample of each row.

    OFFS_SUB is the time of each row's centre. It need not advance by whole rows.
    """

    def centre(row: int) -> float:
        offset = rows.numbers(file, row, "OFFS_SUB", 1)
        return 0.0 if offset is None else float(offset[0]) / row_time

    without_gaps = np.arange(n_rows, dtype=np.int64) * rows.length
    stated_before = table.number("NSUBOFFS") or 0.0
    first, last = centre(0), centre(n_rows - 1)
    if not (0 <= first < 1e12 and 0 < last < 1e12):
        return stated_before, without_gaps
    rows_before = _rows_before(first, stated_before, table.path)
    rounding = _ROW_ROUNDING + _TIME_ROUNDING * last
    if abs(last - first - (n_rows - 1)) <= rounding:
        return rows_before, without_gaps

    with np.errstate(invalid="ignore", over="ignore"):
        places = np.array([centre(row) for row in range(n_rows)]) - first
        steps = np.diff(places)
        steps = np.where(abs(steps - np.rint(steps)) <= rounding, np.rint(steps), steps)
        if not np.all(steps >= 1):
            # Rows cannot overlap, so these times jitter, and tell only of whole rows that were dropped.
            steps = np.diff(np.rint(places))
            outcome = "each row to lie at the nearest whole row"
            if not np.all(steps >= 1):
                steps, outcome = np.ones(n_rows - 1), "the rows to follow without gaps"
            warn(f"{table.path}: its row times (OFFS_SUB) overlap or are out of order; taking {outcome}")
    if steps.sum() * rows.length >= 2**48:
        raise InputError(table.path, "its row times (OFFS_SUB) are too far apart")
    return rows_before, np.cumsum(np.rint([0, *(steps * rows.length)])).astype(np.int64)


def _rows_before(centre: float, stated: float, path: Path) -> float:
    """Return the time before a file's first row, from that row's OFFS_SUB and from NSUBOFFS. All three are in rows."""
    rounding = _ROW_ROUNDING + _TIME_ROUNDING * centre
    if abs(centre - round(centre)) <= rounding:
        # Some writers give a row's start in place of its centre.
        if round(centre) not in (0, stated):
            warn(f"{path}: its OFFS_SUB seems to give the starts of rows; if it gives centres, mjd is half a row late")
        return round(centre)
    start = centre - 0.5
    return round(start) if abs(start - round(start)) <= rounding else start


def _start(primary: Unit, seconds_before: float) -> float | None:
    """Return the MJD of the file's first sample, which comes some seconds after the observation's start."""
    seconds = seconds_before + sum(primary.number(key) or 0.0 for key in ("STT_SMJD", "STT_OFFS", "BE_DELAY"))
    return plausible_mjd((primary.number("STT_IMJD") or 0.0) + seconds / SECONDS_PER_DAY)


def _position(primary: Unit) -> Position | None:
    try:
        position = Position.parse(primary.text("RA"), primary.text("DEC"))
    except ValueError:
        return None
    return position if any(position) else None


def _site(primary: Unit) -> str:
    """Write the telescope's geocentric coordinates, in metres, as the setting `site` takes them."""
    place = [primary.number(key) or 0.0 for key in ("ANT_X", "ANT_Y", "ANT_Z")]
    is_on_earth = 6e6 < math.hypot(*place) < 7e6
    return ",".join(f"{metres:.1f}" for metres in place) if is_on_earth else ""


def _beam_diameter(primary: Unit) -> float | None:
    """Return the beam's longer axis in degrees, so that no source within an oval beam is taken to be outside it."""
    axes = [primary.number(key) or 0.0 for key in ("BMAJ", "BMIN")]
    return max((axis for axis in axes if 0 < axis <= _WIDEST_BEAM), default=None)
