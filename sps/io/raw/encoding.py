"""What headers leave open or get wrong about their samples: the order of bits and bytes, sign, size and Stokes I."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from sps.base.spectra import Header, RawFile, Samples
from sps.base.tables import Floats
from sps.io.raw.packing import PackedFile

# These sizes say how much of a file is read to judge it.
_BIT_ORDER_SAMPLES = 1 << 20
_SAMPLES_A_PLACE, _PLACES, _FILES = 1 << 15, 4, 8
_BANDPASS_SPECTRA, _BANDPASS_CHANNELS = 256, 4096
_FEWEST_SPECTRA = 64  # a bandpass of fewer is too noisy to be judged
# The order of bits is changed at this Student's t, over at least this many boundaries between bytes. Noise passes
# that in under one file of a thousand.
_SURE_T, _FEWEST_BOUNDARIES = 6.0, 7
# These two are tuned. Another reading must have half the wraps or half the noise of the stated one, and some wraps
# to spare. Lower values would mend more headers, and overrule some that are right.
_CLEARLY, _SPARE_WRAPS = 2.0, 20
# A 32-bit float reaches 2 to the power of 127, so samples up to this power leave space for squares and their sums.
_LARGEST_POWER = 45


class Recoding(NamedTuple):
    """Another way to read a file's samples. Applied twice, it changes nothing."""

    suits: Callable[[PackedFile], bool]
    change: Callable[[PackedFile], PackedFile]
    describe: Callable[[PackedFile], str]

    def applies(self, data: RawFile) -> bool:
        """Tell if these data could be read in this other way."""
        return all(isinstance(file, PackedFile) and self.suits(file) for file in data.files)

    def apply(self, data: RawFile) -> RawFile:
        """Return the data, read in the other way. Those of their files that it does not suit stay as they are."""
        return data.with_each_file(lambda file: self.change(cast(PackedFile, file)) if self.applies(file) else file)

    def words(self, data: RawFile) -> str:
        """Say how the data are being read, in words that follow "read with"."""
        return self.describe(cast(PackedFile, data.files[0]))


def _with_swapped_type(file: PackedFile, letters: str) -> PackedFile:
    """Exchange two letters in NumPy's name for the type of a file's samples."""
    dtype = file.packing.dtype.translate(str.maketrans(letters, letters[::-1]))
    return replace(file, packing=replace(file.packing, dtype=dtype))


BIT_ORDER = Recoding(
    lambda file: file.bits < 8,
    lambda file: replace(file, packing=replace(file.packing, low_bits_first=not file.packing.low_bits_first)),
    lambda file: f"the first channel of each byte in its {'lowest' if file.packing.low_bits_first else 'highest'} bits",
)
BYTE_ORDER = Recoding(
    lambda file: file.bits > 8,
    lambda file: _with_swapped_type(file, "<>"),
    lambda file: "little-endian samples" if "<" in file.packing.dtype else "big-endian samples",
)
STOKES = Recoding(
    lambda file: file.packing.n_polarisations > 1,
    lambda file: replace(file, n_summed=3 - file.n_summed),
    lambda file: "the first polarisation as Stokes I" if file.n_summed == 1 else "the first two polarisations summed",
)
SIGN = Recoding(
    lambda file: file.bits in (8, 16),
    lambda file: _with_swapped_type(file, "iu"),
    lambda file: "signed samples" if "i" in file.packing.dtype else "unsigned samples",
)


def has_other_sign(data: RawFile) -> bool:
    """Tell if the samples show that they are signed where they are read as unsigned, or the reverse.

    Read with the wrong sign, noise runs off one end of the integers' range and comes back at the other.
    """
    if not SIGN.applies(data):
        return False
    as_read = other = 0
    for file in cast(tuple[PackedFile, ...], data.files[:_FILES]):
        as_read += _count_wraps(file)
        other += _count_wraps(SIGN.change(file))
    return as_read > _CLEARLY * other + _SPARE_WRAPS


def _count_wraps(file: PackedFile) -> int:
    """Count the jumps between the ends of the range that would be ordinary steps of noise if the ends were joined."""
    span = 2**file.bits
    ceiling = np.iinfo(np.dtype(file.packing.dtype)).max
    count = 0
    for values in _excerpts(file.stored, file.header):
        jumps = abs(np.diff(values, axis=0))
        steps = np.minimum(jumps, span - jumps)
        is_noise = steps <= 4 * np.median(steps, axis=0) + 2
        # Interference that saturates a faint channel also jumps from end to end.
        is_saturated = np.maximum(values[1:], values[:-1]) == ceiling
        count += int(((jumps > span / 2) & is_noise & ~is_saturated).sum())
    return count


def has_other_byte_order(file: PackedFile) -> bool:
    """Tell if the samples show that their bytes are swapped, which makes small steps of noise into large ones."""

    def roughness(reading: PackedFile) -> float:
        # The step is measured on a logarithmic scale for floats, whose swapped bytes can stand for any size.
        steps = []
        for values in _excerpts(reading.stored, reading.header):
            if reading.bits == 32:
                values = np.frexp(values)[1].astype(np.float32)
            jumps = abs(np.diff(values, axis=0))
            steps.append(np.minimum(jumps, 2**reading.bits - jumps).mean())
        return float(sum(steps))

    with np.errstate(invalid="ignore"):
        return roughness(file) > _CLEARLY * roughness(BYTE_ORDER.change(file))


def exponent_for(read: Callable[[int, int], NDArray[Any]], header: Header) -> int:
    """Return the power of two that brings samples to a size near 1, or 0 if their squares fit in 32-bit floats."""
    sizes = [abs(values[np.isfinite(values) & (values != 0)]) for values in _excerpts(read, header)]
    if not any(map(len, sizes)):
        return 0
    power = int(np.median(np.frexp(np.concatenate(sizes))[1]))
    return -power if abs(power) > _LARGEST_POWER else 0


def _excerpts(read: Callable[[int, int], NDArray[Any]], header: Header) -> list[NDArray[Any]]:
    """Read short runs of spectra from all through the data, since their start may be blank."""
    length = max(_SAMPLES_A_PLACE // header.n_channels, 16)
    firsts = range(0, header.n_samples, max(-(-header.n_samples // _PLACES), length))
    runs = [read(first, min(length, header.n_samples - first)) for first in firsts]
    return [run for run in runs if len(run) > 1]


def has_other_bit_order(data: RawFile) -> bool:
    """Tell if the samples show that their bits are in the other order. White noise on a flat bandpass cannot.

    Neighbouring channels are alike. The wrong order keeps the neighbours within a byte, but at each boundary between
    bytes it puts distant channels side by side.
    """
    if not BIT_ORDER.applies(data):
        return False
    file = data.files[0]
    header, per_byte = file.header, 8 // file.bits
    if header.n_channels % per_byte or header.n_channels // per_byte <= _FEWEST_BOUNDARIES:
        return False
    values = file.read(0, min(max(_BIT_ORDER_SAMPLES // header.n_channels, _BANDPASS_SPECTRA), header.n_samples))
    by_byte = np.nan_to_num(values, posinf=0, neginf=0).reshape(len(values), -1, per_byte)
    firsts, lasts = by_byte[:, :, 0], by_byte[:, :, -1]
    as_read = _unlikeness(lasts[:, :-1], firsts[:, 1:])
    other = _unlikeness(firsts[:, :-1], lasts[:, 1:])
    gains = as_read - other
    means = gains.mean(axis=1)
    errors = gains.std(axis=1, ddof=1) / np.sqrt(gains.shape[1])
    # One of the three measures must be sure of the other order, and none may speak against it.
    return bool((means > _SURE_T * errors).any() and (means >= -2 * errors).all())


def _unlikeness(left: Samples, right: Samples) -> Floats:
    """Measure pairs of channels in three rows: their difference in level, in noise, and minus their correlation."""
    sides = np.array([left, right], np.float64)
    levels, noises = sides.mean(axis=1), sides.std(axis=1)
    covariance = (sides - levels[:, None]).prod(axis=0).mean(axis=0)
    scale = np.where(noises.prod(axis=0) > 0, noises.prod(axis=0), np.inf)
    # The square roots keep one step in the bandpass from outweighing all the other boundaries.
    return np.array([np.ptp(levels, axis=0) ** 0.5, np.ptp(noises, axis=0) ** 0.5, -covariance / scale])


def count_summed(n_ifs: int, n_samples: int, read_ifs: Callable[[int, int, slice, int], Samples]) -> int:
    """Tell how many leading IFs add up to total intensity: two polarisations, or Stokes I alone.

    SIGPROC's keywords do not say which. `read_ifs(first, count, channels, n_ifs)` gives (time, IF, channel).
    """
    if n_ifs <= 2:
        return n_ifs
    ifs = read_ifs(0, min(n_samples, _BANDPASS_SPECTRA), slice(_BANDPASS_CHANNELS), 3)
    # A power is never negative, but Stokes Q can be.
    if (ifs[:, 1] < 0).any() and not (ifs[:, 0] < 0).any():
        return 1
    if len(ifs) < _FEWEST_SPECTRA:
        return 2
    # Stored with an offset, Q has the level of U. A second polarisation would have the bandpass of the first.
    with np.errstate(over="ignore", invalid="ignore"):
        first, second, third = ifs.mean(axis=0, dtype=float)
        noise = np.median(ifs[:, 0].std(axis=0, dtype=float))
        is_stokes = np.median(abs(second - first)) > max(noise, 5 * np.median(abs(second - third)))
    return 1 if is_stokes else 2
