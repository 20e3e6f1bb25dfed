"""Fit a pulse that a search reported, and tell whether what the raw data hold there is that pulse."""

import math
from typing import NamedTuple

import numpy as np

from sps.base.spectra import Header, RawData
from sps.base.tables import EVENT, Kind, Mask, Record, Table, table_of
from sps.confirm.burst_model import Shape
from sps.confirm.fitting import Fitted, Fitter
from sps.confirm.triggers import fit_triggers
from sps.confirm.verdict import CERTAIN_SNR, CLEAR_SIGMAS, least_snr_for
from sps.confirm.waterfalls import width_in_samples
from sps.confirm.zero_dm import zero_dm_filtered
from sps.physics import Band, dispersion_delay

_REACH = 2.5  # widths by which a reported track may miss its pulse
_WIDEST = 8  # times its reported width. Interference that is wider is only the baseline under a pulse.
_CLOCK_SLACK = 2  # samples: dedispersion and barycentring each round to one
_LEAST_COVERAGE = 0.25  # of the channels that are live around that time; with fewer, over half the S/N is gone
_GAIN = 1.05  # in S/N, that the data must show for another view of them to be taken
_NOISY = 1.15  # times the noise that independent, white channels would give
_SHARED = 0.05  # of a channel's variance: with less in common, the zero-DM filter gains under 3% in white noise
_MOST_NEIGHBOURS = 2  # a size: the other signals that are masked to uncover a pulse


class Sought(NamedTuple):
    """A pulse as it was reported, on the clock of the raw data. Times and widths are in seconds."""

    time: float  # its centre in the top channel
    dm: float
    width: float
    snr: float = 0.0
    lit: Band | None = None
    is_flagged: bool = False  # it may be only a smear of a burst at another DM


class Measurement(NamedTuple):
    """What the raw data hold of a pulse. The fields are FIT's, and are NaN where there are no data or only noise."""

    snr: float = math.nan  # in its own band
    time: float = math.nan
    dm: float = math.nan
    width: float = math.nan
    dm_error: float = math.nan
    dm_bias: float = math.nan
    modulation: float = math.nan
    band_share: float = math.nan
    impulse_sigmas: float = math.nan
    chirp_sigmas: float = math.nan
    fit_redness: float = math.nan
    kind: int = Kind.NONE
    coverage: float = math.nan  # the share of its channels that have data; only measured if the pulse is faint
    in_place: bool = False  # it follows the reported track, and does not just cross it


MEASURED = np.dtype([(name, {"kind": "u1", "in_place": "?"}.get(name, "f8")) for name in Measurement._fields])


def measure_pulse(raw: RawData, pulse: Sought) -> Measurement:
    """Fit a reported pulse, without the noise that all channels share if that hides it."""
    width_in_samples(raw.header, *pulse[:3])  # This refuses an impossible pulse.
    best = _measure_in(raw, pulse)
    if math.isnan(best.snr):
        return best
    # Even a little shared noise adds up over the band, but the filter has to read all of that throughout the sweep.
    is_clean = best.in_place and best.fit_redness < _NOISY
    filtered = zero_dm_filtered(raw, *pulse[:3], _SHARED if is_clean else 1 / 2 / raw.header.n_channels)
    if filtered and _is_better(trial := _measure_in(filtered, pulse), best):
        return trial
    return best


def _is_better(trial: Measurement, best: Measurement) -> bool:
    """A burst on the reported track beats all else. Otherwise the S/N must clearly gain."""
    is_found, was_found = (each.in_place and each.kind == Kind.BURST for each in (trial, best))
    if is_found != was_found:
        return is_found and trial.snr >= CERTAIN_SNR
    return trial.in_place and trial.snr > _GAIN * (best.snr if best.in_place else 0)


def _measure_in(raw: RawData, pulse: Sought) -> Measurement:
    found = _fit_from(raw, pulse, pulse)
    if found.in_place and found.snr >= max(CERTAIN_SNR, pulse.snr / 2):
        return found

    # Either the data are missing, or the pulse lies a little way off, or it is faint.
    scene = Fitter(raw).scene(Shape(pulse.time, pulse.dm, 0.0), pulse.width)
    own = _own_channels(raw.header, pulse.lit)
    n_live = np.isfinite(scene.cutout.rows[own]).sum(axis=0)
    n_on_pulse = n_live[len(n_live) // 2]
    if n_on_pulse < max(_LEAST_COVERAGE * n_live.max(), 1) and not found.snr >= CERTAIN_SNR:
        return Measurement()
    nearby = Fitted(scene, scene.best_of(_shapes_around(raw.header, pulse)))
    if nearby.snr > max(CERTAIN_SNR - 1, found.snr):
        again = _fit_from(raw, pulse._replace(time=nearby.time, dm=nearby.match.shape.dm), pulse)
        if again.snr > max(CERTAIN_SNR, found.snr):
            found = again
    return found._replace(coverage=float(n_on_pulse / own.sum()))


def _fit_from(raw: RawData, start: Sought, pulse: Sought) -> Measurement:
    """Fit from a start. If that leads to another signal, mask it and see what is left of the pulse.

    If nothing is, the pulse was that signal's smear. Only a burst's smear counts for anything.
    """
    # With no limit to its S/N, a trigger is never passed over as a wing.
    triggers = table_of(EVENT, 1 + _MOST_NEIGHBOURS, time=start.time, dm=start.dm, width=start.width, snr=np.inf)
    least_snr = float(least_snr_for(pulse.snr))
    fits = _explain(raw, triggers[:1], least_snr)
    if fits["kind"][0] == Kind.NOISE:
        return Measurement(float(fits["snr"][0]), kind=Kind.NOISE)
    if _is_in_place(raw.header, fits[0], pulse):
        return _measurement(fits[0], in_place=True)
    fits = _explain(raw, triggers, least_snr)
    signals, bursts = fits[fits["kind"] != Kind.NOISE], fits[fits["kind"] == Kind.BURST]
    for fit in bursts if len(bursts) else signals:
        if _is_in_place(raw.header, fit, pulse):
            return _measurement(fit, in_place=True)
    if len(bursts) and bursts["impulse_sigmas"][0] > CLEAR_SIGMAS:
        return _measurement(bursts[0], in_place=False)
    return Measurement(float(fits["snr"][fits["kind"] == Kind.NOISE].max(initial=0)), kind=Kind.WING)


def _explain(raw: RawData, triggers: Table, least_snr: float) -> Table:
    """Fit triggers. One that lies wholly under what was fitted before it is left with no S/N."""
    fits = fit_triggers(raw, triggers, least_snr)
    fits[["kind", "snr"]][fits["kind"] == Kind.WING] = Kind.NOISE, 0
    return fits


def _measurement(fit: Record, in_place: bool) -> Measurement:
    values = {name: fit[name].item() for name in Measurement._fields if name in (fit.dtype.names or ())}
    return Measurement(**values, in_place=in_place)


def _is_in_place(header: Header, fit: Record, pulse: Sought) -> bool:
    """Tell whether a fit keeps to a reported track at both ends of the band that it lights."""
    if pulse.is_flagged and fit["kind"] == Kind.BURST:
        return True
    lags = dispersion_delay(1.0, np.array([fit["freq_low"], fit["freq_high"]], float), header.band.high)
    misses = fit["time"] - pulse.time + (fit["dm"] - pulse.dm) * lags
    slack = _CLOCK_SLACK * header.sample_time
    is_swell = fit["kind"] != Kind.BURST and fit["width"] > _WIDEST * pulse.width + slack
    return bool(abs(misses).max() <= _REACH * max(fit["width"], pulse.width) + slack and not is_swell)


def _shapes_around(header: Header, pulse: Sought) -> list[Shape]:
    """List tracks that cover the reach, turned about the middle of the sweep."""
    sweep = header.band.sweep
    width = max(pulse.width, header.sample_time)
    steps = np.linspace(-1, 1, 7)
    lags = steps * (1.5 * width + _CLOCK_SLACK * header.sample_time)
    errors = steps * 2 * width / sweep if sweep else [0.0]
    return [
        Shape(pulse.time + lag - error * sweep / 2, pulse.dm + error, 0.7 * width) for lag in lags for error in errors
    ]


def _own_channels(header: Header, lit: Band | None) -> Mask:
    low, high = lit or header.band
    is_lit = abs(header.frequencies - (low + high) / 2) <= (high - low + header.channel_width) / 2
    return np.asarray(is_lit | ~is_lit.any())
