"""Tables, text and beams in the types that HDF5 can hold, and the checksums that show when they are damaged.

HDF5 checks its own headers, and the attributes in them, but not a dataset's values. Nor does it check the heap in which
it keeps text of variable length, where one wrong bit can send it into an endless loop. So each dataset gets a checksum
as an attribute, and text is stored with a fixed length.
"""

from typing import Any

import h5py
import numpy as np
from isal.isal_zlib import crc32

from sps.base.beam import Beam, Inf
from sps.base.sky import Position
from sps.base.tables import Array, Table, columns_of, table_of
from sps.physics import Band

_CHECKSUM = "crc32"  # the name of the attribute


def write_checked(file: h5py.File, name: str, values: Array | str, with_checksum: bool = True) -> None:
    """Write a table, an array of numbers or a text as a dataset, in place of any that has the name."""
    if isinstance(values, str):
        values = fixed_text(values)
    elif values.dtype.names:
        values = _to_stored(values)
    if name in file:
        del file[name]
    file[name] = values
    if with_checksum:
        file[name].attrs[_CHECKSUM] = np.uint32(crc32(values.tobytes()))


def read_checked(file: h5py.File, name: str) -> Any:
    """Read a whole dataset as it is stored, with text as bytes. Raises a ValueError if it fails its checksum."""
    dataset = file[name]
    values = dataset[...]
    if _CHECKSUM in dataset.attrs and crc32(values.tobytes()) != dataset.attrs[_CHECKSUM]:
        raise ValueError(f"/{name} fails its checksum")
    return values[()]


def has_checksum(file: h5py.File, name: str) -> bool:
    """Tell whether a dataset has a checksum. Versions before 0.3 wrote none."""
    return _CHECKSUM in file[name].attrs


def fixed_text(text: str) -> Array:
    """Encode a text as one HDF5 string of fixed length."""
    encoded = text.encode()
    return np.array(encoded, h5py.string_dtype(length=max(len(encoded), 1)))


def _to_stored(table: Table) -> Table:
    """Encode a table's text as UTF-8."""
    columns: dict[str, Array] = columns_of(table)
    types = {name: table.dtype[name] for name in columns}
    for name, column in columns.items():
        if column.dtype.kind == "U":
            texts, places = np.unique(column, return_inverse=True)
            encoded = np.array([text.encode(errors="surrogateescape") for text in texts.tolist()], bytes)
            columns[name] = encoded[places]
            types[name] = h5py.string_dtype(length=max(encoded.itemsize, 1))
    return table_of(np.dtype(list(types.items())), len(table), **columns)


def from_stored(table: Table, dtype: np.dtype[Any]) -> Table:
    """Convert a stored table to today's type. Columns that were added since it was written are unknown."""
    if table.dtype == dtype:
        return table.view(dtype)
    columns: dict[str, Array] = columns_of(table)
    for name, column in columns.items():
        if column.dtype.kind == "S":
            texts, places = np.unique(column, return_inverse=True)
            decoded = np.array([text.decode(errors="surrogateescape") for text in texts.tolist()], str)
            columns[name] = decoded[places]
    return table_of(dtype, len(table), **columns)


def beam_details(beam: Beam) -> dict[str, Any]:
    """Give a beam's fields for JSON, as would `dataclasses.asdict`, which is too slow for thousands of beams."""
    return vars(beam) | {"inf": vars(beam.inf)}


def beam_from(details: dict[str, Any]) -> Beam:
    """Make a beam from its `beam_details`, as they come back from JSON. Fields of later versions are left out."""
    inf = _fields_for(Inf, details["inf"])
    if inf.get("band"):
        inf["band"] = Band(*inf["band"])
    if inf.get("position"):
        inf["position"] = Position(*inf["position"])
    fields = _fields_for(Beam, details)
    fields["inf"] = Inf(**inf)
    return Beam(**fields)


def _fields_for(record: type[Beam | Inf], fields: dict[str, Any]) -> dict[str, Any]:
    known = record.__dataclass_fields__
    return {name: _with_tuples(value) for name, value in fields.items() if name in known}


def _with_tuples(value: Any) -> Any:
    """JSON turns tuples into lists, and this turns them back."""
    if type(value) is list:
        return tuple(map(_with_tuples, value))
    return value
