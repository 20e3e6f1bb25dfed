"""Fit the pulses that the model doubted in the raw data, and find those that are dispersed bursts after all."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sps.base.settings import Settings
from sps.base.tables import Kind, PulseTable, Rejection, Rows
from sps.confirm.clock import reported
from sps.confirm.clock_hypotheses import ClockHypothesis
from sps.confirm.looking import Target, look
from sps.confirm.match_files import RawFinder
from sps.confirm.opening import open_files
from sps.confirm.verdict import CLEAR_SIGMAS
from sps.errors import InputError
from sps.notices import collecting
from sps.physics import bow_tie_reach
from sps.pipeline.pointing import WholeBeam
from sps.workers import run_all

_MOST_FITS = 100  # a size, for one pointing
_N_WITNESSES = 3  # a size: a beam's brightest accepted pulses, which help to settle its clock
_SAME_BURST = 2.5  # times the sum of two pulses' widths, within which they keep to one track


def doubted_bursts(beams: Sequence[WholeBeam], settings: Settings, executor: Any) -> dict[int, Rows]:
    """Give, by the index of a beam of another program's events, the rows of the pulses that should be accepted.

    Nothing counts against a pulse here, so missing data, a mask or a wrong file only leave it as it was. The check of
    the candidates warns of those.
    """
    doubting = [index for index, beam in enumerate(beams) if beam.rejections[Rejection.MODEL]]
    doubting = [index for index in doubting if not beams[index].summary.beam.from_raw]
    if not (doubting and settings.auto):
        return {}
    with collecting():
        finder = RawFinder([beam.summary.beam for beam in beams], settings.raw)
        files = {index: found.paths for index in doubting if (found := finder.find(beams[index].summary.beam))}
        chosen, tasks = {}, []
        for index, rows in _most_promising({index: beams[index] for index in files}, settings).items():
            try:
                raw = open_files(files[index], settings)
            except InputError:
                continue
            beam = beams[index].open()
            accepted = np.flatnonzero(beam.pulses["rejection"] == Rejection.ACCEPTED)
            rows = np.append(rows, _brightest_first(beam.pulses, accepted)[:_N_WITNESSES])
            chosen[index] = _brightest_first(beam.pulses, rows)
            pulses = reported(beam.pulses[chosen[index]], beam.events.sweep)
            tasks.append((raw, Target.of(beam, raw, pulses, settings)))
        outcomes = run_all(look, tasks, settings.jobs, "Fitting doubted pulses", executor) if tasks else []
    bursts = {
        index: _new_bursts(beams[index].open().pulses, rows, found, beams[index].summary.sweep)
        for (index, rows), found in zip(chosen.items(), outcomes, strict=True)
        if found
    }
    return {index: rows for index, rows in bursts.items() if len(rows)}


def _most_promising(beams: dict[int, WholeBeam], settings: Settings) -> dict[int, Rows]:
    """Pick the best-scored doubted pulses that are bright enough for a candidate, alone or with others of their DM."""
    ranked = []
    for index, beam in beams.items():
        pulses = beam.open().pulses
        rows = np.flatnonzero(pulses["rejection"] == Rejection.MODEL)
        rows = rows[np.argsort(-pulses["score"][rows], kind="stable")]
        rows = np.union1d(rows[:_MOST_FITS], rows[pulses["snr"][rows] >= settings.single_snr][:_MOST_FITS])
        others = pulses[np.union1d(rows, np.flatnonzero(pulses["rejection"] == Rejection.ACCEPTED))]
        for row, pulse in zip(rows.tolist(), pulses[rows], strict=True):
            together = others["snr"][abs(others["dm"] - pulse["dm"]) <= pulse["dm_unit"] + pulse["dm_step"]].sum()
            if pulse["snr"] >= settings.single_snr or together >= settings.multiple_snr:
                ranked.append((-float(pulse["score"]), index, row))
    chosen: dict[int, list[int]] = {}
    for _, index, row in sorted(ranked)[:_MOST_FITS]:
        chosen.setdefault(index, []).append(row)
    return {index: np.array(rows) for index, rows in sorted(chosen.items())}


def _brightest_first(pulses: PulseTable, rows: Rows) -> Rows:
    return rows[np.argsort(-pulses["snr"][rows], kind="stable")]


def _new_bursts(pulses: PulseTable, rows: Rows, found: ClockHypothesis, sweep: float) -> Rows:
    """Pick those of the fitted rows that are dispersed bursts, and not just a brighter accepted pulse over again."""
    fits = found.measured
    is_accepted = pulses["rejection"] == Rejection.ACCEPTED
    is_burst = found.is_clear & (fits["kind"] == Kind.BURST) & (fits["impulse_sigmas"] > CLEAR_SIGMAS)
    is_burst &= ~is_accepted[rows]
    for row, share in zip(rows[is_burst].tolist(), fits["band_share"][is_burst].tolist(), strict=True):
        pulse = pulses[row]
        others = pulses[is_accepted & (pulses["snr"] >= pulse["snr"])]
        apart, slack = abs(others["dm"] - pulse["dm"]), _SAME_BURST * (others["width"] + pulse["width"])
        crosses = abs(others["aligned"] - pulse["aligned"]) <= bow_tie_reach(apart, sweep, slack)
        is_accepted[row] = not (crosses & (apart * sweep * share <= slack)).any()
    return np.flatnonzero(is_accepted & (pulses["rejection"] == Rejection.MODEL))
