"""Decide for each observation whether its events or its raw data are searched, and name what is passed over."""

import os
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sps.base import lotaas
from sps.base.beam import Beam, duration_of
from sps.base.pointing_names import pointing_names
from sps.base.settings import Settings
from sps.base.tables import Floats, Mask
from sps.confirm.match_files import RawFinder, bears_name, events_folder, may_be_one_beam, start_of
from sps.errors import InputError, NoEventsError, escape_controls
from sps.io.events.discovery import Discovery
from sps.io.events.inputs import InputFiles, find_inputs, read_input
from sps.io.inf import read_inf
from sps.io.raw.index import list_given
from sps.io.raw.recognise import without_depth
from sps.io.raw.recordings import SAME_TIME, find_recordings
from sps.jobs.raw_search import RawInput, raw_inputs
from sps.notices import collecting, log, pass_on, warn
from sps.physics import SECONDS_PER_DAY

_LIGHT_TIME = 520.0  # seconds by which a barycentred epoch can differ from the telescope's
_MOST_NAMED = 3  # files in a line that tells of many


class Inputs(NamedTuple):
    """What a run is to search, and a line on each kind of file that it leaves."""

    to_search: Sequence[InputFiles | RawInput]
    passed_over: Sequence[str] = ()


class _Observed(NamedTuple):
    """A beam of events, as far as is needed to tell which recordings it came from."""

    beam: Beam
    times: Floats  # of its events, in seconds from its start and in order; empty if they were not read


def choose_inputs(paths: Sequence[str], settings: Settings) -> Inputs:
    """Take all the events among some paths, and each recording of raw data that none of them were made from."""
    if settings.search_raw:
        return Inputs(raw_inputs(paths))
    discovery = Discovery()
    try:
        events = find_inputs(paths, discovery)
    except NoEventsError as error:
        return Inputs(raw_inputs(discovery.raw_files, error), _passed_over(discovery, []))

    # Files that the user also gave after --raw are there for the check.
    for_the_check = set(map(Path.resolve, list_given(settings.raw).files)) if settings.raw else set()
    raw_files = [path for path in discovery.raw_files if Path(path).resolve() not in for_the_check]
    recordings, with_events = _sort_recordings(raw_files, events, settings)
    return Inputs([*events, *map(RawInput, recordings)], _passed_over(discovery, with_events))


def _sort_recordings(
    raw_files: Sequence[str], events: Sequence[InputFiles], settings: Settings
) -> tuple[list[Beam], list[str]]:
    """Return the recordings that have no events, and the files of those that have."""
    # A LOTAAS beam is known by its name, so a survey's thousands of files need not be opened.
    lotaas_beams = {lotaas.parse_name(item.name) for item in events} - {None}
    taken = {_copy_key(path) for path in raw_files if lotaas.parse_name(Path(path).name) in lotaas_beams}
    observed = []
    if any(_copy_key(path) not in taken for path in raw_files):
        observed = [each for item in events for each in _observed_in(item, settings)]
    by_name = _matched_by_name([each.beam for each in observed])
    taken |= {_copy_key(path) for paths in by_name for path in paths}

    # The other files of a folder are opened too, since one that is left may be a further part of a taken one.
    folders = {Path(path).parent for path in raw_files if _copy_key(path) not in taken}
    with collecting() as notices:
        recordings = find_recordings(path for path in raw_files if Path(path).parent in folders)
    is_taken = np.array([not taken.isdisjoint(map(_copy_key, beam.files)) for beam in recordings], bool)
    _take_by_time(observed, by_name, recordings, is_taken)
    in_doubt = _in_doubt([each.beam for each, paths in zip(observed, by_name, strict=True) if not paths], recordings)
    to_search = []
    for index, recording in enumerate(recordings):
        if is_taken[index]:
            taken.update(map(_copy_key, recording.files))
        elif index in in_doubt:
            advice = "If so, give it after --raw; if not, search it alone"
            warn(f"{recording.files[0]}: not searched, since {in_doubt[index]} may be its events. {advice}")
        else:
            to_search.append(recording)

    with_events = [path for path in raw_files if _copy_key(path) in taken]
    # Among events, a file that only looks like raw data must not fail the search.
    named = set(with_events)
    about_others = [notice for notice in notices if notice.text.partition(": ")[0] not in named]
    pass_on(notice._replace(is_failure=False) for notice in about_others)
    return to_search, with_events


def _copy_key(path: str | Path) -> tuple[Path, str]:
    """Make what the copies of a file in other formats or depths have in common."""
    return Path(path).parent, without_depth(Path(path))


def _observed_in(item: InputFiles, settings: Settings) -> list[_Observed]:
    """Describe an input's beams, by its `.inf` or its name where that is enough. Its search tells of any trouble."""
    unread = np.zeros(0)
    observed = []
    with collecting(), suppress(InputError):
        if item.inf and not item.optional:
            return [_Observed(Beam(item.name, read_inf(item.inf), item.paths[:1]), unread)]
        if lotaas.parse_name(item.name):
            return []
        for given in read_input(item, settings):
            times = np.sort(given.events["time"]) if given.beam.clustered else unread
            observed.append(_Observed(given.beam, times))
    return observed


def _matched_by_name(beams: Sequence[Beam]) -> list[tuple[Path, ...]]:
    """For each beam, find the raw files beside its events that bear its name, as the raw check will."""
    pointings: dict[str, list[int]] = defaultdict(list)
    for index, name in enumerate(pointing_names(beams)):
        pointings[name].append(index)
    matched: list[tuple[Path, ...]] = [()] * len(beams)
    with collecting():
        for indices in pointings.values():
            finder = RawFinder([beams[index] for index in indices])
            for index in indices:
                files = finder.find_nearby(beams[index])
                if files and (files.sure or bears_name(files.paths[0], beams[index])):
                    matched[index] = files.paths
    return matched


def _take_by_time(
    observed: Sequence[_Observed], by_name: Sequence[tuple[Path, ...]], recordings: Sequence[Beam], is_taken: Mask
) -> None:
    """Mark the recordings that were made at the time, place and band of some events.

    A beam has one recording at a time. So if only some beams of a receiver have events, the others stay unmarked.
    """
    starts = np.array([beam.inf.epoch or np.nan for beam in recordings]) * SECONDS_PER_DAY
    ends = starts + [duration_of(beam.inf) for beam in recordings]
    seams = np.minimum(SAME_TIME, (ends - starts) / 2)  # by which two scans in a row may seem to overlap
    index_of = {_copy_key(path): index for index, beam in enumerate(recordings) for path in beam.files}
    for (beam, times), paths in zip(observed, by_name, strict=True):
        mjd = start_of(beam)
        if not mjd or is_taken.all():
            continue
        start = mjd * SECONDS_PER_DAY
        if len(times):  # A list may have been made from many short files.
            is_on_time = times.searchsorted(ends - start) > times.searchsorted(starts - start)
        else:
            is_on_time = (start < ends - seams) & (starts < start + np.maximum(duration_of(beam.inf) - seams, seams))
        mine = [index_of[key] for key in map(_copy_key, paths) if key in index_of]
        free = np.flatnonzero(is_on_time & ~is_taken).tolist()
        for index in sorted(free, key=lambda index: not bears_name(Path(recordings[index].files[0]), beam)):
            is_simultaneous = (starts[mine] < ends[index] - seams[index]) & (starts[index] < ends[mine] - seams[index])
            is_elsewhere = bool(paths) and not mine and not len(times)  # Its own file is in another folder.
            if may_be_one_beam(beam, recordings[index]) and not (is_simultaneous.any() or is_elsewhere):
                is_taken[index] = True
                mine.append(index)


def _in_doubt(unmatched: Sequence[Beam], recordings: Sequence[Beam]) -> dict[int, str]:
    """Find the recordings that may have made the events beside them, where no date can tell. Names those events."""
    by_folder: dict[Path, list[int]] = defaultdict(list)
    for index, recording in enumerate(recordings):
        by_folder[Path(recording.files[0]).parent].append(index)
    in_doubt = {}
    for beam in unmatched:
        indices = by_folder.get(events_folder(beam) or Path(), [])
        for index in indices:
            recording = recordings[index]
            if beam.inf.epoch and recording.inf.epoch:
                # An `.inf` may be wrong about having been barycentred, or about the direction that was used.
                is_near = abs(beam.inf.epoch - recording.inf.epoch) * SECONDS_PER_DAY < _LIGHT_TIME
                may_be = is_near and beam.inf.barycentred and bears_name(Path(recording.files[0]), beam)
            else:
                may_be = len(indices) == 1 and may_be_one_beam(beam, recording)
            if may_be:
                in_doubt[index] = Path(beam.files[0]).name
    return in_doubt


def _passed_over(discovery: Discovery, raw_with_events: Sequence[str]) -> list[str]:
    reasons = {
        "raw data whose events were given. To search them instead, give --search-raw": raw_with_events,
        "exported by sps. To search an export, give its own folder": discovery.exports,
        "the other files in that folder hold the same events": discovery.copies,
        "neither events nor raw data that sps can read": discovery.unknown,
    }
    lines = []
    for reason, paths in reasons.items():
        names = [os.path.relpath(path) for path in paths]
        for name in names[_MOST_NAMED:]:
            log.info("Not searched: %s", escape_controls(name))
        if names:
            more = f" and {len(names) - _MOST_NAMED:,} more (see --verbose)" if len(names) > _MOST_NAMED else ""
            lines.append(f"not searched: {', '.join(names[:_MOST_NAMED])}{more}: {reason}")
    return lines
