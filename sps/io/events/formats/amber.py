"""AMBER's `.trigger`, compacted or not: beam, batch, sample, integration step, time, trial, DM and S/N.

The step is the width in samples, and the sample counts such steps from the start of its batch.
"""

import numpy as np

from sps.base.tables import Floats
from sps.io.events.format import (
    Format,
    Head,
    Numbers,
    Origin,
    Part,
    by_origin,
    expect,
    number,
    parts_of,
    read_lines,
    roundest,
    six_digit_error,
    whole,
)
from sps.io.events.split_rows import pool_by_rows
from sps.io.files.delimited import LINES_ABOVE_HEADER, normal_name

_APERTIF = np.array([1.024, 81.92e-6])  # the length of a batch and of a sample, in seconds
_WORST_FIT = 0.1  # tuned: a fitted sample time with a larger fractional error is worth less than Apertif's
_Trigger = tuple[tuple[int, int], Numbers]  # a row's beam and batch, and its numbers


def _row(cells: list[str]) -> _Trigger:
    """Read a row, with its width in samples, and its sample counted from the start of its batch."""
    expect(cells, len(cells) in (8, 10), "AMBER writes 8 or 10")
    beam, batch, sample, step = map(whole, cells[:4])
    if len(cells) == 8:
        time, trial, dm, snr = cells[4:]
    else:
        _, time, trial, dm, _, snr = cells[4:]
    whole(trial)
    return (beam, batch), Numbers(number(time), number(dm), number(snr), step, sample * step)


def _recognise(head: Head) -> bool:
    for line in map(normal_name, head.lines[:LINES_ABOVE_HEADER]):
        if "batchid" in line and "integrationstep" in line:
            return True
    return head.header is None and head.starts_with_row(_row)


def _lengths(counts: Floats, times: Floats) -> Floats | None:
    """Fit the length of a batch and of a sample, which AMBER does not state. None if the rows do not tell them.

    A row's time is its count of batches and its count of samples, each times its length.
    """
    counts, times = counts[times > 0], times[times > 0]
    if not counts[:, 1].any():
        return None
    error = six_digit_error(times)

    def fits(lengths: Floats, slack: float = 1) -> bool:
        return bool((abs(counts @ lengths - times) <= slack * error).all())

    if fits(_APERTIF):
        return _APERTIF
    used = counts.any(axis=0)  # If all rows are of batch 0, only the sample's length can be fitted.
    weighted = counts[:, used] / error[:, None]
    if np.linalg.matrix_rank(weighted) < used.sum():
        return None
    inverse = np.linalg.pinv(weighted)
    lengths, margin = np.zeros(2), np.zeros(2)
    lengths[used] = inverse @ (times / error)
    # The margin is the smaller of the worst case of rounding and twice its standard error.
    margin[used] = np.minimum(abs(inverse).sum(axis=1), 2 * np.linalg.norm(inverse, axis=1))
    if not (fits(lengths, slack=4) and max(margin[1] / _WORST_FIT, 1e-9) < lengths[1] < 1):
        return None
    rounded = np.array([roundest(low, high) for low, high in zip(lengths - margin, lengths + margin, strict=True)])
    samples_per_batch = round(lengths[0] / rounded[1])
    in_whole_samples = np.array([samples_per_batch, 1]) * rounded[1]
    return next(filter(fits, (in_whole_samples, rounded)), lengths)


def _read(head: Head) -> list[Part]:
    notes: list[str] = []
    triggers = list(read_lines(head.text, _row, notes))
    times = np.array([row.time for _, row in triggers])
    counts = np.array([(batch, row.sample) for (_, batch), row in triggers], float).reshape(-1, 2)
    lengths = _lengths(counts, times)
    if lengths is not None:
        times = counts @ lengths  # The six printed digits are too few for a narrow pulse, late in an observation.
    elif triggers:
        notes.append(f"{head.path}: its rows do not tell the sample time, so widths assume Apertif's 81.92 us")
    sample_time = float((_APERTIF if lengths is None else lengths)[1])
    rows = [
        (Origin(str(beam)), Numbers(time, row.dm, row.snr, row.width * sample_time))
        for ((beam, _), row), time in zip(triggers, times.tolist(), strict=True)
    ]
    return parts_of(head.path, by_origin(head.path, rows), notes)


FORMAT = Format(
    "AMBER", _recognise, _read, ("trigger",), clustered=True, pool=pool_by_rows, numbers_beams_per_file=True
)
