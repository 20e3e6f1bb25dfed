"""The comparison between beams: what is as bright far away on the sky comes from the ground."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from sps._core import _windows
from sps.base.events import Events
from sps.base.settings import DEFAULTS, Settings
from sps.base.tables import PULSE, Array, Floats, Kind, Mask, PulseTable, Rejection, Rows, Table, joined
from sps.errors import SpsError
from sps.group.pulse_table import completed_pulses
from sps.sift.beams.layout import Layout
from sps.sift.lists.compare import AllRows, judge_by_dm
from sps.workers import in_threads

# Gives a beam's events from its index. If ranges of DM are given too, it may leave out the events beyond them.
_EventsOf: TypeAlias = Callable[[int, Floats | None], Events]

_DM_UNITS = 1.0  # half the DM window, in natural units. A pulse has lost a sixth of its S/N there.
_N_NEIGHBOURS = 6  # of a beam in a hexagonal grid
_SAME_SWEEP = 1e-6  # the rounding error of single precision

# Tuned, for the rules that `auto` adds to the paper's. They trade bright sources against interference.
_COMPACT = 0.6  # the spread on the sky of the beams that see a pulse, as a share of that of all beams
EVEN_SNR = 0.75  # a beam with this share of the best beam's S/N sees a pulse about as well
_EVEN_SHARE = 0.8  # of the beams

# Sizes, which bound the memory. A cell is one pulse's S/N in one beam.
_MOST_PULSES = 50_000
_MOST_CELLS_HELD, _MOST_CELLS_JUDGED = 20_000_000, 1_000_000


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
    kept = [completed_pulses(table, beam)[chosen] for table, beam, chosen in zip(pulses, events, rows, strict=True)]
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
    """Find the interference among the accepted pulses of simultaneous beams.

    Parameters
    ----------
    pulses : sequence of structured array
        Each beam's accepted pulses.
    events_of : callable
        Gives a beam's events. Each thread has only one beam's open at a time, unless they are clustered rows.
    layout : Layout
        How the beams lie on the sky.
    settings : Settings
        As for `compare_beams`.
    clustered : bool
        Whether the beams are lists whose rows their searcher has already clustered into pulses.

    Returns
    -------
    list of ndarray of bool
        For each beam, which of its pulses are interference.
    """
    sizes = [len(table) for table in pulses]
    if (~layout.incoherent).sum() <= settings.max_beams:
        return [np.zeros(size, bool) for size in sizes]
    merged = joined(pulses, PULSE)
    home = np.repeat(np.arange(len(sizes)), sizes)  # each pulse's beam
    find = _rfi_in_lists if clustered else _rfi_in_events
    is_rfi = find(merged, home, events_of, layout, settings)
    return np.split(is_rfi, np.cumsum(sizes)[:-1])


def snr_around(pulses: PulseTable, events: Events, settings: Settings) -> Array:
    """Find the highest S/N that another beam's events reach at each pulse's time and DM, or 0."""
    return _brightest(windows_around(pulses, settings), pulses, events)


def windows_around(pulses: PulseTable, settings: Settings) -> Floats:
    """Say where other beams are searched for each pulse: the lowest and highest DM, the first and last aligned time."""
    half_dm = _DM_UNITS * pulses["dm_unit"] + pulses["dm_step"]
    if settings.compare_dm is not None:
        half_dm = settings.compare_dm / 2
    half_dm += 1e-6  # the window's edge often falls on a trial
    half_time = settings.compare_widths / 2 * pulses["width"]
    dm, time = pulses["dm"], pulses["aligned"]
    return np.column_stack([dm - half_dm, dm + half_dm, time - half_time, time + half_time])


def _rfi_in_events(pulses: PulseTable, home: Rows, events_of: _EventsOf, layout: Layout, settings: Settings) -> Mask:
    snr_by_beam = partial(_snr_by_beam, events_of=events_of, layout=layout, settings=settings)
    return _judge_by_snr(pulses, home, snr_by_beam, layout, settings)


def _rfi_in_lists(pulses: PulseTable, home: Rows, events_of: _EventsOf, layout: Layout, settings: Settings) -> Mask:
    """Lists are small enough to hold at once. Each row has a different DM, so they are searched by time instead."""
    beams = [events_of(beam, None) for beam in range(len(layout.offsets))]
    rows = AllRows(beams, layout)
    if any(events.sweep != rows.sweep for events in beams):  # then their aligned times cannot be compared directly
        is_rfi = _rfi_in_events(pulses, home, events_of, layout, settings)
    else:
        # A pulse with few rows around it cannot be in many beams.
        is_rfi = rows.n_during(windows_around(pulses, settings)) > settings.max_beams
        is_rfi[is_rfi] = _judge_by_snr(
            pulses[is_rfi], home[is_rfi], lambda some: rows.brightest(windows_around(some, settings)), layout, settings
        )
    return judge_by_dm(is_rfi, pulses, home, rows, settings) if settings.auto else is_rfi


def _judge_by_snr(
    pulses: PulseTable, home: Rows, snr_by_beam: Callable[[PulseTable], Array], layout: Layout, settings: Settings
) -> Mask:
    """Tell which pulses are interference from their S/N in every beam, a batch at a time."""
    n_beams = len(layout.offsets)
    is_rfi = np.zeros(len(pulses), bool)
    by_dm = np.argsort(pulses["dm"], kind="stable")  # so that a batch reads one stretch of each beam's events
    for batch in _slices(len(pulses), min(_MOST_PULSES, _MOST_CELLS_HELD // n_beams)):
        seen = snr_by_beam(pulses.take(by_dm[batch]))
        for part in _slices(len(seen), _MOST_CELLS_JUDGED // n_beams):
            rows = by_dm[batch][part]
            is_rfi[rows] = _is_rfi(pulses["snr"][rows], home[rows], seen[part], layout, settings)
    return is_rfi


def _slices(length: int, size: int) -> list[slice]:
    size = max(size, 1)
    return [slice(start, start + size) for start in range(0, length, size)]


def _brightest(windows: Floats, pulses: PulseTable, events: Events) -> Array:
    """Find the highest S/N of a beam's events in each pulse's window, or 0."""
    if events.fits is not None:
        return _brightest_fits(windows, events.fits, events.sweep)
    # With no band, each beam estimates a slightly different sweep, and so aligns its times differently.
    sweep_excess = events.sweep - pulses["width"] / pulses["dm_unit"]
    if (abs(sweep_excess) > _SAME_SWEEP * events.sweep).any():
        windows = windows + np.outer(sweep_excess / 2 * pulses["dm"], [0, 0, 1, 1])
    snr = np.zeros(len(pulses), np.float32)
    _windows.brightest_within(events.table, events.trials, windows, snr)
    return snr


def _brightest_fits(windows: Floats, fits: Table, sweep: float) -> Array:
    """The same among a beam's fits. Its events would also hold the wings of a spark, which reach every DM."""
    fits = fits[fits["kind"] != Kind.WING]
    aligned = fits["time"] + fits["dm"] * sweep / 2
    order = np.argsort(aligned)
    dms, snrs = fits["dm"][order], fits["snr"][order]
    snr = np.zeros(len(windows), np.float32)
    for row, (first, stop) in enumerate(aligned[order].searchsorted(windows[:, 2:]).tolist()):
        is_inside = (dms[first:stop] >= windows[row, 0]) & (dms[first:stop] <= windows[row, 1])
        snr[row] = snrs[first:stop][is_inside].max(initial=0)
    return snr


def _snr_by_beam(pulses: PulseTable, events_of: _EventsOf, layout: Layout, settings: Settings) -> Array:
    """Tabulate the S/N of each pulse in each beam. It is left 0 in an incoherent beam, which sees the whole field."""
    windows = windows_around(pulses, settings)
    seen = np.zeros((len(layout.incoherent), len(pulses)), np.float32)

    def look(beam: int) -> None:
        seen[beam] = _brightest(windows, pulses, events_of(beam, windows[:, :2]))

    in_threads(look, np.flatnonzero(~layout.incoherent).tolist(), settings.jobs)
    return seen.T


def _is_rfi(snr: Array, home: Rows, seen: Array, layout: Layout, settings: Settings) -> Mask:
    """Judge pulses by `seen`, their S/N in every beam. A beam is *lit* if it has over `compare_snr` of a pulse's."""
    is_incoherent = layout.incoherent[home]
    if not settings.auto:
        is_lit = seen > settings.compare_snr * snr[:, None]
        return ~is_incoherent & _is_in_distant_beams(is_lit, home, layout, settings)
    # An incoherent beam has no place on the sky, so the coherent beam that sees its pulse best stands in for it.
    home = np.where(is_incoherent, seen.argmax(axis=1), home)
    snr = np.where(is_incoherent, seen.max(axis=1), snr)
    is_lit = seen > settings.compare_snr * snr[:, None]
    is_scattered = _is_in_distant_beams(is_lit, home, layout, settings) & ~_is_compact(is_lit, layout)
    return np.asarray(is_scattered | _is_even(seen, layout, settings))


def _is_in_distant_beams(is_lit: Mask, home: Rows, layout: Layout, settings: Settings) -> Mask:
    """Apply the paper's rule: a pulse is interference if it lights over `max_beams` beams that are not adjacent."""
    limit = settings.max_beams
    if not layout.placed.any():
        # With no positions, the neighbours cannot be told from distant beams, so the limit allows for them.
        half_of_beams = (~layout.incoherent).sum() // 2
        limit = int(np.clip(half_of_beams, limit, limit + _N_NEIGHBOURS))
    return np.asarray((is_lit & ~layout.adjacent[home]).sum(axis=1) > limit)


def _is_compact(is_lit: Mask, layout: Layout) -> Mask:
    """Tell whether the lit beams form one patch of the sky. Where beams overlap closely, a source lights many.

    In 20 simulated pointings whose beams are 4.5 spacings wide, 58 of 64 bright bursts are found, and 39 without this.
    """
    if layout.placed.sum() < 2:
        return np.zeros(len(is_lit), bool)
    offsets = layout.offsets[layout.placed]
    whole_field = _spread(np.ones((1, len(offsets))), offsets)
    return np.asarray(_spread(is_lit[:, layout.placed], offsets) < _COMPACT * whole_field)


def _spread(members: Array, offsets: Floats) -> Floats:
    """For each row of `members`, which marks some beams, find their root-mean-square distance from their middle."""
    weights = members / np.maximum(members.sum(axis=1, keepdims=True), 1)
    variance = weights @ (offsets**2).sum(axis=1) - ((weights @ offsets) ** 2).sum(axis=1)
    return np.asarray(np.sqrt(np.maximum(variance, 0)))


def _is_even(seen: Array, layout: Layout, settings: Settings) -> Mask:
    """Tell whether a pulse is about as bright in nearly every beam, as nothing on the sky is.

    A small receiver has too few distant beams for the paper's rule, so that nothing else compares its beams. In seven
    beams this rejects 99% of signals of S/N 20 whose gain scatters by 5% between beams, 76% at 10%, and 16% at 20%.
    """
    n_as_bright = (seen > EVEN_SNR * seen.max(axis=1, keepdims=True)).sum(axis=1)
    n_coherent = (~layout.incoherent).sum()
    return np.asarray((n_as_bright > settings.max_beams + 1) & (n_as_bright >= _EVEN_SHARE * n_coherent))
