"""Decide for each observation whether its events or its raw data are searched, and name what is passed over."""

import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from sps.base.beam import Beam
from sps.base.names import named_pointing
from sps.base.settings import Settings
from sps.confirm.match_files import names_of
from sps.confirm.scans import SAME_TIME, date_in
from sps.errors import InputError, NoEventsError
from sps.io.events.discovery import Discovery
from sps.io.events.file_names import split_name
from sps.io.events.inputs import InputFiles, find_inputs, read_input
from sps.io.inf import read_inf
from sps.io.raw.index import list_given
from sps.io.raw.recognise import stems_of
from sps.io.raw.recordings import find_recordings
from sps.jobs.raw_search import RawInput, raw_inputs
from sps.notices import collecting, pass_on
from sps.physics import SECONDS_PER_DAY

_LIGHT_TIME = 520.0  # seconds by which a barycentred epoch can differ from the telescope's


class Inputs(NamedTuple):
    """What a run is to search, and a line on each kind of file that it leaves."""

    to_search: Sequence[InputFiles | RawInput]
    passed_over: Sequence[str] = ()


class _Observed(NamedTuple):
    """A beam of events, as far as is needed to tell which recording it came from."""

    beam: Beam
    duration: float  # seconds that its events are known to span


def choose_inputs(paths: Sequence[str], settings: Settings) -> Inputs:
    """Take all the events among some paths, and the raw data of each observation that has none there."""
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
    # A LOTAAS file is known by its name, so a survey's thousands need not be opened.
    observations = {named_pointing(item.name) for item in events} - {None, ""}
    in_doubt = [path for path in raw_files if named_pointing(Path(path).name) not in observations]
    with collecting() as notices:
        recordings = find_recordings(in_doubt)
    recordings = _without_events(recordings, events, settings)

    # Among events, a file that only looks like raw data must not fail the search.
    pass_on(notice._replace(is_failure=False) for notice in notices if recordings or notice.is_failure)
    searched = {path for beam in recordings for path in beam.files}
    left = [path for path in raw_files if path not in searched and not any(path in each.text for each in notices)]
    return Inputs([*events, *map(RawInput, recordings)], _passed_over(discovery, left))


def _passed_over(discovery: Discovery, raw_with_events: Sequence[str]) -> list[str]:
    reasons = {
        "its events were given. To search the raw data instead, give --search-raw": raw_with_events,
        "sps exported it. To search an export, give its own folder": discovery.exports,
        "the other files in its folder hold the same events": discovery.copies,
        "it holds neither events nor raw data that sps can read": discovery.unknown,
    }
    lines = []
    for reason, paths in reasons.items():
        if paths:
            others = f" (and {len(paths) - 1:,} more such files)" if len(paths) > 1 else ""
            lines.append(f"{os.path.relpath(paths[0])}{others}: not searched, since {reason}")
    return lines


def _without_events(recordings: list[Beam], events: Sequence[InputFiles], settings: Settings) -> list[Beam]:
    """Pick the recordings that none of the events were made from. No more events are read than it takes to tell."""
    for item in sorted(events, key=lambda item: item.inf is None):
        if not recordings:
            break
        for observed in _observed_in(item, settings):
            recordings = [recording for recording in recordings if not _is_made_from(observed, recording)]
    return recordings


def _observed_in(item: InputFiles, settings: Settings) -> Iterator[_Observed]:
    """Describe an input's beams, by its `.inf` if it has one. Its search will tell of any trouble."""
    observed = []
    with collecting(), suppress(InputError):
        if item.inf:
            observed.append(_Observed(Beam(item.name, read_inf(item.inf), item.paths[:1]), 0.0))
        elif not named_pointing(item.name):
            for given in read_input(item, settings):
                observed.append(_Observed(given.beam, float(given.events["time"].max(initial=0))))
    yield from observed or [_Observed(Beam(item.name, files=item.paths[:1]), 0.0)]


def _is_made_from(observed: _Observed, recording: Beam) -> bool:
    """Tell whether events are of a recording's observation: by time and band where both are dated, or else by name."""
    beam = observed.beam
    if beam.inf.epoch and recording.inf.epoch:  # A recorder may use one name for every night.
        return _overlap_in_time(observed, beam.inf.epoch, recording) and _overlap_in_band(beam, recording)
    names = names_of(beam) | {split_name(path).base for path in beam.files}
    if any(names.intersection(stems_of(Path(path))) for path in recording.files):
        return True
    start = date_in(beam.pointing)
    return bool(start and recording.inf.epoch and _overlap_in_time(observed, start, recording))


def _overlap_in_time(observed: _Observed, start: float, recording: Beam) -> bool:
    """Tell whether events that begin at an MJD share more with a recording than the seam between two scans."""
    inf = observed.beam.inf
    duration = max(observed.duration, (inf.n_samples or 0) * (inf.sample_time or 0))
    recorded = (recording.inf.n_samples or 0) * (recording.inf.sample_time or 0)
    lag = ((recording.inf.epoch or 0) - start) * SECONDS_PER_DAY
    if inf.barycentred:
        return -recorded - _LIGHT_TIME < lag < duration + _LIGHT_TIME
    seam = min(SAME_TIME, recorded / 2)
    return seam - recorded < lag < max(duration - seam, seam)


def _overlap_in_band(beam: Beam, recording: Beam) -> bool:
    one, other = beam.inf.band, recording.inf.band
    return not (one and other) or (one.low <= other.high and other.low <= one.high)
