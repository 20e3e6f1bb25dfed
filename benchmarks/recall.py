"""What the whole search keeps of hard simulated pulses, and of interference, on cut-outs that no model has seen.

python benchmarks/recall.py [--cutouts N] [--seed N] [--plot FILE]
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import sps
from sps.simulate import Cutout, Trait
from sps.train.from_simulation import numbered_cutout
from sps.workers import run_all

DUE = 10.0  # the S/N from which one pulse can be a candidate
PULSE = np.dtype([(name, "f8") for name in ("snr", "share", "width", "from_zero", "traits", "kept")])
FEWEST = 15  # pulses, for a point to be drawn

# Column, axis label, and the edges of the bins.
PANELS = [
    ("snr", "S/N that the search reported", [6.5, 7.2, 8, 9, 10, 12, 15, 20, 40, 80, 300]),
    ("share", "Share of the sweep that it lights", [0.005, 0.02, 0.04, 0.08, 0.16, 0.32, 0.6, 1.3]),
    ("width", "Width, over the widest boxcar", [0.003, 0.02, 0.06, 0.2, 0.5, 1, 2, 4, 8, 30]),
    ("from_zero", "DM, in lit-band units (width / sweep)", [0.1, 0.4, 0.8, 1.5, 3, 6, 12, 30, 100, 1000, 30_000]),
]


def search_cutout(seed: int, number: int) -> tuple[np.ndarray, int, int]:
    """A row for each pulse that the search saw; the bouts of RFI that reached S/N 10; and those that got through."""
    cutout = numbered_cutout(seed, number, None)
    if not len(cutout.events):
        return np.zeros(0, PULSE), 0, 0
    accepted = sps.search(cutout.events, band=cutout.band, jobs=1, clustered="no", time_reference="top").pulses
    keys = cutout.events["dm"] + 1j * cutout.events["time"]
    peaks = keys.searchsorted(accepted["dm"] + 1j * accepted["time"])
    bright_bouts = set(cutout.interference_of[cutout.events["snr"] >= DUE].tolist()) - {-1}
    passed = set(cutout.interference_of[peaks[accepted["snr"] >= DUE]].tolist()) - {-1}
    return _pulses(cutout, cutout.pulse_of[peaks]), len(bright_bouts), len(passed)


def _pulses(cutout: Cutout, kept: np.ndarray) -> np.ndarray:
    truth, instrument = cutout.truth, cutout.instrument
    trials = [instrument.trial_at(dm) for dm in truth["dm"]]
    rows = np.zeros(len(truth), PULSE)
    # A hollowed pulse has no event at its true DM, so its brightest event at any DM counts.
    is_pulse = cutout.pulse_of >= 0
    np.maximum.at(rows["snr"], cutout.pulse_of[is_pulse], cutout.events["snr"][is_pulse])
    rows["share"] = truth["lit_sweep"] / cutout.band.sweep
    rows["width"] = truth["width"] / (instrument.widest * instrument.sample_times)[trials]
    rows["from_zero"] = truth["dm"] * truth["lit_sweep"] / truth["width"]
    rows["traits"] = truth["traits"]
    rows["kept"] = np.isin(np.arange(len(truth)), kept)
    return rows[(rows["snr"] >= 6.5) & (truth["dm"] >= 2)]  # the default cuts


def draw(pulses: np.ndarray, path: Path) -> None:
    """Recall against each quantity, with binomial errors. All but the first panel are of pulses above S/N 10."""
    figure = Figure(figsize=(11, 2.9), layout="constrained")
    for axes, (name, label, edges) in zip(figure.subplots(1, 4, sharey=True), PANELS, strict=True):
        shown = pulses if name == "snr" else pulses[pulses["snr"] >= DUE]
        counts = np.histogram(shown[name], edges)[0]
        enough = counts >= FEWEST
        recall = np.histogram(shown[name], edges, weights=shown["kept"])[0][enough] / counts[enough]
        centres = np.sqrt(np.multiply(edges[:-1], edges[1:]))[enough]
        axes.errorbar(centres, recall, np.sqrt(recall * (1 - recall) / counts[enough]), marker="o", markersize=4)
        axes.set(xscale="log", xlabel=label, ylim=(0, 1.03))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("Share of pulses kept")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cutouts", type=int, default=600)
    parser.add_argument("--seed", type=int, default=2718)
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()
    answers = run_all(search_cutout, [(args.seed, number) for number in range(args.cutouts)], None, "Searching")
    tables, bouts, passed = zip(*answers, strict=True)
    pulses = np.concatenate(tables)
    due = pulses[pulses["snr"] >= DUE]
    print(f"Kept {due['kept'].mean():.1%} of {len(due):,} pulses above S/N {DUE:g}")
    for trait in Trait:
        having = due[due["traits"].astype(int) & trait > 0]
        print(f"  {str(trait.name).lower():18}{having['kept'].mean():7.1%} of {len(having):,}")
    print(f"Let through {sum(passed) / sum(bouts):.1%} of {sum(bouts):,} bouts of RFI above S/N {DUE:g}")
    if args.plot:
        draw(pulses, args.plot)


if __name__ == "__main__":
    main()
