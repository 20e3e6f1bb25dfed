"""One step of a plan at work: cleaned rows go in, and boxcars come out."""

from itertools import pairwise

import numpy as np

from sps._core import _hits, _tree
from sps.base.tables import Array, Table, table_of
from sps.detect.bands import BOXCAR, FLIPPED, search_depths
from sps.detect.blocks import block_length
from sps.detect.crew import Crew
from sps.detect.noise import Noise
from sps.detect.plan import LEAST_SHARE, Plan, Step
from sps.detect.tree import build_tree, split
from sps.physics import dispersion_delay

_SHARES = 2  # of a block's work, for each thread that may help with it
_ROUNDED = 4  # samples by which the rounding of delays may hold back the end of the data


class StepSearch:
    """Dedisperses and searches one step. Blocks lie at fixed places in the data, wherever the work begins."""

    def __init__(
        self, plan: Plan, step: Step, threshold: float, parts: bool, vectors: bool, flipped: bool = False
    ) -> None:
        header = plan.header
        self.flipped = flipped  # it takes the channels in the opposite order
        self.step, self.threshold, self.dms = step, threshold, step.dms
        self.first_trial = sum(earlier.n_trials for earlier in plan.steps[: plan.steps.index(step)])
        self.sample_time = header.sample_time * step.downsampling
        self.tree = tree = build_tree(header, step, block_length(plan, step), parts)
        self.stream = _tree.Stream(tree, vectors)
        self.noise = Noise(plan, step, tree)
        # A pulse may have reached the top channel before the data began, if enough of the band was still to come.
        last_useful = header.frequencies[int((1 - LEAST_SHARE) * (header.n_channels - 1))]
        self.earliest = -dispersion_delay(self.dms, last_useful, header.band.high)  # seconds, by trial
        self.ends = (header.n_samples / step.downsampling + tree.delays + _ROUNDED).astype(np.int64)

        self.depths = search_depths(plan, step)[:, : len(tree.bands)].copy()
        n_levels = self.depths.sum(axis=1, dtype=np.int64)
        self.slots = np.cumsum(n_levels) - n_levels
        self.tails = np.zeros((n_levels.sum(), _tree.TAIL_LENGTH), np.int16)
        # The raw sample up to which the step must be fed, with zeros after the data, to have searched them all.
        last = int(self.ends.max()) + (_hits.DELAY << plan.n_levels(step) - 1)
        self.last_sample = (last // tree.block + 1) * tree.block * step.downsampling

    def feed(self, rows: Array, end: int, n_live: Array, crew: Crew) -> list[Table]:
        """Take whole blocks of downsampled rows, up to the raw sample `end`, and return BOXCAR rows.

        `n_live` holds the live channels by interval, order of the channels and subband.
        """
        rows, n_live = rows[::-1] if self.flipped else rows, n_live[:, int(self.flipped)]
        block = self.tree.block
        first = end // self.step.downsampling - rows.shape[1]
        found = []
        for start in range(0, rows.shape[1], block):
            found += self._search(rows[:, start : start + block], (first + start) // block, n_live, crew)
        return [self._boxcars(hits) for hits in found if len(hits)]

    def _search(self, rows: Array, index: int, n_live: Array, crew: Crew) -> list[Table]:
        tree, n_shares = self.tree, _SHARES * crew.size if crew.size > 1 else 1

        def advance(branches: tuple[int, int]) -> None:
            self.stream.advance(rows, index, tree.branches[branches[0]][0], tree.branches[branches[1] - 1][1])

        has_data = index * tree.block < self.ends.max()
        if has_data:
            rows = np.ascontiguousarray(rows)
            crew.map(advance, pairwise(split(len(tree.branches), min(n_shares, len(tree.branches)))))
        noise = self.noise.update(_tree.Trials(self.stream, index) if has_data else None, index, n_live)

        def search(ends: tuple[int, int]) -> Table:
            series = self.depths, self.slots, self.tails, self.ends
            trials = _tree.Trials(self.stream, index)
            return _hits.search(trials, *ends, *series, noise, self.noise.places, self.threshold)

        # Trials whose pulses would have passed before the data are left out.
        begun = np.flatnonzero(((index + 1) * tree.block - tree.delays) * self.sample_time > self.earliest)
        return crew.map(search, pairwise(split(int(begun[-1]) + 1, n_shares))) if len(begun) else []

    def _boxcars(self, hits: Table) -> Table:
        trial = hits["trial"]
        time = (hits["start"] + hits["width"] / 2 - self.tree.delays[trial]) * self.sample_time
        columns = {"snr": hits["snr"], "width": hits["width"] * self.sample_time, "trial": trial + self.first_trial}
        band = FLIPPED if self.flipped else hits["band"]
        boxcars = table_of(BOXCAR, len(hits), time=time, dm=self.dms[trial], band=band, **columns)
        return boxcars.compress(time >= self.earliest[trial])
