"""How time and memory grow with a clustered list: with its rows, and with its beams. Prints a Markdown table.

Usage: python benchmarks/lists.py [rows] [beams] [flash] [--scale FACTOR]

Each case is a whole search without plots, on one core, in a process of its own, at two sizes a factor of ten apart.
"""

import argparse
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from growth import peak_bytes

import sps

BAND = (1182.0, 1582.0)
SAMPLE_TIME = 64e-6
PERIOD, PULSAR_DM = 0.7143, 120.0
LIST_FORMATS = ["%d", "%.5f", "%.2f", "%.2f", "%g", "%.3f", "%.3f"]


def heimdall(folder: Path, n_rows: int) -> None:
    """Thirteen beams with 20 rows a second in all: a long tail of interference at any DM, and one pulsar."""
    rng, duration = np.random.default_rng(0), n_rows / 20
    turns = rng.choice(int(duration / PERIOD), n_rows // 200, replace=False)
    times = np.r_[turns * PERIOD + rng.normal(0.3, 0.001, len(turns)), rng.uniform(0, duration, n_rows - len(turns))]
    is_pulsar = np.arange(n_rows) < len(turns)
    dm = np.where(is_pulsar, PULSAR_DM, np.exp(rng.uniform(np.log(5), np.log(2000), n_rows)))
    snr = np.where(is_pulsar, 9 + rng.exponential(4, n_rows), 6 * (1 + rng.pareto(5, n_rows)))
    boxcar = np.where(is_pulsar, 5, rng.integers(0, 9, n_rows))
    beam = np.where(is_pulsar, 1, rng.integers(1, 14, n_rows))
    sample = np.rint(times / SAMPLE_TIME)
    rows = np.column_stack([snr, sample, sample * SAMPLE_TIME, boxcar, dm, dm, np.full(n_rows, 9), sample, sample + 9])
    for number in range(1, 14):
        own = rows[beam == number]
        formats = ["%.3f", "%d", "%.5f", "%d", "%d", "%.3f", "%d", "%d", "%d"]
        np.savetxt(folder / f"2020-01-01-00:00:00_{number:02}.cand", own[own[:, 1].argsort()], formats, "\t")


def many_beams(folder: Path, n_beams: int) -> None:
    """A square of beams with two rows of noise each, and the pulsar in one."""
    rng, side = np.random.default_rng(0), int(np.ceil(n_beams**0.5))
    beam = np.r_[np.zeros(50, int), np.repeat(np.arange(n_beams), 2)]
    times = np.r_[rng.choice(800, 50, replace=False) * PERIOD + 0.3, rng.uniform(0, n_beams / 2, 2 * n_beams)]
    dm = np.r_[np.full(50, PULSAR_DM), rng.uniform(30, 2000, 2 * n_beams)]
    snr = np.r_[np.full(50, 20), 6.5 + rng.exponential(1, 2 * n_beams)]
    rows = np.column_stack([beam, times, dm, snr, np.full(len(beam), 2), 30 + beam % side / 100, beam // side / 100])
    np.savetxt(folder / "list.csv", rows, LIST_FORMATS, ",", header="beam,time,dm,snr,width_ms,ra,dec", comments="")


def flash(folder: Path, n_beams: int) -> None:
    """The same, and a flash of interference that every beam sees at a DM of its own."""
    many_beams(folder, n_beams)
    rng, rows = np.random.default_rng(1), np.loadtxt(folder / "list.csv", delimiter=",", skiprows=1)[50::2]
    rows[:, 1:4] = rng.normal([77.7, 300, 12], [0.001, 20, 1], (n_beams, 3))
    with (folder / "list.csv").open("a") as file:
        np.savetxt(file, rows, LIST_FORMATS, ",")


CASES = {
    "rows": (heimdall, 200_000, "Heimdall rows"),
    "beams": (many_beams, 100_000, "beams"),
    "flash": (flash, 10_000, "beams, all with one flash"),
}


def search(folder: str) -> None:
    """Prints processor seconds, the bytes by which the search raised the peak of memory, and the candidates."""
    warnings.simplefilter("ignore", sps.SpsWarning)
    run, idle, start = sps.search, peak_bytes(), time.process_time()
    candidates = run(folder, band=BAND, clustered="yes", plots=False, jobs=1).candidates
    print(time.process_time() - start, peak_bytes() - idle, len(candidates))
    assert abs(candidates["period"][0] - PERIOD) < 1e-4


def measure(case: str, size: int) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        CASES[case][0](Path(folder), size)
        printed = subprocess.check_output([sys.executable, __file__, "--search", folder], text=True)
    return [float(number) for number in printed.split()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}; by default all")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the sizes")
    parser.add_argument("--search", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.search:
        search(arguments.search)
        return
    print("| List | Measured | At a tenth | Ratios |\n|---|---|---|---|")
    for case in arguments.cases or CASES:
        _, size, noun = CASES[case]
        size = round(size * arguments.scale)
        small, large = measure(case, size // 10), measure(case, size)
        cells = [f"{s:.1f} s, {memory / 1e6:.0f} MB, {n:,.0f} candidates" for s, memory, n in (large, small)]
        ratios = f"{large[0] / small[0]:.1f} x, {large[1] / small[1]:.1f} x"
        print(f"| {size:,} {noun} | {cells[0]} | {cells[1]} | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
