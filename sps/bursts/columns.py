"""The tables of bursts and of their components. docs/bursts.md describes the columns."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from sps.base.tables import Record

FITTED = ("time", "dm", "width", "scattering", "freq_peak", "bandwidth", "fluence", "peak_flux", "drift")

# These are the values of `flag`. A burst may have several.
MANY = "many components"
FAILED, FAINT, SATURATED, POOR = "failed", "faint", "saturated", "poor residual"

_KINDS = dict.fromkeys(("pulse", "candidate", "n_components", "component"), "i8")
_KINDS |= dict.fromkeys(("flag", "beam", "pointing"), "U1")


def _table(names: str) -> np.dtype[np.void]:
    return np.dtype([(name, _KINDS.get(name, "f8")) for name in names.split()])


BURST = _table(
    "pulse candidate time mjd dm width scattering freq_peak bandwidth snr fluence n_components drift "
    "time_error dm_error width_error scattering_error freq_peak_error bandwidth_error fluence_error drift_error "
    "scattering_limit scattering_freq peak_flux peak_flux_error reduced_chi2 flag beam pointing"
)
COMPONENT = _table(
    "pulse candidate component time mjd width freq_peak bandwidth snr fluence peak_flux "
    "time_error width_error freq_peak_error bandwidth_error fluence_error peak_flux_error"
)


def stated(row: Record | Mapping[str, Any], name: str, factor: float = 1.0) -> str:
    """Write a fitted column with two digits of its error, or as an upper limit. It is empty if it was not measured."""
    value, error = factor * row[name], factor * row[f"{name}_error"]
    if not (math.isfinite(value) and 0 < error < math.inf):
        return ""
    decimals = max(1 - math.floor(math.log10(error)), 0)
    if name == "scattering" and value == 0:
        return f"< {factor * row['scattering_limit']:.{decimals}f}"
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"
