"""Hand a result or a survey to other tools. Each function returns how many pulses it wrote."""

import re
from pathlib import Path

import numpy as np

from sps.base.result import Result
from sps.base.survey import Survey
from sps.base.tables import as_printed
from sps.classify.features import PAPER_FEATURES, feature_matrix
from sps.errors import InputError, SpsError
from sps.io.files.arff import write_arff
from sps.io.raw.packing import opened
from sps.io.results.store import renumbered_at
from sps.notices import warn
from sps.report.cutouts import write_cutout
from sps.report.fetch import YOUR_COLUMNS, write_fetch, write_your
from sps.report.selection import ALL_CANDIDATES, Selection, raw_pulses
from sps.workers import run_all

_RELATION = "sps_pulses"
# The lines of what is exported. A file with any other has been labelled since, or was never ours.
_OWN_ARFF = re.compile(rb"(@relation '?%b'?|@attribute .*|@data|.*,\?|)\s*" % _RELATION.encode())
_OWN_YOUR = re.compile(rb"(%b|.*,0,,\d+)\s*" % ",".join(YOUR_COLUMNS).encode())


def export_fetch(
    found: Result | Survey,
    folder: Path,
    n_pulses: int = 1,
    jobs: int | None = None,
    selection: Selection = ALL_CANDIDATES,
) -> int:
    """A file for each of the candidates' brightest pulses."""
    tasks = [(folder, pulse) for pulse in raw_pulses(found, selection, n_pulses)]
    return len(run_all(write_fetch, tasks, jobs, "Cutting out"))


def export_cutouts(
    found: Result | Survey,
    folder: Path,
    n_pulses: int | None = None,
    jobs: int | None = None,
    selection: Selection = ALL_CANDIDATES,
) -> int:
    """A file for each of the candidates' pulses, or of the brightest."""
    tasks = [(folder, pulse) for pulse in raw_pulses(found, selection, n_pulses)]
    return len(run_all(write_cutout, tasks, jobs, "Cutting out"))


def export_your(found: Result | Survey, path: Path, n_pulses: int = 1, selection: Selection = ALL_CANDIDATES) -> int:
    """A row for each of the candidates' brightest pulses."""
    _spare(path, _OWN_YOUR)
    pulses = raw_pulses(found, selection, n_pulses)
    for raw in {pulse.raw.header.path: pulse.raw for pulse in pulses}.values():
        if raw.overruled:
            needs = " and ".join(raw.overruled)
            warn(f"{raw.header.path}: `your` goes by the header, but the data need {needs}; --to fetch allows for that")
    if any(pulse.raw.ignored is not None for pulse in pulses):
        warn(f"{path}: names no channel mask, so `your` will keep the ignored channels; --to fetch leaves them out")
    write_your(path, pulses)
    return len(pulses)


def export_arff(found: Result | Survey, path: Path) -> int:
    """The features of every pulse that passed the cuts, after its id, with the class left open."""
    _spare(path, _OWN_ARFF)
    tables = []
    names = list(PAPER_FEATURES)
    for part in ALL_CANDIDATES.parts(found, with_empty=True):
        for index, summary in enumerate(part.result.store.summaries):
            beam = part.result.store.read(index)
            rows = beam.features["pulse"].astype(np.int64)
            names += [name for name in beam.features.dtype.names or () if name not in ("pulse", *names)]
            own = [name for name in names if name in PAPER_FEATURES or name in (beam.features.dtype.names or ())]
            # A pointing that an earlier version searched may lack some features.
            values = np.full((len(rows), len(names)), np.nan)
            values[:, np.isin(names, own)] = as_printed(feature_matrix(own, beam.pulses[rows], beam.features))
            tables.append(np.column_stack([part.first_pulse + summary.first_pulse + rows, values]))
    if not tables:
        raise SpsError("none of the pointings can be read")
    padding = [[(0, 0), (0, 1 + len(names) - table.shape[1])] for table in tables]
    table = np.concatenate([np.pad(*pair, constant_values=np.nan) for pair in zip(tables, padding, strict=True)])
    write_arff(path, ["id", *names], table, [None] * len(table), _RELATION)
    return len(table)


def warn_of_old_ids(found: Result | Survey, folder: Path, pattern: str) -> None:
    """Tell of files that an earlier export left, if the ids in their names have since been given to others."""
    renumbered = renumbered_at(found.folder) if found.folder else 0.0
    if old := sorted(path.name for path in folder.glob(pattern) if path.lstat().st_mtime < renumbered):
        more = f" and {len(old) - 1:,} more" if len(old) > 1 else ""
        warn(f"{folder}: holds {old[0]}{more} from before a search changed the ids: delete or move what is that old")


def _spare(path: Path, own_line: re.Pattern[bytes]) -> None:
    """Refuse to overwrite a file that has any line which the export does not write."""
    if path.exists():
        with opened(path) as file:
            if not all(map(own_line.fullmatch, iter(lambda: file.readline(1 << 16), b""))):
                raise InputError(path, "is not as sps exports it, and would be lost: move it, or change --out")
