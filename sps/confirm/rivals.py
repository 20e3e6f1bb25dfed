"""Fit what else could have made a pulse, and say which explanation is best."""

import math
from typing import NamedTuple

import numpy as np

from sps.base.tables import Kind
from sps.confirm.burst_model import Shape
from sps.confirm.fitting import SWEPT, UPRIGHT, Fitted
from sps.confirm.matching import Match, lit_extent, power_of
from sps.detect.plan import widest_impulse

# One explanation beats another if it has four standard deviations more power, and a share more that no model's own
# faults can give. Undispersed interference is so common that a burst must beat it. A chirp must beat the burst.
_CLEAR_POWER, _CLEAR_SHARE = 16.0, 0.01
_BROAD = 1 / 4  # of the band. Transmitters are allowed less.
_FEWEST_CHANNELS = 2.5  # in effect, that a burst lights
_SLIVER = 1 / 50  # of the band
_MOSTLY = 2 / 3  # of a burst's band
_SLOWEST = 16  # widths that the data must last, to show that a swell is not the wander of their baseline
_STEP_WIDTHS = 4  # on each side of a step, over which its two levels are taken
_N_PARTS = 8  # of a burst's band, which are timed apart to see whether its track bends
_BOWS = np.append(0, np.outer([1, -1], [0.015, 0.03, 0.06, 0.12, 0.24]))  # widths, as a root mean square
_LAGS = np.array([0, -0.4, 0.4, -0.8, 0.8, -1.3, 1.3, -2, 2])  # widths


class Verdict(NamedTuple):
    """The best explanation of a pulse, and the features that say how much better the burst fits than each rival."""

    kind: Kind
    best: Fitted
    features: dict[str, float]


def judge(burst: Fitted) -> Verdict:
    """Fit an undispersed signal, a linear chirp and a step in the scene of a burst, and compare them with it."""
    scene, match = burst
    header = scene.model.header
    # A rival must explain this pulse, and not stray to a brighter one beside it.
    alone = Fitted(scene.without_other_pulses(), match)
    upright, chirp, step = _upright(alone), _chirp(alone), _step_power(burst)
    variance = scene.redness(match) ** 2
    margin = _CLEAR_POWER * variance + _CLEAR_SHARE * match.power
    share = band_share(burst)
    # A slow transient may sweep too little to show it, and a broad swell that stands out of the noise is rare.
    is_slow = widest_impulse(header.band.sweep) < match.width < header.duration / _SLOWEST and share > 2 * _BROAD
    # A sweep within one sample is not resolved, however bright the pulse.
    sweep = match.shape.dm / burst.dm_unit * match.width
    is_dispersed = match.power > upright.power + margin and abs(sweep) > header.sample_time
    # Blips in one or two channels lie on some dispersed track, whatever their times.
    is_dispersed &= 1 / (match.shares**2 / np.diff(scene.edges)).sum() > _FEWEST_CHANNELS
    # So do those in the few channels that are left of a band that transmitters fill.
    masked = _masked_share(burst)
    is_dispersed &= share > _BROAD or masked < _MOSTLY
    # Within a sliver of the band, a transmitter's own shape can lean by as much as its width.
    is_dispersed &= share > _SLIVER or abs(sweep) > 2 * match.width

    if step > max(match.power, upright.power):
        kind, best = Kind.STEP, upright
    elif chirp.power > max(match.power, upright.power) + margin or (is_dispersed and match.shape.dm < 0):
        kind, best = Kind.CHIRP, chirp
    elif is_dispersed or is_slow:
        kind, best = Kind.BURST, match
    else:
        kind, best = Kind.IMPULSE if share > _BROAD else Kind.CARRIER, upright

    power = max(match.power, 1)
    powers = power_of(match.signals, match.norms)
    misfit = np.maximum(powers - match.power * match.shares, 0).sum() - np.count_nonzero(match.norms) / 2
    curve = _curve(burst)
    features = {
        "over_impulse": 1 - upright.power / power,
        "over_carrier": 1 - powers.max() / power,
        "over_chirp": 1 - chirp.power / power,
        "over_step": 1 - step / power,
        "impulse_sigmas": _signed_root((match.power - upright.power) / variance),
        "chirp_sigmas": _signed_root((match.power - chirp.power) / variance),
        "fit_snr": math.sqrt(match.power / variance),
        "fit_share": share,
        "fit_sweep": match.shape.dm / burst.dm_unit,
        "fit_tail": match.shape.scattering * (match.shares @ scene.model.sweeps.tail) / match.width,
        "fit_curve": curve / power,
        "curve_sigmas": _signed_root(curve / variance),
        "fit_bend": _bend(burst) / power,
        "fit_patchiness": misfit / power,
        "fit_redness": math.sqrt(variance),
        "fit_masked": masked,
    }
    return Verdict(kind, Fitted(scene, best), features)


def band_share(fitted: Fitted) -> float:
    """The share of the band that a fit's spectrum fills, counted in the subbands of the whole band."""
    frequencies = fitted.scene.model.sweeps.frequency
    low, high = fitted.scene.model.header.band
    return min(lit_extent(np.log(frequencies), fitted.match.shares) / math.log(high / low), 1)


def _upright(burst: Fitted) -> Match:
    """Fit a signal that reaches all channels at once, and crosses the burst's track where that is brightest."""
    scene, match = burst
    arrivals = scene.model.sweeps.arrivals(match.shape._replace(time=burst.time))
    brightest = power_of(match.signals, match.norms).argmax()
    sweep = abs(match.shape.dm) * match.width / burst.dm_unit
    widths = match.width / 2, match.width, min(math.hypot(match.width, sweep), 4 * match.width)
    times = float(match.shares @ arrivals), float(arrivals[brightest])
    shapes = [Shape(time, 0.0, width) for time in times for width in widths]
    if match.shape.scattering:  # A spark may ring on, and must not lose to the burst for want of a tail.
        shapes.append(match.shape._replace(time=times[0] - (burst.time - match.shape.time), dm=0.0))
    start = scene.best_of(shapes)
    if start.power < match.power / 4:
        return start
    return scene.climb(start, (*UPRIGHT, "scattering") if start.shape.scattering else UPRIGHT)


def _chirp(burst: Fitted) -> Match:
    """Fit a track that is straight in frequency, from the line that lies closest to the burst's."""
    scene, match = burst
    arrivals, drops = scene.model.sweeps.arrivals(match.shape), scene.model.sweeps.drop
    offsets = drops - match.shares @ drops
    slope = match.shares @ (offsets * (arrivals - arrivals[0])) / max(match.shares @ offsets**2, 1e-12)
    start = scene.best_of([match.shape._replace(time=match.shares @ (arrivals - slope * drops), dm=0.0, slope=slope)])
    return scene.climb(start, SWEPT) if start.power > match.power / 2 else start


def _step_power(burst: Fitted) -> float:
    """The power of a change of level that reaches all channels at once, near the burst's brightest moment."""
    scene, match = burst
    model = scene.model
    time = match.shares @ model.sweeps.arrivals(match.shape)
    places = (time + _LAGS[:, None] * match.width - model.starts) / model.bin_time
    reach = max(_STEP_WIDTHS * match.width / model.bin_time, 1)
    edges = np.rint([places - reach, places, places + reach]).clip(0, model.n_bins).astype(int)
    subbands = np.arange(len(match.shares))
    running = np.zeros((2, len(subbands), model.n_bins + 1))
    np.cumsum([scene.unlevelled, scene.weights], axis=2, out=running[:, :, 1:])
    (before, after), (n_before, n_after) = np.diff(running[:, subbands, edges], axis=1)
    counts = n_before + n_after + 1e-9
    rises = (after * n_before - before * n_after) / counts @ match.spectrum
    return float(power_of(abs(rises), n_before * n_after / counts @ match.spectrum**2).max())


def _curve(burst: Fitted) -> float:
    """The power that is gained if the track may be straighter than dispersion makes it; negative, if more curved."""
    scene, match = burst
    sweeps, shares = scene.model.sweeps, match.shares
    # This change of slope, with the DM and time that best make up for it, leaves only a bow.
    delays, drops = sweeps.delay - shares @ sweeps.delay, sweeps.drop - shares @ sweeps.drop
    dm = -float(shares @ (delays * drops)) / max(float(shares @ delays**2), 1e-30)
    bow = math.sqrt(shares @ (drops + dm * delays) ** 2)
    if bow < 1e-3 * scene.model.header.channel_width:
        return 0.0
    change = Shape(-float(shares @ (sweeps.drop + dm * sweeps.delay)), dm, 0.0, slope=1.0)
    axis = np.subtract(change, Shape(0.0, 0.0, 0.0)) * match.width / bow
    signals, norms = scene.correlate(np.array(match.shape) + np.outer(_BOWS, axis))
    powers = power_of(signals @ match.spectrum, norms @ match.spectrum**2)
    return math.copysign(powers.max() - powers[0], _BOWS[powers.argmax()])


def _bend(burst: Fitted) -> float:
    """The power that is gained if each part of the band may arrive at its own time, less what noise gains."""
    scene, match = burst
    trials = np.array([match.shape._replace(time=match.shape.time + lag * match.width) for lag in _LAGS])
    signals, norms = scene.correlate(trials)
    part = np.minimum((np.cumsum(match.shares) - match.shares / 2) * _N_PARTS, _N_PARTS - 1).astype(int)
    belongs = (part[:, None] == np.arange(_N_PARTS)).astype(float)
    powers = power_of(signals @ belongs, norms @ belongs)
    return float((powers.max(axis=0) - powers[0]).sum() - len(set(part.tolist())))


def _masked_share(burst: Fitted) -> float:
    """The share of the data under and beside the burst that are missing, masked or weighted down."""
    scene, match = burst
    on_pulse = scene.weights[:, scene.on_pulse].mean(axis=1)
    return float(1 - match.spectrum**2 @ on_pulse / (match.spectrum**2 @ np.diff(scene.edges)))


def _signed_root(value: float) -> float:
    return math.copysign(math.sqrt(abs(value)), value)
