"""The two exports that are tables with a column for labels: the list for `your`, and features for WEKA."""

import math
import re
from itertools import pairwise
from pathlib import Path

import numpy as np

from sps.base.result import BeamResult, Result
from sps.base.survey import Survey
from sps.base.tables import Floats, as_printed
from sps.classify.features import PAPER_FEATURES, feature_matrix
from sps.classify.fitted import with_fit_features
from sps.errors import InputError, SpsError
from sps.io.files.arff import write_arff
from sps.io.files.delimited import write_csv
from sps.io.raw.observation import Observation
from sps.io.raw.packing import opened
from sps.notices import warn
from sps.physics import DISPERSION_CONSTANT
from sps.report.export.selection import ALL_CANDIDATES, RawPulse, Selection, raw_pulses

_YOUR_COLUMNS = ("file", "snr", "stime", "width", "dm", "label", "chan_mask_path", "num_files")
# `your` has this dispersion constant. It differs enough from PRESTO's to smear a long sweep by many samples.
_YOUR_DISPERSION_CONSTANT = 4148.808
_RELATION = "sps_pulses"

# These match every line that is exported. A file with any other line has been labelled since, or was never ours.
_YOUR_LINE = re.compile(rb"(%b|.*,0,,\d+)\s*" % ",".join(_YOUR_COLUMNS).encode())
_ARFF_LINE = re.compile(rb"(@relation '?%b'?|@attribute .*|@data|.*,\?|)\s*" % _RELATION.encode())
_LONGEST_LINE = 1 << 16  # bytes


def export_your(found: Result | Survey, path: Path, n_pulses: int = 1, selection: Selection = ALL_CANDIDATES) -> int:
    """Write the candidates' brightest pulses as the table that `your_candmaker.py` reads. Returns how many."""
    _refuse_if_edited(path, _YOUR_LINE)
    pulses = raw_pulses(found, selection, n_pulses)
    for raw in {pulse.raw.header.path: pulse.raw for pulse in pulses}.values():
        if not raw.is_plain():
            cause = "`your` reads only uncompressed filterbank and PSRFITS files that hold the whole band"
            raise InputError(raw.header.path, f"{cause}: use --to fetch")
        if raw.overruled:
            needs = " and ".join(raw.overruled)
            warn(f"{raw.header.path}: `your` goes by the header, but the data need {needs}; --to fetch allows for that")
    if any(pulse.raw.ignored is not None for pulse in pulses):
        warn(f"{path}: names no channel mask, so `your` will keep the ignored channels; --to fetch leaves them out")
    if any(pulse.time < 0 for pulse in pulses):
        warn(f"{path}: a burst began before its data did, so its `stime` may be negative; --to fetch allows for that")
    write_csv(path, _YOUR_COLUMNS, map(_your_row, pulses))
    return len(pulses)


def _your_row(pulse: RawPulse) -> list[str]:
    raw, sample_time = pulse.raw, pulse.raw.header.sample_time
    first_sample, file = raw.parts[0]
    n_files = len(raw.parts) if _your_can_join(raw) else 1
    if n_files == 1:
        # `your` will open one file, so the row must name the file in which the pulse begins.
        for later_sample, later_file in raw.parts:
            if later_sample * sample_time <= pulse.time:
                first_sample, file = later_sample, later_file
    time = pulse.time - first_sample * sample_time
    if file.header.ascending:  # `your` times a pulse in the file's first channel, which is then the lowest.
        time += raw.header.band.sweep * pulse.dm
    dm = pulse.dm * DISPERSION_CONSTANT / _YOUR_DISPERSION_CONSTANT
    log_width = round(math.log2(pulse.n_samples))
    numbers = [f"{number:.10g}" for number in (pulse.snr, time, log_width, dm)]
    label, mask = "0", ""
    return [str(file.header.path.absolute()), *numbers, label, mask, str(n_files)]


def _your_can_join(raw: Observation) -> bool:
    """Tell if `your` can join the files. It finds PSRFITS files by the _0001 in their names, and allows for no gaps."""
    names = {(path.parent, path.stem[:-5], path.suffix) for path in raw.paths}
    gapless = all(start + file.header.n_samples == following for (start, file), (following, _) in pairwise(raw.parts))
    return len(names) == 1 and raw.paths[0].suffix == ".fits" and gapless


def export_arff(found: Result | Survey, path: Path) -> int:
    """Write the id and the features of every pulse that passed the cuts, with its class left open. Returns how many."""
    _refuse_if_edited(path, _ARFF_LINE)
    beams = []
    for pointing in ALL_CANDIDATES.pointings(found, with_empty=True):
        store = pointing.result.store
        for index, summary in enumerate(store.summaries):
            beams.append(_feature_columns(store.read(index), pointing.first_pulse + summary.first_pulse))
    if not beams:
        raise SpsError("none of the pointings can be read")
    # A pointing that an earlier version searched may lack some features, which are then unknown.
    names = list(dict.fromkeys(name for columns in beams for name in columns))
    blocks = []
    for columns in beams:
        unknown = np.full(len(columns["id"]), np.nan)
        blocks.append(np.column_stack([columns.get(name, unknown) for name in names]))
    table = np.concatenate(blocks)
    write_arff(path, names, table, [None] * len(table), _RELATION)
    return len(table)


def _feature_columns(beam: BeamResult, first_id: int) -> dict[str, Floats]:
    """The ids of a beam's classified pulses, then the paper's features, then those of their shapes and fits."""
    rows = beam.features["pulse"].astype(np.int64)
    pulses, features = beam.pulses[rows], beam.features
    if beam.events.fits is not None:
        features = with_fit_features(features, pulses, beam.events)
    names = [*PAPER_FEATURES, *(name for name in features.dtype.names or () if name not in ("pulse", *PAPER_FEATURES))]
    values = as_printed(feature_matrix(names, pulses, features))
    return {"id": first_id + rows.astype(np.float64)} | dict(zip(names, values.T, strict=True))


def _refuse_if_edited(path: Path, exported_line: re.Pattern[bytes]) -> None:
    """Refuse to overwrite a file that has any line which the export would not write."""
    if not path.exists():
        return
    with opened(path) as file:
        while line := file.readline(_LONGEST_LINE):
            if not exported_line.fullmatch(line):
                raise InputError(path, "is not as sps exports it, and would be lost: move it, or change --out")
