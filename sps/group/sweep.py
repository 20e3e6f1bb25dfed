"""A guess at the dispersion sweep, for events that come with no band."""

import numpy as np

from sps.base.events import Events
from sps.group.friends import components, link_events
from sps.group.pulse_table import summarise

_HALF_SPAN = 1.5  # widths: unaligned events of a narrow pulse move by about their width a trial
_REACH = 5  # trials
_FEWEST_EVENTS = 8
_PEAKED = 1.25  # peak over faintest S/N: flatter groups are narrow-band, and drift at any rate
_SAMPLES_PER_STEP = 2.0  # smearing that dedispersion plans typically allow between trials
_L_BAND_SWEEP = 1e-3
_PLAUSIBLE = 1e-7, 50.0  # from 100 GHz down to 10 MHz


def estimate_sweep(events: Events) -> float:
    """Seconds across the band per unit of DM: twice the typical drift of broadband pulses (equation 1)."""
    return float(np.clip(_guess(events), *_PLAUSIBLE))


def _guess(events: Events) -> float:
    if len(events.trials) < 2 or not len(events.table):
        return _L_BAND_SWEEP
    snr = np.ascontiguousarray(events.table["snr"])
    width = events.table["width"].astype(np.float64)
    links = link_events(events.aligned, _HALF_SPAN * width, events.trial, snr, _REACH)
    peaks, groups = np.unique(components(links, snr), return_inverse=True)
    summary = summarise(events, groups.astype(np.int32))
    travel = -summary["drift"] * (summary["dm_high"] - summary["dm_low"])
    clear = (summary["n_events"] >= _FEWEST_EVENTS) & (travel > 3 * summary["drift_scatter"]) & (travel > 0)
    peaked = clear & (snr[peaks] > _PEAKED * summary["snr_low"])
    if clear.any():
        chosen = peaked if peaked.any() else clear
        return float(-2 * np.median(summary["drift"][chosen]))
    # No pulse shows its drift, so go by the step that a dedispersion plan would have chosen.
    finest = np.nanmin(np.append(events.trials["sample_time"], width.min()))
    return float(_SAMPLES_PER_STEP * finest / max(events.trials["step"].min(), 1e-9))
