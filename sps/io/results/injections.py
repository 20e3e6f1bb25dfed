"""The record of what `sps inject` added to the data, and of what became of it."""

import csv
import math
from pathlib import Path

import numpy as np

from sps.base.tables import Table, table_of
from sps.errors import InputError, cause_of
from sps.io.results.csv_tables import write_table

INJECTIONS_NAME = "injections.csv"
INJECTED = "_injected"  # ends the name of each beam that has injections, and so marks every table, sheet and page

# The rows of injections.csv; docs/inject.md describes them.
INJECTION = np.dtype(
    [(name, "f8") for name in ("time", "dm", "width", "snr", "band_share")]
    + [("found", "?"), ("found_snr", "f8"), ("lost_at", "U1"), ("reason", "U1")]
    + [(name, "f8") for name in ("scattering", "seen_width", "freq_low", "freq_high")]
    + [("beam", "U1"), ("round", "i8")]
)


def round_folder(out: Path, number: int) -> Path:
    """Give the folder of one round of injections. Rounds count from 1."""
    return out if number == 1 else out / "rounds" / str(number)


def write_injections(injections: Table, folder: Path) -> None:
    """Write `injections.csv`."""
    write_table(folder / INJECTIONS_NAME, injections.dtype, [injections])


def read_injections(folder: Path) -> Table:
    """Read the INJECTION rows that `write_injections` wrote. A beam's name keeps any mark of `escape_formula`."""
    path = folder / INJECTIONS_NAME
    try:
        with path.open(newline="", encoding="utf-8-sig", errors="replace") as file:
            rows = list(csv.DictReader(file, restval=""))
        columns = {name: [_value(row[name], name) for row in rows] for name in INJECTION.names or ()}
        return table_of(INJECTION, len(rows), **columns)
    except OSError as error:
        raise InputError(path, f"{cause_of(error)}: give a folder that `sps inject` wrote") from None
    except KeyError as error:
        raise InputError(path, f"it has no column {error}") from None
    except (ValueError, OverflowError, csv.Error) as error:
        raise InputError(path, f"it is not as `sps inject` writes it: {error}") from None


def _value(text: str, column: str) -> str | float:
    if INJECTION[column].kind == "U":
        return text
    return float(text or math.nan) if INJECTION[column].kind == "f" else int(text)
