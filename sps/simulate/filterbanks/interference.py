"""Signals from the ground and from the Sun. Each function adds one kind, several times over."""

import math

import numpy as np

from sps.base.tables import Floats
from sps.simulate.draws import log_uniform, pick
from sps.simulate.filterbanks.canvas import Canvas, Component


def _times(canvas: Canvas, most: int) -> Floats:
    return canvas.rng.uniform(0, canvas.header.duration, canvas.rng.integers(most // 3, most) + 1)


def _samples(canvas: Canvas, fewest: float, most: float) -> float:
    """Draw a time in seconds, between so many samples."""
    return canvas.header.sample_time * log_uniform(canvas.rng, fewest, most)


def _snr(canvas: Canvas) -> float:
    """Draw an S/N. The faint are the commonest, and the hardest to tell from bursts."""
    return min(6 * (1 + canvas.rng.pareto(0.7)), 3000)


def _at_once(canvas: Canvas, time: float) -> Floats:
    return np.full(len(canvas.frequencies), time)


def _wide_spectrum(canvas: Canvas) -> Floats:
    """Draw a spectrum that is smooth, patchy, or confined to a part of the band."""
    rng, (low, high) = canvas.rng, canvas.header.band
    match pick(rng, {"smooth": 1, "patchy": 2, "part": 1}):
        case "smooth":
            return np.asarray((canvas.frequencies / high) ** rng.normal(-1, 2))
        case "patchy":
            return canvas.patches(log_uniform(rng, 0.5, 20))
    return canvas.hump(rng.uniform(low, high), (high - low) * rng.uniform(0.15, 0.6))


def sparks(canvas: Canvas) -> None:
    """Undispersed impulses. Some die away slowly, and some are a crackle of several."""
    rng = canvas.rng
    for time in _times(canvas, 20):
        width, spectrum = _samples(canvas, 0.2, 40), _wide_spectrum(canvas)
        lags = np.cumsum(rng.exponential(4 * width, pick(rng, {1: 5, 2: 1, 4: 1})))
        tail = width * log_uniform(rng, 0.5, 4) * (rng.random() < 0.25)
        parts = [Component(_at_once(canvas, time + lag), width, rng.uniform(0.3, 1) * spectrum, tail) for lag in lags]
        canvas.draw(parts, _snr(canvas), "impulse", "spark")


def mains(canvas: Canvas) -> None:
    """Trains of impulses, as an arc gives on every half cycle of the mains."""
    rng = canvas.rng
    period = max(pick(canvas.rng, {1 / 100: 1, 1 / 120: 1, 1 / 50: 1}), _samples(canvas, 4, 12))
    for start in _times(canvas, 3):
        width, spectrum, snr = period * log_uniform(rng, 0.02, 0.3), _wide_spectrum(canvas), log_uniform(rng, 3, 80)
        for cycle in range(rng.integers(6, 40)):
            part = Component(_at_once(canvas, start + cycle * period), width, spectrum)
            canvas.draw([part], snr * rng.lognormal(0, 0.4), "impulse", "mains")


def keyed_carriers(canvas: Canvas) -> None:
    """Transmitters of a few channels, each switched on and off a few times."""
    rng = canvas.rng
    for centre in rng.choice(canvas.frequencies, rng.integers(1, 5)):
        half_width = canvas.header.channel_width * log_uniform(rng, 0.5, max(len(canvas.frequencies) / 50, 1))
        spectrum = 1.0 * (abs(canvas.frequencies - centre) <= half_width)
        length, snr = _samples(canvas, 3, 600), 2 * _snr(canvas)
        for time in _times(canvas, 7):
            part = Component(_at_once(canvas, time), length / 50, spectrum, plateau=length * rng.uniform(0.5, 1.5))
            canvas.draw([part], snr * rng.lognormal(0, 0.3), "carrier", "keyed carrier")


def blips(canvas: Canvas) -> None:
    """Short signals in a narrow band, as aircraft and satellites send."""
    rng = canvas.rng
    for time in _times(canvas, 24):
        extent = canvas.header.channel_width * log_uniform(rng, 0.7, max(len(canvas.frequencies) / 10, 2))
        spectrum = canvas.hump(rng.choice(canvas.frequencies), extent)
        part = Component(_at_once(canvas, time), _samples(canvas, 0.5, 200), spectrum)
        canvas.draw([part], _snr(canvas), "carrier", "blip")


def coincidences(canvas: Canvas) -> None:
    """Blips of two or three transmitters that happen to line up at some DM, as many do in a long observation."""
    rng = canvas.rng
    for time in _times(canvas, 8):
        arrivals = time + canvas.receiver.highest_dm * rng.random() * canvas.delays
        usual = _samples(canvas, 1, 40)
        for channel in rng.integers(len(arrivals), size=rng.integers(2, 4)):
            extent = canvas.header.channel_width * log_uniform(rng, 0.5, max(len(arrivals) / 60, 2))
            arrival = _at_once(canvas, arrivals[channel] + rng.normal(0, usual / 3))
            part = Component(arrival, usual * rng.lognormal(0, 0.6), canvas.hump(canvas.frequencies[channel], extent))
            canvas.draw([part], log_uniform(rng, 5, 25), "carrier", "coincidence")


def radar(canvas: Canvas) -> None:
    """A linear sweep, up or down a part of the band, each time that an antenna turns our way."""
    rng, (low, high) = canvas.rng, canvas.header.band
    extent = (high - low) * log_uniform(rng, 0.1, 0.9)
    top = rng.uniform(low + extent, high)
    share = (top - canvas.frequencies) / extent
    spectrum = ((share >= 0) & (share <= 1)) * (canvas.patches(2) + 1) ** rng.uniform(0, 1)
    lags = share * _samples(canvas, 20, 800) * pick(rng, {1: 3, -1: 1})
    width, snr = _samples(canvas, 0.5, 6), log_uniform(rng, 10, 300)
    period = canvas.header.duration / rng.uniform(3, 10)
    for time in np.arange(rng.uniform(0, period), canvas.header.duration, period):
        canvas.draw([Component(time + lags, width, spectrum)], snr * rng.lognormal(0, 0.3), "chirp", "radar")


def kinked_sweeps(canvas: Canvas) -> None:
    """Wide, patchy sweeps that follow the law of dispersion only roughly, as perytons do."""
    rng, (low, high) = canvas.rng, canvas.header.band
    for time in _times(canvas, 5):
        lags = canvas.receiver.highest_dm * rng.uniform(0.2, 0.8) * canvas.delays
        width = lags[-1] * log_uniform(rng, 0.02, 0.12)
        place = (canvas.frequencies - low) / (high - low)
        kink = width * rng.uniform(1.5, 4) / (1 + np.exp((place - rng.uniform(0.25, 0.8)) / rng.uniform(0.01, 0.05)))
        part = Component(time + lags + kink, width, canvas.patches(log_uniform(rng, 3, 15)))
        canvas.draw([part], log_uniform(rng, 20, 300), "sweep", "kinked sweep")


def solar_bursts(canvas: Canvas) -> None:
    """Drifts whose delay and width go about as the wavelength, as those of the Sun's type III bursts do."""
    rng = canvas.rng
    wavelength = canvas.header.band.high / canvas.frequencies
    for time in _times(canvas, 5):
        lags = wavelength ** rng.uniform(0.5, 1.1) - 1
        lags *= canvas.receiver.highest_dm * log_uniform(rng, 0.05, 0.8) * canvas.delays[-1] / lags[-1]
        width = lags[-1] * log_uniform(rng, 0.1, 0.8) * wavelength / wavelength[-1]
        part = Component(time + lags, width, wavelength ** rng.uniform(0, 4), width * rng.uniform(0, 0.5))
        canvas.draw([part], log_uniform(rng, 20, 1000), "sweep", "solar burst")


def _switch(canvas: Canvas, times: Floats, heights: Floats, name: str) -> None:
    """Raise each channel by its height in sigma at every other time, and lower it again at the next."""
    header = canvas.header
    # A step that left the digitiser's range would leave no data to search.
    heights = heights * min({1: 0.5, 2: 0.7, 4: 1.5, 8: 4, 32: np.inf}[canvas.receiver.bits] / abs(heights).max(), 1)
    is_on = np.searchsorted(times, header.sample_time * np.arange(header.n_samples)) % 2 == 1
    np.add(canvas.power, heights[:, None], out=canvas.power, where=is_on, casting="same_kind")
    for time in times:
        # An edge has no S/N of its own. This is what a boxcar of 400 samples sees against the level around it.
        canvas.note(time, math.nan, 100 * heights**2, "step", name)


def gain_steps(canvas: Canvas) -> None:
    """An automatic gain control that steps by a fraction of a decibel, in all of the band or a part."""
    rng = canvas.rng
    heights = canvas.receiver.level * log_uniform(rng, 0.002, 0.1) * rng.choice([-1, 1]) * (canvas.patches(1) + 8) / 9
    if rng.random() < 0.3:
        heights[rng.integers(1, len(heights)) :] = 0
    _switch(canvas, np.sort(_times(canvas, 9)), heights, "gain step")


def noise_diode(canvas: Canvas) -> None:
    """A calibrator of a few per cent of the system's power, which is on for half of the time."""
    rng, duration = canvas.rng, canvas.header.duration
    heights = canvas.receiver.level * log_uniform(rng, 0.005, 0.1) * (canvas.patches(6) + 4) / 5
    spacing = duration / log_uniform(rng, 4, 40)
    _switch(canvas, np.arange(rng.uniform(0, spacing), duration, spacing), heights, "noise diode")


# Each kind, and how common it is.
KINDS = {
    sparks: 4,
    mains: 1.5,
    keyed_carriers: 2,
    blips: 3,
    coincidences: 0.5,
    radar: 1.5,
    kinked_sweeps: 0.7,
    solar_bursts: 0.7,
    gain_steps: 1,
    noise_diode: 0.6,
}
# Training needs more of the kinds that most often pass for bursts.
DECEPTIVE = KINDS | {mains: 0.7, blips: 1.5, coincidences: 3, radar: 3, kinked_sweeps: 2.5, solar_bursts: 2.5}
