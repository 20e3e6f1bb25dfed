"""How faint a burst a search of raw data finds in hard filterbanks, and how many false candidates it gives.

    python benchmarks/raw_recall.py [--files 150] [--seed 100] [--model FILE | --classifier filters] [--verbose]

S/N is that of a perfect filter in the clean channels. A burst is found if a candidate has a pulse at its time and DM.
One that sweeps by under two widths in its own band, or is under the default --min-dm, is not counted.
A candidate with no such pulse is false, even if it is a burst's wing.
The shipped model learnt from seed 0, and seeds up to 99 guided the design, so do not measure on those.
"""

import argparse
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import sps
from sps.classify.filters import LOWEST_DM
from sps.notices import collecting
from sps.physics import DISPERSION_CONSTANT
from sps.simulate.filterbanks import hard_recording

BRIGHT = 12.0  # the S/N above which every burst should be found


def search_file(seed, number, options):
    """Simulate one file, search it, and return its `outcome`."""
    recording = hard_recording(seed, number)
    with collecting():
        spectra = sps.Spectra(recording.levels, recording.header.frequencies, recording.header.sample_time)
        return outcome(recording, sps.search(spectra, dm_range=recording.dm_range, plots=False, jobs=1, **options))


def outcome(recording, result):
    """Return a file's bursts, which are lone, which were found, and the cause of each false candidate with its row."""
    signals = recording.signals
    pulses = result.pulses[result.pulses["candidate"] > 0]
    causes, is_real = recording.causes(pulses)
    false = []
    for candidate in result.candidates[~np.isin(result.candidates["id"], pulses["candidate"][is_real])]:
        cause = causes[np.argmax(pulses["snr"] * (pulses["candidate"] == candidate["id"]))]
        name = "noise or damage" if cause < 0 else "wing" if signals["source"][cause] else signals["name"][cause]
        false.append((str(name), candidate))
    sweeps = DISPERSION_CONSTANT * signals["dm"] * (signals["freq_low"] ** -2 - signals["freq_high"] ** -2)
    is_burst = (signals["kind"] == "burst") & (sweeps > 2 * signals["seen_width"]) & (signals["dm"] > LOWEST_DM)
    is_lone = np.bincount(signals["source"])[signals["source"]] == 1
    return signals[is_burst], is_lone[is_burst], np.isin(np.flatnonzero(is_burst), causes[is_real]), false


def snr_of_share(snrs, found, share):
    """The S/N from which this share is found, read from the rising curve that fits the outcomes best."""
    blocks = []  # the number found, the number tried and the sum of the S/N, of neighbours pooled until the shares rise
    for snr, hit in sorted(zip(snrs, found, strict=True)):
        blocks.append(np.array([hit, 1, snr]))
        while len(blocks) > 1 and blocks[-2][0] / blocks[-2][1] >= blocks[-1][0] / blocks[-1][1]:
            blocks.append(blocks.pop() + blocks.pop())
    hits, counts, sums = np.transpose(blocks)
    return np.interp(share, hits / counts, sums / counts, right=np.nan)


def report(files, verbose):
    """Print the totals of some files' outcomes."""
    line = "file {}: {} at {:.3f} s, DM {:.1f}, S/N {:.1f}"
    for number, (bursts, _, found, false) in enumerate(files if verbose else []):
        for burst in bursts[~found & (bursts["snr"] > BRIGHT)]:
            print(line.format(number, f"lost {burst['name']}", *burst[["time", "dm", "snr"]].item()))
        for name, row in false:
            print(line.format(number, f"false from {name}", *row[["time", "dm", "peak_snr"]].item()))
    bursts, is_lone, found = (np.concatenate([file[column] for file in files]) for column in range(3))
    looks = np.array([name.split(",")[0].replace("cut ", "") for name in bursts["name"]])
    for look in np.unique(looks):
        tried = found[(looks == look) & (bursts["snr"] > BRIGHT)]
        print(
            f"{look:16} {tried.sum():5} of {len(tried):5} above S/N {BRIGHT:g} ({tried.sum() / max(len(tried), 1):.1%})"
        )
    for name, chosen in (("Lone bursts", is_lone), ("Plain lone bursts", looks == "plain")):
        half, most = (snr_of_share(bursts["snr"][chosen], found[chosen], share) for share in (0.5, 0.9))
        print(f"{name} ({chosen.sum()}): 50% found at S/N {half:.1f}, 90% at {most:.1f}")
    causes = Counter(name for *_, false in files for name, _ in false)
    print(f"False candidates: {causes.total() / len(files):.2f} a file, from {dict(causes.most_common())}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--files", type=int, default=150)
    parser.add_argument("--seed", type=int, default=100)
    parser.add_argument("--model", help="in place of the shipped one")
    parser.add_argument("--classifier", default="model")
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--verbose", action="store_true", help="list each bright loss and each false candidate")
    args = parser.parse_args()
    search = partial(search_file, args.seed, options={"model": args.model, "classifier": args.classifier})
    with ProcessPoolExecutor(args.jobs) as pool:
        report(list(pool.map(search, range(args.files))), args.verbose)


if __name__ == "__main__":
    main()
