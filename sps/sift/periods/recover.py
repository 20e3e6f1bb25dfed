"""With a period in hand, the rejected pulses that keep to a source's DM and phase."""

import numpy as np

from sps.base.tables import Floats, Mask, PulseTable, Rejection, Rows
from sps.sift.periods import PeriodFit, match_phase

# Too faint to classify by shape. A wing, a duplicate or what other beams saw stays rejected, however well it is timed.
_FORGIVEN = (Rejection.FEW_EVENTS, Rejection.LOW_SNR, Rejection.FLAT_SNR, Rejection.NARROW_BAND, Rejection.MODEL)
# The paper has no look-back. These sizes are choices, tested on simulations.
_DM_UNITS = 2.0  # natural units from the source's DM
_WIDTH_FACTOR = 3.0  # by which a pulse may be narrower or wider than the source's
_WING_WIDTHS = 3.0  # by which an accepted pulse's bow tie is widened
_MOST_BY_CHANCE = 0.03  # the expected share of the recovered pulses that are not the source's


def timing_errors(pulses: PulseTable) -> Floats:
    """Each pulse's error in time: a quarter of its width, and no less for a bright pulse, which jitters."""
    return np.asarray(np.maximum(pulses["width"].astype(float) / 4, 1e-6))


def look_back(fit: PeriodFit, dm: float, own: PulseTable, pulses: PulseTable, sweep: float) -> Rows:
    """The rows of `pulses`, all of a beam's, that belong with a source's `own` pulses although they were rejected."""
    width = float(np.median(own["width"]))
    reach = _DM_UNITS * width / sweep + float(np.median(own["dm_step"]))
    narrowest, widest = own["width"].min() / _WIDTH_FACTOR, width * _WIDTH_FACTOR
    rows = np.flatnonzero(abs(pulses["dm"] - dm) <= reach)
    like = pulses[rows]
    rows = rows[np.isin(like["rejection"], _FORGIVEN) & (like["width"] >= narrowest) & (like["width"] <= widest)]
    rows = rows[~np.isin(_turns(fit, pulses[rows]), _turns(fit, own))]  # a turn gives one pulse at most
    accepted = pulses[pulses["rejection"] == Rejection.ACCEPTED]
    rows = rows[~_in_wings(pulses[rows], accepted, dm, reach, sweep)]
    rows = rows[np.argsort(-pulses["snr"][rows], kind="stable")]

    on_phase, chance = match_phase(fit, pulses["aligned"][rows], timing_errors(pulses[rows]))
    on_phase &= chance < 0.5
    # Those off phase tell how many are on it by chance. One more is assumed, or a lone match would always pass.
    odds = chance / (1 - np.minimum(chance, 0.5))
    by_chance = np.cumsum(odds * ~on_phase) + odds
    first_of_turn = np.unique(_turns(fit, pulses[rows[on_phase]]), return_index=True)[1]
    matches = np.flatnonzero(on_phase)[np.sort(first_of_turn)]
    # Take the matches, brightest first, as far as few enough of them are expected by chance.
    sound = np.flatnonzero(by_chance[matches] <= _MOST_BY_CHANCE * np.arange(1, len(matches) + 1))
    return np.sort(rows[matches[: sound.max(initial=-1) + 1]])


def _turns(fit: PeriodFit, pulses: PulseTable) -> Floats:
    return np.asarray(np.rint((pulses["aligned"] - fit.epoch) / fit.period))


def _in_wings(faint: PulseTable, accepted: PulseTable, dm: float, reach: float, sweep: float) -> Mask:
    """Which pulses near `dm` lie where an accepted one, at whatever DM, is smeared out to."""
    spread = (abs(accepted["dm"] - dm) + reach) * sweep / 2
    # At a wrong DM the S/N falls as the root of the smearing, until it is lost in the noise.
    visible = spread - reach * sweep <= accepted["width"] * (accepted["snr"] / 3) ** 2
    centre = accepted["aligned"][visible]
    half = (spread + _WING_WIDTHS * accepted["width"])[visible]
    begun = np.searchsorted(np.sort(centre - half), faint["aligned"] + faint["width"], "right")
    ended = np.searchsorted(np.sort(centre + half), faint["aligned"] - faint["width"])
    return np.asarray(begun > ended)
