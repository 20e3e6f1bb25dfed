"""One step of a plan at work: cleaned rows go in, and boxcars come out."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from sps._core import _hits, _tree
from sps.base.tables import Array, Floats, Table, table_of
from sps.detect.bands import BOXCAR, FLIPPED, standing_in
from sps.detect.blocks import block_length
from sps.detect.channels import interval_length
from sps.detect.crew import Crew
from sps.detect.noise import TAIL, Noise
from sps.detect.plan import LEAST_SHARE, Plan, Step
from sps.detect.tree import build_tree, split
from sps.physics import dispersion_delay

_PARTS = 2  # of a block's work, for each thread that may help with it


class StepSearch:
    """Dedisperses and searches one step. Blocks lie at fixed places in the data, wherever the work begins."""

    def __init__(
        self, plan: Plan, step: Step, threshold: float, parts: bool, vectors: bool, flipped: bool = False
    ) -> None:
        self.flipped = flipped  # it takes the channels in the opposite order
        self.step, self.threshold, self.dms = step, threshold, step.dms
        self.first_trial = sum(earlier.n_trials for earlier in plan.steps[: plan.steps.index(step)])
        self.sample_time = plan.header.sample_time * step.downsampling
        self.n_samples = plan.header.n_samples / step.downsampling
        self.tree = build_tree(plan.header, step, block_length(plan, step))
        self.stream = _tree.Stream(self.tree, vectors)
        self.noise = Noise(plan, step, self.tree, interval_length(plan))
        # A pulse may have reached the top channel before the data began, if enough of the band was still to come.
        header = plan.header
        last_useful = header.frequencies[int((1 - LEAST_SHARE) * (header.n_channels - 1))]
        self.earliest = -dispersion_delay(self.dms, last_useful, header.band.high)  # seconds, by trial
        self.pending: list[tuple[Table, Floats]] = []  # HIT rows, and the excess noise that they allowed for

        searched = standing_in(plan.header, step) == np.arange(step.n_trials)[:, None]
        searched[:, 1:] &= parts
        self.slots = np.where(searched, np.cumsum(searched).reshape(searched.shape) - 1, -1)
        self.tails = np.zeros((searched.sum(), plan.n_levels(step), TAIL), np.int16)
        # A boxcar is judged one of its level's samples after its end.
        self.overhang = 6 << (plan.n_levels(step) - 1)

    @cached_property
    def last_sample(self) -> int:
        """The raw sample up to which the step must be fed, with zeros after the data, to have searched them all."""
        n_blocks = (self.n_samples + self.tree.delays.max() + self.overhang) // self.tree.block + 1
        return int(n_blocks) * self.tree.block * self.step.downsampling

    def feed(self, rows: Array, end: int, n_live: Array, crew: Crew) -> list[Table]:
        """Take whole blocks of downsampled rows, up to the raw sample `end`. Return the BOXCAR rows that are final."""
        if self.flipped:
            rows, n_live = rows[::-1], n_live[:, ::-1]
        block = self.tree.block
        first = end // self.step.downsampling - rows.shape[1]
        found = []
        for start in range(0, rows.shape[1], block):
            index = (first + start) // block
            hits = self._search(np.ascontiguousarray(rows[:, start : start + block]), index, n_live, crew)
            self.pending += [(some, self.noise.applied) for some in hits if len(some)]
            # Hits wait for the end of their period, because noise may show only later: above all at the data's start.
            if (index + 1) % self.noise.period == 0 or (index + 1) * block * self.step.downsampling == self.last_sample:
                found += [self._boxcars(*waiting) for waiting in self.pending]
                self.pending = []
        return found

    def _search(self, rows: Array, index: int, n_live: Array, crew: Crew) -> list[Table]:
        tree, n_parts = self.tree, _PARTS * crew.size if crew.size > 1 else 1

        def advance(branches: tuple[int, int]) -> None:
            self.stream.advance(rows, index, tree.branches[branches[0]][0], tree.branches[branches[1] - 1][1])

        crew.map(advance, pairwise(split(len(tree.branches), min(n_parts, len(tree.branches)))))
        noise = self.noise.update(_tree.Trials(self.stream, index), index, n_live)

        # Trials whose pulses would have passed before the data, or come after them, are left out.
        start = index * tree.block - tree.delays
        has_begun = (start + tree.block) * self.sample_time > self.earliest
        wanted = np.flatnonzero(has_begun & (start < self.n_samples + self.overhang))
        if not len(wanted):
            return []

        def search(ends: tuple[int, int]) -> Table:
            trials = _tree.Trials(self.stream, index)
            return _hits.search(trials, *ends, self.slots, self.tails, noise, self.noise.places, self.threshold)

        edges = [int(wanted[0]) + edge for edge in split(int(wanted[-1] - wanted[0]) + 1, n_parts)]
        return crew.map(search, pairwise(edges))

    def _boxcars(self, hits: Table, applied: Floats) -> Table:
        snr = hits["snr"] / self.noise.underrated(hits, applied)
        time = (hits["start"] + hits["width"] / 2 - self.tree.delays[hits["trial"]]) * self.sample_time
        is_kept = (snr > self.threshold) & (time >= self.earliest[hits["trial"]])
        hits, snr, time = hits[is_kept], snr[is_kept], time[is_kept]
        trial = hits["trial"]
        columns = {"snr": snr, "band": hits["band"], "width": hits["width"] * self.sample_time}
        boxcars = table_of(BOXCAR, len(hits), time=time, dm=self.dms[trial], trial=trial + self.first_trial, **columns)
        if self.flipped:
            boxcars["band"] = FLIPPED
        return boxcars
