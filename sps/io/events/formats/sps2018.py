"""The events in the database of SpS 1.0: a pandas frame in HDF5, stored as blocks of columns."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from sps.base.tables import Floats
from sps.errors import InputError, cause_of
from sps.io.events.format import Format, Head, Origin, Part, check_row, part_of
from sps.io.events.formats import presto
from sps.io.files.limits import FREE_UNPACKED, MAX_INFLATION
from sps.io.files.stream import open_stream
from sps.io.identify import HDF5_MAGIC, what_it_is

_COLUMNS = ("Time_org", "DM", "Sigma", "Downfact", "Sample")  # `Time_org` is as PRESTO reported it
_INDEX = "axis1"  # the dataset in which pandas keeps a frame's index
_MAX_SIZE = 2**32  # a size, in bytes: the file is read into memory, since it may be in a tarball


def _recognise(head: Head) -> bool:
    """Look for the names of the frame and of its parts, which HDF5 keeps near the start as plain text."""
    if not head.start.startswith(HDF5_MAGIC):
        return False
    start = head.stream.peek(2**16)
    return b"events" in start and (b"pandas_type" in start or b"block0_items" in start)


def _read(head: Head) -> list[Part]:
    data = head.stream.read_all(_MAX_SIZE)
    with _blaming(head.path):
        rows = np.column_stack(_frame(data, "events", _COLUMNS))
        if len(rows):
            for time, dm, _, width, sample in (rows.min(axis=0), rows.max(axis=0)):
                check_row(time, dm, width, sample)
    return [part_of(head.path, rows, Origin(), in_samples=True)]


def read_verdicts(path: str) -> tuple[dict[tuple[float, float], int], Floats]:
    """Read each event's pulse, keyed by the event's time and DM, and the pulses that passed the filters."""
    with open_stream(path) as stream:
        if not _recognise(Head(stream, expected=True)):
            raise InputError(path, str(what_it_is(path) or "not a database of SpS 1.0"))
        data = stream.read_all(_MAX_SIZE)
    with _blaming(path):
        time, dm, pulse = (column.tolist() for column in _frame(data, "events", ("Time_org", "DM", "Pulse")))
        number, rank = _frame(data, "pulses", (_INDEX, "Rank"))
        return dict(zip(zip(time, dm, strict=True), map(int, pulse), strict=True)), number[rank == 0]


@contextmanager
def _blaming(path: str) -> Iterator[None]:
    try:
        yield
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, IndexError, OverflowError) as error:
        cause = f"not a usable database of SpS 1.0: {cause_of(error)}"
        raise InputError(path, f"{cause}; other events that pandas holds can be saved as CSV") from None


def _frame(data: bytes, title: str, wanted: Sequence[str]) -> list[Floats]:
    """Read some columns of a pandas frame. In each block, `_items` names the columns of `_values`."""
    import h5py

    def stored(group: h5py.Group, name: str, kind: type) -> h5py.Dataset:
        """Open an item only if it lies in this very file, at a size that the file can hold."""
        if not isinstance(group.get(name, getlink=True), h5py.HardLink) or not isinstance(group[name], kind):
            raise ValueError(f"it has no {name}")
        item = group[name]
        most_bytes = FREE_UNPACKED + MAX_INFLATION * len(data)
        if kind is h5py.Dataset and (item.is_virtual or item.external or item.nbytes > most_bytes):
            raise ValueError(f"{name} claims more data than the file holds")
        return item

    columns: dict[str, Floats] = {}
    with h5py.File(io.BytesIO(data), "r") as file:
        frame = stored(file, title, h5py.Group)
        if "block0_items" not in frame:
            raise ValueError(f"its {title} are not a pandas frame")
        for block in (name.removesuffix("_items") for name in frame if name.endswith("_items")):
            names = stored(frame, f"{block}_items", h5py.Dataset)[:64].astype(str)
            values = stored(frame, f"{block}_values", h5py.Dataset)
            if "shape" in values.attrs:  # pandas stores one dummy value for an empty block
                columns |= {name: np.empty(0) for name in names}
            elif set(names) & set(wanted):
                for name, column in zip(names, values[()].T, strict=True):
                    # Single precision stands for the decimal that PRESTO printed.
                    columns[name] = (column.astype(str) if column.dtype == np.float32 else column).astype(float)
        if _INDEX in wanted:
            index = stored(frame, _INDEX, h5py.Dataset)
            columns[_INDEX] = np.empty(0) if "shape" in index.attrs else index[()].astype(float)
    if missing := [name for name in wanted if name not in columns]:
        raise ValueError(f"its {title} lack the column {missing[0]}")
    return [columns[name] for name in wanted]


FORMAT = Format("SpS 1.0", _recognise, _read, repeats=presto.FORMAT)
