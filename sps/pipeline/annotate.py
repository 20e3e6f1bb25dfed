"""From candidates to sources: their periods, their weaker pulses, places, distances, rates and names."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from sps.base.beam import Beam
from sps.base.result import BeamSummary, Result
from sps.base.sky import dm_excess, galactic
from sps.base.tables import (
    ACCEPTED,
    BARYCENTRIC,
    MASKED,
    TOPOCENTRIC,
    UNKNOWN_FRAME,
    Array,
    Floats,
    Kind,
    PulseTable,
    Record,
    Rejection,
    Rows,
    Table,
    as_printed,
    columns_of,
    copied,
    table_of,
    with_columns,
)
from sps.confirm.clock import clock_of, reported
from sps.group.ridges import lit_band
from sps.notices import warn
from sps.sift.beams.position import fit_position, responses_to
from sps.sift.periods import MIN_PULSES, PeriodFit, find_period
from sps.sift.periods.recover import look_back, timing_errors
from sps.sift.sources.chance import least_score
from sps.sift.sources.galaxy import galactic_distance, galactic_dm
from sps.sift.sources.known import best_match, nearest_of_like_dm, positions_of, sightings_of
from sps.sift.sources.ranking import may_be_undispersed
from sps.sift.sources.rates import rate_columns, searched_time
from sps.sift.sources.redshift import redshift_range

# Sizes, which bound the time. Doubtful candidates are timed until so many of them, or of their pulses, show no period.
_MOST_FAILURES, _MOST_WASTED_PULSES = 20, 1000
_COSTLIEST = 200  # pulses. More than this take no longer to time.

# Tuned. They trade repeated candidates of one artefact against a source that is hidden in it.
_PERIOD_SIGMAS = 4.0  # within which two periods are the same
_SAME_PERIOD = 1e-4  # the share of a period that is allowed besides, since a step's rows do not scatter as pulses do


def add_periods(result: Result, repeats: Table) -> Result:
    """Time each candidate's pulses, and bring back the rejected pulses that keep to its period.

    Parameters
    ----------
    result : Result
        A pointing's candidates, numbered in order, and its accepted pulses.
    repeats : structured array
        A REPEATS row for each candidate, which says whether it is worth timing.

    Returns
    -------
    Result
        With periods and residuals in seconds. Undispersed candidates that share a period have become one.
    """
    settings = result.settings
    candidates, pulses = result.candidates.copy(), copied(result.pulses)
    removed = Counter(result.removed)
    recovered_ids = np.zeros(0, int)
    parts = [pulses]
    for row, fit in sorted(_fit_periods(result, repeats).items()):
        candidate = candidates[row]
        candidate["period_fap"] = fit.fap
        if fit.fap >= settings.max_period_fap:
            continue
        candidate["period"], candidate["period_error"] = fit.period, fit.error
        rows = result.rows_of(candidate, counted=True)
        pulses["residual"][rows] = fit.residuals(pulses["aligned"][rows])
        is_in_one_beam = (pulses["beam"][rows] == candidate["beam"]).all()
        if settings.look_back and settings.auto and is_in_one_beam:
            weaker, reasons = _weaker_pulses(result, candidate, fit, pulses["id"][rows], recovered_ids)
            removed.subtract(map(Rejection, reasons.tolist()))
            candidate["n_recovered"] = len(weaker)
            candidate["n_pulses"] += len(weaker)
            candidate["snr"] = round(candidate["snr"] + weaker["snr"].sum(), 3)
            recovered_ids = np.append(recovered_ids, weaker["id"])
            parts.append(weaker)
    if len(recovered_ids):
        pulses = np.concatenate(parts)
        pulses = pulses[np.argsort(pulses["id"], kind="stable")]
    timed = np.isfinite(candidates["period"])
    frames = [frame_of(result.store.summary(name).beam) for name in candidates["beam"].tolist()]
    candidates = with_columns(candidates, period_frame=np.where(timed, frames, "").tolist())
    result = replace(result, candidates=candidates, pulses=pulses, removed=dict(+removed))
    return _join_periodic_interference(result) if settings.auto else result


def frame_of(beam: Beam) -> str:
    """Say whose clock a beam's times keep, and so its periods. Events with no header may keep either."""
    clock = clock_of(beam)
    if clock.barycentred or clock.recorded_at_barycentre:
        return BARYCENTRIC
    return TOPOCENTRIC if beam.from_raw or beam.clustered or beam.inf.epoch else UNKNOWN_FRAME


def _distances(candidates: Table) -> dict[str, Array]:
    """Give the columns of distance and redshift. A DM that is flagged may be far off, and gives neither."""
    dm = np.where(candidates["dm_flag"] == "", candidates["dm"], np.nan)
    low, high = redshift_range(np.where(dm_excess(candidates) > 0, dm - candidates["dm_galaxy"], np.nan))
    distance = np.full(len(candidates), np.nan)
    within = dm <= candidates["dm_galaxy"]
    distance[within] = galactic_distance(candidates["gl"][within], candidates["gb"][within], dm[within])
    return {"distance": distance, "redshift_low": low, "redshift_high": high}


def _rates(result: Result) -> dict[str, Floats]:
    names = result.candidates["beam"].tolist()
    seconds = {}
    for name in set(names):
        beam = result.store.summary(name).beam
        masked = result.store.read(result.store.index(name)).masked if beam.from_raw else table_of(MASKED, 0)
        seconds[name] = searched_time(beam, masked, result.settings.time_range)
    return rate_columns(result.candidates["n_pulses"], np.array([seconds[name] for name in names]))


def add_places(result: Result) -> Result:
    """Say where each candidate is, how far away, and how often it repeats.

    Parameters
    ----------
    result : Result
        A pointing's candidates.

    Returns
    -------
    Result
        With each one's beam's centre and radius and its fitted position, in degrees, and the Galaxy's DM there.
        Also with its distance in kpc or its range of redshift, the seconds searched, and its pulses an hour.
    """
    sightings = sightings_of(result)
    ra, dec = positions_of(sightings)
    gl, gb = galactic(ra, dec)
    radius = [seen.beam_size / 2 for seen in sightings]
    candidates = with_columns(
        result.candidates, ra=ra, dec=dec, gl=gl, gb=gb, dm_galaxy=galactic_dm(gl, gb), beam_radius=radius
    )
    candidates = with_columns(candidates, **_distances(candidates), **_rates(result))
    for row, responses in responses_to(result):
        if fit := fit_position(responses):
            for name, value in fit._asdict().items():
                candidates[f"fit_{name}"][row] = value
    return replace(result, candidates=candidates)


def add_names(result: Result, catalogue: Table) -> Result:
    """Match the candidates to known sources.

    Parameters
    ----------
    result : Result
        A pointing's candidates, with their periods.
    catalogue : structured array
        SOURCE rows.

    Returns
    -------
    Result
        With `known_source` and the columns that go with it.
    """
    if not len(result.candidates):
        return result
    sightings = sightings_of(result)
    if not any(summary.beam.inf.position for summary in result.store.summaries):
        warn("with no position, known sources are matched by DM and period alone: give --position RA DEC")
    elif all(seen.position is None for seen in sightings):
        warn("a beam's position is missing or out of date: with no position, only DM and period name its sources")
    names, dms, periods, separations = zip(*(best_match(seen, catalogue) for seen in sightings), strict=True)
    nearest = ["" if name else nearest_of_like_dm(seen, catalogue) for name, seen in zip(names, sightings, strict=True)]
    candidates = with_columns(
        result.candidates,
        known_source=names,
        known_dm=dms,
        known_period=periods,
        known_separation=separations,
        nearest_known=nearest,
    )
    return replace(result, candidates=candidates)


def _fit_periods(result: Result, repeats: Table) -> dict[int, PeriodFit]:
    """Time the candidates that surely repeat, and the best few of the others. Returns the fits by row.

    In a long list, every bright pulse finds unrelated ones at its DM, and timing all those groups would take minutes.
    """
    is_sure = (repeats["score"] > least_score(len(result.beams), result.settings)) & ~repeats["in_dense_background"]
    fits = {}
    wasted: list[int] = []  # the number of pulses of each doubtful candidate that had no period
    for row in np.argsort(-repeats["score"], kind="stable").tolist():
        has_time_left = len(wasted) < _MOST_FAILURES and sum(wasted) < _MOST_WASTED_PULSES
        if not (is_sure[row] or has_time_left) or result.candidates["n_pulses"][row] < MIN_PULSES:
            continue
        pulses = result.pulses[result.rows_of(result.candidates[row], counted=True)]
        # Aligned times do not depend on the trial DM, so a pulse that peaks at a wrong DM is still on time.
        fit = find_period(pulses["aligned"], timing_errors(pulses))
        if fit:
            fits[row] = fit
        is_periodic = fit and fit.fap < result.settings.max_period_fap
        if not is_sure[row] and not is_periodic:
            wasted.append(min(len(pulses), _COSTLIEST))
    return fits


def _weaker_pulses(
    result: Result, candidate: Record, fit: PeriodFit, pulse_ids: Rows, taken_ids: Rows
) -> tuple[Table, Array]:
    """Make ACCEPTED rows of the rejected pulses that keep to a candidate's period. Also returns why each was rejected.

    `pulse_ids` are the candidate's pulses, and `taken_ids` those that better candidates have already recovered.
    """
    summary = result.store.summary(str(candidate["beam"]))
    pulses = result.store.read(result.store.index(summary.beam.name)).pulses
    rows = look_back(fit, float(candidate["dm"]), pulses[pulse_ids - summary.first_pulse], pulses, summary.sweep)
    rows = np.setdiff1d(rows, taken_ids - summary.first_pulse)
    columns = accepted_rows(summary, pulses[rows], rows)
    columns["residual"] = fit.residuals(pulses["aligned"][rows])
    table = table_of(ACCEPTED, len(rows), candidate=candidate["id"], recovered=True, **columns)
    return table, pulses["rejection"][rows]


def _join_periodic_interference(result: Result) -> Result:
    """Make one candidate of those that DM 0 would fit and that have one period. The brightest takes the others' pulses.

    An instrument that works in batches can leave a step at each batch's edge. Boxcars of each width find it at another
    DM, and in any beam. Two sources hardly ever share a period. In 40 simulated beams with such an artefact and a
    repeater, this leaves 56 false candidates in place of 96, and all the repeaters.
    """
    candidates = result.candidates
    rows = np.flatnonzero(np.isfinite(candidates["period"]) & may_be_undispersed(result)).tolist()
    rows = [row for row in rows if _keeps_to_period(result, candidates[row])]
    new_ids = np.arange(len(candidates) + 1)  # by old id
    leaders: list[Record] = []
    for candidate in candidates[sorted(rows, key=lambda row: -candidates["peak_snr"][row])]:
        if alike := [leader for leader in leaders if _have_one_period(leader, candidate)]:
            new_ids[candidate["id"]] = alike[0]["id"]
        else:
            leaders.append(candidate)
    is_kept = new_ids[1:] == candidates["id"]
    if is_kept.all():
        return result

    new_ids = np.append(0, np.cumsum(is_kept))[new_ids]
    pulses = with_columns(result.pulses, candidate=new_ids[result.pulses["candidate"]])
    kept = with_columns(candidates[is_kept], id=new_ids[1:][is_kept])
    np.maximum.at(kept["score"], new_ids[1:] - 1, candidates["score"])
    result = replace(result, candidates=kept, pulses=pulses)
    for number in np.unique(new_ids[1:][~is_kept]).tolist():
        candidate = kept[number - 1]
        counted = pulses[result.rows_of(candidate, counted=True)]
        candidate["n_pulses"], candidate["n_recovered"] = len(counted), counted["recovered"].sum()
        candidate["snr"] = round(counted["snr"].sum(), 3)
        candidate["n_beams"] = len(np.unique(pulses["beam"][pulses["candidate"] == number]))
    return result


def _keeps_to_period(result: Result, candidate: Record) -> bool:
    """Tell whether a candidate's brightest pulse, and most of the rest, are on phase. If not, it may hold bursts."""
    pulses = result.pulses[result.rows_of(candidate, counted=True)]
    is_on_phase = abs(pulses["residual"]) <= np.maximum(pulses["width"], np.median(pulses["width"]))
    return bool(is_on_phase[0] and is_on_phase.mean() > 0.5)


def _have_one_period(one: Record, other: Record) -> bool:
    error = math.hypot(one["period_error"], other["period_error"])
    return bool(abs(one["period"] - other["period"]) <= _PERIOD_SIGMAS * error + _SAME_PERIOD * one["period"])


def accepted_rows(summary: BeamSummary, pulses: PulseTable, rows: Rows) -> dict[str, Array]:
    """The columns of ACCEPTED for some PULSE rows of one beam; `rows` are their places among all its pulses."""
    columns = {name: values for name, values in columns_of(pulses).items() if name in (ACCEPTED.names or ())}
    columns |= {name: as_printed(pulses[name]) for name in ("snr", "width", "score")}
    beam = np.full(len(rows), summary.beam.name)
    mjd = clock_of(summary.beam).mjd(reported(pulses, summary.sweep))
    low, high = lit_band(pulses, summary.beam.inf.band)
    columns["kind"] = (
        np.array([kind.label for kind in Kind])[pulses["kind"]] if pulses["kind"].any() else np.full(len(rows), "")
    )
    return columns | {"id": summary.first_pulse + rows, "beam": beam, "mjd": mjd, "freq_low": low, "freq_high": high}
