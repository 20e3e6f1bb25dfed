"""The pointings that an output folder already holds, and where those of this run go among them."""

import os
import re
import shutil
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from sps.base.beam import Beam
from sps.base.names import BURSTS_NAME, COMPONENTS_NAME, LEDGER_NAME, PAGE_NAME, PLOTS_NAME, RESULT_FILES, STORE_NAME
from sps.base.pointing_names import folder_names, named_pointing, unique
from sps.confirm.match_files import may_be_one_beam, start_of
from sps.errors import InputError, SpsError, cause_of
from sps.io.files.atomic import record, recorded, start_manifest
from sps.io.files.paths import last_part
from sps.io.raw.fingerprint import recording_in
from sps.io.results import store
from sps.io.results.folder import plots_in
from sps.io.results.injections import INJECTED
from sps.io.results.loading import listed_pointings
from sps.jobs.ledger import read_ledger, write_ledger
from sps.notices import log
from sps.physics import SECONDS_PER_DAY

_SUFFIXES = r"(_\d+-\d+MHz)?(_\d+)*"  # These tell apart the folders of pointings that have one name.


def is_survey(folder: Path) -> bool:
    """Tell whether a folder holds a survey, even if its `sps.h5` is lost or the first run never came to write it."""
    kind = store.format_of(folder / STORE_NAME)
    if kind in (store.FORMAT, store.SURVEY_FORMAT):
        return kind == store.SURVEY_FORMAT
    return any(read_ledger(below).in_survey for below in _subfolders(folder))


def survey_above(folder: Path) -> Path | None:
    """Find the folder of the survey that lists this one among its pointings."""
    for path in (Path(os.path.abspath(folder)), folder.resolve()):  # noqa: PTH100 (a pointing may be a link)
        if path in listed_pointings(path.parent).values():
            return path.parent
    return None


def held_pointings(survey_folder: Path) -> dict[str, Path]:
    """Find each pointing's folder, by name: those that the survey lists, and those that a killed run left unlisted."""
    listed = listed_pointings(survey_folder)
    held = {name: folder for name, folder in listed.items() if (folder / STORE_NAME).exists()}
    unlisted = set(_subfolders(survey_folder)) - set(held.values())
    for folder in sorted(folder for folder in unlisted if (folder / STORE_NAME).exists()):
        name = name_of(folder)
        if name is None:
            if read_ledger(folder).in_survey:  # Its store is damaged, which the survey's tables will report.
                held.setdefault(folder.name, folder)
            continue
        # A folder under any other name is a copy that the user made.
        (usual,) = folder_names([name])
        if re.fullmatch(re.escape(usual) + _SUFFIXES, folder.name):
            held.setdefault(name if folder.name == usual else folder.name, folder)
    return held


def name_of(folder: Path) -> str | None:
    """Name the one pointing whose result is in a folder."""
    try:
        return next(iter(store.load(folder / STORE_NAME).pointings))
    except (InputError, OSError):
        return None


def beams_in(folder: Path) -> list[Beam]:
    """List the beams of the pointing in a folder, or none if its store cannot be read."""
    try:
        return [summary.beam for summary in store.load(folder / STORE_NAME).store.summaries]
    except (InputError, OSError):
        return []


def is_injected(beam: Beam) -> bool:
    """Tell whether `sps inject` searched a beam, even in a round that added no burst to it."""
    return beam.from_raw and beam.name.endswith(INJECTED)


def is_same_recording(one: Beam, other: Beam) -> bool:
    """Tell whether two beams can be of the same data. They can, unless the fingerprints of both say otherwise."""
    if one.digests and other.digests and one.from_raw == other.from_raw:
        return not set(map(recording_in, one.digests)).isdisjoint(map(recording_in, other.digests))
    return True


def refuse_to_mix(folder: Path, injected: bool, joins_survey: bool) -> None:
    """Keep injected bursts from replacing real candidates, and either kind from joining a survey of the other."""
    survey_folder = survey_above(folder) or folder
    if not injected and not (joins_survey or survey_folder != folder):
        return
    for pointing in (folder, *held_pointings(survey_folder).values()):
        beams = beams_in(pointing)
        if beams and is_injected(beams[0]) != injected:
            if injected:
                raise InputError(folder, "holds the result of a real search, which would be lost: change --out")
            raise InputError(folder, "holds the bursts of `sps inject`, which would pass for real ones: change --out")
        if beams and not injected:  # One real pointing speaks for a survey that may have thousands.
            return


def settled_names(
    given: Mapping[str, Sequence[Beam]], held: Mapping[str, Path], read: Mapping[Path, Sequence[Beam]]
) -> list[str]:
    """Name this run's pointings so that one which is searched again takes its old place, and a new one nobody's.

    Unless it is a LOTAAS id, a name is no proof: it depends on what else was given, and two nights can be "undated".
    `read` has the beams of the folders that were looked into already.
    """
    if all(named_pointing(beam.name) for beams in given.values() for beam in beams):
        return list(given)
    known: dict[Hashable, list[tuple[str, Beam]]] = {}
    by_start: dict[tuple[int, bool], list[tuple[str, Beam]]] = defaultdict(list)
    unreadable = set()
    for name, folder in held.items():
        beams = read.get(folder) or beams_in(folder)
        if not beams:
            unreadable.add(name)
        for mark, beam in _marks(beams):
            known.setdefault(mark, []).insert(0, (name, beam))
        for beam in beams:
            if (second := _second_of(beam)) is not None:
                by_start[second, beam.from_raw].append((name, beam))

    settled: dict[str, str] = {}
    taken = set()
    for name, beams in given.items():
        places = [
            old_name
            for mark, beam in _marks(beams)
            for old_name, old_beam in known.get(mark, ())
            if is_same_recording(old_beam, beam)
        ]
        if not places:
            places = _of_the_other_kind(beams, by_start)
        if not beams or name in unreadable:
            places.append(name)
        if free := [place for place in places if place not in taken]:
            settled[name] = name if name in free else free[0]
            taken.add(settled[name])
    new = [name for name in given if name not in settled]
    settled |= zip(new, unique(new, [*held, *settled.values()]), strict=True)
    return [settled[name] for name in given]


def folders_for(names: Sequence[str], held: Mapping[str, Path], survey_folder: Path) -> dict[str, Path]:
    """Give each pointing the folder that it has, or else a new one."""
    new = [name for name in names if name not in held]
    made = dict(zip(new, folder_names(new, [folder.name for folder in held.values()]), strict=True))
    return {name: held.get(name) or survey_folder / made[name] for name in names}


def move_down(survey_folder: Path) -> dict[str, Path]:
    """If the folder holds a lone pointing, keep that as the survey's first, in a folder of its own. Returns it."""
    name = name_of(survey_folder)
    if name is None:
        return {}
    (usual,) = folder_names([name])
    folder = survey_folder / folder_names([usual], os.listdir(survey_folder))[0]  # noqa: PTH208
    log.info("Moving the earlier result to %s", folder)
    try:
        folder.mkdir()
        start_manifest(folder)
        # The store goes last, since it is what makes a folder a result.
        names = BURSTS_NAME, COMPONENTS_NAME, PAGE_NAME, LEDGER_NAME, *reversed(RESULT_FILES)
        for path in (*plots_in(survey_folder), *(survey_folder / each for each in names)):
            if path.is_file() and not path.is_symlink():
                moved = folder / path.relative_to(survey_folder)
                moved.parent.mkdir(exist_ok=True)
                shutil.move(path, moved)
                if written := recorded(path):
                    record(moved, written)
    except OSError as error:
        raise SpsError(f"{folder}: cannot be written: {cause_of(error)}") from None
    write_ledger(folder, replace(read_ledger(folder), in_survey=True))
    with suppress(OSError):
        (survey_folder / PLOTS_NAME).rmdir()
    return {name if folder.name == usual else folder.name: folder}


def _subfolders(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("[!.]*") if os.access(path, os.X_OK) and path.is_dir())


def _second_of(beam: Beam) -> int | None:
    """Round a beam's start at the telescope to a whole second."""
    mjd = start_of(beam)
    return round(mjd * SECONDS_PER_DAY) if mjd else None


def _of_the_other_kind(beams: Iterable[Beam], by_start: Mapping[tuple[int, bool], list[tuple[str, Beam]]]) -> list[str]:
    """Name the pointings that hold these very observations, from raw data where these are events, or the reverse."""
    names = []
    for beam in beams:
        if (second := _second_of(beam)) is not None:
            held = [each for lag in (0, -1, 1) for each in by_start.get((second + lag, not beam.from_raw), ())]
            names += [name for name, old_beam in held if may_be_one_beam(beam, old_beam)]
    return names


def _marks(beams: Iterable[Beam]) -> list[tuple[Hashable, Beam]]:
    """List the ways to know each beam again, the surest first. Its name is none, as it depends on the other inputs."""
    marks: list[tuple[Hashable, Beam]] = []
    for beam in beams:
        files = beam.files or (beam.name,)
        when = beam.pointing, beam.inf.epoch
        marks.append(((files, when, beam.inf.band), beam))
        if beam.from_raw and beam.digests:  # Raw data may have been renamed, or have gained a further part.
            marks.append((recording_in(beam.digests[0]), beam))
        if any(when):  # The files may have been moved.
            marks.append(((tuple(map(last_part, files)), when, beam.inf.band), beam))
        marks.append(((files, when), beam))  # The user may have corrected --band.
    return marks
