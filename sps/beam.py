"""One beam, as its files describe it."""

from dataclasses import dataclass, field
from typing import NamedTuple

from sps.io.inf import Inf
from sps.tables import Table


@dataclass(frozen=True)
class Beam:
    name: str
    inf: Inf = field(default_factory=Inf)  # filled from whatever the input tells, if there is no .inf
    files: tuple[str, ...] = ()  # where its events came from; of one file a trial, only the first
    pointing: str = ""  # the observation, where the input names it
    incoherent: bool = False  # where the input says so; LOTAAS beams are known by their numbers
    clustered: bool = False  # each event is already a pulse


class BeamInput(NamedTuple):
    beam: Beam
    events: Table  # EVENT rows, in any order
    plan: Table | None = None  # PLAN rows in order of DM, for the trials that the input names
    notes: tuple[str, ...] = ()  # warnings about the input
