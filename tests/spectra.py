"""Spectra in memory, with bursts of known S/N, for the tests of the search."""

from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from scipy.special import ndtr

from sps.base.spectra import ALL, Header, blank
from sps.detect.channels import Cleaner
from sps.detect.crew import Crew
from sps.detect.plan import make_plan
from sps.detect.search import join_findings, search_stretches
from sps.group.friends import _group_by_width


def header_of(n_channels=128, n_samples=16384, sample_time=1e-3, low=1200.0, high=1500.0):
    return Header(Path("made.fil"), np.linspace(high, low, n_channels), sample_time, n_samples)


@dataclass
class Made:
    header: Header
    values: np.ndarray

    def read(self, first, count, channels=ALL):
        out = blank(self.header, count, channels)
        part = self.values[first : first + count, channels]
        out[: len(part)] = part
        return out

    def add_burst(self, time, dm, width, snr, channels=slice(None)):
        """Add a Gaussian of this FWHM to noise of unit variance. A perfect filter would find `snr`."""
        header = self.header
        arrivals = time + dm / 2.41e-4 * (header.frequencies[channels] ** -2 - header.frequencies[0] ** -2)
        first = max(int((arrivals[0] - 3 * width) / header.sample_time), 0)
        stop = min(int((arrivals[-1] + 3 * width) / header.sample_time) + 2, header.n_samples)
        edges = np.arange(first, stop + 1)[:, None] * header.sample_time
        shape = np.diff(ndtr((edges - arrivals) / (width / 2.3548)), axis=0)
        self.values[first:stop, channels] += snr * shape / np.sqrt(np.square(shape).sum())
        return self

    def search(self, dm_range=(0, 300), widest=0.25, **options):
        plan = make_plan(self.header, dm_range, widest=widest)
        return join_findings(search_stretches(self, plan, **options))

    def triggers(self, dm_range=(0, 300), widest=0.25):
        return triggers_of(self.search(dm_range, widest), make_plan(self.header, dm_range, widest=widest))


def triggers_of(findings, plan):
    """The events that no better one explains: the peak of each group."""
    events = findings.events
    aligned = events["time"] + events["dm"] * plan.header.band.sweep / 2
    seen = SimpleNamespace(table=events, aligned=aligned, sweep=plan.header.band.sweep)
    groups = _group_by_width(seen)
    by_snr = np.argsort(-events["snr"], kind="stable")
    return events[by_snr[np.unique(groups[by_snr], return_index=True)[1]]]


def noise(seed, **shape):
    header = header_of(**shape)
    return Made(header, np.random.default_rng(seed).standard_normal((header.n_samples, header.n_channels), np.float32))


def brightest(findings):
    """The brightest event, or one of S/N 0."""
    events = np.append(findings.events, np.zeros(1, findings.events.dtype))
    return events[events["snr"].argmax()]


def cleaned_rows(data, plan):
    """All the data as the search's trees get them, by channel and time."""
    cleaner = Cleaner(data, plan, None, True, Crew(1))
    intervals = np.empty((cleaner.count, data.header.n_channels, cleaner.length), np.int16)
    for index, rows in enumerate(intervals):
        cleaner.clean(index, [rows])
    return np.hstack(intervals)


def floats_only(data):
    """The same spectra, without their short cut through bytes."""
    return SimpleNamespace(header=data.header, read=data.read)
