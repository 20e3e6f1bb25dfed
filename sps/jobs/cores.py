"""Before any raw data are searched: their plans, whether memory holds them, and how they share the cores."""

from collections import defaultdict
from collections.abc import Sequence

from sps.base.settings import Settings
from sps.detect.memory import check_memory, memory_available, memory_needed
from sps.detect.plan import Plan
from sps.errors import InputError, escape_controls
from sps.jobs.raw_search import RawInput, open_search
from sps.notices import HEADLINE, collecting, log
from sps.workers import usable_cores

_PLANS_SHOWN = 3
_USABLE_MEMORY = 0.8  # of the machine's, where several searches run at once


def share_cores(inputs: Sequence[RawInput], settings: Settings, is_local: bool) -> tuple[int | None, int]:
    """Return how many beams to search at once, and the threads for each. Somebody else's workers take one thread."""
    plans = _checked_plans(inputs, settings, is_local)
    if not is_local:
        return None, 1
    cores = settings.jobs or usable_cores()
    # Processes share the work better than threads do, but each needs a search's memory.
    fitting = int(_USABLE_MEMORY * memory_available() / max(map(memory_needed, plans)))
    at_once = max(min(cores, len(inputs), fitting), 1)
    return at_once, -(-cores // at_once)


def _checked_plans(inputs: Sequence[RawInput], settings: Settings, is_local: bool) -> list[Plan]:
    """Plan each kind of data, and show the plans. If none can be searched, raise why; else each fails in its turn."""
    alike: dict[object, list[RawInput]] = defaultdict(list)
    for item in inputs:
        inf = item.beam.inf
        alike[inf.band, inf.n_channels, inf.sample_time, inf.n_samples].append(item)
    plans, errors = [], []
    for items in alike.values():
        try:
            with collecting():  # the search will warn
                _, plan = open_search(items[0], settings)
            if is_local:
                check_memory(plan)
        except InputError as error:
            errors.append(error)
            continue
        plans.append(plan)
        if len(plans) <= _PLANS_SHOWN:
            log.log(HEADLINE, "%s\n%s", _heading(items, plan), plan)
    if not plans:
        raise errors[0]
    if len(plans) > _PLANS_SHOWN:
        log.log(HEADLINE, "and %d more plans, for data of other lengths or bands", len(plans) - _PLANS_SHOWN)
    return plans


def _heading(items: Sequence[RawInput], plan: Plan) -> str:
    header, n_files = plan.header, len(items[0].beam.files)
    whose = escape_controls(items[0].name) + (f" ({n_files} files)" if n_files > 1 else "")
    whose += f" and {len(items) - 1:,} more" if len(items) > 1 else ""
    data = f"{header.duration:.4g} s, {header.n_channels:,} channels at {header.band.low:g}-{header.band.high:g} MHz"
    return f"DM plan for {whose}: {data}; {memory_needed(plan) / 1e6:,.0f} MB of memory"
