"""What headers leave open or get wrong about their samples: the order of bits, the sign, and Stokes parameters."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from sps.base.spectra import Samples
from sps.base.tables import Floats
from sps.io.raw.filterbank import Filterbank
from sps.io.raw.psrfits import Psrfits

RawFile: TypeAlias = Filterbank | Psrfits

_TEST_CELLS = 1 << 20  # samples that the order of bits is judged on
# Student's t, and the fewest seams for it: chance passes under once in a thousand files.
_SURE, _FEWEST_SEAMS = 6.0, 7


class Recoding(NamedTuple):
    """Another way to read a file's samples. Applied twice, it changes nothing."""

    applies: Callable[[RawFile], bool]
    apply: Callable[[RawFile], RawFile]
    words: Callable[[RawFile], str]  # how a file is being read, to follow "read with"


BIT_ORDER = Recoding(
    lambda file: file.packing.bits < 8,
    lambda file: replace(file, packing=replace(file.packing, low_bits_first=not file.packing.low_bits_first)),
    lambda file: f"the first channel of each byte in its {'lowest' if file.packing.low_bits_first else 'highest'} bits",
)
STOKES = Recoding(
    lambda file: file.packing.n_polarisations > 1,
    lambda file: replace(file, n_summed=3 - file.n_summed),
    lambda file: "the first polarisation as Stokes I" if file.n_summed == 1 else "the first two polarisations summed",
)
SIGN = Recoding(
    lambda file: file.packing.bits in (8, 16),
    lambda file: replace(file, packing=replace(file.packing, dtype=file.packing.dtype.translate({105: "u", 117: "i"}))),
    lambda file: "signed samples" if "i" in file.packing.dtype else "unsigned samples",
)


def has_other_bit_order(file: RawFile) -> bool:
    """Tell if the data alone show that the bits are in the other order. White noise on a flat bandpass cannot.

    The wrong order keeps the neighbours within a byte, but at each seam between bytes it joins distant channels.
    """
    header, per_byte = file.header, 8 // file.packing.bits
    if per_byte < 2 or header.n_channels % per_byte or header.n_channels // per_byte <= _FEWEST_SEAMS:
        return False
    values = file.read(0, min(max(_TEST_CELLS // header.n_channels, 256), header.n_samples))
    by_byte = np.nan_to_num(values, posinf=0, neginf=0).reshape(len(values), -1, per_byte)
    firsts, lasts = by_byte[:, :, 0], by_byte[:, :, -1]
    as_read = _unlikeness(lasts[:, :-1], firsts[:, 1:])
    other = _unlikeness(firsts[:, :-1], lasts[:, 1:])
    gains = as_read - other
    errors = gains.std(axis=1, ddof=1) / np.sqrt(gains.shape[1])
    return bool((gains.mean(axis=1) > _SURE * errors).any() and (gains.mean(axis=1) >= -2 * errors).all())


def _unlikeness(left: Samples, right: Samples) -> Floats:
    """For pairs of channels, three rows: how far they differ in level, in noise, and from being correlated."""
    sides = np.array([left, right], np.float64)
    levels, noises = sides.mean(axis=1), sides.std(axis=1)
    covariance = (sides - levels[:, None]).prod(axis=0).mean(axis=0)
    scale = np.where(noises.prod(axis=0) > 0, noises.prod(axis=0), np.inf)
    # The roots keep one step in the bandpass from outweighing all the other seams.
    return np.array([np.ptp(levels, axis=0) ** 0.5, np.ptp(noises, axis=0) ** 0.5, -covariance / scale])
