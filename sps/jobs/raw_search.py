"""One beam's raw data to its classified pulses: plan, search stretch by stretch, and hand the events on."""

import hashlib
import math
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import count, takewhile
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from sps.base.beam import Beam, BeamInput
from sps.base.result import BeamResult
from sps.base.settings import Settings
from sps.base.spectra import Header
from sps.base.tables import CHANNEL, MASKED, N_SUBBANDS, Table, table_of
from sps.detect.channels import Injector
from sps.detect.plan import Plan, Step, make_plan
from sps.detect.search import Findings, count_stretches, join_findings, search_stretches, stretch_duration
from sps.errors import InputError, SpsError, escape_controls
from sps.io.events.file_names import natural_key
from sps.io.files.atomic import replacing
from sps.io.raw.dm_plan import read_dm_plan
from sps.io.raw.observation import Observation, open_with_settings
from sps.io.raw.recordings import find_recordings
from sps.notices import collecting, log, pass_on, warn
from sps.pipeline.stages import search_beam
from sps.workers import against_real_time, progress

_MUCH_MASKED = 0.5  # of the data; with more, a burst has lost over 30% of its S/N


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
    inject: Injector | None = None  # adds signal as they are read; it must be picklable, unless `jobs` is 1
    threads: int = 1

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
        failures = [SpsError(notice.text) for notice in notices if notice.is_failure]
        where = ", ".join(paths[:3]) + (", ..." if len(paths) > 3 else "")
        raise next(iter(failures), if_none or SpsError(f"no filterbank or PSRFITS file in {where or 'no input'}"))
    pass_on(notices)
    return [RawInput(beam) for beam in beams]


def open_search(item: RawInput, settings: Settings) -> tuple[Observation, Plan]:
    """Open a beam's files with their mask, and plan their search."""
    raw = open_with_settings(item.beam.files, settings)
    return raw, plan_for(raw.header, settings)


def plan_for(header: Header, settings: Settings) -> Plan:
    """The user's DM plan, or else our own, within the range of DM."""
    limits = settings.dm_range and (max(settings.dm_range[0], 0.0), settings.dm_range[1])
    if not settings.dm_plan:
        return make_plan(header, limits, settings.max_loss, settings.max_width)
    steps = tuple(Step(*row) for row in read_dm_plan(settings.dm_plan))
    try:
        plan = Plan(header, steps, settings.max_width)
    except InputError:  # which is about the data
        raise
    except SpsError as error:
        raise InputError(settings.dm_plan, str(error)) from None
    if not limits:
        return plan
    kept = []
    for step in plan.steps:
        dms = step.dms[(step.dms >= limits[0]) & (step.dms <= limits[1])]
        if len(dms):
            kept.append(step._replace(first_dm=float(dms[0]), n_trials=len(dms)))
    if not kept:
        raise InputError(settings.dm_plan, "none of its trials lies within --dm-range")
    return replace(plan, steps=tuple(kept))


def search_raw_beam(item: RawInput, settings: Settings, checkpoint: Path) -> BeamResult:
    """Search one beam's raw data, going on from the stretches that an earlier run left beside `checkpoint`."""
    raw, plan = open_search(item, settings)
    header = raw.header
    wanted = _stretches_within(plan, settings.time_range)
    saved = SavedStretches(checkpoint)
    found = saved.read()
    left = wanted[len(found) :]
    if found:
        log.info("%s: going on from %.0f s", escape_controls(item.name), found[-1].edges[-1])
    with _reporting(item.name, plan, left) as report:
        options: dict[str, Any] = {"threshold": settings.search_snr, "parts": settings.band_parts}
        coming = search_stretches(raw, plan, left, threads=item.threads, inject=item.inject, progress=report, **options)
        for findings in coming:
            if not item.inject:
                saved.write(len(found), findings)
            found.append(findings)

    findings = join_findings(found)
    found.clear()
    channels, masked = _cleaning_tables(findings, header)
    if (share := channels["masked"].mean()) > _MUCH_MASKED:
        advice = f" (see {raw.mask.path.name}, and --mask)" if raw.mask else ""
        warn(f"{header.path}: {share:.0%} of the data are missing or masked, and were not searched{advice}")
    given = BeamInput(replace(item.beam, injected=item.inject is not None), findings.events, plan.trials)
    # The last trial may lie just past the range, so as to cover its end.
    beam = search_beam(given, replace(settings, dm_range=None))
    return replace(beam, channels=channels, masked=masked)


def _stretches_within(plan: Plan, time_range: tuple[float, float] | None) -> range:
    every = range(count_stretches(plan))
    if time_range is None:
        return every
    low, high = time_range
    if high <= 0 or low >= plan.header.duration:
        raise InputError(plan.header.path, f"it lasts {plan.header.duration:.4g} s, so none of it is in --time-range")
    length = stretch_duration(plan)
    return every[int(max(low, 0) / length) : int(min(high, plan.header.duration) / length) + 1]


@contextmanager
def _reporting(name: str, plan: Plan, stretches: range) -> Iterator[Any]:
    """Yield the function that is told how far into the data the search is. It moves a bar, and logs every tenth."""
    length = stretch_duration(plan)
    first, last = stretches.start * length, min(stretches.stop * length, plan.header.duration)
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
    """Reduce what the cleaning did to CHANNEL and MASKED rows."""
    seconds = np.diff(findings.edges)
    weights = seconds[:, None] * np.isfinite(findings.bandpass)
    known = weights.sum(axis=0)
    level = (weights * np.nan_to_num(findings.bandpass)).sum(axis=0) / np.where(known > 0, known, np.nan)
    masked = np.average(findings.masked, axis=0, weights=seconds)
    channels = table_of(CHANNEL, header.n_channels, frequency=header.frequencies, level=level, masked=masked)

    # With fewer channels than subbands, each channel fills several.
    firsts = np.arange(N_SUBBANDS) * header.n_channels // N_SUBBANDS
    counts = np.maximum(np.diff(firsts, append=header.n_channels), 1)
    shares = np.add.reduceat(findings.masked, firsts, axis=1) / counts
    return channels, table_of(MASKED, len(seconds), start=findings.edges[:-1], stop=findings.edges[1:], share=shares)
