"""An observation with bursts added, so that the check and the sheets see what the search saw."""

from collections.abc import Callable
from dataclasses import dataclass, field

from sps.base.spectra import ALL, Samples
from sps.io.raw.observation import Observation


@dataclass(frozen=True, eq=False)
class Injected(Observation):
    """`inject(first, spectra)` adds signal, in place, to the spectra that begin at a sample."""

    inject: Callable[[int, Samples], object] = field(kw_only=True)

    def read_bytes(self, first: int, count: int, channels: slice = ALL) -> None:
        """Bytes cannot hold what is added."""

    def _read(self, first: int, count: int, channels: slice) -> Samples:
        values = super()._read(first, count, ALL)
        self.inject(first, values)
        return values[:, channels]
