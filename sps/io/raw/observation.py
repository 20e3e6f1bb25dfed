"""The files of one observation, read as one, with their interference mask."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import TypeAlias

import numpy as np

from sps.base.settings import NO_MASK, Settings
from sps.base.spectra import ALL, Bytes, Header, RawFile, Samples, ScaledBytes, blank
from sps.base.tables import Mask, Rows
from sps.errors import InputError, SpsError
from sps.io.raw.arrays import Spectra, as_file
from sps.io.raw.as_bytes import Runs, exact_bytes, scaled_bytes
from sps.io.raw.compressed import UnpackedCopy, copy_of, is_compressed
from sps.io.raw.encoding import BIT_ORDER, SIGN, Recoding, exponent_for, has_other_bit_order, has_other_sign
from sps.io.raw.masks import RfiMask, ignored_channels, masks_beside, read_mask
from sps.io.raw.packing import PackedFile, Run, opened
from sps.io.raw.recognise import open_file
from sps.io.raw.split_band import Parts, join_subbands
from sps.notices import collecting, warn
from sps.physics import SECONDS_PER_DAY, dispersion_delay

PathLike: TypeAlias = str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class Observation:
    """The `RawData` of one or more files, with masked samples as NaN."""

    header: Header
    parts: Parts  # in order of time; the files of a split band make one part
    mask: RfiMask | None = None
    ignored: Mask | None = None  # the channels that the user leaves out, from the highest that the files state
    is_flipped: bool = False  # the channels run the other way than the files state
    overruled: tuple[str, ...] = ()  # what is read otherwise than the files state, in words to follow "read with"
    delays: Rows | None = None  # the samples by which each channel is read later than it was recorded
    exponent: int = 0  # samples are multiplied by 2 to this power, so that their squares fit in 32-bit floats
    copies: tuple[UnpackedCopy, ...] = ()  # held so that compressed files are unpacked only once

    @property
    def paths(self) -> list[Path]:
        """The files from which the observation can be opened again."""
        return [file.header.path for _, part in self.parts for file in part.files]

    def is_plain(self) -> bool:
        """Tell if other programs can read the files: uncompressed filterbanks or PSRFITS, each of the whole band."""
        for _, part in self.parts:
            if not isinstance(part, PackedFile) or part.data_path != part.header.path:
                return False
            with opened(part.data_path) as file:
                if is_compressed(file.peek(6)):
                    return False
        return True

    def recoded(self, recoding: Recoding) -> "Observation":
        """Return the same files, with their samples read in another way."""
        parts = tuple((start, recoding.apply(part)) for start, part in self.parts)
        before, after = recoding.words(self.parts[0][1]), recoding.words(parts[0][1])
        if before in self.overruled:
            # A second change goes back to what the header states.
            return replace(self, parts=parts, overruled=tuple(words for words in self.overruled if words != before))
        return replace(self, parts=parts, overruled=(*self.overruled, after))

    def flipped(self) -> "Observation":
        """Return the same files, with their channels in the opposite order."""
        return replace(self, is_flipped=True, overruled=(*self.overruled, "its channels in the opposite order"))

    def redispersed(self, dm: float) -> "Observation":
        """Put back the delays that the recorder removed between the channels. The data grow longer by the sweep."""
        header = self.header
        seconds = dispersion_delay(dm, header.frequencies, header.band.high)
        delays = np.rint(seconds / header.sample_time).astype(np.int64)
        return replace(self, header=replace(header, n_samples=header.n_samples + int(delays[-1])), delays=delays)

    def read(self, first: int, count: int, channels: slice = ALL) -> Samples:
        """Return a new (count, channel) array, highest frequency first. Missing and masked samples are NaN."""
        if not self.is_flipped:
            return self._read(first, count, channels)
        n_channels = self.header.n_channels
        begin, end, _ = channels.indices(n_channels)
        return self._read(first, count, slice(n_channels - end, n_channels - begin))[:, ::-1]

    def read_bytes(self, first: int, count: int, channels: slice = ALL) -> Bytes | None:
        """Read samples as bytes. Returns None unless all are there, are such numbers, and lie under one mask."""
        channels = self._as_recorded(channels)
        masks = [masked for _, _, masked in self._masks(first, count, channels)]
        if any((masked != masks[0]).any() for masked in masks[1:]):
            return None
        held = self._unmasked_bytes(first, count, channels)
        return held and Bytes(held.values, held.masked | masks[0])

    def read_scaled_bytes(self, first: int, count: int, cell: int) -> ScaledBytes | None:
        """Do as `scaled_bytes_of` says."""
        channels = self._as_recorded(ALL)
        if exact := self._unmasked_bytes(first, count, channels):
            ones = np.ones(self.header.n_channels, np.float32)
            held = ScaledBytes(exact.values, ones, 0 * ones, np.tile(exact.masked, (-(-count // cell), 1)))
        elif (runs := self._runs(first, count)) and (rounded := scaled_bytes(runs, channels, cell)):
            held = rounded
        else:
            return None
        for begin, end, masked in self._masks(first, count, channels):
            held.masked[begin // cell : -(-end // cell)] |= masked
        return held

    def _as_recorded(self, channels: slice) -> slice:
        """Return the slice of the files' channels that holds these, which differs if the band is flipped."""
        if not self.is_flipped:
            return channels
        wanted = range(self.header.n_channels)[::-1][channels]
        return slice(wanted.start, wanted.stop if wanted.stop >= 0 else None, wanted.step) if wanted else slice(0)

    def _unmasked_bytes(self, first: int, count: int, channels: slice) -> Bytes | None:
        if runs := self._runs(first, count):
            return exact_bytes(runs, channels)
        file = self.parts[0][1]
        if self.delays is not None or not 0 <= first < first + count <= file.header.n_samples:
            return None
        values = file.bytes_inside(first, count, channels)
        return None if values is None else Bytes(values, np.zeros(values.shape[1], bool))

    def _runs(self, first: int, count: int) -> Runs | None:
        """List the runs that hold some spectra. Returns None unless all are there, packed in 8 bits or fewer."""
        if self.delays is not None or self.exponent:
            return None
        runs: list[tuple[PackedFile, Run]] = []
        end = first + count
        # Where files overlap, the later one counts.
        for start, file in reversed(self.parts):
            begin = max(first, start)
            if begin < end:
                if not isinstance(file, PackedFile) or file.bits > 8 or end > start + file.header.n_samples:
                    return None
                runs[:0] = [(file, run) for run in file.runs(begin - start, end - begin)]
                end = begin
        return runs if sum(run.length for _, run in runs) == count else None

    def _masks(self, first: int, count: int, channels: slice) -> Iterator[tuple[int, int, Mask]]:
        """Divide some spectra where the mask may change. Each part is given from `first`, with what it leaves out."""
        ignored = np.zeros(self.header.n_channels, bool) if self.ignored is None else self.ignored
        if self.mask is None:
            yield 0, count, ignored[channels]
            return
        first -= self._first_sample_of(self.mask)
        cells, length = self.mask.cells, self.mask.interval_length
        for interval in range(first // length, (first + count - 1) // length + 1):
            masked = ignored[channels] | (interval >= 0 and cells[min(interval, len(cells) - 1), channels])
            yield max(interval * length - first, 0), min((interval + 1) * length - first, count), masked

    def _read(self, first: int, count: int, channels: slice) -> Samples:
        if self.delays is None:
            return self._read_as_recorded(first, count, channels)
        begin, end, _ = channels.indices(self.header.n_channels)
        runs = [np.empty((count, 0), np.float32)]
        while begin < end:
            # Channels are read in runs whose delays differ by `count` at most, so a long sweep takes no more memory.
            stop = min(int(self.delays.searchsorted(self.delays[begin] + count, "right")), end)
            latest = int(self.delays[stop - 1])
            leads = latest - self.delays[begin:stop]
            values = self._read_as_recorded(first - latest, count + int(leads[0]), slice(begin, stop))
            runs.append(np.take_along_axis(values, np.arange(count)[:, None] + leads, axis=0))
            begin = stop
        return np.hstack(runs)

    def _read_as_recorded(self, first: int, count: int, channels: slice) -> Samples:
        if len(self.parts) == 1:
            values = self.parts[0][1].read(first, count, channels)
        else:
            values = blank(self.header, count, channels)
            for start, part in self.parts:
                begin, end = max(first, start), min(first + count, start + part.header.n_samples)
                if begin < end:
                    values[begin - first : end - first] = part.read(begin - start, end - begin, channels)
        if self.exponent:
            with np.errstate(over="ignore", invalid="ignore"):
                np.ldexp(values, self.exponent, out=values)
        for begin, end, masked in self._masks(first, count, channels):
            if masked.any():
                np.copyto(values[begin:end], np.float32("nan"), where=masked)
        return values

    def _first_sample_of(self, mask: RfiMask) -> int:
        return round(self.header.seconds_to(mask.start) / self.header.sample_time)


@dataclass(frozen=True, eq=False)
class Injected(Observation):
    """An observation with added bursts. `inject(first, spectra)` adds them to spectra from the sample `first`."""

    inject: Callable[[int, Samples], object] = field(kw_only=True)

    def read_bytes(self, first: int, count: int, channels: slice = ALL) -> None:
        """Bytes cannot hold what is added."""

    def read_scaled_bytes(self, first: int, count: int, cell: int) -> None:
        """Nor can they on the scale of the data alone."""

    def _read(self, first: int, count: int, channels: slice) -> Samples:
        # An injector that can add to some channels alone spares reading the whole band.
        add_to_channels = getattr(self.inject, "add_to_channels", None)
        if add_to_channels and channels.step in (None, 1):
            values = super()._read(first, count, channels)
            add_to_channels(first, values, channels)
            return values
        values = super()._read(first, count, ALL)
        self.inject(first, values)
        return values[:, channels]


def open_raw(
    paths: PathLike | Iterable[PathLike], mask: PathLike | bool = True, ignore_channels: Iterable[str] = ()
) -> Observation:
    """Join the files of one observation, and settle from their samples what the headers may have wrong.

    Parameters
    ----------
    paths : one path or several
        The files, in any order. They may follow one another in time, lie side by side in frequency, or both.
    mask : path or bool
        An rfifind mask, which must fit the data; True to look for one beside them; or False for none.
    ignore_channels : texts
        The channels to leave out, as in `Settings`.
    """
    given = [paths] if isinstance(paths, str | os.PathLike) else paths
    copies = {path: copy_of(path) for path in map(Path, given)}
    observation = _prepared(join(map(open_file, copies)), ignore_channels)
    observation = replace(observation, copies=tuple(copies.values()))

    for recoding, is_needed in ((BIT_ORDER, has_other_bit_order), (SIGN, has_other_sign)):
        if is_needed(observation.parts[0][1]):
            observation = observation.recoded(recoding)
            warn(f"{observation.header.path}: the data show that it must be read with {observation.overruled[-1]}")
    if not isinstance(mask, bool):
        return _with_mask(observation, Path(mask))
    return _with_any_mask(observation, masks_beside(observation.paths) if mask else [])


def open_with_settings(paths: PathLike | Iterable[PathLike], settings: Settings) -> Observation:
    """Do as `open_raw` does, with the settings' mask and ignored channels.

    A mask that is gone or does not fit costs only a warning here, since it may be another observation's, or a stored
    setting. `check_mask` refuses one that a user has just mistyped.
    """
    observation = open_raw(paths, settings.mask is None, settings.ignore_channels)
    if settings.mask is None or settings.mask == NO_MASK:
        return observation
    return _with_any_mask(observation, [Path(settings.mask)])


def open_spectra(spectra: Spectra, settings: Settings) -> Observation:
    """Make an observation of an array, with the settings' mask and ignored channels. The mask must fit."""
    # Flags such as `freqs > 1400` are in the order of the array's columns.
    observation = _prepared(join([as_file(spectra)]), settings.ignore_channels, np.argsort(spectra.freqs))
    if settings.mask is None or settings.mask == NO_MASK:
        return observation
    return _with_mask(observation, Path(settings.mask))


def _prepared(observation: Observation, ignore_channels: Iterable[str], flag_order: Rows | None = None) -> Observation:
    """Mark the channels to ignore, and scale floats that are too large or too small to be squared."""
    header = observation.header
    exponent = 0 if observation.read_bytes(0, 1) else exponent_for(observation.read, header)
    return replace(observation, exponent=exponent, ignored=ignored_channels(ignore_channels, header, flag_order))


def join(files: Iterable[RawFile]) -> Observation:
    """Place each file by its start and its band. Raises InputError unless they can be parts of one observation."""
    subbands: list[list[RawFile]] = []
    for file in sorted(files, key=lambda file: file.header.start or 0.0):
        subband = next((others for others in subbands if file.header.has_setup_of(others[0].header)), None)
        if subband is None:
            subbands.append([file])
        else:
            subband.append(file)
    if not subbands:
        raise SpsError("no raw file was given")
    if len(subbands) == 1:
        return Observation(*_join_in_time(subbands[0]))
    whole = join_subbands([_join_in_time(subband) for subband in subbands])
    return Observation(whole.header, ((0, whole),))


def _join_in_time(files: Sequence[RawFile]) -> tuple[Header, Parts]:
    """Place files that have the same channels, and are in order of time. Also returns the header of the whole."""
    first = files[0].header
    parts = [(round(first.seconds_to(file.header.start) / first.sample_time), file) for file in files]
    for (earlier_start, earlier), (start, file) in pairwise(parts):
        other, path = earlier.header.path.name, file.header.path
        if first.start is None:
            raise InputError(first.path, "it gives no start time, so it cannot be joined to other files")
        # Some recorders repeat a little from one file to the next. Files that share more are other beams, or copies.
        if start - earlier_start < earlier.header.n_samples / 2:
            raise InputError(path, f"it covers the same time as {other}, so they are not parts of one observation")
        if (start - earlier_start - earlier.header.n_samples) * first.sample_time > SECONDS_PER_DAY:
            raise InputError(path, f"it starts over a day after {other}, so they are not parts of one observation")
    n_samples = max(start + file.header.n_samples for start, file in parts)
    return replace(first, n_samples=n_samples), tuple(parts)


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
        misfit = rfi_mask.misfit(header)
        if misfit is None:
            return
        misfits.append(misfit)
    if misfits:
        others = ", and it fits none of the other raw data" if len(misfits) > 1 else ""
        raise InputError(mask, misfits[0] + others)


def _with_mask(observation: Observation, path: Path) -> Observation:
    mask = read_mask(path)
    if misfit := mask.misfit(observation.header):
        raise InputError(path, misfit)
    return replace(observation, mask=mask)


def _with_any_mask(observation: Observation, masks: Iterable[Path]) -> Observation:
    """Apply the first of some masks that fits, and warn of those that do not."""
    for path in masks:
        try:
            return _with_mask(observation, path)
        except InputError as error:
            warn(f"{error}; going on without this mask")
    return observation
