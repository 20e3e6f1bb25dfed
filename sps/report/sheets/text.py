"""The words on a sheet.

Under its heading come the answers: sentences on what is known beyond the pulses, such as a catalogue match. Beside the
panels stand two blocks of facts, the candidate's and the pulse's. A footnote says what is missing.
"""

import math
import re
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from sps.base.sky import Position, dm_excess
from sps.base.tables import BROADBAND, DmFlag, Record
from sps.confirm.verdict import ABSENT, NARROW_BAND, SEEN
from sps.physics import Band
from sps.report.sheets.style import (
    BLUE,
    DM_UNIT,
    FAINT,
    GREEN,
    MARGIN,
    MUTED,
    NORMAL,
    RED,
    SMALL,
    WIDTH,
    font,
    heading,
    shown,
)
from sps.report.sheets.subject import Subject
from sps.report.summary import counted
from sps.report.wording import REDSHIFT_ASSUMPTIONS, distance_words, frame_words, rate_words

Fact = tuple[str, str]  # a label and a value

# The column `also_in` lists sightings as POINTING:ID. A pointing's name may itself have blanks and colons.
_SIGHTING = re.compile(r"(.+?):\d+(?: |$)")
_LOCAL_IDS = "These are the pointing's own ids (local_id). The survey's pages may number its candidates differently."

_VERDICTS = {
    SEEN: ("✓ Seen in the raw data", GREEN),
    ABSENT: ("✗ Absent from the raw data", RED),
    NARROW_BAND: ("✗ Narrow-band in the raw data", RED),
}
_DM_DOUBTS = {
    DmFlag.HOLLOWED.label: "The search dropped this burst's brightest blocks (use PRESTO's -b)",
    DmFlag.PAST_LAST_TRIAL.label: "The search stopped short of this DM",
}

# These sizes are in inches.
_VALUE_INDENT = 0.9
_LINE_HEIGHT = 0.18
_BLOCK_WIDTH = 2.7
# These are in characters.
_HEADING_LENGTH = 115  # which the beam's name and the marks share
_ANSWER_LENGTH = 175  # on each of an answer's two lines
_LONGEST_TEXT = 24  # Longer text from a file is cut. Numbers never are.


def write_heading(figure: Figure, subject: Subject) -> None:
    """Write the sheet's id and beam, and at the right what most decides whether to believe it."""
    candidate, fate = subject.candidate, subject.fate
    marks = []
    if candidate["known_source"]:
        marks.append((f"Known: {shown(str(candidate['known_source']), 34)}", BLUE))
    if fate:
        marks.append((fate.outcome[0].upper() + fate.outcome[1:], RED if fate.is_rejected else BLUE))
    if (excess := float(dm_excess(candidate))) > 0:
        marks.append((f"DM excess {excess:.0f}", BLUE))
    if candidate["dm_flag"]:
        marks.append((f"DM: {shown(str(candidate['dm_flag']), 20)}", BLUE))
    if candidate["raw_check"] in _VERDICTS:
        marks.append(_VERDICTS[candidate["raw_check"]])
    title = f"Pulse {fate.id}" if fate else f"Candidate {subject.source['id']}"
    n_free = _HEADING_LENGTH - sum(len(text) + 3 for text, _ in marks)
    heading(figure, title, shown(beam_label(subject), max(n_free, 12)), marks)


def beam_label(subject: Subject) -> str:
    """Name the beam, with its pointing if it has only a number."""
    name = subject.summary.beam.name
    if name.isdigit() and len(name) < 6:
        name = ", ".join(filter(None, [subject.summary.beam.pointing, f"beam {name}"]))
    return shown(name, 40)


def height_of(lines: Sequence[Fact]) -> float:
    """The inches that `write_block` takes for lines with no title."""
    return (len(lines) + 0.8) * _LINE_HEIGHT if lines else 0.0


def write_block(figure: Figure, depth: float, title: str, facts: Sequence[Fact], is_narrow: bool = False) -> None:
    """Write facts at the left margin, under a rule that lies `depth` inches below the top of the page."""
    rule = figure.get_figheight() - depth
    inches = figure.dpi_scale_trans
    end = _BLOCK_WIDTH if is_narrow else WIDTH - MARGIN  # A narrow rule stops short of the panels beside it.
    figure.add_artist(Line2D([MARGIN, end], [rule, rule], transform=inches, color=FAINT, lw=0.6))
    first_line = rule - 0.2
    if title:
        figure.text(MARGIN, rule - 0.225, title, transform=inches, **font(NORMAL, fontweight="bold"))
        first_line = rule - 0.45
    for line, (label, value) in enumerate(facts):
        y = first_line - line * _LINE_HEIGHT
        figure.text(MARGIN, y, label, transform=inches, **font(SMALL, MUTED))
        figure.text(MARGIN + _VALUE_INDENT, y, value, transform=inches, gid=label, **font(SMALL))


def write_footnote(figure: Figure, notes: Sequence[str]) -> None:
    """Write notes on one line at the foot of the page."""
    text = shown("   |   ".join(notes), 200)
    figure.text(MARGIN, 0.11, text, transform=figure.dpi_scale_trans, gid="footnote", **font(SMALL, MUTED))


def answer_lines(subject: Subject) -> list[Fact]:
    """The answers, broken into lines that fit the page. Only the first line of each has its label."""
    lines = []
    for label, text in answers(subject):
        wrapped = textwrap.wrap(shown(text, 10_000), _ANSWER_LENGTH, max_lines=2, placeholder=" …")
        lines += [("" if number else label, line) for number, line in enumerate(wrapped)]
    return lines


def answers(subject: Subject) -> list[Fact]:
    """List what is known beyond the pulses themselves, as labels and sentences."""
    if fate := subject.fate:
        in_survey = f"Pulse {subject.pulses['id'][0]} of pointing {fate.pointing}" if fate.pointing else ""
        lines = [("Why", fate.reason), ("Survey", _LOCAL_IDS if fate.has_local_ids else in_survey)]
    else:
        candidate = subject.candidate
        lines = [
            ("Evidence", str(subject.source["evidence"])),
            ("Catalogue", _catalogue(candidate, has_catalogue=bool(subject.settings.catalogue))),
            ("Galaxy", _galaxy(candidate)),
            ("Distance", _distance(candidate)),
            ("Timing", _timing(subject.source)),
            ("Position", _position(candidate)),
            ("Survey", _survey(subject)),
        ]
    return [line for line in lines if line[1]]


def _catalogue(candidate: Record, has_catalogue: bool) -> str:
    if candidate["known_source"]:
        dm, period, apart = (float(candidate[f"known_{name}"]) for name in ("dm", "period", "separation"))
        parts = [
            f"DM {dm:g} {DM_UNIT}" if math.isfinite(dm) else "",
            f"period {period:.7g} s" if math.isfinite(period) else "",
            f"{_angle(apart)} away" if math.isfinite(apart) else "",
        ]
        return f"{candidate['known_source']}: {', '.join(filter(None, parts))}" if any(parts) else ""
    radius, nearest = float(candidate["beam_radius"]), str(candidate["nearest_known"])
    if not (has_catalogue or nearest):
        return "None was consulted, so this may be a known source (see --catalogue)."
    assumed = f" in a beam of radius {_angle(radius)} (see --beam-size)" if radius > 0 else ""
    return f"No match{assumed}." + (f" Nearest of like DM: {nearest}" if nearest else "")


def _galaxy(candidate: Record) -> str:
    parts = []
    if math.isfinite(candidate["gl"]):
        parts.append(f"l = {candidate['gl']:.2f}°, b = {candidate['gb']:+.2f}°.")
    if math.isfinite(candidate["dm_galaxy"]):
        parts.append(f"The Galaxy's DM reaches {candidate['dm_galaxy']:.1f} {DM_UNIT} in this direction.")
        over = float(candidate["dm"] - candidate["dm_galaxy"])
        if dm_excess(candidate) > 0:
            parts.append(f"This is {over:.0f} more, as expected of a source beyond it.")
        elif over > 0:
            parts.append(f"This is {over:.1f} more, which the model's error or the halo could explain.")
    return " ".join(parts)


def _distance(candidate: Record) -> str:
    words = distance_words(candidate)
    if math.isfinite(candidate["redshift_low"]):
        words += f", assuming {REDSHIFT_ASSUMPTIONS}"
    return words and f"{words[0].upper()}{words[1:]}."


def _timing(source: Record) -> str:
    frame, rate = frame_words(str(source["period_frame"])), rate_words(source)
    return " ".join(filter(None, [frame and f"The period is {frame}.", rate and f"{rate}."]))


def _position(candidate: Record) -> str:
    ra, dec = float(candidate["fit_ra"]), float(candidate["fit_dec"])
    major, minor, position_angle = (float(candidate[name]) for name in ("fit_major", "fit_minor", "fit_angle"))
    if math.isnan(ra + dec):
        return ""
    fitted = f"{' '.join(Position(ra, dec).sexagesimal(1))}, fitted to the S/N in the beams"
    if math.isnan(major + minor + position_angle):
        return fitted
    ellipse = f"semi-axes of {_angle(major)} and {_angle(minor)}, at {position_angle:.0f}° east of north"
    return f"{fitted}. The 1-sigma ellipse has {ellipse}."


def _survey(subject: Subject) -> str:
    source = subject.in_survey
    if source is None:
        return ""
    best = str(source["pointing"])
    others = [name for name in dict.fromkeys(_SIGHTING.findall(str(source["also_in"]))) if name != best]
    n_unnamed = int(source["n_pointings"]) - 1 - len(others)
    if n_unnamed > 0:
        others.append(f"{n_unnamed:,} more")
    if not others:
        return f"Seen only in pointing {best}."
    return f"Seen best in pointing {best}, and also in {', '.join(others)}."


def dm_notes(subject: Subject) -> list[str]:
    """Say why the events miss the candidate's DM, if they do, and where its DM comes from."""
    doubt = _DM_DOUBTS.get(str(subject.candidate["dm_flag"]))
    if not doubt:
        return []
    origin = "from the raw data" if subject.candidate["raw_check"] == SEEN else "a guess"
    return [f"{doubt}; its DM is {origin}."]


def lit_band(subject: Subject, rank: int) -> Band | None:
    """The part of the band that a pulse lights, to judge by its events, or else by those of its candidate."""
    # If the raw data show a broadband pulse, it does not matter what its events suggest.
    if subject.pulses[rank]["band_share"] >= BROADBAND:
        return None
    for row in (subject.pulses[rank], subject.candidate):
        if row["freq_low"] < row["freq_high"]:
            return Band(float(row["freq_low"]), float(row["freq_high"]))
    return None


def first_title(subject: Subject) -> str:
    """The title of the first block of facts."""
    if subject.fate:
        return "The beam"
    if subject.in_survey is not None:
        return "Candidate and beam"
    return f"Candidate {subject.candidate['id']} of {subject.n_candidates:,}, and beam"


def candidate_facts(subject: Subject) -> list[Fact]:
    """List what is known of the candidate, as labels and values."""
    candidate, source = subject.candidate, subject.source
    count, recovered, n_beams = (int(candidate[name]) for name in ("n_pulses", "n_recovered", "n_beams"))
    fap = float(source["period_fap"])
    no_period = "none found" if fap >= 0 else ""  # The probability is NaN if no period was looked for.
    false_alarm = "< 1e-99" if fap < 1e-99 else _number(fap, ".1g")
    is_scored = subject.settings.auto  # The paper's score is only the summed S/N again.
    facts = [
        ("DM", with_error(candidate["dm"], candidate["dm_error"], DM_UNIT)),
        ("Pulses", f"{count:,}, {recovered:,} recovered" if recovered else f"{count:,}"),
        ("Seen in", f"{n_beams} beams" if n_beams > 1 else ""),
        ("Peak S/N", f"{candidate['peak_snr']:.1f}"),
        ("Summed S/N", f"{candidate['snr']:.1f}" if count > 1 else ""),
        ("Significance", _number(source["score"], ".1f", ", as -log₁₀ chance") if is_scored else ""),
        ("Period", with_error(source["period"], source["period_error"], "s") or no_period),
        ("False alarm", "" if math.isnan(source["period"]) else false_alarm),
    ]
    return [fact for fact in facts if fact[1]]


def beam_facts(subject: Subject) -> list[Fact]:
    """List what is known of the beam, as labels and values."""
    inf = subject.summary.beam.inf
    facts = [
        ("Target", shown(inf.target, _LONGEST_TEXT)),
        ("Telescope", shown(inf.telescope, _LONGEST_TEXT)),
        ("RA, Dec", " ".join(inf.position.sexagesimal(1)) if inf.position else ""),
        ("Band", f"{inf.band.low:.1f} to {inf.band.high:.1f} MHz" if inf.band else ""),
        ("Start MJD", _number(inf.epoch or math.nan, ".6f", " (bary.)" if inf.barycentred else "")),
        ("In the beam", f"{len(subject.accepted):,} of {counted(subject.summary.n_pulses, 'pulse')} kept"),
    ]
    return [fact for fact in facts if fact[1]]


def pulse_title(subject: Subject, rank: int) -> str:
    """Say which of a candidate's pulses a sheet shows."""
    count = len(subject.pulses)
    if subject.candidate["n_pulses"] == count == 1:
        return "The pulse"
    title = f"Pulse {rank + 1} of {count:,}"
    if len(subject.elsewhere):
        return f"{title} in this beam"
    return f"{title}, the brightest" if rank == 0 else title


def pulse_facts(subject: Subject, rank: int) -> list[Fact]:
    """List what is known of one pulse, as labels and values."""
    pulse = subject.pulses[rank]
    paths = subject.raw.paths if subject.raw else ()
    raw_file = paths[0].name if paths else ""
    if len(paths) > 1:
        raw_file += f" +{len(paths) - 1}"
    facts = [
        ("Kind", str(pulse["kind"]) and f"{pulse['kind']}, by its fit"),
        ("Time", f"{pulse['time']:.4f} s"),
        ("MJD", _number(pulse["mjd"], ".9f")),
        ("DM", f"{pulse['dm']:.6g} {DM_UNIT}"),
        ("S/N", f"{pulse['snr']:.1f}"),
        ("Width", duration(pulse["width"])),
        ("Lit band", _lit_words(lit_band(subject, rank), subject.summary.beam.inf.band)),
        ("Events", f"{pulse['n_events']:,}" + (", recovered by phase" if pulse["recovered"] else "")),
        ("Pulse score", _number(pulse["score"], ".2f")),
        ("Raw file", shown(raw_file, _LONGEST_TEXT)),
        ("Raw time", _number(pulse["raw_time"], ".4f", " s")),
        ("Raw S/N", _number(pulse["raw_snr"], ".1f")),
        ("Refined", _number(pulse["raw_dm"], ".2f", f" {DM_UNIT}, {duration(pulse['raw_width'])}")),
        ("Band share", _number(pulse["band_share"], ".0%")),
        ("Modulation", _number(pulse["modulation"], ".2f")),
    ]
    # The numbers of a pulse that our own search fitted are those of the raw data already.
    repeated = ("Raw time", "Raw S/N", "Refined") if subject.summary.beam.false_rate and pulse["kind"] else ()
    return [fact for fact in facts if fact[1] and fact[0] not in repeated]


def _lit_words(lit: Band | None, band: Band | None) -> str:
    """Word a lit band. It is known only in whole MHz, so its ends may lie just outside the beam's band."""
    if lit is None:
        return ""
    if band and lit.low <= round(band.low) and lit.high >= round(band.high):
        return "the whole band"
    return f"about {lit.low:.0f} to {lit.high:.0f} MHz"


def with_error(value: Any, error: Any, unit: str) -> str:
    """Format a value to the second digit of its error."""
    if not 0 < error < math.inf:
        return _number(value, ".7g", f" {unit}")
    decimals = int(np.clip(1 - math.floor(math.log10(error)), 0, 12))
    if decimals > 4:  # The error goes in brackets, as in an ephemeris, which is shorter.
        return f"{value:.{decimals}f}({error * 10**decimals:.0f}) {unit}"
    return f"{value:.{decimals}f} ± {error:.{decimals}f} {unit}"


def _number(value: Any, style: str, ending: str = "") -> str:
    """Format a number. One that is not known gives nothing, and its fact is then left out."""
    return "" if math.isnan(value) else format(value, style) + ending


def duration(seconds: Any) -> str:
    """Format seconds to three digits, as milliseconds if they are few."""
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def _angle(degrees: float) -> str:
    """Write an angle to two or three digits, in the unit that suits it."""
    for size, unit in ((degrees, "°"), (60 * degrees, "\N{PRIME}")):
        if size >= 0.995:  # This would be rounded to 1.0.
            decimals = 1 if size < 9.95 else 0
            return f"{size:.{decimals}f}{unit}"
    return f"{3600 * degrees:.2g}\N{DOUBLE PRIME}"
