"""What a search prints when it is done."""

import math

from sps.errors import printable
from sps.result import Result
from sps.tables import Table

_SHOWN = 10
# Heading, column and format. A column that is empty throughout is left out.
_COLUMNS = [
    ("#", "id", "d"),
    ("beam", "beam", "s"),
    ("DM", "dm", ".2f"),
    ("pulses", "n_pulses", "d"),
    ("S/N", "snr", ".1f"),
    ("peak", "peak_snr", ".1f"),
    ("time (s)", "time", ".3f"),
    ("width (s)", "width", ".4f"),
    ("score", "score", ".1f"),
    ("period (s)", "period", ".6f"),
    ("known source", "known_source", "s"),
    ("raw data", "raw_check", "s"),
]


def summarise(result: Result) -> str:
    events, pulses = (sum(getattr(beam, name) for beam in result._beams) for name in ("n_events", "n_pulses"))
    unread = f" ({counted(len(result.failures), 'input')} could not be read)" if result.failures else ""
    lines = [
        f"{counted(events, 'event')} in {counted(len(result.beams), 'beam')}{unread} make {counted(pulses, 'pulse')}"
    ]
    if clustered := sum(summary.beam.clustered for summary in result._beams):
        whose = "The rows" if clustered == len(result.beams) else f"The rows of {counted(clustered, 'beam')}"
        lines.insert(0, f"{whose} were already clustered, so grouping and classification by shape were skipped.")
    width = len(f"{pulses:,}") + 2
    lines += [f"{count:>{width},} removed: {reason.label}" for reason, count in result.removed.items()]
    recovered = int(result.pulses["recovered"].sum())
    by_phase = f", {recovered:,} of them recovered by DM and phase" if recovered else ""
    lines += [f"{len(result.pulses):>{width},} accepted{by_phase}", ""]
    if len(result.candidates):
        best = f", the best {_SHOWN}" if len(result.candidates) > _SHOWN else ""
        lines += [f"{counted(len(result.candidates), 'candidate')}{best}:", *_table(result.candidates[:_SHOWN])]
    else:
        lines.append("No candidates.")
    return "\n".join([*lines, "", printable(f"Results are in {result.folder}")])


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _table(candidates: Table) -> list[str]:
    columns = []
    for heading, name, style in _COLUMNS:
        cells = [_cell(value, style) for value in candidates[name].tolist()]
        if any(cells):
            width = max(map(len, [heading, *cells]))
            columns.append([cell.ljust(width) if style == "s" else cell.rjust(width) for cell in (heading, *cells)])
    return [("  " + "  ".join(row)).rstrip() for row in zip(*columns, strict=True)]


def _cell(value: str | float, style: str) -> str:
    return "" if isinstance(value, float) and math.isnan(value) else printable(format(value, style))
