"""The stages of a search, run again with other settings on the stored pulses that are being asked about."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from sps.base.events import Events, of_trials, trials_within
from sps.base.result import Result
from sps.base.settings import DEFAULTS, Settings
from sps.base.tables import NO_CANDIDATE, Array, Floats, PulseTable, Rejection, copied
from sps.classify.classifier import classify_pulses
from sps.classify.clustered import NOMINAL_TRIALS, classify_rows
from sps.io.results.store import beam_events, pulse_chunks
from sps.notices import collecting
from sps.sift.beams.compare import find_rfi, snr_around, windows_around
from sps.sift.beams.layout import Layout, simultaneous_sets
from sps.sift.sources.candidates import BeamPulses, sift_candidates
from sps.sift.sources.dm_groups import DmGroup, group_by_dm


class Place(NamedTuple):
    """Where a pulse is stored."""

    beam: str
    row: int  # among all that beam's pulses


class Replay:
    """Some pulses of a pointing, and what their fate depends on. Other beams are read once, and only if needed."""

    def __init__(self, result: Result, places: Sequence[Place]) -> None:
        self.result = result
        self._places = places
        self.beam = cache(result.read_beam)
        self.is_in_candidate = cache(self._is_in_candidate)
        self._verdicts = cache(self._classified)
        self._rfi = cache(self._compared)
        self.set_of = cache(self._set_of)
        self._events = cache(self._nearby_events)
        self._rows = cache(self._clustered_rows)

    def pulse(self, place: Place) -> PulseTable:
        """A pulse as it is stored, in a table of one row."""
        return self.beam(place.beam).pulses[place.row : place.row + 1]

    def classified(self, name: str, settings: Settings) -> PulseTable:
        """A beam's pulses, with the verdicts of the cuts and the classifier."""
        return self._verdicts(name, _up_to_classifier(settings, self.result.store.summary(name).beam.clustered))

    def snr_by_beam(self, place: Place) -> Array:
        """The highest S/N that each of the simultaneous beams has at a pulse's time and DM, or 0."""
        pulse, settings = self.pulse(place), self.result.settings
        return np.concatenate([snr_around(pulse, events, settings) for events in self._events_beside(place.beam)])

    def is_shared(self, place: Place, settings: Settings) -> bool:
        """Tell whether the comparison between beams would reject a pulse that the classifier accepts."""
        names, layout = self.set_of(place.beam)
        home = names.index(place.beam)
        pulses = self.classified(place.beam, settings)
        if self._is_clustered(place):  # each row is weighed against the others of its flash
            row = np.count_nonzero(pulses["rejection"][: place.row] == Rejection.ACCEPTED)
            return bool(self._rfi(place.beam, _up_to_comparison(settings))[home][row])
        asked = [pulses[:0]] * len(names)
        asked[home] = pulses[place.row : place.row + 1]
        events = self._events_beside(place.beam)
        return bool(find_rfi(asked, lambda beam, _: events[beam], layout, settings)[home][0])

    def _is_in_candidate(self, place: Place, settings: Settings) -> bool:
        """Tell whether a pulse that is accepted would be in a candidate. Only clustered rows get help from others."""
        names, layout = self.set_of(place.beam)
        if not self._is_clustered(place):
            return self.dm_group(place, self.classified(place.beam, settings), settings).significant
        beams = []
        masks = self._rfi(place.beam, _up_to_comparison(settings))
        for index, (name, is_rfi) in enumerate(zip(names, masks, strict=True)):
            pulses = self.classified(name, settings)
            rows = np.flatnonzero(pulses["rejection"] == Rejection.ACCEPTED)[~is_rfi]
            beams.append(BeamPulses(name, pulses[rows], NOMINAL_TRIALS, layout, index, True, rows))
        home = names.index(place.beam)
        with collecting():  # its warnings are of a search that was not made
            owners = sift_candidates(beams, settings)[1][home]
        return bool((owners[beams[home].rows == place.row] != NO_CANDIDATE).any())

    def dm_group(self, place: Place, pulses: PulseTable, settings: Settings) -> DmGroup:
        """A pulse's group among those of its beam's `pulses` that are accepted, and that no distant beams saw."""
        beam = self.beam(place.beam)
        is_kept = pulses["rejection"] == Rejection.ACCEPTED
        if settings.max_beams == self.result.settings.max_beams:
            is_kept &= beam.pulses["rejection"] != Rejection.MANY_BEAMS
        is_kept[place.row] = True
        row = np.count_nonzero(is_kept[: place.row])
        trial_dms = NOMINAL_TRIALS if beam.beam.clustered else beam.events.trials["dm"].copy()
        return next(group for group in group_by_dm(pulses[is_kept], trial_dms, settings) if row in group.rows)

    def _classified(self, name: str, settings: Settings) -> PulseTable:
        beam = self.result.store.summary(name).beam
        is_shortcut = beam.clustered and self.result.folder is not None
        unjudged = copied(self._rows()[name] if is_shortcut else self.beam(name).pulses)
        unjudged["rejection"], unjudged["score"] = Rejection.ACCEPTED, np.nan
        if beam.clustered:
            return classify_rows(unjudged, beam.inf.band, settings)
        return classify_pulses(self.beam(name).events, unjudged, settings)

    def _clustered_rows(self) -> dict[str, PulseTable]:
        """Each beam's pulses. Those of a list are few, and reading them beam by beam would take far longer."""
        assert self.result.folder
        pulses = np.concatenate(list(pulse_chunks(self.result.folder)))
        return {each.beam.name: pulses[each.first_pulse :][: each.n_pulses] for each in self.result.store.summaries}

    def _set_of(self, name: str) -> tuple[list[str], Layout]:
        """The names and the layout of the beams that looked together with this one."""
        store = self.result.store
        sets = simultaneous_sets([summary.beam for summary in store.summaries])
        members, layout = next(each for each in sets if store.index(name) in each[0])
        return [store.summaries[index].beam.name for index in members], layout

    def _is_clustered(self, place: Place) -> bool:
        return all(self.result.store.summary(name).beam.clustered for name in self.set_of(place.beam)[0])

    def _compared(self, name: str, settings: Settings) -> list[Array]:
        """For each clustered beam that looked with this one, which of its accepted rows are RFI."""
        names, layout = self.set_of(name)
        tables = [self.classified(each, settings) for each in names]
        accepted = [table[table["rejection"] == Rejection.ACCEPTED] for table in tables]
        events = self._events_beside(name)
        return list(find_rfi(accepted, lambda beam, _: events[beam], layout, settings, clustered=True))

    def _events_beside(self, name: str) -> list[Events]:
        return self._events(tuple(self.set_of(name)[0]))

    def _nearby_events(self, names: tuple[str, ...]) -> list[Events]:
        """Some beams' events, but only at the DMs of the pulses: a pointing's would not all fit in memory."""
        store, folder = self.result.store, self.result.folder
        indices = [store.index(name) for name in names]
        beams = beam_events(folder, indices) if folder else (store.read(index).events for index in indices)
        windows = windows_around(np.concatenate([self.pulse(place) for place in self._places]), self.result.settings)
        return [
            events if store.summary(name).beam.clustered else _at_dms(events, windows)
            for name, events in zip(names, beams, strict=True)
        ]


def _up_to_comparison(settings: Settings) -> Settings:
    """Reset what only later stages use, so that a stage is not run again for their sake."""
    return replace(settings, single_snr=DEFAULTS.single_snr, multiple_snr=DEFAULTS.multiple_snr)


@lru_cache(maxsize=8)  # a list can hold thousands of beams
def _up_to_classifier(settings: Settings, is_clustered: bool) -> Settings:
    # The model's look at a pulse's neighbours uses single_snr.
    earlier = _up_to_comparison(settings) if is_clustered else replace(settings, multiple_snr=DEFAULTS.multiple_snr)
    return replace(earlier, max_beams=DEFAULTS.max_beams)


def _at_dms(events: Events, windows: Floats) -> Events:
    return of_trials(events, trials_within(events.trials, windows[:, :2] + [-1e-6, 1e-6]))
