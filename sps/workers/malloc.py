"""How a process of our own allocates memory."""

import ctypes
import sys
from contextlib import suppress

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8  # from malloc.h
_MB = 2**20


def keep_freed_memory() -> None:
    """Stop glibc from handing each beam's arrays back to the system, after which every page would fault again."""
    if sys.platform == "linux":
        with suppress(AttributeError, OSError):
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_MMAP_THRESHOLD, 32 * _MB)  # the most that it takes
            mallopt(_TRIM_THRESHOLD, 256 * _MB)
            mallopt(_ARENA_MAX, 1)  # a thread's own heap would be handed back whenever it is empty
