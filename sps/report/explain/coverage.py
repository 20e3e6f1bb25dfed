"""What a search covered, and what kept it from the DM and time that a user asks about."""

import math
from pathlib import Path

import numpy as np

from sps.base.result import BeamResult, Result
from sps.base.settings import flag_of
from sps.base.tables import Floats
from sps.confirm.opening import open_beam
from sps.errors import InputError, escape_controls
from sps.io.raw.dm_plan import gaps_in
from sps.notices import collecting
from sps.report.explain.remedies import Changes, without_ranges_excluding
from sps.report.explain.selection import Query

# These two only shape advice. A search should pass a source's DM by this factor, to see its S/N fall again.
_DM_FACTOR = 1.5
_MOSTLY_MASKED = 0.5  # Above this share of the data, the mask is named as a likely cause.


def describe_coverage(result: Result, query: Query) -> tuple[list[str], Changes]:
    """Say what a pointing's search covered and left out. Also return the settings that would cover the query."""
    settings = result.settings
    beam = _typical_beam(result, query)
    lines = [_extent(beam, len(result.beams) > 1)]
    changes = without_ranges_excluding(settings, query.dm, query.time)
    for name in changes:
        low, high = getattr(settings, name)
        lines.append(f"{flag_of(name)} {low:g} {high:g} left out everything there.")
    if settings.min_event_snr and not changes:
        lines.append(f"--min-event-snr {settings.min_event_snr:g} left out all fainter events.")
        changes["min_event_snr"] = None

    dms = beam.events.trials["dm"]
    if beam.beam.from_raw:
        if why := _why_not_searched(dms, query.dm):
            lines.append(f"DM {query.dm:g} was not searched: {why}.")
            lowest = min(dms[0], max(math.floor(query.dm / _DM_FACTOR), 0))
            highest = max(dms[-1], math.ceil(_DM_FACTOR * query.dm))
            changes |= {"dm_range": (lowest, highest), "dm_plan": None}
    elif len(dms) and not beam.beam.clustered and "dm_range" not in changes:
        # Another program's trials are known only from its events and its files' names.
        is_covered = dms[0] - query.dm_error <= query.dm <= dms[-1] + query.dm_error
        if not is_covered:
            lines.append(f"DM {query.dm:g} seems not to have been searched: extend the search that made the events.")
    if query.time is not None:
        lines += _missing_data(beam, query.time, query.dm)
    return lines, changes


def was_searched(result: Result, query: Query) -> bool:
    """Tell whether a pointing's trials cover a query's DM. Only those of our own search are known for certain."""
    if not any(summary.beam.from_raw for summary in result.store.summaries):
        return True
    beam = _typical_beam(result, query)
    return not (beam.beam.from_raw and _why_not_searched(beam.events.trials["dm"], query.dm))


def searched_files(result: Result, query: Query) -> list[Path]:
    """The raw files that sps searched, if all of them are still there and still hold the same observation."""
    paths: list[Path] = []
    for summary in result.store.summaries:
        beam = summary.beam
        if query.beam not in (None, beam.name):
            continue
        if not (beam.from_raw and beam.files) or beam.injected:
            return []
        try:
            with collecting():  # The search has already given these warnings.
                open_beam(result, beam.name, beam.files)
        except InputError:
            return []
        paths += map(Path, beam.files)
    return list(dict.fromkeys(paths))


def _typical_beam(result: Result, query: Query) -> BeamResult:
    """A pointing's beams were all searched alike, so the one with most events can stand for them."""
    asked = [summary for summary in result.store.summaries if query.beam in (None, summary.beam.name)]
    fullest = max(asked, key=lambda summary: summary.n_events)
    return result.store.read(result.store.index(fullest.beam.name))


def _why_not_searched(dms: Floats, dm: float) -> str:
    """Say where a DM lies if the trials do not cover it, or else nothing. A trial covers half a step to each side."""
    if not len(dms):
        return ""
    first_step, last_step = np.diff(dms)[[0, -1]] if len(dms) > 1 else (0.0, 0.0)
    if dm < dms[0] - first_step / 2:
        return f"the first trial is at DM {dms[0]:g}"
    if dm > dms[-1] + last_step / 2:
        return f"the last trial is at DM {dms[-1]:g}"
    for below, above in gaps_in(dms):
        if below < dm < above:
            return f"the DM plan has no trial between {below:g} and {above:g}"
    return ""


def _extent(beam: BeamResult, is_one_of_many: bool) -> str:
    events, dms, inf = beam.events.table, beam.events.trials["dm"], beam.beam.inf
    subject = f"Beam {escape_controls(beam.beam.name)}" if is_one_of_many else "The beam"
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
    return f"{subject} has {'; '.join(parts)}."


def _missing_data(beam: BeamResult, time: float, dm: float) -> list[str]:
    """Say whether the data at a time were never recorded, are padding, or were masked."""
    inf = beam.beam.inf
    # Our own search also finds a burst that began before the data, if the rest of its sweep lies in them.
    earliest = -beam.events.sweep * max(dm, 0) if beam.beam.from_raw else 0.0
    latest = inf.n_samples * inf.sample_time if inf.n_samples and inf.sample_time else math.inf
    if not earliest <= time <= latest:
        return [f"{time:g} s lies outside the data. Times are seconds from their start, not MJDs."]
    if inf.on_bins and inf.sample_time:
        sample = time / inf.sample_time
        if not any(first <= sample <= last + 1 for first, last in inf.on_bins):
            return [f"{time:g} s lies in the padding that the .inf lists, where events are left out."]
    spans = beam.masked[(beam.masked["start"] <= time) & (time < beam.masked["stop"])]
    if not len(spans):
        return []
    share = float(np.mean(spans["share"]))
    advice = ": see --mask and --ignore-channels" if share > _MOSTLY_MASKED else ""
    return [f"From {spans['start'][0]:.1f} to {spans['stop'][-1]:.1f} s, {share:.0%} of the data were masked{advice}."]
