"""Commands that can be pasted into a shell, whatever the paths hold."""

import os
import shlex
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from sps.base.settings import DEFAULTS, NO_MASK, OPTIONS, Settings, chosen_values, flag_of

# The machine may be another by now, and a store already has what the .inf told.
_NOT_REPEATED = ("jobs", "scheduler", "scratch", "inf")
_OF_RAW_SEARCH = OPTIONS["search_raw"].section


def search_command(inputs: Iterable[Path], out: Path, settings: Settings, is_raw: bool = False) -> str:
    """The command that searches with these settings. Files that have gone are left out of them."""
    plain = vars(Settings(preset=settings.preset)) | {"preset": DEFAULTS.preset}
    values = {}
    for name, value in chosen_values(settings).items():
        if OPTIONS[name].takes.is_path and value:
            value = _still_there(value)
        is_relevant = name not in _NOT_REPEATED and (is_raw or OPTIONS[name].section != _OF_RAW_SEARCH)
        if is_relevant and value != plain[name]:
            values[name] = value
    return command("search", *inputs, "-o", out, *flags_of(values))


def flags_of(values: Mapping[str, Any]) -> list[str | Path]:
    """Spell settings as flags. One that is None is left to its default."""
    words: list[str | Path] = []
    for name, value in values.items():
        takes = OPTIONS[name].takes
        if takes.is_switch:
            words.append(flag_of(name if value else f"no_{name}"))
        elif value is not None:
            items = value if isinstance(value, tuple) else [value]
            words += [flag_of(name), *(Path(item) if takes.is_path else _plain(item) for item in items)]
    return words


def command(*words: str | Path) -> str:
    """Join the words that follow `sps`."""
    return " ".join(["sps", *map(_quoted, words)])


def unused_beside(folder: Path) -> Path:
    """A new folder's name, so that a second search replaces nothing."""
    if folder.name in ("", ".."):
        folder = folder.resolve()
    count = 2
    while os.path.lexists(new := folder.parent / f"{folder.name}-{count}"):
        count += 1
    return new


def _still_there(paths: str | tuple[str, ...]) -> str | tuple[str, ...] | None:
    if isinstance(paths, tuple):
        return tuple(path for path in paths if _still_there(path))
    return paths if paths == NO_MASK or os.path.exists(paths) else None  # noqa: PTH110 (which never raises)


def _plain(value: object) -> str:
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _quoted(word: str | Path) -> str:
    text = str(word)
    if isinstance(word, Path) and text.startswith("-"):  # it would be taken for a flag
        text = f"./{text}"
    if text.isprintable():
        return shlex.quote(text)
    # Control characters must neither reach the terminal nor be lost. Bash and zsh read this form.
    spelled = (
        chr(byte) if bytes([byte]).isalnum() or byte in b"/._-" else f"\\x{byte:02x}" for byte in os.fsencode(text)
    )
    return f"$'{''.join(spelled)}'"
