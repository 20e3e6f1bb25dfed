"""Simulated beams, in the formats of PRESTO and SIGPROC. The same beam always gives the same bytes."""

import gzip
import io
import json
import struct
import tarfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sps.base.sky import Position
from sps.base.tables import EventTable
from sps.io.files.atomic import discard, replacing
from sps.simulate.instrument import Instrument

_SIGPROC_LOFAR = 11  # SIGPROC's number for the telescope
_DEFAULT_POSITION = Position(75.0, 48.0)


class BeamDescription(NamedTuple):
    """What is said of a beam besides its instrument. The epoch is topocentric, as the events are."""

    name: str
    duration: float
    telescope: str = "Simulated"
    position: Position = _DEFAULT_POSITION
    beam_diameter: float = 0.4  # degrees
    epoch: float = 60000.75


def write_beam(
    folder: Path,
    header: BeamDescription,
    instrument: Instrument,
    events: EventTable,
    truth: Mapping[str, Any],
    compress: bool,
) -> None:
    """Write a beam's events, its `.inf` and `truth.json` into a folder."""
    plain, zipped = folder / f"{header.name}.singlepulse", folder / f"{header.name}.singlepulse.gz"
    text = singlepulse_text(events, instrument).encode()
    # An earlier run's events, in the other form, would be read beside these.
    if compress:
        write_bytes(zipped, gzip.compress(text, 6, mtime=0))
        discard(plain)
    else:
        write_bytes(plain, text)
        discard(zipped)
    write_bytes(folder / f"{header.name}.inf", inf_text(header, instrument).encode())
    write_bytes(folder / "truth.json", truth_bytes(truth))


def write_bytes(path: Path, content: bytes) -> None:
    """Write a file whole or not at all."""
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def singlepulse_text(events: EventTable, instrument: Instrument, with_sampling: bool = False) -> str:
    """Give the text of a `.singlepulse` file: PRESTO's five columns, or the six of LOTAAS."""
    bins = instrument.sample_times[instrument.dms.searchsorted(events["dm"])]
    samples, widths = (np.rint(events[column] / bins).astype(np.int64) for column in ("time", "width"))
    columns = [events["dm"], events["snr"], events["time"], samples, widths]
    head = "# DM      Sigma      Time (s)     Sample    Downfact"
    row = "%7.2f %7.2f %13.6f %10d     %3d"
    if with_sampling:
        head += "   Sampling (s)"
        row += "   %g"
        columns.append(bins)
    rows = zip(*(column.tolist() for column in columns), strict=True)
    return "\n".join([head, *(row % values for values in rows), ""])


def inf_text(header: BeamDescription, instrument: Instrument) -> str:
    """Give the text of a PRESTO `.inf` file."""
    ra, dec = header.position.sexagesimal(4)
    entries = {
        "Data file name without suffix": header.name,
        "Telescope used": header.telescope,
        "Instrument used": "sps simulate",
        "Object being observed": "Simulation",
        "J2000 Right Ascension (hh:mm:ss.ssss)": ra,
        "J2000 Declination     (dd:mm:ss.ssss)": dec.removeprefix("+"),
        "Data observed by": "unset",
        "Epoch of observation (MJD)": f"{header.epoch:.15f}",
        "Barycentered?           (1 yes, 0 no)": 0,
        "Number of bins in the time series": round(header.duration / instrument.sample_time),
        "Width of each time series bin (sec)": f"{instrument.sample_time:.15g}",
        "Any breaks in the data? (1 yes, 0 no)": 0,
        "Type of observation (EM band)": "Radio",
        "Beam diameter (arcsec)": round(header.beam_diameter * 3600),
        "Dispersion measure (cm-3 pc)": 0,
        "Central freq of low channel (MHz)": f"{instrument.band.low:.12g}",
        "Total bandwidth (MHz)": f"{instrument.channel_width * instrument.n_channels:.12g}",
        "Number of channels": instrument.n_channels,
        "Channel bandwidth (MHz)": f"{instrument.channel_width:.12g}",
        "Data analyzed by": "unset",
    }
    lines = [f" {label:<39}=  {value}" for label, value in entries.items()]
    return "\n".join([*lines, " Any additional notes:", "    Simulated data.", "", ""])


def filterbank_bytes(header: BeamDescription, instrument: Instrument, levels: NDArray[np.uint8]) -> bytes:
    """Give a 2-bit LOFAR filterbank of `levels`, which are 0 to 3, by channel (top first) and then by time."""
    ra, dec = (float(angle.replace(":", "")) for angle in header.position.sexagesimal(4))
    entries: dict[str, str | int | float] = {
        "source_name": "Simulation",
        "telescope_id": _SIGPROC_LOFAR,
        "machine_id": 0,
        "data_type": 1,
        "src_raj": ra,
        "src_dej": dec,
        "tstart": header.epoch,
        "tsamp": instrument.sample_time,
        "fch1": instrument.band.high,
        "foff": -instrument.channel_width,
        "nchans": instrument.n_channels,
        "nbits": 2,
        "nifs": 1,
    }
    # A byte holds four channels, the first of them in its lowest bits.
    packed = np.bitwise_or.reduce(levels.T.reshape(-1, 4) << np.array([0, 2, 4, 6], np.uint8), axis=1)
    return sigproc_header(entries) + bytes(packed)


def tarball_bytes(members: Mapping[str, str]) -> bytes:
    """Give a gzipped tar archive of text files, given by name."""
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        for name, text in members.items():
            content = text.encode()
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return gzip.compress(buffer.getvalue(), mtime=0)


def truth_bytes(truth: Mapping[str, Any]) -> bytes:
    """Give the truth as JSON, with a line for each source or signal."""

    def spread(value: object) -> str:
        if isinstance(value, list) and value:
            return "[\n" + ",\n".join(f"    {json.dumps(item)}" for item in value) + "\n  ]"
        return json.dumps(value)

    entries = [f'  "{key}": {spread(value)}' for key, value in truth.items()]
    return ("{\n" + ",\n".join(entries) + "\n}\n").encode()


def sigproc_header(entries: Mapping[str, Any]) -> bytes:
    """Give the bytes that open a filterbank with these keywords."""
    fields = ["HEADER_START", *(part for entry in entries.items() for part in entry), "HEADER_END"]
    return b"".join(map(_sigproc_field, fields))


def _sigproc_field(value: str | int | float) -> bytes:
    if isinstance(value, str):
        return struct.pack("<i", len(value)) + value.encode()
    return struct.pack("<i" if isinstance(value, int) else "<d", value)
