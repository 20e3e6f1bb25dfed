"""Which beams' raw data have still to be checked, or checked again."""

import zlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from sps.base.result import Result
from sps.base.settings import Settings
from sps.confirm.match_files import BeamFiles, RawFinder
from sps.confirm.verdict import SEEN
from sps.errors import InputError
from sps.io.raw.observation import Injected, Observation, PathLike, open_with_settings
from sps.io.raw.packing import opened
from sps.notices import collecting, pass_on, warn


def open_unchecked(result: Result, paths: Iterable[str]) -> tuple[dict[str, Observation], set[str]]:
    """Open the new or changed raw data of each beam with candidates. Also name those whose data may be another's."""
    raws: dict[str, Observation] = {}
    unsure = set()
    unmatched = []
    finder = RawFinder([summary.beam for summary in result.store.summaries], paths)
    for name in dict.fromkeys(result.candidates["beam"].tolist()):
        files = _files_of(result, name, finder)
        if files is None:
            unmatched.append(name)
            continue
        is_same = tuple(map(str, files.paths)) == result.raw_files.get(name)
        try:
            with collecting() as notices:
                raw = open_beam(result, name, files.paths)
            if is_same and _is_checked(result, name, raw):
                continue
        except InputError as error:
            if not is_same:  # else whoever needs the data will say that they have gone
                warn(f"{error}; going on without it")
            continue
        pass_on(notices)
        raws[name] = raw
        if not (files.sure or is_same):
            unsure.add(name)
    if unmatched and finder.has_files:
        others = f", nor of {len(unmatched) - 1} more with candidates" if len(unmatched) > 1 else ""
        warn(f"no file of --raw is known to be of beam {unmatched[0]}{others}")
    return raws, unsure


def open_beam(result: Result, name: str, paths: Iterable[PathLike]) -> Observation:
    """Open a beam's raw files, with whatever was injected into them for its search."""
    raw = open_with_settings(paths, result.settings)
    if name in result.injectors:
        return Injected(**vars(raw), inject=result.injectors[name])
    if result.store.summary(name).beam.injected:
        raise InputError(raw.header.path, "it lacks the bursts that `sps inject` added for this search")
    return raw


def state_of(raw: Observation, settings: Settings) -> tuple[int, ...]:
    """What a check depends on: each file's size, and then a checksum of any mask, ignored channels and site."""
    sizes = []
    for path in raw.paths:
        with opened(path) as file:
            sizes.append(file.seek(0, 2))
    if raw.mask is None and raw.ignored is None and not settings.site:
        return tuple(sizes)
    checksum = zlib.crc32(ascii([settings.site, raw.mask and (raw.mask.start, raw.mask.interval_length)]).encode())
    for cells in (raw.mask.cells if raw.mask else None, raw.ignored):
        checksum = zlib.crc32(b"-" if cells is None else np.packbits(cells).tobytes(), checksum)
    return (*sizes, checksum)


def _files_of(result: Result, name: str, finder: RawFinder) -> BeamFiles | None:
    """A beam that was checked keeps its files, and gains any further parts. Only given files take their place.

    The files that sps itself searched give way to no others, for as long as they are there.
    """
    beam = result.store.summary(name).beam
    if beam.from_raw:
        own = BeamFiles(tuple(map(Path, result.raw_files.get(name, beam.files))), sure=True)
        return own if all(path.exists() for path in own.paths) else finder.find_given(beam) or own
    if name not in result.raw_files:
        return finder.find(beam)
    if given := finder.find_given(beam):
        return given
    earlier = tuple(map(Path, result.raw_files[name]))
    with collecting():
        nearby = finder.find_nearby(beam)
    return BeamFiles(nearby.paths if nearby and set(nearby.paths) > set(earlier) else earlier, sure=True)


def _is_checked(result: Result, name: str, raw: Observation) -> bool:
    if name in result.raw_sizes:
        return result.raw_sizes[name] == state_of(raw, result.settings)
    # Older stores kept no sizes. More data can change only a candidate that was not seen.
    settings = result.settings
    all_seen = (result.candidates["raw_check"][result.candidates["beam"] == name] == SEEN).all()
    return bool(all_seen) and not (settings.mask or settings.ignore_channels or settings.site)
