"""Once a source has a period, recover the rejected pulses that keep to its DM and phase."""

import numpy as np

from sps.base.tables import Floats, Kind, Mask, PulseTable, Rejection, Rows
from sps.physics import bow_tie_reach
from sps.sift.periods import PeriodFit, match_phase

# These pulses may only have been too faint to classify by shape. A wing, a duplicate or what distant beams saw stays
# rejected, however well it is timed.
_FORGIVEN = (Rejection.FEW_EVENTS, Rejection.LOW_SNR, Rejection.FLAT_SNR, Rejection.NARROW_BAND, Rejection.MODEL)

# Tuned; the paper has no such step. Looser values recover more of a pulsar's pulses, and more noise with them.
_DM_UNITS = 2.0  # natural units from the source's DM
_WIDTH_FACTOR = 3.0  # by which a pulse may be narrower or wider than the source's
_WING_WIDTHS = 3.0  # by which an accepted pulse's bow tie is widened
_FAINTEST_WING = 3.0  # the S/N under which a wing is lost in the noise
_MOST_BY_CHANCE = 0.03  # the expected share of the recovered pulses that are not the source's


def timing_errors(pulses: PulseTable) -> Floats:
    """Give each pulse's error in time, in seconds: a quarter of its width. A bright pulse jitters no less."""
    return np.asarray(np.maximum(pulses["width"].astype(float) / 4, 1e-6))


def look_back(fit: PeriodFit, dm: float, members: PulseTable, pulses: PulseTable, sweep: float) -> Rows:
    """Find the rejected pulses that belong to a periodic source.

    Parameters
    ----------
    fit : PeriodFit
        The source's period, fitted to aligned times.
    dm : float
        Its DM in pc cm^-3.
    members : structured array
        Its accepted pulses.
    pulses : structured array
        All the pulses of its beam.
    sweep : float
        Seconds across the band, per pc cm^-3.

    Returns
    -------
    ndarray of int
        Rows of `pulses`, ascending.
    """
    width = float(np.median(members["width"]))
    reach = _DM_UNITS * width / sweep + float(np.median(members["dm_step"]))
    rows = np.flatnonzero(abs(pulses["dm"] - dm) <= reach)
    near = pulses[rows]
    like_width = (near["width"] >= members["width"].min() / _WIDTH_FACTOR) & (near["width"] <= width * _WIDTH_FACTOR)
    # A faint pulse of a nearby pulsar may sweep too little to be told from a spark.
    may_be_spark = (near["rejection"] == Rejection.RIVAL) & (near["kind"] == Kind.IMPULSE)
    rows = rows[(np.isin(near["rejection"], _FORGIVEN) | may_be_spark) & like_width]
    rows = rows[~np.isin(_turns(fit, pulses[rows]), _turns(fit, members))]  # a turn gives one pulse at most
    accepted = pulses[pulses["rejection"] == Rejection.ACCEPTED]
    rows = rows[~_in_wings(pulses[rows], accepted, dm, reach, sweep)]
    rows = rows[np.argsort(-pulses["snr"][rows], kind="stable")]

    on_phase, chance = match_phase(fit, pulses["aligned"][rows], timing_errors(pulses[rows]))
    on_phase &= chance < 0.5  # a window of half the period proves nothing
    # The pulses off phase tell how many are on it by chance. One more is assumed, or a lone match would pass.
    odds = chance / (1 - np.minimum(chance, 0.5))
    by_chance = np.cumsum(odds * ~on_phase) + odds
    first_of_turn = np.unique(_turns(fit, pulses[rows[on_phase]]), return_index=True)[1]
    matches = np.flatnonzero(on_phase)[np.sort(first_of_turn)]
    # Take the matches, brightest first, as far as few enough of them are expected by chance.
    n_taken = np.arange(1, len(matches) + 1)
    most_taken = n_taken[by_chance[matches] <= _MOST_BY_CHANCE * n_taken].max(initial=0)
    return np.sort(rows[matches[:most_taken]])


def _turns(fit: PeriodFit, pulses: PulseTable) -> Floats:
    return np.asarray(np.rint((pulses["aligned"] - fit.epoch) / fit.period))


def _in_wings(faint: PulseTable, accepted: PulseTable, dm: float, reach: float, sweep: float) -> Mask:
    """Tell which faint pulses, all within `reach` of `dm`, lie in the bow tie of an accepted pulse of any DM."""
    spread = bow_tie_reach(abs(accepted["dm"] - dm) + reach, sweep)
    # At a wrong DM the S/N falls as the root of the smearing, until it is lost in the noise.
    visible = spread - reach * sweep <= accepted["width"] * (accepted["snr"] / _FAINTEST_WING) ** 2
    centre = accepted["aligned"][visible]
    half = (spread + _WING_WIDTHS * accepted["width"])[visible]
    n_begun = np.searchsorted(np.sort(centre - half), faint["aligned"] + faint["width"], "right")
    n_ended = np.searchsorted(np.sort(centre + half), faint["aligned"] - faint["width"])
    return np.asarray(n_begun > n_ended)
