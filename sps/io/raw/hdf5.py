"""What the formats in HDF5 share: opening a file, reading its attributes, and reading a dataset of spectra."""

import importlib
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sps.base.spectra import RawFile, Samples
from sps.errors import InputError, cause_of
from sps.io.raw.compressed import is_compressed, unpacked
from sps.io.raw.packing import opened

_SIGNATURE = b"\x89HDF\r\n\x1a\n"


@dataclass(frozen=True, eq=False)
class Hdf5Spectra(RawFile):
    """A dataset of (time, channel) or (time, IF, channel). The file is opened anew for each read."""

    dataset: str
    order: NDArray[np.intp]  # the file's channels, from the highest frequency down
    n_summed: int = 1  # the leading IFs that add up to total intensity

    def read_inside(self, first: int, count: int, channels: slice) -> Samples:
        ifs = self.read_ifs(first, count, channels, self.n_summed)
        with np.errstate(over="ignore", invalid="ignore"):
            return ifs[:, 0] if self.n_summed == 1 else ifs[:, 0] + ifs[:, 1]

    def read_ifs(self, first: int, count: int, channels: slice, n_ifs: int) -> Samples:
        """Read (time, IF, channel) of the leading IFs."""
        wanted = self.order[channels]
        if not len(wanted):
            return np.empty((count, n_ifs, 0), np.float32)
        low, high = int(wanted.min()), int(wanted.max()) + 1
        with opened_hdf5(self.header.path) as file:
            dataset = file[self.dataset]
            load_filters(dataset, self.header.path)
            if dataset.ndim == 2:
                values = dataset[first : first + count, low:high][:, None]
            else:
                values = dataset[first : first + count, :n_ifs, low:high]
        if values.shape != (count, n_ifs, high - low):
            raise InputError(self.header.path, "it is smaller than when it was opened")
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(values.take(wanted - low, axis=2), np.float32)


def is_hdf5(opening: bytes) -> bool:
    """Tell an HDF5 file by its first bytes."""
    return opening.startswith(_SIGNATURE)


@contextmanager
def opened_hdf5(path: Path) -> Iterator[Any]:
    """Open an HDF5 file, which may be compressed as a whole. Whatever h5py refuses becomes an InputError."""
    import h5py

    with opened(path) as stored:
        is_packed = is_compressed(stored.peek(6))
    with unpacked(path) as content:
        try:
            with h5py.File(content if is_packed else path, "r") as file:
                yield file
        except (OSError, AttributeError, KeyError, RuntimeError, TypeError, ValueError) as error:
            raise InputError(path, f"its HDF5 is damaged, or still being written: {cause_of(error)}") from None


def check_dataset(dataset: Any, n_axes: int, path: Path) -> None:
    """Refuse anything but a readable array of real numbers with this many axes."""
    if getattr(dataset, "ndim", None) != n_axes or dataset.dtype.kind not in "iuf":
        raise InputError(path, f"its {dataset.name} is not an array of real numbers with {n_axes} axes")
    load_filters(dataset, path)


def load_filters(dataset: Any, path: Path) -> None:
    """Make sure that HDF5 can undo a dataset's compression. Importing hdf5plugin teaches it bitshuffle and others."""
    from h5py.h5z import filter_avail

    properties = dataset.id.get_create_plist()
    for index in range(properties.get_nfilters()):
        code, _, _, name = properties.get_filter(index)
        if not filter_avail(code):
            with suppress(ImportError):
                importlib.import_module("hdf5plugin")
        if not filter_avail(code):
            method = name.decode(errors="replace").partition(";")[0] or f"filter {code}"
            advice = "pip install 'single-pulse-searcher[hdf5]'"
            raise InputError(path, f"its spectra are compressed with {method}, which needs hdf5plugin: {advice}")


def text_of(node: Any, name: str) -> str:
    """Return an attribute's text, or the first of a list of texts. It is empty if there is none."""
    value = _first_of(node, name)
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return value.strip("\0 ") if isinstance(value, str) else ""


def number_of(node: Any, name: str) -> float | None:
    """Return an attribute's value if it is a finite number."""
    value = _first_of(node, name)
    return float(value) if isinstance(value, int | float) and math.isfinite(value) else None


def _first_of(node: Any, name: str) -> object:
    values = np.ravel(node.attrs.get(name, [])).tolist()
    return values[0] if values else None
