"""What a mistyped command or flag may have meant."""

import argparse
import difflib
import os
from collections.abc import Collection, Sequence

_ALIKE_COMMANDS, _ALIKE_FLAGS = 0.74, 0.6  # difflib's ratio. The first allows two letters swapped in four.


def meant_command(word: str, commands: Collection[str]) -> str | None:
    """The command that a first word is close to, unless it can be an input."""
    if not word.isalpha() or os.path.lexists(word):
        return None
    return _nearest(word.lower(), commands, _ALIKE_COMMANDS)


def complaint(words: Sequence[str], parser: argparse.ArgumentParser) -> str | None:
    """Name the first flag that a parser does not know, and the one that is most like it, if there is one."""
    flags = parser._option_string_actions
    listed = [flag for flag, action in flags.items() if flag.startswith("--") and action.help != argparse.SUPPRESS]
    by_letters = {_letters(flag): flag for flag in listed}
    for word in words[: words.index("--")] if "--" in words else words:
        typed = word.partition("=")[0]
        if word.startswith("-") and typed not in flags and _letters(typed)[:1].isalpha():
            is_short = typed[:2] in flags or any(flag.startswith(typed) for flag in flags)
            if is_short and not typed.startswith("--"):
                continue  # such as -oDIR, or an abbreviation of a flag of SpS 1.0
            letters = _letters(typed)
            begun = [known for known in by_letters if known.startswith(letters) and len(letters) > 1]
            nearest = _nearest(letters, begun, 0) or _nearest(letters, by_letters, _ALIKE_FLAGS)
            if nearest:
                return f"there is no flag {typed}; did you mean {by_letters[nearest]}?"
    return None


def _letters(flag: str) -> str:
    return flag.lstrip("-").lower().replace("_", "-")


def _nearest(word: str, known: Collection[str], cutoff: float) -> str | None:
    return next(iter(difflib.get_close_matches(word, list(known), 1, cutoff)), None)
