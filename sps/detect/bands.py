"""One list of events from the boxcars of the whole band, its halves and its quarters.

The classifier judges the ridge of S/N against DM through a pulse, so the band is chosen for a whole pulse, and not
for each event: far from a broadband pulse's DM, a quarter of the band has as much S/N as the whole. A part of the band
adds its ridge only if its peak clearly beats all that could explain it.
"""

import numpy as np

from sps._core import _hits
from sps.base.spectra import Header
from sps.base.tables import EVENT, Array, Floats, Mask, Table, table_of
from sps.detect.plan import Plan, Step
from sps.detect.tree import BANDS, split
from sps.physics import dispersion_delay

# An event, with its row in the plan's trials and its band's in BANDS.
BOXCAR = np.dtype([*EVENT.descr, ("trial", "i4"), ("band", "i4")])
FLIPPED = -1  # in place of a band: the whole of it, with its channels in the opposite order

# S/N by which a half or a quarter must beat the whole band. Noise lifts a half of a broadband pulse of S/N 7 that far
# about once in ten thousand times.
_HANDICAP = np.array([{4: 0, 2: 1, 1: 1.3}[high - low] for low, high in BANDS], np.float32)
_FAINTEST_PEAK = 7.0  # in a part of the band. Noise reaches it once in 10^12 tries.
_SPACING = 2.0  # a part is searched at steps that smear it this much more than the plan's steps smear the whole
_NARROWEST = 1 / 8  # of a part of the band: a signal that is narrower is not told from interference
_LEAST_SWEEP = 1.5  # widths, across the part of the band: with less, a peak may as well be undispersed
_FAR = (12, 48)  # natural units of the part, at which a burst has faded and widened, and interference has not


def band_delays(header: Header) -> Floats:
    """For each of BANDS, the delay of its top and its bottom channel, in seconds per unit of DM."""
    edges = split(header.n_channels, 4)
    channels = [(edges[low], edges[high] - 1) for low, high in BANDS]
    return dispersion_delay(1.0, header.frequencies[channels], header.band.high)


def standing_in(header: Header, step: Step) -> Array:
    """By trial of a step and band: the trial at which that band is searched. A narrower band needs fewer."""
    sweeps = np.diff(band_delays(header))[:, 0]
    strides = np.rint(_SPACING * sweeps[0] / np.maximum(sweeps, sweeps[0] / 16)).astype(np.int64)
    strides[0] = 1
    trials = np.arange(step.n_trials)[:, None]
    return np.asarray(np.minimum(trials // strides * strides + strides // 2, step.n_trials - 1))


def best_boxcars(boxcars: Table, series: Array) -> Table:
    """Of boxcars that overlap in one series, keep the best. They come back by series, and then best first."""
    # One key sorts several times faster than two. The bits of positive floats are in the order of their values, and
    # equals stay as the search gave them, which depends on neither the threads nor the stretches.
    key = series.astype(np.int64) << 32 | ~boxcars["snr"].view(np.uint32)
    order = np.argsort(key, kind="stable")
    boxcars = boxcars.take(order)
    keep = np.empty(len(boxcars), np.uint8)
    _hits.keep_best(series[order].astype(np.int64), boxcars["time"].copy(), boxcars["width"].astype(np.float64), keep)
    return boxcars.take(np.flatnonzero(keep))


class Bands:
    """Merges the boxcars of a plan's bands."""

    def __init__(self, plan: Plan) -> None:
        self.delays = band_delays(plan.header)
        self.sweeps = self.delays[:, 1] - self.delays[:, 0]
        self.dms = plan.trials["dm"]
        firsts = np.cumsum([0, *(step.n_trials for step in plan.steps)])
        by_step = [standing_in(plan.header, step) + first for step, first in zip(plan.steps, firsts, strict=False)]
        self.searched = np.concatenate(by_step).T.copy()  # by band and trial

    def merge(self, boxcars: Table) -> Table:
        """The BOXCAR rows to report, by trial and time."""
        boxcars = best_boxcars(boxcars, boxcars["trial"].astype(np.int64) * len(BANDS) + boxcars["band"])
        ridges = self._spread(boxcars[self._narrow_ridges(boxcars)])
        merged = np.concatenate([boxcars[boxcars["band"] == 0], ridges])
        if len(ridges):
            merged = best_boxcars(merged, merged["trial"])
        return merged.take(np.lexsort([merged["time"], merged["trial"]]))

    def _narrow_ridges(self, boxcars: Table) -> Mask:
        """Go through the peaks from the strongest, and mark the ridges of those that are in a part of the band."""
        chosen = np.zeros(len(boxcars), bool)
        scores = boxcars["snr"] - _HANDICAP[boxcars["band"]]
        rows = np.flatnonzero(boxcars["snr"] >= _FAINTEST_PEAK - (boxcars["band"] == 0) * _HANDICAP.max())
        left = boxcars.take(rows[np.argsort(-scores[rows], kind="stable")])
        in_band = [np.flatnonzero(boxcars["band"] == band) for band in range(len(BANDS))]
        by_band = [boxcars.take(rows) for rows in in_band]
        while left["band"].any():
            peak, left = left[0], left[1:]
            band = peak["band"]
            explained = self._crosses(left, peak)
            is_narrow_rfi = False
            if band:
                on_ridge = self._crosses(by_band[band], peak)
                is_narrow_rfi = self._is_interference(peak, by_band[band][on_ridge])
                if not is_narrow_rfi:
                    chosen[in_band[band][on_ridge & (by_band[band]["snr"] <= peak["snr"])]] = True
            if not is_narrow_rfi:
                # Another burst may cross this one's track, and be brighter than its wings can be.
                smear = _NARROWEST * abs(left["dm"] - peak["dm"]) * self.sweeps[left["band"]]
                wing = peak["snr"] * np.sqrt(peak["width"] / np.maximum(peak["width"], smear))
                explained &= left["snr"] <= 1.25 * wing + 3
            left = left.take(np.flatnonzero(~explained))
        return chosen

    def _crosses(self, boxcars: Table, peak: np.void) -> Mask:
        """Whether each boxcar's track meets the peak's, within the boxcar's band."""
        band, offset = boxcars["band"], boxcars["dm"] - peak["dm"]
        gap = boxcars["time"] - peak["time"] + offset * self.delays.mean(axis=1)[band]
        return np.asarray(abs(gap) <= abs(offset) * self.sweeps[band] / 2 + boxcars["width"] / 2 + 2 * peak["width"])

    def _is_interference(self, peak: np.void, ridge: Table) -> bool:
        """Whether a peak is undispersed, or so narrow in frequency that DM makes no difference to it."""
        per_dm = self.sweeps[peak["band"]] / peak["width"]
        if peak["dm"] * per_dm < _LEAST_SWEEP:
            return True
        distance = abs(self.dms - peak["dm"]) * per_dm
        is_far = (distance >= _FAR[0]) & (distance <= _FAR[1])
        is_far &= self.searched[peak["band"]] == np.arange(len(self.dms))
        alike = ridge["trial"][(ridge["snr"] > 0.6 * peak["snr"]) & (ridge["width"] <= 2 * peak["width"])]
        is_alike = np.zeros(len(self.dms), bool)
        is_alike[alike] = True
        return bool((is_alike & is_far).sum() > 0.3 * is_far.sum())

    def _spread(self, boxcars: Table) -> Table:
        """Copy boxcars to all the trials for which theirs stands in, so that a ridge has no gaps."""
        copies = [np.zeros(0, BOXCAR)]
        for band in range(1, len(BANDS)):
            own = boxcars[boxcars["band"] == band]
            first = np.searchsorted(self.searched[band], own["trial"])
            count = np.searchsorted(self.searched[band], own["trial"], "right") - first
            own = own.repeat(count)
            trial = np.repeat(first - np.cumsum(count) + count, count) + np.arange(len(own))
            # The arrival time in the middle of the band's part stays as it is.
            time = own["time"] + (own["dm"] - self.dms[trial]) * self.delays[band].mean()
            columns = {name: own[name] for name in ("snr", "width", "band")}
            copies.append(table_of(BOXCAR, len(own), time=time, dm=self.dms[trial], trial=trial, **columns))
        return np.concatenate(copies)
