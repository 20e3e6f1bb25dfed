"""Tables that are already in memory. Their headings and units mean what those of a file do."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sps.base.beam import BeamInput, Inf
from sps.base.columns import MemoryTable
from sps.base.tables import EventTable
from sps.errors import InputError
from sps.io.events.assemble import assemble
from sps.io.events.columns import FEWEST_DMS, looks_clustered, parts_of_table
from sps.io.events.format import Part
from sps.io.events.split_rows import listed_beams
from sps.notices import collecting, warn

_ABOVE_NOISE = 8.0  # physics: an S/N that Gaussian noise does not reach in any search
_LONGEST_USUAL_WIDTH = 0.5  # tuned: widths without a unit get a warning if their median is over so many seconds


def beams_in_memory(tables: Mapping[str, Any]) -> list[BeamInput]:
    """Split named tables into beams. Of several tables, a beam that its rows name is called "table/beam"."""
    parts = []
    for name, given in tables.items():
        for part in _parts(name, given):
            label = part.origin.beam or name
            if part.origin.beam and name and len(tables) > 1:
                label = f"{name}/{label}"
            parts.append(replace(part, origin=part.origin._replace(beam=label)))
    beams = []
    for beam, beam_parts in listed_beams(parts, Inf()):
        whole = assemble(beam, beam_parts)
        plan = whole.plan if whole.plan is not None and len(whole.plan) else None
        beams.append(BeamInput(replace(whole.beam, files=()), whole.events, plan))
    if all(part.may_be_clustered for part in parts) and _are_pulses(beams):
        return [given._replace(beam=replace(given.beam, clustered=True)) for given in beams]
    return beams


def _are_pulses(beams: list[BeamInput]) -> bool:
    """Decide as for a file, but a script may also hand over a stretch of mere noise, whose events are all alone."""
    if not any((given.events["snr"] >= _ABOVE_NOISE).any() for given in beams):
        return False
    if _is_of_a_few_trials(np.concatenate([given.events for given in beams])):
        return False  # In a search around a known DM, no pulse can make many events.
    with collecting():  # The search gives the warning, once it knows that `clustered` was not set.
        return looks_clustered("", [given.events for given in beams])


def _is_of_a_few_trials(rows: EventTable) -> bool:
    """Tell whether rows have few DMs, and are not just a short list of bursts at different DMs and times."""
    n_dms = len(np.unique(rows["dm"]))
    if n_dms >= FEWEST_DMS:
        return False
    gaps = np.diff(np.sort(rows["time"]))
    return n_dms < len(rows) or bool((gaps < 2 * rows["width"].max()).any())


def _parts(name: str, given: Any) -> list[Part]:
    try:
        table = MemoryTable(given)
        parts = parts_of_table(name, table)
    except ValueError as error:
        raise InputError(name, str(error)) from None
    widths = np.concatenate([part.events["width"] for part in parts])
    if table.layout.has_bare_widths and len(widths) and np.median(widths) > _LONGEST_USUAL_WIDTH:
        warn(
            f"{name}: the widths were taken to be in seconds: if they are not, name the column 'width_ms' or 'downfact'"
        )
    for part in parts:
        part.may_be_clustered = not table.layout.is_prestos
    return parts
