"""Cython kernels: arrays in, arrays out, no GIL."""

from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

from sps.errors import NotBuiltError

_HERE = Path(__file__).parent

if not all(any(stub.with_suffix(suffix).exists() for suffix in EXTENSION_SUFFIXES) for stub in _HERE.glob("_*.pyi")):
    raise NotBuiltError(
        f"the kernels are not built for this Python: in {_HERE.parent.parent}, run `pip install -e .` or `make demo`"
    )
