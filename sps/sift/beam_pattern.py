"""Whether the beams that saw a candidate's brightest pulse look like one place on the sky."""

from enum import IntEnum

import numpy as np

from sps.base.result import Result
from sps.base.tables import Floats, Rows
from sps.sift.beam_layout import NEAR, simultaneous_sets
from sps.sift.flashes import COINCIDENT_WIDTHS

_EVEN, _HALF = 0.75, 0.5  # shares of the best beam's S/N, as in the comparison between beams


class Pattern(IntEnum):
    """What the other beams say of a candidate."""

    SCATTERED = -1  # about as bright in a distant beam, with a gap between
    UNKNOWN = 0
    FADING = 1  # clearly fainter in a beam nearby, and bright in none that is distant


def beam_patterns(result: Result) -> Rows:
    """Give each candidate its Pattern. Beams that are incoherent, or have no position, say nothing."""
    candidates = result.candidates
    patterns = np.zeros(len(candidates), int)
    in_several = np.flatnonzero(candidates["n_beams"] > 1)
    if not len(in_several):
        return patterns
    offsets, layout_of = _places(result)
    order = np.argsort(result.pulses["candidate"], kind="stable")
    names, name_of = np.unique(result.pulses["beam"][order], return_inverse=True)
    beam = np.array([result.store.index(name) for name in names.tolist()], int)[name_of]
    owner, time, dm, snr, width = (
        result.pulses[name][order] for name in ("candidate", "aligned", "dm", "snr", "width")
    )
    for row in in_several.tolist():
        home = result.store.index(str(candidates["beam"][row]))
        own = np.arange(*owner.searchsorted([candidates["id"][row], candidates["id"][row] + 1]))
        best = own[np.argmax(snr[own] * (beam[own] == home))]
        smear = result.store.summaries[home].sweep / 2 * abs(dm[own] - dm[best])
        at_once = abs(time[own] - time[best]) <= COINCIDENT_WIDTHS * (width[own] + width[best]) + smear
        copies = own[at_once & (beam[own] != home) & (layout_of[beam[own]] == layout_of[home])]
        copies = copies[np.argsort(-snr[copies], kind="stable")]
        others, brightest = np.unique(beam[copies], return_index=True)
        distance = np.hypot(*(offsets[others] - offsets[home]).T)
        patterns[row] = _pattern(distance, snr[copies[brightest]] / snr[best])
    return patterns


def _places(result: Result) -> tuple[Floats, Rows]:
    """Each beam's offset in beam spacings, NaN if it has no place, and the number of its set of simultaneous beams."""
    beams = [summary.beam for summary in result.store.summaries]
    offsets, layout_of = np.empty((len(beams), 2)), np.empty(len(beams), int)
    for number, (members, layout) in enumerate(simultaneous_sets(beams)):
        offsets[members] = np.where(layout.placed[:, None], layout.offsets, np.nan)
        layout_of[members] = number
    return offsets, layout_of


def _pattern(distance: Floats, share: Floats) -> Pattern:
    """Judge a pulse by its distance from each other beam that saw it, and the share of its S/N there."""
    is_distant = distance > NEAR
    # Too few beams saw it to make even a row out to the distant one.
    if (is_distant & (share >= _EVEN) & (len(distance) < np.floor(distance))).any():
        return Pattern.SCATTERED
    if ((distance <= NEAR) & (share < _EVEN)).any() and not (is_distant & (share > _HALF)).any():
        return Pattern.FADING
    return Pattern.UNKNOWN
