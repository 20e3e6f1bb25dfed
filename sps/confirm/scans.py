"""Which of the raw files with a beam's name or number are of its scan, where its events give no epoch."""

import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from itertools import pairwise

from sps.base.spectra import Header, RawFile
from sps.io.raw.recognise import stem_of, stems_of
from sps.io.raw.recordings import SAME_TIME
from sps.io.raw.split_band import is_below

_DATE = re.compile(r"(\d{4})-(\d\d)-(\d\d)[-_T](\d\d)(?:%3A|\D?)(\d\d)(?:%3A|\D?)(\d\d)")
_MJD_ZERO = datetime(1858, 11, 17)


def date_in(name: str) -> float | None:
    """Return the MJD of a date and time in a name, such as Heimdall gives its lists."""
    match = _DATE.search(name)
    if not match:
        return None
    try:
        moment = datetime.strptime("".join(match.groups()), "%Y%m%d%H%M%S")
    except ValueError:
        return None
    return (moment - _MJD_ZERO) / timedelta(days=1)


def scan_at(files: Sequence[RawFile], mjd: float) -> list[RawFile]:
    """List the files of the scan that began at a time, or else that was under way then."""
    files = sorted((file for file in files if file.header.start), key=lambda file: file.header.start or 0.0)
    covering = [file for file in files if -SAME_TIME < file.header.seconds_to(mjd) < file.header.duration]
    starting = [file for file in covering if file.header.seconds_to(mjd) < SAME_TIME]
    scan = starting or covering
    if not scan:
        return []
    for file in files[files.index(scan[-1]) + 1 :]:
        if _continues(scan[-1].header, file.header):
            scan.append(file)
    if not starting:
        for file in reversed(files[: files.index(scan[0])]):
            if _continues(file.header, scan[0].header):
                scan.insert(0, file)
    return scan


def is_one_scan(files: Sequence[RawFile]) -> bool:
    """Tell if each file goes on from the one before it, in the band of the first. Other bands may lie beside it."""
    headers = sorted((file.header for file in files), key=lambda header: header.start or 0.0)
    headers = [header for header in headers if not _is_beside(header, headers[0])]
    return all(_continues(earlier, later) for earlier, later in pairwise(headers))


def _is_beside(one: Header, other: Header) -> bool:
    return is_below(one, other) or is_below(other, one)


def _continues(earlier: Header, later: Header) -> bool:
    """Files are of one scan if they differ only by a part number, or if one starts where the other ends."""
    has_same_name = stems_of(earlier.path)[-1] == stems_of(later.path)[-1]
    is_numbered_part = has_same_name and stem_of(earlier.path) != stem_of(later.path)
    return is_numbered_part or abs(earlier.seconds_to(later.start) - earlier.duration) < SAME_TIME
