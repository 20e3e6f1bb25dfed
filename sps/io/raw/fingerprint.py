"""Know a raw file by its header and its samples, whatever its name, its compression or its time stamps.

A fingerprint has three parts. The first tells one recording from another, and stays the same as a recorder appends to
the file. The other two are the file's length and a digest of samples from all of that length, and show an edit.
"""

import hashlib
import os
from pathlib import Path

import numpy as np
from isal.isal_zlib import crc32

from sps.base.spectra import RawFile
from sps.io.raw.recognise import open_file
from sps.notices import collecting

# These are sizes, in samples of one channel.
_FIRST_SAMPLES = 4096  # that differ from the one before them, and tell the recording
_BLOCK = 1 << 16  # that are read at a time
_MOST_BLOCKS = 64  # A longer file is read only in so many places, which takes some hundredths of a second.


def fingerprint_of(path: str | os.PathLike[str]) -> str:
    """Fingerprint the raw file at a path. Raises InputError if it cannot be read."""
    return fingerprint(_open_quietly(path))


def fingerprint(file: RawFile) -> str:
    """Fingerprint a raw file that is open."""
    n_samples = file.header.n_samples
    return f"{_of_start(file)}-{n_samples}-{_of_length(file, n_samples)}"


def recording_in(fingerprint: str) -> str:
    """Take the part of a fingerprint that a file keeps when it grows, or when later samples are edited."""
    return fingerprint.partition("-")[0]


def still_holds(path: str | os.PathLike[str], fingerprint: str) -> bool:
    """Tell whether a file has the samples that it had for a fingerprint. It may have gained or lost some at its end."""
    start, length, digest = fingerprint.split("-")
    file = _open_quietly(path)
    if _of_start(file) != start:
        return False
    return file.header.n_samples < int(length) or _of_length(file, int(length)) == digest


def _open_quietly(path: str | os.PathLike[str]) -> RawFile:
    with collecting():  # Whoever uses the data tells of any trouble in them.
        return open_file(Path(path))


def _of_start(file: RawFile) -> str:
    """Digest the header's meaning and the first samples. Noise never repeats, so a few thousand are enough.

    A recorder may start with zeros, so only spectra that differ from the one before count, and blocks are read ever
    further in until enough have.
    """
    header = file.header
    meaning = [header.sample_time, header.start or 0, header.coherent_dm, header.reference_dm, *(header.position or ())]
    digest = hashlib.blake2b(np.array([*meaning, *header.frequencies], "<f8").tobytes(), digest_size=12)
    length = _spectra_per_block(file)
    first, n_wanted = 0, _FIRST_SAMPLES
    while first < header.n_samples and n_wanted > 0:
        spectra = np.nan_to_num(file.read(first, min(length, header.n_samples - first)))
        n_changed = (spectra[1:] != spectra[:-1]).sum(axis=1)
        n_earlier = n_changed.cumsum() - n_changed
        digest.update(spectra[1:][(n_changed > 0) & (n_earlier < n_wanted)].astype("<f4").tobytes())
        n_wanted -= int(n_changed.sum())
        first = 2 * first + length
    return digest.hexdigest()


def _of_length(file: RawFile, n_samples: int) -> str:
    """Digest blocks that are evenly spread over a file's first `n_samples`. In a short file, they cover it all."""
    length = min(_spectra_per_block(file), n_samples)
    n_blocks = min(-(-n_samples // length), _MOST_BLOCKS)
    crc = 0
    for block in range(n_blocks):
        first = block * (n_samples - length) // max(n_blocks - 1, 1)
        spectra = np.nan_to_num(file.read(first, length), copy=False)
        crc = crc32(np.ascontiguousarray(spectra, "<f4").data, crc)
    return f"{crc:08x}"


def _spectra_per_block(file: RawFile) -> int:
    return max(_BLOCK // file.header.n_channels, 2)
