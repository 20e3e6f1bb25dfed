"""The structured arrays that flow through the pipeline."""

from enum import IntEnum
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Table: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int32]
Mask: TypeAlias = NDArray[np.bool_]

# One threshold crossing. `time` is as the search reported it; `width` is the boxcar's, in seconds.
EVENT = np.dtype([("time", "f8"), ("dm", "f8"), ("snr", "f4"), ("width", "f4")])

# One DM trial. Its events are rows first:stop, and adding `shift` to their times aligns them.
TRIAL = np.dtype(
    [("dm", "f8"), ("step", "f8"), ("shift", "f8"), ("sample_time", "f8"), ("first", "i8"), ("stop", "i8")]
)

# What the input tells of the DM plan. A sample time that it does not tell is NaN.
PLAN = np.dtype([("dm", "f8"), ("sample_time", "f8")])


class Rejection(IntEnum):
    """Why a pulse was removed. The numbers are stored in files, so they never change."""

    ACCEPTED = 0
    FEW_EVENTS = 1
    LOW_SNR = 2
    LOW_DM = 3
    UNDISPERSED = 4
    FLAT_SNR = 5
    OFF_PEAK = 6
    NARROW_BAND = 7
    MODEL = 8
    DUPLICATE = 9
    MANY_BEAMS = 10

    @property
    def label(self) -> str:
        return _LABELS[self]


_LABELS = {
    Rejection.ACCEPTED: "accepted",
    Rejection.FEW_EVENTS: "too few events",
    Rejection.LOW_SNR: "S/N too low",
    Rejection.LOW_DM: "DM too low",
    Rejection.UNDISPERSED: "consistent with DM 0",
    Rejection.FLAT_SNR: "S/N does not fall with DM error",
    Rejection.OFF_PEAK: "on the flank of something brighter",
    Rejection.NARROW_BAND: "drifts like a narrow-band signal",
    Rejection.MODEL: "interference, says the model",
    Rejection.DUPLICATE: "part of a brighter pulse",
    Rejection.MANY_BEAMS: "seen in distant beams",
}


def table_of(dtype: np.dtype[Any], size: int, **columns: ArrayLike) -> Table:
    """A new table. Floats that `columns` leaves out are NaN, for unknown; the rest are zero or empty."""
    table = np.zeros(size, dtype)
    for name in dtype.names or ():
        if name in columns:
            table[name] = columns[name]
        elif dtype[name].kind == "f":
            table[name] = np.nan
    return table


def columns_of(table: Table) -> dict[str, Table]:
    return {name: table[name] for name in table.dtype.names or ()}
