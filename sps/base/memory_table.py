"""A structured array, a dict, a data frame or an astropy table, as plain columns whose units are known."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sps.base.event_columns import COLUMNS, REQUIRED, ColumnLayout
from sps.base.headings import column_names
from sps.base.tables import Array, Floats
from sps.base.units import DM_UNIT, SAMPLES, has_unit, in_unit

_NEEDS = "events need the columns time, dm, snr and width (in seconds), all of one length"
_OWN = ("time", "dm", "snr", "width")
_OUR_UNITS = {"dm": DM_UNIT, "snr": "", "mjd": "d", "ra": "deg", "dec": "deg", "low": "MHz", "high": "MHz"}
_OUR_UNITS |= dict.fromkeys(("time", "width", "sampling", "downfact"), "s")
_LONGEST_TIME = 1e9  # seconds; so many days are a date
_MJD_ZERO = np.datetime64("1858-11-17")


class MemoryTable:
    """The columns that we know, by our names, and their layout. What cannot be used raises a ValueError."""

    def __init__(self, table: Any) -> None:
        given = dict(_headed_columns(table))
        names = column_names(list(given), COLUMNS)
        self.columns = dict(zip(names, given.values(), strict=True))
        if not (set(REQUIRED) <= set(names) and {"time", "mjd"} & set(names) and {"width", "downfact"} & set(names)):
            raise ValueError(_NEEDS)
        shape = self.columns["dm"].shape
        try:
            self.columns = {name: np.broadcast_to(column, shape) for name, column in self.columns.items()}
            (self.size,) = shape
        except ValueError:
            raise ValueError(_NEEDS) from None
        self.layout = ColumnLayout(list(given))

    def number(self, name: str) -> Floats:
        """A column as floats."""
        try:
            return np.asarray(self.columns[name], float)
        except (TypeError, ValueError):
            raise ValueError(f"the column {name} does not hold numbers: {_NEEDS}") from None


def _headed_columns(table: Any) -> Iterator[tuple[str, Array]]:
    if hasattr(table, "reset_index") and hasattr(table, "columns"):  # a data frame's index may hold the beam
        table = table.reset_index([name for name in table.index.names if name and name not in table.columns])
    for key in _keys(table):
        column = table[key]
        (name,) = column_names([str(key)], COLUMNS)
        if type(column).__name__ == "SkyCoord":
            yield "ra (deg)", np.asarray(column.icrs.ra.deg)
            yield "dec (deg)", np.asarray(column.icrs.dec.deg)
        elif name in COLUMNS:
            yield _plain(str(key), name, column)


def _keys(table: Any) -> list[Any]:
    """A table's headings. Our own four win over any other column that could stand for them."""
    keys = getattr(getattr(table, "dtype", None), "names", None)
    for listing in ("column_names", "columns", "variables"):  # of Arrow, of most tables, and of xarray
        keys = getattr(table, listing, None) if keys is None else keys
    keys = list((table.keys() if hasattr(table, "keys") else ()) if keys is None else keys)
    if set(_OWN) <= set(keys):
        return [*_OWN, *(key for key in keys if column_names([str(key)], COLUMNS)[0] not in (*_OWN, "downfact"))]
    return keys


def _plain(heading: str, name: str, column: Any) -> tuple[str, Array]:
    """A column's values, and a heading for them. A unit that the column carries wins over one in its heading."""
    if isinstance(column, list | tuple) and column and has_unit(column[0]):
        from astropy.units import Quantity

        column = Quantity(column)
    kind = type(column).__name__
    if kind == "Time":
        return "mjd", _filled(column.utc.mjd)
    if kind == "TimeDelta":
        return f"{name} (s)", _filled(column.sec)
    if type(column).__module__.startswith("pint"):
        raise ValueError(f"the column {heading} has a unit from pint: give plain numbers, or an astropy quantity")
    if has_unit(column) and name in _OUR_UNITS:
        if name in ("width", "downfact") and str(column.unit) in (*SAMPLES, "pix", "ct"):
            return f"{name} (samples)", _filled(column.value)
        try:
            values = _filled(in_unit(column, _OUR_UNITS[name]))
        except ValueError as error:
            raise ValueError(f"the column {heading} {error}") from None
        if name == "time" and str(column.unit) == "d" and (values > _LONGEST_TIME).all():
            return "mjd", _filled(column.value)
        return f"{'width' if name == 'downfact' else name} ({_OUR_UNITS[name]})", values
    if getattr(getattr(column, "dtype", None), "tz", None):
        column = column.dt.tz_convert(None)  # a data frame's dates, to UTC
    values = _filled(column)
    if values.dtype.kind == "M":
        return "mjd", (values - _MJD_ZERO) / np.timedelta64(1, "D")
    if values.dtype.kind == "m":
        return f"{name} (s)", values / np.timedelta64(1, "s")
    return heading, values


def _filled(column: Any) -> Array:
    """A plain array. A masked value becomes NaN, or empty text, and not whatever lies under the mask."""
    values = np.asarray(column)
    mask = getattr(column, "mask", None)
    if not isinstance(mask, np.ndarray) or not mask.any():
        return values
    return np.where(mask, "", values.astype(str)) if values.dtype.kind in "SU" else np.where(mask, np.nan, values)
