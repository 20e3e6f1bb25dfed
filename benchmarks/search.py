"""Time the search of a filterbank, and count the bursts that it finds.

    python benchmarks/search.py FILE.fil [--plan PLAN] [--yardstick 'PROGRAM [OPTION...]'] [--threads N]

Beside the file lies `truth.json`, whose `bursts` each have a `time` at the top channel, a `dm`, a `best_boxcar` in
seconds, and the S/N of a perfect filter: `snr` as expected, and `snr_realised` in this noise. PLAN has the columns
downsampling, first DM, step and trials. The yardstick is run as `PROGRAM FILE PLAN OUTPUT [OPTION...]`.
"""

import argparse
import json
import os
import resource
import shlex
import subprocess
import time
from pathlib import Path

import numpy as np

import sps
from sps.detect.memory import memory_needed
from sps.detect.plan import Plan, Step, make_plan
from sps.detect.search import join_findings, search_stretches
from sps.io.raw.observation import open_raw
from sps.io.raw.packed import Packed
from sps.workers.malloc import keep_freed_memory


def score(pulses, bursts, sweep):
    """Print how many bursts were accepted, at what share of their S/N, and how many other pulses were."""
    is_burst = np.zeros(len(pulses), bool)
    shares = []
    for burst in bursts:
        smear = (pulses["dm"] - burst["dm"]) * sweep
        gap = pulses["time"] - burst["time"] + smear / 2
        near = (abs(gap) < 3 * burst["best_boxcar"]) & (abs(smear) < 8 * burst["best_boxcar"])
        is_burst |= near
        if near.any():
            shares.append(pulses["snr"][near].max() / np.array([burst["snr"], burst["snr_realised"]]))
    expected, realised = np.mean(shares or [[0, 0]], axis=0)
    print(f"Accepted: {len(shares)} of {len(bursts)} bursts, and {np.sum(~is_burst)} other pulses")
    print(f"S/N: {expected:.3f} of a perfect filter's as expected, and {realised:.3f} as realised")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file", type=Path)
    parser.add_argument("--plan", type=Path, help="by default, our own")
    parser.add_argument("--highest-dm", type=float, help="of our own plan")
    parser.add_argument("--yardstick", type=shlex.split, help="needs --plan")
    parser.add_argument("--threads", type=int, default=1)
    args = parser.parse_args()
    if args.yardstick and not args.plan:
        parser.error("--yardstick needs --plan")

    keep_freed_memory()  # as the command does
    started, wall = time.process_time(), time.perf_counter()
    spectra = Packed(open_raw(args.file))
    header = spectra.header
    if args.plan:
        rows = np.loadtxt(args.plan, ndmin=2).tolist()
        plan = Plan(header, tuple(Step(int(factor), dm, step, int(count)) for factor, dm, step, count in rows))
    else:
        plan = make_plan(header, args.highest_dm and (0, args.highest_dm))
    events = join_findings(search_stretches(spectra, plan, threads=args.threads)).events
    seconds, wall = time.process_time() - started, time.perf_counter() - wall
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(plan)
    print(f"{len(events):,} events in {seconds:.1f} processor seconds, and {wall:.1f} s by the clock")
    print(f"Peak memory: {peak / 1e6:.0f} MB, of {memory_needed(plan) / 1e6:.0f} MB estimated")

    bursts = json.loads(args.file.with_name("truth.json").read_text())["bursts"]
    score(sps.search(events, band=header.band, jobs=1).pulses, bursts, header.band.sweep)

    if args.yardstick:
        program, *options = args.yardstick
        before = sum(os.times()[2:4])
        subprocess.run([program, args.file, args.plan, os.devnull, *options], check=True, capture_output=True)
        theirs = sum(os.times()[2:4]) - before
        print(f"Yardstick: {theirs:.1f} processor seconds; the search takes {seconds / theirs:.2f} times that")


if __name__ == "__main__":
    main()
