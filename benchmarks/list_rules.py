"""What each rule for clustered lists gains, on simulated pointings. Prints a Markdown table.

Usage: python -m benchmarks.list_rules [SCENE...] [--without RULE...] [--pointings N] [--seed FIRST]

A source is due if it has a row over S/N 10, and found if a candidate's brightest row is one of its rows. Any further
such candidate is a split. All other candidates are false.
"""

import argparse
import warnings
from collections import Counter
from contextlib import nullcontext
from unittest.mock import patch

import numpy as np

import sps
from benchmarks.simulated_lists import SCENES, Pointing


def none_of(rows, *_):
    return np.zeros(len(rows["dm"] if isinstance(rows, dict) else rows), bool)


# What each rule is replaced with, to do without it.
RULES = {
    "storm": ("sps.sift.lists.compare._is_in_storm", none_of),
    "bright_source": ("sps.sift.lists.compare._is_of_bright_source", none_of),
    "compact": ("sps.sift.beams.compare._is_compact", none_of),
    "even": ("sps.sift.beams.compare._is_even", none_of),
    "wing_by_snr": ("sps.sift.lists.flashes._parents_by_snr", lambda rows, _: np.arange(len(rows["dm"]))),
    "wing_by_time": ("sps.sift.lists.flashes._CHANCE", 0),
    "wing_by_width": ("sps.sift.lists.flashes._is_smeared", none_of),
    "shared_pulses": ("sps.sift.lists.merge._FreeGroups._share_pulses", lambda _, others, *rest: none_of(others)),
    "unlike_widths": ("sps.sift.lists.merge.UNLIKE_WIDTHS", np.inf),
    "one_period": ("sps.pipeline.annotate._join_periodic_interference", lambda result: result),
}
COLUMNS = {
    "faint": "Bursts, S/N 10-12",
    "burst": "Brighter bursts",
    "repeating": "Repeaters and pulsars",
    "split": "Splits",
    "false": "False candidates",
    "false first": "Pointings with a false one first",
    "false period": "Periods of sources that have none",
}


def search(pointing: Pointing) -> np.ndarray:
    searcher, rows = pointing.searcher, pointing.rows
    table = {name: rows[name] for name in ("beam", "time", "dm", "snr", "width")}
    if searcher.states_positions:
        places = searcher.beams[rows["beam"]] / 60
        table |= {"ra": 100 + places.real, "dec": places.imag}
    band = searcher.band if searcher.states_band else None
    with warnings.catch_warnings(action="ignore", category=sps.SpsWarning):
        return sps.search(table, band=band, clustered="yes", jobs=1).candidates


def score(pointing: Pointing) -> Counter[str]:
    """Search a pointing, and count the keys of COLUMNS. A key that ends in "due" counts the sources of its kind."""
    candidates, rows = search(pointing), pointing.rows
    leaders = np.array([rows["source"][abs(rows["time"] - time).argmin()] for time in candidates["time"]], int)
    counts = Counter({"false": (leaders == 0).sum(), "false first": (leaders[:1] == 0).sum()})
    for number, kind in enumerate(pointing.kinds, 1):
        peak_snr = rows["snr"][rows["source"] == number].max(initial=0)
        if peak_snr <= 10:
            continue
        key = "repeating"
        if kind == "burst":
            key = "faint" if peak_snr < 12 else "burst"
        found = candidates[leaders == number]
        counts.update({f"{key} due": 1, key: min(len(found), 1), "split": len(found[1:])})
        if "pulsar" not in kind:
            counts["false period"] += np.isfinite(found["period"]).sum()
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenes", nargs="*", help=f"of {', '.join(SCENES)}; by default all")
    parser.add_argument("--without", nargs="*", default=[], choices=RULES)
    parser.add_argument("--pointings", type=int, default=40)
    parser.add_argument("--seed", type=int, default=2000)
    arguments = parser.parse_args()
    print("| List | Without | " + " | ".join(COLUMNS.values()) + " |\n" + "|---" * (len(COLUMNS) + 2) + "|")
    for name in arguments.scenes or SCENES:
        pointings = [SCENES[name](arguments.seed + step) for step in range(arguments.pointings)]
        for rule in ["", *arguments.without]:
            with patch(*RULES[rule]) if rule else nullcontext():
                counts = sum(map(score, pointings), Counter())
            cells = [f"{counts[key]:,}" + f" of {counts[key + ' due']}" * (key + " due" in counts) for key in COLUMNS]
            print(f"| {name} | {rule} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
