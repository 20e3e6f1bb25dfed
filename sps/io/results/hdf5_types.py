"""Tables and beams in the types that HDF5 can hold."""

import json
from typing import Any

import h5py
import numpy as np

from sps.base.beam import Beam, Inf
from sps.base.result import BeamSummary
from sps.base.sky import Position
from sps.base.tables import Array, Table, columns_of, table_of
from sps.physics import Band

_RANGES = [name for row in ("event", "trial", "pulse", "feature") for name in (f"first_{row}", f"n_{row}s")]
BEAM = np.dtype(
    [("name", h5py.string_dtype())]
    + [(name, "f8") for name in ("ra", "dec", "sweep")]
    + [(name, "i8") for name in _RANGES]
    + [("details", h5py.string_dtype())]
    + [("first_byte", "i8"), ("n_bytes", "i8"), ("crc32", "u4")]  # which format 1 lacks
)


def beam_record(summary: BeamSummary) -> tuple[Any, ...]:
    """A row of BEAM, with its ranges still to be filled in."""
    beam = summary.beam
    position = beam.inf.position or (np.nan, np.nan)
    name = beam.name.encode(errors="replace").replace(b"\0", b"?")
    return name, *position, summary.sweep, *[0] * len(_RANGES), json.dumps(beam_details(beam)), 0, 0, 0


def summaries_from(records: Table) -> tuple[BeamSummary, ...]:
    """Read rows of BEAM, a column at a time: a survey's pointings have hundreds each."""
    beams = map(beam_from, json.loads(b"[" + b",".join(records["details"].tolist()) + b"]"))
    numbers = (records[name].tolist() for name in ("sweep", "n_events", "n_pulses", "first_pulse"))
    return tuple(BeamSummary(*row) for row in zip(beams, *numbers, strict=True))


def beam_details(beam: Beam) -> dict[str, Any]:
    """As `dataclasses.asdict`, which is too slow for a list of thousands of beams."""
    return vars(beam) | {"inf": vars(beam.inf)}


def beam_from(details: dict[str, Any]) -> Beam:
    """The reverse of `beam_details`, after a trip through JSON."""
    inf = _with_tuples(details["inf"])
    for name, kind in (("band", Band), ("position", Position)):
        if inf.get(name):
            inf[name] = kind(*inf[name])
    beam = _with_tuples(details)
    beam["inf"] = Inf(**inf)
    return Beam(**beam)


def to_stored(table: Table) -> Table:
    """Encode a table's text as UTF-8."""
    columns: dict[str, Array] = columns_of(table)
    kinds = {name: column.dtype for name, column in columns.items()}
    for name, column in columns.items():
        if column.dtype.kind == "U":
            values, places = np.unique(column, return_inverse=True)
            encoded = np.array([value.encode(errors="surrogateescape") for value in values.tolist()], bytes)
            columns[name] = encoded[places]
            kinds[name] = h5py.string_dtype(length=max(encoded.itemsize, 1))
    return table_of(np.dtype(list(kinds.items())), len(table), **columns)


def from_stored(table: Table, dtype: np.dtype[Any]) -> Table:
    """A stored table in today's type. Columns that came later are unknown."""
    if table.dtype == dtype:
        return table.view(dtype)
    columns: dict[str, Array] = columns_of(table)
    for name, column in columns.items():
        if column.dtype.kind == "S":
            values, places = np.unique(column, return_inverse=True)
            columns[name] = np.array([value.decode(errors="surrogateescape") for value in values.tolist()], str)[places]
    return table_of(dtype, len(table), **columns)


def _with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return fields | {name: _tupled(value) for name, value in fields.items() if type(value) is list}


def _tupled(values: list[Any]) -> tuple[Any, ...]:
    return tuple([_tupled(value) if type(value) is list else value for value in values])
