"""The model of a burst: a Gaussian in time that is dispersed, smeared within each channel, and scattered.

The same model, along other tracks through time and frequency, describes interference.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from sps._core import _burst
from sps.base.spectra import Header
from sps.base.tables import Array, Floats, Rows
from sps.confirm.cutout import Cutout
from sps.physics import DISPERSION_CONSTANT, dispersion_delay

FWHM = math.sqrt(8 * math.log(2))  # standard deviations in a Gaussian's width at half height
SCATTERING_INDEX = -4.0  # of a thin screen


class Shape(NamedTuple):
    """Where a signal lies, and its profile."""

    time: float  # seconds: the middle of the Gaussian in the top channel
    dm: float
    width: float  # seconds at half height, without smearing or scattering
    scattering: float = 0.0  # seconds: the tail's 1/e time in the middle of the band
    slope: float = 0.0  # seconds later for each MHz lower, as a radar sweeps
    smearing: float = 1.0  # the share that is left of the smearing within a channel that the header implies


class Sweeps(NamedTuple):
    """How a shape's fields act on each channel, or on average on each subband."""

    frequency: Floats  # MHz
    delay: Floats  # seconds after the top channel, for each unit of DM
    drop: Floats  # MHz below the top channel
    smear: Floats  # seconds across one channel, for each unit of DM
    tail: Floats  # the scattering, as a multiple of that in the middle of the band
    channel_width: Floats  # MHz

    @classmethod
    def of(cls, header: Header) -> Self:
        """Work them out for each channel."""
        frequencies, (low, high) = header.frequencies, header.band
        delay = dispersion_delay(1.0, frequencies, high)
        widths = np.full(len(frequencies), header.channel_width)
        smear = 2 * DISPERSION_CONSTANT * widths / frequencies**3
        tail = (2 * frequencies / (low + high)) ** SCATTERING_INDEX
        return cls(frequencies, delay, high - frequencies, smear, tail, widths)

    def arrivals(self, shape: Shape) -> Floats:
        """The seconds at which the middle of the Gaussian arrives."""
        return np.asarray(shape.time + shape.dm * self.delay + shape.slope * self.drop)

    def smears(self, shape: Shape, header: Header) -> Floats:
        """The seconds that the signal takes to cross one channel."""
        dm = shape.smearing * (shape.dm - header.coherent_dm)
        return np.asarray(abs(dm * self.smear + shape.slope * self.channel_width))


class Model:
    """Draws shapes on the subbands of a cutout, with the smearing that those really have."""

    def __init__(self, cutout: Cutout, edges: Rows, channels: Sweeps | None = None) -> None:
        header = cutout.header
        channels = channels or Sweeps.of(header)
        self.header, self.bin_time, self.n_bins = header, cutout.bin_time, cutout.rows.shape[1]
        sizes, firsts = np.diff(edges), edges[:-1] - edges[0]
        columns = np.array([*channels, cutout.starts])[:, edges[0] : edges[-1]]
        means = np.add.reduceat(columns, firsts, axis=1) / sizes
        self.sweeps, self.starts = Sweeps(*means[:-1]), means[-1]
        # A track that the cutout does not follow exactly is smeared within each subband.
        delay, drop, start = (columns - np.repeat(means, sizes, axis=1))[[1, 2, -1]]
        pairs = [delay * delay, 2 * delay * drop, drop * drop, -2 * delay * start, -2 * drop * start, start * start]
        moments = np.add.reduceat(np.array(pairs), firsts, axis=1) / sizes
        sweeps = self.sweeps
        self._terms = np.array(
            [self.starts, sweeps.delay, sweeps.drop, sweeps.smear, sweeps.channel_width, sweeps.tail, *moments]
        ).T.copy()

    def in_bins(self, shapes: Floats) -> Floats:
        """The arrivals, standard deviations, smears and tails of shapes that are rows, each by shape and subband."""
        out = np.empty((4, len(shapes), len(self._terms)))
        _burst.place(shapes, self._terms, self.header.coherent_dm, self.bin_time, out)
        return out

    def profiles(self, shape: Shape, oversampling: int = 1) -> Floats:
        """Draw one shape, by subband and bin, with unit area in each subband.

        Scattering takes the flux to be even within a bin, which widens a narrow pulse. `oversampling` lessens that.
        """
        arrivals, sigmas, smears, tails = self.in_bins(np.array([shape], float))[:, 0] * oversampling
        out: Array = np.empty((len(arrivals), self.n_bins * oversampling))
        _burst.render(arrivals, sigmas, smears, tails, out)
        return (
            (out.reshape(-1, oversampling) @ np.ones(oversampling)).reshape(len(out), -1) if oversampling > 1 else out
        )
