"""What the summary and the sheets both say of a source."""

import math

from sps.base.tables import UNKNOWN_FRAME, Record
from sps.sift.sources.galaxy import MODEL
from sps.sift.sources.rates import CONFIDENCE
from sps.sift.sources.redshift import COSMIC_SCATTER, HALO_DM, HOST_DM

REDSHIFT_ASSUMPTIONS = (
    f"the Macquart relation to {COSMIC_SCATTER:.0%}, the disc of {MODEL},"
    f" a halo of DM {HALO_DM[0]}-{HALO_DM[1]} and a host of DM {HOST_DM[0]}-{HOST_DM[1]}"
)


def frame_words(frame: str) -> str:
    """Say whose clock a period keeps."""
    return "topocentric unless the events were barycentred" if frame == UNKNOWN_FRAME else frame


def distance_words(candidate: Record) -> str:
    """Give a candidate's distance or its redshift, or nothing if it has neither."""
    low, high = candidate["redshift_low"], candidate["redshift_high"]
    if math.isfinite(low):
        return f"redshift {low:.2f} to {high:.2f}" if math.isfinite(high) else f"redshift over {low:.2f}"
    return f"{_rounded(candidate['distance'])} kpc away by {MODEL}" if math.isfinite(candidate["distance"]) else ""


def rate_words(candidate: Record) -> str:
    """Give a repeater's rate, or nothing if it has none."""
    if math.isnan(candidate["rate"]):
        return ""
    rate, low, high = (_rounded(candidate[name]) for name in ("rate", "rate_low", "rate_high"))
    seconds = candidate["exposure"]
    searched = f"{seconds / 3600:.3g} h" if seconds >= 3600 else f"{seconds:.4g} s"
    return f"{rate} pulses an hour ({CONFIDENCE:.0%}: {low} to {high}) in {searched} searched"


def _rounded(value: float) -> str:
    return f"{value:,.0f}" if value >= 9.95 else f"{value:#.2g}"
