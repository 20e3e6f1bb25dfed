"""Raw data, told by their first bytes."""

from pathlib import Path

OPENING = 16  # bytes


def is_fits(opening: bytes) -> bool:
    return opening.startswith(b"SIMPLE")


def is_filterbank(opening: bytes) -> bool:
    return opening.endswith(b"HEADER_START")


def is_raw_file(path: str) -> bool:
    """Tell if a file begins as raw data do, whatever its name. A pipe is left unread."""
    try:
        if not Path(path).is_file():
            return False
        with Path(path).open("rb") as file:
            opening = file.read(OPENING)
    except OSError:
        return False
    return is_filterbank(opening) or (is_fits(opening) and opening[8:9] == b"=")
