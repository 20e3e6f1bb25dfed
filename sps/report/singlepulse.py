"""A result's events as PRESTO writes them: a `.singlepulse` and an `.inf` for each beam."""

from pathlib import Path
from typing import TextIO

import numpy as np

from sps.base.beam import Beam
from sps.base.events import Events
from sps.base.pointing_names import folder_names
from sps.base.result import Result
from sps.base.survey import Survey
from sps.base.tables import Floats
from sps.errors import escape_controls
from sps.io.files.atomic import replacing
from sps.report.selection import ALL_CANDIDATES

_HEADER = "# DM      Sigma      Time (s)     Sample    Downfact\n"
_CHUNK = 100_000  # events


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
