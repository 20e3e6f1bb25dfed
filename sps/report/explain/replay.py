"""Put stored pulses through the stages of a search again, to see what other settings would make of them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np

from sps.base.events import Events, of_trials, trials_within
from sps.base.result import BeamSummary, Result
from sps.base.settings import DEFAULTS, Settings
from sps.base.tables import NO_CANDIDATE, Array, Floats, PulseTable, Rejection, Rows
from sps.classify.clustered import NOMINAL_TRIALS
from sps.io.results.store import beam_events, pulse_chunks
from sps.notices import collecting
from sps.pipeline.beam import classify_again
from sps.pipeline.pointing import without_shared_rfi
from sps.report.explain.selection import PulseAddress
from sps.sift.beams.compare import snr_around, windows_around
from sps.sift.beams.layout import Layout, simultaneous_sets
from sps.sift.sources.candidates import BeamPulses, dm_groups_of, sift_candidates
from sps.sift.sources.dm_groups import DmGroup
from sps.sift.sources.false_rate import false_rate_of, least_lone_snr

_DM_ROUNDING = 1e-6  # pc cm^-3


class _ReplayedBeam(NamedTuple):
    """A stored beam, in the form that the comparison between beams takes."""

    summary: BeamSummary
    pulses: PulseTable
    rows: Rows  # of those pulses that are to be compared
    read_events: Callable[[], Events]

    def accepted(self) -> tuple[PulseTable, Rows]:
        return self.pulses[self.rows], self.rows

    def events(self, dm_ranges: Floats | None = None) -> Events:
        return self.read_events()


class Replay:
    """Some pulses of a pointing, and all that their fate depends on. Other beams are read once, and only if needed."""

    def __init__(self, result: Result, addresses: Sequence[PulseAddress]) -> None:
        self.result = result
        self._addresses = addresses
        self.beam = cache(result.read_beam)
        self.neighbours = cache(self._neighbours)
        self._classified = cache(self._classify)
        self._compared = cache(self._compare)
        self._events = cache(self._read_events)
        self._all_pulses = cache(self._read_all_pulses)

    def pulse(self, address: PulseAddress) -> PulseTable:
        """A pulse as it is stored, in a table of one row."""
        return self.beam(address.beam).pulses[address.row : address.row + 1]

    def classified(self, name: str, settings: Settings) -> PulseTable:
        """A beam's pulses, with the verdicts of the cuts and the classifier under these settings."""
        return self._classified(name, _as_seen_by_classifier(settings))

    def is_shared(self, address: PulseAddress, settings: Settings) -> bool:
        """Tell whether the comparison between beams would reject a pulse that the classifier accepts."""
        beams, home = self._compared(address, settings)
        return address.row not in beams[home].rows

    def is_in_candidate(self, address: PulseAddress, settings: Settings) -> bool:
        """Tell whether a pulse that passes the classifier and the comparison would be in a candidate."""
        if not self._is_list(address.beam):
            return self.dm_group(address, self.classified(address.beam, settings), settings).significant
        # A list's candidates gather their rows from all beams, so all must be sifted.
        beams, home = self._compared(address, settings)
        with collecting():  # The warnings would be about a search that the user has not made.
            _, owners = sift_candidates(beams, settings)
        return bool((owners[home][beams[home].rows == address.row] != NO_CANDIDATE).any())

    def dm_group(self, address: PulseAddress, pulses: PulseTable, settings: Settings) -> DmGroup:
        """Find a pulse's DM group, among those of its beam's `pulses` that are accepted and no distant beams saw."""
        beam = self.beam(address.beam)
        is_kept = pulses["rejection"] == Rejection.ACCEPTED
        if settings.max_beams == self.result.settings.max_beams:  # The stored comparison then still holds.
            is_kept &= beam.pulses["rejection"] != Rejection.MANY_BEAMS
        is_kept[address.row] = True
        row = np.count_nonzero(is_kept[: address.row])
        trial_dms = NOMINAL_TRIALS if beam.beam.clustered else beam.events.trials["dm"].copy()
        kept = BeamPulses(address.beam, pulses[is_kept], trial_dms, false_rate=false_rate_of(beam.beam))
        return next(group for group in dm_groups_of(kept, len(self.result.beams), settings) if row in group.rows)

    def least_lone_snr(self, name: str, settings: Settings) -> float:
        """The S/N that a lone pulse must exceed in a beam."""
        return least_lone_snr(false_rate_of(self.result.store.summary(name).beam), len(self.result.beams), settings)

    def snr_by_beam(self, address: PulseAddress) -> Array:
        """The highest S/N that each of the simultaneous beams has at a pulse's time and DM, or 0."""
        names, _ = self.neighbours(address.beam)
        pulse, settings = self.pulse(address), self.result.settings
        return np.concatenate([snr_around(pulse, events, settings) for events in self._events(names)])

    def _neighbours(self, name: str) -> tuple[tuple[str, ...], Layout]:
        """The names and the layout of the beams that observed together with this one, which is among them."""
        store = self.result.store
        sets = simultaneous_sets([summary.beam for summary in store.summaries])
        members, layout = next(each for each in sets if store.index(name) in each[0])
        return tuple(store.summaries[index].beam.name for index in members), layout

    def _is_list(self, name: str) -> bool:
        names, _ = self.neighbours(name)
        return all(self.result.store.summary(each).beam.clustered for each in names)

    def _classify(self, name: str, settings: Settings) -> PulseTable:
        summary = self.result.store.summary(name)
        if summary.beam.clustered and self.result.folder:
            pulses = self._all_pulses()[summary.first_pulse : summary.first_pulse + summary.n_pulses]
        else:
            pulses = self.beam(name).pulses
        return classify_again(summary.beam, pulses, lambda: self.beam(name).events, settings)[0]

    def _read_all_pulses(self) -> PulseTable:
        """A list has few pulses but may have thousands of beams, and reading them one by one would be slow."""
        assert self.result.folder
        return np.concatenate(list(pulse_chunks(self.result.folder)))

    def _compare(self, address: PulseAddress, settings: Settings) -> tuple[list[BeamPulses], int]:
        """Compare the beams that observed with a pulse's. Returns what they keep, and the index of the pulse's beam.

        A list's rows are weighed against each other, so all take part. Any other pulse is compared only with the
        events of the other beams, so it can go alone.
        """
        names, _ = self.neighbours(address.beam)
        is_list = self._is_list(address.beam)
        beams = []
        for index, name in enumerate(names):
            pulses = self.classified(name if is_list else address.beam, settings)
            if is_list:
                rows = np.flatnonzero(pulses["rejection"] == Rejection.ACCEPTED)
            else:
                rows = np.array([address.row] if name == address.beam else [], np.intp)
            read_events = partial(self._events_of, names, index)
            beams.append(_ReplayedBeam(self.result.store.summary(name), pulses, rows, read_events))
        return without_shared_rfi(beams, settings), names.index(address.beam)

    def _events_of(self, names: tuple[str, ...], index: int) -> Events:
        return self._events(names)[index]

    def _read_events(self, names: tuple[str, ...]) -> list[Events]:
        """Read some beams' events, but only at the DMs of the pulses, since a pointing's may not fit in memory."""
        store, folder = self.result.store, self.result.folder
        indices = [store.index(name) for name in names]
        beams = beam_events(folder, indices) if folder else (store.read(index).events for index in indices)
        pulses = np.concatenate([self.pulse(address) for address in self._addresses])
        dm_ranges = windows_around(pulses, self.result.settings)[:, :2] + [-_DM_ROUNDING, _DM_ROUNDING]
        kept = []
        for name, events in zip(names, beams, strict=True):
            if not store.summary(name).beam.clustered:
                events = of_trials(events, trials_within(events.trials, dm_ranges))
            kept.append(events)
        return kept


@lru_cache(maxsize=8)  # A list can hold thousands of beams, and settings are slow to make.
def _as_seen_by_classifier(settings: Settings) -> Settings:
    """Reset the thresholds of later stages, so that a change in them does not have a beam classified again."""
    return replace(settings, max_beams=DEFAULTS.max_beams, multiple_snr=DEFAULTS.multiple_snr)
