"""Labelled tables of features, in CSV or ARFF."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sps.base.tables import Floats
from sps.classify.validation import LARGEST_FEATURE, Labels
from sps.errors import InputError
from sps.io.files.arff import is_arff, read_arff
from sps.io.files.delimited import Row, column_names, delimiter_of, find_header, normal_name, read_rows
from sps.io.files.text import read_text

_COLUMNS = {"label": ("class", "target", "targetclass", "classlabel")}
_NOT_FEATURES = ("", "id", "beam", "candidate", "unnamed0", "note", "notes", "comment", "comments", "remark", "remarks")
_SOURCE = "1 +1 true t yes y source pulsar psr rrat frb burst real astro astrophysical positive pos"
_RFI = "0 -1 false f no n rfi interference noise nonpulsar notpulsar negative neg"
_UNSURE = "? - unsure unknown maybe skip none na n/a nan"
_LABELS = {word: label for words, label in ((_SOURCE, True), (_RFI, False), (_UNSURE, None)) for word in words.split()}

_Table = tuple[dict[str, str], Iterable[Row]]  # each column's key in a row with its heading, and the rows


@dataclass(frozen=True, eq=False)
class FeatureTable:
    """Rows of features, with `labels` true for a source. `skipped` counts the rows that had no sure label."""

    names: tuple[str, ...]
    features: Floats
    labels: Labels
    skipped: int


def read_feature_table(path: str | os.PathLike[str], names: Sequence[str] | None = None) -> FeatureTable:
    """Read the features of these names, in this order, or else all. Without a header, columns are taken in order."""
    text = read_text(path)
    file = os.fspath(path)
    headings, rows = _arff(text, file) if is_arff(text) else _csv(text, file, names)
    columns = _choose_columns(headings, names, file)
    features = []
    labels = []
    skipped = 0
    for row in rows:
        if (label := read_label(row)) is None:
            skipped += 1
        else:
            features.append(np.array([_feature(row, key, name) for key, name in columns]))
            labels.append(label)
    if not labels:
        raise InputError(file, "no row is labelled as a source or as interference")
    return FeatureTable(tuple(name for _, name in columns), np.array(features), np.array(labels), skipped)


def read_label(row: Row, column: str = "label") -> bool | None:
    """True for a source, False for interference, None if empty or unsure."""
    cell = row.text(column)
    word = re.sub(r"[\s_]|(?<=[a-z])-|(?<=\d)[.,]0*(e\+?0+)?$", "", cell.lower().replace("\N{MINUS SIGN}", "-"))
    if word and word not in _LABELS:
        raise row.error(f"the label {cell[:40]!r} is not one of 1, 0, source, pulsar, rfi, noise, unsure or the like")
    return _LABELS.get(word)


def _feature(row: Row, key: str, name: str) -> float:
    try:
        value = row.number(key)
        if abs(value) <= LARGEST_FEATURE:
            return value
    except InputError:
        pass
    raise row.error(f"column {name} is {row.text(key)[:40]!r}, but a feature must be a finite number")


def _choose_columns(headings: dict[str, str], names: Sequence[str] | None, path: str) -> list[tuple[str, str]]:
    offered = [(key, name) for key, name in headings.items() if key != "label"]
    if names is None:
        columns = [(key, name) for key, name in offered if normal_name(name) not in _NOT_FEATURES]
        if not columns or len({name for _, name in columns}) < len(columns):
            raise InputError(path, "there must be columns of features, each with a name of its own")
        return columns
    columns = []
    for name in names:
        keys = [key for key, heading in offered if heading == name]
        keys = keys or [key for key, heading in offered if normal_name(heading) == normal_name(name)]
        if len(keys) != 1:
            raise InputError(path, f"{len(keys) or 'no'} columns are named {name}, a feature of the model")
        columns.append((keys[0], name))
    return columns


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
        return dict(zip(column_names(headings, _COLUMNS), headings, strict=True)), map(_whole, rows)
    first = next((line.strip() for line in text.split("\n") if line.strip(' \t,;"')[:1] not in ("", "#")), "")
    delimiter = delimiter_of([first])
    cells = first.rstrip(delimiter).split(delimiter if delimiter != " " else None)
    if len(cells) < 2 or not any(re.match(r"""\s*["']?[-+\N{MINUS SIGN}]?[.,]?\d""", cell) for cell in cells):
        raise InputError(path, "needs a header with a column named label or class, or only rows with the class last")
    if names is not None and len(names) != len(cells) - 1:
        raise InputError(path, f"has no header and {len(cells) - 1} features, where the model has {len(names)}")
    keys = [f"feature{column}" for column in range(1, len(cells))]
    return dict(zip(keys, names or keys, strict=True)), map(_whole, _headerless(text, path, delimiter, keys))


def _headerless(text: str, path: str, delimiter: str, keys: list[str]) -> Iterable[Row]:
    """Lend the table a header, and take that line off each line number."""
    try:
        for row in read_rows(delimiter.join([*keys, "label"]) + "\n" + text, path, _COLUMNS, ["label"]):
            yield replace(row, line=row.line - 1)
    except InputError as error:
        raise InputError(path, error.cause, error.line and error.line - 1) from None


def _whole(row: Row) -> Row:
    """Refuse a row that was cut short, which must not pass for one without a label."""
    if "label" not in row.cells:
        raise row.error("the row ends before its label")
    return row
