"""Which raw files hold a beam. Where that is in doubt there are none: another beam's data would mislead."""

import itertools
import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from sps.base import lotaas
from sps.base.beam import Beam
from sps.base.sky import separation
from sps.base.spectra import Header, RawFile
from sps.confirm.clock import clock_of
from sps.confirm.scans import SAME_TIME, date_in, is_one_scan, scan_at
from sps.errors import InputError
from sps.io.raw.dat import TimeSeries, open_dat
from sps.io.raw.index import Listing, list_folders, list_given
from sps.io.raw.observation import join
from sps.io.raw.recognise import open_file, stems_of
from sps.notices import collecting, warn
from sps.physics import SECONDS_PER_DAY

_PRODUCT = re.compile(r"(_DM-?[\d.]+|_rfifind)$")
_BEAM_NUMBER = re.compile(r"(?:beam[_-]?|[ci]fbf|[_-][bm](?=\d{1,3}(?![\d+])))(\d{1,9})", re.IGNORECASE)
_LAST_NUMBER = re.compile(r"(?:^|[_a-zA-Z])(\d{1,3})$")
# Our own allowances for the rounding of positions in headers.
_SAME_PLACE = 1 / 60  # degrees
_TIE = 0.1 / 3600  # degrees
_FEW_FILES = 16  # so few that all are opened, and a warning can say why each will not do


class BeamFiles(NamedTuple):
    """The raw files that were matched to a beam."""

    paths: tuple[Path, ...]
    sure: bool  # False for files that may be another beam's, and so count only if they show a pulse


class RawFinder:
    """Matches files to the beams of one search. What goes wrong is a warning."""

    def __init__(self, beams: Sequence[Beam], given: Iterable[str] = ()) -> None:
        self._beams = beams
        self._opened: dict[Path, RawFile | InputError] = {}
        self._given = list_given(paths) if (paths := list(given)) else None
        self._named = self._given.named if self._given else set()
        self._n_sharing = Counter(stem for beam in beams for stem in _list_names(beam))
        for trouble in self._given.troubles if self._given else ():
            warn(trouble)

    @property
    def has_files(self) -> bool:
        """Whether anything that was given is there to be matched."""
        return bool(self._given and self._given.files)

    def find(self, beam: Beam) -> BeamFiles | None:
        """Match files to a beam: those given before those near its events."""
        return self.find_given(beam) or self.find_nearby(beam)

    def find_given(self, beam: Beam) -> BeamFiles | None:
        """Match only the files that were given."""
        return self._match(self._given, beam, asked=True) if self._given else None

    def find_nearby(self, beam: Beam) -> BeamFiles | None:
        """Match only the files near the beam's events."""
        return self._match(list_folders(_nearby(beam)), beam, asked=False)

    def _match(self, listing: Listing, beam: Beam, asked: bool) -> BeamFiles | None:
        """Go by the name of the beam's list; else by its own name or its position, within its scan."""
        own_names = {stem for stem in _list_names(beam) if self._n_sharing[stem] == 1}
        paths = _shortlist(listing, beam, own_names)
        files = self._fitting([path for path in paths if own_names & set(stems_of(path))], beam, by_name=True)
        files = [file for file in files if file.header.path.parent == events_folder(beam)] or files
        sure = True
        if files:
            files += self._further_parts(files, [path for path in paths if _bears_name(path, beam)], beam)
        else:
            files, sure = self._by_name_or_position(paths, beam, asked)
            files, is_on_time = _of_own_scan(files, beam)
            sure &= is_on_time
        if not files and not beam.inf.epoch and len(self._beams) == 1 and (start := date_in(beam.pointing)):
            # Heimdall calls any beam that it searches alone beam 1.
            files, sure = scan_at(self._fitting(paths, beam, by_name=False), start), False
        if files := _without_copies(files):
            try:
                return BeamFiles(tuple(join(files).paths), sure and all(_overlaps(file.header, beam) for file in files))
            except InputError as error:
                warn(f"{error}; name the raw files of {beam.name} with --raw")
        return None

    def _further_parts(self, files: list[RawFile], paths: list[Path], beam: Beam) -> list[RawFile]:
        """Those of some paths that go on from the last of these files, under other names."""
        last = max(files, key=lambda file: file.header.start or 0.0)
        with collecting():
            others = self._fitting(paths, beam, by_name=True)
        later = [file for file in _without_copies(others) if last.header.seconds_to(file.header.start) > 0]
        later = [file for file in later if file.header.has_setup_of(last.header)]
        return scan_at([last, *later], last.header.start)[1:] if last.header.start else []

    def _by_name_or_position(self, paths: list[Path], beam: Beam, asked: bool) -> tuple[list[RawFile], bool]:
        """The files that fit, and whether more than their headers speak for them."""
        paths = [path for path in paths if not _is_of_another(path, beam) or self._is_only_pair(path, beam)]
        named = [path for path in paths if _bears_name(path, beam)]
        if not named:
            free = [path for path in paths if not any(_bears_name(path, other) for other in self._beams)]
            files = self._pointing_at(self._fitting(free, beam, by_name=False, aloud=asked), beam, self._beams)
            return [file for file in files if asked or (beam.inf.epoch and file.header.start)], asked
        files = self._fitting(named, beam, by_name=True)
        files = [file for file in files if _overlaps(file.header, beam)] or files
        namesakes = [other for other in self._beams if any(_bears_name(path, other) for path in named)]
        if len(namesakes) > 1:
            files = _in_own_folder(files, beam, namesakes) or self._pointing_at(files, beam, namesakes)
        return files, True

    def _is_only_pair(self, path: Path, beam: Beam) -> bool:
        """Tell if one recording was named for a search of one beam, and no beam number says that it is another's."""
        both_lotaas = lotaas.parse_name(path.name) and beam.lotaas_name
        if len(self._beams) > 1 or path not in self._named or both_lotaas or _numbers_differ(path, beam):
            return False
        return all(stems_of(other)[-1] == stems_of(path)[-1] for other in self._named)

    def _open(self, path: Path, aloud: bool) -> RawFile | None:
        if path not in self._opened:
            try:
                self._opened[path] = open_file(path)
            except InputError as error:
                self._opened[path] = error
        file = self._opened[path]
        if isinstance(file, InputError):
            if aloud:
                warn(f"{file}; going on without it")
            return None
        return file

    def _fitting(self, paths: list[Path], beam: Beam, by_name: bool, aloud: bool = False) -> list[RawFile]:
        files, conflicts = [], []
        for path in paths:
            if file := self._open(path, aloud=by_name or aloud):
                conflict = _conflict(file.header, beam, by_name)
                if not conflict:
                    files.append(file)
                elif by_name or (path in self._named and len(self._beams) == 1):
                    conflicts.append(f"{path}: not used for {beam.name}: {conflict}")
        if conflicts and not files:
            warn(conflicts[0])
        return files

    @staticmethod
    def _pointing_at(files: list[RawFile], beam: Beam, beams: Sequence[Beam]) -> list[RawFile]:
        """The files that are nearest to this beam, and nearer to it than to any other that they could hold."""
        nearest = min((_distance(file.header, beam) for file in files), default=0.0) + _TIE
        rivals = [other for other in beams if other is not beam]

        def fits_a_rival(header: Header) -> bool:
            return any(_distance(header, rival) <= nearest and not _conflict(header, rival, True) for rival in rivals)

        return [file for file in files if _distance(file.header, beam) <= nearest and not fits_a_rival(file.header)]


def find_series(beam: Beam, dm: float) -> TimeSeries | None:
    """PRESTO's `.dat` for a DM trial, if it lies beside the beam's events."""
    if home := events_folder(beam):
        for name, decimals in itertools.product(sorted(names_of(beam)), (2, 3, 4, 1)):
            path = home / f"{name}_DM{dm:.{decimals}f}.dat"
            if abs(round(dm, decimals) - dm) < 1e-4 and os.path.isfile(path):  # noqa: PTH113
                try:
                    return open_dat(path)
                except InputError as error:
                    warn(f"{error}; going on without {path.name}")
    return None


def events_folder(beam: Beam) -> Path | None:
    """Where a beam's events, or the tarball that holds them, lie."""
    places = Path(beam.files[0]).absolute().parents if beam.files else ()
    return next((folder for folder in places if os.path.isdir(folder)), None)  # noqa: PTH112


def names_of(beam: Beam) -> set[str]:
    """What the data that a beam was made from may be called."""
    return {_PRODUCT.sub("", name.rpartition("/")[2]) for name in (beam.name, beam.inf.name)} - {""}


def _nearby(beam: Beam) -> list[Path]:
    if (home := events_folder(beam)) is None:
        return []
    folders = [home]
    if name := beam.lotaas_name:
        folders += [root / folder for root in (home, *home.parents) for folder in lotaas.raw_folders(name)]
    return folders


def _list_names(beam: Beam) -> set[str]:
    """The names of the files that a beam's clustered list came from. Such a beam's own name is often just a number."""
    return {Path(name.removesuffix(".gz")).stem for name in beam.files} if beam.clustered else set()


def _shortlist(listing: Listing, beam: Beam, list_names: set[str]) -> list[Path]:
    """The files that could hold a beam by their names or times, so that a survey's are not all looked at for each."""
    if len(listing.files) <= _FEW_FILES:
        return listing.files
    if name := beam.lotaas_name:
        if own := listing.of_lotaas_beam(name):
            return own
        others = listing.of_lotaas_beam(None)
        if len(others) <= _FEW_FILES or (fitting := _by_header(listing, beam)) is None:
            return others
        return [path for path in fitting if not lotaas.parse_name(path.name)]
    stems = list_names if beam.name.isdigit() else list_names | names_of(beam)
    n_named = listing.count_with_stems(stems)
    if 0 < n_named <= _FEW_FILES or (fitting := _by_header(listing, beam)) is None:
        return listing.with_stems(stems) or listing.files
    named = [path for path in fitting if not stems.isdisjoint(stems_of(path))]
    if _start_of(beam):
        return named or fitting or listing.first_with_stems(stems, _FEW_FILES)
    # A name outweighs a position, so where none of its name points its way, they all stay in question.
    return named or listing.with_stems(stems) or fitting


def _by_header(listing: Listing, beam: Beam) -> list[Path] | None:
    """The files that were recorded at a beam's time, or else that point its way. None if neither can tell."""
    start = _start_of(beam)
    if not start:
        # A file with a beam's number may be its own wherever it points.
        return listing.near(beam.inf.position, _SAME_PLACE) if beam.inf.position and not beam.name.isdigit() else None
    slack = SAME_TIME / SECONDS_PER_DAY
    if beam.inf.epoch:
        return listing.during(start - slack, start + _length(beam) / SECONDS_PER_DAY + slack)
    # The events begin with their scan, so of the later files only its further parts matter.
    first = listing.during(start - slack, start + slack)
    return sorted({*first, *listing.with_stems(stems_of(path)[-1] for path in first if stems_of(path)[1:])})


def _start_of(beam: Beam) -> float | None:
    return clock_of(beam).start or date_in(beam.pointing)


def _of_own_scan(files: list[RawFile], beam: Beam) -> tuple[list[RawFile], bool]:
    """Keep the files of a beam's scan, and tell if their time agrees. Events with no epoch count from the first."""
    files = _without_copies(files)
    if beam.inf.epoch or not files:
        return files, True
    start = date_in(beam.pointing) if all(file.header.start for file in files) else None
    if start and (scan := scan_at(files, start)):
        return scan, True
    # A date in a name may be local time, or the header's may be wrong; but a file named for another date is another's.
    if start and any(date_in(file.header.path.name) not in (None, start) for file in files):
        return [], False
    if not is_one_scan(files) and len({file.header.start for file in files}) > 1:
        warn(f"{files[0].header.path}: one of several scans that fit beam {beam.name}; name its own with --raw")
        return [], False
    return files, start is None


def _bears_name(path: Path, beam: Beam) -> bool:
    if name := beam.lotaas_name:
        return lotaas.parse_name(path.name) == name
    if re.fullmatch(r"[0-9]{1,9}", beam.name):
        return _number_of(path) == int(beam.name)
    return not names_of(beam).isdisjoint(stems_of(path))


def _number_in(name: str) -> int | None:
    numbers = _BEAM_NUMBER.findall(name) or _LAST_NUMBER.findall(name)
    return int(numbers[-1]) if numbers else None


def _number_of(path: Path) -> int | None:
    """The beam number in a file's name, or that is its folder's name."""
    number = _number_in(stems_of(path)[-1])
    folder = path.parent.name
    return int(folder) if number is None and re.fullmatch(r"[0-9]{1,3}", folder) else number


def _numbers_differ(path: Path, beam: Beam) -> bool:
    """Whether both names say which beam they are, in so many words, and disagree."""
    theirs, own = _BEAM_NUMBER.findall(path.stem), _BEAM_NUMBER.findall(beam.name)
    return bool(theirs and own) and int(theirs[-1]) != int(own[-1])


def _is_of_another(path: Path, beam: Beam) -> bool:
    theirs = lotaas.parse_name(path.name)
    if theirs and beam.lotaas_name:
        return theirs != beam.lotaas_name
    numbers = {_number_of(path), _number_in(beam.name)}
    return None not in numbers and len(numbers) > 1 and not _bears_name(path, beam)


def _in_own_folder(files: list[RawFile], beam: Beam, namesakes: list[Beam]) -> list[RawFile]:
    home = events_folder(beam)
    shared = any(other is not beam and events_folder(other) == home for other in namesakes)
    return [] if shared else [file for file in files if file.header.path.parent == home]


def _distance(header: Header, beam: Beam) -> float:
    """Return the angle between a file and a beam in degrees; 0 if unknown, as it could then be anywhere."""
    return float(separation(*header.position, *beam.inf.position)) if header.position and beam.inf.position else 0.0


def _overlaps(header: Header, beam: Beam) -> bool:
    band = beam.inf.band
    return band is None or (header.band.low <= band.high and header.band.high >= band.low)


def _conflict(header: Header, beam: Beam, by_name: bool) -> str | None:
    """Why a file cannot hold a beam. A name outweighs a position, since headers often hold wrong ones."""
    inf = beam.inf
    # With the beam's name and as many channels, either of the two may be wrong about the band.
    if not _overlaps(header, beam) and not (by_name and inf.n_channels == header.n_channels):
        return "it covers another band"
    if not by_name and _distance(header, beam) > _SAME_PLACE:
        return f"it points {_distance(header, beam):.2f} degrees away"
    start = header.start and clock_of(beam).start
    if start and not -_length(beam) - SAME_TIME < header.seconds_to(start) < header.duration + SAME_TIME:
        return "it was recorded at another time"
    return None


def _length(beam: Beam) -> float:
    """The most seconds that a beam's events can span."""
    inf = beam.inf
    return inf.n_samples * inf.sample_time if inf.n_samples and inf.sample_time else SECONDS_PER_DAY


def _without_copies(files: list[RawFile]) -> list[RawFile]:
    """Keep one of each set of copies in other formats or depths: the plainest name, and filterbank before PSRFITS."""
    kept: dict[tuple[object, ...], RawFile] = {}
    for file in sorted(files, key=lambda file: (len(file.header.path.stem), file.header.row_length is not None)):
        path = file.header.path
        kept.setdefault((path.parent, re.sub(r"_\d{1,2}bit$", "", path.stem)), file)
    return list(kept.values())
