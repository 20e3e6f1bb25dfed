"""The settings that would put a lost pulse in a candidate. Each is tried on the stored pulses before it is offered."""

import math
from bisect import bisect_left
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sps.base.settings import Settings
from sps.base.tables import Record, Rejection
from sps.report.explain.replay import Place, Replay

Changes = dict[str, Any]

_MOST_STEPS = 12  # more than there are stages to pass
_LOWEST_SCORE = 0.01  # under this a threshold means nothing, and the rules do better


class Remedy(NamedTuple):
    """Changes to a search's settings, and what they would do. None are needed if an older version lost the pulse."""

    changes: Changes
    makes_candidate: bool  # if not, the pulse is only accepted
    n_passed: int  # of its beam's pulses, by the cuts and the classifier


def remedy_for(replay: Replay, place: Place) -> Remedy:
    """Ease each test that a pulse fails, in the order of the search, until it fails none."""
    stored = replay.result.settings
    changes = ranges_holding(stored, *(float(replay.pulse(place)[name][0]) for name in ("dm", "time")))
    if stored.model and not Path(stored.model).exists():
        changes["model"] = None
    accepting = None  # the changes that first let it through the comparison between beams
    for _ in range(_MOST_STEPS):
        settings = replace(stored, **changes)
        pulses = replay.classified(place.beam, settings)
        n_passed = int(np.count_nonzero(pulses["rejection"] == Rejection.ACCEPTED))
        if pulses["rejection"][place.row] != Rejection.ACCEPTED:
            more = _past_cut(pulses[place.row]) or _past_classifier(replay, place, settings)
        elif replay.is_shared(place, settings):
            more = _past_other_beams(replay, place, settings)
        elif replay.is_in_candidate(place, settings):
            return Remedy(changes, True, n_passed)
        else:
            accepting = accepting or Remedy(changes, False, n_passed)
            more = _into_candidate(replay, place, settings)
        if not more:
            break
        changes = changes | more
    return accepting or Remedy(changes, False, n_passed)


def ranges_holding(settings: Settings, dm: float, time: float | None) -> Changes:
    """Drop those of `dm_range` and `time_range` that leave out this DM and time."""
    ranges = [("dm_range", settings.dm_range, dm), ("time_range", settings.time_range, time)]
    return {
        name: None for name, ends, value in ranges if ends and value is not None and not ends[0] <= value <= ends[1]
    }


def _past_cut(pulse: Record) -> Changes:
    eased: dict[int, Changes] = {
        Rejection.FEW_EVENTS: {"min_events": int(pulse["n_events"])},
        Rejection.LOW_SNR: {"min_snr": _just_under(pulse["snr"])},
        Rejection.LOW_DM: {"min_dm": math.floor(10 * pulse["dm"]) / 10},
    }
    return eased.get(int(pulse["rejection"]), {})


def _past_classifier(replay: Replay, place: Place, settings: Settings) -> Changes:
    """The mildest that works: a lower threshold, the other classifier, or none."""
    score = float(replay.classified(place.beam, settings)["score"][place.row])
    choices: list[Changes] = [{"min_score": math.floor(100 * score) / 100}] if score >= _LOWEST_SCORE else []
    choices.append({"classifier": "filters" if settings.classifier == "model" else "model"})
    for choice in choices:
        if replay.classified(place.beam, replace(settings, **choice))["rejection"][place.row] == Rejection.ACCEPTED:
            return choice
    return {"classifier": "none"}


def _past_other_beams(replay: Replay, place: Place, settings: Settings) -> Changes:
    """The lowest `max_beams` that spares a pulse. At the number of beams, nothing is compared."""
    limits = range(settings.max_beams + 1, len(replay.set_of(place.beam)[0]))
    first = bisect_left(limits, True, key=lambda limit: not replay.is_shared(place, replace(settings, max_beams=limit)))
    return {"max_beams": limits.start + first}


def _into_candidate(replay: Replay, place: Place, settings: Settings) -> Changes:
    group = replay.dm_group(place, replay.classified(place.beam, settings), settings)
    if len(group.rows) > 1 and group.snr <= settings.multiple_snr:
        return {"multiple_snr": _just_under(group.snr)}
    if group.peak_snr <= settings.single_snr:
        return {"single_snr": _just_under(group.peak_snr)}
    return {}


def _just_under(snr: Any) -> float:
    return max(math.floor(10 * float(snr) - 0.01) / 10, 0)
