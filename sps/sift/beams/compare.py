"""The comparison between beams: what is as bright far away on the sky comes from the ground."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from sps._core import _windows
from sps.base.events import Events
from sps.base.settings import DEFAULTS, Settings
from sps.base.tables import PULSE, Array, Floats, Mask, PulseTable, Rejection, Rows, joined
from sps.errors import SpsError
from sps.sift.beams.layout import Layout
from sps.sift.lists.compare import AllRows, revise_rfi
from sps.workers import in_threads

# From a beam and some ranges of DM, to its events. It may leave out those beyond the ranges, if any are given.
_EventsOf: TypeAlias = Callable[[int, Floats | None], Events]

_BATCH = 50_000  # pulses
_MOST_HELD, _MOST_JUDGED = 20_000_000, 1_000_000  # cells of the table of their S/N in every beam
_DM_UNITS = 1.0  # half the DM window: a pulse has lost a sixth of its S/N there
_NEIGHBOURS = 6  # of a beam in a hexagonal grid, which cannot be told from distant beams where no position is known
_SAME_SWEEP = 1e-6  # single precision
# The rules that `auto` adds to the paper's. Their sizes are choices, tested on simulations.
_COMPACT = 0.6  # the spread of the lit beams over that of all beams
_EVEN_SNR = 0.75  # share of the best beam's S/N
_EVEN_SHARE = 0.8  # of the beams


def compare_beams(
    pulses: Sequence[PulseTable],
    events: Sequence[Events],
    positions: ArrayLike,
    settings: Settings = DEFAULTS,
    incoherent: ArrayLike | None = None,
) -> list[PulseTable]:
    """Reject pulses that are also bright in distant beams, and so come from the ground.

    Parameters
    ----------
    pulses, events : sequence
        For each beam, what `classify_pulses` and `align_events` returned. The beams must be simultaneous.
    positions : array_like, shape (n_beams, 2)
        RA and Dec in degrees; NaN where unknown.
    settings : Settings
        Another beam sees a pulse if it has over `compare_snr` of its S/N, in a window of `compare_widths` widths and
        `compare_dm` (pc cm^-3). A pulse that more than `max_beams` distant beams see is RFI.
    incoherent : array_like of bool, optional
        Which beams are incoherent sums, and so cover all the others. By default none is.

    Returns
    -------
    list of structured array
        A copy of each beam's pulses, with `Rejection.MANY_BEAMS` where it applies.

    Raises
    ------
    SpsError
        If the arguments differ in their number of beams.
    """
    layout = Layout.from_positions(positions, incoherent)
    if not len(pulses) == len(events) == len(layout.offsets) == len(layout.incoherent):
        raise SpsError("every beam needs its pulses, its events and a position")
    copies = [table.copy() for table in pulses]
    rows = [np.flatnonzero(table["rejection"] == Rejection.ACCEPTED) for table in pulses]
    kept = [table[chosen] for table, chosen in zip(pulses, rows, strict=True)]
    masks = find_rfi(kept, lambda beam, _: events[beam], layout, settings)
    for table, chosen, is_rfi in zip(copies, rows, masks, strict=True):
        table["rejection"][chosen[is_rfi]] = Rejection.MANY_BEAMS
    return copies


def find_rfi(
    pulses: Sequence[PulseTable],
    events_of: _EventsOf,
    layout: Layout,
    settings: Settings,
    clustered: bool = False,
) -> list[Mask]:
    """For each beam of a layout, which of its pulses are RFI. Each thread has one beam's events open."""
    sizes = [len(table) for table in pulses]
    merged = joined(pulses, PULSE)
    home = np.repeat(np.arange(len(sizes)), sizes)  # each pulse's beam
    is_rfi = np.zeros(len(merged), bool)
    if (~layout.incoherent).sum() > settings.max_beams:
        beams = [events_of(beam, None) for beam in range(len(sizes))] if clustered else []  # such lists are small
        # Every row of a list has a DM of its own, so there it is far quicker to look by time.
        all_rows = AllRows.of(beams, layout) if len({events.sweep for events in beams}) == 1 else None
        by_dm = np.argsort(merged["dm"], kind="stable")  # so that a batch looks at one stretch of each beam's events
        if all_rows:  # a pulse with few rows around it cannot be in many beams
            by_dm = by_dm[all_rows.n_during(windows_around(merged, settings))[by_dm] > settings.max_beams]
        for batch in _slices(len(by_dm), min(_BATCH, _MOST_HELD // len(sizes))):
            own = merged.take(by_dm[batch])
            if all_rows:
                seen = all_rows.brightest(windows_around(own, settings))
            else:
                seen = _seen(own, events_of, layout, settings)
            for part in _slices(len(seen), _MOST_JUDGED // len(sizes)):
                rows = by_dm[batch][part]
                is_rfi[rows] = _is_rfi(merged["snr"][rows], home[rows], seen[part], layout, settings)
        if clustered and settings.auto:
            is_rfi = revise_rfi(is_rfi, merged, home, all_rows or AllRows.of(beams, layout), settings)
    return np.split(is_rfi, np.cumsum(sizes)[:-1]) if sizes else []


def _slices(length: int, size: int) -> list[slice]:
    size = max(size, 1)
    return [slice(start, start + size) for start in range(0, length, size)]


def snr_around(pulses: PulseTable, events: Events, settings: Settings) -> Array:
    """The highest S/N that another beam's events reach at each pulse's time and DM, or 0."""
    return _brightest(windows_around(pulses, settings), pulses, events)


def windows_around(pulses: PulseTable, settings: Settings) -> Floats:
    """Where other beams are searched for each pulse: the lowest and highest DM, the first and last aligned time."""
    half_dm = _DM_UNITS * pulses["dm_unit"] + pulses["dm_step"]
    if settings.compare_dm is not None:
        half_dm = settings.compare_dm / 2
    half_dm += 1e-6  # the window's edge often falls on a trial
    half_time = settings.compare_widths / 2 * pulses["width"]
    dm, time = pulses["dm"], pulses["aligned"]
    return np.column_stack([dm - half_dm, dm + half_dm, time - half_time, time + half_time])


def _brightest(windows: Floats, pulses: PulseTable, events: Events) -> Array:
    """The highest S/N of a beam's events in each pulse's window, or 0."""
    # With no band, each beam guesses its own sweep, and so aligns its times in its own way.
    excess = events.sweep - pulses["width"] / pulses["dm_unit"]
    if (abs(excess) > _SAME_SWEEP * events.sweep).any():
        windows = windows + np.outer(excess / 2 * pulses["dm"], [0, 0, 1, 1])
    snr = np.zeros(len(pulses), np.float32)
    _windows.brightest_within(events.table, events.trials, windows, snr)
    return snr


def _seen(pulses: PulseTable, events_of: _EventsOf, layout: Layout, settings: Settings) -> Array:
    """The S/N of each pulse in each coherent beam."""
    windows = windows_around(pulses, settings)
    seen = np.zeros((len(layout.incoherent), len(pulses)), np.float32)

    def look(beam: int) -> None:
        seen[beam] = _brightest(windows, pulses, events_of(beam, windows[:, :2]))

    in_threads(look, np.flatnonzero(~layout.incoherent).tolist(), settings.jobs)
    return seen.T


def _is_rfi(snr: Array, home: Rows, seen: Array, layout: Layout, settings: Settings) -> Mask:
    wide = layout.incoherent[home]
    if not settings.auto:
        lit = seen > settings.compare_snr * snr[:, None]
        return ~wide & _in_distant_beams(lit, home, layout, settings)
    # An incoherent beam has no place on the sky, so the coherent beam that sees its pulse best stands in for it.
    home = np.where(wide, seen.argmax(axis=1), home)
    snr = np.where(wide, seen.max(axis=1), snr)
    lit = seen > settings.compare_snr * snr[:, None]
    scattered = _in_distant_beams(lit, home, layout, settings) & ~_is_compact(lit, layout)
    return np.asarray(scattered | _is_even(seen, layout, settings))


def _in_distant_beams(lit: Mask, home: Rows, layout: Layout, settings: Settings) -> Mask:
    limit = settings.max_beams
    if not layout.placed.any():
        limit = int(np.clip((~layout.incoherent).sum() // 2, limit, limit + _NEIGHBOURS))
    return np.asarray((lit & ~layout.adjacent[home]).sum(axis=1) > limit)


def _is_compact(lit: Mask, layout: Layout) -> Mask:
    """Closely packed beams all see a source that is among them, but only in one patch of the sky."""
    if layout.placed.sum() < 2:
        return np.zeros(len(lit), bool)
    offsets = layout.offsets[layout.placed]
    return np.asarray(_spread(lit[:, layout.placed], offsets) < _COMPACT * _spread(np.ones((1, len(offsets))), offsets))


def _spread(members: Array, offsets: Floats) -> Floats:
    """The root-mean-square distance of each row's member beams from their middle."""
    weights = members / np.maximum(members.sum(axis=1, keepdims=True), 1)
    variance = weights @ (offsets**2).sum(axis=1) - ((weights @ offsets) ** 2).sum(axis=1)
    return np.asarray(np.sqrt(np.maximum(variance, 0)))


def _is_even(seen: Array, layout: Layout, settings: Settings) -> Mask:
    """A small receiver has too few distant beams for the paper's rule, but nothing on the sky fills it evenly."""
    count = (seen > _EVEN_SNR * seen.max(axis=1, keepdims=True)).sum(axis=1)
    return np.asarray((count > settings.max_beams + 1) & (count >= _EVEN_SHARE * (~layout.incoherent).sum()))
