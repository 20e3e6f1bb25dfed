"""The comparison between beams for clustered lists, in which each beam reports the DM that it fits best.

A pulse from the sky has one DM, so all the beams that see it agree. Interference has none: noise sets its best DM,
which differs from beam to beam.
"""

from collections.abc import Sequence

import numpy as np

from sps._core import _lit_beams
from sps.base.events import Events
from sps.base.settings import Settings
from sps.base.tables import EVENT, Array, Floats, Mask, PulseTable, Rows, Table, table_of
from sps.physics import bow_tie_reach, is_near_dm_zero
from sps.sift.beams.layout import ADJACENT, Layout
from sps.sift.lists.flashes import DM_RATIO, dm_tolerance, within_factor

# Tuned. Each trades false candidates against bursts that come amid interference; benchmarks/list_rules.py counts both.
_STORM_WINDOWS = np.array([1, 4, 16])  # times the usual window, since interference often outlasts the widest boxcar
_STORM_SIGMAS = 4.0  # by which the beams that have rows must outnumber those that would by chance
_AGREEING_SHARE = 0.8  # of the beams that see a pulse, which must agree on its DM
_CLEARLY_DISPERSED = 16  # natural units from DM 0. Nearer, the beams agree on interference too, at the lowest trial.

# Sizes, which trade time against the precision of the rate of rows.
_N_SAMPLED = 2_000  # rows
_RATE_STEP = 0.05  # pulses whose DM and S/N agree to this fraction share one estimate


class AllRows:
    """The rows of all the coherent beams of a layout, in order of aligned time."""

    def __init__(self, beams: Sequence[Events], layout: Layout) -> None:
        self.layout = layout
        self.sweep = beams[0].sweep
        time = np.concatenate([events.aligned for events in beams])
        dm = np.concatenate([events.table["dm"] for events in beams])
        snr = np.concatenate([events.table["snr"] for events in beams])
        beam = np.repeat(np.arange(len(beams)), [len(events.table) for events in beams])
        order = np.argsort(time, kind="stable")
        order = order[~layout.incoherent[beam[order]]]
        self.beam = beam[order]
        self.time = time[order]
        self.table = table_of(EVENT, len(order), time=self.time, dm=dm[order], snr=snr[order])

    def n_during(self, windows: Floats) -> Rows:
        """Count the rows, at any DM, between each window's first and last time."""
        first, stop = self._between(windows[:, 2], windows[:, 3])
        return stop - first

    def brightest(self, windows: Floats) -> Array:
        """Find each beam's highest S/N in each window, which is a row of `windows_around`."""
        first, stop = self._between(windows[:, 2], windows[:, 3])
        return _lit_beams.brightest_by_beam(
            self.table, self.beam, windows[:, :2], first, stop, len(self.layout.offsets)
        )

    def queries(self, pulses: PulseTable, n_widths: float) -> Table:
        """Make a QUERY for each pulse, for all the rows of comparable DM in its bow tie. A caller may narrow it down.

        The bow tie is widened by a full window of `n_widths` times the pulse's width.
        """
        time, dm = pulses["aligned"], pulses["dm"]
        half_window = n_widths / 2 * pulses["width"]
        reach = bow_tie_reach((DM_RATIO - 1) * dm, self.sweep, half_window)
        first, stop = self._between(time - reach, time + reach)
        return table_of(
            _lit_beams.QUERY,
            len(pulses),
            time=time,
            dm=dm,
            half_window=half_window,
            lowest_dm=dm / DM_RATIO,
            highest_dm=dm * DM_RATIO,
            dm_gap=-np.inf,
            lowest_snr=-np.inf,
            first=first,
            stop=stop,
            home=-1,
        )

    def count_beams(self, queries: Table) -> Rows:
        """Count the beams that have a row which answers each query."""
        return _lit_beams.count_beams(self.table, self.beam, queries, self.layout.offsets, ADJACENT, self.sweep)

    def by_chance(self, dm: Floats, lowest_snr: Array) -> tuple[Floats, Floats]:
        """Estimate the rows of comparable DM that each pulse would meet if the rows were spread evenly in time.

        Returns the number in its bow tie, and the number that each second of window adds.
        """
        step = len(self.time) // _N_SAMPLED + 1
        sampled_dm = self.table["dm"][::step].copy()
        sampled_snr = self.table["snr"][::step].copy()
        duration = max(self.time.max(initial=0) - self.time.min(initial=0), 1e-9)
        dm_cell, snr_cell = np.rint(np.log(np.maximum([dm, lowest_snr], 1e-3)) / _RATE_STEP)
        _, examples, cell = np.unique(dm_cell * 2**20 + snr_cell, return_index=True, return_inverse=True)
        in_bow_tie, rate = np.zeros((2, len(examples)))
        for index, row in enumerate(examples.tolist()):
            is_comparable = (sampled_snr > lowest_snr[row]) & within_factor(sampled_dm, dm[row], DM_RATIO)
            smearing = self.sweep * abs(sampled_dm[is_comparable] - dm[row])
            in_bow_tie[index] = step * np.minimum(smearing / duration, 1).sum()
            rate[index] = step * len(smearing) / duration
        return in_bow_tie[cell], rate[cell]

    def _between(self, start: Floats, end: Floats) -> tuple[Rows, Rows]:
        return self.time.searchsorted(start), self.time.searchsorted(end, "right")


def judge_by_dm(is_rfi: Mask, pulses: PulseTable, home: Rows, rows: AllRows, settings: Settings) -> Mask:
    """Reject the pulses on whose DM the beams disagree, and spare a bright source on whose DM they agree.

    `is_rfi` is the verdict from the beams' S/N at each pulse's own DM, and `home` is each pulse's beam.
    """
    is_rfi = is_rfi.copy()
    passed = ~is_rfi
    is_rfi[passed] = _is_in_storm(pulses[passed], home[passed], rows, settings)
    return is_rfi & ~_is_of_bright_source(pulses, rows, settings)


def _is_in_storm(pulses: PulseTable, home: Rows, rows: AllRows, settings: Settings) -> Mask:
    """Tell whether more distant beams have rows like each pulse, at other DMs, than chance would give.

    On 40 simulated MeerTRAP pointings this leaves 1,496 false candidates in place of 3,886. It also finds 198 sources
    in place of 189, since fewer are hidden among interference.
    """
    lowest_snr = settings.compare_snr * pulses["snr"]
    in_bow_tie, rate = rows.by_chance(pulses["dm"], lowest_snr)
    is_in_storm = np.zeros(len(pulses), bool)
    for n_widths in settings.compare_widths * _STORM_WINDOWS:
        expected = in_bow_tie + rate * n_widths * pulses["width"]
        most_by_chance = np.maximum(expected + _STORM_SIGMAS * np.sqrt(expected), settings.max_beams)
        queries = rows.queries(pulses, n_widths)
        queries["dm_gap"] = dm_tolerance(pulses)
        queries["lowest_snr"] = np.nextafter(lowest_snr, np.float32(np.inf))
        queries["home"] = home
        # Counting is slow, so it is skipped where the answer is plain.
        most_possible = np.minimum(queries["stop"] - queries["first"], len(rows.layout.offsets))
        is_open = ~is_in_storm & (most_possible > most_by_chance)
        is_in_storm[is_open] = rows.count_beams(queries[is_open]) > most_by_chance[is_open]
    return is_in_storm


def _is_of_bright_source(pulses: PulseTable, rows: AllRows, settings: Settings) -> Mask:
    """Find the pulses of a source so bright that it fills the side lobes of many beams.

    Such a source has an anchor: a pulse on whose DM many beams agree, and which is far brighter in one beam than in
    most. Every pulse at an anchor's DM is the source's, if the beams agree on it too.

    On 40 simulated MeerTRAP pointings this leaves 4 repeated candidates in place of 9, and hides one source of 199.
    """
    dm, tolerance = pulses["dm"], dm_tolerance(pulses)
    queries = rows.queries(pulses, settings.compare_widths)
    at_same_dm = queries.copy()
    at_same_dm["lowest_dm"] = np.maximum(queries["lowest_dm"], dm - tolerance)
    at_same_dm["highest_dm"] = np.minimum(queries["highest_dm"], dm + tolerance)
    n_agreeing = rows.count_beams(at_same_dm)

    is_dispersed = ~is_near_dm_zero(dm, pulses["dm_unit"], _CLEARLY_DISPERSED)
    anchors = np.flatnonzero(is_dispersed & (n_agreeing > settings.max_beams))
    as_bright = at_same_dm[anchors]
    as_bright["lowest_snr"] = settings.compare_snr * pulses["snr"][anchors]
    anchors = anchors[rows.count_beams(as_bright) < n_agreeing[anchors] / 2]

    def is_agreed(chosen: Rows) -> Mask:
        n_seeing = rows.count_beams(queries[chosen])
        return np.asarray((n_agreeing[chosen] >= _AGREEING_SHARE * n_seeing) & (n_seeing > 0))

    anchors = anchors[is_agreed(anchors)]
    n_begun = np.sort(dm[anchors] - tolerance[anchors]).searchsorted(dm, "right")
    n_ended = np.sort(dm[anchors] + tolerance[anchors]).searchsorted(dm)
    is_of_source = np.asarray(n_begun > n_ended)
    is_of_source[is_of_source] = is_agreed(np.flatnonzero(is_of_source))
    return is_of_source
