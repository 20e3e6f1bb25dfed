"""Hand a result to other tools. Each function returns how many pulses it wrote."""

import math
import re
from pathlib import Path

import numpy as np

from sps.base.result import Result
from sps.base.tables import as_printed
from sps.classify.features import PAPER_FEATURES, feature_matrix
from sps.confirm.check import reopen_raw
from sps.errors import InputError, SpsError
from sps.io.files.arff import write_arff
from sps.io.raw.packing import opened
from sps.notices import warn
from sps.report.fetch import YOUR_COLUMNS, RawPulse, write_fetch, write_your
from sps.workers import run_all

_RELATION = "sps_pulses"
# The lines of what is exported. A file with any other has been labelled since, or was never ours.
_OWN_ARFF = re.compile(rb"(@relation '?%b'?|@attribute .*|@data|.*,\?|)\s*" % _RELATION.encode())
_OWN_YOUR = re.compile(rb"(%b|.*,0,,\d+)\s*" % ",".join(YOUR_COLUMNS).encode())


def export_fetch(result: Result, folder: Path, n_pulses: int = 1, jobs: int | None = None) -> int:
    """A file for each of the candidates' brightest pulses."""
    return len(run_all(write_fetch, [(folder, pulse) for pulse in _raw_pulses(result, n_pulses)], jobs, "Cutting out"))


def export_your(result: Result, path: Path, n_pulses: int = 1) -> int:
    """A row for each of the candidates' brightest pulses."""
    _spare(path, _OWN_YOUR)
    pulses = _raw_pulses(result, n_pulses)
    for raw in {pulse.raw.header.path: pulse.raw for pulse in pulses}.values():
        if raw.overruled:
            needs = " and ".join(raw.overruled)
            warn(f"{raw.header.path}: `your` goes by the header, but the data need {needs}; --to fetch allows for that")
    if result.settings.ignore_channels:
        warn(f"{path}: names no channel mask, so `your` will keep the ignored channels; --to fetch leaves them out")
    write_your(path, pulses)
    return len(pulses)


def export_arff(result: Result, path: Path) -> int:
    """The features of every pulse that passed the cuts, after its id, with the class left open."""
    _spare(path, _OWN_ARFF)
    shape_names = [name for name in result.store.read(0).features.dtype.names or () if name != "pulse"]
    names = list(dict.fromkeys([*PAPER_FEATURES, *shape_names]))
    parts = []
    for index, summary in enumerate(result.store.summaries):
        beam = result.store.read(index)
        rows = beam.features["pulse"].astype(np.int64)
        values = as_printed(feature_matrix(names, beam.pulses[rows], beam.features))
        parts.append(np.column_stack([summary.first_pulse + rows, values]))
    table = np.concatenate(parts)
    write_arff(path, ["id", *names], table, [None] * len(table), _RELATION)
    return len(table)


def _spare(path: Path, own_line: re.Pattern[bytes]) -> None:
    """Refuse to overwrite a file that has any line which the export does not write."""
    if path.exists():
        with opened(path) as file:
            if not all(map(own_line.fullmatch, iter(lambda: file.readline(1 << 16), b""))):
                raise InputError(path, "is not as sps exports it, and would be lost: move it, or change --out")


def _raw_pulses(result: Result, n_pulses: int) -> list[RawPulse]:
    raws = reopen_raw(result, result.candidates)
    pulses = []
    for candidate in result.candidates:
        raw = raws.get(candidate["beam"])
        if raw is None:
            continue
        own = result.pulses[result.rows_of(candidate)]
        inside = own[(own["raw_time"] >= 0) & (own["raw_time"] < raw.header.duration)]
        for pulse in inside[:n_pulses]:
            dm = pulse["dm"] if math.isnan(pulse["raw_dm"]) else pulse["raw_dm"]
            width = pulse["width"] if math.isnan(pulse["raw_width"]) else pulse["raw_width"]
            raw_snr = math.nan if math.isnan(pulse["raw_dm"]) else pulse["raw_snr"]
            numbers = map(float, (pulse["raw_time"], dm, width, pulse["snr"], raw_snr))
            pulses.append(RawPulse(raw, int(pulse["id"]), int(candidate["id"]), *numbers))
    n_without = len(result.candidates) - len({pulse.candidate for pulse in pulses})
    if n_without and not pulses:
        raise SpsError("no candidate has raw data, which this export needs: give them with --raw")
    if n_without:
        warn(f"left out, for want of raw data: {n_without} of {len(result.candidates)} candidates")
    return pulses
