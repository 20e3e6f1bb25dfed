"""One beam's raw data to its classified pulses: plan, search stretch by stretch, and hand the events on."""

import hashlib
import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import count, takewhile
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from sps.base.beam import Beam, BeamInput
from sps.base.result import BeamResult
from sps.base.settings import Settings
from sps.base.spectra import Header
from sps.base.tables import CHANNEL, MASKED, N_SUBBANDS, Array, Rejection, Table, table_of
from sps.confirm.flipped_band import Rising, passes_with, rising_pulses
from sps.confirm.readings import as_searched
from sps.detect.channels import Injector
from sps.detect.plan import Plan, widest_impulse
from sps.detect.search import (
    FLIPPED_THRESHOLD,
    Findings,
    count_stretches,
    join_findings,
    search_stretches,
    stretch_duration,
)
from sps.errors import InputError, SpsError, escape_controls
from sps.io.events.file_names import natural_key
from sps.io.files.atomic import replacing
from sps.io.raw.arrays import Spectra
from sps.io.raw.observation import Injected, Observation, open_spectra, open_with_settings
from sps.io.raw.recordings import find_recordings
from sps.jobs.planning import plan_for
from sps.notices import collecting, log, pass_on, warn
from sps.pipeline.beam import search_beam
from sps.workers import against_real_time, progress

_OFTEN_MASKED = 0.2  # of the time, more than the usual channel is
_MUCH_MASKED = 0.5  # of the data. S/N goes as the root of what is left, so a burst has then lost 30% of it.


class SavedStretches:
    """The findings of each finished stretch, in files beside the beam's checkpoint.

    The files are named as checkpoints are, so that they are cleared away with them.
    """

    def __init__(self, checkpoint: Path, flipped: bool = False) -> None:
        self._checkpoint = checkpoint
        self._flipped = flipped

    def read(self) -> list[Findings]:
        """Read the stretches in order, up to the first that is missing or damaged."""
        found: list[Findings] = []
        while True:
            try:
                with self._path(len(found)).open("rb") as file, np.load(file) as arrays:
                    found.append(Findings(**arrays))
            except (OSError, ValueError, TypeError, EOFError, BadZipFile):
                return found

    def write(self, number: int, findings: Findings) -> None:
        """Save a stretch. The first that is searched has the number 0."""
        with replacing(self._path(number)) as scratch, scratch.open("wb") as file:
            np.savez(file, **vars(findings))

    def discard(self) -> None:
        for path in takewhile(Path.exists, map(self._path, count())):
            path.unlink(missing_ok=True)

    def _path(self, number: int) -> Path:
        key = f"{self._checkpoint.name} {number} {self._flipped}"
        return self._checkpoint.with_name(hashlib.blake2b(key.encode(), digest_size=12).hexdigest())


def discard_stretches(checkpoint: Path) -> None:
    """Delete the saved stretches of a beam. Call this only once the beam's own checkpoint is in place."""
    for flipped in (False, True):
        SavedStretches(checkpoint, flipped).discard()


@dataclass(frozen=True)
class RawInput:
    """One beam's raw data, as a unit of work."""

    beam: Beam
    inject: Injector | None = None  # This adds signal as the data are read. It must pickle, unless `jobs` is 1.
    threads: int = 1
    spectra: Spectra | None = None  # An array takes the place of the beam's files.

    @property
    def name(self) -> str:
        """The beam's name."""
        return self.beam.name


def raw_inputs(paths: Iterable[str], if_none: SpsError | None = None) -> list[RawInput]:
    """Sort the raw data among files, folders and globs into beams, in natural order. Raises SpsError if none is."""
    paths = [str(path) for path in paths]
    with collecting() as notices:
        beams = sorted(find_recordings(paths), key=lambda beam: natural_key(beam.name))
    if not beams:
        if failures := [notice.text for notice in notices if notice.is_failure]:
            raise SpsError(failures[0])
        where = ", ".join(paths[:3]) + (", ..." if len(paths) > 3 else "")
        raise if_none or SpsError(f"no raw data in {where or 'no input'}")
    pass_on(notices)
    return [RawInput(beam) for beam in beams]


def open_search(item: RawInput, settings: Settings) -> tuple[Observation, Plan]:
    """Open a beam's files as they will be searched, and plan the search."""
    raw = open_spectra(item.spectra, settings) if item.spectra else open_with_settings(item.beam.files, settings)
    reference_dm = raw.header.reference_dm if settings.reference_dm is None else settings.reference_dm
    if reference_dm and settings.reference_dm is None:
        # Some programs write refdm without having aligned the channels, and the samples cannot tell which.
        warn(
            f"{raw.header.path}: its channels are taken to be aligned at its refdm, {reference_dm:g}. "
            "If they are not, every DM is too high by that much: give --reference-dm 0"
        )
    raw = as_searched(raw, replace(item.beam, reference_dm=reference_dm))
    coherent_dm = raw.header.coherent_dm if settings.coherent_dm is None else settings.coherent_dm
    header = replace(raw.header, coherent_dm=coherent_dm, reference_dm=reference_dm)
    return replace(raw, header=header), plan_for(header, settings)


def search_raw_beam(item: RawInput, settings: Settings, checkpoint: Path) -> BeamResult:
    """Search one beam's raw data, going on from the stretches that an earlier run left beside `checkpoint`.

    If the only pulses sweep up the band and not down, the data are searched again with their channels reversed.
    """
    raw, plan = open_search(item, settings)
    beam = replace(item.beam, injected=item.inject is not None, reference_dm=raw.header.reference_dm)
    item = replace(item, beam=beam)
    with collecting() as notices:
        result, findings = _search(item, raw, plan, settings, checkpoint)

    rising = rising_pulses(raw, findings.events, findings.flipped_events)
    if rising and _may_overrule(rising, result, raw.header):
        item = replace(item, beam=replace(beam, flipped=True))
        with collecting() as flipped_notices:
            flipped_result, _ = _search(item, raw.flipped(), plan, settings, checkpoint)
        if len(_clear_pulses(flipped_result.pulses)):
            warn(f"{raw.header.path}: its pulses sweep up the band, so its channels are read in the opposite order")
            result, notices = flipped_result, flipped_notices
    elif rising:
        peak = rising.peaks[0]
        warn(
            f"{raw.header.path}: a signal of S/N {peak['snr']:.0f} at {peak['time']:.3f} s sweeps up the band. It is "
            f"taken for interference, but if the header has the band upside down it is a pulse of DM {peak['dm']:.0f}"
        )
    pass_on(notices)
    _warn_of_slow_pulses(result.pulses, raw.header, settings)
    return result


def _warn_of_slow_pulses(pulses: Table, header: Header, settings: Settings) -> None:
    """Name the brightest pulse that was rejected though it is too wide to show the sweep of a Galactic source."""
    is_slow = pulses["width"] > widest_impulse(header.band.sweep)
    is_doubted = np.isin(pulses["rejection"], [Rejection.LOW_DM, Rejection.UNDISPERSED, Rejection.MODEL])
    slow = pulses.compress(is_slow & is_doubted & (pulses["snr"] >= settings.single_snr))
    accepted = _clear_pulses(pulses)
    slow = slow[[not passes_with(accepted, pulse, header.band.sweep).any() for pulse in slow]]
    if len(slow):
        best = slow[slow["snr"].argmax()]
        others = f" (the brightest of {len(slow)})" if len(slow) > 1 else ""
        warn(
            f"{header.path}: a pulse of S/N {best['snr']:.0f} at {best['time']:.1f} s{others} is taken for "
            f"interference. But it lasts {best['width']:.3g} s, as long as a sweep at DM "
            f"{best['width'] / header.band.sweep:.0f}, so it may be a slow transient: "
            f"see `sps explain DIR --dm {best['dm']:g} --time {best['time']:.1f}`"
        )


def _may_overrule(rising: Rising, result: BeamResult, header: Header) -> bool:
    """Whether a dispersed pulse sweeps up the band, and the search of the header as it stands found none."""
    falling = _clear_pulses(result.pulses)
    # A bright pulse that sweeps the wrong way leaves some pulses in its track, which say nothing for the header.
    for peak in rising.peaks:
        falling = falling[~passes_with(falling, peak, header.band.sweep)]
    return rising.is_dispersed and not len(falling)


def _clear_pulses(pulses: Table) -> Table:
    """The accepted pulses that noise cannot have made."""
    return pulses.compress((pulses["rejection"] == Rejection.ACCEPTED) & (pulses["snr"] >= FLIPPED_THRESHOLD))


def _search(
    item: RawInput, raw: Observation, plan: Plan, settings: Settings, checkpoint: Path
) -> tuple[BeamResult, Findings]:
    """Search the data in one order of their channels, and classify the pulses."""
    findings = _find_events(item, raw, plan, settings, SavedStretches(checkpoint, item.beam.flipped))
    channels, masked = _cleaning_tables(findings, raw.header)
    if raw.delays is not None:  # Putting back a sweep leaves empty corners, in which nothing was lost.
        recorded_share = 1 - raw.delays[-1] / raw.header.n_samples
        channels["masked"] = (1 - (1 - channels["masked"]) / recorded_share).clip(0, 1)
    if (lost := channels["masked"].mean()) > _MUCH_MASKED:
        advice = f" (see {raw.mask.path.name}, and --mask)" if raw.mask else ""
        warn(f"{raw.header.path}: {lost:.0%} of the data are missing or masked, and were not searched{advice}")
    # The plan has kept to the range of DM, but for a last trial that may lie just past it so as to cover its end.
    result = search_beam(
        BeamInput(item.beam, findings.events, plan.trials),
        replace(settings, dm_range=None),
        _as_fitted(raw, findings.masked, item.inject),
    )
    return replace(result, channels=channels, masked=masked), findings


def _as_fitted(raw: Observation, masked: Array, inject: Injector | None) -> Observation:
    """Leave out the channels that the search often found bad. A cutout is too short to tell them by itself."""
    # A channel that is wholly missing for a while is as good as any at other times.
    is_there = masked < 1
    shares = (masked * is_there).sum(axis=0) / np.maximum(is_there.sum(axis=0), 1)
    is_bad = (shares > np.median(shares) + _OFTEN_MASKED) | (is_there.mean(axis=0) < _OFTEN_MASKED * is_there.mean())
    if raw.is_flipped:
        is_bad = is_bad[::-1]
    raw = replace(raw, ignored=is_bad if raw.ignored is None else is_bad | raw.ignored)
    return raw if inject is None else Injected(**vars(raw), inject=inject)


def _find_events(item: RawInput, raw: Observation, plan: Plan, settings: Settings, saved: SavedStretches) -> Findings:
    """Search the stretches that are not yet saved, and join them all."""
    found = saved.read()
    left = _stretches_within(plan, settings.time_range)[len(found) :]
    if found:
        log.info("%s: going on from %.0f s", escape_controls(item.name), found[-1].edges[-1])
    with _reporting(item.name, plan, left) as report:
        for findings in search_stretches(
            raw,
            plan,
            left,
            threshold=settings.search_snr,
            parts=settings.band_parts,
            try_flipped=not (item.beam.flipped or item.beam.injected or item.beam.reference_dm),
            threads=item.threads,
            inject=item.inject,
            progress=report,
        ):
            if not item.inject:
                saved.write(len(found), findings)
            found.append(findings)
    return join_findings(found)


def _stretches_within(plan: Plan, time_range: tuple[float, float] | None) -> range:
    """The stretches that hold some of a range of time, in seconds. With no range, all of them."""
    every = range(count_stretches(plan))
    if time_range is None:
        return every
    low, high = time_range
    if high <= 0 or low >= plan.header.duration:
        raise InputError(plan.header.path, f"it lasts {plan.header.duration:.4g} s, so none of it is in --time-range")
    length = stretch_duration(plan)
    first = int(max(low, 0) / length)
    last = int(min(high, plan.header.duration) / length)
    return every[first : last + 1]


@contextmanager
def _reporting(name: str, plan: Plan, stretches: range) -> Iterator[Callable[[float], None]]:
    """Yield the function that is told how far into the data the search is. It moves a bar, and logs every tenth."""
    length = stretch_duration(plan)
    first = stretches.start * length
    last = min(stretches.stop * length, plan.header.duration)
    began = time.monotonic()
    done = 0.0
    with progress("Searching seconds of raw data", max(math.ceil(last - first), 0)) as advance:

        def report(reached: float) -> None:
            nonlocal done
            now = min(max(reached - first, 0), last - first)
            advance(math.ceil(now) - math.ceil(done), seconds=now - done)
            if int(10 * now / (last - first)) > int(10 * done / (last - first)):
                speed = against_real_time(now, began)
                log.info("%s: at %.0f of %.0f s, %s", escape_controls(name), first + now, last, speed)
            done = now

        yield report


def _cleaning_tables(findings: Findings, header: Header) -> tuple[Table, Table]:
    """Sum up the cleaning: a CHANNEL row for each channel's level and masked share, and MASKED rows against time."""
    seconds = np.diff(findings.edges)
    weights = seconds[:, None] * np.isfinite(findings.bandpass)
    seconds_known = weights.sum(axis=0)
    seconds_known[seconds_known == 0] = np.nan
    level = (weights * np.nan_to_num(findings.bandpass)).sum(axis=0) / seconds_known
    masked = np.average(findings.masked, axis=0, weights=seconds)
    channels = table_of(CHANNEL, header.n_channels, frequency=header.frequencies, level=level, masked=masked)

    # With fewer channels than subbands, each channel fills several.
    firsts = np.arange(N_SUBBANDS) * header.n_channels // N_SUBBANDS
    counts = np.maximum(np.diff(firsts, append=header.n_channels), 1)
    shares = np.add.reduceat(findings.masked, firsts, axis=1) / counts
    return channels, table_of(MASKED, len(seconds), start=findings.edges[:-1], stop=findings.edges[1:], share=shares)
