"""From the candidates of all a survey's pointings to its sources, linked, timed and ranked."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sps.base.result import Result
from sps.base.settings import Settings
from sps.base.sky import Position, separation
from sps.base.tables import (
    BARYCENTRIC,
    MASKED,
    SURVEY_CANDIDATE,
    Array,
    CandidateTable,
    Floats,
    Record,
    Rows,
    Table,
    columns_of,
    stacked,
    table_of,
)
from sps.classify.clustered import ASSUMED_BAND
from sps.confirm.barycentre import Sightline
from sps.confirm.clock import at_site
from sps.io.results.store import cleaning_tables
from sps.physics import SECONDS_PER_DAY, dispersion_delay
from sps.sift.periods import PeriodFit, find_period
from sps.sift.periods.recover import timing_errors
from sps.sift.sources.known import beam_size_of
from sps.sift.sources.linking import describe, link, with_periods
from sps.sift.sources.ranking import evidence_of, pooled, weigh
from sps.sift.sources.rates import rate_columns, searched_time

# Sizes. More pulses or sightings than these only cost a joint period time and memory.
_MOST_PULSES = 100  # the brightest of a sighting
_MOST_SIGHTINGS = 30  # those with most pulses
_MOST_NAMED = 50  # other sightings of a source, in `also_in`

_CLOCK_ERROR = 1.0  # seconds by which two telescopes' headers are assumed to disagree on when one pulse came

_PERIOD_COLUMNS = ("period", "period_error", "period_fap", "period_frame")
_PERIOD = np.dtype([*((name, "f8") for name in _PERIOD_COLUMNS[:3]), ("period_frame", "U11"), ("n_timed", "i8")])
# One beam's centre and radius in degrees, and the seconds that it searched.
_COVERAGE = np.dtype([(name, "f8") for name in ("ra", "dec", "radius", "seconds")])


class Timing(NamedTuple):
    """The arrival times of one sighting, which is a source's candidate in one pointing."""

    mjd: Floats  # UTC at the telescope, half way through the sweep
    errors: Floats  # seconds
    delay: float  # seconds from infinite frequency to the bottom of the band
    telescope: str


class Sightings(NamedTuple):
    """The little that a survey keeps of one pointing. Each field has an item for each candidate."""

    candidates: CandidateTable
    places: Table  # SIGHTING rows
    evidence: Table  # EVIDENCE rows
    timings: list[Timing | None]
    coverage: Table  # _COVERAGE rows, for each beam instead


def sightings_in(result: Result, pointing: int) -> Sightings:
    """Take what a survey needs from its `pointing`-th pointing."""
    timings = [_timing_of(result, candidate) for candidate in result.candidates]
    return Sightings(result.candidates, describe(result, pointing), evidence_of(result), timings, _coverage_of(result))


def survey_sources(
    by_pointing: Sequence[Sightings], names: Array, settings: Settings, old_ids: Rows | None = None
) -> tuple[Table, Rows]:
    """Link the candidates of all pointings into sources, and time and rank those.

    Parameters
    ----------
    by_pointing : sequence of Sightings
        What `sightings_in` took from each pointing.
    names : ndarray of str
        The pointings' names.
    settings : Settings
        `max_period_fap` says which periods are believed.
    old_ids : ndarray of int, optional
        The id of each sighting's source, if the sources are to be neither linked nor ranked again.

    Returns
    -------
    sources : structured array
        A SURVEY_CANDIDATE row for each source, best first, made from its brightest sighting.
    ids : ndarray of int
        The id of each sighting's source.
    """
    candidates = stacked([sightings.candidates for sightings in by_pointing])
    places = stacked([sightings.places for sightings in by_pointing])
    timings = [timing for sightings in by_pointing for timing in sightings.timings]
    labels = link(places) if old_ids is None else old_ids
    _, source = np.unique(labels, return_inverse=True)
    by_source = np.lexsort((-candidates["snr"], source))
    members = np.split(by_source, np.bincount(source).cumsum())[:-1]  # each source's sightings, brightest first
    leaders = np.array([rows[0] for rows in members], int)

    periods = np.zeros(len(leaders), _PERIOD)
    for name in _PERIOD_COLUMNS:
        periods[name] = candidates[name][leaders]
    for number, rows in enumerate(members):
        if len(rows) > 1:
            position = Position(*places[["ra", "dec"]][rows[0]].tolist())
            periods[number] = _surest_period(candidates[rows], [timings[row] for row in rows], position, settings)

    evidence = pooled(stacked([sightings.evidence for sightings in by_pointing]), source, leaders)
    evidence["period_fap"], evidence["n_timed"] = periods["period_fap"], periods["n_timed"]
    evidence["n_pointings"] = [len(set(places["pointing"][rows].tolist())) for rows in members]
    order, words = weigh(evidence, with_periods(places[leaders], periods), settings)
    if old_ids is not None:
        order = np.arange(len(leaders))
    ids = np.argsort(order) + 1

    pointing = names[places["pointing"]]
    columns = (
        columns_of(candidates[leaders])
        | {
            **{name: periods[name] for name in _PERIOD_COLUMNS},
            **_pooled_rates(candidates, places, members, by_pointing),
            "id": ids,
            "score": evidence["score"],
            "evidence": words,
            "pointing": pointing[leaders],
            "local_id": candidates["id"][leaders],
            "ra": places["ra"][leaders],  # a pointing that an earlier release stored has none in its candidates
            "dec": places["dec"][leaders],
            "n_pointings": evidence["n_pointings"],
            "also_in": np.array([_listed(pointing[rows[1:]], candidates["id"][rows[1:]]) for rows in members], str),
        }
    )
    return table_of(SURVEY_CANDIDATE, len(leaders), **columns)[order], ids[source]


def _coverage_of(result: Result) -> Table:
    """Say where and for how long each of a pointing's beams searched, if that is known."""
    masks = {beam.name: masked for beam, _, masked in cleaning_tables(result.folder)} if result.folder else {}
    rows = []
    for beam in (summary.beam for summary in result.store.summaries if summary.beam.inf.position):
        seconds = searched_time(beam, masks.get(beam.name, table_of(MASKED, 0)), result.settings.time_range)
        if math.isfinite(seconds):
            rows.append((*(beam.inf.position or ()), beam_size_of(beam, result.settings.beam_size) / 2, seconds))
    return np.array(rows, _COVERAGE)


def _pooled_rates(
    candidates: CandidateTable, places: Table, members: Sequence[Rows], by_pointing: Sequence[Sightings]
) -> dict[str, Floats]:
    """Give each source's rate over its sightings, and over the pointings that had it in a beam and saw nothing."""
    coverage = np.concatenate([sightings.coverage for sightings in by_pointing])
    pointing = np.repeat(np.arange(len(by_pointing)), [len(sightings.coverage) for sightings in by_pointing])
    by_dec = np.argsort(coverage["dec"])
    coverage, pointing = coverage[by_dec], pointing[by_dec]
    decs, reach = coverage["dec"].copy(), coverage["radius"].max(initial=0)
    n_pulses, seconds = np.zeros(len(members), int), np.zeros(len(members))
    for number, rows in enumerate(members):
        ra, dec = places[["ra", "dec"]][rows[0]].tolist()
        near = np.arange(*decs.searchsorted([dec - reach, dec + reach]))
        near = near[separation(coverage["ra"][near], decs[near], ra, dec) <= coverage["radius"][near]]
        # A pointing counts once, however many of its beams hold the source.
        by_index = dict(zip(pointing[near].tolist(), coverage["seconds"][near].tolist(), strict=True))
        by_index |= zip(places["pointing"][rows].tolist(), candidates["exposure"][rows].tolist(), strict=True)
        n_pulses[number], seconds[number] = candidates["n_pulses"][rows].sum(), sum(by_index.values())
    return rate_columns(n_pulses, seconds)


def _timing_of(result: Result, candidate: Record) -> Timing | None:
    """Take a candidate's arrival times, if it has two or more with a date."""
    if candidate["n_pulses"] < 2:
        return None
    pulses = result.pulses[result.rows_of(candidate, counted=True)[:_MOST_PULSES]]
    pulses = pulses[np.isfinite(pulses["mjd"]) & ~pulses["recovered"]]  # recovered pulses were chosen for their phase
    if len(pulses) < 2:
        return None
    summary = result.store.summary(str(candidate["beam"]))
    inf = at_site(summary.beam, result.settings.site).inf
    # A pulse that peaks at a wrong DM is early or late in the top channel, but on time in the middle of the sweep.
    # The delay to there differs between bands and days, but only by a constant, which the sighting's phase takes up.
    mjd = pulses["mjd"] + summary.sweep / 2 * pulses["dm"] / SECONDS_PER_DAY
    delay = dispersion_delay(candidate["dm"], (inf.band or ASSUMED_BAND).low, np.inf)
    return Timing(mjd, timing_errors(pulses), float(delay), inf.telescope)


def joint_period(timings: Sequence[Timing], position: Position) -> tuple[PeriodFit | None, int]:
    """Fit a barycentric period, with a phase for each sighting. Also returns how many have pulses on phase."""
    timings = _independent(timings)
    if len(timings) < 2:
        return None, 0
    start = timings[0].mjd[0]
    times = [
        (timing.mjd - start) * SECONDS_PER_DAY + Sightline(position, timing.telescope).correction(timing.mjd)
        for timing in timings
    ]
    errors = np.concatenate([timing.errors for timing in timings])
    groups = np.repeat(np.arange(len(timings)), [len(timing.mjd) for timing in timings])
    fit = find_period(np.concatenate(times), errors, groups=groups)
    if fit is None:
        return None, 0
    return fit, len(fit.epochs)


def _independent(timings: Sequence[Timing]) -> list[Timing]:
    """Choose the fullest sightings that can share no pulse. Random times, seen twice, would pass for periodic."""
    chosen: list[Timing] = []
    spans: list[tuple[float, float]] = []
    for timing in sorted(timings, key=lambda timing: -len(timing.mjd)):
        first = timing.mjd.min() - (timing.delay + _CLOCK_ERROR) / SECONDS_PER_DAY
        last = timing.mjd.max()
        if len(chosen) < _MOST_SIGHTINGS and all(last < start or end < first for start, end in spans):
            chosen.append(timing)
            spans.append((first, last))
    return chosen


def _surest_period(
    sightings: CandidateTable, timings: list[Timing | None], position: Position, settings: Settings
) -> tuple[float, float, float, str, int]:
    """Make a source's _PERIOD row: from one sighting, or from all together if that is less likely to be chance."""
    faps = np.nan_to_num(sightings["period_fap"], nan=np.inf)
    best = sightings[np.argmin(faps)]
    fit, n_timed = joint_period([timing for timing in timings if timing], position)
    if fit is None or fit.fap >= faps.min():
        return best["period"], best["period_error"], best["period_fap"], best["period_frame"], 0
    if fit.fap >= settings.max_period_fap:
        return math.nan, math.nan, fit.fap, "", 0
    return fit.period, fit.error, fit.fap, BARYCENTRIC, n_timed


def _listed(pointings: Array, ids: Array) -> str:
    """Name some sightings for `also_in`, as POINTING:ID."""
    named = [f"{name}:{number}" for name, number in zip(pointings[:_MOST_NAMED], ids, strict=False)]
    if len(ids) > _MOST_NAMED:
        named.append("...")
    return " ".join(named)
