"""Breakthrough Listen's filterbanks in HDF5, as blimpy and rawspec write them.

The dataset `data` is (time, IF, channel), and its attributes are SIGPROC's keywords.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

from sps.base.sky import Position
from sps.base.spectra import RawFile
from sps.errors import InputError
from sps.io.raw.encoding import count_summed
from sps.io.raw.filterbank import header_of, position_of, shape_of
from sps.io.raw.hdf5 import Hdf5Spectra, check_dataset, is_hdf5, number_of, opened_hdf5, text_of

_NUMBERS = ("fch1", "foff", "tsamp", "tstart", "telescope_id", "data_type", "refdm", "barycentric")


def is_breakthrough(path: Path, opening: bytes) -> bool:
    """Tell such a file by the class that it states."""
    if not is_hdf5(opening):
        return False
    with opened_hdf5(path) as file:
        return text_of(file, "CLASS") == "FILTERBANK"


def open_breakthrough(path: Path) -> RawFile:
    """Read a file's keywords. The dataset's own shape and type count, since a cut-out may keep its source's."""
    with opened_hdf5(path) as file:
        if "data" not in file:
            raise InputError(path, "it is a filterbank in HDF5, but has no dataset named data")
        dataset = file["data"]
        check_dataset(dataset, 3, path)
        n_samples, n_ifs, n_channels = dataset.shape
        keys: dict[str, Any] = {name: value for name in _NUMBERS if (value := number_of(dataset, name)) is not None}
        keys |= {"nchans": n_channels, "nifs": n_ifs, "nbits": 32, "source_name": text_of(dataset, "source_name")}
        position = _position(number_of(dataset, "src_raj") or 0.0, number_of(dataset, "src_dej") or 0.0)
    shape_of(keys, path)
    header, order = header_of(keys, path, n_samples if n_ifs else 0, position)
    spectra = Hdf5Spectra(header, "data", order)
    return replace(spectra, n_summed=count_summed(n_ifs, n_samples, spectra.read_ifs))


def _position(ra: float, dec: float) -> Position | None:
    """Convert decimal hours and degrees. Larger numbers can only be SIGPROC's hhmmss.s, copied as they were."""
    if abs(ra) > 24 or abs(dec) > 90:
        return position_of(ra, dec)
    return Position.wrapped(15 * ra, dec) if ra or dec else None
