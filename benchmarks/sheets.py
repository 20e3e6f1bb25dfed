"""Processor time to draw a sheet or the overview, beside matplotlib's for twelve empty panels of the same size.

Usage: python benchmarks/sheets.py [--long-sweep]

--long-sweep adds the sheet of a pulse of DM 550 in the 20 GB filterbank of benchmarks/raw.py, with its peak memory.
"""

import resource
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import raw
from matplotlib.figure import Figure

import sps
from sps.base import lotaas
from sps.base.tables import EVENT, PULSE, table_of
from sps.report.sheets import overview, sheet
from sps.report.sheets.style import save_png
from sps.report.sheets.subject import subjects_of

EXAMPLE = Path(__file__).parent.parent / "data" / "example"
REPEATS = 5


def empty_panels(path: Path) -> None:
    figure = Figure((13, 8.8), 1600 / 13, layout="constrained")
    for axes in figure.subplots(3, 4).flat:
        axes.set(title="Title", xlabel="Time (s)", ylabel="DM")
    figure.savefig(path)


def first_sheet(result: sps.Result, path: Path) -> None:
    """Take the best candidate all the way from sps.h5 and the raw file to a PNG."""
    (subject,) = subjects_of(result, result.candidates[:1], 1)
    save_png(next(sheet.pages(subject, 1)), path)


def overview_of(result: sps.Result, chunk: np.ndarray, count: int, path: Path) -> None:
    save_png(next(overview.pages(overview.overview_of(result, lambda: [chunk] * count))), path)


def bright_pulsar(n_pulses: int) -> np.ndarray:
    """Make 500 events for each pulse. All are accepted, and so all must be drawn."""
    error, turn = (grid.ravel() for grid in np.meshgrid(np.linspace(-2.5, 2.5, 500), np.arange(n_pulses)))
    width = np.hypot(0.01, lotaas.BAND.sweep * error)
    snr = (30 + turn % 17) * np.sqrt(0.01 / width)
    return table_of(
        EVENT, len(snr), time=1 + 1.8 * turn - lotaas.BAND.sweep / 2 * error, dm=30 + error, snr=snr, width=width
    )


def seconds(draw: Callable[[Path], None], path: Path) -> float:
    start = time.process_time()
    draw(path)
    return time.process_time() - start


def long_sweep(folder: Path) -> None:
    raw.write_file(folder / "long.fil")
    (folder / "long.csv").write_text(f"time,dm,snr,width\n{raw.TIME},{raw.DM},{raw.SNR},{raw.WIDTH}\n")
    sps.search(folder / "long.csv", folder / "long", band=lotaas.BAND, raw=folder / "long.fil", plots=False)
    subprocess.run([sys.executable, "-m", "sps", "plot", folder / "long", "--jobs", "1"], check=True)
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(f"sps plot, DM 550 in 20 GB: {used.ru_utime + used.ru_stime:.1f} s, {used.ru_maxrss / 1024:.0f} MB at most")


def main(folder: Path) -> None:
    search = partial(sps.search, plots=False, jobs=1)
    if "--long-sweep" in sys.argv:  # This comes first, since a child's peak memory starts from its parent's.
        long_sweep(folder)
    example = search(EXAMPLE, folder / "example")
    rng, size = np.random.default_rng(0), 100_000
    chunk = table_of(
        PULSE, size, time=rng.uniform(0, 95, size), dm=rng.uniform(0, 50, size), rejection=rng.integers(1, 7, size)
    )
    few, many = (search(bright_pulsar(n), folder / str(n), band=lotaas.BAND, classifier="none") for n in (20, 2000))
    cases = {
        "twelve empty panels": empty_panels,
        "full sheet (data/example)": partial(first_sheet, example),
        "events only, 10,000": partial(first_sheet, few),
        "events only, 1,000,000": partial(first_sheet, many),
        "overview, 2,000,000 pulses": partial(overview_of, example, chunk, 20),
    }
    rounds = [[seconds(draw, folder / "plot.png") for draw in cases.values()] for _ in range(REPEATS)]
    medians = np.median(rounds, axis=0)
    for name, median in zip(cases, medians, strict=True):
        print(f"{name:28}{median:5.2f} s{median / medians[0]:6.2f} x")
    tracemalloc.start()
    overview.overview_of(example, lambda: [chunk] * 20)
    print(f"counting those pulses takes {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")


if __name__ == "__main__":
    warnings.simplefilter("ignore", sps.SpsWarning)
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
