"""Heimdall writes a file for every gulp of every beam. Sort them into observations and beams.

The date in a file's name is hours off in some real sets, so it orders the files but gives no epoch.
"""

import re
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime
from operator import itemgetter

import numpy as np

from sps.base.beam import Beam
from sps.base.tables import Table
from sps.errors import InputError
from sps.io.events import file_names as names
from sps.io.events.parts import RUN, Part, joined
from sps.io.events.sample_times import roundest

# Colons do not survive every file system.
_NAME = re.compile(r"(\d{4})-(\d\d)-(\d\d)-(\d\d)(?:%3A|\D?)(\d\d)(?:%3A|\D?)(\d\d)_(\d{1,4}|all)\.", re.IGNORECASE)
_OVERLAP = 10.0  # seconds by which a row may precede its gulp: gulps overlap by the widest boxcar


def heimdall_beams(parts: list[Part]) -> Iterator[tuple[Beam, list[Part]]]:
    for pointing, files in _observations(parts).items():
        beams: dict[tuple[str, str], list[Part]] = defaultdict(list)
        for part in files:
            if (label := _label(part)) != "all":
                beams[label, "" if part.origin.beam else names.split_name(part.path).folder].append(part)
        for label in {label for label, folder in beams if not folder}:
            # The coincidencer repeats the rows of the files that it read.
            if len(homes := [key for key in beams if key[0] == label and key[1]]) == 1:
                beams[homes[0]] += beams.pop((label, ""))
        folders = sorted({folder for _, folder in beams})
        # Beams that were searched one by one all have the same number.
        ambiguous = len({label for label, _ in beams}) < len(beams)
        prefixes = dict(zip(folders, names.differences(folders), strict=True)) if ambiguous else {}
        _set_times(files)
        for (label, folder), own in beams.items():
            yield Beam(names.qualified(prefixes.get(folder, ""), label), pointing=pointing, clustered=True), own


def _label(part: Part) -> str:
    if part.origin.beam:
        return part.origin.beam
    match = _NAME.search(names.last_part(part.path))
    return (match[7].lower().lstrip("0") or "0") if match else names.split_name(part.path).base


def _stamp(part: Part) -> datetime | None:
    match = _NAME.search(names.last_part(part.path))
    try:
        return datetime.strptime("".join(match.groups()[:6]), "%Y%m%d%H%M%S").replace(tzinfo=UTC) if match else None
    except ValueError:
        return None


def _observations(parts: list[Part]) -> dict[str, list[Part]]:
    """Each file goes to the last observation that had begun by the date in its name."""
    stamps = [_stamp(part) for part in parts]
    dated = sorted(((stamp, part) for stamp, part in zip(stamps, parts, strict=True) if stamp), key=itemgetter(0))
    starts = _starts(dated)
    observations: dict[str, list[Part]] = defaultdict(list)
    for stamp, part in zip(stamps, parts, strict=True):
        if stamp or (len(starts) == 1 and part.origin.beam):
            start = starts[max(bisect_right(starts, stamp or starts[0]) - 1, 0)]
            observations[f"{start:%Y-%m-%d_%H%M%S}"].append(part)
        else:
            observations[""].append(part)
    return observations


def _starts(dated: list[tuple[datetime, Part]]) -> list[datetime]:
    """The first gulp of each observation. A name tells when its gulp began, and its rows how long after the start."""
    stamps = [stamp for stamp, _ in dated]
    filled = [(stamp, part) for stamp, part in dated if len(part.events)]
    # The coincidencer's file may span all gulps, under the name of the last.
    filled = [(stamp, part) for stamp, part in filled if not part.origin.beam] or filled
    starts: list[datetime] = []
    previous = None
    for stamp, part in filled:
        age = float(part.events["time"].max()) + _OVERLAP
        if not starts or (stamp - starts[-1]).total_seconds() > age:
            first = bisect_left(stamps, -age, key=lambda other: (other - stamp).total_seconds())
            first = max(first, bisect_right(stamps, previous) if previous else 0)
            starts.append(min(stamp, stamps[min(first, len(stamps) - 1)]))
        previous = stamp
    return starts or stamps[:1]


def _set_times(parts: list[Part]) -> None:
    """Times have only six digits, so count them again from the samples."""
    runs = joined((part.runs for part in parts), RUN)
    if len(runs) == 0:
        return
    shared = _sample_time(runs)
    for part in parts:
        if len(part.runs):
            sample_time = shared or _sample_time(part.runs)
            if sample_time:
                part.events["time"] = part.runs["sample"] * sample_time
            elif (last := part.runs[np.argmax(part.runs["sample"])])["sample"] > 0 and last["time"] > 0:
                sample_time = max(last["time"] / last["sample"], 1e-12)
            else:
                raise InputError(part.path, "no row tells the sample time")
            part.events["width"] *= sample_time
            part.runs = np.empty(0, RUN)


def _sample_time(runs: Table) -> float | None:
    """The one that fits every row, if there is one."""
    runs = runs[(runs["sample"] > 0) & (runs["time"] > 1e-12 * runs["sample"])]
    if len(runs) == 0:
        return None
    # Half of the sixth digit, and what single precision lost before that.
    error = 0.5 * 10 ** (np.floor(np.log10(runs["time"])) - 5) + 2e-7 * runs["time"]
    low, high = ((runs["time"] - error) / runs["sample"]).max(), ((runs["time"] + error) / runs["sample"]).min()
    return roundest(low, high) if low <= high else None
