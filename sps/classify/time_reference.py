"""A hint for the user where a bright pulse was lost because its times refer to another frequency.

`sps.group.conventions` converts the times if the tracks of a beam's pulses prove another reference. One burst may be
too faint for that, or be outvoted by interference. Its events then fail to line up, and the classifier rejects it.
"""

from dataclasses import replace

import numpy as np

from sps.base.beam import Beam, BeamInput
from sps.base.events import Events
from sps.base.settings import Settings
from sps.base.tables import PLAN, PulseTable, Record, Rejection
from sps.classify.classifier import classify_pulses
from sps.group.conventions import REFERENCES, convention_of
from sps.group.friends import group_events
from sps.group.prepare import align_beam
from sps.group.pulse_table import measure_pulses
from sps.notices import collecting, warn
from sps.physics import Band

# A signal at the edge of the band drifts by half a sweep per unit of DM, in aligned time, and none can drift faster.
# The tenth that is added for noise is tuned. It trades hints for real bursts against false hints from interference.
_STEEPEST_IN_BAND = 0.55
# Channels crowd toward the top of the sweep, so even a well aligned pulse drifts. This is the median in simulations.
_TYPICAL_SLOPE = 0.14

# These are sizes, which bound the work.
_MOST_PULSES = 3  # So many of a beam's pulses are tried again.
_MARGIN = 50  # Each is tried with the events up to so many widths beyond its ends in time.


def warn_of_other_reference(beam: Beam, events: Events, pulses: PulseTable, settings: Settings) -> None:
    """Warn if a pulse that could have been a candidate was rejected, but would pass under another `time_reference`.

    Only a pulse that drifts out of its bow tie is tried again, so most beams cost next to nothing.

    Parameters
    ----------
    beam : Beam
        The beam, with its band if that is known.
    events : Events
        Its aligned events.
    pulses : structured array
        All its pulses, classified.
    settings : Settings
        Those of the search. A pulse is bright from `single_snr`.
    """
    if events.from_raw or events.converted_from:
        return
    bright = pulses.compress(pulses["snr"] >= settings.single_snr)
    lost = bright.compress(~np.isin(bright["rejection"], [Rejection.ACCEPTED, Rejection.LOW_DM, Rejection.DUPLICATE]))
    drifts = lost["drift"] / events.sweep
    # Interference that crosses a group can tilt it, so the ridge decides. On a coarse grid, though, the ridge may be
    # lost at its first step, and have no slope.
    slopes = np.where(lost["lit_slope"] == 0, drifts, lost["lit_slope"])
    suspects = np.flatnonzero(abs(slopes) > _STEEPEST_IN_BAND)
    brightest_first = suspects[np.argsort(-lost["snr"][suspects], kind="stable")]
    for row in brightest_first[:_MOST_PULSES]:
        # A ridge is followed only as far as the bow tie's edge, so it understates a steep slope.
        slope = max(slopes[row], drifts[row]) if slopes[row] > 0 else min(slopes[row], drifts[row])
        reference = _reference_for(slope, events.sweep, beam.inf.band, settings.time_reference)
        if reference and _passes_under(reference, lost[row], beam, events, settings):
            warn(reference_hint(reference), n_beams=1)
            return


def reference_hint(reference: str) -> str:
    """Word the warning. It names no pulse, so that all the beams of a survey give one line."""
    return (
        f"a bright pulse was rejected that would pass if the times referred to {REFERENCES[reference]}:"
        f" if the search did use that frequency, give --time-reference {reference}"
    )


def _reference_for(slope: float, sweep: float, band: Band | None, in_use: str) -> str | None:
    """The reference that would best level a ridge of this slope, or None if every other one would make it steeper."""
    # With no band the sweep is only a guess, so the slope can tell no more than one end of the band from the other.
    names = REFERENCES if band else ("top", "bottom")
    delay_in_use = convention_of(in_use, sweep, band).delay
    corrections = {name: (convention_of(name, sweep, band).delay - delay_in_use) / sweep for name in names}
    helpful = [name for name in names if corrections[name] * slope > 0]
    return min(helpful, key=lambda name: abs(slope - corrections[name] - _TYPICAL_SLOPE), default=None)


def _passes_under(reference: str, pulse: Record, beam: Beam, events: Events, settings: Settings) -> bool:
    """Search the events around a pulse again, with their times at another reference, and say whether it is accepted."""
    reach = pulse["duration"] + events.sweep * (pulse["dm_high"] - pulse["dm_low"]) + _MARGIN * pulse["width"]
    nearby = events.table.compress(abs(events.table["time"] - pulse["time"]) <= reach)
    plan = events.trials[["dm", "sample_time"]].astype(PLAN)
    settings = replace(settings, time_reference=reference, neighbours=False)
    with collecting():  # The warnings of a search that the user did not ask for would only confuse.
        again = align_beam(BeamInput(beam, nearby, plan), settings)
    pulses = classify_pulses(again, measure_pulses(again, group_events(again, settings)), settings)
    is_same = (pulses["time"] == pulse["time"]) & (pulses["dm"] == pulse["dm"])
    return bool((pulses["rejection"][is_same] == Rejection.ACCEPTED).any())
