"""Cleaned intervals, gathered into the blocks that the steps of a plan take."""

import numpy as np

from sps.base.tables import Array
from sps.detect.channels import interval_length
from sps.detect.plan import Plan, Step

BLOCK = 4096  # samples: a trial then stays in the L1 cache
AHEAD = 4 * BLOCK  # raw samples by which threads work ahead, so that one lane need not wait for another's block


def block_length(plan: Plan, step: Step) -> int:
    """Samples that a step takes at a time.

    There are fewer where they are long, so that a block does not hold the search back, and in short data, where most of
    a block would be empty.
    """
    n_raw = min(1 << (plan.header.n_samples // 16).bit_length(), AHEAD)
    return int(np.clip(n_raw // step.downsampling, 256, BLOCK))


class Blocks:
    """Is filled an interval at a time, from one at which a block of every step begins."""

    def __init__(self, plan: Plan) -> None:
        self.n_channels, self.interval = plan.header.n_channels, interval_length(plan)
        blocks = {step.downsampling: block_length(plan, step) for step in plan.steps + plan.coarser().steps}
        downsamplings = [1 << level for level in range(max(blocks).bit_length())]
        self.lengths = {each: max(blocks.get(each, 0), self.interval // each) for each in downsamplings}
        self._filling: dict[int, Array] = {}

    def room_for(self, index: int) -> list[Array]:
        """Where an interval's rows belong: whole, and then downsampled by 2, 4 and so on."""
        rooms = []
        for downsampling, length in self.lengths.items():
            count = self.interval // downsampling
            at = index * count % length
            if at == 0:
                self._filling[downsampling] = np.empty((self.n_channels, length), np.int16)
            rooms.append(self._filling[downsampling][:, at : at + count])
        return rooms

    def take_full(self, index: int) -> dict[int, Array]:
        """By downsampling, the rows of one or more whole blocks that end with an interval."""
        end = (index + 1) * self.interval
        return {each: self._filling.pop(each) for each, length in self.lengths.items() if end // each % length == 0}
