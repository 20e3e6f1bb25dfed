"""From candidates to sources: their periods, their weaker pulses, their places and their names."""

from collections import Counter
from dataclasses import replace

import numpy as np

from sps.base.result import Result
from sps.base.sky import galactic
from sps.base.tables import ACCEPTED, Array, Record, Rejection, Rows, Table, copied, table_of, with_columns
from sps.errors import InputError
from sps.io.catalogue import find_catalogue, read_catalogue
from sps.notices import warn
from sps.pipeline.sifting import accepted_rows
from sps.sift.beams.position import fit_position, responses_to
from sps.sift.periods import MIN_PULSES, PeriodFit, find_period
from sps.sift.periods.recover import look_back, timing_errors
from sps.sift.sources.dm_groups import least_score
from sps.sift.sources.galaxy import galactic_dm
from sps.sift.sources.known import best_match, nearest_of_like_dm, sightings_of

# Doubtful candidates are timed until so many of them, or of their pulses, have shown no period.
_MOST_FAILURES, _MOST_WASTED = 20, 1000
_COSTLIEST = 200  # pulses; more than this take no longer to time


def add_periods(result: Result, repeats: Table) -> Result:
    """Time each candidate's pulses in its own beam, and bring back the rejected ones that keep to its period.

    `repeats` are the candidates' REPEATS rows.
    """
    candidates, pulses = result.candidates.copy(), copied(result.pulses)
    removed = Counter(result.removed)
    taken = np.zeros(0, int)  # the ids of the pulses recovered so far
    parts = [pulses]
    for row, fit in sorted(_fits(result, repeats).items()):
        candidate = candidates[row]
        rows = result.rows_of(candidate, counted=True)
        candidate["period_fap"] = fit.fap
        if fit.fap >= result.settings.max_period_fap:
            continue
        candidate["period"], candidate["period_error"] = fit.period, fit.error
        pulses["residual"][rows] = fit.residuals(pulses["aligned"][rows])
        if result.settings.look_back and result.settings.auto and (pulses["beam"][rows] == candidate["beam"]).all():
            weaker, reasons = _recovered(result, candidate, fit, pulses["id"][rows], taken)
            removed.subtract(map(Rejection, reasons.tolist()))
            candidate["n_recovered"] = len(weaker)
            candidate["n_pulses"] += len(weaker)
            candidate["snr"] = round(candidate["snr"] + weaker["snr"].sum(), 3)
            taken = np.append(taken, weaker["id"])
            parts.append(weaker)
    if len(taken):
        pulses = np.concatenate(parts)
        pulses = pulses[np.argsort(pulses["id"], kind="stable")]
    return replace(result, candidates=candidates, pulses=pulses, removed=dict(+removed))


def _fits(result: Result, repeats: Table) -> dict[int, PeriodFit]:
    """Time the candidates that surely repeat, and the best few of the others. Returns the fits by row.

    In a long list, every bright pulse finds unrelated ones at its DM, and timing all those groups would take minutes.
    """
    is_sure = (repeats["score"] > least_score(len(result.beams), result.settings)) & ~repeats["in_dense_background"]
    fits = {}
    wasted: list[int] = []  # the pulses of each doubtful candidate that had no period
    for row in np.argsort(-repeats["score"], kind="stable").tolist():
        may_try = is_sure[row] or (len(wasted) < _MOST_FAILURES and sum(wasted) < _MOST_WASTED)
        if not may_try or result.candidates["n_pulses"][row] < MIN_PULSES:
            continue
        pulses = result.pulses[result.rows_of(result.candidates[row], counted=True)]
        # Aligned times are those at one common DM, so a pulse that peaks at a wrong DM is still on time.
        fit = find_period(pulses["aligned"], timing_errors(pulses))
        if fit:
            fits[row] = fit
        if not is_sure[row] and not (fit and fit.fap < result.settings.max_period_fap):
            wasted.append(min(len(pulses), _COSTLIEST))
    return fits


def _recovered(result: Result, candidate: Record, fit: PeriodFit, own_ids: Rows, taken: Rows) -> tuple[Table, Array]:
    """ACCEPTED rows for a candidate's weaker pulses, less those `taken` by a better one, and why each was rejected."""
    summary = result.store.summary(str(candidate["beam"]))
    pulses = result.store.read(result.store.index(summary.beam.name)).pulses
    rows = look_back(fit, float(candidate["dm"]), pulses[own_ids - summary.first_pulse], pulses, summary.sweep)
    rows = np.setdiff1d(rows, taken - summary.first_pulse)
    columns = accepted_rows(summary, pulses[rows], rows)
    columns["residual"] = fit.residuals(pulses["aligned"][rows])
    table = table_of(ACCEPTED, len(rows), candidate=candidate["id"], recovered=True, **columns)
    return table, pulses["rejection"][rows]


def add_places(result: Result) -> Result:
    """Fill in each candidate's Galactic coordinates, the Galaxy's DM there, its beam's size and its fitted position."""
    sightings = sightings_of(result)
    ra, dec = np.reshape([seen.position or (np.nan, np.nan) for seen in sightings], (-1, 2)).T
    gl, gb = galactic(ra, dec)
    radius = [seen.beam_size / 2 for seen in sightings]
    candidates = with_columns(result.candidates, gl=gl, gb=gb, dm_galaxy=galactic_dm(gl, gb), beam_radius=radius)
    for row, responses in responses_to(result):
        if fit := fit_position(responses):
            for name, value in fit._asdict().items():
                candidates[f"fit_{name}"][row] = value
    return replace(result, candidates=candidates)


def add_names(result: Result, catalogue: Table | None) -> Result:
    """Match the candidates to known sources. With no catalogue, an installed one is used and recorded."""
    if not len(result.candidates):
        return result
    if catalogue is None:
        path = find_catalogue()
        if path is None:
            return result
        try:
            catalogue = read_catalogue(path)
        except InputError as error:  # nobody asked for this file, so it must not cost the search
            warn(f"known sources are not named: {error}")
            return result
        result = replace(result, settings=replace(result.settings, catalogue=str(path)))
    sightings = sightings_of(result)
    if not any(summary.beam.inf.position for summary in result.store.summaries):
        warn("with no position, known sources are matched by DM and period alone: give --position RA DEC")
    elif all(seen.position is None for seen in sightings):
        warn("a beam's position is missing or out of date: with no position, only DM and period name its sources")
    matches = [best_match(seen, catalogue) for seen in sightings]
    names, dms, periods, separations = zip(*matches, strict=True)
    nearest = ["" if name else nearest_of_like_dm(seen, catalogue) for name, seen in zip(names, sightings, strict=True)]
    columns = {"known_dm": dms, "known_period": periods, "known_separation": separations, "nearest_known": nearest}
    return replace(result, candidates=with_columns(result.candidates, known_source=names, **columns))
