"""Names that have moved."""

from sps.io.events.reader import recognise
from sps.io.identify import UNPACK

__all__ = ["UNPACK", "recognise"]
