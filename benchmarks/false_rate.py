"""How many bursts the fit finds in Gaussian noise, against what `FalseRate` expects.

    python benchmarks/false_rate.py [FILES] [SEED]

No more should be found than are expected. Of the faintest only a share trigger, which is `_TRIGGERED`.
"""

import sys

import numpy as np

import sps
from sps.base.tables import Kind
from sps.sift.sources.false_rate import FalseRate

# The top and bottom of the band in MHz, the channels, the sample time in seconds, and the highest DM.
SETUPS = [
    (1550, 1250, 64, 5e-4, 3000),
    (800, 400, 128, 2e-3, 300),
    (188, 110, 128, 0.02, 60),
    (8000, 4000, 64, 1e-4, 3000),
]
N_SAMPLES = 1 << 19
LEVELS = (6.0, 6.25, 6.5, 7.0)


def main(n_files: int = 40, seed: int = 0) -> None:
    found, expected = np.zeros((2, len(SETUPS), len(LEVELS)))
    for number in range(n_files):
        setup = number % len(SETUPS)
        high, low, n_channels, sample_time, dm = SETUPS[setup]
        noise = np.random.default_rng([seed, number]).standard_normal((N_SAMPLES, n_channels), np.float32)
        spectra = sps.Spectra(noise, np.linspace(high, low, n_channels), sample_time)
        result = sps.search(spectra, dm_range=(0, dm), plots=False, jobs=1)
        beam = result.read_beam(result.beams[0])
        snrs = beam.events.fits["snr"][beam.events.fits["kind"] == Kind.BURST]
        found[setup] += [np.count_nonzero(snrs >= level) for level in LEVELS]
        expected[setup] += [10 ** -FalseRate(beam.beam.false_rate[0]).score(level) for level in LEVELS]
    print(f"{'Found / expected above S/N':28}", *(f"{level:>14}" for level in LEVELS))
    names = [f"{low}-{high} MHz" for high, low, *_ in SETUPS]
    for name, counts, means in zip([*names, "all"], [*found, found.sum(0)], [*expected, expected.sum(0)], strict=True):
        print(f"{name:28}", *(f"{count:6.0f} /{mean:6.1f}" for count, mean in zip(counts, means, strict=True)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
