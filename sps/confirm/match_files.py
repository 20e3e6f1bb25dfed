"""Which raw files hold a beam. Where that is in doubt none is taken, since another beam's data would mislead."""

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
from sps.confirm.scans import date_in, is_one_scan, scan_at
from sps.errors import InputError
from sps.io.raw.dat import TimeSeries, open_dat
from sps.io.raw.index import Listing, list_folders, list_given
from sps.io.raw.observation import join
from sps.io.raw.recognise import open_file, stem_of, stems_of, without_depth
from sps.io.raw.recordings import SAME_PLACE, SAME_TIME
from sps.notices import collecting, warn
from sps.physics import SECONDS_PER_DAY

# These match what PRESTO adds to a name, a stated beam number, and a number that ends a name.
_PRODUCT = re.compile(r"(_DM-?[\d.]+|_rfifind)$")
_BEAM_NUMBER = re.compile(r"(?:beam[_-]?|[ci]fbf|[_-][bm](?=\d{1,3}(?![\d+])))(\d{1,9})", re.IGNORECASE)
_LAST_NUMBER = re.compile(r"(?:^|[_a-zA-Z])(\d{1,3})$")
_TIE = 0.1 / 3600  # degrees; headers round positions by more, so distances that differ by less are equal
_FEW_FILES = 16  # a size: up to so many files are all opened, so that a warning can say why one does not fit


class BeamFiles(NamedTuple):
    """The raw files that were matched to a beam."""

    paths: tuple[Path, ...]
    sure: bool  # False for files that may be another beam's, and so count only if they show a pulse


class RawFinder:
    """Matches files to the beams of one search. Any trouble with a file costs a warning, and never the run."""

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
        """Whether the given paths hold any raw file."""
        return bool(self._given and self._given.files)

    def find(self, beam: Beam) -> BeamFiles | None:
        """Match files to a beam. Those that were given come before those near its events."""
        return self.find_given(beam) or self.find_nearby(beam)

    def find_given(self, beam: Beam) -> BeamFiles | None:
        """Match only the files that were given."""
        return self._match(self._given, beam, asked=True) if self._given else None

    def find_nearby(self, beam: Beam) -> BeamFiles | None:
        """Match only the files near the beam's events."""
        return self._match(list_folders(_nearby(beam)), beam, asked=False)

    def _match(self, listing: Listing, beam: Beam, asked: bool) -> BeamFiles | None:
        """Match by the name of the beam's list of events, or else by the beam's name or position within its scan.

        `asked` tells if the user gave the listing's files, which makes them likelier to be the right ones.
        """
        list_names = {stem for stem in _list_names(beam) if self._n_sharing[stem] == 1}
        paths = _shortlist(listing, beam, list_names)
        files = self._fitting([path for path in paths if list_names & set(stems_of(path))], beam, by_name=True)
        files = [file for file in files if file.header.path.parent == events_folder(beam)] or files
        sure = True
        if files:
            files += self._further_parts(files, [path for path in paths if bears_name(path, beam)], beam)
        else:
            files, sure = self._by_name_or_position(paths, beam, asked)
            files, is_on_time = _of_same_scan(files, beam)
            sure &= is_on_time
        if not files and not beam.inf.epoch and len(self._beams) == 1 and (start := date_in(beam.pointing)):
            # Heimdall calls any beam that it searches alone beam 1.
            files, sure = scan_at(self._fitting(paths, beam, by_name=False), start), False
        if files := _without_copies(files):
            sure &= all(_overlaps(file.header, beam) for file in files)
            try:
                return BeamFiles(tuple(join(files).paths), sure)
            except InputError as error:
                warn(f"{error}; name the raw files of {beam.name} with --raw")
        return None

    def _further_parts(self, files: list[RawFile], paths: list[Path], beam: Beam) -> list[RawFile]:
        """Pick those of `paths` that go on from the last of `files`, although they are named otherwise."""
        last = max(files, key=lambda file: file.header.start or 0.0)
        with collecting():
            others = self._fitting(paths, beam, by_name=True)
        later = [file for file in _without_copies(others) if last.header.seconds_to(file.header.start) > 0]
        later = [file for file in later if file.header.has_setup_of(last.header)]
        return scan_at([last, *later], last.header.start)[1:] if last.header.start else []

    def _by_name_or_position(self, paths: list[Path], beam: Beam, asked: bool) -> tuple[list[RawFile], bool]:
        """List the files that fit a beam, and tell if their names or the user vouch for them."""
        paths = [path for path in paths if not _is_of_another(path, beam) or self._is_only_pair(path, beam)]
        named = [path for path in paths if bears_name(path, beam)]
        if not named:
            free = [path for path in paths if not any(bears_name(path, other) for other in self._beams)]
            files = self._pointing_at(self._fitting(free, beam, by_name=False, aloud=asked), beam, self._beams)
            return [file for file in files if asked or (beam.inf.epoch and file.header.start)], asked
        files = self._fitting(named, beam, by_name=True)
        files = [file for file in files if _overlaps(file.header, beam)] or files
        namesakes = [other for other in self._beams if any(bears_name(path, other) for path in named)]
        if len(namesakes) > 1:
            files = _beside_events(files, beam, namesakes) or self._pointing_at(files, beam, namesakes)
        return files, True

    def _is_only_pair(self, path: Path, beam: Beam) -> bool:
        """Tell if the user gave just this recording for a search of one beam, and no beam number forbids the match."""
        both_lotaas = lotaas.parse_name(path.name) and beam.lotaas_name
        if len(self._beams) > 1 or path not in self._named or both_lotaas or _numbers_differ(path, beam):
            return False
        return all(stems_of(other)[-1] == stems_of(path)[-1] for other in self._named)

    def _open(self, path: Path, aloud: bool) -> RawFile | None:
        """Open a file once. If it cannot be read, return None, with a warning if `aloud`."""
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
        """Open the files whose headers allow them to hold a beam. If there is none, say what rules out the first."""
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
        """Pick the files that point nearest to a beam, and nearer to it than to any other that they could hold."""
        nearest = min((_distance(file.header, beam) for file in files), default=0.0) + _TIE
        rivals = [other for other in beams if other is not beam]

        def fits_a_rival(header: Header) -> bool:
            return any(_distance(header, rival) <= nearest and not _conflict(header, rival, True) for rival in rivals)

        return [file for file in files if _distance(file.header, beam) <= nearest and not fits_a_rival(file.header)]


def find_series(beam: Beam, dm: float) -> TimeSeries | None:
    """Open PRESTO's `.dat` for a DM trial, if it lies beside the beam's events."""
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
    """Return the folder of a beam's events, or of the tarball that holds them."""
    places = Path(beam.files[0]).absolute().parents if beam.files else ()
    return next((folder for folder in places if os.path.isdir(folder)), None)  # noqa: PTH112


def names_of(beam: Beam) -> set[str]:
    """Return the names that a beam's raw data may bear."""
    return {_PRODUCT.sub("", name.rpartition("/")[2]) for name in (beam.name, beam.inf.name)} - {""}


def may_be_one_beam(one: Beam, other: Beam) -> bool:
    """Tell whether the LOTAAS names of two beams agree, or else their bands and positions, as far as they are known."""
    if one.lotaas_name and other.lotaas_name:
        return one.lotaas_name == other.lotaas_name
    first, second = one.inf, other.inf
    if first.band and second.band and (first.band.low > second.band.high or second.band.low > first.band.high):
        return False
    return not (first.position and second.position) or bool(separation(*first.position, *second.position) <= SAME_PLACE)


def _nearby(beam: Beam) -> list[Path]:
    """List the folders in which a beam's raw data are looked for unasked."""
    if (home := events_folder(beam)) is None:
        return []
    folders = [home]
    if name := beam.lotaas_name:
        folders += [root / folder for root in (home, *home.parents) for folder in lotaas.raw_folders(name)]
    return folders


def _list_names(beam: Beam) -> set[str]:
    """Return the stems of the files of a beam's clustered list. The name of such a beam is often just a number."""
    return {stem_of(Path(name)) for name in beam.files} if beam.clustered else set()


def _shortlist(listing: Listing, beam: Beam, list_names: set[str]) -> list[Path]:
    """Pick the files whose names or times suit a beam, so that not all of a survey's files are opened for each."""
    if len(listing.files) <= _FEW_FILES:
        return listing.files
    if name := beam.lotaas_name:
        if named := listing.of_lotaas_beam(name):
            return named
        others = listing.of_lotaas_beam(None)
        if len(others) <= _FEW_FILES or (fitting := _by_header(listing, beam)) is None:
            return others
        return [path for path in fitting if not lotaas.parse_name(path.name)]
    stems = list_names if beam.name.isdigit() else list_names | names_of(beam)
    n_named = listing.count_with_stems(stems)
    if 0 < n_named <= _FEW_FILES or (fitting := _by_header(listing, beam)) is None:
        return listing.with_stems(stems) or listing.files
    named = [path for path in fitting if not stems.isdisjoint(stems_of(path))]
    if start_of(beam):
        return named or fitting or listing.first_with_stems(stems, _FEW_FILES)
    # A name outweighs a position. So if no file with the beam's name points toward it, all such files are kept.
    return named or listing.with_stems(stems) or fitting


def _by_header(listing: Listing, beam: Beam) -> list[Path] | None:
    """List the files that were recorded at a beam's time, or else that point toward it. None if neither can tell."""
    start = start_of(beam)
    if not start:
        # A file that bears a beam's number may hold that beam wherever its header points.
        if beam.name.isdigit() or not beam.inf.position:
            return None
        return listing.near(beam.inf.position, SAME_PLACE)
    slack = SAME_TIME / SECONDS_PER_DAY
    if beam.inf.epoch:
        return listing.during(start - slack, start + _length(beam) / SECONDS_PER_DAY + slack)
    # The events begin with their scan, so of the later files only its further parts matter.
    first = listing.during(start - slack, start + slack)
    numbered = [stems_of(path)[-1] for path in first if len(stems_of(path)) > 1]
    return sorted({*first, *listing.with_stems(numbered)})


def start_of(beam: Beam) -> float | None:
    """Give the MJD at which a beam began at the telescope, by its header or else by the date in its name."""
    return clock_of(beam).start or date_in(beam.pointing)


def _of_same_scan(files: list[RawFile], beam: Beam) -> tuple[list[RawFile], bool]:
    """Keep the files of a beam's scan, and tell if their time agrees. Events with no epoch count from its start."""
    files = _without_copies(files)
    if beam.inf.epoch or not files:
        return files, True
    start = date_in(beam.pointing) if all(file.header.start for file in files) else None
    if start and (scan := scan_at(files, start)):
        return scan, True
    # A date in a name may be local time, or the header's may be wrong. But a file named for another date is not ours.
    if start and any(date_in(file.header.path.name) not in (None, start) for file in files):
        return [], False
    if not is_one_scan(files) and len({file.header.start for file in files}) > 1:
        warn(f"{files[0].header.path}: one of several scans that fit beam {beam.name}; name its own with --raw")
        return [], False
    return files, start is None


def bears_name(path: Path, beam: Beam) -> bool:
    """Tell whether a raw file is named or numbered as a beam is."""
    if name := beam.lotaas_name:
        return lotaas.parse_name(path.name) == name
    if re.fullmatch(r"[0-9]{1,9}", beam.name):
        return _number_of(path) == int(beam.name)
    return not names_of(beam).isdisjoint(stems_of(path))


def _number_in(name: str) -> int | None:
    numbers = _BEAM_NUMBER.findall(name) or _LAST_NUMBER.findall(name)
    return int(numbers[-1]) if numbers else None


def _number_of(path: Path) -> int | None:
    """Return the beam number in a file's name, or else its folder's name if that is a number."""
    number = _number_in(stems_of(path)[-1])
    folder = path.parent.name
    return int(folder) if number is None and re.fullmatch(r"[0-9]{1,3}", folder) else number


def _numbers_differ(path: Path, beam: Beam) -> bool:
    """Tell if the names of a file and a beam each state a beam number, as in `beam03`, and these differ."""
    of_file, of_beam = _BEAM_NUMBER.findall(stem_of(path)), _BEAM_NUMBER.findall(beam.name)
    return bool(of_file and of_beam) and int(of_file[-1]) != int(of_beam[-1])


def _is_of_another(path: Path, beam: Beam) -> bool:
    """Tell if a file's name says that it holds another beam."""
    theirs = lotaas.parse_name(path.name)
    if theirs and beam.lotaas_name:
        return theirs != beam.lotaas_name
    numbers = {_number_of(path), _number_in(beam.name)}
    return None not in numbers and len(numbers) > 1 and not bears_name(path, beam)


def _beside_events(files: list[RawFile], beam: Beam, namesakes: list[Beam]) -> list[RawFile]:
    """Pick the files beside a beam's events, unless the events of a beam of the same name lie there too."""
    home = events_folder(beam)
    shared = any(other is not beam and events_folder(other) == home for other in namesakes)
    return [] if shared else [file for file in files if file.header.path.parent == home]


def _distance(header: Header, beam: Beam) -> float:
    """Return the angle between a file and a beam in degrees. It is 0 if unknown, which rules nothing out."""
    if not (header.position and beam.inf.position):
        return 0.0
    return float(separation(*header.position, *beam.inf.position))


def _overlaps(header: Header, beam: Beam) -> bool:
    band = beam.inf.band
    return band is None or (header.band.low <= band.high and header.band.high >= band.low)


def _conflict(header: Header, beam: Beam, by_name: bool) -> str | None:
    """Say why a file cannot hold a beam. A name outweighs a position, since headers often hold wrong ones."""
    inf = beam.inf
    # With the beam's name and as many channels, either of the two may be wrong about the band.
    if not _overlaps(header, beam) and not (by_name and inf.n_channels == header.n_channels):
        return "it covers another band"
    if not by_name and _distance(header, beam) > SAME_PLACE:
        return f"it points {_distance(header, beam):.2f} degrees away"
    start = header.start and clock_of(beam).start
    if start and not -_length(beam) - SAME_TIME < header.seconds_to(start) < header.duration + SAME_TIME:
        return "it was recorded at another time"
    return None


def _length(beam: Beam) -> float:
    """Return the most seconds that a beam's events can span."""
    inf = beam.inf
    return inf.n_samples * inf.sample_time if inf.n_samples and inf.sample_time else SECONDS_PER_DAY


def _without_copies(files: list[RawFile]) -> list[RawFile]:
    """Keep one of each set of copies in other formats or depths: the plainest name, and filterbank before PSRFITS."""
    kept: dict[tuple[Path, str], RawFile] = {}
    for file in sorted(files, key=lambda file: (len(file.header.path.stem), file.header.row_length is not None)):
        path = file.header.path
        kept.setdefault((path.parent, without_depth(path)), file)
    return list(kept.values())
