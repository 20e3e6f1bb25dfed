"""Time the search of the same samples in several formats, against that of a plain filterbank of 8 bits.

Usage: python benchmarks/formats.py [--seconds 20] [--rounds 3]

The data are noise in 1,024 channels at 1200-1600 MHz and 128 us, searched to DM 1,000 on one core. Times are the
processor's, from opening the file to the result, without Python's start. The temporary folder needs 1 GB.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import sps

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from rawfiles import sigproc_header, write_psrfits

N_CHANNELS, ROW, SAMPLE_TIME = 1024, 2048, 128e-6
FREQUENCIES = 1600 - 400 / N_CHANNELS * (np.arange(N_CHANNELS) + 0.5)


def filterbank(path: Path, data: np.ndarray, frequencies: np.ndarray = FREQUENCIES, **keys: int) -> Path:
    step = frequencies[1] - frequencies[0]
    header = sigproc_header(nchans=N_CHANNELS, tsamp=SAMPLE_TIME, fch1=frequencies[0], foff=step, **keys)
    path.write_bytes(header + data.tobytes())
    return path


def psrfits(path: Path, data: np.ndarray, scales: np.ndarray, offsets: np.ndarray) -> Path:
    rows = (np.arange(len(data)) + 0.5) * SAMPLE_TIME / 1e-3 - 0.5  # the writer counts in rows of 1-ms samples
    cells = {"DAT_SCL": scales, "DAT_OFFS": offsets, "DAT_WTS": np.ones_like(scales)}
    return write_psrfits(path, data, frequencies=FREQUENCIES, rows=rows, cells=cells, TBIN=SAMPLE_TIME)


def write_files(folder: Path, seconds: float) -> dict[str, Path]:
    """The plain filterbank comes first."""
    rng, n_rows = np.random.default_rng(0), round(seconds / SAMPLE_TIME / ROW)
    data = np.array([rng.normal(128, 16, (ROW, 1, N_CHANNELS)).round().astype("u1") for _ in range(n_rows)])
    ones = np.ones((n_rows, N_CHANNELS))
    scales = rng.normal(1, 0.02, ones.shape)
    levels = (data.clip(96, 159) - 96).reshape(-1, 4) // 16
    two_bits = levels[:, 0] | levels[:, 1] << 2 | levels[:, 2] << 4 | levels[:, 3] << 6
    two_polarisations = np.concatenate([data, data[::-1, ::-1, :, ::-1]], axis=2)
    return {
        "plain": filterbank(folder / "plain.fil", data),
        "PSRFITS": psrfits(folder / "unscaled.sf", data, ones, 0 * ones),
        "PSRFITS with other scales in each row": psrfits(folder / "scaled.sf", data, scales, 128 * (1 - scales)),
        "Lowest channel first": filterbank(folder / "rising.fil", data[..., ::-1], FREQUENCIES[::-1]),
        "Two polarisations": filterbank(folder / "two.fil", two_polarisations, nifs=2),
        "2 bits": filterbank(folder / "coarse.fil", two_bits, nbits=2),
    }


def seconds_of(path: Path) -> float:
    began = time.process_time()
    sps.search(path, dm_range=(0, 1000), jobs=1)
    return time.process_time() - began


def print_rows(seconds: float = 20, n_rounds: int = 3) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        files = write_files(Path(scratch), seconds)
        seconds_of(files["plain"])  # the first search also loads modules
        times = np.array([[seconds_of(path) for path in files.values()] for _ in range(n_rounds)]).T
    plain = f"plain filterbank, {np.median(times[0]):.1f} s"
    for name, own in list(zip(files, times, strict=True))[1:]:
        ratios = own / times[0]
        ratio = f"{np.median(ratios):.2f} x ({ratios.min():.2f} to {ratios.max():.2f})"
        print(f"| {name}, processor time | {np.median(own):.1f} s | {plain} | {ratio} | 1.1 at most |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    print("| Work | sps | Peer | Ratio | Target |\n|---|---|---|---|---|", flush=True)
    print_rows(args.seconds, args.rounds)
