"""What a search prints when it is done."""

import math
from collections import Counter
from itertools import islice

import numpy as np

from sps.base.names import PAGE_NAME
from sps.base.result import BeamSummary, Result
from sps.base.settings import Settings, flag_of
from sps.base.sky import Position, dm_excess
from sps.base.survey import Survey
from sps.base.tables import CandidateTable, DmFlag, Record, Rejection, columns_of
from sps.classify.clustered import ASSUMED_BAND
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

_SHOWN = 10
_REREAD_EVENTS = 5_000_000  # reading more again would delay the summary
_NO_LOSS = (Rejection.ACCEPTED, Rejection.LOW_DM, Rejection.DUPLICATE)
_POINTINGS_OPENED = 20
_BANDS_SHOWN = 3
_DM_ADVICE = {
    DmFlag.HOLLOWED: "PRESTO rejected the blocks in which it is brightest, so its DM may be far off."
    " Search again with `single_pulse_search.py -b` and `prepsubband -noclip`.",
    DmFlag.PAST_LAST_TRIAL: "the search stopped short of its DM, and should be extended to higher DM.",
}
_TOTALS = ("n_beams", "n_clustered", "n_events", "n_pulses", "n_accepted", "n_recovered")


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


def summarise(result: Result | Survey, numbered: CandidateTable | None = None) -> str:
    """Describe a search: what became of its pulses, and its best candidates, or these as a survey `numbered` them."""
    candidates = result.candidates if numbered is None else numbered[np.argsort(numbered["id"], kind="stable")]
    beams, clustered, events, pulses, accepted, recovered = (int(result.totals[name].sum()) for name in _TOTALS)
    place = counted(beams, "beam")
    if len(result.totals) > 1:
        place += f" of {len(result.totals):,} pointings"
    unread = f" ({counted(len(result.failures), 'input')} could not be read)" if result.failures else ""
    verb = "makes" if events == 1 else "make"
    lines = [f"{counted(events, 'event')} in {place}{unread} {verb} {counted(pulses, 'pulse')}"]
    if clustered:
        whose = "The rows" if clustered == beams else f"The rows of {counted(clustered, 'beam')}"
        lines.insert(0, f"{whose} were already clustered, so grouping and classification by shape were skipped.")
    by_phase = f", {recovered:,} of them recovered by DM and phase" if recovered else ""
    width = len(f"{pulses:,}") + 2
    lines += [f"{count:>{width},} removed: {reason.label}" for reason, count in result.removed.items()]
    lines += [f"{accepted:>{width},} accepted{by_phase}", *_bands(result), *_searched(result), ""]
    if len(candidates):
        best = f", the best {_SHOWN}" if len(candidates) > _SHOWN else ""
        best += "" if numbered is None else ", as the survey numbers them"
        lines += [f"{counted(len(candidates), 'candidate')}{best}:", *table_lines(candidates[:_SHOWN], result.settings)]
        lines += [*remark_lines(candidates[:_SHOWN]), *_dm_advice(candidates)]
    else:
        lines += ["No candidates.", *_why_none(result, events)]
    ending = [f"Results are in {result.folder}{_folders(result)}"]
    if result.folder:
        ending.append(f"To review them, open {result.folder / PAGE_NAME}")
    return "\n".join([*lines, "", *map(escape_controls, ending)])


def _bands(result: Result | Survey) -> list[str]:
    """State the band in use, so that a wrong one is seen. Of a large survey, only the first pointings are opened."""
    pointings = [result] if isinstance(result, Result) else islice(result.pointings.values(), _POINTINGS_OPENED)
    n_beams = Counter(_band_of(summary) for pointing in pointings for summary in pointing.store.summaries)
    bands = [f"{text} in {counted(count, 'beam')}" for text, count in n_beams.most_common(_BANDS_SHOWN)]
    if len(n_beams) > _BANDS_SHOWN:
        bands.append("and others")
    whose = f" of the first {_POINTINGS_OPENED} pointings" if len(result.totals) > _POINTINGS_OPENED else ""
    return [f"Band{whose}: " + "; ".join(bands if len(n_beams) > 1 else n_beams)]


def _searched(result: Result | Survey) -> list[str]:
    """State what our own search covered, so that no candidates are not taken to mean more than they do."""
    if not isinstance(result, Result):
        return []
    own = [summary.beam.name for summary in result.store.summaries if summary.beam.from_raw]
    if not own:
        return []
    beam = result.store.read(result.store.index(own[0]))
    dms = beam.events.trials["dm"]
    if not (len(dms) and len(beam.channels)):
        return []
    whose = f" in beam {escape_controls(own[0])}" if len(result.beams) > 1 else ""
    masked = f"{beam.channels['masked'].mean():.1%} of the data masked"
    return [f"Searched{whose}: DM {dms[0]:g}-{dms[-1]:g} in {counted(len(dms), 'trial')}, with {masked}"]


def _band_of(summary: BeamSummary) -> str:
    band = summary.beam.inf.band
    measured = f"the events' own sweep of {summary.sweep:.2g} s per unit of DM"
    if band is None and summary.beam.clustered:
        return f"unknown, so {ASSUMED_BAND.low:g}-{ASSUMED_BAND.high:g} MHz"
    if band is None:
        return f"unknown, so {measured}" if summary.n_events else "unknown"
    stated = f"{band.low:g}-{band.high:g} MHz"
    return stated if math.isclose(summary.sweep, band.sweep) else f"not {stated}, but {measured}"


def _dm_advice(candidates: CandidateTable) -> list[str]:
    """A line for each kind of doubt about a DM, with what to do about it."""
    lines = []
    for flag, advice in _DM_ADVICE.items():
        ids = candidates["id"][candidates["dm_flag"] == flag.label].tolist()
        if ids:
            listed = ", ".join(map(str, ids[:_SHOWN])) + (", ..." if len(ids) > _SHOWN else "")
            lines.append(f"{flag.label.capitalize()} (#{listed}): {advice}")
    return lines


def _why_none(result: Result | Survey, n_events: int) -> list[str]:
    """Say what may have hidden a source, so that a wrong flag or a rejected bright pulse is not taken for empty sky."""
    settings = result.settings
    if not n_events:
        cuts = [flag_of(name) for name in ("dm_range", "time_range", "min_event_snr") if getattr(settings, name)]
        return [f"Events count only if they pass {' and '.join(cuts)}."] if cuts else []
    if not isinstance(result, Result) or n_events > _REREAD_EVENTS:
        return []
    best = settings.single_snr
    lines = []
    for name in result.beams:
        pulses = result.read_beam(name).pulses
        pulses = pulses[(pulses["snr"] > best) & ~np.isin(pulses["rejection"], _NO_LOSS)]
        if len(pulses):
            pulse = pulses[pulses["snr"].argmax()]
            best = pulse["snr"]
            where = f"at DM {pulse['dm']:.2f} and {pulse['time']:.3f} s, in beam {escape_controls(name)}"
            lines = [f"The brightest pulse removed has S/N {best:.1f} {where} ({Rejection(pulse['rejection']).label})."]
    if not settings.auto and not any(summary.beam.inf.band for summary in result.store.summaries):
        lines.append("--preset paper suits only the LOTAAS band. For any other, use --preset auto.")
    return lines


def _folders(result: Result | Survey) -> str:
    if isinstance(result, Result):
        return ""
    reused = f" ({result.n_reused:,} kept from an earlier run)" if result.n_reused else ""
    return f", with a folder for each pointing{reused}"


def counted(number: int, noun: str) -> str:
    """Put a number before a noun, as in "1 beam" and "1,200 beams"."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"
