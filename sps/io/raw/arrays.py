"""Spectra that a program hands over as an array. This is also the way in for any format that is not read."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sps.base.sky import Position
from sps.base.spectra import ALL, MAX_CHANNELS, Header, RawFile, Samples, plausible_mjd
from sps.base.tables import Floats
from sps.base.units import has_unit, in_unit
from sps.errors import InputError
from sps.io.raw.encoding import exponent_for

_NAME = "spectra"  # stands for a file's name, in messages and as the beam's name
# Plain numbers outside these limits are far more likely to be in another unit. The ionosphere reflects waves below
# about 10 MHz, and no dispersed pulse is sought above 1 THz or in samples of over half a minute.
_LOWEST_TOP, _HIGHEST_TOP = 10.0, 1e6  # MHz
_LONGEST_SAMPLE = 30.0  # seconds


class Spectra:
    """Total intensity against time and frequency, for `sps.search`.

    The data are read a piece at a time. They are never changed, and never copied whole.

    Parameters
    ----------
    data : array of shape (time, channel)
        Real numbers of any type: a NumPy array, a memmap, an HDF5 dataset, or anything else that has a `shape` and a
        `dtype` and can be sliced. Samples that are NaN or masked are left out.
    freqs : array
        The centre of each channel in MHz, rising or falling.
    sample_time : float or numpy.timedelta64
        Seconds from one spectrum to the next.
    mjd : float, numpy.datetime64 or astropy Time, optional
        UTC at the telescope when the first sample begins.
    position : (ra, dec) or astropy SkyCoord, optional
        Where the beam points, in degrees or as sexagesimal text.
    site : str, (latitude, longitude, height) or astropy EarthLocation, optional
        The telescope's name, or its place in degrees and metres.

    `freqs` and `sample_time` may also be astropy quantities, in any unit of their kind.

    Raises
    ------
    InputError
        If the array is transposed, or a number cannot be in the unit that is expected.
    """

    def __init__(
        self,
        data: Any,
        freqs: ArrayLike,
        sample_time: float,
        mjd: float | None = None,
        position: Any = None,
        site: Any = None,
    ) -> None:
        try:
            self.freqs = _frequencies(freqs)
            self.data = _checked(data, len(self.freqs))
            self.sample_time = _sample_time(sample_time)
            self.mjd = _mjd(mjd)
            self.position = _position(position)
            self.site = _site(site)
        except (TypeError, ValueError) as error:
            raise InputError(_NAME, str(error)) from None
        as_file(self)  # which holds the numbers to the limits of any raw data

    def __repr__(self) -> str:
        n_samples, n_channels = self.data.shape
        band = f"{self.freqs.min():g}-{self.freqs.max():g} MHz"
        return f"<Spectra: {n_samples:,} samples of {self.sample_time:g} s, {n_channels:,} channels at {band}>"


@dataclass(frozen=True, eq=False)
class _Array(RawFile):
    """An array, behind the interface of a file. It belongs to one process: pickling would copy it whole."""

    data: Any
    order: NDArray[np.intp]  # the array's channels, from the highest frequency down
    exponent: int = 0  # wider floats are multiplied by 2 to this power, to bring them into the range of 32 bits

    def read_inside(self, first: int, count: int, channels: slice) -> Samples:
        window = self.cut(first, count, channels)
        with np.errstate(over="ignore", invalid="ignore"):
            if self.exponent:
                window = np.ldexp(window, self.exponent)
            return np.ascontiguousarray(np.ma.filled(window.astype(np.float32, copy=False), np.nan))

    def bytes_inside(self, first: int, count: int, channels: slice) -> NDArray[np.uint8] | None:
        if self.data.dtype != np.uint8 or np.ma.isMaskedArray(self.data):
            return None
        return np.ascontiguousarray(self.cut(first, count, channels))

    def cut(self, first: int, count: int, channels: slice = ALL) -> NDArray[Any]:
        """Copy a window. Only rising slices are asked of the data, since an HDF5 dataset takes no others."""
        wanted = self.order[channels]
        if not len(wanted):
            return np.empty((count, 0), self.data.dtype)
        low, high = int(wanted.min()), int(wanted.max()) + 1
        try:
            window = self.data[first : first + count, low:high]
        except (OSError, RuntimeError, ValueError) as error:
            raise InputError(_NAME, f"the data cannot be read; has their file been closed? ({error})") from None
        if not np.ma.isMaskedArray(window):
            window = np.asarray(window)
        return window.take(wanted - low, axis=1)  # type: ignore[no-any-return]


def as_file(spectra: Spectra) -> RawFile:
    """Return spectra behind the interface through which files are read."""
    order = np.argsort(-spectra.freqs)
    header = Header(
        Path(_NAME),
        spectra.freqs[order],
        spectra.sample_time,
        n_samples=int(spectra.data.shape[0]),
        start=spectra.mjd,
        position=spectra.position,
        telescope=spectra.site or "",
        ascending=bool(spectra.freqs[0] < spectra.freqs[-1]),
    )
    array = _Array(header, spectra.data, order)
    dtype = np.dtype(spectra.data.dtype)
    if dtype.kind == "f" and dtype.itemsize > 4:
        return replace(
            array, exponent=exponent_for(lambda first, count: np.ma.filled(array.cut(first, count), 0), header)
        )
    return array


def _checked(data: Any, n_channels: int) -> Any:
    if not (hasattr(data, "shape") and hasattr(data, "dtype")):
        data = np.asarray(data)
    shape = tuple(data.shape)
    if len(shape) != 2:
        advice = "; pick Stokes I, or sum the two polarisations" if len(shape) == 3 else ""
        raise ValueError(f"data should be (time, channel), but has the shape {shape}{advice}")
    if np.dtype(data.dtype).kind not in "biuf":
        advice = "; for voltages, give abs(data)**2" if np.dtype(data.dtype).kind == "c" else ""
        raise ValueError(f"data should be real numbers, but is of type {data.dtype}{advice}")
    if shape[1] != n_channels:
        advice = "; it is transposed, so give data.T" if shape[0] == n_channels else ""
        raise ValueError(f"data should be (time, channel), but has the shape {shape} for {n_channels} freqs{advice}")
    return data


def _frequencies(freqs: Any) -> Floats:
    values = np.array(_converted(freqs, "MHz", "freqs"), np.float64)
    if values.ndim != 1 or not 1 <= len(values) <= MAX_CHANNELS or not np.isfinite(values).all():
        raise ValueError(f"freqs should be one number for each of 1 to {MAX_CHANNELS} channels")
    top = values.max()
    if not has_unit(freqs) and not _LOWEST_TOP <= top <= _HIGHEST_TOP:
        guess = "GHz" if top < _LOWEST_TOP else "Hz"
        raise ValueError(f"freqs should be in MHz, but the highest is {top:g}: are they in {guess}?")
    return values


def _sample_time(sample_time: Any) -> float:
    if _kind_of(sample_time) == "m":  # as from the times of an xarray
        return float(sample_time / np.timedelta64(1, "s"))
    seconds = _converted(sample_time, "s", "sample_time")
    if np.ndim(seconds) != 0:
        raise ValueError("sample_time should be one number: the seconds from one spectrum to the next")
    if not has_unit(sample_time) and float(seconds) > _LONGEST_SAMPLE:
        raise ValueError(f"sample_time should be in seconds, but is {seconds:g}: if that is meant, give it with a unit")
    return float(seconds)


def _kind_of(value: Any) -> str:
    """Return NumPy's letter for a value's type: "m" for a span of time, and "M" for a date."""
    return str(getattr(getattr(value, "dtype", None), "kind", ""))


def _converted(value: Any, unit: str, name: str) -> Any:
    try:
        return in_unit(value, unit)
    except ValueError as error:
        raise ValueError(f"{name} {error}") from None


def _mjd(mjd: Any) -> float | None:
    if mjd is None:
        return None
    if _kind_of(mjd) == "M":
        mjd = (mjd - np.datetime64("1858-11-17")) / np.timedelta64(1, "D")
    days = float(mjd.utc.mjd if hasattr(mjd, "utc") else mjd)
    if plausible_mjd(days) is None:
        raise ValueError(f"mjd should be a Modified Julian Date, such as 60000.5, but is {days:g}")
    return days


def _position(position: Any) -> Position | None:
    if position is None:
        return None
    if hasattr(position, "icrs"):
        return Position.wrapped(float(position.icrs.ra.deg), float(position.icrs.dec.deg))
    angles = position.split() if isinstance(position, str) else position
    if not hasattr(angles, "__len__") or len(angles) != 2:
        raise ValueError("position should be (ra, dec), in degrees or as sexagesimal text")
    ra, dec = (_converted(angle, "degrees", "position") if has_unit(angle) else angle for angle in angles)
    return Position.given(ra, dec)


def _site(site: Any) -> str | None:
    """Write a site as the setting `site` takes it."""
    if site is None or isinstance(site, str):
        return site
    if hasattr(site, "geodetic"):
        site = site.lat.deg, site.lon.deg, site.height.to_value("m")
    numbers = [float(number) for number in site]
    if len(numbers) not in (2, 3) or not all(map(math.isfinite, numbers)):
        raise ValueError("site should be a name, or (latitude, longitude, height) in degrees and metres")
    return ",".join(f"{number:.10g}" for number in numbers)
