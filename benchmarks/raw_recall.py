"""How many bursts a search of raw data finds in hard filterbanks, and how many false candidates it gives.

    python benchmarks/raw_recall.py [--files 288] [--seed 6] [--model FILE] [--verbose]

Each file is simulated with sources, interference and damage, and gets further bursts from `sps inject`, of S/N 12.5 to
3,000. A candidate is false if none of its pulses has the time and DM of a burst, so a burst's wing counts as false.
The shipped model learnt from seed 0, and seeds 1 to 5 guided the design, so do not measure on those.
"""

import argparse
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

import sps
from sps.io.results.injections import round_folder
from sps.jobs.inject import follow_bursts, inject
from sps.notices import collecting
from sps.simulate.filterbanks import hard_recording
from sps.simulate.population import Population, at_burst

FAINTEST, BRIGHTEST = 12.5, 3000.0
BURSTS_IN_A_FILE = 4


def false_candidates(result, truth):
    """The candidates that hold no pulse of any burst."""
    beam = result.read_beam(result.beams[0])
    pulses = beam.pulses[result.pulses["id"]]
    is_real = np.zeros(len(pulses), bool)
    for burst in truth:
        is_real |= at_burst(burst, pulses, beam.beam.inf.band, pulses["dm_step"])
    return result.candidates[~np.isin(result.candidates["id"], result.pulses["candidate"][is_real])]


def search_file(seed, number, settings, folder):
    """Return the fates of the injected bursts and of the file's own, the false candidates, and the file's faults."""
    recording = hard_recording(seed, number)
    path, out = folder / recording.header.path, folder / recording.header.path.stem
    recording.write(path)
    population = Population(BURSTS_IN_A_FILE, 1000 * seed + number, (FAINTEST, BRIGHTEST))
    with collecting():
        injected = inject([str(path)], out, population, settings)
    path.unlink()
    result = sps.load(round_folder(out, 1))
    in_whole_band = recording.sources["snr"] * np.sqrt(recording.sources["band_share"])
    own = follow_bursts(result, result.beams[0], recording.sources[in_whole_band >= FAINTEST])
    false = false_candidates(result, [*recording.sources, *injected[injected["round"] == 1]])
    return injected, own, false, recording.faults


def search_files(seed, count, settings, keep):
    """Yield what `search_file` returns for each file, using all cores."""
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor() as pool:
        yield from pool.map(partial(search_file, seed, settings=settings, folder=keep or Path(folder)), range(count))


def report(name, bursts):
    found = sum(burst["found"] for burst in bursts)
    losses = Counter(str(burst["lost_at"]) for burst in bursts if not burst["found"])
    print(f"{name}: {found} of {len(bursts)} found ({found / max(len(bursts), 1):.1%}); lost at {dict(losses)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--files", type=int, default=288)
    parser.add_argument("--seed", type=int, default=6)
    parser.add_argument("--model", help="in place of the shipped one")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="where to leave each file's result")
    parser.add_argument("--verbose", action="store_true", help="list each loss and each false candidate")
    args = parser.parse_args()
    settings = sps.Settings(plots=False, jobs=1, model=args.model)

    all_injected, all_own, n_false = [], [], 0
    for number, (injected, own, false, faults) in enumerate(search_files(args.seed, args.files, settings, args.keep)):
        all_injected += list(injected)
        all_own += list(own)
        n_false += len(false)
        if args.verbose:
            print(f"file {number}: {', '.join(faults)}; {len(own)} own bursts", flush=True)
            line = "  {} at {time:.3f} s, DM {dm:.1f}, S/N {snr:.1f}, {width:.4f} s wide"
            for kind, bursts in (("injected", injected), ("own", own)):
                for burst in bursts[~bursts["found"]]:
                    told = line.format(kind, **dict(zip(burst.dtype.names, burst.item(), strict=True)))
                    print(f"{told}, in {burst['band_share']:.0%}: {burst['reason']} ({burst['found_snr']:.1f})")
            for row in false:
                print(line.format("false", **dict(zip(row.dtype.names, row.item(), strict=True))), row["raw_check"])
    report(f"Injected at S/N {FAINTEST:g} to {BRIGHTEST:g}", all_injected)
    report(f"Recorded at S/N {FAINTEST:g} or more in the whole band", all_own)
    print(f"False candidates: {n_false} in {args.files} files")


if __name__ == "__main__":
    main()
