"""Candidates as lines for a terminal."""

import math

import numpy as np

from sps.base.settings import Settings
from sps.base.sky import Position, dm_excess
from sps.base.tables import CandidateTable, Record, columns_of
from sps.errors import escape_controls

_WIDTH = 120  # characters
# Heading, column and format. A column that is empty throughout is left out.
_COLUMNS = [
    ("#", "id", "d"),
    ("pointing", "pointing", "s"),
    ("beam", "beam", "s"),
    ("DM", "dm", ".2f"),
    ("DM flag", "dm_flag", "s"),
    ("excess", "dm_excess", "+.0f"),
    ("pulses", "n_pulses", "d"),
    ("peak S/N", "peak_snr", ".1f"),
    ("summed S/N", "snr", ".1f"),
    ("time (s)", "time", ".3f"),
    ("width (s)", "width", ".4f"),
    ("significance", "score", ".1f"),
    ("period (s)", "period", ".6f"),
    ("seen in", "n_pointings", "d"),
    ("known source", "known_source", "s"),
    ("raw data", "raw_check", "s"),
]


def table_lines(candidates: CandidateTable, settings: Settings) -> list[str]:
    """The headings, and a line for each candidate."""
    excess = dm_excess(candidates)
    values = columns_of(candidates) | {"dm_excess": np.where(excess > 0, excess, np.nan)}
    # A column that only repeats another, or says the same of all, is not worth its width.
    if candidates["n_pulses"].max() == 1:
        del values["snr"]
    if not settings.auto:
        del values["score"]
    if "n_pointings" in values and values["n_pointings"].max() == 1:
        del values["n_pointings"]
    columns = []
    for heading, name, style in _COLUMNS:
        cells = [_cell(value, style) for value in values[name].tolist()] if name in values else []
        if any(cells):
            # A long heading takes two lines, so that the table fits a terminal.
            above, _, below = heading.rpartition(" ") if len(heading) > max(map(len, cells)) else ("", "", heading)
            width = max(map(len, [above, below, *cells]))
            columns.append(
                [cell.ljust(width) if style == "s" else cell.rjust(width) for cell in (above, below, *cells)]
            )
    lines = [("  " + "  ".join(row)).rstrip() for row in zip(*columns, strict=True)]
    return [line for line in lines if line]


def _cell(value: str | float, style: str) -> str:
    return "" if isinstance(value, float) and math.isnan(value) else escape_controls(format(value, style))


def remark_lines(candidates: CandidateTable) -> list[str]:
    """What is known of each candidate and is too wordy for the table. Its place goes below if one line is too short."""
    width = len(str(candidates["id"].max()))
    lines = []
    for candidate in candidates:
        nature = "; ".join(filter(None, [str(candidate["evidence"]), _catalogue_remark(candidate)]))
        parts = [escape_controls(part) for part in (nature, _place_remark(candidate)) if part]
        if parts and width + 4 + len("; ".join(parts)) <= _WIDTH:
            parts = ["; ".join(parts)]
        lines += [f"  {'' if below else candidate['id']:>{width}}  {part}" for below, part in enumerate(parts)]
    return ["", *lines] if lines else []


def _catalogue_remark(candidate: Record) -> str:
    if candidate["known_source"]:
        facts = [
            _worded("DM {:.2f}", candidate["known_dm"]),
            _worded("P {:.6g} s", candidate["known_period"]),
            _angle(candidate["known_separation"], "{} away"),
        ]
        return f"catalogue: {', '.join(filter(None, facts))}" if any(facts) else ""
    if not candidate["nearest_known"]:
        return ""
    beam = _angle(candidate["beam_radius"], " in a beam of radius {}")
    nearest, _, _ = str(candidate["nearest_known"]).partition("; ")
    return f"no match{beam}, nearest {nearest}"


def _place_remark(candidate: Record) -> str:
    facts = []
    if math.isfinite(candidate["fit_ra"]):
        ra, dec = Position(float(candidate["fit_ra"]), float(candidate["fit_dec"])).sexagesimal(1)
        error = _angle(candidate["fit_major"], " +- {}") + _angle(candidate["fit_minor"], " by {}")
        facts.append(f"fitted at {ra} {dec}{error}")
    if math.isfinite(candidate["gl"]):
        facts.append(f"l {candidate['gl']:.1f}, b {candidate['gb']:+.1f}")
    facts.append(_worded("Galaxy's DM up to {:.0f}", candidate["dm_galaxy"]))
    return "; ".join(filter(None, facts))


def _worded(pattern: str, value: float) -> str:
    return pattern.format(value) if math.isfinite(value) else ""


def _angle(degrees: float, pattern: str) -> str:
    if not math.isfinite(degrees):
        return ""
    scale, unit = next((each for each in ((1, " deg"), (60, "'")) if degrees * each[0] >= 1), (3600, '"'))
    size = degrees * scale
    return pattern.format(f"{size:.{1 if size < 10 else 0}f}{unit}")
