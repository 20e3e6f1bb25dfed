"""ARFF, the format of WEKA's tables."""

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sps.errors import InputError
from sps.io.files.atomic import replacing

_QUOTED = r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+\""""
_TOKEN = re.compile(rf"""{_QUOTED}|%.*|[{{}},]|[^\s{{}},%]+""")
_ESCAPES = str.maketrans({"\\": "\\\\", "'": "\\'", "\n": "\\n", "\r": "\\r", "\t": "\\t"})


def is_arff(text: str) -> bool:
    """Tell whether a text declares a relation or an attribute."""
    return re.search(r"(?im)^[ \t]*@(relation|attribute)\s", text) is not None


def read_arff(text: str, path: str) -> tuple[list[str], Iterator[tuple[int, list[str]]]]:
    """Read the attributes' names, and each instance's line number and values, as text."""
    lines = ((number, tokens) for number, line in enumerate(text.split("\n"), 1) if (tokens := _tokens(line)))
    names: list[str] = []
    zeros: list[str] = []  # what a sparse instance means by leaving a value out
    for number, tokens in lines:
        keyword = tokens[0].lower()
        if keyword == "@data":
            return names, ((number, _values(tokens, zeros, path, number)) for number, tokens in lines)
        if keyword == "@attribute" and len(tokens) > 2:
            names.append(_unquote(tokens[1]))
            zeros.append(_unquote(tokens[3]) if tokens[2] == "{" and len(tokens) > 3 else "0")
        elif keyword != "@relation":
            raise InputError(path, "expected @attribute with a name and a type, or @data", number)
    raise InputError(path, "no @data line")


def write_arff(
    path: Path,
    names: Sequence[str],
    features: NDArray[np.floating],
    labels: Iterable[bool | None],
    relation: str = "pulses",
) -> None:
    """Write the features and then `class`, which is 1 for a source. None, NaN and infinity are written as missing."""
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", errors="replace", newline="\n") as file:
        file.write(f"@relation {_quote(relation)}\n\n")
        file.writelines(f"@attribute {_quote(name)} numeric\n" for name in names)
        file.write("@attribute class {0,1}\n\n@data\n")
        for row, label in zip(features, labels, strict=True):
            cells = np.where(np.isfinite(row), row.astype(str), "?").tolist()
            file.write(",".join([*cells, "?" if label is None else str(int(label))]) + "\n")


def _tokens(line: str) -> list[str]:
    return [token for token in _TOKEN.findall(line) if token[0] != "%"]


def _values(tokens: list[str], zeros: list[str], path: str, line: int) -> list[str]:
    """Read one instance, which lists either all its values, or in braces those that are not zero with their places."""
    tokens = [token for token in tokens if token != ","]
    if "{" in tokens[1:]:
        raise InputError(path, "instance weights are not supported", line)
    if tokens[:1] != ["{"]:
        if len(tokens) != len(zeros):
            raise InputError(path, f"{len(tokens)} values for {len(zeros)} attributes", line)
        return [_unquote(token) for token in tokens]
    values, indices = list(zeros), tokens[1:-1:2]
    known = all(re.fullmatch("[0-9]{1,9}", index) and int(index) < len(zeros) for index in indices)
    if tokens[-1] != "}" or len(tokens) % 2 or not known:
        raise InputError(path, "a sparse instance must be {index value, ...}, with an attribute for each index", line)
    for index, value in zip(indices, tokens[2:-1:2], strict=True):
        values[int(index)] = _unquote(value)
    return values


def _quote(name: str) -> str:
    return name if re.fullmatch(r"[\w.-]+", name) else "'" + name.translate(_ESCAPES) + "'"


def _unquote(token: str) -> str:
    if len(token) < 2 or token[0] not in "'\"" or token[-1] != token[0]:
        return token
    return re.sub(r"\\(.)", lambda escape: {"n": "\n", "r": "\r", "t": "\t"}.get(escape[1], escape[1]), token[1:-1])
