"""Describe the spectrum of a fitted pulse."""

import math

import numpy as np

from sps.confirm.fitting import Fitted


def spectrum_of(fitted: Fitted) -> dict[str, float]:
    """The share of the live channels that a pulse lights, and its rms over its mean, less what noise adds."""
    (signals, norms), edges = (fitted.match.signals, fitted.match.norms), fitted.scene.edges
    is_live = np.isfinite(fitted.scene.cutout.noise)
    n_live = max(is_live.sum(), 1)
    signals, norms = signals[norms > 0], norms[norms > 0]
    modulation = math.nan
    if len(norms) > 1 and signals.sum() > 0:
        # A narrow pulse is fitted in a part of the band, and is taken to be dark in the rest.
        fitted_share = is_live[edges[0] : edges[-1]].sum() / n_live
        squares = ((signals**2 / norms).sum() - (len(norms) - 1)) * norms.sum() / signals.sum() ** 2
        modulation = math.sqrt(max(squares / fitted_share - 1, 0))
    return {"band_share": float(is_live[fitted.lit_channels()].sum() / n_live), "modulation": modulation}
