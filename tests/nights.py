"""Short raw recordings with one burst each, as a recorder leaves them night by night."""

from pathlib import Path

import numpy as np
from rawfiles import START, write_filterbank

import sps
from sps.notices import collecting

FREQUENCIES = 1500.0 - 16 * np.arange(16)


def burst_in_noise(dm, night=0, snr=30, time=1.5):
    """Four seconds of 1 ms samples. The burst is 4 ms wide, and reaches the top channel at `time`."""
    values = np.random.default_rng(round(10 * night)).normal(100, 10, (4000, 16))
    if dm is not None:
        delays = dm / 2.41e-4 * (FREQUENCIES**-2 - FREQUENCIES[0] ** -2)
        for channel, first in enumerate(np.rint((time + delays) * 1000).astype(int) - 2):
            values[first : first + 4, channel] += 10 * snr / 8
    return values


def record(path, dm, night=0, dated=True, **burst):
    start = START + night if dated else None
    return write_filterbank(Path(path), burst_in_noise(dm, night, **burst).round(), 8, foff=-16.0, tstart=start)


def search(inputs, out="out", **options):
    """What it warned of is in the result, and is not issued."""
    with collecting():
        return sps.search(inputs, out, **{"plots": False, "jobs": 1, "dm_range": (0, 500)} | options)


def dms_of(found):
    return sorted(np.round(found.candidates["dm"], -2).tolist())
