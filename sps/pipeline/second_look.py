"""Fit the pulses that the model doubted in the raw data, and find those that are dispersed bursts after all."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sps.base.result import BeamResult
from sps.base.settings import Settings
from sps.base.spectra import Header
from sps.base.tables import Kind, PulseTable, Rejection, Rows, copied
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


def doubted_bursts(beams: Sequence[WholeBeam], settings: Settings, executor: Any) -> Iterator[tuple[int, BeamResult]]:
    """Yield, with its index, each beam of another program's events in which further pulses are now accepted.

    Nothing counts against a pulse here, so missing data, a mask or a wrong file only leave it as it was. The check of
    the candidates warns of those.
    """
    doubting = [index for index, beam in enumerate(beams) if beam.rejections[Rejection.MODEL]]
    doubting = [index for index in doubting if not beams[index].summary.beam.from_raw]
    if not (doubting and settings.auto):
        return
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
    for (index, rows), (raw, _), fitted in zip(chosen.items(), tasks, outcomes, strict=True):
        beam = beams[index].open()
        if fitted and (changed := _with_bursts(beam.pulses, rows, fitted, raw.header)) is not None:
            yield index, replace(beam, pulses=changed)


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


def _with_bursts(pulses: PulseTable, rows: Rows, found: ClockHypothesis, header: Header) -> PulseTable | None:
    """Accept those of the fitted rows that are dispersed bursts, each burst once. None if there are no new ones."""
    fits, clock, sweep = found.measured, found.clock, header.band.sweep
    is_burst = found.is_clear & (fits["kind"] == Kind.BURST) & (fits["impulse_sigmas"] > CLEAR_SIGMAS)
    rows, fits, given = rows[is_burst], fits[is_burst], found.pulses[is_burst]
    # A doubted pulse is often a horn or a ripple, so it is compared and grouped where its burst really is.
    offsets = fits["dm"] / clock.raw_dm(np.ones(1)) - given["dm"]
    dms, times, widths = (pulses[name].astype(float) for name in ("dm", "aligned", "width"))
    dms[rows] += offsets
    times[rows] += fits["time"] - clock.raw_time(header, given) + offsets * sweep / 2
    widths[rows] = fits["width"]

    changed = copied(pulses)
    for row, fit, offset in zip(rows.tolist(), fits, offsets.tolist(), strict=True):
        is_brighter = (changed["rejection"] == Rejection.ACCEPTED) & (pulses["snr"] >= pulses["snr"][row])
        apart, slack = abs(dms - dms[row]), _SAME_BURST * (widths + widths[row])
        crosses = abs(times - times[row]) <= bow_tie_reach(apart, sweep, slack)
        if not (is_brighter & crosses & (apart * sweep * fit["band_share"] <= slack)).any():
            error = np.hypot(fit["dm_error"], fit["dm_bias"])
            changed[["rejection", "dm_offset", "dm_bias"]][row] = Rejection.ACCEPTED, offset, error
    return changed if (changed["rejection"] != pulses["rejection"]).any() else None
