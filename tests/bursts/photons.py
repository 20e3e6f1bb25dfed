"""Bursts that are made photon by photon, so that they share nothing with the model that is fitted."""

from pathlib import Path

import numpy as np

from sps.base.spectra import ALL, Header
from sps.base.tables import ACCEPTED, table_of
from sps.bursts.fitting import fit_cluster
from sps.bursts.neighbours import clusters_of, tracks_of
from sps.confirm.cutout import Cutter

K = 1 / 2.41e-4
FREQS = np.linspace(1500.0, 1185.0, 64)
SAMPLE_TIME, CHANNEL_WIDTH, SEFD, DM = 5e-4, 5.0, 20.0, 120.0


def noise(seed, duration=1.0):
    return np.random.default_rng(seed).standard_normal((round(duration / SAMPLE_TIME), len(FREQS)))


def add(data, time=0.4, snr=40, width=0.003, tail=0.0, peak=1350.0, bandwidth=250.0, gains=1.0, dm=DM, smear_dm=None):
    """Add one component, and return its fluence in Jy ms."""
    rng, count = np.random.default_rng(1), 6000
    # Even steps in each variable, shuffled, leave less shot noise than random draws.
    first, second = (rng.permutation(count) + 0.5) / count, (rng.permutation(count) + 0.5) / count
    normal = rng.standard_normal(count // 2)
    offsets = np.append(normal, -normal) / normal.std(mean=np.zeros(1)) * width / 2.35482
    image = np.zeros(data.shape)
    for channel, centre in enumerate(FREQS):
        inside = centre + CHANNEL_WIDTH * (first - 0.5)
        times = time + K * dm * (centre**-2 - FREQS[0] ** -2) + offsets
        times += K * (dm if smear_dm is None else smear_dm) * (inside**-2 - centre**-2)
        times -= np.log(second) * tail * (centre / FREQS.mean()) ** -4
        image[:, channel] = np.bincount((times / SAMPLE_TIME).astype(int), minlength=len(data))[: len(data)]
    image *= gains * 0.5 ** ((2 * (FREQS - peak) / bandwidth) ** 2)
    image *= snr / np.linalg.norm(image)
    data += image
    return image.sum(axis=0).mean() * SAMPLE_TIME * 1000 * SEFD / np.sqrt(2e6 * CHANNEL_WIDTH * SAMPLE_TIME)


class InMemory:
    def __init__(self, data, **header):
        self.data = data.astype(np.float32)
        self.header = Header(Path("memory"), FREQS, SAMPLE_TIME, len(data), **header)

    def read(self, first, count, channels=ALL):
        assert 0 <= first <= first + count <= len(self.data)
        return self.data[first : first + count, channels].copy()


def tracks(times, dm=DM, width=0.004, snr=30.0, candidate=1):
    """Pulses as a search might report them."""
    count = len(times)
    pulses = table_of(
        ACCEPTED, count, id=range(count), raw_time=times, dm=dm, width=width, snr=snr, candidate=candidate
    )
    return tracks_of(pulses, Header(Path(), FREQS, SAMPLE_TIME, 10**7))


def fitted(data, pulses=None, **header):
    """Fit the pulses of a search, which by default has found one a little off in time and DM."""
    pulses = tracks([0.3995], DM + 1) if pulses is None else pulses
    cutter = Cutter(InMemory(data, **header))
    bursts = [burst for rows in clusters_of(pulses) for burst in fit_cluster(cutter, pulses, rows, SEFD)]
    return sorted(bursts, key=lambda burst: burst.row["time"])


def pulls(rows, **truth):
    """How many errors each column is from the truth, by column and row."""
    return np.array([[(row[name] - value) / row[f"{name}_error"] for row in rows] for name, value in truth.items()])
