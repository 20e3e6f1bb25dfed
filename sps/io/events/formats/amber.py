"""AMBER's `.trigger`, compacted or not: beam, batch, sample, width in samples, time, trial, DM and S/N."""

import numpy as np

from sps.io.events.format import Format, Head
from sps.io.events.headerless import expect, number, read_lines, whole
from sps.io.events.parts import Numbers, Origin, Part, by_origin, parts_of
from sps.io.events.sample_times import roundest
from sps.io.events.split_rows import pool_by_rows
from sps.io.files.sniff import LINES_ABOVE_HEADER, normal_name

_APERTIF_SAMPLE_TIME = 81.92e-6
_Trigger = tuple[tuple[int, int], Numbers]  # the beam and the batch, from whose start the sample counts


def _row(cells: list[str]) -> _Trigger:
    expect(cells, len(cells) in (8, 10), "AMBER writes 8 or 10")
    beam, batch, sample, width = map(whole, cells[:4])
    if len(cells) == 8:
        time, trial, dm, snr = cells[4:]
    else:
        _, time, trial, dm, _, snr = cells[4:]
    whole(trial)
    return (beam, batch), Numbers(number(time), number(dm), number(snr), width, sample)


def _recognise(head: Head) -> bool:
    for line in map(normal_name, head.lines[:LINES_ABOVE_HEADER]):
        if "batchid" in line and "integrationstep" in line:
            return True
    return head.header is None and head.starts_with_row(_row)


def _sample_time(triggers: list[_Trigger]) -> float | None:
    """Fit the sample time, which AMBER does not state: time = batch x its length + sample x that time."""
    times = np.array([numbers.time for _, numbers in triggers])
    counts = np.array([(batch, numbers.sample) for (_, batch), numbers in triggers], float)
    if not counts[:, 0].any():
        counts = counts[:, 1:]
    steps, _, rank, _ = np.linalg.lstsq(counts, times)
    # Times are printed to six digits.
    error = 1e-5 * abs(times).max() / max(counts[:, -1].max(), 1)
    fits = abs(counts @ steps - times).max() <= 2e-5 * abs(times).max()
    if rank == counts.shape[1] and fits and max(4 * error, 1e-9) < steps[-1] < 1:
        error /= len(triggers) ** 0.5
        return roundest(steps[-1] - error, steps[-1] + error)
    return None


def _read(head: Head) -> list[Part]:
    notes: list[str] = []
    triggers = list(read_lines(head.text, _row, notes))
    sample_time = _sample_time(triggers) if triggers else _APERTIF_SAMPLE_TIME
    if sample_time is None:
        sample_time = _APERTIF_SAMPLE_TIME
        notes.append(f"{head.path}: its rows do not tell the sample time, so widths assume Apertif's 81.92 us")
    rows = [(Origin(str(beam)), row._replace(width=row.width * sample_time)) for (beam, _), row in triggers]
    return parts_of(head.path, by_origin(head.path, rows), notes)


FORMAT = Format(
    "AMBER", _recognise, _read, ("trigger",), clustered=True, pool=pool_by_rows, numbers_beams_per_file=True
)
