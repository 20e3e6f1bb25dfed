"""From the user's paths to beams of raw data: which files there are, and which of them make one recording."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from sps.base import lotaas
from sps.base.beam import Beam, Inf
from sps.base.sky import separation
from sps.base.spectra import Header
from sps.errors import InputError
from sps.io.files.paths import expanded
from sps.io.raw.encoding import RawFile
from sps.io.raw.observation import is_raw_name, join, open_file, stems_of, without_depth
from sps.io.raw.recognise import is_raw_file
from sps.notices import Notice, collecting, pass_on, warn

# Our own allowances for the rounding in headers.
_SAME_TIME = 2.0  # seconds
_SAME_PLACE = 1 / 60  # degrees
_MOST_MISSING = 2  # numbered parts in a row, beyond which the next is taken for another scan


def find_recordings(given: Iterable[str]) -> list[Beam]:
    """A beam for each recording among files, folders and globs. A file that cannot be read is a notice of failure."""
    by_folder: dict[Path, list[Path]] = defaultdict(list)
    for path in _raw_paths(given):
        by_folder[path.parent].append(path)
    beams = []
    for paths in by_folder.values():
        files = _without_copies(_readable(paths))
        beams += [_beam_of(parts) for parts in _recordings(files)]
    return _named_apart(beams)


def _raw_paths(given: Iterable[str]) -> list[Path]:
    """Each file once, however many links lead to it. In a folder or a glob, files go by their suffixes."""
    paths: dict[str, Path] = {}
    walked: set[str] = set()
    for text in given:
        for match, named in expanded(text):
            path = Path(os.path.abspath(match))  # noqa: PTH100 (a link keeps its own name, which may tell the beam)
            found: Iterable[Path] = []
            if path.is_dir():
                found = _walk(path, walked)
            elif is_raw_name(path.name) or (named and is_raw_file(match)):
                found = [path]
            elif named:
                warn(f"{match}: passed over, since it is neither a filterbank nor a PSRFITS file")
            for each in found:
                paths.setdefault(os.path.realpath(each), each)
    return sorted(paths.values())


def _walk(top: Path, walked: set[str]) -> Iterator[Path]:
    def tell(error: OSError) -> None:
        warn(f"{error.filename}: passed over: {error.strerror}")

    for folder, below, names in os.walk(top, onerror=tell, followlinks=True):
        real = os.path.realpath(folder)
        below[:] = [] if real in walked else sorted(name for name in below if not name.startswith("."))
        walked.add(real)
        yield from (Path(folder, name) for name in sorted(names) if is_raw_name(name))


def _readable(paths: Iterable[Path]) -> list[RawFile]:
    files = []
    for path in paths:
        try:
            with collecting():  # its search will tell of any trouble
                files.append(open_file(path))
        except InputError as error:
            pass_on([Notice(str(error), is_failure=True)])
    return files


def _without_copies(files: Sequence[RawFile]) -> list[RawFile]:
    """Of one recording in several formats or depths, keep the deepest, and a filterbank before PSRFITS."""
    kept: dict[str, list[RawFile]] = defaultdict(list)
    for file in sorted(files, key=lambda file: (-file.packing.bits, file.header.row_length is not None)):
        namesakes = kept[without_depth(file.header.path)]
        original = next((other for other in namesakes if _is_copy(file.header, other.header)), None)
        if original:
            warn(
                f"{file.header.path}: passed over as a copy of {original.header.path.name}: to search it, give it alone"
            )
        else:
            namesakes.append(file)
    return [file for namesakes in kept.values() for file in namesakes]


def _is_copy(header: Header, original: Header) -> bool:
    """Whether a file holds no time that another lacks, but for the padding of a PSRFITS row."""
    starts_together = abs(original.seconds_to(header.start)) < min(_SAME_TIME, original.duration / 2)
    is_longer = header.n_samples > original.n_samples + (header.row_length or 0)
    return header.has_setup_of(original) and starts_together and not is_longer


def _recordings(files: Sequence[RawFile]) -> list[list[RawFile]]:
    """Chain the files that go on from one another. Where it is in doubt which goes on from which, none does."""
    chains: list[list[RawFile]] = []
    for file in sorted(files, key=lambda file: (file.header.start or 0.0, file.header.path)):
        header = file.header
        fitting = [chain for chain in chains if _is_next_part(chain[-1].header, header)]
        if not fitting:
            fitting = [chain for chain in chains if _follows(chain[-1].header, header)]
            if len(fitting) == 1 and sum(_follows(fitting[0][-1].header, other.header) for other in files) > 1:
                fitting = []
        if len(fitting) == 1:
            fitting[0].append(file)
        else:
            chains.append([file])
    return chains


def _gap(earlier: Header, later: Header) -> float | None:
    """The seconds between two files, if they can be parts of one recording."""
    if earlier.start is None or later.start is None:
        return None
    gap = earlier.seconds_to(later.start) - earlier.duration
    overlaps = gap < -min(_SAME_TIME, earlier.duration / 4)
    return None if overlaps or not later.has_setup_of(earlier) else gap


def _is_next_part(earlier: Header, later: Header) -> bool:
    """Whether two files differ by a part number, and lie close in time. In a drift scan, their positions differ."""
    gap = _gap(earlier, later)
    if gap is None or stems_of(earlier.path)[-1] != stems_of(later.path)[-1]:
        return False
    return gap < _SAME_TIME or (gap < _MOST_MISSING * earlier.duration + _SAME_TIME and _same_place(earlier, later))


def _follows(earlier: Header, later: Header) -> bool:
    """Whether a file of any name starts when and where another ends."""
    gap = _gap(earlier, later)
    return gap is not None and gap < _SAME_TIME and _same_place(earlier, later)


def _same_place(one: Header, other: Header) -> bool:
    if one.position and other.position:
        return bool(separation(*one.position, *other.position) < _SAME_PLACE)
    return one.target == other.target


def _beam_of(parts: Sequence[RawFile]) -> Beam:
    observation = join(parts)
    header, paths = observation.header, observation.paths
    shared = {stems_of(path)[-1] for path in paths}
    stem = shared.pop() if len(paths) > 1 and len(shared) == 1 else header.path.stem
    inf = Inf(
        name=stem,
        telescope=header.telescope,
        target=header.target,
        position=header.position,
        epoch=header.start,
        n_samples=header.n_samples,
        sample_time=header.sample_time,
        band=header.band,
        n_channels=header.n_channels,
    )
    return Beam(str(lotaas.parse_name(stem) or stem), inf, tuple(map(str, paths)), from_raw=True)


def _named_apart(beams: Sequence[Beam]) -> list[Beam]:
    """Name namesakes by as much of their paths as differs."""
    counts = Counter(beam.name for beam in beams)
    firsts: dict[str, list[str]] = defaultdict(list)
    for beam in beams:
        firsts[beam.name].append(beam.files[0])
    tops = {name: os.path.commonpath(paths) for name, paths in firsts.items()}
    return [
        replace(beam, name=str(Path(beam.files[0]).relative_to(tops[beam.name]).with_suffix("")))
        if counts[beam.name] > 1
        else beam
        for beam in beams
    ]
