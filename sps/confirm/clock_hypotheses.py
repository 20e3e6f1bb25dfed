"""Try clocks on the raw data, to learn what the times that a search reported really mean."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from sps.base import lotaas
from sps.base.spectra import Header, RawData
from sps.base.tables import Mask, Table
from sps.confirm.clock import Clock
from sps.confirm.refit import MEASURED, Measurement, Sought, measure_pulse
from sps.confirm.verdict import is_certain, whole_band_snr
from sps.confirm.waterfalls import dedispersed, width_in_samples
from sps.physics import Band

_READ_BLOCKS = (lotaas.READ_BLOCK, 480, 2400)  # the spectra that versions of PRESTO read of a filterbank at a time
_N_TEST_PULSES = 3  # a size: a rival clock must show one of so many pulses before all are measured
# This is tuned. A clear pulse has a share of its reported S/N that the wing of a pulse does not. A lower value would
# let a wrong clock win, and a higher one would leave faint pulses without a say.
_CLEAR_SHARE = 0.6
_SCAN_CELLS, _SCAN_BINS = 1 << 28, 1 << 20  # sizes: the most samples and bins in which a dropped start is sought
_SCAN_STEP = 512  # a size: the bins that are read at a time


class ClockHypothesis(NamedTuple):
    """A clock, and what the raw data hold where it puts some pulses."""

    clock: Clock
    pulses: Table  # REPORTED rows, brightest first
    measured: Table  # MEASURED rows

    @property
    def is_as_reported(self) -> Mask:
        """The pulses that are where they were reported, and about as bright."""
        is_bright = whole_band_snr(self.measured) >= _CLEAR_SHARE * self.pulses["snr"]
        return np.asarray(self.measured["in_place"] & is_bright)

    @property
    def is_clear(self) -> Mask:
        """Those of them that stand out of the noise."""
        return np.asarray(self.is_as_reported & is_certain(self.measured))


def best_hypothesis(raw: RawData, stated: Clock, pulses: Table, lotaas_plan: bool, end_dm: float) -> ClockHypothesis:
    """Measure pulses by the stated clock, unless another finds pulses that it misses, and more of them in all.

    Parameters
    ----------
    raw, stated, pulses
        The beam's raw data, the clock that its files state, and REPORTED rows, brightest first.
    lotaas_plan
        Whether mpiprepsubband may have dropped the start of the data in the calls of the LOTAAS plan.
    end_dm
        The highest DM, in pc cm^-3, at which an unknown call of mpiprepsubband may end; 0 if there can be none.
    """
    best = try_clock(raw, stated, pulses)
    if stated.is_certain:
        return best
    best = _challenge(raw, best, _rival_clocks(stated, raw.header, lotaas_plan))
    if end_dm and not best.is_clear[0]:
        best = _challenge(raw, best, _delayed_clocks(raw, stated, pulses[:1], end_dm))
    return best


def try_clock(raw: RawData, clock: Clock, pulses: Table) -> ClockHypothesis:
    """Measure REPORTED rows where a clock puts them."""
    times, dms = clock.raw_time(raw.header, pulses).tolist(), clock.raw_dm(pulses["dm"]).tolist()
    others = pulses[["width", "snr", "freq_low", "freq_high", "dm_flag"]].tolist()
    measured = []
    for time, dm, (width, snr, low, high, is_flagged) in zip(times, dms, others, strict=True):
        sought = Sought(time, dm, width, snr, Band(low, high) if low < high else None, is_flagged)
        measured.append(measure_pulse(raw, sought) if math.isfinite(time) else Measurement())
    return ClockHypothesis(clock, pulses, np.array(measured, MEASURED))


def _challenge(raw: RawData, best: ClockHypothesis, rivals: Iterable[Clock]) -> ClockHypothesis:
    """Try each rival clock on pulses that the best so far misses, and keep whichever shows more pulses."""
    pulses = best.pulses
    for clock in rivals:
        missed = pulses[~best.is_as_reported]
        # A pulse says nothing of two clocks that agree on it.
        apart = clock.raw_time(raw.header, missed) - best.clock.raw_time(raw.header, missed)
        test_pulses = missed[~(abs(apart) <= missed["width"])][:_N_TEST_PULSES]
        if try_clock(raw, clock, test_pulses).is_clear.any():
            rival = try_clock(raw, clock, pulses)
            if rival.is_clear.sum() > best.is_clear.sum():
                best = rival
    return best


def _rival_clocks(stated: Clock, header: Header, lotaas_plan: bool) -> Iterator[Clock]:
    """Yield the other clocks that a beam's times may follow, the likelier first."""
    starts = dict.fromkeys([stated.start, header.start or stated.start])
    blocks = [0, *_blocks(header)] if lotaas_plan else [0]
    frames = stated.barycentred, not stated.barycentred
    frequencies = [stated.top_frequency]
    if stated.top_frequency and abs(stated.top_frequency - header.band.high) > header.channel_width / 100:
        frequencies.append(None)
    for start, barycentred, block, frequency in product(starts, frames, blocks, frequencies):
        clock = replace(stated, start=start, barycentred=barycentred, lotaas_block=block, top_frequency=frequency)
        if clock != stated:
            yield clock


def _delayed_clocks(raw: RawData, stated: Clock, pulse: Table, highest_dm: float) -> Iterator[Clock]:
    """Yield the clocks that best explain one pulse, a table of one row, by a start that mpiprepsubband dropped.

    That program drops the whole read blocks that fit in the sweep of its call's last DM, which lies between the
    pulse's DM and `highest_dm`. So the data are dedispersed once, and looked at after each such number of blocks.
    """
    header = raw.header
    dm, width = float(stated.raw_dm(pulse["dm"])[0]), float(pulse["width"][0])
    decimation = max(width_in_samples(header, 0.0, dm, width) // 2, 1)
    bin_time = decimation * header.sample_time
    shortest, longest = (header.band.sweep * each / header.sample_time for each in (dm, highest_dm))
    longest = min(longest, shortest + min(_SCAN_CELLS / header.n_channels, _SCAN_BINS * decimation))
    by_block = [size * np.arange(max(shortest // size, 1), longest // size + 1) for size in _blocks(header)]
    delays = np.concatenate(by_block) * header.sample_time
    pieces, places = np.divmod(np.rint(delays / bin_time).astype(int), _SCAN_STEP)
    for clock in (stated, replace(stated, barycentred=not stated.barycentred)):
        time = float(clock.raw_time(header, pulse)[0])
        if not (math.isfinite(time) and len(delays)):
            continue
        heights = np.zeros(len(delays))
        for piece in np.unique(pieces).tolist():
            middle = time + (piece + 0.5) * _SCAN_STEP * bin_time
            image = dedispersed(raw, middle, dm, width, n_subbands=1, n_bins=_SCAN_STEP + 8, decimation=decimation)
            # The pulse is two bins wide, and may lie a bin to either side of where it is expected.
            pairs = np.convolve(np.nan_to_num(image.profile), [1, 1], "same")
            heights[pieces == piece] = pairs[places[pieces == piece, None] + [3, 4, 5]].max(axis=1)
        yield replace(clock, delay=float(delays[heights.argmax()]))


def difference(stated: Clock, actual: Clock) -> str:
    """Say how two clocks differ, in words that follow "the times"."""
    changes = []
    if actual.barycentred != stated.barycentred:
        changes.append("are barycentred" if actual.barycentred else "are topocentric")
    if actual.start != stated.start:
        changes.append("count from the start of the raw data, not from the stated epoch")
    if actual.top_frequency != stated.top_frequency:
        changes.append(f"are those of the raw data's top channel, not of {stated.top_frequency:g} MHz")
    if actual.lotaas_block != stated.lotaas_block:
        changes.append(
            f"lack the start that mpiprepsubband drops (search again with --mpi-block {actual.lotaas_block})"
        )
    if actual.delay != stated.delay:
        changes.append(f"are {actual.delay:.3f} s early, as mpiprepsubband leaves them (see --mpi-block)")
    return " and ".join(changes)


def _blocks(header: Header) -> list[int]:
    """List the sizes of block in which PRESTO may have read the data."""
    # PSRFITS is read a row at a time, but may have been converted before the search.
    row = [max(header.row_length, 64)] if header.row_length else []
    return list(dict.fromkeys([*_READ_BLOCKS, *row]))
