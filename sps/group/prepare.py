"""Prepare a beam's events for grouping: select and sort them, find their grid of DM trials, and align their times.

A search reports times at one frequency, usually the top of the band, so a pulse's events slide in time with DM. The
*aligned* time is that at the middle of the sweep, where all the events of a broadband pulse are simultaneous.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from sps._core import _trials
from sps.base import lotaas
from sps.base.beam import Beam, BeamInput
from sps.base.events import MAX_EVENTS, Columns, Events, as_event_table, run_starts
from sps.base.settings import DEFAULTS, Settings
from sps.base.sky import Position
from sps.base.tables import EVENT, PLAN, TRIAL, EventTable, Floats, Mask, Rows, Table, copied
from sps.errors import SpsError
from sps.group.conventions import (
    REFERENCES,
    Convention,
    as_centre_and_width,
    convention_of,
    deserves_warning,
    estimate_sweep,
    fits_centre_and_width,
    fitting,
    is_proven,
    without_band,
)
from sps.group.tracks import bright_tracks
from sps.notices import warn
from sps.physics import Band, dropped_start

# Such a function takes the DMs of some trials, and returns those of all the trials and the step at each.
GridFinder: TypeAlias = Callable[[Floats], tuple[Floats, Floats]]

# These are sizes, which keep absurd input from filling the memory.
_MAX_TRIALS = 2_000_000
_FINEST_STEP = 1e-6  # pc cm^-3

# These are tuned. The first two trade trials that are invented against trials that are missed.
_STEP_WINDOW = 16  # Among so many gaps between the DMs that have events, one is expected to be a single step.
_FEWEST_ALIKE = 4  # So many equal gaps in a row are single steps. Missing trials mimic that in under 1% of beams.
_SWEEP_ERROR = 1.5  # A sweep that is measured from tracks is good to this factor.
_SAME_BAND = 0.02  # Two bands are the same if their ends agree to this share.


def align_events(events: Columns, settings: Settings = DEFAULTS) -> Events:
    """Sort events, and shift their times so that those of one pulse are simultaneous.

    Parameters
    ----------
    events : structured array, dict, data frame or astropy table
        One beam's, with the columns `time` (s), `dm` (pc cm^-3), `snr` and `width` (s), or others that `search` knows.
    settings : Settings
        Its `band` gives the sweep, which is otherwise estimated from the events. `dm_range`, `time_range` and
        `min_event_snr` select events. The events are held against `band` and `time_reference`, with a warning if they
        disagree.

    Returns
    -------
    Events
        `table` is the events by DM and time, `aligned` their aligned times (s), `trials` the grid of DMs, and `sweep`
        the seconds that a pulse takes to cross the band per unit of DM.
    """
    beam = completed(Beam(""), settings)
    return align_beam(BeamInput(beam, as_event_table(events)), settings)


def align_beam(given: BeamInput, settings: Settings) -> Events:
    """As `align_events`, with what the beam's files tell of its band and its DM plan."""
    return replace(_aligned(given, settings), from_raw=given.beam.from_raw, fits=given.fits)


def _aligned(given: BeamInput, settings: Settings) -> Events:
    band = given.beam.inf.band
    if given.beam.from_raw and band:  # sps itself searched the raw data, so the times and trials need no guessing.
        grid = infer_grid if given.plan is None else _whole_grid
        events = on_grid(given.events, settings, given.plan, grid)
        return _aligned_by(events, Convention(band.sweep), replace(settings, mpi_block=None), None)
    events = on_grid(given.events, settings, given.plan)
    if band is None:
        convention = _estimated_convention(events, settings.time_reference)
    elif given.beam.lotaas_name and _is_lotaas(band):  # That survey's convention is known, so no time is spent on it.
        convention = convention_of(settings.time_reference, band.sweep, band)
    else:
        has_header = given.beam.inf.n_channels is not None
        convention = _checked_convention(events, band, settings.time_reference, has_header)
    raw_sample_time = _raw_sample_time(given) if settings.mpi_block else None
    events = _aligned_by(events, convention, settings, raw_sample_time)
    if settings.time_reference == "auto" and convention.reference != "top":
        warn(conversion_notice(convention.reference), n_beams=1)
        return replace(events, converted_from=convention.reference)
    return events


def conversion_notice(reference: str) -> str:
    """Word the warning that a beam's times were found not to be at the top of the band."""
    return (
        f"the drift of the pulses shows that their times refer to {REFERENCES[reference]}, so they were converted:"
        f" --time-reference {reference} states this frequency outright, and top turns the conversion off"
    )


def _estimated_convention(events: Events, reference: str) -> Convention:
    """The convention of events that come with no band."""
    tracks = list(bright_tracks(events)) if reference not in ("top", "infinite") else []
    shown = without_band(tracks, reference)
    if shown and reference == "auto" and shown.reference != "top":
        # Times are converted unasked only if the clean tracks agree.
        from_clean = without_band([track for track in tracks if track.is_clean], reference)
        shown = from_clean if from_clean and from_clean.reference == shown.reference else None
    if shown and shown.reference != "top":
        return shown
    return convention_of(reference, estimate_sweep(events, reference), None)


def _checked_convention(events: Events, band: Band, reference: str, has_header: bool) -> Convention:
    """The convention of the band and the settings, as far as the events bear it out."""
    stated = convention_of(reference, band.sweep, band)
    tracks = list(bright_tracks(events))
    shown = fitting(tracks, band, reference)
    if shown == stated:
        return stated
    if is_proven(tracks, band, shown, has_header):
        if shown and reference == "auto":
            return shown
        clean = [track for track in tracks if track.is_clean]
        if not shown and (measured := without_band(clean, reference)):
            return _in_place_of(band, measured)
    if deserves_warning(tracks, stated) or (not has_header and fits_centre_and_width(tracks, band)):
        warn(_doubt_notice(band, reference, shown), n_beams=1)
    return stated


def _doubt_notice(band: Band, reference: str, shown: Convention | None) -> str:
    """Word the warning that the tracks cast doubt on the band or the reference, but too little to change either."""
    if shown is None:
        return (
            f"the sweep of the pulses seems not to fit the band {band.low:g}-{band.high:g} MHz, or the frequency"
            " that their times refer to: check --band LO HI or the .inf, and --time-reference"
        )
    if reference == "auto":
        return (
            f"the drift of a few pulses hints that their times refer to {REFERENCES[shown.reference]}:"
            f" if the search did use that frequency, give --time-reference {shown.reference}"
        )
    return (
        f"--time-reference {reference} is followed, but the drift of the pulses suggests"
        f" that their times refer to another frequency: {REFERENCES[shown.reference]}"
    )


def _in_place_of(band: Band, measured: Convention) -> Convention:
    """Warn that the events contradict a band, and return the convention to use in its place."""
    text = f"the sweep of the pulses contradicts the band {band.low:g}-{band.high:g} MHz"
    meant = as_centre_and_width(band)
    advice = "check --band LO HI or the .inf, which give the lowest and the highest channel"
    if 1 / _SWEEP_ERROR < measured.sweep / meant.sweep < _SWEEP_ERROR:
        advice = f"if that was a width and a centre, give --band {meant.low:g} {meant.high:g}"
        measured = convention_of(measured.reference, meant.sweep, meant)
    warn(f"{text}, so their own was used: {advice}", n_beams=1)
    return measured


def _is_lotaas(band: Band) -> bool:
    return all(abs(end / known - 1) < _SAME_BAND for end, known in zip(band, lotaas.BAND, strict=True))


def completed(beam: Beam, settings: Settings) -> Beam:
    """The beam, with the band and position of the settings where its files give none."""
    band, position = beam.inf.band, beam.inf.position
    if settings.band and band and not np.allclose(settings.band, band, rtol=1e-3):
        warn(f"--band is ignored where the input gives one ({band.low:g}-{band.high:g} MHz)", n_beams=1)
    if settings.band and not band:
        band = Band(*settings.band)
    if band and not (settings.auto or beam.clustered or _is_lotaas(band)):
        warn(
            f"--preset paper has the tolerances and the tree of the LOTAAS band, {lotaas.BAND.low:.0f}-"
            f"{lotaas.BAND.high:.0f} MHz. At {band.low:g}-{band.high:g} MHz it may reject every pulse:"
            " use --preset auto",
            n_beams=1,
        )
    if settings.position and not position:
        position = Position(*settings.position)
    return replace(beam, inf=replace(beam.inf, band=band, position=position))


def _raw_sample_time(given: BeamInput) -> float | None:
    """The finest sample time that the DM plan or the `.inf` gives, in seconds."""
    finest = given.beam.inf.sample_time or np.nan
    if given.plan is not None:
        finest = float(np.fmin.reduce(given.plan["sample_time"], initial=finest))
    return finest if finest > 0 else None


def arrange(
    table: EventTable,
    sweep: float,
    settings: Settings,
    plan: Table | None,
    raw_sample_time: float | None,
    grid: GridFinder | None = None,
) -> Events:
    """Select, sort and align events by a known sweep, without checking it against them.

    Parameters
    ----------
    table : structured array
        One beam's EVENT rows, in any order. Repeated rows are dropped.
    sweep : float
        Seconds across the band, per pc cm^-3.
    settings : Settings
        They select the events, and say which frequency the times refer to.
    plan : structured array or None
        PLAN rows for the trials that the input tells of, which may include some with no events.
    raw_sample_time : float or None
        Seconds. Only `mpi_block` needs it.
    grid : callable, optional
        What finds the trials, in place of `infer_grid`.
    """
    band = Band(*settings.band) if settings.band else None
    events = on_grid(table, settings, plan, grid)
    return _aligned_by(events, convention_of(settings.time_reference, sweep, band), settings, raw_sample_time)


def on_grid(table: EventTable, settings: Settings, plan: Table | None, grid: GridFinder | None = None) -> Events:
    """Select and sort events, and find their trials. They are not aligned yet, so their sweep is 0."""
    if len(table) > MAX_EVENTS:
        raise SpsError(f"a beam can hold {MAX_EVENTS:,} events at most")
    table, populated, ends = _sorted(_in_ranges(table, settings), max(settings.min_event_snr, 1e-6))
    plan = np.zeros(0, PLAN) if plan is None else plan
    planned = plan["dm"][_within(plan["dm"], settings.dm_range)]
    dm, step = (grid or infer_grid)(_union(populated, planned))
    timed = plan.compress(np.isfinite(plan["sample_time"]))
    trials = np.empty(len(dm), TRIAL)
    _trials.fill_trials(dm, step, populated, ends, timed["dm"], timed["sample_time"], trials)
    return Events(table, trials, 0)


def _aligned_by(events: Events, convention: Convention, settings: Settings, raw_sample_time: float | None) -> Events:
    """Give each trial the shift that aligns its events. The events' times stay as they were reported."""
    trials = copied(events.trials)
    dm, sweep = trials["dm"], convention.sweep
    trials["shift"] = (sweep / 2 - convention.delay) * dm
    if settings.mpi_block and len(dm):
        trials["shift"] += _dropped_starts(dm, sweep, settings.mpi_block, settings.mpi_calls, raw_sample_time)
    return Events(events.table, trials, sweep)


def infer_grid(dms: Floats) -> tuple[Floats, Floats]:
    """Fill in the trials that have no events. From the sorted DMs of the others, return all, and the step at each."""
    if len(dms) < 2:
        return _whole_grid(dms)
    gaps = np.diff(dms)
    size = min(_STEP_WINDOW, len(gaps))
    # The step is the smallest gap nearby. Where the step changes, only one of the windows before and after a gap
    # reaches into the finer part of the plan, so the larger of their two answers is right.
    smallest = _window_minima(gaps, size)
    before = np.concatenate([smallest[:1].repeat(size - 1), smallest])
    after = np.concatenate([smallest, smallest[-1:].repeat(size - 1)])
    step = np.maximum(before, after)
    # A plan's last parts may be shorter than the window, and then show only as runs of equal gaps.
    end = len(gaps)
    while end > len(gaps) - size:
        backwards = gaps[:end][::-1][:size]
        n_alike = np.logical_and.accumulate(abs(backwards - backwards[0]) < 1e-3 * backwards[0]).sum()
        if n_alike < _FEWEST_ALIKE:
            break
        step[end - n_alike : end] = backwards[0]
        end -= n_alike
    # Rounding down forgives DMs printed to two decimals: steps of 0.025 show as 0.02 and 0.03.
    most = max(_MAX_TRIALS // len(gaps), 1)
    counts = np.clip(gaps / np.maximum(step, _FINEST_STEP) + 0.4, 1, most).astype(np.int64)
    if counts.max() == 1:
        return _whole_grid(dms)
    steps = np.repeat(gaps / counts, counts)
    place = np.arange(len(steps)) - np.repeat(np.cumsum(counts) - counts, counts)
    filled = np.repeat(dms[:-1], counts) + place * steps
    return np.append(filled, dms[-1]), np.append(steps, steps[-1])


def _whole_grid(dms: Floats) -> tuple[Floats, Floats]:
    """Return the DMs and the step at each, where no trial is missing."""
    if len(dms) < 2:
        return dms, np.zeros(len(dms))
    steps = np.diff(dms)
    return dms, np.append(steps, steps[-1])


def _in_ranges(table: EventTable, settings: Settings) -> EventTable:
    if not (settings.dm_range or settings.time_range):
        return table
    return table[_within(table["dm"], settings.dm_range) & _within(table["time"], settings.time_range)]


def _within(values: Floats, limits: tuple[float, float] | None) -> Mask:
    return np.ones(len(values), bool) if limits is None else (values >= limits[0]) & (values <= limits[1])


def _sorted(table: EventTable, min_snr: float) -> tuple[EventTable, Floats, Rows]:
    """Sort by DM and time, without repeats or faint events. Also return each DM, and the row where its events end."""
    table = np.ascontiguousarray(table)
    dms, bounds = _trials.find_runs(table)
    out = np.empty(len(table), EVENT)
    gathered = _trials.gather_runs(table, bounds, np.argsort(dms, kind="stable"), min_snr, out)
    if gathered is None:  # The events are too far out of order for the kernel, which only finishes a sort.
        by_dm_and_time = np.lexsort([table[name] for name in ("snr", "width", "time", "dm")])
        return _sorted(table.take(by_dm_and_time), min_snr)
    populated, ends = gathered
    return out[: ends.max(initial=0)], populated, ends


def _window_minima(values: Floats, size: int) -> Floats:
    """The least of every `size` consecutive values, by doubling the window."""
    covered = 1
    while covered < size:
        shift = min(covered, size - covered)
        values = np.minimum(values[:-shift], values[shift:])
        covered += shift
    return values


def _union(a: Floats, b: Floats) -> Floats:
    """Merge two sorted arrays and drop repeats, far faster than `np.union1d`."""
    if np.array_equal(a, b):  # This is usual, since most inputs tell only of the trials that have events.
        return a
    both = np.sort(np.concatenate([a, b]), kind="stable")
    return both[run_starts(both)]


def _dropped_starts(
    dm: Floats, sweep: float, block: int, calls: tuple[float, ...], sample_time: float | None
) -> Floats:
    """The seconds that mpiprepsubband dropped from the start of each trial. `block` is in samples."""
    if sample_time is None:
        raise SpsError("--mpi-block needs the raw sample time, which neither an .inf nor the events give")
    ends = calls or lotaas.CALL_ENDS
    if dm[-1] + 1e-6 > max(ends):
        raise SpsError(f"DM {dm[-1]:g} lies beyond the last mpiprepsubband call: list their ends with --mpi-calls")
    return dropped_start(dm, ends, sweep, block * sample_time)
