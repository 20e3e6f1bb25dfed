"""From candidates to sources: their periods and their weaker pulses."""

from collections import Counter
from dataclasses import replace

import numpy as np

from sps.base.result import Result
from sps.base.tables import ACCEPTED, Array, Record, Rejection, Rows, Table, table_of
from sps.pipeline.sifting import accepted_rows
from sps.sift.periods import MIN_PULSES, PeriodFit, find_period
from sps.sift.recover import look_back, timing_errors


def add_periods(result: Result) -> Result:
    """Time each candidate's pulses in its own beam, and bring back the rejected ones that keep to its period."""
    candidates, pulses = result.candidates.copy(), result.pulses.copy()
    removed = Counter(result.removed)
    taken = np.zeros(0, int)  # the ids of the pulses recovered so far
    parts = [pulses]
    for candidate in candidates:
        if candidate["n_pulses"] < MIN_PULSES:
            continue
        rows = result.rows_of(candidate, counted=True)
        # Aligned times are those at one common DM, so a pulse that peaks at a wrong DM is still on time.
        fit = find_period(pulses["aligned"][rows], timing_errors(pulses[rows]))
        if fit is None:
            continue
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
