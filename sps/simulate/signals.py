"""Astrophysical pulses: their shapes in time and frequency, and what the path and the channels do to them."""

import enum
from typing import NamedTuple

import numpy as np

from sps.base.tables import Floats
from sps.physics import dispersion_delay
from sps.simulate import tiles
from sps.simulate.draws import Rng, log_uniform, pick
from sps.simulate.scene import N_SLICES, Scene

# The numbers in this file define a population. To change one changes what every seed gives.
USUAL_THRESHOLD = 5  # PRESTO's default. S/N is drawn for it, and scaled for a search with another.
_PLACES = (np.arange(N_SLICES) + 0.5) / N_SLICES  # of the slices, from the top of the band (0) to its bottom (1)
_BURST_SLICES = 8  # a size: a narrow-band burst's spectrum is cut into this many slices
# The sweep within a channel smears a pulse by a boxcar. A Gaussian of the same variance has this share of its width.
_BOXCAR_AS_GAUSSIAN = 0.68


class Trait(enum.IntFlag):
    """Flags for what sets a pulse apart from a lone broadband Gaussian, as in `Cutout.truth["traits"]`.

    Attributes
    ----------
    SCATTERED
        It has an exponential tail that grows towards low frequencies.
    MANY_PEAKED
        It has two to five components.
    DRIFTING
        Each component is lower in frequency than the one before, as in a repeating FRB.
    BAND_LIMITED
        It covers 20% to 70% of the band.
    SCINTILLATED
        Its spectrum is patchy.
    ZERO_DM_FILTERED
        Each spectrum's mean was subtracted before dedispersion.
    IN_TRAIN
        It is one of a fast pulsar's train.
    AT_EDGE
        It lies within two of its natural units (width / sweep) of an end of the DM range.
    HOLLOWED
        It lies in a block that the search rejected at the pulse's own DM.
    CROSSED
        Interference adds to its best event, or takes from it.
    NARROW_BAND
        It covers 4% to 45% of the band and nothing else, as most bursts of repeating FRBs do.
    SPIKY
        It is a broad hump with up to fifteen spikes on it, as from a magnetar or a long-period transient.
    CLIPPED
        It is so bright at DM 0 that the pipeline took some of its spectra for interference, and replaced them.
    """

    SCATTERED = enum.auto()
    MANY_PEAKED = enum.auto()
    DRIFTING = enum.auto()
    BAND_LIMITED = enum.auto()
    SCINTILLATED = enum.auto()
    ZERO_DM_FILTERED = enum.auto()
    IN_TRAIN = enum.auto()
    AT_EDGE = enum.auto()
    HOLLOWED = enum.auto()
    CROSSED = enum.auto()
    NARROW_BAND = enum.auto()
    SPIKY = enum.auto()
    CLIPPED = enum.auto()


PLAIN = Trait(0)


class Pulse(NamedTuple):
    """An injected pulse. `time` (at the top channel) and `width` are the best boxcar's; `snr` is free of noise."""

    tiles: Floats
    time: float
    dm: float
    width: float
    snr: float
    traits: Trait

    def copy(self, time: float, snr: float) -> "Pulse":
        """Return the same shape at another time and S/N."""
        return self._replace(tiles=tiles.moved(self.tiles, time - self.time, snr / self.snr), time=time, snr=snr)


def random_traits(rng: Rng) -> Trait:
    """Draw a pulse's profile, its kind of spectrum, and whether it is scattered."""
    traits = pick(rng, {PLAIN: 70, Trait.MANY_PEAKED: 20, Trait.DRIFTING: 6, Trait.SPIKY: 4})
    traits |= pick(rng, {PLAIN: 68, Trait.BAND_LIMITED: 12, Trait.SCINTILLATED: 20})
    return traits | pick(rng, {PLAIN: 7, Trait.SCATTERED: 3})


def repeater_traits(rng: Rng) -> Trait:
    """Draw the traits of a burst that lights only a part of the band."""
    traits = Trait.NARROW_BAND | pick(rng, {PLAIN: 4, Trait.DRIFTING: 6})
    return traits | pick(rng, {PLAIN: 7, Trait.SCATTERED: 1.5, Trait.SCINTILLATED: 1.5})


def random_snr(rng: Rng) -> float:
    """Draw a pulse's S/N. Most are faint, as on the sky."""
    return log_uniform(rng, *pick(rng, {(5.5, 9.0): 38, (8.0, 20.0): 40, (20.0, 80.0): 17, (80.0, 1000.0): 5}))


def make_pulse(scene: Scene, rng: Rng, time: float, dm: float, width: float, snr: float, traits: Trait) -> Pulse:
    """Make a pulse that is about `width` seconds wide before the channels smear it.

    Without noise, the search would find it with this `snr`, centred on `time` in seconds at the top channel.
    """
    make_shape = _narrow_band_shape if Trait.NARROW_BAND in traits else _broadband_shape
    shape = make_shape(scene, rng, dm, width, traits)
    if Trait.ZERO_DM_FILTERED in traits:
        shape = tiles.zero_dm_filtered(shape, scene.lags[:: N_SLICES // 2])
    boxcar = tiles.best_boxcar(shape, dm, scene.instrument)
    return Pulse(shape, boxcar.time, dm, boxcar.width, boxcar.snr, traits).copy(time, snr)


def _broadband_shape(scene: Scene, rng: Rng, dm: float, width: float, traits: Trait) -> Floats:
    """Make the tiles of a pulse that lights much of the band, with its scattering and its smearing in the channels."""
    spectrum = _spectrum(scene, rng, traits)
    tail = np.zeros(N_SLICES)
    if Trait.SCATTERED in traits:
        share = rng.uniform(0.3, 0.95)
        tail = share * width * scene.frequencies ** -rng.uniform(3.5, 4.4)
        width *= 1 - share
    smear = _BOXCAR_AS_GAUSSIAN * dm * np.diff(scene.lags) * N_SLICES / scene.instrument.n_channels
    # The smoother a spectrum is, the more slices one tile can span, and the quicker it is dedispersed.
    merged = 2
    if Trait.SCINTILLATED in traits:
        merged = 1
    elif traits == PLAIN or Trait.SPIKY in traits:
        merged = 4
    lags = scene.lags[::merged]
    smear = smear.reshape(-1, merged).mean(axis=1)
    tail = tail.reshape(-1, merged).mean(axis=1)
    peaks = []
    for delay, peak_width, peak_spectrum in _components(scene, rng, spectrum, width, traits):
        fluences = peak_spectrum.reshape(-1, merged).sum(axis=1)
        peaks.append(tiles.peaks(lags, delay + dm * lags, fluences, np.hypot(peak_width, smear), tail))
    return np.concatenate(peaks)


def _narrow_band_shape(scene: Scene, rng: Rng, dm: float, width: float, traits: Trait) -> Floats:
    """Make the tiles of sub-bursts with Gaussian spectra. If they drift, each is later and lower than the last."""
    low, high = scene.instrument.band
    centre = scene.edges[rng.choice(np.flatnonzero(scene.live))] - (high - low) / N_SLICES * rng.random()
    bandwidth = min((high - low) * log_uniform(rng, 0.04, 0.45), centre / 3)
    count = 1
    tilt = 0.0  # the drift within a sub-burst, in widths across its bandwidth
    if Trait.DRIFTING in traits:
        count = pick(rng, {1: 2, 2: 3, 3: 3, 4: 2, 6: 1})
        tilt = rng.uniform(0, 1.5)
    peak_width = width / count**0.6
    delays = np.cumsum(peak_width * rng.uniform(0.8, 3.5, count))
    steps = bandwidth * rng.uniform(0.05, 0.6) * (np.arange(count) - (count - 1) / 2)
    tail = width * rng.uniform(0.2, 1) if Trait.SCATTERED in traits else 0.0
    peaks = []
    for delay, peak_centre in zip(delays, np.clip(centre - steps, low, high), strict=True):
        edges = np.linspace(min(peak_centre + bandwidth, high), max(peak_centre - bandwidth, low), _BURST_SLICES + 1)
        middles = (edges[:-1] + edges[1:]) / 2
        spectrum = np.exp(-0.5 * ((middles - peak_centre) * tiles.FWHM / bandwidth) ** 2)
        if Trait.SCINTILLATED in traits:
            spectrum *= rng.exponential(1, _BURST_SLICES)
        lags = dispersion_delay(1.0, edges, high)
        times = delay + dm * lags + tilt * peak_width * (peak_centre - edges) / bandwidth
        smear = _BOXCAR_AS_GAUSSIAN * dm * np.diff(lags) / -np.diff(edges) * scene.instrument.channel_width
        peaks.append(tiles.peaks(lags, times, rng.uniform(0.25, 1) * spectrum, np.hypot(peak_width, smear), tail))
    return np.concatenate(peaks)


def _spectrum(scene: Scene, rng: Rng, traits: Trait) -> Floats:
    """Draw the share of a pulse's fluence in each slice: a power law, shaped by the receiver and by its traits."""
    spectrum: Floats = scene.frequencies ** rng.normal(-1.2, 1.6)
    if rng.random() < 0.4:  # a receiver is least sensitive at its edges
        spectrum *= np.sin(np.pi * _PLACES) ** rng.uniform(0.1, 0.8)
    if Trait.BAND_LIMITED in traits:
        spectrum *= _hump(rng.random(), rng.uniform(0.2, 0.7))
    if Trait.SCINTILLATED in traits:
        # Scintles are the power of a complex Gaussian field that is smooth over their bandwidth. Some power is steady.
        distances = (_PLACES[:, None] - _PLACES) / log_uniform(rng, 0.01, 0.2)
        field = np.exp(-(distances**2)) @ rng.standard_normal((N_SLICES, 2))
        power = (field**2).sum(axis=1)
        spectrum *= power / power.mean() + log_uniform(rng, 0.03, 1)
    return scene.normalised(spectrum)


def _components(
    scene: Scene, rng: Rng, spectrum: Floats, width: float, traits: Trait
) -> list[tuple[float, float, Floats]]:
    """Draw the peaks of a pulse's profile. Each has a delay and a width, in seconds, and a spectrum."""
    if Trait.SPIKY in traits:
        count = int(log_uniform(rng, 3, 15))
        spike_width = width * log_uniform(rng, 0.01, 0.15)
        fluences = log_uniform(rng, 0.3, 10) * rng.dirichlet(np.full(count, 2.0))
        spikes = [(rng.normal(0, 0.4 * width), spike_width, fluence * spectrum) for fluence in fluences]
        return [(0.0, width, spectrum), *spikes]
    if not traits & (Trait.MANY_PEAKED | Trait.DRIFTING):
        return [(0.0, width, spectrum)]
    count = pick(rng, {2: 5, 3: 3, 4: 1.5, 5: 0.5})
    widths = width * rng.uniform(0.4, 1.2, count) / count**0.7
    delays = np.cumsum(widths.mean() * rng.uniform(0.9, 3.0, count))
    if Trait.DRIFTING in traits:  # each burst of a repeater is lower in frequency than the one before
        places = rng.uniform(0.05, 0.4) + np.linspace(0, rng.uniform(0.2, 0.55), count)
        bandwidth = rng.uniform(0.25, 0.6)
        spectra = [spectrum * _hump(place, bandwidth) for place in places]
    else:
        spectra = [spectrum * scene.frequencies ** rng.normal(0, 0.7) for _ in range(count)]
    spectra = [rng.uniform(0.25, 1) * scene.normalised(each) for each in spectra]
    return list(zip(delays, widths, spectra, strict=True))


def _hump(centre: float, width: float) -> Floats:
    """Make a Gaussian spectrum, whose centre and FWHM are given as shares of the band, from its top."""
    return np.exp(-0.5 * ((_PLACES - centre) * tiles.FWHM / width) ** 2)
