"""Join the parts of one beam: turn widths from samples to seconds, and leave out the rows that are no events."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sps.base.beam import Beam, BeamInput, Inf
from sps.base.events import run_starts, without_repeats
from sps.base.tables import EVENT, PLAN, EventTable, Floats, Mask, Table, joined, table_of
from sps.errors import InputError
from sps.io.events import file_names as names
from sps.io.events.format import DM_ROUNDING, RUN, Part, roundest
from sps.notices import warn

_TIME_ROUNDING = 5.01e-7  # seconds: PRESTO prints times with six decimals
_SAME = 1e-3  # sample times that differ by less than this fraction are one: downsampling changes them far more
_MAX_SAMPLE_TIMES = 64  # a size: no DM plan has more different ones
_MAX_NOTES = 5  # a size: the warnings about its files that are shown for one beam


def assemble(beam: Beam, parts: Sequence[Part]) -> BeamInput:
    """Join a beam's parts. They are used up: their arrays may be changed in place."""
    notes = [note for part in parts for note in part.notes]
    for note in notes[:_MAX_NOTES]:
        warn(note, n_beams=1)
    if len(notes) > _MAX_NOTES:
        warn(f"{beam.name}: {len(notes) - _MAX_NOTES} more warnings like these")

    parts = sorted(parts, key=lambda part: len(part.runs) == 0)  # so that the runs describe the first events
    named_dms = np.empty(0) if beam.clustered else _named_trials(parts)
    events = joined((part.events for part in parts), EVENT)
    runs = joined((part.runs for part in parts), RUN)
    sample_times = _sample_times(runs, beam.inf.sample_time)
    if not runs["sample_time"].all():
        if np.isnan(sample_times).any():
            raise InputError(parts[0].path, "widths are in samples, but neither the rows nor an .inf give their length")
        if not (runs["sample"].any() or runs["sample_time"].any()):
            warn(f"{beam.name}: the rows do not tell their sample time, so widths assume that of the .inf")
        width_units = np.where(runs["sample_time"], 1, sample_times)  # in seconds
        events["width"][: runs["size"].sum()] *= np.repeat(width_units, runs["size"])

    beam = replace(beam, files=_one_per_series(sorted(part.path for part in parts)))
    events = _real_events(events, beam)
    if beam.clustered:  # Such lists repeat their rows, and a pulse must count once.
        return BeamInput(beam, without_repeats(events))
    return BeamInput(beam, events, _plan_of(runs, sample_times, named_dms))


def _real_events(events: EventTable, beam: Beam) -> EventTable:
    """Leave out, with a warning, what the search found in blank data or in padding."""
    is_finite = np.isfinite(events["snr"])
    if not is_finite.all():
        first = events[np.argmin(is_finite)]
        warn(
            f"{beam.name}: left out {_count(~is_finite)} whose S/N is inf or nan, which blank data cause;"
            f" the first is at DM {first['dm']:g}, {first['time']:.3f} s"
        )
        events = events[is_finite]
    if len(beam.inf.on_bins) > 1 and (is_padding := _in_padding(events, beam.inf)).any():
        warn(f"{beam.name}: left out {_count(is_padding)} in the padding that the .inf lists")
        events = events[~is_padding]
    return events


def _count(chosen: Mask) -> str:
    return "1 event" if chosen.sum() == 1 else f"{chosen.sum():,} events"


def _in_padding(events: EventTable, inf: Inf) -> Mask:
    """Mark the events that lie between the stretches of real data, where PRESTO has filled the time series in."""
    if inf.sample_time is None:
        return np.zeros(len(events), bool)
    on_bins = np.array(sorted(inf.on_bins), float)
    starts = (on_bins[:-1, 1] + 0.5) * inf.sample_time
    stops = (on_bins[1:, 0] - 0.5) * inf.sample_time
    # Dedispersion cuts the sweep off the end, so real data last longer at a DM below that of the .inf.
    longer_by = inf.band.sweep * np.maximum(inf.dm - events["dm"], 0) if inf.band and inf.dm else 0
    gap = np.searchsorted(starts, events["time"]) - 1
    return np.asarray((gap >= 0) & (events["time"] - longer_by > starts[gap]) & (events["time"] < stops[gap]))


def _one_per_series(paths: list[str]) -> tuple[str, ...]:
    """Keep the first of a folder's files that differ only in DM, or in the time at which their stretch begins."""
    first: dict[tuple[str, str], str] = {}
    for path in paths:
        folder, base, dms = names.split_name(path)
        if dms:
            series = base
        else:
            file_format = names.format_by_suffix(path)
            series = "" if file_format and file_format.file_per_gulp else path
        first.setdefault((folder, series), path)
    return tuple(first.values())


# The DM plan


def _named_trials(parts: Sequence[Part]) -> Floats:
    """List the DMs in the names of files of one trial each, or none if any file's rows contradict its name.

    A name may have more decimals than the rows, which then get them too.
    """
    ranges = [(part, names.split_name(part.path).dms) for part in parts]
    trials = [(part, dms[0]) for part, dms in ranges if dms and dms[0] == dms[1]]
    finer = []  # the files whose name has more decimals
    for part, dm in trials:
        if len(part.runs) == 0:
            if len(part.events):
                return np.empty(0)
            continue
        printed = part.runs["dm"].tolist()
        if abs(printed[0] - dm) > DM_ROUNDING or len(set(printed)) > 1:
            return np.empty(0)
        if printed[0] != dm:
            finer.append((part, dm))
    # A merged file beside them would hold the same events under the rounded DMs, and they would then count twice.
    has_merged_file = len(trials) < len(parts)
    if finer and (has_merged_file or any(round(dm, 2) == dm for _, dm in finer)):
        return np.empty(0)
    for part, dm in finer:
        part.events["dm"] = part.runs["dm"] = dm
    return np.array([dm for _, dm in trials if abs(dm) < 1e6])


def _plan_of(runs: Table, sample_times: Floats, named_dms: Floats) -> Table:
    """Make PLAN rows for the trials with events, and for the empty ones that only the files' names tell of."""
    order = np.argsort(runs["dm"], kind="stable")
    sorted_dms = runs["dm"].take(order)
    starts = run_starts(sorted_dms)
    seen_dms = sorted_dms.take(starts)
    finest = np.fmin.reduceat(sample_times.take(order), starts)
    if not len(named_dms):
        return table_of(PLAN, len(seen_dms), dm=seen_dms, sample_time=finest)
    dms = np.union1d(seen_dms, named_dms)
    plan = table_of(PLAN, len(dms), dm=dms)
    plan["sample_time"][np.searchsorted(dms, seen_dms)] = finest
    return plan


def _sample_times(runs: Table, fallback: float | None) -> Floats:
    """Find the sample time of each RUN row in seconds, or NaN if nothing tells it.

    PRESTO's five columns tell it only as Time / Sample, which is most exact for a trial's latest event.
    """
    stated = runs["sample_time"]
    if stated.all():
        return stated
    dms, trial = np.unique(runs["dm"], return_inverse=True)
    time, sample = abs(runs["time"]), abs(runs["sample"])  # Both are negative before the start of the data.
    is_telling = (sample > 0) & (time > 1e-12 * sample) & (time < 1e3 * sample)
    sample = np.where(is_telling, sample, 0)
    latest_sample, latest_time = np.zeros((2, len(dms)))
    np.maximum.at(latest_sample, trial, sample)
    is_latest = is_telling & (sample == latest_sample[trial])
    np.maximum.at(latest_time, trial[is_latest], time[is_latest])

    per_trial = _shared_ratios(latest_time, latest_sample)
    per_trial[trial[stated > 0]] = stated[stated > 0]
    known = np.flatnonzero(np.isfinite(per_trial))
    if len(known) == 0:
        return np.full(len(runs), fallback or np.nan)
    # A trial whose rows do not tell takes the sample time of the nearest one whose rows do.
    nearest = np.rint(np.interp(dms, dms[known], np.arange(len(known)))).astype(int)
    per_run: Floats = per_trial[known[nearest]][trial]

    # Where two calls of the dedisperser share a trial, it has two sample times, one a multiple of the other.
    ratio = np.divide(time, sample * per_run, out=np.ones(len(runs)), where=sample >= 1000)
    factor = np.where(ratio >= 1, np.rint(ratio), 1 / np.rint(1 / np.minimum(ratio, 1)))
    per_run = np.where(abs(ratio / factor - 1) < _SAME, per_run * factor, per_run)
    return np.where(stated > 0, stated, per_run)


def _shared_ratios(time: Floats, sample: Floats) -> Floats:
    """Divide each trial's Time by its Sample, and give trials that agree the value of the most exact among them."""
    ratios: Floats = np.divide(time, sample, out=np.full(len(time), np.nan), where=sample > 0)
    unsettled = np.flatnonzero(sample > 0)
    for _ in range(_MAX_SAMPLE_TIMES):
        if len(unsettled) == 0:
            break
        best = unsettled[np.argmax(sample[unsettled])]
        error = min(_TIME_ROUNDING / sample[best], ratios[best] / 2)
        value = roundest(ratios[best] - error, ratios[best] + error)
        misfit = abs(time[unsettled] - value * sample[unsettled])
        agrees = misfit <= 2 * _TIME_ROUNDING + _SAME * time[unsettled]
        ratios[unsettled[agrees]] = value
        unsettled = unsettled[~agrees]
    return ratios
