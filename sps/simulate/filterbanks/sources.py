"""What the sky gives: lone bursts, pulsars, repeaters and slow transients."""

import math
from typing import NamedTuple

import numpy as np

from sps.base.tables import Floats
from sps.simulate.draws import log_uniform, pick
from sps.simulate.filterbanks.canvas import Canvas, Component

_MOST_PULSES = 40  # of one source. More would cost time, and teach nothing new.


class Emitter(NamedTuple):
    """The shape of a source's bursts, at time 0."""

    name: str
    dm: float
    width: float
    scattering: float
    components: list[Component]

    def emit(self, canvas: Canvas, time: float, snr: float) -> None:
        """Add a burst of the newest source, which reaches the top channel at this time."""
        parts = [part._replace(arrival=part.arrival + time) for part in self.components]
        truth = {"time": time, "dm": self.dm, "width": self.width, "scattering": self.scattering}
        canvas.draw(parts, snr, "burst", self.name, source=canvas.n_sources, **truth)


def random_emitter(canvas: Canvas, dm: float, width: float, look: str, prefix: str = "") -> Emitter:
    """Draw a shape that has one of the `_LOOKS`."""
    rng, frequencies = canvas.rng, canvas.frequencies
    low, high = canvas.header.band
    relative = frequencies / ((low + high) / 2)
    arrival = dm * canvas.delays
    spectrum = relative ** rng.normal(-1, 1.5)
    # The centre is drawn evenly in the logarithm, since a wide receiver sees most bursts in its lower part.
    odds = canvas.clean / frequencies
    centre = rng.choice(frequencies, p=odds / odds.sum())
    extent = min(high - low, 0.7 * centre)
    scattering = width * log_uniform(rng, 0.05, 1) * (rng.random() < 0.3)
    if look == "narrow-band":
        spectrum = canvas.hump(centre, extent * log_uniform(rng, 0.08, 0.6))
    elif look == "scintillating":
        spectrum = spectrum * canvas.patches(log_uniform(rng, 1, 40)) ** rng.uniform(1, 2)
    elif look == "scattered":
        scattering = min(width * log_uniform(rng, 2, 20), 60 * canvas.header.sample_time, arrival[-1] / 8)
    elif look == "unresolved":
        width, scattering = canvas.header.sample_time * log_uniform(rng, 0.02, 0.5), 0.0
    tail = scattering * relative ** rng.uniform(-4.4, -3.2)
    components = [Component(arrival, width * relative ** rng.uniform(-0.4, 0), spectrum, tail)]
    if look in ("drifting", "several peaks"):
        extent *= rng.uniform(0.2, 0.7)
        lags = width * np.cumsum(rng.uniform(1, 3, rng.integers(2, 5)))
        components = []
        for number, lag in enumerate(lags - lags.mean()):
            if look == "drifting":
                spectrum = canvas.hump(centre - extent * number * rng.uniform(0.15, 0.4), extent)
            strength = log_uniform(rng, 0.2, 1)
            components.append(Component(arrival + lag, width * rng.uniform(0.6, 1.3), strength * spectrum, tail))
    return Emitter(prefix + look, dm, width, scattering, components)


_LOOKS = {
    "plain": 3,
    "narrow-band": 2,
    "scintillating": 2,
    "scattered": 1.5,
    "unresolved": 1,
    "drifting": 1.5,
    "several peaks": 0.7,
}


def _dm_and_width(canvas: Canvas) -> tuple[float, float]:
    """Draw a DM, and a width that the sweep exceeds several times."""
    sample_time, sweep, highest = canvas.header.sample_time, canvas.delays[-1], canvas.receiver.highest_dm
    dm = log_uniform(canvas.rng, max(highest / 12, 8 * sample_time / sweep), highest)
    if canvas.rng.random() < 0.2:
        return dm, min(dm * sweep / log_uniform(canvas.rng, 2.5, 25), 60 * sample_time)
    return dm, log_uniform(canvas.rng, 0.7 * sample_time, min(15 * sample_time, dm * sweep / 8))


def _latest(canvas: Canvas, dm: float) -> float:
    """The last time at which a burst's sweep ends within the data."""
    return float(canvas.header.duration - dm * canvas.delays[-1])


def lone_bursts(canvas: Canvas, count: int, faintest: float, brightest: float) -> None:
    """Add unrelated bursts, one in each equal part of the time. The first or the last may be cut by the data's end."""
    rng = canvas.rng
    for slot in range(count):
        dm, width = _dm_and_width(canvas)
        time, prefix = (slot + rng.uniform(0.2, 0.8)) / count * _latest(canvas, dm), ""
        if slot in (0, count - 1) and count > 4 and rng.random() < 0.3:
            outside = rng.uniform(0, 0.5) * dm * canvas.delays[-1]
            time, prefix = _latest(canvas, dm) + outside if slot else -outside, "cut "
        canvas.n_sources += 1
        emitter = random_emitter(canvas, dm, width, pick(rng, _LOOKS), prefix)
        emitter.emit(canvas, time, log_uniform(rng, faintest, brightest))


def brilliant_bursts(canvas: Canvas) -> None:
    """Add a few bursts that may fill the digitiser."""
    lone_bursts(canvas, 3, 50, 4000)


def _pulse_train(canvas: Canvas, emitter: Emitter, period: float, snrs: Floats) -> None:
    """Add a pulse on each turn with these S/N, from a random time on. Each wanders a little in phase."""
    latest = _latest(canvas, emitter.dm)
    first = canvas.rng.uniform(0, max(latest - period * len(snrs), period))
    canvas.n_sources += 1
    for time, snr in zip(np.arange(first, latest, period), snrs, strict=False):
        emitter.emit(canvas, time + canvas.rng.normal(0, emitter.width / 6), snr)


def pulsar(canvas: Canvas) -> None:
    """Add a pulsar that shines on every turn. It may be very bright, fast, or so near that it hardly sweeps."""
    rng = canvas.rng
    dm, width = _dm_and_width(canvas)
    prefix = "pulsar, "
    if rng.random() < 0.3:
        dm, prefix = min(dm, width * log_uniform(rng, 1.5, 12) / canvas.delays[-1]), "nearby pulsar, "
    look = pick(rng, {"plain": 3, "scintillating": 2, "scattered": 1, "several peaks": 2})
    emitter = random_emitter(canvas, dm, width, look, prefix)
    smear = dm * np.diff(canvas.delays).mean()
    extent = math.hypot(width * (4 if look == "several peaks" else 1), smear, 2 * emitter.scattering)
    period = min(extent / log_uniform(rng, 0.004, 0.1), canvas.header.duration / 6)
    usual = log_uniform(rng, 8, 60) if rng.random() < 0.7 else log_uniform(rng, 60, 1000)
    _pulse_train(canvas, emitter, period, usual * rng.lognormal(0, rng.uniform(0.2, 0.9), _MOST_PULSES))


def storm(canvas: Canvas) -> None:
    """Add a repeater's bursts, each of its own shape. Some follow closely on another."""
    rng = canvas.rng
    dm, width = _dm_and_width(canvas)
    canvas.n_sources += 1
    time = 0.0
    for _ in range(_MOST_PULSES // 2):
        follows = time and rng.random() < 0.25
        time = time + width * log_uniform(rng, 8, 60) if follows else rng.uniform(0, _latest(canvas, dm))
        look = pick(rng, {"narrow-band": 1, "drifting": 1})
        emitter = random_emitter(canvas, dm, width * log_uniform(rng, 0.5, 2), look, "repeater, ")
        emitter.emit(canvas, time, min(6 * (1 + rng.pareto(1.1)), 1000))


def slow_transient(canvas: Canvas) -> None:
    """Add a few smooth pulses that are many samples wide, and sweep by little more than their width."""
    rng = canvas.rng
    dm = canvas.receiver.highest_dm * rng.uniform(0.3, 1)
    width = min(dm * canvas.delays[-1] / log_uniform(rng, 1, 8), canvas.header.duration / 80)
    emitter = random_emitter(canvas, dm, width, "plain", "slow transient, ")
    period = canvas.header.duration / rng.uniform(3, 6)
    _pulse_train(canvas, emitter, period, log_uniform(rng, 12, 150) * rng.lognormal(0, 0.4, 6))


def nothing(_canvas: Canvas) -> None:
    """Add no source."""


# What a file holds besides its lone bursts, and how often.
SKIES = {nothing: 4, brilliant_bursts: 2, pulsar: 2.5, storm: 1.2, slow_transient: 0.6}
