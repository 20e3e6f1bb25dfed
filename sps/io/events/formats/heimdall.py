"""Heimdall's `.cand`: a file for every gulp of every beam, which must be sorted into observations and beams.

A gulp is the stretch of data that Heimdall searches at once. Its coincidencer gathers all beams' rows into one file,
and people join and copy files too, so the same row is often given several times.

The date in a file's name is hours off in some real sets, so it orders the files but gives no epoch.
"""

import io
import re
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime
from enum import IntEnum
from operator import itemgetter
from os.path import commonpath

import numpy as np

from sps.base.beam import Beam, Inf
from sps.base.pointing_names import DATE_NAME
from sps.base.tables import EVENT, Floats, Table, joined
from sps.io.events.format import (
    RUN,
    Format,
    Head,
    Numbers,
    Origin,
    Part,
    expect,
    number,
    part_of,
    read_list,
    roundest,
    six_digit_error,
    whole,
)
from sps.io.files import paths
from sps.notices import warn

# Colons do not survive every file system.
_NAME = re.compile(
    r"(\d{4})-(\d\d)-(\d\d)-(\d\d)(?:%3A|\D?)(\d\d)(?:%3A|\D?)(\d\d)"
    r"_(?P<beam>\d{1,4}|all)(?P<joined>_all)?\.",
    re.IGNORECASE,
)
_OVERLAP = 10.0  # seconds by which a row may precede its gulp, since gulps overlap by the widest boxcar

# These are sizes. They bound the files that NumPy reads at once, which is faster than line by line.
_FEWEST_BYTES, _MOST_BYTES = 2**10, 2**26
_INFLATION = 4  # how many times its estimated size such a file may unpack to
_MOST_BEAMS = 1000

_Series = tuple[str, str]  # a beam's label, and the folder of its files


class _Kind(IntEnum):
    """What a file is, from the most original to the least. Where two kinds share a row, the later is the copy."""

    GULP = 0
    JOINED_BEAM = 1  # one beam's gulps, named <UTC>_<beam>_all.cand
    COINCIDENCER = 2
    OTHER = 3  # named in any other way, so any gulps of any beams


def _row(cells: list[str]) -> tuple[Origin, Numbers]:
    """Read a row, with its width in samples. The coincidencer adds five columns, of which the last is the beam."""
    expect(cells, len(cells) in (9, 14), "Heimdall writes 9 or 14")
    snr, time, dm = (number(cells[column] or "nan") for column in (0, 2, 5))
    sample, power, _, _, first, last = (whole(cells[column]) for column in (1, 3, 4, 6, 7, 8))
    if not (power < 26 and first - 2**power <= sample <= last + 2**power):
        raise ValueError("the peak is not between the first and the last sample, as Heimdall's is")
    beam = str(whole(cells[13])) if len(cells) == 14 else ""
    return Origin(beam), Numbers(time, dm, snr, 2**power, sample)


def _read(head: Head) -> list[Part]:
    table = _whole_table(head)
    if table is None:
        return read_list(head, _row, in_samples=True)
    snr, sample, time, power, _, dm = table.T[:6]
    rows = np.column_stack([time, dm, snr, 2**power, sample])
    if table.shape[1] == 9:
        return [part_of(head.path, rows, Origin(), in_samples=True)]
    beams = np.unique(table[:, 13])
    return [part_of(head.path, rows[table[:, 13] == beam], Origin(f"{beam:.0f}"), in_samples=True) for beam in beams]


def _whole_table(head: Head) -> Floats | None:
    """Read a long file at once if it is just as Heimdall wrote it. Any other goes by `_row`, which names the fault."""
    if not _FEWEST_BYTES <= head.text.size < _MOST_BYTES:
        return None
    limit = _INFLATION * head.text.size
    text = head.text.peek(limit)
    is_whole = len(text) < limit and text.endswith(b"\n")
    has_only_numbers = not text.translate(None, b"0123456789.e+- \t\n") and not text.isspace()
    if not (is_whole and has_only_numbers):
        return None
    try:
        table = np.loadtxt(io.BytesIO(text), ndmin=2)
    except ValueError:
        return None
    if table.shape[1] not in (9, 14) or not (abs(table) < 1e15).all():
        return None
    _, sample, time, power, _, dm, _, first, last = table.T[:9]
    counts = table[:, [1, 3, 4, 6, 7, 8, -1]]
    if not ((counts >= 0).all() and (counts % 1 == 0).all() and power.max() < 26):
        return None
    sound = (first - 2**power <= sample) & (sample <= last + 2**power) & (abs(time) < 1e9) & (abs(dm) < 1e6)
    few_beams = table.shape[1] == 9 or table[:, 13].max() < _MOST_BEAMS
    return table if sound.all() and few_beams else None


def _pool(parts: list[Part], inf: Inf) -> Iterator[tuple[Beam, list[Part]]]:
    """Sort the files into observations, and each observation's into beams."""
    for pointing, files in _observations(_without_copies(parts)).items():
        beams: dict[_Series, list[Part]] = defaultdict(list)
        for part in files:
            if _label(part) != "all" or len(part.events):
                beams[_series(part)].append(part)
        # What is left of the coincidencer's rows goes to the beam of the same number, if there is just one.
        for label in [label for label, folder in beams if not folder]:
            namesakes = [series for series in beams if series[0] == label and series[1]]
            if len(namesakes) == 1:
                beams[namesakes[0]] += beams.pop((label, ""))
        # Beams that were searched one by one all have the same number, so their folders must tell them apart.
        folders = sorted({folder for _, folder in beams if folder})
        prefixes = {}
        if len({label for label, _ in beams}) < len(beams):
            prefixes = dict(zip(folders, paths.shortest_differences(folders), strict=True))
        _set_times(files)
        for (label, folder), beam_parts in beams.items():
            yield Beam(paths.qualified(prefixes.get(folder, ""), label), inf, pointing=pointing), beam_parts


def _kind(part: Part) -> _Kind:
    if part.origin.beam:
        return _Kind.COINCIDENCER
    match = _NAME.search(paths.last_part(part.path))
    if not match or match["beam"].lower() == "all":
        return _Kind.OTHER
    return _Kind.JOINED_BEAM if match["joined"] else _Kind.GULP


def _label(part: Part) -> str:
    """Give a beam's number, from its rows or its file's name. A file that has none stands for itself."""
    if part.origin.beam:
        return part.origin.beam
    match = _NAME.search(paths.last_part(part.path))
    if not match:
        return part.stem
    return match["beam"].lower().lstrip("0") or "0"


def _series(part: Part) -> _Series:
    """The coincidencer's rows name their beam, so their folder does not matter."""
    return _label(part), "" if part.origin.beam else paths.folder_of(part.path)


def _without_copies(parts: list[Part]) -> list[Part]:
    """Leave out the rows that copy those of a more original file, and name in a warning the files that held them.

    If the copied rows are all of one beam, any other rows of their file are that beam's too.
    """
    if len({(_kind(part), _series(part)[1]) for part in parts}) == 1 and _kind(parts[0]) != _Kind.OTHER:
        return parts  # They are just as Heimdall wrote them.
    files = _Files(parts)
    holders: dict[tuple[float, ...], list[Part]] = defaultdict(list)  # the files that are kept, by their rows
    copies, spent = [], set()
    for part in sorted(parts, key=files.originality):
        holder, rows = part, part.events.tolist()
        originals = files.originals_of(part, {other for row in rows for other in holders.get(row, ())})
        if originals:
            copies.append(part)
            is_new = np.array([originals.isdisjoint(holders.get(row, ())) for row in rows])
            part.events, part.runs = part.events[is_new], part.runs[is_new]
            rows = part.events.tolist()
            if not rows or len(set(map(_series, originals))) == 1:
                spent.add(part)
                holder = max(originals, key=lambda original: original.path)
                holder.events = joined([holder.events, part.events], EVENT)
                holder.runs = joined([holder.runs, part.runs], RUN)
                holder.notes += part.notes
        for row in rows:
            holders[row].append(holder)
    if not copies:
        return parts
    empty = files.empty_copies([part for part in parts if part not in spent], spent)
    _warn_of_copies([*copies, *empty], parts)
    return [part for part in parts if part not in spent and part not in empty]


class _Files:
    """Tells copies from originals by how the files are named and arranged.

    Two real beams never share a row to six digits, but those of a simulation may. So among files of one kind, a shared
    row alone does not make a copy.
    """

    def __init__(self, parts: list[Part]) -> None:
        self._by_series: dict[_Series, list[Part]] = defaultdict(list)
        for part in parts:
            self._by_series[_series(part)].append(part)
        self._beams_in = Counter(folder for _, folder in self._by_series)
        # Only if the beams have different numbers does one name in two folders mean one beam.
        self._are_numbered = len({_label(part) for part in parts if _kind(part) <= _Kind.JOINED_BEAM}) > 1

    def originality(self, part: Part) -> tuple[int, int, int, int, str]:
        """Make a key that sorts a file before its copies, which have fewer files a beam, or more beams a folder."""
        series = _series(part)
        return _kind(part), -len(self._by_series[series]), len(part.events), self._beams_in[series[1]], part.path

    def originals_of(self, part: Part, sharing: set[Part]) -> set[Part]:
        """Pick, among the earlier files that share a row with this one, those of which it is a copy."""
        if more_original := {other for other in sharing if _kind(other) < _kind(part)}:
            return {other for other in more_original if _label(other) == _label(part)} or more_original
        others = {other for other in sharing if _series(other) != _series(part)}
        namesakes = {other for other in others if paths.last_part(other.path) == paths.last_part(part.path)}
        if self._are_numbered and namesakes and not part.origin.beam:
            return namesakes
        return others if others and self._joins(part, others) else set()

    def _joins(self, part: Part, others: set[Part]) -> bool:
        """Tell whether a file is several others put together. The empty gulps of their beam count among them."""
        if len(others) == 1 and len(self._by_series[_series(part)]) == 1:
            (other,) = others
            if paths.folder_of(other.path) != paths.folder_of(part.path):
                others = set(self._by_series[_series(other)])
        rows = [row for other in others for row in other.events.tolist()]
        return len(others) > 1 and len(rows) <= len(part.events) and set(rows) <= set(part.events.tolist())

    def empty_copies(self, kept: list[Part], spent: set[Part]) -> set[Part]:
        """Find the copies of beams that have no rows. Nothing in them shows it, so the files beside them must."""

        def place(part: Part) -> tuple[_Kind, str]:
            return _kind(part), _series(part)[1] if _kind(part) == _Kind.GULP else ""

        filled = [part for part in kept if len(part.events)]
        filled_series = set(map(_series, filled))
        places_of_copies = set(map(place, spent)) - set(map(place, filled))
        empty = set()
        seen_names = set()
        for part in sorted(kept, key=self.originality):
            name = paths.last_part(part.path)
            is_copy = place(part) in places_of_copies or (self._are_numbered and name in seen_names)
            if is_copy and _series(part) not in filled_series:
                empty.add(part)
            seen_names.add(name)
        return empty


def _warn_of_copies(copies: list[Part], parts: list[Part]) -> None:
    """Name the files, or their folder if it holds nothing but copies."""
    copied = {part.path for part in copies}
    folders_kept = {paths.folder_of(part.path) for part in parts if part.path not in copied}
    common = commonpath([paths.folder_of(part.path) for part in parts])
    in_folder = Counter(map(paths.folder_of, copied))
    names = set()
    for path in copied:
        folder = paths.folder_of(path)
        is_whole_folder = folder not in folders_kept and folder != common and in_folder[folder] > 1
        name = f"{folder}/ ({in_folder[folder]:,} files)" if is_whole_folder else path
        names.add(name.removeprefix(common).lstrip("/"))
    warn(f"{common}: passed over the rows of {paths.listing(sorted(names))} that are copies of rows in other files")


def _stamp(part: Part) -> datetime | None:
    """Read the date in a file's name, at which its gulp began."""
    match = _NAME.search(paths.last_part(part.path))
    try:
        return datetime.strptime("".join(match.groups()[:6]), "%Y%m%d%H%M%S").replace(tzinfo=UTC) if match else None
    except ValueError:
        return None


def _observations(parts: list[Part]) -> dict[str, list[Part]]:
    """Give each file to the last observation that had begun by the date in its name."""
    stamps = [_stamp(part) for part in parts]
    dated = sorted(((stamp, part) for stamp, part in zip(stamps, parts, strict=True) if stamp), key=itemgetter(0))
    starts = _starts(dated)
    observations: dict[str, list[Part]] = defaultdict(list)
    for stamp, part in zip(stamps, parts, strict=True):
        # An undated file of the coincidencer can only be of the one observation, if there is no other.
        if stamp or (len(starts) == 1 and part.origin.beam):
            start = starts[max(bisect_right(starts, stamp or starts[0]) - 1, 0)]
            observations[start.strftime(DATE_NAME)].append(part)
        else:
            observations[""].append(part)
    return observations


def _starts(dated: list[tuple[datetime, Part]]) -> list[datetime]:
    """Find each observation's first gulp. A name tells when its gulp began, and its rows how long after the start."""
    stamps = [stamp for stamp, _ in dated]
    filled = [(stamp, part) for stamp, part in dated if len(part.events)]
    # The coincidencer's file may span all gulps, under the name of the last.
    filled = [(stamp, part) for stamp, part in filled if not part.origin.beam] or filled
    starts: list[datetime] = []
    previous = None
    for stamp, part in filled:
        times = part.events["time"]
        is_joined = _kind(part) in (_Kind.JOINED_BEAM, _Kind.OTHER)
        age = float(times.min() if is_joined else times.max()) + _OVERLAP  # of the observation, at most, at the stamp
        if not starts or (stamp - starts[-1]).total_seconds() > age:
            # A new observation has begun. Its first gulps may be empty, so it starts at the earliest that can be its.
            first = bisect_left(stamps, -age, key=lambda other: (other - stamp).total_seconds())
            first = max(first, bisect_right(stamps, previous) if previous else 0)
            starts.append(min(stamp, stamps[min(first, len(stamps) - 1)]))
        previous = stamp
    return starts or stamps[:1]


def _set_times(parts: list[Part]) -> None:
    """Compute times anew from the samples, since only six digits were printed, and turn widths to seconds."""
    runs = joined((part.runs for part in parts), RUN)
    shared = _sample_time(runs)
    for part in parts:
        if len(part.runs) == 0:
            continue
        sample_time = shared or _sample_time(part.runs)
        last = part.runs[np.argmax(part.runs["sample"])]
        if sample_time:
            part.events["time"] = part.runs["sample"] * sample_time
        elif last["sample"] > 0 and last["time"] > 0:
            sample_time = max(last["time"] / last["sample"], 1e-12)
        else:
            continue  # `assemble` takes the sample time from an .inf, or fails this beam alone.
        part.events["width"] *= sample_time
        part.runs = np.empty(0, RUN)


def _sample_time(runs: Table) -> float | None:
    """Find the sample time that fits every row, if there is one."""
    runs = runs[(runs["sample"] > 0) & (runs["time"] > 1e-12 * runs["sample"])]
    if len(runs) == 0:
        return None
    error = six_digit_error(runs["time"])
    low = ((runs["time"] - error) / runs["sample"]).max()
    high = ((runs["time"] + error) / runs["sample"]).min()
    return roundest(low, high) if low <= high else None


FORMAT = Format(
    "Heimdall",
    lambda head: head.starts_with_row(_row),
    _read,
    ("cand",),
    clustered=True,
    pool=_pool,
    file_per_gulp=True,
)
