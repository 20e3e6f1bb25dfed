"""How much memory a search will take, known before any is taken."""

import os
from contextlib import suppress
from pathlib import Path

from sps.detect.blocks import AHEAD, block_length
from sps.detect.channels import held_bytes
from sps.detect.plan import Plan
from sps.errors import InputError

_PROGRAM = 80e6  # Python, NumPy and the events
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_needed(plan: Plan) -> int:
    """The bytes that a search takes at most, whatever the length of the data, unless it finds millions of events."""
    header = plan.header
    total = _PROGRAM + held_bytes(plan)
    total += 4 * min(AHEAD, header.n_samples) * header.n_channels  # 16 bits each, and as many again downsampled
    steps = plan.steps + plan.coarser().steps  # the coarser plan is for the reversed band
    # Steps of one downsampling share their input: the block that they search, and the one that is being filled.
    blocks = {step.downsampling: block_length(plan, step) for step in steps}
    total += 4 * header.n_channels * sum(blocks.values())
    for step in steps:
        sweep = (step.first_dm + step.last_dm) / 2 * header.band.sweep / (header.sample_time * step.downsampling)
        block = block_length(plan, step)
        # The branches have up to two rings for a trial, which hold a block and, on average, half its sweep.
        rings = (2 * step.n_trials + 36) * (sweep / 2 + 1.1 * block)
        channels = header.n_channels * sweep / 16
        total += 2 * (rings + channels) + 3000 * step.n_trials
    return int(total)


def memory_available() -> int:
    """The bytes that this machine has, or that its container may use if that is less."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def check_memory(plan: Plan, limit: int | None = None) -> None:
    """Refuse a plan that needs more than `limit` bytes; by default, more than there are."""
    needed, limit = memory_needed(plan), limit or memory_available()
    if needed > limit:
        raise InputError(
            plan.header.path,
            f"searching it to DM {plan.steps[-1].last_dm:g} needs {needed / 1e9:.3g} GB of memory, and there are "
            f"{limit / 1e9:.3g} GB: narrow the DM range, or allow more loss",
        )
