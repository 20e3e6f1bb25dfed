"""Signals drawn in time and frequency without noise, and the truth of each."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sps._core import _burst
from sps.base.tables import Array, Floats, Table, table_of
from sps.physics import dispersion_delay
from sps.simulate.bursts import BURST
from sps.simulate.draws import Rng
from sps.simulate.filterbanks.receiver import Receiver
from sps.simulate.tiles import FWHM

# A signal is described as `sps inject` describes a burst. Its `snr` is a perfect filter's, in the clean channels and
# within the file, after digitising. Its band holds 90% of the square of that.
# `kind` is burst, impulse, carrier, chirp or step, or "sweep" for a track that is none of these. `name` says more.
# Bursts of one `source` have one DM. Interference has source 0.
SIGNAL = np.dtype([*BURST.descr, ("kind", "U8"), ("name", "U40"), ("source", "i8")])
# Where a signal is in one channel: its middle and its standard deviation in seconds, and the square of its S/N.
TRACK = np.dtype([("time", "f8"), ("sigma", "f4"), ("energy", "f4")])


class Component(NamedTuple):
    """A Gaussian in each channel. Times are in seconds, and each field is a number or has one for each channel."""

    arrival: Floats
    width: Floats | float  # at half height
    fluence: Floats | float
    tail: Floats | float = 0.0
    plateau: float = 0.0  # the length of a boxcar that it is smoothed by, which gives it a flat top


class Canvas:
    """Power by channel and sample, in units of one sample's noise, and what has been drawn in it."""

    def __init__(self, receiver: Receiver, rng: Rng) -> None:
        self.receiver, self.header, self.rng = receiver, receiver.header, rng
        self.frequencies = self.header.frequencies
        self.delays = dispersion_delay(1.0, self.frequencies, self.header.band.high)  # for each unit of DM
        self.clean = ~(receiver.blanked | receiver.loud)
        self.power = np.zeros((self.header.n_channels, self.header.n_samples), np.float32)
        self.n_sources = 0
        self._rows: list[Table] = [np.zeros(0, SIGNAL)]
        self._tracks: list[Array] = []

    @property
    def signals(self) -> Table:
        """A SIGNAL row for each signal."""
        return np.concatenate(self._rows)

    @property
    def tracks(self) -> Array:
        """TRACK values, by signal and channel."""
        return np.array(self._tracks, TRACK).reshape(-1, self.header.n_channels)

    def draw(self, components: Sequence[Component], snr: float, kind: str, name: str, **truth: float) -> None:
        """Add one signal, scaled to this S/N before clipping. `truth` fills further columns of its row."""
        starts, values = self._sampled(components)
        samples = starts[:, None] + np.arange(values.shape[1])
        squares = np.square(values).sum(axis=1)
        # A signal that lies mostly in spoilt channels is not made brighter to make up for it.
        values *= snr / self.receiver.efficiency / math.sqrt(max(squares @ self.clean, squares.sum() / 2, 1e-200))
        inside = (samples >= 0) & (samples < self.header.n_samples)
        self.power[np.nonzero(inside)[0], samples[inside]] += values[inside]

        # A Gaussian of area A and standard deviation s has A^2 / (2 sqrt(pi) s) for the sum of its squares.
        squares = np.maximum(values**2, 1e-200)
        sigmas = values.sum(axis=1) ** 2 / squares.sum(axis=1) / (2 * math.sqrt(math.pi))
        middles = np.average(samples + 0.5, axis=1, weights=squares)
        energies = np.square(self.receiver.response(values) * inside).sum(axis=1)
        sample_time = self.header.sample_time
        self.note(middles * sample_time, np.maximum(sigmas, 0.28) * sample_time, energies, kind, name, **truth)

    def note(
        self, times: Floats | float, sigmas: Floats | float, energies: Floats, kind: str, name: str, **truth: float
    ) -> None:
        """Record the truth of a signal that has been added. A sigma of NaN is for an edge, which has every width."""
        track = table_of(TRACK, len(energies), time=times, sigma=sigmas, energy=energies * ~self.receiver.blanked)
        seen = energies * np.maximum(self.clean, 1e-6) + 1e-30  # so that even a signal in no clean channel has a band
        first, last = np.searchsorted(seen.cumsum(), np.array([0.05, 0.95]) * seen.sum())
        row = table_of(BURST, 1, snr=math.sqrt(seen.sum()), dm=0, time=np.average(track["time"], weights=seen))
        signal = np.zeros(1, SIGNAL)
        signal[list(BURST.names or ())] = row
        signal["seen_width"] = FWHM * np.average(track["sigma"], weights=seen)
        signal["freq_high"], signal["freq_low"] = self.frequencies[[first, last]]
        signal["band_share"] = min((last + 1 - first) / 0.9 / len(seen), 1)
        for column, value in {"kind": kind, "name": name, **truth}.items():
            signal[column] = value
        self._rows.append(signal)
        self._tracks.append(track)

    def _sampled(self, components: Sequence[Component]) -> tuple[Array, Floats]:
        """Return each channel's first sample, and the signal by channel and sample from there on."""
        shapes = []
        for part in components:
            # A track is smeared by the time that it takes to cross one channel.
            smear = abs(np.gradient(part.arrival)) + part.plateau
            columns = np.broadcast_arrays(part.arrival, part.width / FWHM, smear, part.tail)
            shapes.append(np.array(columns) / self.header.sample_time)
        arrivals, sigmas, smears, tails = np.stack(shapes, axis=1)
        reach = 4 * sigmas + smears / 2
        starts = np.floor((arrivals - reach).min(axis=0)).astype(np.int64)
        length = min(math.ceil((arrivals + reach + 5 * tails - starts).max()) + 1, self.header.n_samples // 2)
        values, profiles = np.zeros((2, len(starts), length))
        for row, part in enumerate(components):
            _burst.render(arrivals[row] - starts, sigmas[row], smears[row], tails[row], profiles)
            values += profiles * np.reshape(part.fluence, (-1, 1))
        return starts, values

    def hump(self, centre: float, extent: float) -> Floats:
        """A Gaussian spectrum, with its middle and its width at half height in MHz."""
        return np.asarray(np.exp(-0.5 * ((self.frequencies - centre) * FWHM / extent) ** 2))

    def patches(self, count: float) -> Floats:
        """A spectrum of mean 1 with about so many bright patches, as scintillation or reflections give."""
        lags = np.arange(4 * len(self.frequencies))
        echoes = self.rng.standard_normal((len(lags), 2)) @ [1, 1j] * np.exp(-lags / (4 * count))
        spectrum = abs(np.fft.fft(echoes)[: len(self.frequencies)]) ** 2
        return np.asarray(spectrum / spectrum.mean())


def overlaps(tracks: Array, times: Floats, sigma: float) -> Floats:
    """The S/N that each signal can give to a filter of this standard deviation, at a time in each channel.

    The filter is free to weigh the channels, so a track that only crosses a bright signal still gets a part of it.
    """
    sigmas = np.nan_to_num(tracks["sigma"], nan=2 * sigma)
    variances = sigmas**2 + sigma**2
    shares = 2 * sigma * sigmas / variances * np.exp(-np.minimum((tracks["time"] - times) ** 2 / variances, 50))
    return np.asarray(np.sqrt((shares * tracks["energy"]).sum(axis=1)))
