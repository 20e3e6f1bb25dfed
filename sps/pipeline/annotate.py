"""From candidates to sources: their periods and their weaker pulses."""

from collections import Counter
from dataclasses import replace

import numpy as np

from sps.base.result import Result
from sps.base.tables import ACCEPTED, Array, Record, Rejection, Rows, Table, copied, table_of
from sps.pipeline.sifting import accepted_rows
from sps.sift.periods import MIN_PULSES, PeriodFit, find_period
from sps.sift.recover import look_back, timing_errors
from sps.sift.significance import least_score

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
