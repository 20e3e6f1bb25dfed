"""The share of injected bursts that is found, as a curve in S/N."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from sps.base.tables import Floats, Mask, Table

LEVELS = (0.5, 0.9)
_ONE_SIGMA = (0.16, 0.5, 0.84)
_BINS = 100
_BEYOND = 1.0  # in the logarithm of S/N: how far outside the injected range the middle of the rise may lie


class Curves(NamedTuple):
    """Curves that rise as a logistic function of log S/N to a ceiling, and how probable each is, given the bursts.

    The ceiling allows for what is lost at any S/N, as to interference or a mask.
    """

    middle: Floats
    scale: Floats
    ceiling: Floats
    weight: Floats
    lowest: float  # S/N of the bursts
    highest: float

    def share_at(self, snr: float) -> Floats:
        """The share that is found: its median, between the ends of its 68% interval."""
        return self._interval(self.ceiling / (1 + np.exp(((self.middle - np.log(snr)) / self.scale).clip(max=50))))

    def snr_at(self, share: float) -> Floats:
        """The same for the S/N at which a share is found. It is infinite if that is never reached."""
        spare = self.ceiling / share - 1
        return self._interval(np.where(spare > 0, np.exp(self.middle) * spare.clip(1e-9) ** -self.scale, np.inf))

    def describe(self, share: float) -> str:
        """Say at what S/N a share is found, without a guess beyond the bursts that were injected."""
        low, median, high = self.snr_at(share)
        if median < self.lowest:
            return f"{share:.0%} are found at the lowest S/N injected, {self.lowest:.1f}"
        if median > self.highest:
            return f"{share:.0%} is not reached by the highest S/N injected, {self.highest:.1f}"
        if high > self.highest:
            return f"{share:.0%} are found at S/N {low:.1f} or more; inject more bursts to tell where"
        return f"{share:.0%} are found at S/N {median:.1f} (+{high - median:.1f} -{median - low:.1f})"

    def _interval(self, values: Floats) -> Floats:
        order = np.argsort(values)
        return np.asarray(values[order[np.searchsorted(np.cumsum(self.weight[order]), _ONE_SIGMA)]])


def fit_recovery(snr: Floats, found: Mask) -> Curves | None:
    """Weigh a grid of curves by their likelihood. None if the bursts all have one S/N."""
    logs = np.log(snr)
    if not len(snr) or np.ptp(logs) < 0.01:
        return None
    n_all, edges = np.histogram(logs, _BINS)
    n_found, _ = np.histogram(logs[found], edges)
    centres = np.histogram(logs, edges, weights=logs)[0] / np.maximum(n_all, 1)
    middles = np.linspace(edges[0] - _BEYOND, edges[-1] + _BEYOND, 300)
    ceilings = np.sin(np.linspace(0.02, 0.98, 25) * np.pi / 2) ** 2  # Jeffreys' prior for a share
    middle, scale, ceiling = (each.ravel() for each in np.meshgrid(middles, np.geomspace(0.03, 0.5, 12), ceilings))
    log_likelihood = np.zeros(len(middle))
    for index in np.flatnonzero(n_all):
        share = ceiling / (1 + np.exp(((middle - centres[index]) / scale).clip(max=50)))
        log_likelihood += n_found[index] * np.log(share) + (n_all - n_found)[index] * np.log1p(-share)
    weight = np.exp(log_likelihood - log_likelihood.max())
    kept = weight > 1e-6
    weight = weight[kept] / weight[kept].sum()
    return Curves(middle[kept], scale[kept], ceiling[kept], weight, float(snr.min()), float(snr.max()))


def summarise_recovery(injections: Table) -> str:
    """A few lines on INJECTION rows: how many were found, from what S/N, and where the rest were lost."""
    lines = [f"{injections['found'].sum():,} of {len(injections):,} injected bursts were found"]
    if curves := fit_recovery(injections["snr"], injections["found"]):
        lines += [f"  {curves.describe(share)}" for share in LEVELS]
    losses = Counter(injections[~injections["found"]][["lost_at", "reason"]].tolist())
    lines += [f"{count:7,} lost at {stage}: {reason}" for (stage, reason), count in losses.most_common()]
    return "\n".join(lines)
