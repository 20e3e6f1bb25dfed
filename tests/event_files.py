"""Write the files that searchers write, and read them back through the public route."""

import io
import tarfile
from collections import namedtuple

import numpy as np

from sps.base.settings import Settings
from sps.base.tables import EVENT
from sps.io.events.inputs import find_inputs, read_input
from sps.notices import collecting

HEADER = "# DM      Sigma      Time (s)     Sample    Downfact"
DT = 0.00049152
ROWS = [  # DM, S/N, sample, downfact, sample time
    (10.0, 5.5, 0, 3, DT),
    (10.0, 7.25, 40700, 20, DT),
    (10.01, 19.06, 40698, 150, DT),
    (10.01, 6.0, 7000123, 300, DT),
    (50.05, 8.5, 12345, 1000, 2 * DT),
    (50.05, 5.01, 3500001, 45, 2 * DT),
]
INF = """\
 Data file name without suffix          =  {name}
 Telescope used                         =  LOFAR
 Object being observed                  =  a=b
 J2000 Right Ascension (hh:mm:ss.ssss)  =  06:00:00.0000
 J2000 Declination     (dd:mm:ss.ssss)  =  -00:30:00.0000
 Epoch of observation (MJD)             =  {epoch}
 Barycentered?           (1=yes, 0=no)  =  1
 Number of bins in the time series      =  7392000
 Width of each time series bin (sec)    =  0.00049152
 Any breaks in the data? (1=yes, 0=no)  =  {breaks}
{pairs} Dispersion measure (cm-3 pc)           =  {dm}
 Central freq of low channel (Mhz)      =  120
 Total bandwidth (Mhz)                  =  32
 Number of channels                     =  64
 Channel bandwidth (Mhz)                =  0.5
 Any additional notes:
    Number of channels = 3
"""


def inf_text(name="obs", epoch=57100.75, dm=0, on=()):
    pairs = "".join(f" On/Off bin pair #{n:3d}{'':19}=  {a:<11}, {b:<11}\n" for n, (a, b) in enumerate(on, 1))
    return INF.format(name=name, epoch=epoch, dm=dm, breaks=int(bool(on)), pairs=pairs)


def presto_text(rows=ROWS, six=False):
    lines = [HEADER + "   Sampling (s)" * six]
    for dm, snr, sample, downfact, dt in rows:
        lines.append(f"{dm:7.2f} {snr:7.2f} {sample * dt:13.6f} {sample:10d}     {downfact:3d}" + f"   {dt:g}" * six)
    return "\n".join(lines) + "\n"


def expected(rows=ROWS):
    events = [(round(sample * dt, 6), dm, snr, downfact * dt) for dm, snr, sample, downfact, dt in rows]
    return np.unique(np.array(events, EVENT)).tolist()


def distinct(loaded):
    return np.unique(loaded.events).tolist()


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder


def tarball(files, mode="w:gz", **options):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode=mode, **options) as archive:
        for name, content in files.items():
            data = content.encode() if isinstance(content, str) else content
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return buffer.getvalue()


Read = namedtuple("Read", "beam events plan notes")


def read(*inputs, **settings):
    """Each beam, with the warnings that came with it."""
    beams = []
    with collecting() as notices:
        for item in find_inputs(inputs):
            for given in read_input(item, Settings(**settings)):
                beams.append(Read(*given[:3], tuple(notice.text for notice in notices)))
                notices.clear()
    return beams


def read_one(folder, content, name="obs.singlepulse"):
    (loaded,) = read(write(folder, {name: content}) / name)
    return loaded
