"""What a search prints when it is done: what became of the pulses, what was searched, and the best candidates."""

import math
from collections import Counter
from itertools import islice

import numpy as np

from sps.base.names import PAGE_NAME
from sps.base.result import BeamSummary, Result
from sps.base.settings import Settings, flag_of, is_chosen
from sps.base.sky import Position, dm_excess
from sps.base.survey import Survey
from sps.base.tables import CandidateTable, DmFlag, Record, Rejection, columns_of
from sps.classify.clustered import ASSUMED_BAND
from sps.errors import escape_controls
from sps.io.raw.dm_plan import gaps_in
from sps.report.folding import fold_commands
from sps.report.wording import REDSHIFT_ASSUMPTIONS, distance_words, frame_words, rate_words
from sps.sift.sources.false_rate import false_rate_of, least_lone_snr

# These sizes keep the summary short, and quick to make.
_LINE_LENGTH = 120
_MOST_CANDIDATES = 10
_MOST_FOLDED = 3  # candidates
_MOST_RANGES = 3  # bands, or gaps in DM
_MOST_POINTINGS = 20  # of a survey, that are opened
_MOST_EVENTS = 5_000_000  # in a pointing whose rejected pulses are read again

# Each column of the table has a heading, a name among the candidates' columns, and a format.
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
_DM_ADVICE = {
    DmFlag.HOLLOWED: "PRESTO rejected the blocks in which it is brightest, so its DM may be far off."
    " Search again with `single_pulse_search.py -b` and `prepsubband -noclip`.",
    DmFlag.PAST_LAST_TRIAL: "the search stopped short of its DM, and should be extended to higher DM.",
}
# A bright pulse that met one of these fates is not a source that was lost.
_HARMLESS_FATES = (Rejection.ACCEPTED, Rejection.LOW_DM, Rejection.DUPLICATE)


def summarise(result: Result | Survey, numbered: CandidateTable | None = None) -> str:
    """Describe a search. For one pointing of a survey, `numbered` has its candidates with the survey's ids."""
    candidates = result.candidates
    if numbered is not None:
        candidates = numbered[np.argsort(numbered["id"], kind="stable")]
    lines = [*_counts(result), _bands(result), *_searched(result), *_threshold(result), ""]
    if len(candidates):
        heading = counted(len(candidates), "candidate")
        if len(candidates) > _MOST_CANDIDATES:
            heading += f", the best {_MOST_CANDIDATES}"
        if numbered is not None:
            heading += ", as the survey numbers them"
        best = candidates[:_MOST_CANDIDATES]
        lines += [f"{heading}:", *_table(best, result.settings), *_remarks(best), *_dm_advice(candidates)]
        if np.isfinite(best["redshift_low"]).any():
            lines.append(f"Redshifts assume {REDSHIFT_ASSUMPTIONS}.")
        lines += _folding(result, best, numbered)
    else:
        lines += ["No candidates.", *_why_none(result)]
    return "\n".join([*lines, "", *map(escape_controls, _where_to_look(result))])


def counted(number: int, noun: str) -> str:
    """Put a number before a noun, as in "1 beam" and "1,200 beams"."""
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def _counts(result: Result | Survey) -> list[str]:
    """Count the events and the pulses, and say how many each stage removed."""
    n_beams, n_clustered, n_events, n_pulses, n_accepted, n_recovered = (
        int(result.totals[f"n_{name}"].sum())
        for name in ("beams", "clustered", "events", "pulses", "accepted", "recovered")
    )
    lines = []
    if n_clustered:
        rows = "The rows" if n_clustered == n_beams else f"The rows of {counted(n_clustered, 'beam')}"
        lines.append(f"{rows} were already clustered, so grouping and classification by shape were skipped.")
    beams = counted(n_beams, "beam")
    if len(result.totals) > 1:
        beams += f" of {len(result.totals):,} pointings"
    if result.failures:
        beams += f" ({counted(len(result.failures), 'input')} could not be read)"
    verb = "makes" if n_events == 1 else "make"
    lines.append(f"{counted(n_events, 'event')} in {beams} {verb} {counted(n_pulses, 'pulse')}")
    width = len(f"{n_pulses:,}") + 2
    lines += [f"{count:>{width},} removed: {reason.label}" for reason, count in result.removed.items()]
    by_phase = f", {n_recovered:,} of them recovered by DM and phase" if n_recovered else ""
    return [*lines, f"{n_accepted:>{width},} accepted{by_phase}"]


def _bands(result: Result | Survey) -> str:
    """State the band in use, so that the user notices a wrong one."""
    pointings = islice(result.pointings.values(), _MOST_POINTINGS)
    n_beams = Counter(_band_of(summary) for pointing in pointings for summary in pointing.store.summaries)
    bands = list(n_beams)
    if len(n_beams) > 1:
        bands = [f"{band} in {counted(count, 'beam')}" for band, count in n_beams.most_common(_MOST_RANGES)]
    if len(n_beams) > _MOST_RANGES:
        bands.append("and others")
    which = f" of the first {_MOST_POINTINGS} pointings" if len(result.totals) > _MOST_POINTINGS else ""
    return f"Band{which}: {'; '.join(bands)}"


def _band_of(summary: BeamSummary) -> str:
    band = summary.beam.inf.band
    measured = f"the events' own sweep of {summary.sweep:.2g} s per unit of DM"
    if band is None and summary.beam.clustered:
        return f"unknown, so {ASSUMED_BAND.low:g}-{ASSUMED_BAND.high:g} MHz"
    if band is None:
        return f"unknown, so {measured}" if summary.n_events else "unknown"
    stated = f"{band.low:g}-{band.high:g} MHz"
    return stated if math.isclose(summary.sweep, band.sweep) else f"not {stated}, but {measured}"


def _searched(result: Result | Survey) -> list[str]:
    """State what our search of raw data covered, so that a lack of candidates is not taken to mean more than it does.

    The first beam that was searched stands for the rest. A survey's files may differ too much for that, but they
    share a user's DM plan, so only its gaps are stated.
    """
    pointings = islice(result.pointings.values(), _MOST_POINTINGS)
    beams = (
        pointing.store.read(index)
        for pointing in pointings
        for index, summary in enumerate(pointing.store.summaries)
        if summary.beam.from_raw
    )
    beam = next(beams, None)
    if beam is None:
        return []
    dms = beam.events.trials["dm"]
    lines = []
    if isinstance(result, Result) and len(dms) and len(beam.channels):
        which = f" in beam {escape_controls(beam.beam.name)}" if len(result.beams) > 1 else ""
        masked = f"{beam.channels['masked'].mean():.1%} of the data masked"
        lines.append(f"Searched{which}: DM {dms[0]:g}-{dms[-1]:g} in {counted(len(dms), 'trial')}, with {masked}")
    if gaps := [f"{below:g}-{above:g}" for below, above in gaps_in(dms)]:
        lines.append(f"Not searched: DM {_listed(gaps, _MOST_RANGES)}, where the DM plan has no trials")
    return lines


def _threshold(result: Result | Survey) -> list[str]:
    """State the S/N that a lone burst needed, where it followed from the false rate of our own search."""
    least = [
        least_lone_snr(rate, len(pointing.beams), pointing.settings)
        for pointing in islice(result.pointings.values(), _MOST_POINTINGS)
        for summary in pointing.store.summaries
        if (rate := false_rate_of(summary.beam))
    ]
    settings = result.settings
    if not least or is_chosen(settings.single_snr):
        return []
    snr = "-".join(dict.fromkeys(f"{value:.1f}" for value in (min(least), max(least))))
    if max(least) >= settings.single_snr:
        return [f"A lone burst needs S/N {snr}, though noise here may pass that more often than --max-chance allows"]
    return [
        f"A lone burst needs S/N {snr}, which noise gives in under {100 * settings.max_chance:g}% of such pointings"
    ]


def _folding(result: Result | Survey, best: CandidateTable, numbered: CandidateTable | None) -> list[str]:
    """Write the commands that fold the best periodic candidates. `best` and `numbered` may bear a survey's ids."""
    lines = []
    for source in best[np.isfinite(best["period"])][:_MOST_FOLDED]:
        number = int(source["id"])
        own = source if numbered is None else result.candidates[numbered["id"] == number][0]
        if commands := fold_commands(result, own, number):
            lines += [f"To fold candidate {number}:", *(f"  {line}" for line in commands)]
    return ["", *lines] if lines else []


def _table(candidates: CandidateTable, settings: Settings) -> list[str]:
    """Lay out the headings, and a line for each candidate."""
    excess = dm_excess(candidates)
    values = columns_of(candidates) | {"dm_excess": np.where(excess > 0, excess, np.nan)}
    # A column is left out if it is empty, only repeats another, or says the same of every candidate.
    if candidates["n_pulses"].max() == 1:
        del values["snr"]
    if not settings.auto:  # The paper's score is the summed S/N.
        del values["score"]
    if "n_pointings" in values and values["n_pointings"].max() == 1:
        del values["n_pointings"]
    columns = []
    for heading, name, style in _COLUMNS:
        cells = [_cell(value, style) for value in values[name].tolist()] if name in values else []
        if not any(cells):
            continue
        above, below = "", heading
        if len(heading) > max(map(len, cells)):  # It takes two lines, so that the table fits a terminal.
            above, _, below = heading.rpartition(" ")
        cells = [above, below, *cells]
        width = max(map(len, cells))
        align = str.ljust if style == "s" else str.rjust
        columns.append([align(cell, width) for cell in cells])
    lines = [("  " + "  ".join(row)).rstrip() for row in zip(*columns, strict=True)]
    return [line for line in lines if line]


def _cell(value: str | float, style: str) -> str:
    if isinstance(value, float) and math.isnan(value):
        return ""
    return escape_controls(format(value, style))


def _remarks(candidates: CandidateTable) -> list[str]:
    """Give each candidate's evidence, catalogue match, rate and position, which are too wordy for the table."""
    width = len(str(candidates["id"].max()))
    lines = []
    for candidate in candidates:
        nature = "; ".join(filter(None, [str(candidate["evidence"]), _catalogue_remark(candidate)]))
        frame = frame_words(str(candidate["period_frame"]))
        timing = "; ".join(filter(None, [frame and f"period is {frame}", rate_words(candidate)]))
        parts = [escape_controls(part) for part in (nature, timing, _position_remark(candidate)) if part]
        margin = f"  {candidate['id']:>{width}}  "
        if parts and len(margin + "; ".join(parts)) <= _LINE_LENGTH:
            parts = ["; ".join(parts)]
        for part in parts:
            lines.append(margin + part)
            margin = " " * len(margin)
    return ["", *lines] if lines else []


def _catalogue_remark(candidate: Record) -> str:
    if candidate["known_source"]:
        facts = [
            _if_known("DM {:.2f}", candidate["known_dm"]),
            _if_known("P {:.6g} s", candidate["known_period"]),
            _angle_if_known("{} away", candidate["known_separation"]),
        ]
        return f"catalogue: {', '.join(filter(None, facts))}" if any(facts) else ""
    if not candidate["nearest_known"]:
        return ""
    beam = _angle_if_known(" in a beam of radius {}", candidate["beam_radius"])
    nearest, _, _ = str(candidate["nearest_known"]).partition("; ")
    return f"no match{beam}, nearest {nearest}"


def _position_remark(candidate: Record) -> str:
    facts = []
    if math.isfinite(candidate["fit_ra"]):
        ra, dec = Position(float(candidate["fit_ra"]), float(candidate["fit_dec"])).sexagesimal(1)
        error = _angle_if_known(" +- {}", candidate["fit_major"]) + _angle_if_known(" by {}", candidate["fit_minor"])
        facts.append(f"fitted at {ra} {dec}{error}")
    if math.isfinite(candidate["gl"]):
        facts.append(f"l {candidate['gl']:.1f}, b {candidate['gb']:+.1f}")
    facts.append(_if_known("Galaxy's DM up to {:.0f}", candidate["dm_galaxy"]))
    facts.append(distance_words(candidate))
    return "; ".join(filter(None, facts))


def _if_known(pattern: str, value: float) -> str:
    return pattern.format(value) if math.isfinite(value) else ""


def _angle_if_known(pattern: str, degrees: float) -> str:
    """Put an angle into a pattern, in the unit that suits it and in plain ASCII."""
    if not math.isfinite(degrees):
        return ""
    size, unit = degrees, " deg"
    for smaller_unit in ("'", '"'):
        if size < 1:
            size, unit = 60 * size, smaller_unit
    decimals = 1 if size < 10 else 0
    return pattern.format(f"{size:.{decimals}f}{unit}")


def _dm_advice(candidates: CandidateTable) -> list[str]:
    """Write a line for each kind of doubt about a DM, with what to do about it."""
    lines = []
    for flag, advice in _DM_ADVICE.items():
        if ids := [str(number) for number in candidates["id"][candidates["dm_flag"] == flag.label]]:
            lines.append(f"{flag.label.capitalize()} (#{_listed(ids, _MOST_CANDIDATES)}): {advice}")
    return lines


def _listed(items: list[str], most: int) -> str:
    return ", ".join(items if len(items) <= most else [*items[:most], "..."])


def _why_none(result: Result | Survey) -> list[str]:
    """Say what may have hidden a source, so that a wrong flag or a rejected bright pulse is not taken for empty sky."""
    settings = result.settings
    n_events = result.totals["n_events"].sum()
    if not n_events:
        cuts = [flag_of(name) for name in ("dm_range", "time_range", "min_event_snr") if getattr(settings, name)]
        return [f"Events count only if they pass {' and '.join(cuts)}."] if cuts else []
    if not isinstance(result, Result) or n_events > _MOST_EVENTS:
        return []
    lines = []
    snr = 0.0
    for name in result.beams:
        beam = result.read_beam(name)
        # A fainter pulse would not have been a candidate by itself.
        least = max(snr, least_lone_snr(false_rate_of(beam.beam), len(result.beams), settings))
        pulses = beam.pulses[(beam.pulses["snr"] > least) & ~np.isin(beam.pulses["rejection"], _HARMLESS_FATES)]
        if len(pulses):
            pulse = pulses[pulses["snr"].argmax()]
            snr = pulse["snr"]
            where = f"at DM {pulse['dm']:.2f} and {pulse['time']:.3f} s, in beam {escape_controls(name)}"
            lines = [f"The brightest pulse removed has S/N {snr:.1f} {where} ({Rejection(pulse['rejection']).label})."]
    if not settings.auto and not any(summary.beam.inf.band for summary in result.store.summaries):
        lines.append("--preset paper suits only the LOTAAS band. For any other, use --preset auto.")
    return lines


def _where_to_look(result: Result | Survey) -> list[str]:
    line = f"Results are in {result.folder}"
    if isinstance(result, Survey):
        line += ", with a folder for each pointing"
        if result.n_reused:
            line += f" ({result.n_reused:,} kept from an earlier run)"
    if result.folder is None:
        return [line]
    return [line, f"To review them, open {result.folder / PAGE_NAME}"]
