"""Write the two nights of the tutorial's training step: a pulsar, and a transmitter that the shipped model accepts."""

import gzip
from pathlib import Path

import numpy as np

from sps.physics import Band

BAND = Band(119, 151)
SAMPLE_TIME = 0.001  # seconds
DURATION = 600
DMS = np.arange(0, 60, 0.025)
BOXCARS = np.array([1, 2, 3, 4, 6, 9, 14, 20, 30, 45, 70, 100, 150])
THRESHOLD = 5


def pulse(rng, time, dm, width):
    """Rows of DM, S/N, time and boxcar: in each trial, the best boxcar's response to the smeared pulse."""
    smeared = np.hypot(width, BAND.sweep * (DMS - dm))[:, None]
    lengths = BOXCARS * SAMPLE_TIME
    response = rng.uniform(10, 18) * np.sqrt(width * lengths) / np.maximum(smeared, lengths)
    snr = response.max(axis=1) + rng.normal(0, 0.1, len(DMS))
    rows = np.column_stack([DMS, snr, time - BAND.sweep / 2 * (DMS - dm), BOXCARS[response.argmax(axis=1)]])
    return rows[snr > THRESHOLD]


def transmission(rng, time):
    """Like a pulse at DM 45, but for a gap in its S/N on one side of the peak."""
    rows = pulse(rng, time, 45, 0.02)
    return rows[abs(rows[:, 0] - 45.3) > 0.06]


def noise(rng, count):
    snr = THRESHOLD + rng.exponential(0.2, count)
    return np.column_stack([rng.choice(DMS, count), snr, rng.uniform(0, DURATION, count), rng.choice(BOXCARS, count)])


def write_night(number):
    rng = np.random.default_rng(number)
    pulsar = [pulse(rng, 5 + 1.7321 * turn, 20, 0.01) for turn in rng.choice(340, 15, replace=False)]
    transmitter = [transmission(rng, time) for time in 5 + 29 * np.arange(20) + rng.uniform(0, 25, 20)]
    rows = np.concatenate([*pulsar, *transmitter, noise(rng, 2000)])
    lines = ["# DM      Sigma      Time (s)     Sample    Downfact\n"]
    for dm, snr, time, boxcar in sorted(rows.tolist(), key=lambda row: (row[0], row[2])):
        sample = round(time / SAMPLE_TIME)
        lines.append(f"{dm:7.3f} {snr:7.2f} {sample * SAMPLE_TIME:13.6f} {sample:10d}     {boxcar:3.0f}\n")
    path = Path(__file__).with_name("nights") / f"night{number}.singlepulse.gz"
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(gzip.compress("".join(lines).encode(), mtime=0))


if __name__ == "__main__":
    write_night(1)
    write_night(2)
