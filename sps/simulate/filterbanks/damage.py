"""What a receiver does to its own data. Each function spoils power in sigma, by channel and sample."""

import math

import numpy as np

from sps.base.spectra import Samples
from sps.base.tables import Mask
from sps.simulate.draws import Rng, log_uniform, pick


def fill_loud_channels(power: Samples, loud: Mask, rng: Rng) -> None:
    """Give each of these channels a transmitter that never rests for long."""
    for channel in np.flatnonzero(loud):
        if channel == 0 or not loud[channel - 1] or rng.random() < 0.4:
            changes = np.cumsum(rng.random(power.shape[1]) < 1 / log_uniform(rng, 3, 2000))
            heights = rng.lognormal(0, 0.7, changes[-1] + 1) * (rng.random(changes[-1] + 1) < rng.uniform(0.15, 0.9))
            series = log_uniform(rng, 0.5, 12) * heights[changes]
        power[channel] += series


def _red_series(rng: Rng, n_samples: int, slope: float, fastest: float) -> Samples:
    """Draw a series of unit variance whose amplitudes go as frequency^-slope, up to `fastest` cycles a sample."""
    cycles = np.fft.rfftfreq(n_samples)[1:]
    amplitudes = (cycles < fastest) * cycles**-slope * (rng.standard_normal((len(cycles), 2)) @ [1, 1j])
    series = np.fft.irfft(np.append(0, amplitudes))
    return np.asarray(series / series.std(), np.float32)


def _short_stretches(rng: Rng, n_samples: int, most: int) -> list[slice]:
    """Draw up to `most` stretches of 3 to 400 samples."""
    starts = rng.integers(n_samples, size=rng.integers(1, most + 1))
    return [slice(start, start + math.ceil(log_uniform(rng, 3, 400))) for start in starts]


def _bad_channels(power: Samples, rng: Rng) -> None:
    """Make some channels dead, noisy, spiky or unsteady."""
    for channel in rng.integers(len(power), size=int(len(power) * rng.uniform(0.01, 0.08))):
        match rng.integers(4):
            case 0:
                power[channel] = -np.inf
            case 1:
                power[channel] += log_uniform(rng, 1, 4) * rng.standard_normal(power.shape[1])
            case 2:
                power[channel] += log_uniform(rng, 3, 30) * (rng.random(power.shape[1]) < log_uniform(rng, 1e-4, 1e-2))
            case _:
                power[channel] += log_uniform(rng, 0.3, 3) * _red_series(rng, power.shape[1], 0.7, 0.5)


def _red_noise(power: Samples, rng: Rng) -> None:
    """Add a baseline that all channels share, and that wanders on every scale."""
    tilt = 1 + rng.uniform(-0.5, 0.5) * np.linspace(-1, 1, len(power), dtype=np.float32)[:, None]
    power += log_uniform(rng, 0.005, 0.15) * tilt * _red_series(rng, power.shape[1], rng.uniform(0.7, 1.3), 0.5)


def _subband_red_noise(power: Samples, rng: Rng) -> None:
    """Add red noise to one part of the band, as if its amplifier were unsteady."""
    parts = np.array_split(power, rng.integers(3, 8))
    part = parts[rng.integers(len(parts))]
    part += log_uniform(rng, 0.03, 0.5) * _red_series(rng, power.shape[1], rng.uniform(0.6, 1.2), 0.5)


def _gain_drift(power: Samples, rng: Rng) -> None:
    """Change the gain by up to a few per cent over thousands of samples, and with it both the level and the noise."""
    drift = log_uniform(rng, 0.003, 0.05) * _red_series(rng, power.shape[1], 2.0, 3e-4)
    power *= 1 + drift
    power += 10 * drift


def _saturation(power: Samples, rng: Rng) -> None:
    """Pin a part of the band at the highest level while the rest dips, and then let all of it ring."""
    for stretch in _short_stretches(rng, power.shape[1], 5):
        count = round(len(power) * log_uniform(rng, 0.05, 1))
        first = rng.integers(len(power) - count + 1)
        power[:, stretch] -= rng.uniform(0, 2)
        power[first : first + count, stretch] = np.inf
        after = power[:, stretch.stop : stretch.stop + 4 * (stretch.stop - stretch.start)]
        phase = np.linspace(0, 4, after.shape[1])
        after += log_uniform(rng, 0.05, 1) * np.exp(-phase) * np.cos(rng.uniform(2, 8) * phase)


def _dropped_packets(power: Samples, rng: Rng) -> None:
    """Make one of a few equal parts of the band, or all of it, read zero now and then."""
    parts = np.array_split(power, pick(rng, {4: 1, 8: 2, 16: 1}))
    for stretch in _short_stretches(rng, power.shape[1], 20):
        lost = power if rng.random() < 0.3 else parts[rng.integers(len(parts))]
        lost[:, stretch] = -np.inf


# Each kind of damage, in the order in which it is done, and the share of the files that have it.
DAMAGE = {
    "wander": (_red_noise, 0.5),
    "jitter": (_subband_red_noise, 0.1),
    "gain drift": (_gain_drift, 0.25),
    "bad channels": (_bad_channels, 0.5),
    "pinned": (_saturation, 0.1),
    "dropped packets": (_dropped_packets, 0.2),
}
