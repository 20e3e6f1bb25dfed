"""The settings that would put a lost pulse in a candidate, and the command that searches with them.

Each change is tried on the stored pulses before it is offered.
"""

import math
import os
from bisect import bisect_left
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sps.base.settings import DEFAULTS, NO_MASK, OPTIONS, Settings, chosen_values, flag_of
from sps.base.tables import Record, Rejection
from sps.report.explain.replay import Replay
from sps.report.explain.selection import PulseAddress
from sps.report.shell import shell_line

Changes = dict[str, Any]  # new values of settings, by name; None drops a setting

_MOST_STEPS = 12  # This is a size: a pulse has fewer tests than this to pass.
# This is tuned. A lower threshold on the model's score would pass nearly everything, so the rule filters are offered.
_LOWEST_SCORE = 0.01

# A command leaves these settings out. It may run on another machine, and a store already has what the .inf told.
_NOT_REPEATED = ("jobs", "scheduler", "scratch", "inf")


class Remedy(NamedTuple):
    """Changes to a search's settings, and what they would do. None are needed if an older version lost the pulse."""

    changes: Changes
    makes_candidate: bool  # If it is false, the pulse would only be accepted.
    n_passed: int  # how many of its beam's pulses would pass the cuts and the classifier
    is_accepted: bool = True  # If it is false, nothing helps: the stored fit found no signal of its own.


def remedy_for(replay: Replay, address: PulseAddress) -> Remedy:
    """Ease the first test that a pulse fails, and try again, until it is in a candidate or nothing more helps."""
    stored = replay.result.settings
    (pulse,) = replay.pulse(address)
    changes = without_ranges_excluding(stored, float(pulse["dm"]), float(pulse["time"]))
    if stored.model and not Path(stored.model).exists():
        changes["model"] = None
    accepting = None  # the fewest changes with which the pulse is accepted, in case none put it in a candidate
    for _ in range(_MOST_STEPS):
        settings = replace(stored, **changes)
        pulses = replay.classified(address.beam, settings)
        n_passed = int(np.count_nonzero(pulses["rejection"] == Rejection.ACCEPTED))
        if pulses["rejection"][address.row] != Rejection.ACCEPTED:
            more = _ease_cut(pulses[address.row]) or _ease_classifier(replay, address, settings)
        elif replay.is_shared(address, settings):
            more = _ease_comparison(replay, address, settings)
        elif replay.is_in_candidate(address, settings):
            return Remedy(changes, True, n_passed)
        else:
            accepting = accepting or Remedy(changes, False, n_passed)
            more = _ease_significance(replay, address, settings)
        if not more:
            break
        changes = changes | more
    return accepting or Remedy({}, False, n_passed, is_accepted=False)


def without_ranges_excluding(settings: Settings, dm: float, time: float | None) -> Changes:
    """Drop `dm_range` if it leaves out this DM, and `time_range` if it leaves out this time."""
    changes: Changes = {}
    for name, ends, value in (("dm_range", settings.dm_range, dm), ("time_range", settings.time_range, time)):
        if ends and value is not None and not ends[0] <= value <= ends[1]:
            changes[name] = None
    return changes


def _ease_cut(pulse: Record) -> Changes:
    """Move the cut that rejected a pulse to just below it. Any other rejection gives no change."""
    match pulse["rejection"]:
        case Rejection.FEW_EVENTS:
            return {"min_events": int(pulse["n_events"])}
        case Rejection.LOW_SNR:
            return {"min_snr": _just_under(pulse["snr"])}
        case Rejection.LOW_DM:
            return {"min_dm": math.floor(10 * pulse["dm"]) / 10}
    return {}


def _ease_classifier(replay: Replay, address: PulseAddress, settings: Settings) -> Changes:
    """Take the mildest change that works: a lower threshold, then the other classifier, then no classifier."""
    score = float(replay.classified(address.beam, settings)["score"][address.row])
    choices: list[Changes] = []
    if score >= _LOWEST_SCORE:
        choices.append({"min_score": math.floor(100 * score) / 100})
    choices.append({"classifier": "filters" if settings.classifier == "model" else "model"})
    for choice in choices:
        pulses = replay.classified(address.beam, replace(settings, **choice))
        if pulses["rejection"][address.row] == Rejection.ACCEPTED:
            return choice
    return {"classifier": "none"}


def _ease_comparison(replay: Replay, address: PulseAddress, settings: Settings) -> Changes:
    """Find the lowest `max_beams` that spares a pulse. The number of beams always does, as nothing is then compared."""

    def is_spared(limit: int) -> bool:
        return not replay.is_shared(address, replace(settings, max_beams=limit))

    names, _ = replay.neighbours(address.beam)
    limits = range(settings.max_beams + 1, len(names))
    return {"max_beams": limits.start + bisect_left(limits, True, key=is_spared)}


def _ease_significance(replay: Replay, address: PulseAddress, settings: Settings) -> Changes:
    """Lower the S/N that the pulse's DM group needs to be a candidate."""
    group = replay.dm_group(address, replay.classified(address.beam, settings), settings)
    if len(group.rows) > 1 and group.snr <= settings.multiple_snr:
        return {"multiple_snr": _just_under(group.snr)}
    if group.peak_snr <= replay.least_lone_snr(address.beam, settings):
        return {"single_snr": _just_under(group.peak_snr)}
    return {}


def _just_under(snr: Any) -> float:
    """The highest threshold with one decimal that an S/N exceeds."""
    return max(math.floor(10 * float(snr) - 0.01) / 10, 0)


def search_command(inputs: Iterable[Path], out: Path, settings: Settings, is_raw: bool = False) -> str:
    """Write the command that searches with these settings. Any setting that names a file which has gone is left out."""
    defaults = vars(Settings(preset=settings.preset)) | {"preset": DEFAULTS.preset}
    raw_section = OPTIONS["search_raw"].section
    values = {}
    for name, value in chosen_values(settings).items():
        if name in _NOT_REPEATED or (OPTIONS[name].section == raw_section and not is_raw):
            continue
        if OPTIONS[name].takes.is_path and value:
            value = _still_there(value)
        if value != defaults[name] or name == "single_snr":  # Even its default, if given, overrules --max-chance.
            values[name] = value
    return command("search", *inputs, "-o", out, *_as_flags(values))


def command(*words: str | Path) -> str:
    """Join the words that follow `sps` into a line that a shell reads back as they are."""
    return shell_line("sps", *words)


def in_words(changes: Changes) -> str:
    """Word some changes to end a sentence, as in "with --min-snr 7 and without --dm-range"."""
    phrases = []
    if given := _as_flags(changes):
        phrases.append(f"with {' '.join(map(str, given))}")
    if dropped := [flag_of(name) for name, value in changes.items() if value is None]:
        phrases.append(f"without {' or '.join(dropped)}")
    return " and ".join(phrases) or "by a new search"


def _as_flags(values: Mapping[str, Any]) -> list[str | Path]:
    """Spell settings as flags. One that is None is left to its default."""
    words: list[str | Path] = []
    for name, value in values.items():
        takes = OPTIONS[name].takes
        if takes.is_switch:
            words.append(flag_of(name if value else f"no_{name}"))
        elif value is not None:
            items = value if isinstance(value, tuple) else [value]
            words.append(flag_of(name))
            words += map(Path, items) if takes.is_path else map(_as_typed, items)
    return words


def _still_there(paths: str | tuple[str, ...]) -> str | tuple[str, ...] | None:
    if isinstance(paths, tuple):
        return tuple(path for path in paths if _still_there(path))
    return paths if paths == NO_MASK or os.path.exists(paths) else None  # noqa: PTH110 (which never raises)


def _as_typed(value: object) -> str:
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)
