"""Which raw files hold a beam. Where that is in doubt there are none: another beam's data would mislead."""

import itertools
import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from sps.base import lotaas
from sps.base.beam import Beam
from sps.base.sky import separation
from sps.base.spectra import Header, Spectra
from sps.confirm.clock import clock_of
from sps.errors import InputError
from sps.io.raw.dat import TimeSeries, open_dat
from sps.io.raw.observation import join, open_file, raw_files_below, raw_files_in, stems_of
from sps.notices import warn
from sps.physics import SECONDS_PER_DAY

_PRODUCT = re.compile(r"(_DM-?[\d.]+|_rfifind)$")
_BEAM_NUMBER = re.compile(r"(?:beam[_-]?|[ci]fbf|[_-][bm](?=\d{1,3}(?![\d+])))(\d{1,9})", re.IGNORECASE)
_LAST_NUMBER = re.compile(r"(?:^|[_a-zA-Z])(\d{1,3})$")
# Our own allowances for the rounding of positions and times in headers.
_SAME_PLACE = 1 / 60  # degrees
_TIE = 0.1 / 3600  # degrees
_SAME_TIME = 2.0  # seconds


class BeamFiles(NamedTuple):
    """The raw files that were matched to a beam."""

    paths: tuple[Path, ...]
    sure: bool  # False for files that nobody named, and that only their headers speak for


class RawFinder:
    """Matches files to the beams of one search. What goes wrong is a warning."""

    def __init__(self, beams: Sequence[Beam], given: Iterable[str] = ()) -> None:
        self._beams = beams
        self._opened: dict[Path, Spectra | InputError] = {}
        self._given: list[Path] = []
        self._named: set[Path] = set()  # the files that were given one by one
        for path in (Path(text).absolute() for text in given):
            if os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises on a name that is too long)
                inside = raw_files_below(path)
                if not inside:
                    warn(f"{path}: holds no filterbank or PSRFITS file")
                self._given += inside
            else:
                self._named.add(path)
                if self._open(path, aloud=True):
                    self._given.append(path)

    @property
    def has_files(self) -> bool:
        """Whether anything that was given is there to be matched."""
        return bool(self._given)

    def find(self, beam: Beam) -> BeamFiles | None:
        """Match files to a beam: those given before those near its events, and by name before position."""
        for paths, asked in ((sorted(set(self._given)), True), (_nearby(beam), False)):
            paths = [path for path in paths if not _is_of_another(path, beam) or self._is_only_pair(path, beam)]
            named = [path for path in paths if _bears_name(path, beam)]
            files = self._fitting(named, beam, by_name=True)
            namesakes = [other for other in self._beams if any(_bears_name(path, other) for path in named)]
            if len(namesakes) > 1:
                files = _in_own_folder(files, beam, namesakes) or self._pointing_at(files, beam, namesakes)
            sure = asked or bool(files)
            if not named:
                free = [path for path in paths if not any(_bears_name(path, other) for other in self._beams)]
                files = self._pointing_at(self._fitting(free, beam, by_name=False), beam, self._beams)
                files = [file for file in files if asked or (beam.inf.epoch and file.header.start)]
            if files := _without_copies(files):
                try:
                    return BeamFiles(tuple(join(files).paths), sure)
                except InputError as error:
                    warn(f"{error}; name the raw files of {beam.name} with --raw")
        return None

    def _is_only_pair(self, path: Path, beam: Beam) -> bool:
        """Tell if one file was named for a search of one beam, and no beam number says that it is another's."""
        both_lotaas = lotaas.parse_name(path.name) and beam.lotaas_name
        return len(self._beams) == 1 and self._named == {path} and not both_lotaas and not _numbers_differ(path, beam)

    def _open(self, path: Path, aloud: bool) -> Spectra | None:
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

    def _fitting(self, paths: list[Path], beam: Beam, by_name: bool) -> list[Spectra]:
        files, conflicts = [], []
        for path in paths:
            if file := self._open(path, aloud=by_name or path in self._given):
                conflict = _conflict(file.header, beam, by_name)
                if not conflict:
                    files.append(file)
                elif by_name or (path in self._named and len(self._beams) == 1):
                    conflicts.append(f"{path}: not used for {beam.name}: {conflict}")
        if conflicts and not files:
            warn(conflicts[0])
        return files

    @staticmethod
    def _pointing_at(files: list[Spectra], beam: Beam, beams: Sequence[Beam]) -> list[Spectra]:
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
    return [path for folder in folders for path in raw_files_in(folder)]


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


def _in_own_folder(files: list[Spectra], beam: Beam, namesakes: list[Beam]) -> list[Spectra]:
    home = events_folder(beam)
    shared = any(other is not beam and events_folder(other) == home for other in namesakes)
    return [] if shared else [file for file in files if file.header.path.parent == home]


def _distance(header: Header, beam: Beam) -> float:
    """Return the angle between a file and a beam in degrees; 0 if unknown, as it could then be anywhere."""
    return float(separation(*header.position, *beam.inf.position)) if header.position and beam.inf.position else 0.0


def _conflict(header: Header, beam: Beam, by_name: bool) -> str | None:
    """Why a file cannot hold a beam. A name outweighs a position, since headers often hold wrong ones."""
    inf = beam.inf
    if inf.band and (header.band.low > inf.band.high or header.band.high < inf.band.low):
        return "it covers another band"
    if not by_name and _distance(header, beam) > _SAME_PLACE:
        return f"it points {_distance(header, beam):.2f} degrees away"
    if header.start and (start := clock_of(beam).start):
        length = inf.n_samples * inf.sample_time if inf.n_samples and inf.sample_time else SECONDS_PER_DAY
        if not -length - _SAME_TIME < header.seconds_to(start) < header.duration + _SAME_TIME:
            return "it was recorded at another time"
    return None


def _without_copies(files: list[Spectra]) -> list[Spectra]:
    """Keep one of each set of copies in other formats or depths: the plainest name, and filterbank before PSRFITS."""
    kept: dict[tuple[object, ...], Spectra] = {}
    for file in sorted(files, key=lambda file: (len(file.header.path.stem), file.header.row_length is not None)):
        path = file.header.path
        kept.setdefault((path.parent, re.sub(r"_\d{1,2}bit$", "", path.stem)), file)
    return list(kept.values())
