"""Speed, memory and growth, each as a ratio to a peer in the same run. Prints the tables of docs/performance.md.

Usage: python benchmarks/speed.py [POINTING] [--only search parsing grouping growth start raw]

POINTING is a folder of LOTAAS tarballs. It is searched as well as a simulated one, and then gives the cost of a survey.
The temporary folder needs 3 GB. `raw` is the search of raw data, whose needs search.py gives.
"""

import argparse
import gzip
import io
import os
import platform
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pointing
import psutil
from sklearn.cluster import DBSCAN

import sps
from sps.base import lotaas
from sps.io.events.inputs import find_inputs, read_input
from sps.simulate import LOTAAS
from sps.simulate.writers import BeamDescription, write_beam
from sps.workers import usable_cores
from sps.workers.process import keep_freed_memory

PAPER = sps.Settings(preset="paper", band=lotaas.BAND)
SPS = [sys.executable, "-m", "sps"]
# An installed package has its byte code.
ENVIRONMENT = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
ENVIRONMENT["SPS_NO_GALAXY"] = "1"  # so that the figures do not depend on whether that extra is installed
CUTS = sps.Rejection.FEW_EVENTS, sps.Rejection.LOW_SNR, sps.Rejection.LOW_DM
ROUNDS = 5
SURVEY_POINTINGS = 2000  # in LOTAAS
GROWTH = [
    ("beam", 300_000, "A beam of 3 million events"),
    ("storm", 1_000_000, "A storm of 10 million events in one group"),
    ("pulses", 100_000, "A million pulses, through comparison and candidates"),
]
SURVEY_GROWTH = [  # these take too little memory to measure
    ("raw", 10, "100 pointings that find their files under one `--raw`"),
    ("nights", 10, "One more pointing for a survey of 100"),
]


class Row(NamedTuple):
    work: str
    ours: str
    peer: str
    ratio: str


class Seconds(NamedTuple):
    wall: float
    processor: float


class Bench:
    def __init__(self, scratch: Path, given: Path | None) -> None:
        self.scratch, self.given = scratch, given
        self.rfi = cache(pointing.interference)
        self.per_event: tuple[float, float] | None = None  # processor seconds, and bytes of sps.h5

    def simulated(self) -> Path:
        folder = self.scratch / "pointing"
        if not folder.exists():
            pointing.write_pointing(folder, self.rfi())
        return folder

    def one_tarball(self) -> Path:
        return max((self.given or self.simulated()).rglob("*.tgz"))

    def search(self) -> Iterator[Row]:
        if self.given:
            yield from self.search_pointing(self.given, "A pointing")
        yield from self.search_pointing(self.simulated(), "The benchmark's own pointing")

    def search_pointing(self, folder: Path, name: str) -> Iterator[Row]:
        files, out = sorted(folder.rglob("*.tgz")), self.scratch / "out"
        packed = sum(len(path.read_bytes()) for path in files)  # read, so that all find them in the page cache

        def search(paths: Sequence[Path], jobs: int) -> list[object]:
            shutil.rmtree(out, ignore_errors=True)
            return [*SPS, *paths, "-o", out, "--no-plots", "--jobs", jobs]

        def one_round() -> list[Seconds]:
            halves = run(*(["gzip", "-dc", *half] for half in (files[::2], files[1::2]) if half))
            return [halves, run(search([folder], 1)), run(search([folder], 2)), run(["gzip", "-dc", *files])]

        # A shared machine's speed wanders, so each ratio is of neighbouring runs, and the middle round is shown.
        rounds = sorted((one_round() for _ in range(ROUNDS)), key=lambda each: each[2].wall / each[3].wall)
        halves, one, two, unzip = rounds[ROUNDS // 2]
        lowest, highest = (each[2].wall / each[3].wall for each in (rounds[0], rounds[-1]))
        result, stored = sps.load(out), (out / "sps.h5").stat().st_size
        events, pulses = (int(result.totals[column].sum()) for column in ("n_events", "n_pulses"))
        classified = pulses - sum(result.removed.get(cut, 0) for cut in CUTS)
        self.per_event = self.per_event or (two.processor / events, stored / events)

        work = f"{name}: {len(files)} tarballs, {events / 1e6:.1f} million events, {classified:,} pulses past the cuts"
        ours = f"{two.wall:.1f} s"
        ratio = f"{times(two.wall / unzip.wall)} ({lowest:.2f} to {highest:.2f})"
        yield Row(f"{work}; two cores", ours, f"`gzip -dc`, {unzip.wall:.1f} s", ratio)
        peer = f"`gzip -dc`, {unzip.processor:.1f} s"
        yield Row("Its processor time", f"{two.processor:.1f} s", peer, times(two.processor / unzip.processor))
        peer = f"one core, {one.wall:.1f} s (two `gzip` gain {times(unzip.wall / halves.wall)})"
        yield Row("Its speed against one core", ours, peer, times(one.wall / two.wall))
        yield Row(
            "Its `sps.h5`", f"{stored / 1e6:.0f} MB", f"the tarballs, {packed / 1e6:.0f} MB", times(stored / packed)
        )
        peak, part = peak_memory(search([folder], 2)), peak_memory(search(files[: len(files) // 3 or 1], 2))
        yield Row("Its peak memory", f"{peak:.0f} MB", f"a third of the beams, {part:.0f} MB", times(peak / part))
        shutil.rmtree(out)

    def parsing(self) -> Iterator[Row]:
        with tarfile.open(fileobj=io.BytesIO(gzip.decompress(self.one_tarball().read_bytes()))) as archive:
            member = next(member for member in archive if member.name.endswith(".singlepulse"))
            path = self.scratch / "one.singlepulse"
            path.write_bytes(archive.extractfile(member).read())
        (item,) = find_inputs([path])

        def ours() -> int:
            return len(next(read_input(item, PAPER)).events)

        def theirs() -> int:
            return len(pd.read_csv(path, sep=r"\s+", skiprows=1, header=None))

        assert ours() == theirs()
        yield rates("Parsing, file to events, one core", ours(), cpu(ours, 20), "`pandas.read_csv`", cpu(theirs, 5))

    def grouping(self) -> Iterator[Row]:
        (item,) = find_inputs([self.one_tarball()])
        events = sps.align_events(next(read_input(item, PAPER)).events, PAPER)
        points = np.column_stack([events.aligned / PAPER.link_time, events.trial / (PAPER.link_trials + 0.5)])

        def ours() -> np.ndarray:
            return sps.group_events(events, PAPER)

        def theirs() -> np.ndarray:
            return DBSCAN(eps=1, min_samples=1, metric="chebyshev").fit_predict(points)

        pairs = np.unique([ours(), theirs()], axis=1)
        assert pairs.shape[1] == len(set(pairs[0])) == len(set(pairs[1])), "the groups differ"
        work = "Friends-of-friends with its sort, one core"
        yield rates(work, len(points), cpu(ours, 20), "DBSCAN, same groups", cpu(theirs, 3))

    def growth(self) -> Iterator[Row]:
        block = self.scratch / "block.npy"
        np.save(block, self.rfi())

        def measure(case: str, size: int) -> np.ndarray:
            """Processor seconds, and bytes."""
            command = [sys.executable, Path(__file__).with_name("growth.py"), case, size, block]
            return np.array(subprocess.check_output(list(map(str, command)), env=ENVIRONMENT).split(), float)

        for case, size, work in GROWTH:
            small, large = measure(case, size), measure(case, 10 * size)
            ours, tenth = (f"{seconds:.2g} s, {peak / 1e6:.0f} MB" for seconds, peak in (large, small))
            yield Row(work, ours, f"a tenth, {tenth}", ", ".join(map(times, large / small)))
        for case, size, work in SURVEY_GROWTH:
            (small, _), (large, _) = measure(case, size), measure(case, 10 * size)
            yield Row(work, f"{large:.2g} s", f"a tenth, {small:.2g} s", times(large / small))

    def start(self) -> Iterator[Row]:
        events = pointing.repeated(self.rfi(), 10_000)
        small = self.scratch / "small"
        write_beam(small, BeamDescription("small", pointing.BLOCK), LOTAAS, events, {}, compress=False)
        commands = (
            [sys.executable, "-c", "import numpy"],
            [*SPS, "--help"],
            [*SPS, small, "-o", small / "out", "--no-plots"],
        )
        numpy, *ours = np.min([[run(command).wall for command in commands] for _ in range(7)], axis=0)
        for work, seconds in zip(("`sps --help`", "A search of 10,000 events"), ours, strict=True):
            peer = f"`import numpy`, {numpy:.2f} s"
            yield Row(work, f"{seconds:.2f} s", peer, times(seconds / numpy))


def launch(command: Sequence[object]) -> psutil.Popen:
    return psutil.Popen(list(map(str, command)), env=ENVIRONMENT, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE)


def finish(process: psutil.Popen) -> None:
    _, errors = process.communicate()
    if process.returncode:
        sys.exit(errors.decode())


def run(*commands: Sequence[object]) -> Seconds:
    """Time commands that run side by side."""
    start, used = time.perf_counter(), sum(os.times()[2:4])
    for process in [launch(command) for command in commands]:
        finish(process)
    return Seconds(time.perf_counter() - start, sum(os.times()[2:4]) - used)


def peak_memory(command: Sequence[object]) -> float:
    """The largest sum of resident MB over a process and its children, which counts shared pages for each."""
    process, peak = launch(command), 0
    while process.poll() is None:
        with suppress(psutil.NoSuchProcess):
            peak = max(peak, sum(each.memory_info().rss for each in [process, *process.children()]))
        time.sleep(0.02)
    finish(process)
    return peak / 1e6


def cpu(job: Callable[[], object], repeats: int) -> float:
    """The fewest processor seconds."""
    marks = [time.process_time()]
    for _ in range(repeats):
        job()
        marks.append(time.process_time())
    return float(np.diff(marks).min())


def rates(work: str, count: int, ours: float, peer: str, theirs: float) -> Row:
    fast, slow = (f"{count / seconds / 1e6:.3g} million/s" for seconds in (ours, theirs))
    return Row(work, fast, f"{peer}, {slow}", times(theirs / ours))


def times(ratio: float) -> str:
    return f"{ratio:.2f} x" if ratio < 3 else f"{ratio:.1f} x"


def processor() -> str:
    with suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        return next(line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return platform.machine()


def print_survey_cost(seconds: float, size: float) -> None:
    print(f"\n| Events a pointing | A pointing | {SURVEY_POINTINGS:,} pointings | On 24 cores | `sps.h5` files |")
    print("|---|---|---|---|---|")
    for events in (1e7, 3e7, 1e8):
        hours, terabytes = SURVEY_POINTINGS * events * seconds / 3600, SURVEY_POINTINGS * events * size / 1e12
        cells = f"{events * seconds:.0f} core-seconds", f"{hours:.1f} core-hours", f"{hours / 24 * 60:.0f} minutes"
        print(f"| {events / 1e6:.0f} million | {' | '.join(cells)} | {terabytes:.2f} TB |")


def main() -> None:
    parts = ["search", "parsing", "grouping", "growth", "start", "raw"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("pointing", nargs="?", type=Path)
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    args = parser.parse_args()
    if args.pointing and not any(args.pointing.rglob("*.tgz")):
        parser.error(f"{args.pointing} holds no .tgz")
    keep_freed_memory()  # as the command does; the peers gain by it too
    print(f"{processor()}, {usable_cores()} cores; Python {platform.python_version()}, NumPy {np.__version__}\n")
    print("| Work | sps | Peer | Ratio |\n|---|---|---|---|", flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(Path(scratch), args.pointing)
        for part in (part for part in args.only if part != "raw"):
            for row in getattr(bench, part)():
                print(f"| {' | '.join(row)} |", flush=True)
    if bench.per_event:
        print_survey_cost(*bench.per_event)
    if "raw" in args.only:
        print(flush=True)
        subprocess.run([sys.executable, Path(__file__).with_name("search.py")], check=True)


if __name__ == "__main__":
    main()
