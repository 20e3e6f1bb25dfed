"""Hand a result or a survey to other tools. Each function returns how many pulses it wrote."""

import re
from pathlib import Path
from typing import TextIO

import numpy as np

from sps.base.beam import Beam
from sps.base.events import Events
from sps.base.names import folder_names
from sps.base.result import Result
from sps.base.survey import Survey
from sps.base.tables import Floats, as_printed
from sps.classify.features import PAPER_FEATURES, feature_matrix
from sps.errors import InputError, SpsError, escape_controls
from sps.io.files.arff import write_arff
from sps.io.files.atomic import replacing
from sps.io.raw.packing import opened
from sps.io.results.store import renumbered_at
from sps.notices import warn
from sps.report.export.cutouts import YOUR_COLUMNS, write_cutout, write_fetch, write_your
from sps.report.export.selection import ALL_CANDIDATES, Selection, raw_pulses
from sps.workers import run_all

_RELATION = "sps_pulses"
# The lines of what is exported. A file with any other has been labelled since, or was never ours.
_OWN_ARFF = re.compile(rb"(@relation '?%b'?|@attribute .*|@data|.*,\?|)\s*" % _RELATION.encode())
_OWN_YOUR = re.compile(rb"(%b|.*,0,,\d+)\s*" % ",".join(YOUR_COLUMNS).encode())

_HEADER = "# DM      Sigma      Time (s)     Sample    Downfact\n"
_CHUNK = 100_000  # events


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


def export_singlepulse(found: Result | Survey, folder: Path) -> int:
    """Write every beam's events, and return how many there were. A survey's pointings get a folder each."""
    count = 0
    for part in ALL_CANDIDATES.parts(found, with_empty=True):
        own = part.result.folder.name if part.pointing and part.result.folder else ""
        count += _write_pointing(part.result, folder / own)
    return count


def _write_pointing(result: Result, folder: Path) -> int:
    for index, name in enumerate(folder_names(result.beams)):
        beam = result.store.read(index)
        bins = _bin_widths(beam.beam, beam.events)
        with replacing(folder / f"{name}.singlepulse") as scratch, scratch.open("w") as file:
            _write_events(file, beam.events, bins)
        with replacing(folder / f"{name}.inf") as scratch:
            scratch.write_text(_inf_text(name, beam.beam, beam.events, bins), "utf-8")
    return sum(summary.n_events for summary in result.store.summaries)


def _bin_widths(beam: Beam, events: Events) -> Floats:
    """Each trial's sample time. Where the input did not tell it, the raw data's, or else the narrowest boxcar."""
    narrowest = float(f"{events.table['width'].min(initial=1):.6g}")
    stated = events.trials["sample_time"]
    return np.where(stated > 0, stated, min(beam.inf.sample_time or narrowest, narrowest * 1.001))


def _write_events(file: TextIO, events: Events, bins: Floats) -> None:
    """As in PRESTO, a time is a whole number of samples, at the top of the band."""
    dms = events.trials["dm"]
    decimals = next((n for n in range(2, 6) if np.allclose(dms, dms.round(n), rtol=0, atol=1e-7)), 6)
    row = f"%7.{decimals}f %7.2f %13.6f %10d     %3d\n"
    to_top = events.trials["shift"] - events.sweep / 2 * dms
    file.write(_HEADER)
    for first in range(0, len(events.table), _CHUNK):
        table, trial = events.table[first : first + _CHUNK], events.trial[first : first + _CHUNK]
        samples = np.rint((table["time"] + to_top[trial]) / bins[trial]).astype(np.int64)
        widths = np.maximum(np.rint(table["width"] / bins[trial]), 1).astype(np.int64)
        columns = table["dm"], table["snr"], samples * bins[trial], samples, widths
        file.writelines(row % values for values in zip(*(column.tolist() for column in columns), strict=True))


def _inf_text(name: str, beam: Beam, events: Events, bins: Floats) -> str:
    """PRESTO reads the lines by their order, and needs them all. What is not known is 0."""
    inf = beam.inf
    ra, dec = inf.position.sexagesimal(4) if inf.position else ("00:00:00.0000", "00:00:00.0000")
    sample_time = inf.sample_time or float(bins.min(initial=1))
    n_samples = inf.n_samples or int(events.table["time"].max(initial=0) / sample_time) + 1
    n_channels = max(inf.n_channels or 0, 2) if inf.band else 1
    channel_width = (inf.band.high - inf.band.low) / (n_channels - 1) if inf.band else 0
    entries = {
        "Data file name without suffix": name,
        "Telescope used": inf.telescope or "Unknown",
        "Instrument used": "Unknown",
        "Object being observed": inf.target or "Unknown",
        "J2000 Right Ascension (hh:mm:ss.ssss)": ra,
        "J2000 Declination     (dd:mm:ss.ssss)": dec.removeprefix("+"),
        "Data observed by": "Unknown",
        "Epoch of observation (MJD)": f"{inf.epoch or 0:.15f}",
        "Barycentered?           (1 yes, 0 no)": int(inf.barycentred),
        "Number of bins in the time series": n_samples,
        "Width of each time series bin (sec)": f"{sample_time:.15g}",
        "Any breaks in the data? (1 yes, 0 no)": 0,
        "Type of observation (EM band)": "Radio",
        "Beam diameter (arcsec)": round((inf.beam_diameter or 0) * 3600),
        "Dispersion measure (cm-3 pc)": f"{inf.dm or 0:.12g}",
        "Central freq of low channel (MHz)": f"{inf.band.low if inf.band else 0:.12g}",
        "Total bandwidth (MHz)": f"{channel_width * n_channels:.12g}",
        "Number of channels": n_channels,
        "Channel bandwidth (MHz)": f"{channel_width:.12g}",
        "Data analyzed by": "sps",
    }
    lines = [f" {label:<39}=  {escape_controls(str(value))}" for label, value in entries.items()]
    return "\n".join([*lines, " Any additional notes:", "    The events of all DM trials, exported by sps.", "", ""])
