"""Heimdall's `.cand`: a file for every gulp of every beam, which must be sorted into observations and beams.

The date in a file's name is hours off in some real sets, so it orders the files but gives no epoch.
"""

import io
import re
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime
from operator import itemgetter

import numpy as np

from sps.base.beam import Beam, Inf
from sps.base.names import DATE_NAME
from sps.base.tables import EVENT, Floats, Table, joined
from sps.errors import InputError
from sps.io.events.format import Format, Head, expect, number, read_list, whole
from sps.io.events.parts import RUN, Numbers, Origin, Part, part_of
from sps.io.events.sample_times import roundest, six_digit_error
from sps.io.files import paths

# Colons do not survive every file system.
_NAME = re.compile(
    r"(\d{4})-(\d\d)-(\d\d)-(\d\d)(?:%3A|\D?)(\d\d)(?:%3A|\D?)(\d\d)"
    r"_(?P<beam>\d{1,4}|all)(?P<joined>_all)?\.",
    re.IGNORECASE,
)
_OVERLAP = 10.0  # seconds by which a row may precede its gulp: gulps overlap by the widest boxcar
_LONG, _LONGEST = 2**10, 2**26  # bytes, of the files that are read at once
_INFLATION = 4  # times its size, that such a file may unpack to
_MOST_BEAMS = 1000  # in such a file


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
    table = _sound_table(head)
    if table is None:
        return read_list(head, _row, in_samples=True)
    rows = np.column_stack([table[:, 2], table[:, 5], table[:, 0], 2 ** table[:, 3], table[:, 1]])
    if table.shape[1] == 9:
        return [part_of(head.path, rows, Origin(), in_samples=True)]
    beams = np.unique(table[:, 13])
    return [part_of(head.path, rows[table[:, 13] == beam], Origin(f"{beam:.0f}"), in_samples=True) for beam in beams]


def _sound_table(head: Head) -> Floats | None:
    """Read a long file at once if it is just as Heimdall wrote it. Any other goes by `_row`, which names the fault."""
    if not _LONG <= head.text.size < _LONGEST:
        return None
    limit = _INFLATION * head.text.size
    text = head.text.peek(limit)
    if len(text) == limit or not text.endswith(b"\n") or text.translate(None, b"0123456789.e+- \t\n") or text.isspace():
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
    for pointing, files in _observations(_without_repeats(parts)).items():
        beams: dict[tuple[str, str], list[Part]] = defaultdict(list)
        for part in files:
            if (label := _label(part)) != "all" or len(part.events):
                folder = "" if part.origin.beam else paths.folder_of(part.path)
                beams[label, folder].append(part)
        for label in {label for label, folder in beams if not folder}:
            # The coincidencer repeats the rows of the files that it read.
            homes = [key for key in beams if key[0] == label and key[1]]
            if len(homes) == 1:
                beams[homes[0]] += beams.pop((label, ""))
        folders = sorted({folder for _, folder in beams})
        # Beams that were searched one by one all have the same number.
        ambiguous = len({label for label, _ in beams}) < len(beams)
        prefixes = dict(zip(folders, paths.differences(folders), strict=True)) if ambiguous else {}
        _set_times(files)
        for (label, folder), own in beams.items():
            yield Beam(paths.qualified(prefixes.get(folder, ""), label), inf, pointing=pointing), own


def _is_joined(part: Part) -> bool:
    """Whether a file of nine columns is not named as Heimdall names a gulp's, and so may be many of those in one."""
    match = _NAME.search(paths.last_part(part.path))
    return not part.origin.beam and (not match or bool(match["joined"]) or match["beam"].lower() == "all")


def _without_repeats(parts: list[Part]) -> list[Part]:
    """Leave out the rows that a joined file repeats. If they are all of one beam, its other rows are that beam's."""
    gulps = [part for part in parts if not (part.origin.beam or _is_joined(part))]
    joined_files = [part for part in parts if len(part.events) and _is_joined(part)]
    if not (gulps and joined_files):
        return parts
    source = {row: part for part in gulps for row in part.events.tolist()}
    spent = set()
    for part in joined_files:
        sources = [source.get(row) for row in part.events.tolist()]
        new = np.array([gulp is None for gulp in sources])
        if new.all():
            continue
        part.events, part.runs = part.events[new], part.runs[new]
        repeated = list({id(gulp): gulp for gulp in sources if gulp}.values())
        if not new.any() or len({(_label(gulp), paths.folder_of(gulp.path)) for gulp in repeated}) == 1:
            home = repeated[-1]
            home.events, home.runs = joined([home.events, part.events], EVENT), joined([home.runs, part.runs], RUN)
            home.notes += part.notes
            spent.add(id(part))
    return [part for part in parts if id(part) not in spent]


def _label(part: Part) -> str:
    if part.origin.beam:
        return part.origin.beam
    match = _NAME.search(paths.last_part(part.path))
    if not match:
        return part.stem
    return match["beam"].lower().lstrip("0") or "0"


def _stamp(part: Part) -> datetime | None:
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
        age = float(times.min() if _is_joined(part) else times.max()) + _OVERLAP
        if not starts or (stamp - starts[-1]).total_seconds() > age:
            first = bisect_left(stamps, -age, key=lambda other: (other - stamp).total_seconds())
            first = max(first, bisect_right(stamps, previous) if previous else 0)
            starts.append(min(stamp, stamps[min(first, len(stamps) - 1)]))
        previous = stamp
    return starts or stamps[:1]


def _set_times(parts: list[Part]) -> None:
    """Count times again from the samples, since they have only six digits, and turn widths to seconds."""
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
            raise InputError(part.path, "no row tells the sample time")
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
