"""Fit a cluster of pulses from start to end: cut its window, find its components, measure them, and judge the fit."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sps.base.tables import Mask, Record, Rows, Table
from sps.bursts.burst import Burst, Setup
from sps.bursts.columns import FAILED, FAINT, MANY, POOR, SATURATED
from sps.bursts.components import component_of, grown, noise_excess, reduced_chi2, settled
from sps.bursts.least_squares import Fit
from sps.bursts.measure import measure
from sps.bursts.window import Plan, Window
from sps.confirm.cutout import Cutter
from sps.errors import cause_of
from sps.notices import warn
from sps.physics import SECONDS_PER_DAY

_MARGIN = 4.0  # widths on each side of a burst, where a component that touches it may lie
_MANY_COMPONENTS = 5  # enough to build a sweep of their own, and so to hide a wrong DM
_MOST_CUTS = 4
_LIT = 0.15  # of a spectrum's peak
_NOTHING_SNR, _FAINT_SNR = 3.0, 10.0
_POOR = 6.0  # standard deviations, of chi-square or of any template in the residual
_CLIPPED = 0.02  # of a burst's flux, in samples at the highest value


class FittedBurst(NamedTuple):
    """A burst's row and its components' rows, by column, and what its figure needs."""

    row: dict[str, Any]
    components: list[dict[str, Any]]
    fit: Fit | None = None  # None if it failed
    members: tuple[int, ...] = ()  # its own among the fit's components


def fit_cluster(cutter: Cutter, tracks: Table, rows: Rows, sefd: float) -> Iterator[FittedBurst]:
    """Fit some rows of a beam's tracks. Each of them ends up in one burst, if only in one that has failed."""
    rows = rows[np.argsort(-tracks["snr"][rows], kind="stable")]
    while len(rows):
        cluster, others = tracks[rows], np.delete(tracks, rows)
        try:
            with np.errstate(over="ignore", under="ignore", divide="raise", invalid="raise"):
                bursts, is_done = _bursts_in(cutter, cluster, others, sefd)
        except Exception as error:  # No fault in one fit may cost the thousands of others.
            warn(f"pulse {cluster['id'][0]} could not be fitted: {cause_of(error)}")
            bursts, is_done = [], np.zeros(len(rows), bool)
        yield from bursts
        if not is_done[0]:
            row = {name: cluster[name][0] for name in ("candidate", "time", "mjd", "dm", "width")}
            yield FittedBurst(row | {"pulse": cluster["id"][0], "n_components": 0, "flag": FAILED}, [])
            is_done[0] = True
        rows = rows[~is_done]


def _bursts_in(cutter: Cutter, cluster: Table, others: Table, sefd: float) -> tuple[list[FittedBurst], Mask]:
    """Fit pulses, of which the first is the brightest. Also marks those that the bursts account for."""
    is_done = np.zeros(len(cluster), bool)
    found = _fitted(cutter, cluster, others)
    if found is None:
        return [], is_done
    runs, pulses = [], []
    for run in sorted(found.burst.touching(), key=found.snr, reverse=True):
        is_own = _covers(found.burst, run, cluster) & ~is_done
        if is_own.any() and found.snr(run) > _NOTHING_SNR:
            runs.append(run)
            pulses.append(cluster[is_own][0])
            is_done |= is_own
    if not runs:
        return [], is_done

    members = [index for run in runs for index in run]
    excess = noise_excess(found, max(members, key=lambda index: found.snr([index])))
    sets = runs + [[index] for index in members]
    fit, measured = measure(found, sets, max(excess, reduced_chi2(found, members)[0]))
    rows = [_completed(row, sefd, fit.snr(each) / math.sqrt(excess)) for row, each in zip(measured, sets, strict=True)]
    component_rows = iter(rows[len(runs) :])
    bursts = []
    for run, pulse, row in zip(runs, pulses, rows, strict=False):
        row |= {"n_components": len(run), "reduced_chi2": reduced_chi2(fit, run)[0]}
        row |= {"scattering_freq": sum(cutter.header.band) / 2, "flag": _flags(cutter, fit, run, row["snr"], excess)}
        parts = [_named(next(component_rows), pulse) | {"component": number + 1} for number in range(len(run))]
        bursts.append(FittedBurst(_named(row, pulse), parts, fit, tuple(run)))
    return bursts, is_done


def _fitted(cutter: Cutter, cluster: Table, others: Table) -> Fit | None:
    """Start with one component, and cut the window anew whenever the burst has changed. None if nothing is there."""
    time, dm, width, snr = (float(cluster[name][0]) for name in ("time", "dm", "width", "snr"))
    plan = Plan(dm, time - _MARGIN * width, time + 1.5 * _MARGIN * width, width, (time - 1.5 * width, time + 2 * width))
    window = Window.cut(cutter, plan, others, snr)
    if np.count_nonzero(window.response.any(axis=1)) < 2:
        return None
    match = window.best_match(window.level_data, (time - width, time + width))
    if not match.snr > 0:
        return None
    burst = Burst(Setup.of(cutter.header), dm, 0.0, ())
    burst = burst._replace(components=(component_of(match, burst, window),))
    tail = burst._replace(scattering=1.0).tail(match.frequency)
    fit = settled(window, burst.with_scattering(match.width / tail / 5))

    for _ in range(_MOST_CUTS):
        burst = fit.burst
        own = [index for run in burst.touching() if _covers(burst, run, cluster).any() for index in run]
        if not own:
            return None
        plan = _plan_for(fit, own, cluster)
        inside = tuple(each for each in burst.components if plan.first < burst.top_time(each) < plan.last)
        fit = settled(Window.cut(cutter, plan, others, snr), burst._replace(components=inside))
        fit = grown(fit)
        if len(fit.burst.components) == len(inside):
            break
    return fit


def _plan_for(fit: Fit, own: list[int], cluster: Table) -> Plan:
    """Choose a window for some components, and for the pulses that they should account for."""
    burst, frequencies = fit.burst, fit.window.frequencies
    middles = cluster["middle"] - burst.dm * cluster["delay"]
    cores = [(middles - cluster["width"]).min(), (middles + cluster["width"]).max()]
    times, widths = [cores[0] - cluster["width"].max(), cores[1] + cluster["width"].max()], []
    for each in (burst.components[index] for index in own):
        spectrum = each.spectrum(frequencies)
        lowest = float(frequencies[spectrum >= _LIT * spectrum.max()][-1])
        margin = max(_MARGIN * burst.seen_width(each), 1.5 * burst.smeared_width(each, lowest))
        times += [burst.top_time(each) - margin, burst.top_time(each) + margin + 4 * burst.tail(lowest)]
        cores += burst.extent(each)
        widths.append(math.hypot(burst.smeared_width(each, each.pivot), burst.tail(each.pivot) / 2))
    return Plan(burst.dm, min(times), max(times), min(widths), (min(cores), max(cores)))


def _covers(burst: Burst, run: list[int], pulses: Table) -> Mask:
    """Mark the pulses whose tracks touch a run of components, in their own band or in that of a component."""
    is_covered = np.zeros(len(pulses), bool)
    for each in (burst.components[index] for index in run):
        first, last = burst.extent(each)
        for delay in (pulses["delay"], burst.delay(each.pivot)):
            times = pulses["time"] + (pulses["dm"] - burst.dm) * delay
            is_covered |= (first - pulses["width"] / 2 < times) & (times < last + pulses["width"] / 2)
    return is_covered


def _completed(row: dict[str, Any], sefd: float, snr: float) -> dict[str, Any]:
    fluxes = {name: value * sefd for name, value in row.items() if name.startswith(("fluence", "peak_flux"))}
    return row | fluxes | {"snr": snr}


def _named(row: dict[str, Any], pulse: Record) -> dict[str, Any]:
    mjd = pulse["mjd"] + (row["time"] - pulse["time"]) / SECONDS_PER_DAY
    return row | {"pulse": pulse["id"], "candidate": pulse["candidate"], "mjd": mjd}


def _flags(cutter: Cutter, fit: Fit, run: list[int], snr: float, excess: float) -> str:
    """Say what is wrong with the fit of a run of components."""
    chi2, n_cells = reduced_chi2(fit, run)
    extents = np.array([fit.burst.extent(fit.burst.components[index]) for index in run])
    between = extents.min(), extents.max()
    worst = max(fit.window.best_match(sign * fit.residual, between).snr for sign in (1, -1))
    is_poor = (chi2 / excess - 1) * math.sqrt(n_cells / 2) > _POOR or worst > _POOR * math.sqrt(excess)
    flags = {FAINT: snr < _FAINT_SNR, SATURATED: _is_saturated(cutter, fit, run), POOR: is_poor}
    flags[MANY] = len(run) >= _MANY_COMPONENTS
    return "; ".join(flag for flag, applies in flags.items() if applies)


def _is_saturated(cutter: Cutter, fit: Fit, run: list[int]) -> bool:
    """Tell whether the samples under a burst's peak pile up at the highest value that the data take."""
    window, sample_time = fit.window, cutter.header.sample_time
    image = fit.areas[run].sum(axis=0) * fit.gains[:, None]
    peak = int(image.sum(axis=0).argmax())
    firsts = (window.cutout.starts + (peak + 0.5) * window.bin_time) / sample_time - 64
    samples, _ = cutter.binned(firsts, 1, 128)
    samples[np.isnan(window.cutout.noise)] = np.nan
    is_top = samples == np.fmax.reduce(samples, axis=None)
    bins = np.clip(peak + np.rint((np.arange(128) - 63.5) * sample_time / window.bin_time), 0, image.shape[1] - 1)
    flux = np.repeat(image[:, bins.astype(int)], np.diff(window.edges), axis=0)

    # In data of one or two bits, noise alone often reaches the top.
    before, _ = cutter.binned(window.cutout.starts / sample_time, 1, 8)
    usual = np.mean(before == np.fmax.reduce(samples, axis=None))
    return bool(is_top.sum() >= 8 and flux[is_top].sum() > (_CLIPPED + 1.75 * usual) * flux.sum())
