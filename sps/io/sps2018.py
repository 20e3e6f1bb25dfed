"""The events in the database of SpS 1.0: a pandas frame in HDF5, stored as blocks of columns."""

import io

import numpy as np

from sps.errors import InputError, cause_of
from sps.io.limits import FREE_UNPACKED, MAX_INFLATION
from sps.io.parts import Origin, Part, check_row, part_of
from sps.io.stream import Stream
from sps.tables import Floats

MAGIC = b"\x89HDF\r\n\x1a\n"
_COLUMNS = ("Time_org", "DM", "Sigma", "Downfact", "Sample")  # `Time` is already aligned
_MAX_SIZE = 2**32


def read_database(stream: Stream) -> Part:
    data = stream.read_all(_MAX_SIZE)
    try:
        columns = _columns(data)
        if missing := [name for name in _COLUMNS if name not in columns]:
            raise ValueError(f"its events lack the column {missing[0]}")
        rows = np.column_stack([columns[name] for name in _COLUMNS])
        for time, dm, _, width, sample in (rows.min(axis=0), rows.max(axis=0)) if len(rows) else ():
            check_row(time, dm, width, sample)
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, IndexError, OverflowError) as error:
        raise InputError(stream.name, f"not a usable database of SpS 1.0: {cause_of(error)}") from None
    return part_of(stream.name, "PRESTO", rows, Origin(), in_samples=True)


def _columns(data: bytes) -> dict[str, Floats]:
    import h5py

    def stored(group: h5py.Group, name: str, kind: type) -> h5py.Dataset:
        """Only what lies in this very file, at a size that it can hold."""
        if not isinstance(group.get(name, getlink=True), h5py.HardLink) or not isinstance(group[name], kind):
            raise ValueError(f"it has no {name}")
        item = group[name]
        if kind is h5py.Dataset and (
            item.is_virtual or item.external or item.nbytes > FREE_UNPACKED + MAX_INFLATION * len(data)
        ):
            raise ValueError(f"{name} claims more data than the file holds")
        return item

    columns: dict[str, Floats] = {}
    with h5py.File(io.BytesIO(data), "r") as file:
        events = stored(file, "events", h5py.Group)
        if "block0_items" not in events:
            raise ValueError("its events are not a pandas frame")
        for block in (name.removesuffix("_items") for name in events if name.endswith("_items")):
            names = stored(events, f"{block}_items", h5py.Dataset)[:64].astype(str)
            values = stored(events, f"{block}_values", h5py.Dataset)
            if "shape" in values.attrs:  # pandas stores one dummy value for an empty block
                columns |= {name: np.empty(0) for name in names}
            elif set(names) & set(_COLUMNS):
                for name, column in zip(names, values[()].T, strict=True):
                    # Single precision stands for the decimal that PRESTO printed.
                    columns[name] = (column.astype(str) if column.dtype == np.float32 else column).astype(float)
    return columns
