"""Let the raw data decide how reported times are to be read."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sps.base import lotaas
from sps.base.spectra import Header, Spectra
from sps.base.tables import Mask, Table
from sps.confirm.clock import Clock
from sps.confirm.measure import Measurement, measure_pulse, standard_series
from sps.confirm.waterfalls import Window, width_in_samples
from sps.detect.dedisperse import subband_edges, whole

MEASURED = np.dtype([(name, "f8") for name in Measurement._fields])

_READ_BLOCKS = (lotaas.READ_BLOCK, 480, 2400)  # of filterbank files, in PRESTO's versions
_N_WITNESSES = 3
_CLEAR_SNR, _CLEAR_SHARE = 6.0, 0.6
_SCAN_CELLS, _SCAN_BINS = 1 << 28, 1 << 20  # the most that is read, and held, in looking for a dropped start


class Reading(NamedTuple):
    """Some pulses, as one clock finds them."""

    clock: Clock
    pulses: Table  # REPORTED rows, brightest first
    measured: Table  # MEASURED rows


class Doubts(NamedTuple):
    """How mpiprepsubband may have dropped the start of the data."""

    lotaas_plan: bool = False  # in the calls of that plan
    end_dm: float = 0.0  # in unknown calls that end here at the latest


def read_with(raw: Spectra, clock: Clock, pulses: Table) -> Reading:
    times, dms = clock.raw_time(raw.header, pulses), clock.raw_dm(pulses["dm"])
    measured = [
        measure_pulse(raw, time, dm, width) if math.isfinite(time) else Measurement()
        for time, dm, width in zip(times.tolist(), dms.tolist(), pulses["width"].tolist(), strict=True)
    ]
    return Reading(clock, pulses, np.array(measured, MEASURED))


def is_clear(reading: Reading) -> Mask:
    """Which pulses are beyond noise, and about as bright as reported."""
    return np.asarray(reading.measured["snr"] >= np.maximum(_CLEAR_SNR, _CLEAR_SHARE * reading.pulses["snr"]))


def settle(raw: Spectra, stated: Reading, doubts: Doubts) -> Reading:
    """The stated reading, unless another clock finds pulses that it misses, and more of them in all."""
    best = _best(raw, stated, _rival_clocks(stated.clock, raw.header, doubts.lotaas_plan))
    if doubts.end_dm and not is_clear(best)[0]:
        return _best(raw, best, _delayed_clocks(raw, stated.clock, stated.pulses[:1], doubts.end_dm))
    return best


def _best(raw: Spectra, best: Reading, rivals: Iterable[Clock]) -> Reading:
    pulses = best.pulses
    for clock in rivals:
        missed = pulses[~(best.measured["snr"] >= _CLEAR_SHARE * pulses["snr"])]
        # A pulse says nothing of two clocks that agree on it.
        apart = clock.raw_time(raw.header, missed) - best.clock.raw_time(raw.header, missed)
        witnesses = missed[~(abs(apart) <= missed["width"])][:_N_WITNESSES]
        if is_clear(read_with(raw, clock, witnesses)).any():
            rival = read_with(raw, clock, pulses)
            best = rival if is_clear(rival).sum() > is_clear(best).sum() else best
    return best


def _rival_clocks(stated: Clock, header: Header, lotaas_plan: bool) -> Iterator[Clock]:
    """The other ways to read a beam's times, the likelier first."""
    for start in dict.fromkeys([stated.start, header.start or stated.start]):
        for barycentred in (stated.barycentred, not stated.barycentred):
            for block in (0, *(_blocks(header) if lotaas_plan else ())):
                if (clock := replace(stated, start=start, barycentred=barycentred, lotaas_block=block)) != stated:
                    yield clock


def _delayed_clocks(raw: Spectra, stated: Clock, pulse: Table, highest_dm: float) -> Iterator[Clock]:
    """Clocks by which mpiprepsubband dropped the whole read blocks that best explain one pulse (a table of one row).

    It drops those within the sweep of the DM at which its call ends, which lies between the pulse's and the highest.
    """
    header = raw.header
    dm, width = float(stated.raw_dm(pulse["dm"])[0]), float(pulse["width"][0])
    decimation = max(width_in_samples(header, 0.0, dm, width) // 2, 1)
    shortest, longest = (header.band.sweep * each / header.sample_time for each in (dm, highest_dm))
    longest = min(longest, shortest + min(_SCAN_CELLS / header.n_channels, _SCAN_BINS * decimation))
    dropped = np.concatenate(
        [size * np.arange(max(shortest // size, 1), longest // size + 1) for size in _blocks(header)]
    )
    for clock in (stated, replace(stated, barycentred=not stated.barycentred)) if len(dropped) else ():
        time = float(clock.raw_time(header, pulse)[0])
        if math.isfinite(time):
            margin = 128
            places = whole((dropped - dropped.min()) / decimation) + margin
            first = round(time / header.sample_time + dropped.min()) - margin * decimation
            window = Window(first, decimation, int(places.max()) + margin, 0)
            total = window.read(raw, dm, subband_edges(header.n_channels, 1)).significance()
            series = standard_series(total, 0, 0)[0]
            heights = np.max([series[places + step - 1] + series[places + step] for step in (-1, 0, 1)], axis=0)
            yield replace(clock, delay=float(dropped[heights.argmax()]) * header.sample_time)


def difference(stated: Clock, found: Clock) -> str:
    """How the times turned out to be, in words that follow "the times"."""
    changes = []
    if found.barycentred != stated.barycentred:
        changes.append("are barycentred" if found.barycentred else "are topocentric")
    if found.start != stated.start:
        changes.append("count from the start of the raw data, not from the stated epoch")
    if found.lotaas_block != stated.lotaas_block:
        changes.append(f"lack the start that mpiprepsubband drops (search again with --mpi-block {found.lotaas_block})")
    if found.delay != stated.delay:
        changes.append(f"are {found.delay:.3f} s early, as mpiprepsubband leaves them (see --mpi-block)")
    return " and ".join(changes)


def _blocks(header: Header) -> tuple[int, ...]:
    """PSRFITS is read a row at a time, but may have been converted before the search."""
    return tuple(dict.fromkeys([*_READ_BLOCKS, max(header.row_length or 0, 64)] if header.row_length else _READ_BLOCKS))
