"""What a search covered, for a place where it has no event."""

import math
from pathlib import Path

import numpy as np

from sps.base.result import BeamResult, BeamSummary, Result
from sps.base.settings import flag_of
from sps.errors import escape_controls
from sps.report.explain.remedies import Changes, ranges_holding
from sps.report.explain.selection import Question

_BEYOND = 1.5  # times the source's DM, to which a search should go to see its S/N fall again
_MOSTLY_MASKED = 0.5


def describe_coverage(result: Result, question: Question) -> tuple[list[str], Changes]:
    """Say what the search covered, and what kept it from that place. Also return the settings that would let it."""
    settings = result.settings
    summary = _fullest(result, question)
    beam = result.store.read(result.store.index(summary.beam.name))
    lines = [_extent(beam, len(result.beams) > 1)]
    changes = ranges_holding(settings, question.dm, question.time)
    for name in changes:
        low, high = getattr(settings, name)
        lines.append(f"{flag_of(name)} {low:g} {high:g} left out everything there.")
    if settings.min_event_snr and not changes:
        lines.append(f"--min-event-snr {settings.min_event_snr:g} left out all fainter events.")
        changes["min_event_snr"] = None

    dms = beam.events.trials["dm"]
    is_outside = len(dms) > 0 and not dms[0] - question.dm_error <= question.dm <= dms[-1] + question.dm_error
    if is_outside and beam.beam.from_raw:
        changes["dm_range"] = (
            min(dms[0], max(math.floor(question.dm / _BEYOND), 0)),
            max(dms[-1], math.ceil(_BEYOND * question.dm)),
        )
        changes["dm_plan"] = None
        lines.append(f"DM {question.dm:g} was not searched.")
    elif is_outside and not (beam.beam.clustered or "dm_range" in changes):
        lines.append(f"DM {question.dm:g} seems not to have been searched: extend the search that made the events.")
    if question.time is not None:
        lines += _gaps(beam, question.time)
    return lines, changes


def original_files(result: Result, question: Question) -> list[Path]:
    """The inputs of a search, if the store names them in full and they are still there."""
    beams = [each.beam for each in result.store.summaries if question.beam in (None, each.beam.name)]
    paths = [Path(name) for beam in beams for name in beam.files]
    is_known = all(beam.from_raw and not beam.injected for beam in beams) and all(path.exists() for path in paths)
    return list(dict.fromkeys(paths)) if is_known else []


def _fullest(result: Result, question: Question) -> BeamSummary:
    """The beam that speaks for the pointing, whose beams were all searched alike."""
    asked = [summary for summary in result.store.summaries if question.beam in (None, summary.beam.name)]
    return max(asked, key=lambda summary: summary.n_events)


def _extent(beam: BeamResult, is_one_of_many: bool) -> str:
    events, dms, inf = beam.events.table, beam.events.trials["dm"], beam.beam.inf
    whose = f"Beam {escape_controls(beam.beam.name)}" if is_one_of_many else "The beam"
    parts = []
    if len(dms):
        parts.append(f"{'rows' if beam.beam.clustered else 'trials'} from DM {dms[0]:g} to {dms[-1]:g}")
    if inf.n_samples and inf.sample_time:
        parts.append(f"{inf.n_samples * inf.sample_time:.1f} s of data")
    if len(events):
        parts.append(f"events from {events['time'].min():.1f} to {events['time'].max():.1f} s")
        parts.append(f"none fainter than S/N {events['snr'].min():.1f} or wider than {events['width'].max():.3g} s")
    else:
        parts.append("no events")
    return f"{whose} has {'; '.join(parts)}."


def _gaps(beam: BeamResult, time: float) -> list[str]:
    inf = beam.beam.inf
    if time < 0 or (inf.n_samples and inf.sample_time and time > inf.n_samples * inf.sample_time):
        return [f"{time:g} s lies outside the data. Times are seconds from their start, not MJDs."]
    if inf.on_bins and inf.sample_time and not any(a <= time / inf.sample_time <= b + 1 for a, b in inf.on_bins):
        return [f"{time:g} s lies in the padding that the .inf lists, where events are left out."]
    spans = beam.masked[(beam.masked["start"] <= time) & (time < beam.masked["stop"])]
    if not len(spans):
        return []
    share = float(np.mean(spans["share"]))
    advice = ": see --mask and --ignore-channels" if share > _MOSTLY_MASKED else ""
    return [f"From {spans['start'][0]:.1f} to {spans['stop'][-1]:.1f} s, {share:.0%} of the data were masked{advice}."]
