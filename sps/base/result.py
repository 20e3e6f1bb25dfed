"""What a search found."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from sps.base.beam import Beam
from sps.base.events import Events
from sps.base.pointing_names import pointing_names
from sps.base.settings import Settings
from sps.base.tables import POINTING, Indices, Rejection, Table, copied, table_of
from sps.errors import SpsError


@dataclass(frozen=True)
class BeamResult:
    beam: Beam
    events: Events
    groups: Indices  # each event's row in `pulses`
    pulses: Table  # PULSE rows, rejected ones too
    features: Table  # shape features of the pulses that passed the cuts; `pulse` is their row in `pulses`
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class BeamSummary:
    beam: Beam
    sweep: float  # seconds across the band per unit of DM; an estimate if the beam has no band
    n_events: int
    n_pulses: int  # rejected ones too
    first_pulse: int = 0  # the id of its first pulse; the rest follow on


@dataclass(frozen=True, eq=False)
class Result:
    """`candidates` and `pulses` are structured arrays with the columns of the two CSV tables."""

    candidates: Table
    pulses: Table
    settings: Settings = field(repr=False)
    removed: dict[Rejection, int] = field(repr=False)  # how many pulses each reason rejected
    warnings: tuple[str, ...]
    failures: tuple[str, ...]  # a line for each input that could not be read
    folder: Path | None
    _beams: tuple[BeamSummary, ...] = field(repr=False)
    _read: Callable[[int], BeamResult] = field(repr=False)
    raw_files: dict[str, tuple[str, ...]] = field(default_factory=dict, repr=False)  # of the beams checked in any

    @property
    def beams(self) -> tuple[str, ...]:
        """The names of the beams that were searched."""
        return tuple(self._index)

    @property
    def pointings(self) -> Mapping[str, "Result"]:
        """Itself, by name, so that one loop serves for a `Result` and for a `Survey`."""
        return {pointing_names([summary.beam for summary in self._beams])[0]: self}

    def read_beam(self, name: str) -> BeamResult:
        """One beam's events and all its pulses, each rejected one with its reason."""
        summary = self._summary(name)
        found = self._read(self._index[name])
        # Stages after the beam's own search reject pulses and bring others back.
        ids = self.pulses["id"] - summary.first_pulse
        pulses = copied(found.pulses)
        pulses["rejection"][pulses["rejection"] == Rejection.ACCEPTED] = Rejection.MANY_BEAMS
        pulses["rejection"][ids[(ids >= 0) & (ids < len(pulses))]] = Rejection.ACCEPTED
        return replace(found, beam=summary.beam, pulses=pulses)

    @cached_property
    def _totals(self) -> Table:
        """One POINTING row, as a survey has for each of its pointings."""
        return table_of(
            POINTING,
            1,
            n_beams=len(self._beams),
            n_clustered=sum(summary.beam.clustered for summary in self._beams),
            n_events=sum(summary.n_events for summary in self._beams),
            n_pulses=sum(summary.n_pulses for summary in self._beams),
            n_accepted=len(self.pulses),
            n_recovered=self.pulses["recovered"].sum(),
            n_candidates=len(self.candidates),
        )

    def _summary(self, name: str) -> BeamSummary:
        if name not in self._index:
            raise SpsError(f"there is no beam named {name!r}")
        return self._beams[self._index[name]]

    def _pulse_rows(self, candidate: Table) -> Table:
        """The rows of `pulses` that a candidate has in its own beam, brightest first."""
        rows = self._all_rows(candidate)
        rows = rows[self.pulses["beam"][rows] == candidate["beam"]]
        return np.asarray(rows[np.argsort(-self.pulses["snr"][rows], kind="stable")])

    def _counted_rows(self, candidate: Table) -> Table:
        """The rows that `n_pulses` counts. Of clustered rows, these are the best copy of each pulse in any beam."""
        if not self._summary(str(candidate["beam"])).beam.clustered:
            return self._pulse_rows(candidate)
        rows = self._all_rows(candidate)
        return np.asarray(rows[distinct_pulses(self.pulses[rows])])

    def _all_rows(self, candidate: Table) -> Table:
        order, owners = self._by_candidate
        return order[slice(*owners.searchsorted([candidate["id"], candidate["id"] + 1]))]

    @cached_property
    def _by_candidate(self) -> tuple[Table, Table]:
        order = np.argsort(self.pulses["candidate"], kind="stable")
        return order, self.pulses["candidate"][order]

    @cached_property
    def _index(self) -> dict[str, int]:
        return {summary.beam.name: index for index, summary in enumerate(self._beams)}


def distinct_pulses(pulses: Table) -> Table:
    """Of one source's pulses in several beams, the brightest copy of each, brightest first."""
    order = np.argsort(pulses["aligned"], kind="stable")
    time, width = pulses["aligned"][order], pulses["width"][order]
    smear = abs(np.diff(time - pulses["time"][order]))  # copies at two DMs differ by up to their alignment
    burst = np.empty(len(order), int)
    burst[order] = np.cumsum(np.append(False, np.diff(time) > width[1:] + width[:-1] + smear))[: len(order)]
    by_snr = np.argsort(-pulses["snr"], kind="stable")
    return np.asarray(by_snr[np.sort(np.unique(burst[by_snr], return_index=True)[1])])
