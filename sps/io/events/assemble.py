"""Join the parts of one beam: widths to seconds, and out with what is no event."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sps.base.beam import Beam, BeamInput, Inf
from sps.base.events import without_repeats
from sps.base.tables import EVENT, EventTable, Floats, Mask, joined
from sps.errors import InputError
from sps.io.events import file_names as names
from sps.io.events.parts import RUN, Part
from sps.io.events.sample_times import plan_of, sample_times
from sps.notices import warn

_DM_ROUNDING = 0.00501  # PRESTO prints two decimals
_MAX_NOTES = 5

_FLASHES = 20  # the brightest, which are looked at
_CLEAR = 2.5  # S/N above the faintest row: noise seldom gets there, and a pulse that does is seen in many trials
_FEWEST_DMS = 5
_TARGETED = 20  # trials
_SURE = 0.75  # share of the flashes that agree


def assemble(beam: Beam, parts: Sequence[Part]) -> BeamInput:
    """Join a beam's parts. They are used up: their arrays may be changed in place."""
    notes = [note for part in parts for note in part.notes]
    for note in notes[:_MAX_NOTES]:
        warn(note, n_beams=1)
    if len(notes) > _MAX_NOTES:
        warn(f"{beam.name}: {len(notes) - _MAX_NOTES} more warnings like these")
    parts = sorted(parts, key=lambda part: len(part.runs) == 0)
    named = np.empty(0) if beam.clustered else _named_trials(parts)
    events = joined((part.events for part in parts), EVENT)
    runs = joined((part.runs for part in parts), RUN)
    times = sample_times(runs, beam.inf.sample_time)
    if not runs["sample_time"].all():
        if np.isnan(times).any():
            raise InputError(parts[0].path, "widths are in samples, but neither the rows nor an .inf give their length")
        if not (runs["sample"].any() or runs["sample_time"].any()):
            warn(f"{beam.name}: the rows do not tell their sample time, so widths assume that of the .inf")
        events["width"][: runs["size"].sum()] *= np.repeat(np.where(runs["sample_time"], 1, times), runs["size"])

    finite = np.isfinite(events["snr"])
    if not finite.all():
        first = events[np.argmin(finite)]
        warn(
            f"{beam.name}: left out {_count(~finite)} whose S/N is inf or nan, which blank data cause;"
            f" the first is at DM {first['dm']:g}, {first['time']:.3f} s"
        )
        events = events[finite]
    if len(beam.inf.on_bins) > 1 and (padded := _in_padding(events, beam.inf)).any():
        warn(f"{beam.name}: left out {_count(padded)} in the padding that the .inf lists")
        events = events[~padded]
    if beam.clustered:  # lists repeat their rows, and a pulse must count once
        events = without_repeats(events)
    plan = None if beam.clustered else plan_of(runs, times, named)
    files = _one_per_series(sorted(part.path for part in parts))
    return BeamInput(replace(beam, files=tuple(files)), events, plan)


def _named_trials(parts: Sequence[Part]) -> Floats:
    """List the DMs in the names of one-trial files, if the rows bear them out, and give rows their extra decimals."""
    ranges = [(part, names.split_name(part.path).dms) for part in parts]
    trials = [(part, dms[0]) for part, dms in ranges if dms and dms[0] == dms[1]]
    finer = []
    for part, dm in trials:
        if len(part.runs) == 0:
            if len(part.events):
                return np.empty(0)
            continue
        printed = part.runs["dm"].tolist()
        if abs(printed[0] - dm) > _DM_ROUNDING or len(set(printed)) > 1:
            return np.empty(0)
        if printed[0] != dm:
            finer.append((part, dm))
    # A merged file beside them holds the same events under the rounded DMs.
    if finer and (len(trials) < len(parts) or any(round(dm, 2) == dm for _, dm in finer)):
        return np.empty(0)
    for part, dm in finer:
        part.events["dm"] = part.runs["dm"] = dm
    return np.array([dm for _, dm in trials if abs(dm) < 1e6])


def _in_padding(events: EventTable, inf: Inf) -> Mask:
    if inf.sample_time is None:
        return np.zeros(len(events), bool)
    on = np.array(sorted(inf.on_bins), float)
    starts = (on[:-1, 1] + 0.5) * inf.sample_time
    stops = (on[1:, 0] - 0.5) * inf.sample_time
    # Real data last longer at a lower DM than the .inf's own.
    slack = inf.band.sweep * np.maximum(inf.dm - events["dm"], 0) if inf.band and inf.dm else 0
    gap = np.searchsorted(starts, events["time"]) - 1
    return np.asarray((gap >= 0) & (events["time"] - slack > starts[gap]) & (events["time"] < stops[gap]))


def _one_per_series(paths: list[str]) -> list[str]:
    """Keep the first of a folder's files that differ only in DM, or in their gulp's time stamp."""
    first: dict[tuple[str, str], str] = {}
    for path in paths:
        folder, base, dms = names.split_name(path)
        if dms:
            series = base
        else:
            file_format = names.format_by_suffix(path)
            series = "" if file_format and file_format.file_per_gulp else path
        first.setdefault((folder, series), path)
    return list(first.values())


def _count(chosen: Mask) -> str:
    return "1 event" if chosen.sum() == 1 else f"{chosen.sum():,} events"


def looks_clustered(name: str, beams: Sequence[EventTable]) -> bool:
    """Whether each row of a table is a pulse. Among events, a bright flash is seen at many DMs at once.

    The answer is one for all the table's beams, since a quiet beam of events has only lone rows. In doubt it is yes,
    which costs false candidates, where a wrong no would cost every pulse.
    """
    rows = joined(beams, EVENT)
    beam = np.repeat(np.arange(len(beams)), [len(events) for events in beams])
    if len(rows) == 0:
        return False
    n_dms = len(np.unique(rows["dm"]))
    # A search of a few trials around a known DM leaves a pulse no room for many events.
    is_targeted = n_dms <= _TARGETED and len(rows) >= _FEWEST_DMS * n_dms
    fewest = 2 if is_targeted else _FEWEST_DMS
    snr = rows["snr"]
    left = np.flatnonzero(snr >= min(snr.min() + _CLEAR, snr.max()))
    is_lone: list[bool] = []
    while len(left) and len(is_lone) < _FLASHES:
        peak = left[np.argmax(snr[left])]
        own = beams[beam[peak]]
        at_once = abs(own["time"] - rows["time"][peak]) <= 2 * rows["width"][peak]
        is_lone.append(len(np.unique(own["dm"][at_once])) < fewest)
        # Its wings are wider than its peak, and are the same flash.
        apart = abs(rows["time"][left] - rows["time"][peak]) > 2 * (rows["width"][left] + rows["width"][peak])
        left = left[apart | (beam[left] != beam[peak])]
    share = float(np.mean(is_lone))
    clustered = share >= 0.5
    if 1 - _SURE < share < _SURE:
        taken, other = ("whole pulses", "no") if clustered else ("events", "yes")
        warn(f"{name}: its rows were taken to be {taken}. If they are not, give --clustered {other}")
    return clustered
