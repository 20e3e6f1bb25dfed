"""From raw spectra to events: clean, dedisperse, run boxcars, and choose among the parts of the band."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from itertools import chain, islice
from typing import NamedTuple, TypeVar

import numpy as np

from sps._core._hits import DELAY
from sps.base.spectra import RawData
from sps.base.tables import EVENT, Array, EventTable, Floats, Mask, Table, table_of
from sps.detect.bands import BOXCAR, FLIPPED, choose_events, subband_edges
from sps.detect.blocks import AHEAD, Blocks, block_length
from sps.detect.channels import Cleaned, Cleaner, Injector, interval_length
from sps.detect.crew import Crew
from sps.detect.memory import check_memory
from sps.detect.noise import history_samples
from sps.detect.plan import Plan
from sps.detect.stream import StepSearch
from sps.errors import SpsError

T = TypeVar("T")

LOWEST_THRESHOLD = 3.0  # below it, noise alone gives more events than memory holds
FLIPPED_THRESHOLD = 7.5  # S/N, which noise reaches about once in 3 x 10^13 tries

_STRETCH = 60.0  # seconds at least
_MASK_ROWS = 256  # in the record of what was masked; more only if there are more stretches


@dataclass(frozen=True, eq=False)
class Findings:
    """What a search found in a stretch of the data, or in all of them.

    Attributes
    ----------
    events : structured array
        EVENT rows by DM and time. `time` is the boxcar's middle at the top channel, in seconds from the data's start.
    bands : ndarray
        For each event, the band in which it was measured, as a row of `sps.detect.bands.bands_of`; 0 is the whole.
    edges : ndarray
        The seconds at which the rows of `bandpass` and `masked` begin, and at which the last ends.
    bandpass : ndarray, shape (n_rows, n_channels)
        The baseline in the data's own units, highest frequency first; NaN where a channel has no data.
    masked : ndarray, shape (n_rows, n_channels)
        The share of the samples that were missing or masked.
    flipped_events : structured array
        EVENT rows from a coarse search with the channels in the opposite order, if that was asked for.
    """

    events: EventTable
    bands: Array
    edges: Floats
    bandpass: Array
    masked: Array
    flipped_events: EventTable


def join_findings(stretches: Iterable[Findings]) -> Findings:
    """Join consecutive stretches."""
    parts = list(stretches)
    events = np.concatenate([part.events for part in parts])
    order = np.argsort(events["dm"], kind="stable")
    return Findings(
        events.take(order),
        np.concatenate([part.bands for part in parts])[order],
        np.concatenate([parts[0].edges[:1], *(part.edges[1:] for part in parts)]),
        np.concatenate([part.bandpass for part in parts]),
        np.concatenate([part.masked for part in parts]),
        np.concatenate([part.flipped_events for part in parts]),
    )


def count_stretches(plan: Plan) -> int:
    """Into how many stretches a search cuts the data."""
    return -(-plan.header.n_samples // _sizes(plan).stretch)


def stretch_duration(plan: Plan) -> float:
    """The seconds in each stretch but the last."""
    return _sizes(plan).stretch * plan.header.sample_time


def search_stretches(
    spectra: RawData,
    plan: Plan,
    stretches: range | None = None,
    *,
    threshold: float = 5.0,
    parts: bool = True,
    try_flipped: bool = False,
    threads: int = 1,
    inject: Injector | None = None,
    progress: Callable[[float], object] | None = None,
    memory_limit: int | None = None,
    vectors: bool = True,
) -> Iterator[Findings]:
    """Search raw data, and give the findings of each stretch as soon as they are final.

    A stretch's findings are the same to the bit whichever stretches are searched with it, by however many threads. So
    a search resumes by asking for the stretches that it lacks, and `join_findings` makes one of them all.

    Parameters
    ----------
    spectra : RawData
        The data.
    plan : Plan
        From `make_plan`.
    stretches : range, optional
        Consecutive stretches, out of `count_stretches(plan)`. By default, all.
    threshold : float
        The lowest S/N of an event.
    parts : bool
        Whether to search parts of the band too.
    try_flipped : bool
        Whether to search the band coarsely with its channels in the opposite order too, in case the header is wrong.
    threads : int
        How many threads share the work.
    inject : callable, optional
        `inject(first, spectra)` adds signal in place to the (time, channel) array that begins at sample `first`,
        before cleaning. It may be asked for the same samples twice, and from another thread.
    progress : callable, optional
        Is told every so often how many seconds into the data the search is.
    memory_limit : int, optional
        Bytes. By default, those of the machine.
    vectors : bool
        Whether to use AVX2 where the processor has it. The findings are the same.

    Raises
    ------
    SpsError
        At once, if an argument is bad or the plan needs too much memory.
    """
    every = range(count_stretches(plan))
    stretches = every if stretches is None else stretches
    if stretches and (stretches.step != 1 or stretches[0] not in every or stretches[-1] not in every):
        raise SpsError(f"the data have the stretches 0 to {every[-1]}, of which {stretches} is no unbroken run")
    if not LOWEST_THRESHOLD <= threshold < math.inf:
        raise SpsError(f"the threshold of a search must be at least S/N {LOWEST_THRESHOLD:g}, not {threshold:g}")
    if threads < 1:
        raise SpsError(f"a search needs at least one thread, not {threads}")
    if not spectra.header.has_setup_of(plan.header) or spectra.header.n_samples != plan.header.n_samples:
        raise SpsError(f"the DM plan was made for other data than {spectra.header.path}")
    check_memory(plan, memory_limit)

    def findings(wanted: range) -> Iterator[Findings]:
        with Crew(threads) as crew:
            # The trees are built while the first intervals are read.
            steps = [crew.submit(plan, StepSearch, plan, step, threshold, parts, vectors) for step in plan.steps]
            if try_flipped:
                coarse = plan.coarser()
                how = FLIPPED_THRESHOLD, False, vectors, True
                steps += [crew.submit(plan, StepSearch, coarse, step, *how) for step in coarse.steps]
            yield from _Search(plan, wanted, Cleaner(spectra, plan, inject, vectors, crew), steps, crew).run(progress)

    return findings(stretches) if stretches else iter([])


class _Sizes(NamedTuple):
    """In raw samples."""

    interval: int
    block: int  # the longest of any step or of the cleaning
    stretch: int
    mask_row: int
    margin: int  # how far from an event the boxcars lie that decide whether it is reported
    latency: int  # from a boxcar's time until its trial has given it


def _sizes(plan: Plan) -> _Sizes:
    sample_time, interval = plan.header.sample_time, interval_length(plan)
    steps = plan.steps + plan.coarser().steps
    block = max(interval, *(block_length(plan, step) * step.downsampling for step in steps))
    margin = math.ceil((plan.sweep + 3 * plan.widest_boxcar) / sample_time)
    stretch = max(interval, 1 << int(max(_STRETCH / sample_time, 2 * margin)).bit_length())
    mask_row = int(np.clip(1 << (plan.header.n_samples // _MASK_ROWS).bit_length(), interval, stretch))
    latency = math.ceil((plan.sweep + DELAY / 4 * plan.widest_boxcar) / sample_time) + 2 * block
    return _Sizes(interval, block, stretch, mask_row, margin, latency)


def _first_interval(plan: Plan, stretches: range) -> int:
    """Begin early enough for the tree and both flanks to fill, and then for the noise to be measured."""
    sizes = _sizes(plan)
    flank = math.ceil(DELAY / 4 * plan.widest_boxcar / plan.header.sample_time)
    run_in = sizes.margin + sizes.latency + flank + history_samples(plan, sizes.block)
    return max(stretches.start * sizes.stretch - run_in, 0) // sizes.block * sizes.block // sizes.interval


def _ahead(items: Iterator[T], count: int) -> Iterator[T]:
    """Pass items on, having asked for `count` more."""
    waiting = deque(islice(items, count))
    for item in items:
        waiting.append(item)
        yield waiting.popleft()
    yield from waiting


class _Search:
    """Cleaning is one lane of the crew's work, and each step of the plan is another."""

    def __init__(
        self, plan: Plan, stretches: range, cleaner: Cleaner, steps: list[Future[StepSearch]], crew: Crew
    ) -> None:
        self.header, self.stretches, self.cleaner, self.steps, self.crew = plan.header, stretches, cleaner, steps, crew
        self.sizes = sizes = _sizes(plan)
        self.blocks = Blocks(plan)
        self.first_interval = _first_interval(plan, stretches)
        n_intervals = -(-self.header.n_samples // sizes.interval)
        self.subbands = subband_edges(self.header)[:-1]
        self.n_live = np.zeros((n_intervals + 2, 2, len(self.subbands)), np.float32)  # in both orders of the channels
        self.boxcars: list[Table] = [np.zeros(0, BOXCAR)]
        self.records: dict[int, Array] = {}  # by row: sums of the baseline and its weight, the masked samples and all

    def run(self, progress: Callable[[float], object] | None) -> Iterator[Findings]:
        sizes = self.sizes
        first = self._start(self.first_interval)
        last_sample = max(step.result().last_sample for step in self.steps)
        ends = [(stretch + 1) * sizes.stretch + sizes.margin + sizes.latency for stretch in self.stretches]
        stops = [-(-min(end, last_sample) // sizes.interval) for end in ends]
        n_ahead = AHEAD // sizes.interval if self.crew.size > 1 else 0
        coming = _ahead(chain([first], map(self._start, range(self.first_interval + 1, stops[-1]))), n_ahead)
        index = self.first_interval
        for stretch, stop in zip(self.stretches, stops, strict=True):
            while index < stop:
                for searching in next(coming).result():
                    self.boxcars += searching.result()
                index += 1
                if progress:
                    progress(min(index * sizes.interval * self.header.sample_time, self.header.duration))
            yield self._finish(stretch)

    def _start(self, index: int) -> Future[list[Future[list[Table]]]]:
        return self.crew.submit(self.cleaner, self._clean, index)

    def _clean(self, index: int) -> list[Future[list[Table]]]:
        """Clean an interval, and start the steps whose blocks it completes."""
        rooms = self.blocks.room_for(index)
        first, end = index * self.sizes.interval, (index + 1) * self.sizes.interval
        if first < self.header.n_samples:
            self._record(index, self.cleaner.clean(index, rooms))
        else:  # zeros flush the sweeps out of the trees
            for room in rooms:
                room.view(np.uint8)[:] = 0
        full = self.blocks.take_full(index)
        n_live = self.n_live[: index + 2]  # however far the cleaning gets meanwhile
        return [
            self.crew.submit(search, search.feed, full[search.step.downsampling], end, n_live, self.crew)
            for search in (step.result() for step in self.steps)
            if search.step.downsampling in full and first < search.last_sample
        ]

    def _record(self, index: int, cleaned: Cleaned) -> None:
        is_live = cleaned.masked < 1
        self.n_live[index + 1] = np.add.reduceat([is_live, is_live[::-1]], self.subbands, axis=1, dtype=np.float32)
        first = index * self.sizes.interval
        if first // self.sizes.stretch in self.stretches:
            known = np.isfinite(cleaned.baseline)
            weight = min(self.header.n_samples - first, self.sizes.interval) / self.sizes.interval
            record = self.records.setdefault(first // self.sizes.mask_row, np.zeros((4, len(known)), np.float32))
            record += weight * np.array([np.where(known, cleaned.baseline, 0), known, cleaned.masked, known | True])

    def _finish(self, stretch: int) -> Findings:
        sizes, sample_time = self.sizes, self.header.sample_time
        first, stop = stretch * sizes.stretch, min((stretch + 1) * sizes.stretch, self.header.n_samples)

        def between(boxcars: Table, low: float, high: float, wanted: Mask | bool = True) -> Table:
            time = boxcars["time"]
            return boxcars.take(np.flatnonzero((time >= low * sample_time) & (time < high * sample_time) & wanted))

        boxcars = np.concatenate(self.boxcars)
        self.boxcars = [between(boxcars, stop - sizes.margin, math.inf)]
        begin = first if stretch else -math.inf  # a pulse may have reached the top channel before the data began
        is_flipped = boxcars["band"] == FLIPPED
        flipped = between(boxcars, begin, stop, is_flipped)
        around = between(boxcars, begin - sizes.margin, stop + sizes.margin, ~is_flipped)
        merged = between(choose_events(around, self.header), begin, stop)

        starts = range(first, stop, sizes.mask_row)
        baseline, known, masked, total = np.stack([self.records.pop(at // sizes.mask_row) for at in starts], axis=1)
        bandpass = baseline / np.where(known > 0, known, np.float32("nan"))
        edges = np.array([*starts, stop]) * sample_time
        bands = merged["band"].astype(np.uint8)
        return Findings(_as_events(merged), bands, edges, bandpass, masked / total, _as_events(flipped))


def _as_events(boxcars: Table) -> EventTable:
    return table_of(EVENT, len(boxcars), **{name: boxcars[name] for name in EVENT.names or ()})
