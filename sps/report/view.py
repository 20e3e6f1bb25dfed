"""How a user wants a pulse's waterfall: at what DM, over what time, and how finely."""

import math
from dataclasses import asdict, dataclass
from numbers import Integral, Real

from sps.base.settings import flag_of
from sps.base.spectra import Header
from sps.errors import SpsError

# These are limits on size.
_LARGEST = 1e6  # DM, or seconds
_MOST_VALUES = 1 << 27  # in all channels and bins, which take 512 MB
_FEWEST_BINS = 2


@dataclass(frozen=True)
class View:
    """What is None is chosen to suit the pulse."""

    dm: float | None = None
    span: float | None = None  # seconds
    bin_time: float | None = None  # seconds
    subbands: int | None = None

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if value is None:
                continue
            is_number = isinstance(value, Integral if name == "subbands" else Real) and not isinstance(value, bool)
            if not (is_number and abs(value) < _LARGEST and (value > 0 or name == "dm")):
                kind = {"dm": "a DM", "subbands": "a whole number above 0"}.get(name, "seconds, above 0")
                raise SpsError(f"{flag_of(name)} {value!r:.40}: should be {kind}, and under a million")

    def flags(self) -> str:
        """Name what was asked for, as the command has it."""
        return " ".join(f"{flag_of(name)} {value:g}" for name, value in asdict(self).items() if value is not None)

    def dm_error(self, dm: float) -> float:
        """Say how much of a pulse's DM is left in its waterfall."""
        return 0.0 if self.dm is None else dm - self.dm

    def binning(self, header: Header, dm: float, usual_span: float, decimation: int, max_bins: int) -> tuple[int, int]:
        """Choose the samples in a bin, and the number of bins, for a pulse of this DM.

        The other arguments say what would suit the pulse, and count only where the user has made no choice.
        """
        span = self.span or usual_span + abs(self.dm_error(dm)) * header.band.sweep
        n_samples = span / header.sample_time
        if self.bin_time:
            decimation = max(round(self.bin_time / header.sample_time), 1)
        else:
            max_bins = min(max_bins, _MOST_VALUES // header.n_channels)
            decimation = max(min(decimation, math.ceil(n_samples / _FEWEST_BINS)), math.ceil(n_samples / max_bins))
        n_bins = max(round(n_samples / decimation), _FEWEST_BINS)
        if n_bins * header.n_channels > _MOST_VALUES:
            size = f"{n_bins:,} bins in {header.n_channels:,} channels"
            raise SpsError(f"{self.flags()} would take {size}: give a shorter --span or a longer --bin-time")
        return decimation, n_bins


AS_FOUND = View()
