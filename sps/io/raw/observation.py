"""The files of one observation, read as one, with their interference mask."""

import hashlib
import os
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import TypeAlias

import numpy as np

from sps.base.settings import NO_MASK, Settings
from sps.base.spectra import ALL, Bytes, Header, Samples, blank
from sps.base.tables import Mask
from sps.errors import InputError, SpsError
from sps.io.raw.encoding import BIT_ORDER, RawFile, Recoding, has_other_bit_order
from sps.io.raw.filterbank import Filterbank, open_filterbank
from sps.io.raw.ignored import ignored_channels
from sps.io.raw.packing import opened
from sps.io.raw.psrfits import open_psrfits
from sps.io.raw.recognise import OPENING, is_filterbank, is_fits
from sps.io.raw.rfifind import RfiMask, read_mask
from sps.notices import collecting, warn
from sps.physics import SECONDS_PER_DAY, Band

PathLike: TypeAlias = str | os.PathLike[str]

SUFFIXES = (".fil", ".fits", ".sf", ".fit")
_DEPTH = re.compile(r"_\d{1,2}bit$")
_DISTINCTIVE = 4096  # samples that differ from the one before them, which no two recordings will share
_FINGERPRINT_CELLS = 1 << 16  # samples that are read at a time for a fingerprint
_PART = re.compile(r"[._-]\d{4,5}$")


@dataclass(frozen=True, eq=False)
class Observation:
    """The `Spectra` of one or more files, with masked samples as NaN."""

    header: Header
    parts: tuple[tuple[int, RawFile], ...]  # each file, after the sample at which it starts
    mask: RfiMask | None = None
    ignored: Mask | None = None  # channels, from the highest that the files state
    is_flipped: bool = False  # the channels run the other way than the files state
    overruled: tuple[str, ...] = ()  # what is read otherwise than the files state, in words to follow "read with"

    @property
    def paths(self) -> list[Path]:
        return [part.header.path for _, part in self.parts]

    def recoded(self, recoding: Recoding) -> "Observation":
        """Return the same files, with their samples read in another way."""
        parts = tuple((start, recoding.apply(part)) for start, part in self.parts)
        before, after = recoding.words(self.parts[0][1]), recoding.words(parts[0][1])
        others = tuple(words for words in self.overruled if words != before)
        return replace(self, parts=parts, overruled=others if before in self.overruled else (*others, after))

    def read(self, first: int, count: int, channels: slice = ALL) -> Samples:
        if not self.is_flipped:
            return self._read(first, count, channels)
        begin, end, _ = channels.indices(self.header.n_channels)
        return self._read(first, count, slice(self.header.n_channels - end, self.header.n_channels - begin))[:, ::-1]

    def read_bytes(self, first: int, count: int, channels: slice = ALL) -> Bytes | None:
        """What `read` gives; or None unless it is in one filterbank of up to 8 bits, and under an unchanging mask."""
        end = first + count
        parts = [(start, file) for start, file in self.parts if start < end and first < start + file.header.n_samples]
        masked = self._masked_throughout(first, end)
        if self.is_flipped or masked is None or len(parts) != 1 or not isinstance(parts[0][1], Filterbank):
            return None
        values = parts[0][1].read_bytes(first - parts[0][0], count, channels)
        return None if values is None else Bytes(values, masked[channels])

    def _masked_throughout(self, first: int, end: int) -> Mask | None:
        """The channels that are masked or ignored from one sample to another, or None if they change."""
        ignored = np.zeros(self.header.n_channels, bool) if self.ignored is None else self.ignored
        if self.mask is None:
            return ignored
        offset = round(self.header.seconds_to(self.mask.start) / self.header.sample_time)
        if first < offset:
            return None
        cells = self.mask.cells
        low, high = (min((at - offset) // self.mask.interval_length, len(cells) - 1) for at in (first, end - 1))
        return cells[low] | ignored if (cells[low : high + 1] == cells[low]).all() else None

    def _read(self, first: int, count: int, channels: slice) -> Samples:
        if len(self.parts) == 1:
            values = self.parts[0][1].read(first, count, channels)
        else:
            values = blank(self.header, count, channels)
            for start, part in self.parts:
                begin, end = max(first, start), min(first + count, start + part.header.n_samples)
                if begin < end:
                    values[begin - first : end - first] = part.read(begin - start, end - begin, channels)
        if self.mask:
            self._apply(self.mask, values, first, channels)
        if self.ignored is not None:
            values[:, self.ignored[channels]] = np.nan
        return values

    def _apply(self, mask: RfiMask, values: Samples, first: int, channels: slice) -> None:
        first -= round(self.header.seconds_to(mask.start) / self.header.sample_time)
        length = mask.interval_length
        for interval in range(max(first // length, 0), (first + len(values) - 1) // length + 1):
            rows = values[max(interval * length - first, 0) : (interval + 1) * length - first]
            np.copyto(rows, np.float32("nan"), where=mask.cells[min(interval, len(mask.cells) - 1), channels])


def open_file(path: Path) -> RawFile:
    """A filterbank or a PSRFITS file, told apart by content."""
    with opened(path) as file:
        opening = file.read(OPENING)
    if is_fits(opening):
        return open_psrfits(path)
    if is_filterbank(opening):
        return open_filterbank(path)
    raise InputError(path, "neither a SIGPROC filterbank nor a PSRFITS file" if opening else "it is empty")


def fingerprint_of(path: PathLike) -> str:
    """Make a short digest of a raw file's header and first samples. Raises InputError if it cannot be read."""
    with collecting():
        return fingerprint(open_file(Path(path)))


def fingerprint(file: RawFile) -> str:
    """Make a digest that stays the same when a file is copied, renamed, compressed or appended to.

    Noise never repeats, so a few thousand samples tell one recording from another. A recorder may start with zeros,
    so only spectra that differ from the one before count, and blocks are read ever further in until enough have.
    """
    header = file.header
    meaning = [header.sample_time, header.start or 0, header.coherent_dm, header.reference_dm, *(header.position or ())]
    digest = hashlib.blake2b(np.array([*meaning, *header.frequencies], "<f8").tobytes(), digest_size=12)
    length = max(_FINGERPRINT_CELLS // header.n_channels, 2)
    first, n_wanted = 0, _DISTINCTIVE
    while first < header.n_samples and n_wanted > 0:
        spectra = np.nan_to_num(file.read(first, min(length, header.n_samples - first)))
        n_changed = (spectra[1:] != spectra[:-1]).sum(axis=1)
        n_earlier = n_changed.cumsum() - n_changed
        digest.update(spectra[1:][(n_changed > 0) & (n_earlier < n_wanted)].astype("<f4").tobytes())
        n_wanted -= int(n_changed.sum())
        first = 2 * first + length
    return digest.hexdigest()


def open_raw(
    paths: PathLike | Iterable[PathLike], mask: PathLike | bool = True, ignore_channels: Iterable[str] = ()
) -> Observation:
    """Join the files of one observation, in any order, with bit order and Stokes settled as far as the data tell.

    `mask` is a file, True to look for one, or False for none. `ignore_channels` is as in `Settings`.
    """
    given = [paths] if isinstance(paths, str | os.PathLike) else paths
    observation = join([open_file(path) for path in dict.fromkeys(map(Path, given))])
    observation = replace(observation, ignored=ignored_channels(ignore_channels, observation.header))
    if has_other_bit_order(observation.parts[0][1]):
        observation = observation.recoded(BIT_ORDER)
        warn(f"{observation.header.path}: the data show that it must be read with {observation.overruled[0]}")
    if not isinstance(mask, bool):
        return replace(observation, mask=_fitting_mask(Path(mask), observation.header))
    return _with_any_mask(observation, masks_beside(observation.paths) if mask else [])


def open_with_settings(paths: PathLike | Iterable[PathLike], settings: Settings) -> Observation:
    """As `open_raw`, with the settings' mask and ignored channels. A mask that does not fit costs only a warning."""
    observation = open_raw(paths, settings.mask is None, settings.ignore_channels)
    if settings.mask is None or settings.mask == NO_MASK:
        return observation
    return _with_any_mask(observation, [Path(settings.mask)])


def check_mask(mask: str | None, recordings: Iterable[Iterable[PathLike]] = ()) -> None:
    """Raise InputError unless the mask that a user named can be read, and fits one of the recordings at least.

    Each recording is given by its files. One that cannot be opened does not count, since its search will say so.
    """
    if mask is None or mask == NO_MASK:
        return
    rfi_mask = read_mask(Path(mask))
    misfits = []
    for paths in recordings:
        try:
            with collecting():
                header = join(open_file(Path(path)) for path in paths).header
        except InputError:
            continue
        misfit = _misfit(rfi_mask, header)
        if misfit is None:
            return
        misfits.append(misfit)
    if misfits:
        others = ", and it fits none of the other raw data" if len(misfits) > 1 else ""
        raise InputError(mask, misfits[0] + others)


def _with_any_mask(observation: Observation, masks: Iterable[Path]) -> Observation:
    for path in masks:
        try:
            return replace(observation, mask=_fitting_mask(path, observation.header))
        except InputError as error:
            warn(f"{error}; going on without this mask")
    return observation


def join(files: Iterable[RawFile]) -> Observation:
    """Place each file by its start. Raises InputError unless they can be parts of one observation."""
    ordered = sorted(files, key=lambda file: file.header.start or 0.0)
    if not ordered:
        raise SpsError("no raw file was given")
    first = ordered[0].header
    parts = [(round(first.seconds_to(file.header.start) / first.sample_time), file) for file in ordered]
    for (earlier_start, earlier), (start, file) in pairwise(parts):
        other, path = earlier.header.path.name, file.header.path
        if not file.header.has_setup_of(first):
            raise InputError(path, f"its channels or its sample time differ from those of {other}")
        if first.start is None:
            raise InputError(first.path, "it gives no start time, so it cannot be joined to other files")
        # Some recorders repeat a little at the seam. Files that share more are other beams, or copies.
        if start - earlier_start < earlier.header.n_samples / 2:
            raise InputError(path, f"it covers the same time as {other}, so they are not parts of one observation")
        if (start - earlier_start - earlier.header.n_samples) * first.sample_time > SECONDS_PER_DAY:
            raise InputError(path, f"it starts over a day after {other}, so they are not parts of one observation")
    n_samples = max(start + file.header.n_samples for start, file in parts)
    return Observation(replace(first, n_samples=n_samples), tuple(parts))


def without_depth(path: Path) -> str:
    """A file's name, less its suffix and any `_2bit` before that."""
    return _DEPTH.sub("", path.stem)


def stems_of(path: Path) -> list[str]:
    """The names that a raw file's products may bear: its own, then without `_2bit`, then without a part number."""
    plain = without_depth(path)
    return list(dict.fromkeys([path.stem, plain, _PART.sub("", plain)]))


def masks_beside(paths: list[Path]) -> list[Path]:
    """The rfifind masks that may be an observation's, the likeliest first."""
    folder = paths[0].parent
    masks = sorted(folder.glob("*.mask"))
    names = [stem + ending for stem in stems_of(paths[0]) for ending in ("_rfifind.mask", ".mask")]
    if named := [folder / name for name in names if folder / name in masks]:
        return named
    # Under another name, a mask is taken only where there are no other data that it could belong to.
    own = {path.stem for path in paths}
    alone = len(masks) == 1 and all(path.stem in own for suffix in SUFFIXES for path in folder.glob("*" + suffix))
    return masks if alone else []


def _fitting_mask(path: Path, header: Header) -> RfiMask:
    mask = read_mask(path)
    if misfit := _misfit(mask, header):
        raise InputError(path, misfit)
    return mask


def _misfit(mask: RfiMask, header: Header) -> str | None:
    """Say why a mask cannot have been made from these data, or return None if it can."""
    n_intervals, n_channels = mask.cells.shape
    if n_channels != header.n_channels or abs(mask.lowest_frequency - header.band.low) > header.channel_width:
        return f"its channels are not those of {header.path.name}"
    if abs(mask.interval_time / mask.interval_length / header.sample_time - 1) > 1e-4:
        return f"its sample time is not that of {header.path.name}"
    if not -min(n_intervals * mask.interval_time, SECONDS_PER_DAY) < header.seconds_to(mask.start) < header.duration:
        return f"it does not cover the time of {header.path.name}"
    return None


def common_band(given: Iterable[str]) -> Band | None:
    """The band of all the given files, if they have one. It holds for every beam, so that beams stay comparable."""
    from sps.io.raw.index import list_given  # which imports this module

    return list_given(given).band


def is_raw_name(name: str) -> bool:
    """Tell if a file in a folder is to be taken for raw data."""
    return name.lower().endswith(SUFFIXES) and name[0] != "."


@dataclass(frozen=True, eq=False)
class Injected(Observation):
    """`inject(first, spectra)` adds signal, in place, to the spectra that begin at a sample."""

    inject: Callable[[int, Samples], object] = field(kw_only=True)

    def read_bytes(self, first: int, count: int, channels: slice = ALL) -> None:
        """Bytes cannot hold what is added."""

    def _read(self, first: int, count: int, channels: slice) -> Samples:
        values = super()._read(first, count, ALL)
        self.inject(first, values)
        return values[:, channels]
