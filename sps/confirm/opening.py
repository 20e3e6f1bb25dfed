"""Open the raw data of a result's beams: those that have still to be checked, and never another observation's."""

import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from sps.base.result import Result
from sps.base.settings import Settings
from sps.confirm.match_files import BeamFiles, RawFinder
from sps.confirm.readings import as_searched
from sps.confirm.verdict import SEEN
from sps.errors import InputError
from sps.io.raw.fingerprint import fingerprint_of, still_holds
from sps.io.raw.observation import Injected, Observation, PathLike, open_spectra, open_with_settings
from sps.io.raw.recognise import open_file
from sps.io.raw.recordings import SAME_TIME
from sps.notices import collecting, pass_on, warn

_REPLACED = "is not the recording that was searched: another has taken its name"
_CLOCK_SLACK = 600.0  # seconds, which cover the light's time to the barycentre and a sweep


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
        has_same_names = tuple(map(str, files.paths)) == result.raw_files.get(name)
        is_rewritten = _replaced_file(result, name, files.paths) is not None
        try:
            with collecting() as notices:
                raw = (
                    _open_rewritten(result, name, files.paths) if is_rewritten else open_beam(result, name, files.paths)
                )
            if has_same_names and not is_rewritten and _is_checked(result, name, raw):
                continue
        except InputError as error:
            if not has_same_names:  # Otherwise whoever needs the data will say that they have gone.
                warn(f"{error}; going on without it")
            continue
        pass_on(notices)
        raws[name] = raw
        if is_rewritten or not (files.sure or has_same_names):
            unsure.add(name)
    if unmatched and finder.has_files:
        others = f", nor of {len(unmatched) - 1} more with candidates" if len(unmatched) > 1 else ""
        warn(f"no file of --raw is known to be of beam {unmatched[0]}{others}")
    return raws, unsure


def open_beam(result: Result, name: str, paths: Iterable[PathLike]) -> Observation:
    """Open a beam's raw files as its search read them. Raises InputError if another recording has taken their place."""
    paths = list(paths)
    beam = result.store.summary(name).beam
    if not paths:
        if name not in result.spectra:
            raise InputError(name, "its raw data were searched in memory, and are not stored")
        return _as_stated(as_searched(open_spectra(result.spectra[name], result.settings), beam), result.settings)
    if replaced := _replaced_file(result, name, paths):
        raise InputError(replaced, _REPLACED)
    raw = as_searched(open_files(paths, result.settings), beam)
    if name in result.injectors:
        return Injected(**vars(raw), inject=result.injectors[name])
    if beam.injected:
        raise InputError(raw.header.path, "it lacks the bursts that `sps inject` added for this search")
    return raw


def open_files(paths: Iterable[PathLike], settings: Settings) -> Observation:
    """Open one beam's raw files with all that the settings say of them."""
    return _as_stated(open_with_settings(paths, settings), settings)


def _as_stated(raw: Observation, settings: Settings) -> Observation:
    if settings.coherent_dm is None:
        return raw
    return replace(raw, header=replace(raw.header, coherent_dm=settings.coherent_dm))


def with_checked_files(result: Result, raws: Mapping[str, Observation]) -> Result:
    """Note in a result that some beams, by name, were checked in these raw data."""
    files = {name: () if name in result.spectra else tuple(map(str, raw.paths)) for name, raw in raws.items()}
    states = {name: _state_of(raw, result.settings) if files[name] else () for name, raw in raws.items()}
    return replace(
        result,
        raw_files=result.raw_files | files,
        raw_sizes=result.raw_sizes | states,
        raw_digests=result.raw_digests | {name: tuple(map(fingerprint_of, paths)) for name, paths in files.items()},
    )


def has_lost_raw_data(result: Result, name: str) -> bool:
    """Tell whether the raw files in which a beam was checked are gone, or hold another recording now."""
    paths = result.raw_files.get(name)
    if not paths:  # It was never checked, or else in spectra from memory.
        return paths is not None and name not in result.spectra
    return not all(Path(path).exists() for path in paths) or _replaced_file(result, name, paths) is not None


def are_still_there(paths: Sequence[str], digests: Sequence[str]) -> bool:
    """Tell whether raw files exist and, if their fingerprints are known, still hold the same recording."""
    if not all(Path(path).exists() for path in paths):
        return False
    return not any(map(_holds_another, paths, digests))


def _state_of(raw: Observation, settings: Settings) -> tuple[int, ...]:
    """List what else a check depends on: each file's size, then a checksum of any mask, ignored channels and site."""
    sizes = tuple(path.stat().st_size for path in raw.paths)
    if raw.mask is None and raw.ignored is None and not settings.site:
        return sizes
    checksum = zlib.crc32(ascii([settings.site, raw.mask and (raw.mask.start, raw.mask.interval_length)]).encode())
    for cells in (raw.mask.cells if raw.mask else None, raw.ignored):
        checksum = zlib.crc32(b"-" if cells is None else np.packbits(cells).tobytes(), checksum)
    return (*sizes, checksum)


def _replaced_file(result: Result, name: str, paths: Iterable[PathLike]) -> str | None:
    """Find a file that has the name of one in which a beam was searched or checked, but holds other data."""
    beam = result.store.summary(name).beam
    checked = result.raw_files.get(name, ())
    digests = dict(zip(checked, result.raw_digests.get(name, ()), strict=False))
    if beam.from_raw:
        digests |= zip(beam.files, beam.digests, strict=False)
    for path in map(str, paths):
        if path in digests and _holds_another(path, digests[path]):
            return path
    # A store of an earlier release has no fingerprints, so only the date can tell.
    first = (beam.files if beam.from_raw and not checked else checked)[:1]
    if not digests and first and first[0] in map(str, paths) and _is_of_another_time(result, name, first[0]):
        return first[0]
    return None


def _holds_another(path: str, digest: str) -> bool:
    try:
        return not still_holds(path, digest)
    except InputError:  # Whoever opens it will say what is wrong.
        return False


def _is_of_another_time(result: Result, name: str, path: PathLike) -> bool:
    """Tell whether a beam's first raw file starts at another time than when it was searched or checked."""
    try:
        with collecting():
            header = open_file(Path(path)).header
    except InputError:
        return False
    beam = result.store.summary(name).beam
    if beam.from_raw and str(path) == beam.files[0]:
        return abs(header.seconds_to(beam.inf.epoch)) > SAME_TIME
    pulses = result.pulses[result.pulses["beam"] == name]
    pulses = pulses[np.isfinite(pulses["mjd"] + pulses["raw_time"])]
    return len(pulses) > 0 and abs(header.seconds_to(pulses["mjd"][0]) - pulses["raw_time"][0]) > _CLOCK_SLACK


def _open_rewritten(result: Result, name: str, paths: Sequence[Path]) -> Observation:
    """Open files that have changed since the check, if they may be a mended copy of the same observation.

    That is allowed only beside another program's events. Our own events belong to the very samples that we searched.
    """
    if result.store.summary(name).beam.from_raw or _is_of_another_time(result, name, paths[0]):
        raise InputError(paths[0], _REPLACED)
    return open_files(paths, result.settings)


def _files_of(result: Result, name: str, finder: RawFinder) -> BeamFiles | None:
    """Find a beam's raw files. If it was checked before, it keeps its files unless the user gives others.

    It gains any further parts of them. The files that sps itself searched give way to none while they are there.
    """
    beam = result.store.summary(name).beam
    if beam.from_raw:
        searched = BeamFiles(tuple(map(Path, result.raw_files.get(name, beam.files))), sure=True)
        is_at_hand = all(path.exists() for path in searched.paths) if searched.paths else name in result.spectra
        if is_at_hand and not _replaced_file(result, name, searched.paths):
            return searched
        return finder.find_given(beam) or searched
    if name not in result.raw_files:
        return finder.find(beam)
    if given := finder.find_given(beam):
        return given
    earlier = tuple(map(Path, result.raw_files[name]))
    with collecting():
        nearby = finder.find_nearby(beam)
    return BeamFiles(nearby.paths if nearby and set(nearby.paths) > set(earlier) else earlier, sure=True)


def _is_checked(result: Result, name: str, raw: Observation) -> bool:
    if name in result.spectra:
        return name in result.raw_sizes
    if name in result.raw_sizes:
        return result.raw_sizes[name] == _state_of(raw, result.settings)
    # Older stores kept no sizes. More data can change only a candidate that was not seen.
    settings = result.settings
    all_seen = (result.candidates["raw_check"][result.candidates["beam"] == name] == SEEN).all()
    return bool(all_seen) and not (settings.mask or settings.ignore_channels or settings.site)
