"""From the events as they were read to those that can be grouped."""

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
    estimate_sweep,
    fits_centre_and_width,
    fitting,
    is_proven,
    is_worth_a_word,
    without_band,
)
from sps.group.tracks import bright_tracks
from sps.notices import warn
from sps.physics import Band, dropped_start

GridFinder: TypeAlias = Callable[[Floats], tuple[Floats, Floats]]  # from some trials to all, and their steps

_STEP_WINDOW = 16  # gaps among which two adjacent trials are expected
_FEWEST_ALIKE = 4  # gaps in a row; missing trials leave so many equal ones in under 1% of beams
_MAX_TRIALS = 2_000_000
_FINEST_STEP = 1e-6

_ALIKE = 1.5  # a measured sweep is good to this factor
_SAME_BAND = 0.02  # as a share of each end's frequency


def arrange(
    table: EventTable,
    sweep: float,
    settings: Settings,
    plan: Table | None,
    raw_sample_time: float | None,
    grid: GridFinder | None = None,
) -> Events:
    """Select, sort and align events, and drop repeats. `grid` stands in for `infer_grid`."""
    band = Band(*settings.band) if settings.band else None
    events = on_grid(table, settings, plan, grid)
    return aligned_by(events, convention_of(settings.time_reference, sweep, band), settings, raw_sample_time)


def on_grid(table: EventTable, settings: Settings, plan: Table | None, grid: GridFinder | None = None) -> Events:
    """The same without aligning them: their sweep is 0."""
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


def aligned_by(events: Events, convention: Convention, settings: Settings, raw_sample_time: float | None) -> Events:
    """The same events with other shifts. Their own times stay as they were reported."""
    trials = copied(events.trials)
    dm, sweep = trials["dm"], convention.sweep
    trials["shift"] = (sweep / 2 - convention.delay) * dm
    if settings.mpi_block and len(dm):
        trials["shift"] += _dropped_starts(dm, sweep, settings.mpi_block, settings.mpi_calls, raw_sample_time)
    return Events(events.table, trials, sweep)


def infer_grid(dms: Floats) -> tuple[Floats, Floats]:
    """All the trials of a plan, and the step at each, from the sorted DMs of some of them."""
    if len(dms) < 2:
        return dms, np.zeros(len(dms))
    gaps = np.diff(dms)
    size = min(_STEP_WINDOW, len(gaps))
    smallest = _window_minima(gaps, size)
    # Where the step changes, only one of the windows before and after a gap reaches into the finer part.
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
        return whole_grid(dms)
    steps = np.repeat(gaps / counts, counts)
    place = np.arange(len(steps)) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.append(np.repeat(dms[:-1], counts) + place * steps, dms[-1]), np.append(steps, steps[-1])


def whole_grid(dms: Floats) -> tuple[Floats, Floats]:
    """The same where all the trials are known, so that none is missing."""
    steps = np.diff(dms)
    return dms, np.append(steps, steps[-1:] if len(steps) else np.zeros(len(dms)))


def _in_ranges(table: EventTable, settings: Settings) -> EventTable:
    if not (settings.dm_range or settings.time_range):
        return table
    return table[_within(table["dm"], settings.dm_range) & _within(table["time"], settings.time_range)]


def _within(values: Floats, limits: tuple[float, float] | None) -> Mask:
    return np.ones(len(values), bool) if limits is None else (values >= limits[0]) & (values <= limits[1])


def _sorted(table: EventTable, min_snr: float) -> tuple[EventTable, Floats, Rows]:
    """Sort by DM and time, without repeats or faint events. Also returns the DMs that are left, and their ends."""
    table = np.ascontiguousarray(table)
    dms, bounds = _trials.find_runs(table)
    out = np.empty(len(table), EVENT)
    gathered = _trials.gather_runs(table, bounds, np.argsort(dms, kind="stable"), min_snr, out)
    if gathered is None:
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
    if np.array_equal(a, b):  # as where only the events tell of the trials
        return a
    both = np.sort(np.concatenate([a, b]), kind="stable")
    return both[run_starts(both)]


def _dropped_starts(
    dm: Floats, sweep: float, block: int, calls: tuple[float, ...], sample_time: float | None
) -> Floats:
    if sample_time is None:
        raise SpsError("--mpi-block needs the raw sample time, which neither an .inf nor the events give")
    ends = calls or lotaas.CALL_ENDS
    if dm[-1] + 1e-6 > max(ends):
        raise SpsError(f"DM {dm[-1]:g} lies beyond the last mpiprepsubband call: list their ends with --mpi-calls")
    return dropped_start(dm, ends, sweep, block * sample_time)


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
    return replace(_aligned(given, settings), from_raw=given.beam.from_raw)


def _aligned(given: BeamInput, settings: Settings) -> Events:
    band = given.beam.inf.band
    if given.beam.from_raw and band:  # our own search made them, so their times and trials need no guessing
        events = on_grid(given.events, settings, given.plan, None if given.plan is None else whole_grid)
        return aligned_by(events, Convention(band.sweep), replace(settings, mpi_block=None), None)
    events = on_grid(given.events, settings, given.plan)
    if band is None:
        convention = _estimated(events, settings.time_reference)
    elif given.beam.lotaas_name and _is_lotaas(band):  # its pipeline is known, and its beams are many
        convention = convention_of(settings.time_reference, band.sweep, band)
    else:
        convention = _checked(events, band, settings.time_reference, has_header=given.beam.inf.n_channels is not None)
    events = aligned_by(events, convention, settings, _raw_sample_time(given) if settings.mpi_block else None)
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


def _estimated(events: Events, reference: str) -> Convention:
    """The convention of events that come with no band."""
    tracks = list(bright_tracks(events)) if reference not in ("top", "infinite") else []
    shown = without_band(tracks, reference)
    if shown and reference == "auto" and shown.reference != "top":
        sound = without_band([track for track in tracks if track.is_sound], reference)
        shown = sound if sound and sound.reference == shown.reference else None
    if shown and shown.reference != "top":
        return shown
    return convention_of(reference, estimate_sweep(events), None)


def _checked(events: Events, band: Band, reference: str, has_header: bool) -> Convention:
    """The convention of the band and the settings, as far as the events bear it out."""
    stated = convention_of(reference, band.sweep, band)
    tracks = list(bright_tracks(events))
    shown = fitting(tracks, band, reference)
    if shown == stated:
        return stated
    if is_proven(tracks, band, shown, has_header):
        if shown and reference == "auto":
            return shown
        if not shown and (measured := without_band([track for track in tracks if track.is_sound], reference)):
            return _in_place_of(band, measured)
    if is_worth_a_word(tracks, stated) or (not has_header and fits_centre_and_width(tracks, band)):
        warn(_doubt(band, reference, shown), n_beams=1)
    return stated


def _doubt(band: Band, reference: str, shown: Convention | None) -> str:
    """Word what the events suggest, where it is not acted on."""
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
    """Warn that the events contradict a band, and go by them."""
    text = f"the sweep of the pulses contradicts the band {band.low:g}-{band.high:g} MHz"
    meant = as_centre_and_width(band)
    advice = "check --band LO HI or the .inf, which give the lowest and the highest channel"
    if 1 / _ALIKE < measured.sweep / meant.sweep < _ALIKE:
        advice = f"if that was a width and a centre, give --band {meant.low:g} {meant.high:g}"
        measured = convention_of(measured.reference, meant.sweep, meant)
    warn(f"{text}, so their own was used: {advice}", n_beams=1)
    return measured


def _is_lotaas(band: Band) -> bool:
    return all(abs(end / own - 1) < _SAME_BAND for end, own in zip(band, lotaas.BAND, strict=True))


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
