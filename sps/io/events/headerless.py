"""The headerless lists of Heimdall, MeerTRAP and TransientX, and AMBER's triggers. Each row is already a pulse."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import TypeVar

import numpy as np

from sps.base.sky import Position
from sps.base.tables import Table
from sps.errors import InputError
from sps.io.events.parts import Numbers, Origin, Part, check_row, cut_short, part_of
from sps.io.events.sample_times import roundest
from sps.io.files.limits import MAX_BEAMS
from sps.io.files.lines import Lines, cells_of, is_number, is_prose
from sps.io.files.stream import Stream
from sps.physics import Band

T = TypeVar("T")
_APERTIF_SAMPLE_TIME = 81.92e-6
_MEERKAT_BANDS = (Band(856, 1712), Band(544, 1088))  # L and UHF


def heimdall_row(cells: list[str]) -> tuple[Origin, Numbers]:
    """The coincidencer adds five columns, of which the last is the beam. Widths are in samples."""
    _expect(cells, len(cells) in (9, 14), "Heimdall writes 9 or 14")
    snr, time, dm = (_number(cells[column] or "nan") for column in (0, 2, 5))
    sample, power, _, _, first, last = (_whole(cells[column]) for column in (1, 3, 4, 6, 7, 8))
    if not (power < 26 and first - 2**power <= sample <= last + 2**power):
        raise ValueError("the peak is not between the first and the last sample, as Heimdall's is")
    beam = str(_whole(cells[13])) if len(cells) == 14 else ""
    return Origin(beam), (time, dm, snr, 2**power, sample)


def meertrap_row(cells: list[str]) -> tuple[Origin, Numbers]:
    """Versions differ by a leading index, the beam's mode, and columns after the position."""
    cells = cells[1:] if cells[0].isdigit() else cells
    mode = cells[5].upper() if len(cells) > 5 and cells[5].upper() in ("C", "I") else ""
    _expect(cells, len(cells) >= 7 + len(mode), "MeerTRAP writes 9 or more")
    ra, dec = cells[5 + len(mode) : 7 + len(mode)]
    if ra.count(":") != 2 or dec.count(":") != 2:
        raise ValueError(f"{ra[:30]!r} and {dec[:30]!r} are not a sexagesimal position")
    return Origin(str(_whole(cells[4])), position=_position(ra, dec), incoherent=mode == "I"), _dated(cells[:4])


def transientx_row(cells: list[str]) -> tuple[Origin, Numbers]:
    _expect(cells, len(cells) >= 9, "TransientX writes 11")
    _whole(cells[1])
    low, high = sorted(map(_number, cells[6:8]))
    if not 1 <= low < high < 1e6 or is_number(cells[8]):
        raise ValueError("the band's edges and the plot's name are not where TransientX puts them")
    return Origin(cells[0], band=Band(low, high), incoherent=cells[0].lower().startswith("ifbf")), _dated(cells[2:6])


def amber_row(cells: list[str]) -> tuple[Origin, Numbers, int]:
    """Also the batch, from whose start the sample counts. Widths are in samples."""
    _expect(cells, len(cells) in (8, 10), "AMBER writes 8 or 10")
    beam, batch, sample, width = map(_whole, cells[:4])
    time, trial, dm, snr = (cells[column] for column in ((4, 5, 6, 7) if len(cells) == 8 else (5, 6, 7, 9)))
    _whole(trial)
    return Origin(str(beam)), (_number(time), _number(dm), _number(snr), width, sample), batch


ROW_READERS = {"Heimdall": heimdall_row, "MeerTRAP": meertrap_row, "TransientX": transientx_row}


def _meerkat_band(widths: Table) -> Band | None:
    """MeerTRAP's sample time is 2^18 over the receiver's bandwidth, and every width is a whole number of samples."""
    for band in _MEERKAT_BANDS:
        samples = widths * (band.high - band.low) * 1e6 / 2**18
        if len(widths) and (abs(samples - np.rint(samples)) < 1e-3 + 1e-5 * samples).all():  # six digits
            return band
    return None


def read_list(stream: Stream, searcher: str) -> list[Part]:
    notes: list[str] = []
    rows = _amber_rows(stream, notes) if searcher == "AMBER" else _rows(stream, ROW_READERS[searcher], notes)
    beams: dict[Origin, list[Numbers]] = defaultdict(list)
    for origin, numbers in rows:
        beams[origin].append(numbers)
        if len(beams) > MAX_BEAMS:
            raise InputError(stream.name, f"names more than {MAX_BEAMS:,} beams")
    parts = [part_of(stream.name, searcher, rows, origin, searcher == "Heimdall") for origin, rows in beams.items()]
    for part in parts:
        part.dated = searcher in ("MeerTRAP", "TransientX")
    if searcher == "MeerTRAP" and parts:
        band = _meerkat_band(np.concatenate([part.events["width"] for part in parts]))
        for part in parts:
            part.origin = part.origin._replace(band=band)
    parts = parts or [Part(stream.name, searcher)]
    parts[0].notes = notes
    return parts


def _rows(stream: Stream, read: Callable[[list[str]], T], notes: list[str]) -> Iterator[T]:
    lines, n_cells, headers = Lines(stream), 0, set()
    for number, line in enumerate(lines, 1):
        cells = cells_of(line.partition("#")[0] if line.lstrip().startswith("#") else line)
        if not cells:
            continue
        try:
            if lines.unfinished and len(cells) < n_cells:
                raise ValueError("too few columns")
            row = read(cells)
            time, dm, _, width, sample = row[1]  # type: ignore[index]
            check_row(time, dm, width, sample)
        except ValueError as error:
            if is_prose(cells) and ((n_cells == 0 and number <= 50) or line in headers):
                headers.add(line)
            elif lines.unfinished and number > 1:
                notes.append(cut_short(stream.name, number))
            else:
                raise InputError(stream.name, str(error), number) from None
        else:
            n_cells = len(cells)
            yield row


def _amber_rows(stream: Stream, notes: list[str]) -> Iterator[tuple[Origin, Numbers]]:
    """AMBER does not state its sample time, but time = batch x its length + sample x that time."""
    rows = list(_rows(stream, amber_row, notes))
    if not rows:
        return
    times = np.array([numbers[0] for _, numbers, _ in rows])
    counts = np.array([(batch, numbers[4]) for _, numbers, batch in rows], float)
    counts = counts if counts[:, 0].any() else counts[:, 1:]
    steps, _, rank, _ = np.linalg.lstsq(counts, times)
    # Times are printed to six digits.
    error = 1e-5 * abs(times).max() / max(counts[:, -1].max(), 1)
    fits = abs(counts @ steps - times).max() <= 2e-5 * abs(times).max()
    if rank == counts.shape[1] and fits and max(4 * error, 1e-9) < steps[-1] < 1:
        sample_time = roundest(steps[-1] - error / len(rows) ** 0.5, steps[-1] + error / len(rows) ** 0.5)
    else:
        sample_time = _APERTIF_SAMPLE_TIME
        notes.append(f"{stream.name}: its rows do not tell the sample time, so widths assume Apertif's 81.92 us")
    for origin, (time, dm, snr, width, sample), _ in rows:
        yield origin, (time, dm, snr, width * sample_time, sample)


def _dated(cells: list[str]) -> Numbers:
    mjd, dm, width, snr = (_number(cell or "nan") for cell in cells)
    if not 15_000 < mjd < 150_000:
        raise ValueError(f"{mjd:g} is not an MJD")
    return mjd, dm, snr, width / 1000, 0


@lru_cache(maxsize=2**12)
def _position(ra: str, dec: str) -> Position:
    return Position.parse(ra, dec)


def _expect(cells: list[str], sound: bool, expected: str) -> None:
    if not sound:
        raise ValueError(f"{len(cells)} columns, where {expected}")


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        raise ValueError(f"{cell[:30]!r} is not a number") from None


def _whole(cell: str) -> int:
    if not ((value := _number(cell)) >= 0 and value.is_integer() and value < 1e15):
        raise ValueError(f"{cell[:30]!r} is not a whole number")
    return int(value)
