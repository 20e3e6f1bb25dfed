"""The pointings that an output folder already holds, and where tonight's go among them."""

import os
import re
import shutil
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from sps.base.beam import Beam
from sps.base.names import (
    DONE_NAME,
    PAGE_NAME,
    PLOTS_NAME,
    RESULT_FILES,
    STORE_NAME,
    folder_names,
    named_pointing,
    unique,
)
from sps.errors import InputError, SpsError, cause_of
from sps.io.files.atomic import record, recorded, start_manifest
from sps.io.files.paths import last_part
from sps.io.results import store
from sps.io.results.folder import plots_in
from sps.io.results.loading import listed_pointings
from sps.notices import log
from sps.report.plot_stamps import outdate

_SUFFIXES = r"(_\d+-\d+MHz)?(_\d+)*"  # which tell apart the pointings of one name


def is_survey(top: Path) -> bool:
    """Tell whether a folder is the top of a survey, even if its own `sps.h5` is lost or was never reached."""
    kind = store.format_of(top / STORE_NAME)
    if kind in (store.FORMAT, store.SURVEY_FORMAT):
        return kind == store.SURVEY_FORMAT
    return any((folder / DONE_NAME).exists() for folder in _subfolders(top))


def held_pointings(top: Path) -> dict[str, Path]:
    """Each pointing's folder, by name: those in the top's list, and those that a run finished but never listed."""
    held = {name: folder for name, folder in listed_pointings(top).items() if (folder / STORE_NAME).exists()}
    listed = set(held.values())
    for folder in _subfolders(top):
        if folder in listed or not (folder / STORE_NAME).exists():
            continue
        name = name_of(folder)
        if name is None:
            if (folder / DONE_NAME).exists():  # damaged, which the tables will report
                held.setdefault(folder.name, folder)
        elif re.fullmatch(re.escape(folder_names([name])[0]) + _SUFFIXES, folder.name):  # and so no copy by the user
            held.setdefault(name if folder_names([name]) == [folder.name] else folder.name, folder)
    return held


def name_of(folder: Path) -> str | None:
    """The name of the one pointing whose result is in a folder."""
    try:
        return next(iter(store.load(folder / STORE_NAME).pointings))
    except (InputError, OSError):
        return None


def settled_names(
    tonight: Mapping[str, Sequence[Beam]], held: Mapping[str, Path], read: Mapping[Path, Sequence[Beam]]
) -> list[str]:
    """Name tonight's pointings so that one which is redone takes its own place, and a new one nobody's.

    Unless it is a LOTAAS id, a name is no proof: it depends on what else was given, and two nights can be "undated".
    `read` has the beams of the folders that were looked into already.
    """
    if all(named_pointing(beam.name) for beams in tonight.values() for beam in beams):
        return list(tonight)
    owners: dict[Hashable, str] = {}
    unreadable = set()
    for name, folder in held.items():
        try:
            stored = read.get(folder) or [summary.beam for summary in store.load(folder).store.summaries]
            owners |= dict.fromkeys(_marks(stored), name)
        except InputError:
            unreadable.add(name)
    settled: dict[str, str] = {}
    taken = set()
    for name, beams in tonight.items():
        earlier = [owners[mark] for mark in _marks(beams) if mark in owners]
        if not beams or name in unreadable:
            earlier.append(name)
        if free := [each for each in earlier if each not in taken]:
            settled[name] = name if name in free else free[0]
            taken.add(settled[name])
    new = [name for name in tonight if name not in settled]
    settled |= zip(new, unique(new, [*held, *settled.values()]), strict=True)
    return [settled[name] for name in tonight]


def folders_for(names: Sequence[str], held: Mapping[str, Path], top: Path) -> dict[str, Path]:
    """Each pointing's folder: the one that it has, or else a new one."""
    new = [name for name in names if name not in held]
    made = dict(zip(new, folder_names(new, [folder.name for folder in held.values()]), strict=True))
    return {name: held.get(name) or top / made[name] for name in names}


def move_down(top: Path) -> dict[str, Path]:
    """If the top holds one pointing, keep it as the survey's first, in a folder of its own. Returns that, by name."""
    name = name_of(top)
    if name is None:
        return {}
    stem = folder_names([name])[0]
    folder = top / folder_names([stem], os.listdir(top))[0]  # noqa: PTH208
    log.info("Moving the earlier result to %s", folder)
    try:
        folder.mkdir()
        start_manifest(folder)
        # The store goes last, since it is what makes a folder a result.
        for path in (*plots_in(top), *(top / own for own in (PAGE_NAME, DONE_NAME, *reversed(RESULT_FILES)))):
            if path.is_file() and not path.is_symlink():
                moved = folder / path.relative_to(top)
                moved.parent.mkdir(exist_ok=True)
                shutil.move(path, moved)
                if written := recorded(path):
                    record(moved, written)
    except OSError as error:
        raise SpsError(f"{folder}: cannot be written: {cause_of(error)}") from None
    outdate(store.load(folder), folder)
    with suppress(OSError):
        (top / PLOTS_NAME).rmdir()
    return {name if folder.name == stem else folder.name: folder}


def survey_above(folder: Path) -> Path | None:
    """The top of the survey that lists this folder as one of its pointings."""
    for path in (Path(os.path.abspath(folder)), folder.resolve()):  # noqa: PTH100 (a pointing may be a link)
        if path in listed_pointings(path.parent).values():
            return path.parent
    return None


def _subfolders(top: Path) -> list[Path]:
    return sorted(path for path in top.glob("[!.]*") if os.access(path, os.X_OK) and path.is_dir())


def _marks(beams: Iterable[Beam]) -> list[Hashable]:
    """Ways to know a beam again, the surest first. Its name is none, since that too depends on what else was given."""
    marks: list[Hashable] = []
    for beam in beams:
        files = beam.files or (beam.name,)
        when = beam.pointing, beam.inf.epoch
        marks.append((files, when, beam.inf.band))
        if any(when):  # the files may have been moved
            marks.append((tuple(map(last_part, files)), when, beam.inf.band))
        marks.append((files, when))  # --band may have been corrected
    return marks
