"""Before any raw data are searched: show their plans, check that memory holds them, and share out the cores."""

import math
from collections import defaultdict
from collections.abc import Sequence

from sps.base.settings import Settings
from sps.detect.memory import check_memory, memory_available, memory_needed
from sps.detect.plan import Plan
from sps.errors import InputError, escape_controls
from sps.jobs.raw_search import RawInput, open_search
from sps.notices import HEADLINE, collecting, log
from sps.workers import usable_cores

# These are sizes, and change no result.
_PLANS_SHOWN = 3
_USABLE_MEMORY = 0.8  # the share of the machine's memory that several searches at once may take
_MOST_THREADS = 64  # for one beam, whose search has no work for more


def share_cores(
    inputs: Sequence[RawInput], settings: Settings, is_local: bool, show_plans: bool = True
) -> tuple[int | None, int]:
    """Return how many beams to search at once, and how many threads each gets.

    The workers of a cluster or of the user's executor are not local. They get one thread each, and no limit.
    """
    planned = _checked_plans(inputs, settings, is_local)
    if show_plans:
        _show(planned)
    if not is_local:
        return None, 1
    n_cores = settings.jobs or usable_cores()
    # Processes share the work better than threads do, but each needs the memory of a whole search.
    most_needed = max(memory_needed(plan) for _, plan in planned)
    n_fitting = int(_USABLE_MEMORY * memory_available() / most_needed)
    n_at_once = max(min(n_cores, len(inputs), n_fitting), 1)
    return n_at_once, min(math.ceil(n_cores / n_at_once), _MOST_THREADS)


def _checked_plans(inputs: Sequence[RawInput], settings: Settings, is_local: bool) -> list[tuple[list[RawInput], Plan]]:
    """Group the beams by their band, sampling and length, and plan one of each group.

    If no group can be searched, raise the first error. Otherwise a bad beam fails later, when its turn comes.
    """
    groups: dict[object, list[RawInput]] = defaultdict(list)
    for item in inputs:
        inf = item.beam.inf
        groups[inf.band, inf.n_channels, inf.sample_time, inf.n_samples].append(item)
    planned, errors = [], []
    for items in groups.values():
        try:
            with collecting():  # the search itself will give these warnings
                _, plan = open_search(items[0], settings)
            if is_local:
                check_memory(plan)
            planned.append((items, plan))
        except InputError as error:
            errors.append(error)
    if not planned:
        raise errors[0]
    return planned


def _show(planned: Sequence[tuple[list[RawInput], Plan]]) -> None:
    for items, plan in planned[:_PLANS_SHOWN]:
        log.log(HEADLINE, "%s\n%s", _heading(items, plan), plan)
    if len(planned) > _PLANS_SHOWN:
        log.log(HEADLINE, "and %d more plans, for data of other lengths or bands", len(planned) - _PLANS_SHOWN)


def _heading(items: Sequence[RawInput], plan: Plan) -> str:
    header = plan.header
    beams = escape_controls(items[0].name)
    if (n_files := len(items[0].beam.files)) > 1:
        beams += f" ({n_files} files)"
    if len(items) > 1:
        beams += f" and {len(items) - 1:,} more"
    data = f"{header.duration:.4g} s, {header.n_channels:,} channels at {header.band.low:g}-{header.band.high:g} MHz"
    if header.coherent_dm:
        data += f", coherently dedispersed at DM {header.coherent_dm:g}"
    return f"DM plan for {beams}: {data}; {memory_needed(plan) / 1e6:,.0f} MB of memory"
