"""Explain each trigger of a search by a fit in the spectra, with all that was explained before it masked.

A bright signal triggers at many DMs and widths. Once it is masked those triggers find nothing, while a burst that
crosses its track loses only a few channels.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from sps.base.spectra import RawData
from sps.base.tables import FIT, EventTable, Kind, Record, Table, table_of
from sps.confirm.burst_model import Shape
from sps.confirm.cutout import Span
from sps.confirm.fitting import UPRIGHT, Fitted, Fitter
from sps.confirm.rivals import Verdict, judge
from sps.confirm.spectrum import spectrum_of

_MOST_TRIES = 3  # a size: the pieces of interference that one trigger may have to be cleared of
_SMOOTH = 24.0  # A signal that is so many times wider than a pulse is only that pulse's baseline, and is not masked.
_WIDEST = 4.0  # times the widest trigger. A fit that grows beyond this is following the baseline.

# In natural units, the error of a DM that no S/N lessens. No real burst is quite the model, and one that is confined
# to a part of the band may drift down through it, as repeaters' do, which looks just like more DM.
_BIAS, _BIAS_OF_DRIFT = 0.03, 0.5
_MAY_DRIFT_BELOW = 0.7  # of the band


class _Signal(NamedTuple):
    """Something that has been explained."""

    shape: Shape
    snr: float
    channels: slice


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
    explainer = _Explainer(raw, least_snr, _WIDEST * float(triggers["width"].max(initial=0)), len(triggers))
    # A wing is both fainter and wider than its pulse. A boxcar over a train of pulses may be a little brighter than
    # each, but is far wider. So this order takes the pulses first.
    for row in np.argsort(-triggers["snr"] / triggers["width"] ** 0.25, kind="stable").tolist():
        explainer.explain(triggers[row], fits[row])
        advance(1)
    return fits


class _Explainer:
    def __init__(self, raw: RawData, least_snr: float, widest: float, n_triggers: int) -> None:
        self.fitter = Fitter(raw, self._masks, widest)
        self.least_snr = least_snr
        self.signals: list[_Signal] = []
        self.extents = np.empty((3, _MOST_TRIES * n_triggers))  # of each signal: its first and last second, its width

    def explain(self, trigger: Record, fit: Record) -> None:
        """Fill a trigger's FIT row. Interference is masked and the trigger tried again, as a burst may lie behind."""
        time, dm, width = (float(trigger[name]) for name in ("time", "dm", "width"))
        for _ in range(_MOST_TRIES):
            masked_share = self._masked_share(time, dm, width)
            burst = self.fitter.burst(time, dm, width, self.least_snr) if masked_share < 0.9 else None
            snr = burst.snr if burst else 0.0
            if burst is None or snr < self.least_snr:
                if not fit["kind"]:
                    is_wing = masked_share > 0 and snr < trigger["snr"]
                    fit["kind"], fit["snr"] = (Kind.WING, trigger["snr"]) if is_wing else (Kind.NOISE, snr)
                return
            verdict = judge(burst)
            if verdict.kind == Kind.BURST or not fit["kind"]:
                _fill(fit, burst, verdict)
            self._add(verdict)
            if verdict.kind == Kind.BURST:
                return

    def _add(self, verdict: Verdict) -> None:
        """Remember a signal. A burst is masked in the whole band, since its spectrum may have further patches."""
        best, channels = verdict.best, slice(None)
        if verdict.kind == Kind.CARRIER:
            # A trigger at a high DM sees little of a spark, so the rest of the band may hold more of it.
            whole = self.fitter.around(best)
            if whole.match.power > 2 * best.match.power:
                best = self.fitter.climb(whole, UPRIGHT)
            lit = best.lit_channels()
            beside = lit.stop - lit.start
            channels = slice(max(lit.start - beside, 0), lit.stop + beside)
        signal = _Signal(best.match.shape, math.sqrt(best.match.power), channels)
        span = self._span(signal)
        self.extents[:, len(self.signals)] = np.nanmin(span.first), np.nanmax(span.last), best.match.width
        self.signals.append(signal)

    def _span(self, signal: _Signal) -> Span:
        span = self.fitter.span(signal.shape, signal.snr)
        if signal.channels == slice(None):
            return span
        unlit = np.full(len(span.first), np.nan)
        unlit[signal.channels] = 0
        return Span(span.first + unlit, span.last + unlit)

    def _masks(self, cutout: Span, width: float) -> Iterator[Span]:
        first, last, widths = self.extents[:, : len(self.signals)]
        is_near = (first < cutout.last.max()) & (last > cutout.first.min()) & (widths < _SMOOTH * width)
        return (self._span(self.signals[index]) for index in np.flatnonzero(is_near).tolist())

    def _masked_share(self, time: float, dm: float, width: float) -> float:
        """The share of a trigger's boxcar that the masks cover."""
        arrivals = self.fitter.channels.arrivals(Shape(time, dm, width))
        boxcar = Span(arrivals - width / 2, arrivals + width / 2)
        covered = np.zeros(len(arrivals))
        for mask in self._masks(boxcar, width):
            covered += np.fmax(np.minimum(mask.last, boxcar.last) - np.maximum(mask.first, boxcar.first), 0)
        return float(np.minimum(covered / width, 1).mean())


def _fill(fit: Record, burst: Fitted, verdict: Verdict) -> None:
    """Write the burst's numbers, also where a rival is better: they show how near it came."""
    match, frequencies = burst.match, burst.scene.model.header.frequencies
    snr = verdict.features["fit_snr"]
    lit = frequencies[burst.lit_channels()]
    bias = _BIAS_OF_DRIFT if verdict.features["fit_share"] < _MAY_DRIFT_BELOW else _BIAS
    # Nothing from the sky has a negative DM. The track is turned about its brightest part.
    dm = max(match.shape.dm, 0)
    time = burst.time + (match.shape.dm - dm) * (match.shares @ burst.scene.model.sweeps.delay)
    numbers = {"time": time, "dm": dm, "snr": snr, "width": match.width, "scattering": match.shape.scattering}
    numbers |= {"dm_error": burst.dm_error(snr), "dm_bias": bias * burst.dm_unit}
    numbers |= {"freq_low": lit[-1], "freq_high": lit[0], "kind": verdict.kind}
    for name, value in (numbers | spectrum_of(burst) | verdict.features).items():
        fit[name] = value
