"""From the user's paths to beams of raw data: which files there are, and which of them make one recording."""

import math
import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise, takewhile, zip_longest
from pathlib import Path
from typing import TypeAlias

from sps.base import lotaas
from sps.base.beam import Beam, Inf
from sps.base.sky import separation
from sps.base.spectra import Header, RawFile
from sps.errors import InputError
from sps.io.files.paths import expanded
from sps.io.raw.arrays import Spectra, as_file
from sps.io.raw.fingerprint import fingerprint
from sps.io.raw.lofar import description_of
from sps.io.raw.observation import join
from sps.io.raw.packing import NoSpectraError
from sps.io.raw.recognise import (
    is_exported_piece,
    is_raw_file,
    is_raw_name,
    open_file,
    stem_of,
    stems_of,
    without_depth,
)
from sps.io.raw.split_band import check_subbands, has_same_resolution, is_below, is_simultaneous
from sps.notices import Notice, collecting, pass_on, warn

Recording: TypeAlias = list[RawFile]

# These two allow for the rounding of times and positions in headers and names.
SAME_TIME = 2.0  # seconds
SAME_PLACE = 1 / 60  # degrees
# This is tuned. After a gap of more numbered parts, the next is taken for another scan. A higher value would join
# separate scans, and a lower one would split a scan that has lost a file.
_MOST_MISSING = 2


def find_recordings(given: Iterable[str]) -> list[Beam]:
    """Make a beam of each recording among files, folders and globs.

    Files that follow one another in time, or lie side by side in frequency, are one recording. A raw file that is left
    out is always named: in a notice of failure if it cannot be read, and else in a warning.
    """
    files, digests = _open_all(_raw_paths(given))
    by_folder: dict[Path, list[RawFile]] = defaultdict(list)
    for file in files:
        by_folder[file.header.path.parent].append(file)
    chains = [chain for inside in by_folder.values() for chain in _chained_in_time(_without_copies(inside))]
    return _named_apart([_beam_of(recording, digests) for recording in _joined_in_frequency(chains)])


def beam_of_spectra(spectra: Spectra) -> Beam:
    """Make the beam of an array. It has no files."""
    file = as_file(spectra)
    name = file.header.path.name
    return Beam(name, _inf_of(file.header, name), from_raw=True, digests=(fingerprint(file),))


def _raw_paths(given: Iterable[str]) -> list[Path]:
    """List each raw file once, however many links lead to it. A file counts by its name or by its content."""
    paths: dict[str, Path] = {}
    walked: set[str] = set()
    for text in given:
        for match, is_named in expanded(text):
            place = Path(os.path.abspath(match))  # noqa: PTH100 (a link keeps its name, which may tell the beam)
            for path in _walk(place, walked) if place.is_dir() else [place]:
                if place not in (path, path.parent) and is_exported_piece(str(path)):
                    continue
                if is_raw_name(path.name) or is_raw_file(str(path)):
                    described = description_of(path)
                    path_to_open = described if described.exists() else path
                    paths.setdefault(os.path.realpath(path_to_open), path_to_open)
                elif is_named and path == place:
                    warn(f"{match}: passed over, since it is neither a filterbank nor other raw data that sps reads")
    return sorted(paths.values())


def _walk(root: Path, walked: set[str]) -> Iterator[Path]:
    """Yield the files under a folder, apart from hidden ones. `walked` keeps links from leading round in a circle."""

    def tell(error: OSError) -> None:
        warn(f"{error.filename}: passed over: {error.strerror}")

    for folder, below, names in os.walk(root, onerror=tell, followlinks=True):
        real = os.path.realpath(folder)
        below[:] = [] if real in walked else sorted(name for name in below if not name.startswith("."))
        walked.add(real)
        yield from (Path(folder, name) for name in sorted(names) if not name.startswith("."))


def _open_all(paths: Iterable[Path]) -> tuple[list[RawFile], dict[Path, str]]:
    """Open the files that can be read, and fingerprint each while any unpacked copy of it is still at hand."""
    files, digests, errors = [], {}, []
    for path in paths:
        try:
            with collecting():  # The search opens the file again, and warns then.
                file = open_file(path)
                digests[file.header.path] = fingerprint(file)
            files.append(file)
        except InputError as error:
            errors.append(error)
    for refusal in errors:
        # Stokes Q or a folded profile is no lost beam, unless it is all that there is.
        if files and isinstance(refusal, NoSpectraError):
            warn(f"{refusal.path}: passed over: {refusal.cause}")
        else:
            pass_on([Notice(str(refusal), is_failure=True)])
    return files, digests


def _without_copies(files: Sequence[RawFile]) -> list[RawFile]:
    """Keep one of each recording that is there in several formats or depths."""

    def preference(file: RawFile) -> tuple[int, bool, bool]:
        """The deepest comes first, then one that is not compressed, and then a filterbank before PSRFITS."""
        path = file.header.path
        return -file.bits, stem_of(path) != path.stem, file.header.row_length is not None

    kept: dict[str, list[RawFile]] = defaultdict(list)
    for file in sorted(files, key=preference):
        header = file.header
        namesakes = kept[without_depth(header.path)]
        original = next((other.header for other in namesakes if _is_copy(header, other.header)), None)
        if original:
            warn(f"{header.path}: passed over as a copy of {original.path.name}: to search it, give it alone")
        else:
            namesakes.append(file)
    return [file for namesakes in kept.values() for file in namesakes]


def _is_copy(header: Header, original: Header) -> bool:
    """Tell if a file holds no time that another lacks, but for the padding of a PSRFITS row."""
    starts_together = abs(original.seconds_to(header.start)) < min(SAME_TIME, original.duration / 2)
    is_longer = header.n_samples > original.n_samples + (header.row_length or 0)
    return header.has_setup_of(original) and starts_together and not is_longer


def _chained_in_time(files: Sequence[RawFile]) -> list[Recording]:
    """Chain the files that go on from one another. Where two could follow or lead one file, they stay apart."""
    chains: list[Recording] = []
    recent: list[Recording] = []  # Only these can go on, so the cost does not grow as the square of a folder's nights.
    ordered = sorted(files, key=lambda file: (file.header.start or 0.0, file.header.path))
    for place, file in enumerate(ordered):
        header = file.header
        recent = [chain for chain in recent if _is_within_reach(chain[-1].header, header)]
        fitting = [chain for chain in recent if _is_next_part(chain[-1].header, header)]
        if not fitting:
            fitting = [chain for chain in recent if _follows(chain[-1].header, header)]
            if len(fitting) == 1 and _has_several_followers(fitting[0][-1].header, ordered, place):
                fitting = []
        if len(fitting) == 1:
            fitting[0].append(file)
        else:
            chains.append([file])
            recent.append(chains[-1])
    return chains


def _is_within_reach(earlier: Header, later: Header) -> bool:
    """Tell if a file starts soon enough after another to be a later part of its recording."""
    if earlier.start is None:
        return False
    return earlier.seconds_to(later.start) < (1 + _MOST_MISSING) * earlier.duration + SAME_TIME


def _has_several_followers(earlier: Header, ordered: Sequence[RawFile], place: int) -> bool:
    """Tell if more files than the one at `place` start where another ends. They all start within seconds of it."""
    header = ordered[place].header

    def is_near(file: RawFile) -> bool:
        return abs(header.seconds_to(file.header.start)) <= 2 * SAME_TIME

    before = takewhile(is_near, (ordered[index] for index in range(place - 1, -1, -1)))
    after = takewhile(is_near, (ordered[index] for index in range(place + 1, len(ordered))))
    return any(_follows(earlier, file.header) for side in (before, after) for file in side)


def _gap(earlier: Header, later: Header) -> float | None:
    """Return the seconds between two files, or None if they cannot be parts of one recording."""
    if earlier.start is None or later.start is None:
        return None
    gap = earlier.seconds_to(later.start) - earlier.duration
    overlaps = gap < -min(SAME_TIME, earlier.duration / 4)
    return None if overlaps or not later.has_setup_of(earlier) else gap


def _is_next_part(earlier: Header, later: Header) -> bool:
    """Tell if two files differ by a part number, and lie close in time. In a drift scan, their positions differ."""
    gap = _gap(earlier, later)
    if gap is None or stems_of(earlier.path)[-1] != stems_of(later.path)[-1]:
        return False
    return gap < SAME_TIME or (gap < _MOST_MISSING * earlier.duration + SAME_TIME and _same_place(earlier, later))


def _follows(earlier: Header, later: Header) -> bool:
    """Tell if a file of any name starts when and where another ends."""
    gap = _gap(earlier, later)
    return gap is not None and gap < SAME_TIME and _same_place(earlier, later)


def _same_place(one: Header, other: Header) -> bool:
    if one.position and other.position:
        return bool(separation(*one.position, *other.position) < SAME_PLACE)
    return one.target == other.target


def _joined_in_frequency(chains: Sequence[Recording]) -> list[Recording]:
    """Join the recordings that are subbands of one beam: at one time and place, and side by side in frequency."""
    files_of = {join(chain).header: chain for chain in chains}
    recordings = []
    for simultaneous in _simultaneous(list(files_of)):
        bands = []
        for headers in _by_beam(simultaneous):
            # A file of the whole band comes before its own top subband, and so does not part that from the others.
            headers.sort(key=lambda header: (-header.band.high, header.band.low))
            bands += _whole_bands(headers)
        _warn_if_apart(bands)
        recordings += [[file for header in band for file in files_of[header]] for band in bands]
    return recordings


def _warn_if_apart(bands: Sequence[list[Header]]) -> None:
    """Tell of simultaneous bands that may be one beam's but were not joined, since each holds only part of the S/N."""
    upper = max((band[-1] for band in bands), key=lambda header: header.band.low)
    for lower, *_ in sorted(bands, key=lambda band: -band[0].band.high):
        if not is_below(lower, upper):
            continue
        if _may_be_one_beam(upper, lower) or not (upper.position and lower.position):
            try:
                check_subbands([upper, lower])
                cause = f"nothing shows that it is of the same beam as {upper.path.name}"
            except InputError as error:
                cause = error.cause
            warn(f"{lower.path}: it may be one part of a band, but is searched apart from the rest: {cause}")
            return


def _simultaneous(headers: Sequence[Header]) -> list[list[Header]]:
    """Group the recordings that were made at the same time, with the same resolution."""
    groups: list[list[Header]] = []
    under_way: list[list[Header]] = []
    for header in sorted(headers, key=lambda header: header.start or 0.0):
        under_way = [group for group in under_way if group[0].seconds_to(header.start) < group[0].duration]
        for group in under_way:
            if is_simultaneous(group[0], header) and has_same_resolution(group[0], header):
                group.append(header)
                break
        else:
            groups.append([header])
            under_way.append(groups[-1])
    return groups


def _by_beam(headers: Sequence[Header]) -> list[list[Header]]:
    """Sort simultaneous recordings into beams, by their positions and, where those do not tell, by their names."""
    if len({header.band for header in headers}) == 1:
        return [[header] for header in headers]
    by_pointing: dict[object, list[Header]] = defaultdict(list)
    for header in headers:
        # The beams of an array can be closer than positions are rounded, but LOFAR's names tell them apart.
        by_pointing[header.position, header.target, lotaas.parse_name(header.path.name)].append(header)
    places: list[list[Header]] = []
    for group in by_pointing.values():
        place = next((place for place in places if _completes(group, place)), None)
        if place is None:
            places.append(group)
        else:
            place += group
    return [beam for place in places for beam in _by_name(place)]


def _completes(group: Sequence[Header], place: Sequence[Header]) -> bool:
    """Tell if files that state nearly the position of others are further subbands, and not a beam close by."""
    bands = {header.band for header in group}
    repeats_the_band = len(bands) > 1 and any(header.band in bands for header in place)
    return not repeats_the_band and _may_be_one_beam(place[0], group[0])


def _may_be_one_beam(one: Header, other: Header) -> bool:
    return lotaas.parse_name(one.path.name) == lotaas.parse_name(other.path.name) and _same_place(one, other)


def _by_name(headers: list[Header]) -> list[list[Header]]:
    """Sort recordings into beams by those words and numbers of their paths that differ between files of one band."""
    words = {header: re.findall(r"\d+|[^\W\d_]+", str(header.path)) for header in headers}
    first_of_band: dict[object, list[str]] = {}
    telling: set[int] = set()
    for header in headers:
        first = first_of_band.setdefault(header.band, words[header])
        telling |= {place for place, pair in enumerate(zip_longest(first, words[header])) if pair[0] != pair[1]}
    beams: dict[tuple[str, ...], list[Header]] = defaultdict(list)
    for header in headers:
        beams[tuple(word for place, word in enumerate(words[header]) if place in telling)].append(header)
    return list(beams.values())


def _whole_bands(headers: list[Header]) -> list[list[Header]]:
    """Split one beam's recordings, highest band first, into runs that each make a band."""
    if len(headers) == 1:
        return [headers]
    try:
        check_subbands(headers)
    except InputError:
        pairs = list(pairwise(headers))
        # A pair that cannot be joined at all is parted first, and after that the pair with the widest gap.
        gaps = [upper.band.low - lower.band.high if is_below(lower, upper) else math.inf for upper, lower in pairs]
        cut = gaps.index(max(gaps)) + 1
        return _whole_bands(headers[:cut]) + _whole_bands(headers[cut:])
    return [headers]


def _beam_of(files: Recording, digests: Mapping[Path, str]) -> Beam:
    observation = join(files)
    header, paths = observation.header, observation.paths
    stem = _shared_stem(paths, is_split=len(observation.parts) < len(paths))
    return Beam(
        str(lotaas.parse_name(stem) or stem),
        _inf_of(header, stem),
        tuple(map(str, paths)),
        incoherent=header.incoherent,
        from_raw=True,
        digests=tuple(digests[path] for path in paths),
    )


def _shared_stem(paths: Sequence[Path], is_split: bool) -> str:
    """Name a recording by what its files' names share, or else by the first of them."""
    stems = [stems_of(path)[-1] for path in paths]
    if len(paths) > 1 and len(set(stems)) == 1:
        return stems[0]
    words = [stem.split("_") for stem in stems]
    shared = [word for word in words[0] if all(word in others for others in words)]
    return "_".join(shared) if is_split and any(shared) else stem_of(paths[0])


def _inf_of(header: Header, name: str) -> Inf:
    return Inf(
        name=name,
        telescope=header.telescope,
        target=header.target,
        position=header.position,
        epoch=header.start,
        barycentred=header.barycentred,
        n_samples=header.n_samples,
        sample_time=header.sample_time,
        beam_diameter=header.beam_diameter,
        band=header.band,
        n_channels=header.n_channels,
        site=header.site,
    )


def _named_apart(beams: Sequence[Beam]) -> list[Beam]:
    """Name beams that share a name by as much of their paths as differs."""
    namesakes: dict[str, list[Path]] = defaultdict(list)
    for beam in beams:
        namesakes[beam.name].append(Path(beam.files[0]))
    names: dict[str, str] = {}
    for paths in namesakes.values():
        if len(paths) > 1:
            root = os.path.commonpath(paths)
            below = {path: path.relative_to(root) for path in paths}
            short = {path: rest.parent / stem_of(rest) for path, rest in below.items()}
            counts = Counter(short.values())
            names |= {str(path): str(short[path] if counts[short[path]] == 1 else below[path]) for path in paths}
    return [replace(beam, name=names.get(beam.files[0], beam.name)) for beam in beams]
