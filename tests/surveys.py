"""Small surveys with known sources, and a way to watch or to break the search of a beam."""

import subprocess
import sys
import time

import numpy as np
from conftest import ROOT
from synthetic import BAND, noise, pulse, write_singlepulse

from sps.base.sky import Position

INF = """\
 Data file name without suffix          =  {name}
 Telescope used                         =  LOFAR
 J2000 Right Ascension (hh:mm:ss.ssss)  =  {ra}
 J2000 Declination     (dd:mm:ss.ssss)  =  {dec}
 Epoch of observation (MJD)             =  {epoch}
 Barycentered?           (1 yes, 0 no)  =  0
 Width of each time series bin (sec)    =  0.0005
 Beam diameter (arcsec)                 =  1440
 Central freq of low channel (MHz)      =  {low}
 Number of channels                     =  2
 Channel bandwidth (MHz)                =  {step}
"""


def write_beam(folder, name, *signals, position=(180, 20), epoch=58000.0, band=BAND):
    path = write_singlepulse(folder / f"{name}.singlepulse", np.concatenate([noise(2000), *signals]))
    ra, dec = Position(*position).sexagesimal(4)
    text = INF.format(name=name, ra=ra, dec=dec, epoch=epoch, low=band.low, step=band.high - band.low)
    path.with_suffix(".inf").write_text(text)
    return path


def write_survey(folder):
    """One source at DM 30 is in the first two pointings. The third has another of that DM, far away."""
    for number, snr, dec in [(100001, 15, 20), (100002, 25, 20.3), (100003, 20, 50)]:
        where = {"position": (180, dec), "epoch": 58000.0 + number % 10}
        write_beam(folder / f"L{number}", f"L{number}_SAP0_BEAM13", pulse(100, 30, snr), **where)
        other = [pulse(300, 45, 12)] if number == 100001 else []
        write_beam(folder / f"L{number}", f"L{number}_SAP0_BEAM14", *other, **where)
    return folder


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def tables(folder):
    return {path: data for path, data in contents(folder).items() if path.suffix == ".csv"}


def start_sps(prelude, *arguments):
    """The command in a process group of its own, after some Python."""
    code = f"import sys\n{prelude}\nfrom sps.cli import main\nsys.exit(main(sys.argv[1:]))"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, arguments)], cwd=ROOT, start_new_session=True, **pipes
    )


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)
