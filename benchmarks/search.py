"""Time `sps FILE.fil` from file to candidates, beside its peers, and count the bursts that it finds.

Usage: python benchmarks/search.py [--files FOLDER] [--only lband lotaas] [--skip cores longer]

It needs the reference folder $SPS_SHARED/search (default ../shared/search), with `make_filterbank.py`, `yardstick.c`
and a DM plan for each file, and a C compiler. The files are made in the temporary folder, which then needs 11 GB,
unless FOLDER has them as NAME/NAME.fil with NAME/truth.json. TransientX is run too if it is on the PATH.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import sps

REFERENCE = Path(os.environ.get("SPS_SHARED", Path(__file__).parents[2] / "shared")) / "search"
LONGER = 10
ROUNDS = 5  # a shared machine's speed wanders, so each ratio is of neighbouring runs, and the middle one counts


class Case(NamedTuple):
    yardstick_options: list[str]
    transientx_seconds: str  # of its blocks
    most_memory: int  # MB
    least_snr: float


CASES = {"lband": Case([], "2", 500, 0.89), "lotaas": Case(["16", "0.5"], "5", 900, 0.91)}


class Cost(NamedTuple):
    processor: float
    wall: float
    memory: float  # MB, of the largest process


def cost_of(command: Sequence[Any], folder: Path | None = None) -> Cost:
    began = time.perf_counter()
    with tempfile.TemporaryFile() as output:
        process = subprocess.Popen(list(map(str, command)), stdout=output, stderr=output, cwd=folder)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            output.seek(0)
            sys.exit(f"{command[0]} failed:\n{output.read()[-2000:].decode(errors='replace')}")
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    return Cost(usage.ru_utime + usage.ru_stime, time.perf_counter() - began, megabytes)


def middle(rounds: Sequence[tuple[Cost, Cost, float]]) -> tuple[Cost, Cost, str]:
    """The two costs of the round with the middle ratio, and that ratio with the range of them all."""
    ranked = sorted(rounds, key=lambda each: each[2])
    peer, own, ratio = ranked[len(ranked) // 2]
    return peer, own, f"{ratio:.2f} x ({ranked[0][2]:.2f} to {ranked[-1][2]:.2f})"


def score(result: sps.Result, bursts: list[dict[str, float]]) -> tuple[int, int, float]:
    """How many bursts were accepted, how many other pulses were, and the bursts' mean share of the ideal S/N."""
    pulses, sweep = result.pulses, result.read_beam(result.beams[0]).events.sweep
    is_burst = np.zeros(len(pulses), bool)
    shares = []
    for burst in bursts:
        smear = (pulses["dm"] - burst["dm"]) * sweep
        gap = pulses["time"] - burst["time"] + smear / 2
        near = (abs(gap) < 3 * burst["best_boxcar"]) & (abs(smear) < 8 * burst["best_boxcar"])
        is_burst |= near
        if near.any():
            shares.append(pulses["snr"][near].max() / burst["snr"])
    return len(shares), int(np.sum(~is_burst)), float(np.mean(shares or [0]))


def repeated(path: Path, copy: Path) -> Path:
    """Write a filterbank's spectra several times over."""
    with path.open("rb") as source, copy.open("wb") as target:
        start = source.read(4096).index(b"HEADER_END") + len("HEADER_END")
        for place in [0] + [start] * (LONGER - 1):
            source.seek(place)
            shutil.copyfileobj(source, target)
    return copy


def transientx_plan(plan: Path, copy: Path) -> Path:
    """Write a DM plan in TransientX's seven columns.

    They are the downsampling in time and in frequency, the first DM, the step, the number of trials, the share of S/N
    that may be lost between boxcars, and the widest boxcar in seconds. The last is about the yardstick's.
    """
    stages = (line.split() for line in plan.read_text().splitlines() if line.strip())
    copy.write_text("".join(f"{down} 1 {first} {step} {count} 0.1 0.1\n" for down, first, step, count in stages))
    return copy


def rows(name: str, files: Path | None, scratch: Path, skip: Collection[str]) -> Iterator[tuple[str, ...]]:
    """Work, our figure, the peer's, the ratio and the target."""
    case, plan, out = CASES[name], REFERENCE / f"{name}.plan", scratch / "out"
    path = (files or scratch) / name / f"{name}.fil"
    if not path.exists():
        path = scratch / name / path.name
        path.parent.mkdir()
        cost_of([sys.executable, REFERENCE / "make_filterbank.py", name, path.parent])
    cost_of(
        [os.environ.get("CC", "cc"), "-O3", "-mavx2", "-mfma", REFERENCE / "yardstick.c", "-o", scratch / "y", "-lm"]
    )

    def search(file: Path, jobs: int, to: Path = out) -> Cost:
        shutil.rmtree(to, ignore_errors=True)  # replacing a result can wait seconds for a busy disk
        return cost_of([sys.executable, "-m", "sps", file, "-o", to, "--dm-plan", plan, "--no-plots", "--jobs", jobs])

    def run_yardstick() -> Cost:
        return cost_of([scratch / "y", path, plan, scratch / "y.events", *case.yardstick_options])

    def two_at_once() -> Cost:
        """Searches that share nothing show the most that this machine's second core can give."""
        with ThreadPoolExecutor(2) as pool:
            return max(pool.map(partial(search, path, 1), (out, scratch / "other")), key=lambda cost: cost.wall)

    def on_two_cores() -> list[Cost]:
        return [Cost(0, 0, 0)] * 2 if "cores" in skip else [search(path, 2), two_at_once()]

    rounds = [(run_yardstick(), search(path, 1), *on_two_cores()) for _ in range(ROUNDS)]
    yardstick, one, ratio = middle([(each[0], each[1], each[1].processor / each[0].processor) for each in rounds])
    ours = f"{one.processor:.1f} s"
    yield (
        f"`{name}`, file to candidates, processor time",
        ours,
        f"yardstick, {yardstick.processor:.1f} s",
        ratio,
        "2 at most",
    )
    bursts = json.loads(path.with_name("truth.json").read_text())["bursts"]
    n_found, n_others, share = score(sps.load(out), bursts)
    yield (
        "Bursts accepted, and other pulses",
        f"{n_found} of {len(bursts)}, and {n_others}",
        "",
        "",
        "29, and 2 at most",
    )
    yield "Their S/N against a perfect filter's", "", "", f"{share:.3f} x", f"{case.least_snr} at least"
    memory_target = f"under {case.most_memory} MB"
    yield "Peak memory", f"{one.memory:.0f} MB", f"yardstick, {yardstick.memory:.0f} MB", "", memory_target
    if program := shutil.which("transientx_fil"):
        options = f"-t 1 --zapthre 3.0 --overlap 0.1 --thre 7 -l {case.transientx_seconds} --drop -z kadaneF 8 4 zdot"
        its_plan = transientx_plan(plan, scratch / "transientx.plan")
        peer = cost_of([program, *options.split(), "--ddplan", its_plan, "-f", path], scratch).processor
        yield "Processor time", ours, f"TransientX, {peer:.0f} s", f"{one.processor / peer:.3f} x", "0.125 at most"
    if "cores" not in skip:
        alone, two, ratio = middle([(each[1], each[2], each[1].wall / each[2].wall) for each in rounds])
        gain = np.median([2 * each[1].wall / each[3].wall for each in rounds])
        peer = f"one core, {alone.wall:.1f} s (two such searches at once gain {gain:.2f} x)"
        yield "Speed of two cores", f"{two.wall:.1f} s", peer, ratio, "1.7 at least"
        yield "Peak memory on two cores", f"{max(each[2].memory for each in rounds):.0f} MB", "", "", memory_target
    if "longer" not in skip:
        long = search(repeated(path, scratch / "long.fil"), 1)
        (scratch / "long.fil").unlink()
        ratio = f"{long.memory / one.memory:.2f} x"
        yield (
            f"Peak memory, {LONGER} times as long",
            f"{long.memory:.0f} MB",
            f"once, {one.memory:.0f} MB",
            ratio,
            memory_target,
        )


def print_rows(names: Sequence[str] = tuple(CASES), files: Path | None = None, skip: Collection[str] = ()) -> None:
    if not (REFERENCE / "yardstick.c").exists():
        print(f"| The search of raw data is left out, for want of {REFERENCE} | | | | |")
        return
    for name in names:
        with tempfile.TemporaryDirectory() as scratch:
            for row in rows(name, files and files.absolute(), Path(scratch), skip):
                print(f"| {' | '.join(row)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--files", type=Path, metavar="FOLDER")
    parser.add_argument("--only", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--skip", nargs="+", choices=["cores", "longer"], default=[])
    args = parser.parse_args()
    os.environ["SPS_NO_GALAXY"] = "1"  # an extra, which costs seconds to load
    print("| Work | sps | Peer | Ratio | Target |\n|---|---|---|---|---|", flush=True)
    print_rows(args.only, args.files, args.skip)


if __name__ == "__main__":
    main()
