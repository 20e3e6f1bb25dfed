"""Read labelled tables of features, in CSV or ARFF."""

import math
import os
import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sps.base.tables import FIT_FEATURES, Floats
from sps.classify.features import PAPER_FEATURES, shape_names
from sps.classify.validation import LARGEST_FEATURE, Labels
from sps.errors import InputError
from sps.io.files.arff import is_arff, read_arff
from sps.io.files.delimited import Row, column_names, delimiter_of, find_header, normal_name, read_rows
from sps.io.files.text import read_text

# A table's headings and labels are matched as people write them.
_COLUMNS = {"label": ("class", "target", "targetclass", "classlabel")}
_NOT_FEATURES = ("", "id", "beam", "candidate", "unnamed0", "note", "notes", "comment", "comments", "remark", "remarks")
_SOURCE = "1 +1 true t yes y source pulsar psr rrat frb burst real astro astrophysical positive pos"
_RFI = "0 -1 false f no n rfi interference noise nonpulsar notpulsar negative neg"
_UNSURE = "? - unsure unknown maybe skip none na n/a nan"
_LABELS = {word: label for words, label in ((_SOURCE, True), (_RFI, False), (_UNSURE, None)) for word in words.split()}

_MISSING = "?"  # how ARFF marks a value that was not measured

_Table = tuple[dict[str, str], Iterable[Row]]  # each column's heading, by its key in a `Row`; and the rows


@dataclass(frozen=True, eq=False)
class FeatureTable:
    """Rows of features, with `labels` true for a source. `skipped` counts the rows that had no sure label.

    A feature that was not measured is NaN: see `is_enough`.
    """

    names: tuple[str, ...]
    features: Floats
    labels: Labels
    skipped: int

    def with_features(self, names: Sequence[str]) -> "FeatureTable":
        """Take these features, in this order. One that the table lacks is NaN."""
        features = np.full((len(self.features), len(names)), np.nan)
        for column, name in enumerate(names):
            if name in self.names:
                features[:, column] = self.features[:, self.names.index(name)]
        return replace(self, names=tuple(names), features=features)


def read_feature_table(path: str | os.PathLike[str], names: Sequence[str] | None = None) -> FeatureTable:
    """Read the features of these names, in this order, or else all. Without a header, columns are taken in order."""
    text = read_text(path)
    file = os.fspath(path)
    headings, rows = _arff(text, file) if is_arff(text) else _csv(text, file, names)
    offered = {key: heading for key, heading in headings.items() if key != "label"}
    keys = _all_features(offered, file) if names is None else _named_features(offered, names, file)
    wanted = tuple(names or keys)
    features = []
    labels = []
    skipped = 0
    for row in rows:
        if (label := read_label(row)) is None:
            skipped += 1
        else:
            features.append(_read_features(row, keys, wanted))
            labels.append(label)
    if not labels:
        raise InputError(file, "no row is labelled as a source or as interference")
    return FeatureTable(tuple(keys), np.array(features), np.array(labels), skipped).with_features(wanted)


def has_fit_features(path: str | os.PathLike[str]) -> bool:
    """Tell if every labelled pulse of a table has the features of a fit in raw data."""
    try:
        table = read_feature_table(path)
    except InputError:  # It may still hold the features that a model names, among other columns.
        return False
    return bool(np.isfinite(table.with_features(FIT_FEATURES).features).all())


def is_enough(present: Collection[str], wanted: Sequence[str]) -> bool:
    """Tell if a pulse with the features `present` can stand in for one with all those `wanted`.

    Later versions of sps measure more of a pulse's shape, so an earlier table may lack shape features. It must have
    most of them, or it is some other table.
    """
    absent = set(wanted).difference(present)
    return not absent or (absent <= set(shape_names()) - set(PAPER_FEATURES) and 2 * len(absent) < len(wanted))


def read_label(row: Row, column: str = "label") -> bool | None:
    """Read a row's label: True for a source, False for interference, and None if it is empty or unsure."""
    cell = row.text(column)
    word = cell.lower().replace("\N{MINUS SIGN}", "-")
    # "Non-pulsar" becomes "nonpulsar", and "1.000e+00" becomes "1".
    word = re.sub(r"[\s_]|(?<=[a-z])-|(?<=\d)[.,]0*(e\+?0+)?$", "", word)
    if word and word not in _LABELS:
        raise row.error(f"the label {cell[:40]!r} is not one of 1, 0, source, pulsar, rfi, noise, unsure or the like")
    return _LABELS.get(word)


def _read_features(row: Row, keys: dict[str, str], wanted: Sequence[str]) -> Floats:
    """Read one row's features. A survey's export marks as missing those that an earlier search did not measure."""
    measured = {name for name, key in keys.items() if row.text(key) != _MISSING}
    if not is_enough(measured, [name for name in wanted if name not in FIT_FEATURES]):
        measured = set(keys)  # so that the first mark is reported as a fault
    return np.array([_read_number(row, key, name) if name in measured else math.nan for name, key in keys.items()])


def _read_number(row: Row, key: str, name: str) -> float:
    try:
        value = row.number(key)
        if abs(value) <= LARGEST_FEATURE:
            return value
    except InputError:
        pass
    raise row.error(f"column {name} is {row.text(key)[:40]!r}, but a feature must be a finite number")


def _all_features(headings: dict[str, str], path: str) -> dict[str, str]:
    """Give the key of each column that is a feature, by its heading."""
    columns = [(heading, key) for key, heading in headings.items() if normal_name(heading) not in _NOT_FEATURES]
    if not columns or len(dict(columns)) < len(columns):
        raise InputError(path, "there must be columns of features, each with a name of its own")
    return dict(columns)


def _named_features(headings: dict[str, str], names: Sequence[str], path: str) -> dict[str, str]:
    """Give the key of the column that holds each of a model's features, by the feature's name."""
    found = {}
    for name in names:
        keys = [key for key, heading in headings.items() if heading == name]
        keys = keys or [key for key, heading in headings.items() if normal_name(heading) == normal_name(name)]
        if len(keys) > 1:
            raise InputError(path, f"{len(keys)} columns are named {name}, a feature of the model")
        if keys:
            found[name] = keys[0]
    if not is_enough(found, names):
        absent = [name for name in names if name not in found]
        name = next((name for name in absent if name in PAPER_FEATURES), absent[0])
        raise InputError(path, f"no columns are named {name}, a feature of the model")
    return found


def _arff(text: str, path: str) -> _Table:
    headings, instances = read_arff(text, path)
    keys = column_names(headings, _COLUMNS)
    if keys and "label" not in keys:
        keys[-1] = "label"  # as WEKA assumes
    rows = (Row(path, line, dict(zip(keys, cells, strict=True)), decimal_comma=False) for line, cells in instances)
    return dict(zip(keys, headings, strict=True)), rows


def _csv(text: str, path: str, names: Sequence[str] | None) -> _Table:
    if header := find_header(text.split("\n"), _COLUMNS, ["label"]):
        headings = header.headings
        rows = read_rows(text, path, _COLUMNS, ["label"])
        return dict(zip(column_names(headings, _COLUMNS), headings, strict=True)), map(_not_cut_short, rows)
    # There is no header, so the first line that is neither blank nor a comment must hold numbers.
    first = next((line.strip() for line in text.split("\n") if line.strip(' \t,;"')[:1] not in ("", "#")), "")
    delimiter = delimiter_of([first])
    cells = first.rstrip(delimiter).split(delimiter if delimiter != " " else None)
    if len(cells) < 2 or not any(re.match(r"""\s*["']?[-+\N{MINUS SIGN}]?[.,]?\d""", cell) for cell in cells):
        raise InputError(path, "needs a header with a column named label or class, or only rows with the class last")
    if names is not None and len(names) != len(cells) - 1:
        raise InputError(path, f"has no header and {len(cells) - 1} features, where the model has {len(names)}")
    keys = [f"feature{column}" for column in range(1, len(cells))]
    return dict(zip(keys, names or keys, strict=True)), map(_not_cut_short, _headerless(text, path, delimiter, keys))


def _headerless(text: str, path: str, delimiter: str, keys: list[str]) -> Iterable[Row]:
    """Read a table as if it had a header, and take that line off each line number."""
    try:
        for row in read_rows(delimiter.join([*keys, "label"]) + "\n" + text, path, _COLUMNS, ["label"]):
            yield replace(row, line=row.line - 1)
    except InputError as error:
        raise InputError(path, error.cause, error.line and error.line - 1) from None


def _not_cut_short(row: Row) -> Row:
    """Refuse a row that was cut short, which must not pass for one without a label."""
    if "label" not in row.cells:
        raise row.error("the row ends before its label")
    return row
