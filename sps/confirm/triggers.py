"""Explain each trigger of a search by a fit in the spectra, with all that was explained before it masked.

A bright signal triggers at many DMs and widths. Once it is masked those triggers find nothing, while a burst that
crosses its track loses only a few channels.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sps.base.spectra import RawData
from sps.base.tables import FIT, EventTable, Kind, Record, Table, table_of
from sps.confirm.explained import Explained
from sps.confirm.fitting import UPRIGHT, Fitted, Fitter
from sps.confirm.rivals import Verdict, judge
from sps.confirm.zero_dm import zero_dm_filtered
from sps.detect.plan import default_widest

_MOST_TRIES = 3  # a size: the pieces of interference that one trigger may have to be cleared of
_ALL_MASKED = 0.9  # of a boxcar. In the rest a burst would keep under a third of its S/N.
_WING_MARGIN, _WING_NOISE = 1.2, 3.0  # a wing's S/N may be so many times what its signal implies, and then so much more
# The zero-DM filter is slow, and hides what is undispersed. It is tried for a bright trigger that has lost much of its
# S/N in the fit, and counts only for a pulse that sweeps by several widths.
_WORTH_FILTERING, _DROWNED, _CLEAR_SWEEP = 8.0, 0.75, 3.0
_WIDEST = 4.0  # times the widest boxcar. A fit that grows beyond this is following the baseline.

# In natural units, the error of a DM that no S/N lessens. No real burst is quite the model, and one that is confined
# to a part of the band may drift down through it, as repeaters' do, which looks just like more DM.
_BIAS, _BIAS_OF_DRIFT = 0.03, 0.25
_BIAS_OF_TAIL = 1.2  # over the S/N: a scattering tail that is too faint to be seen moves the DM too
_BIAS_OF_SAMPLES = 0.3  # of a pulse that is one sample wide, and may lie anywhere in that sample
_MAY_DRIFT_BELOW = 0.7  # of the band


def fit_triggers(
    raw: RawData, triggers: EventTable, least_snr: float, advance: Callable[[int], object] = lambda count: None
) -> Table:
    """Fit each trigger in the raw data, and say what it is.

    Parameters
    ----------
    raw : RawData
        The data that were searched.
    triggers : structured array
        EVENT rows, with times in seconds at the top channel.
    least_snr : float
        What is fainter than this is noise.
    advance : callable
        Is told of each trigger that is done.

    Returns
    -------
    structured array
        A FIT row for each trigger. One that is only noise or a wing keeps the trigger's time, DM and width.
    """
    given = {name: triggers[name] for name in ("time", "dm", "width")}
    fits = table_of(FIT, len(triggers), **given, **{f"trigger_{name}": column for name, column in given.items()})
    explained = Explained(raw.header)
    fitter = Fitter(
        raw, explained.masks, _WIDEST * max(float(triggers["width"].max(initial=0)), default_widest(raw.header))
    )
    # A wing is both fainter and wider than its pulse. A boxcar over a train of pulses may be a little brighter than
    # each, but is far wider. So this order takes the pulses first.
    for row in np.argsort(-triggers["snr"] / triggers["width"] ** 0.25, kind="stable").tolist():
        _explain(triggers[row], fits[row], fitter, explained, least_snr)
        advance(1)
    return fits


def _explain(trigger: Record, fit: Record, fitter: Fitter, explained: Explained, least_snr: float) -> None:
    """Fill a trigger's FIT row. Interference is masked and the trigger tried again, as a burst may lie behind it."""
    boxcar = float(trigger["time"]), float(trigger["dm"]), float(trigger["width"])
    for _ in range(_MOST_TRIES):
        # Most triggers are the wings of a few bright signals, which is quicker to work out than to see in the data.
        is_wing = trigger["snr"] < _WING_MARGIN * explained.wing_snr(*boxcar) + _WING_NOISE
        masked_share = 1.0 if is_wing else explained.masked_share(*boxcar)
        burst = fitter.burst(*boxcar, least_snr) if masked_share < _ALL_MASKED else None
        if burst and not masked_share and trigger["snr"] > max(burst.snr / _DROWNED, _WORTH_FILTERING):
            burst = _without_shared_noise(burst, boxcar, fitter)
        snr = burst.snr if burst and burst.match.width <= fitter.widest else 0.0
        if burst is None or snr < least_snr:
            if not fit["kind"]:
                is_wing = masked_share > 0 and snr < trigger["snr"]
                fit["kind"], fit["snr"] = (Kind.WING, trigger["snr"]) if is_wing else (Kind.NOISE, snr)
            return
        verdict = judge(burst)
        if verdict.kind == Kind.BURST or not fit["kind"]:
            _fill(fit, burst, verdict)
        explained.add(*_whole_signal(verdict, fitter), verdict.kind == Kind.BURST)
        if verdict.kind == Kind.BURST:
            return


def _without_shared_noise(burst: Fitted, boxcar: tuple[float, float, float], fitter: Fitter) -> Fitted:
    """Fit again through the zero-DM filter, if a baseline that wanders in all channels may have drowned a burst."""
    _, dm, width = boxcar
    if dm * fitter.header.band.sweep < _CLEAR_SWEEP * width or burst.scene.redness(burst.match) < 1 / _DROWNED:
        return burst
    filtered = zero_dm_filtered(fitter.raw, *boxcar)
    again = Fitter(filtered, fitter.masks, fitter.widest).burst(*boxcar, _WORTH_FILTERING) if filtered else burst
    is_clear = again.snr > max(burst.snr, _WORTH_FILTERING) and again.match.shape.dm > _CLEAR_SWEEP * again.dm_unit
    return again if is_clear else burst


def _whole_signal(verdict: Verdict, fitter: Fitter) -> tuple[Fitted, slice]:
    """Give a signal and the channels to mask. Those are all but for a carrier, as a spectrum may have more patches."""
    best = verdict.best
    if verdict.kind != Kind.CARRIER:
        return best, slice(None)
    # A trigger at a high DM sees little of a spark, so the rest of the band may hold more of it.
    whole = fitter.around(best)
    if whole.match.power > 2 * best.match.power:
        best = fitter.climb(whole, UPRIGHT)
    lit = best.lit_channels()
    beside = lit.stop - lit.start
    return best, slice(max(lit.start - beside, 0), lit.stop + beside)


def _fill(fit: Record, burst: Fitted, verdict: Verdict) -> None:
    """Write the burst's numbers, also where a rival is better: they show how near it came."""
    match, frequencies = burst.match, burst.scene.model.header.frequencies
    snr = verdict.features["fit_snr"]
    channels = burst.lit_channels()
    lit = frequencies[channels]
    bias = _BIAS_OF_DRIFT if verdict.features["fit_share"] < _MAY_DRIFT_BELOW else _BIAS
    bias += _BIAS_OF_TAIL / snr + _BIAS_OF_SAMPLES * (burst.scene.model.header.sample_time / match.width) ** 4
    # Nothing from the sky has a negative DM. The track is turned about its brightest part.
    dm = max(match.shape.dm, 0)
    time = burst.time + (match.shape.dm - dm) * (match.shares @ burst.scene.model.sweeps.delay)
    numbers: dict[str, Any] = {
        "time": time,
        "dm": dm,
        "snr": snr,
        "width": match.width,
        "scattering": match.shape.scattering,
    }
    numbers |= {"dm_error": burst.dm_error(snr), "dm_bias": bias * burst.dm_unit}
    early, late = burst.scene.channels.delay[channels][[0, -1]] / burst.scene.channels.delay[-1]
    numbers |= {"lit_share": max(late - early, 1 / len(frequencies)), "lit_slope": 0.5 - (late + early) / 2}
    numbers |= {"freq_low": lit[-1], "freq_high": lit[0], "kind": verdict.kind}
    for name, value in (numbers | _spectrum_of(burst, channels) | verdict.features).items():
        fit[name] = value


def _spectrum_of(fitted: Fitted, lit: slice) -> dict[str, float]:
    """The share of the live channels that a pulse lights, and its rms over its mean, less what noise adds."""
    (signals, norms), edges = (fitted.match.signals, fitted.match.norms), fitted.scene.edges
    is_live = np.isfinite(fitted.scene.cutout.noise)
    n_live = max(is_live.sum(), 1)
    signals, norms = signals[norms > 0], norms[norms > 0]
    modulation = math.nan
    if len(norms) > 1 and signals.sum() > 0:
        # A narrow pulse is fitted in a part of the band, and is taken to be dark in the rest.
        fitted_share = is_live[edges[0] : edges[-1]].sum() / n_live
        squares = ((signals**2 / norms).sum() - (len(norms) - 1)) * norms.sum() / signals.sum() ** 2
        modulation = math.sqrt(max(squares / fitted_share - 1, 0))
    return {"band_share": float(is_live[lit].sum() / n_live), "modulation": modulation}
