"""Settings from a TOML file."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sps.base.settings import Settings, chosen_values, known_keys, map_paths
from sps.errors import InputError, SpsError
from sps.io.files.limits import MAX_SMALL_FILE
from sps.io.files.text import read_text

# Text that is pasted from a web page may have no-break spaces, which TOML refuses. Those in strings are kept.
_HARD_SPACES = re.compile(r"""("[^"\n]*"|'[^'\n]*')|\xa0""")


def read_config(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read and check a file's settings. Tables only group keys; paths count from the file's folder."""
    try:
        text = read_text(path, MAX_SMALL_FILE)
        document = tomllib.loads(_HARD_SPACES.sub(lambda match: match[1] or " ", text))
    except (ValueError, RecursionError) as error:
        raise InputError(path, f"not valid TOML: {error}") from None
    flat: dict[str, Any] = {}
    for key, value in document.items():
        table = value if isinstance(value, dict) else {key: value}
        for name, setting in table.items():
            spelling = name.lower().replace("-", "_")
            if spelling in flat:
                raise InputError(path, f"{name} is set twice")
            flat[spelling] = setting
    try:
        values = known_keys(flat)
        checked = Settings(**values)
    except SpsError as error:
        raise InputError(path, str(error)) from None
    values = {name: getattr(checked, name) for name in values}
    return values | map_paths(lambda named: Path(path).parent / _expanded(named), values)


def _expanded(path: str) -> str:
    return os.path.expanduser(path) if "\0" not in path else path  # noqa: PTH111 (pathlib raises for unknown users)


def settings_from(config: str | os.PathLike[str] | Settings | None, options: Mapping[str, Any]) -> Settings:
    """Combine settings: the options win over `config`, which wins over the defaults. An option of None is left out."""
    given = {name: value for name, value in known_keys(options).items() if value is not None}
    if isinstance(config, Settings):
        return Settings(**chosen_values(config) | given)
    from_file = {} if config is None else read_config(config)
    return Settings(**from_file | given)
