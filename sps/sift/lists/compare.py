"""What the comparison between beams can add for clustered rows, where each beam reports its own best DM.

A pulse from the sky has one DM, so all the beams that see it agree. Interference has none: its best DM is set by
noise, and differs from beam to beam.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sps._core import _lit_beams
from sps.base.events import Events
from sps.base.settings import Settings
from sps.base.tables import EVENT, Array, EventTable, Floats, Mask, PulseTable, Rows, Table, table_of
from sps.sift.beams.layout import ADJACENT, Layout
from sps.sift.lists.flashes import DM_RATIO, dm_tolerance, find_flashes, within_factor

# The paper has no clustered lists. These sizes are choices, which the tests check on Parkes and MeerTRAP lists.
_DURATIONS = np.array([1, 4, 16])  # times the usual window: interference often outlasts the widest boxcar
_SIGMAS = 4.0  # by which the beams that see something must outnumber those expected by chance
_SAMPLED = 2_000  # rows, enough to know their rate
_RATE_STEP = 0.05  # pulses whose DM and S/N agree to this fraction share one estimate of that rate
_AGREEING = 0.8  # share of the beams
_CLEARLY_DISPERSED = 16  # natural units from DM 0: nearer, interference agrees on the search's lowest DM
_RIVAL_SNR = 0.75  # share of a peak's S/N
_RIVAL_DM = 1.25  # the factor by which a rival's DM differs: more than a narrow-band burst's does between beams
_FEWEST_RIVALS = 2  # one may be chance


@dataclass(frozen=True)
class AllRows:
    """Every row of simultaneous beams, in order of aligned time."""

    beam: Rows
    time: Floats
    dm: Floats
    snr: Array
    sweep: float
    layout: Layout

    @classmethod
    def of(cls, beams: Sequence[Events], layout: Layout) -> "AllRows":
        time = np.concatenate([events.aligned for events in beams])
        order = np.argsort(time, kind="stable")
        beam = np.repeat(np.arange(len(beams)), [len(events.table) for events in beams])
        dm, snr = (np.concatenate([events.table[name] for events in beams]) for name in ("dm", "snr"))
        return cls(beam[order], time[order], dm[order], snr[order], beams[0].sweep, layout)

    def n_during(self, windows: Floats) -> Rows:
        """How many rows, at any DM, come between each window's first and last time."""
        return np.asarray(self.time.searchsorted(windows[:, 3], "right") - self.time.searchsorted(windows[:, 2]))

    def brightest(self, windows: Floats) -> Array:
        """The highest S/N of each coherent beam in each window: its lowest and highest DM, its first and last time."""
        rows, beam, time = self._coherent
        first, stop = time.searchsorted(windows[:, 2]), time.searchsorted(windows[:, 3], "right")
        return _lit_beams.brightest_by_beam(rows, beam, windows[:, :2], first, stop, len(self.layout.incoherent))

    def around(self, pulses: PulseTable, dm_error: Floats, widths: float) -> tuple[Rows, Rows]:
        """The range of rows in which each pulse's signal can appear, smeared by up to `dm_error`."""
        half = self.sweep / 2 * dm_error + widths / 2 * pulses["width"]
        return self.time.searchsorted(pulses["aligned"] - half), self.time.searchsorted(pulses["aligned"] + half + 1e-9)

    def questions(self, pulses: PulseTable, chosen: Mask, widths: float, more_than: int) -> Table:
        """For each pulse, ask for all the rows of comparable DM around it, if it is chosen and has `more_than` so many.

        These are QUESTION rows, which a caller may narrow down.
        """
        first, stop = self.around(pulses, (DM_RATIO - 1) * abs(pulses["dm"]), widths)
        stop = np.where(chosen & (stop - first > more_than), stop, first)
        n_coherent = np.append(0, np.cumsum(~self.layout.incoherent[self.beam]))  # before each row
        place = {"time": pulses["aligned"], "dm": pulses["dm"], "width": pulses["width"]}
        limits = {"beyond": -np.inf, "within": np.inf, "faintest": -np.inf, "home": -1}
        rows = {"first": n_coherent[first], "stop": n_coherent[stop]}
        return table_of(_lit_beams.QUESTION, len(pulses), **place, **limits, **rows)

    def count_beams(self, questions: Table, widths: float) -> Rows:
        """How many coherent beams have a row that answers each question, in a window of so many widths."""
        rows, beam, _ = self._coherent
        offsets = self.layout.offsets
        return _lit_beams.count_beams(rows, beam, questions, offsets, ADJACENT, self.sweep, widths, DM_RATIO)

    @cached_property
    def _coherent(self) -> tuple[EventTable, Rows, Floats]:
        """The rows of the coherent beams, with their beams and their times."""
        kept = ~self.layout.incoherent[self.beam]
        time = self.time[kept]
        return table_of(EVENT, len(time), time=time, dm=self.dm[kept], snr=self.snr[kept]), self.beam[kept], time

    def by_chance(self, dm: Floats, faintest: Array) -> tuple[Floats, Floats]:
        """How many comparable rows lie in each pulse's bow tie by chance, and how many more in a second of window."""
        step = len(self.time) // _SAMPLED + 1
        sampled_dm, sampled_snr = self.dm[::step].copy(), self.snr[::step].copy()
        duration = max(self.time[-1] - min(self.time[0], 0), 1e-9)
        dm_cell, snr_cell = np.rint(np.log(np.maximum([dm, faintest], 1e-3)) / _RATE_STEP)
        _, examples, cell = np.unique(dm_cell * 2**20 + snr_cell, return_index=True, return_inverse=True)
        in_bow_tie, rate = np.zeros((2, len(examples)))
        for index, row in enumerate(examples.tolist()):
            usual = sampled_dm[(sampled_snr > faintest[row]) & within_factor(sampled_dm, dm[row], DM_RATIO)]
            in_bow_tie[index] = step * np.minimum(self.sweep * abs(usual - dm[row]) / duration, 1).sum()
            rate[index] = step * len(usual) / duration
        return in_bow_tie[cell], rate[cell]


def revise_rfi(is_rfi: Mask, pulses: PulseTable, home: Rows, rows: AllRows, settings: Settings) -> Mask:
    """Add the pulses on whose DM the beams disagree, and spare a bright source that fills the side lobes."""
    if len(pulses) == 0:
        return is_rfi
    peak, is_copy = find_flashes(pulses, home, settings)
    is_rfi = is_rfi | _in_storm(pulses, ~is_rfi, home, rows, settings) | _has_no_dm(pulses, home, peak, is_copy)
    is_rfi &= ~_of_bright_source(pulses, is_rfi, rows, settings)
    return np.asarray(is_rfi | (is_rfi[peak] & ~is_copy))  # wings go with their peak


def _in_storm(pulses: PulseTable, chosen: Mask, home: Rows, rows: AllRows, settings: Settings) -> Mask:
    """Whether more distant beams have rows like each pulse, at other DMs, than rows spread evenly would give."""
    faintest = settings.compare_snr * pulses["snr"]
    windows = settings.compare_widths * _DURATIONS
    in_bow_tie, rate = rows.by_chance(pulses["dm"], faintest)
    expected = in_bow_tie + np.outer(windows, rate * pulses["width"])
    needed = np.maximum(expected + _SIGMAS * np.sqrt(expected), settings.max_beams)
    possible = needed[0] < len(rows.layout.incoherent)
    asked = rows.questions(pulses, chosen & possible, windows[-1], settings.max_beams)
    asked["beyond"] = dm_tolerance(pulses)
    asked["faintest"] = np.nextafter(faintest, np.float32(np.inf))
    asked["home"] = home
    counts = np.array([rows.count_beams(asked, widths) for widths in windows])
    return np.asarray((counts > needed).any(axis=0))


def _has_no_dm(pulses: PulseTable, home: Rows, peak: Rows, is_copy: Mask) -> Mask:
    """Whether each pulse's flash is about as bright at quite other DMs, in more than one beam."""
    as_bright = pulses["snr"] >= _RIVAL_SNR * pulses["snr"][peak]
    is_rival = as_bright & ~is_copy & ~within_factor(pulses["dm"], pulses["dm"][peak], _RIVAL_DM)
    rivals, elsewhere, copies = (
        np.bincount(peak[chosen], minlength=len(peak))
        for chosen in (is_rival, is_rival & (home != home[peak]), as_bright & is_copy)
    )
    return np.asarray(((rivals >= np.maximum(_FEWEST_RIVALS, copies / 2)) & (elsewhere > 0))[peak])


def _of_bright_source(pulses: PulseTable, is_rfi: Mask, rows: AllRows, settings: Settings) -> Mask:
    """Find the pulses on whose DM the beams agree, where one such pulse, an anchor, is far brightest in one beam."""
    tolerance = dm_tolerance(pulses)
    first, stop = rows.around(pulses, tolerance, settings.compare_widths)
    may_anchor = (stop - first > settings.max_beams) & (pulses["dm"] > _CLEARLY_DISPERSED * pulses["dm_unit"])
    asked = rows.questions(pulses, is_rfi | may_anchor, settings.compare_widths, settings.max_beams)
    seeing = rows.count_beams(asked, settings.compare_widths)
    asked["within"] = tolerance
    agreeing = rows.count_beams(asked, settings.compare_widths)
    asked["faintest"] = settings.compare_snr * pulses["snr"]
    as_bright = rows.count_beams(asked, settings.compare_widths)
    agreed = (agreeing >= _AGREEING * seeing) & (seeing > 0)
    anchors = np.flatnonzero(may_anchor & agreed & (agreeing > settings.max_beams) & (2 * as_bright < agreeing))
    dm = pulses["dm"]
    begun = np.sort(dm[anchors] - tolerance[anchors]).searchsorted(dm, "right")
    ended = np.sort(dm[anchors] + tolerance[anchors]).searchsorted(dm)
    return np.asarray(agreed & (begun > ended))
