"""Commands for the user to paste."""

import os
import re
import shlex
from pathlib import Path


def shell_line(*words: str | Path) -> str:
    """Join words into a line that a shell reads back as they are."""
    return " ".join(map(_quoted, words))


def _quoted(word: str | Path) -> str:
    text = str(word)
    if isinstance(word, Path) and text.startswith("-"):  # It would be taken for a flag.
        text = f"./{text}"
    if text.isprintable():
        return shlex.quote(text)
    # Control characters must neither reach the terminal nor be lost. Bash and zsh read them in the form $'\x1b'.
    escaped = re.sub(rb"[^A-Za-z0-9/._-]", lambda match: b"\\x%02x" % ord(match[0]), os.fsencode(text))
    return f"$'{escaped.decode()}'"
