"""Clustered lists of many beams, as a real-time searcher would write them, with the origin of every row.

No spectra are made. Each signal's rows follow from how a boxcar search responds to it: the DM at which a beam's S/N
peaks wanders with the noise, and a bright signal leaves more rows at wrong DMs. The rates are far above the sky's, and
the mix of interference is a guess, so the lists can compare two rules but cannot predict a survey's yield.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from sps.physics import Band

# `time` is at the top of the band. `source` counts from 1, and is 0 for noise and interference.
ROW = np.dtype([("beam", "i8"), ("time", "f8"), ("dm", "f8"), ("snr", "f8"), ("width", "f8"), ("source", "i8")])
PULSAR_SNR = {"pulsar": 11, "bright pulsar": 300, "side-lobe pulsar": 60}  # of a typical pulse, in the best beam
INTERFERENCE = ("flash", "narrow_band", "chirp", "storm", "unsteady_gain", "radar", "batch_edge")


class Searcher(NamedTuple):
    """A telescope and its real-time search. Angles are in beam spacings."""

    band: Band
    beams: np.ndarray  # east + 1j * north
    beam_size: float  # full width at half power
    side_lobes: float  # their typical gain
    states_positions: bool
    duration: float  # seconds
    threshold: float  # S/N
    dm_range: tuple[float, float]
    boxcars: np.ndarray  # seconds
    noise_rate: float  # rows a second in each beam
    drop_share: float  # of the rows of a signal that fills many beams, which overloads the search
    states_band: bool = True
    batch_edges: float = 0.15  # how many beams have that artefact, at the usual level of interference


def hexagon(rings: int) -> np.ndarray:
    steps = range(-rings, rings + 1)
    places = np.array([a + b * np.exp(1j * np.pi / 3) for a in steps for b in steps if abs(a + b) <= rings])
    return places[np.argsort(abs(places).round(6), kind="stable")]


SEARCHERS = {
    "Heimdall": Searcher(
        band=Band(1182, 1582),
        beams=hexagon(2)[:13],
        beam_size=0.5,
        side_lobes=0.003,
        states_positions=False,
        duration=300,
        threshold=6,
        dm_range=(0, 2000),
        boxcars=64e-6 * 2.0 ** np.arange(13),
        noise_rate=0.3,
        drop_share=0,
    ),
    "MeerTRAP": Searcher(
        band=Band(856, 1712),
        beams=hexagon(6),
        beam_size=0.9,
        side_lobes=0.03,
        states_positions=True,
        duration=600,
        threshold=10,
        dm_range=(30, 5000),
        boxcars=306e-6 * np.unique(np.rint(1.2 ** np.arange(39))),
        noise_rate=2e-5,
        drop_share=0.4,
    ),
}
SEARCHERS["seven"] = SEARCHERS["Heimdall"]._replace(beams=hexagon(1), states_positions=True)
SEARCHERS["packed"] = SEARCHERS["MeerTRAP"]._replace(beams=hexagon(5), beam_size=4.5, drop_share=0)
SEARCHERS["unplaced"] = SEARCHERS["MeerTRAP"]._replace(beams=hexagon(2), beam_size=1.5, states_positions=False)
SEARCHERS["bandless"] = SEARCHERS["Heimdall"]._replace(
    beams=hexagon(1)[:3], threshold=10, noise_rate=1e-3, states_band=False, batch_edges=1
)


class Pointing:
    """One simulated pointing. Each method adds the rows of one kind of signal."""

    def __init__(self, searcher: Searcher, seed: int) -> None:
        self.searcher = searcher
        self.rng = np.random.default_rng(seed)
        self.sweep = searcher.band.sweep
        self.batch = self._between(0.5, 6)  # seconds of data that the search takes at a time
        self.kinds: list[str] = []  # of the sources, in order of their numbers
        self._parts = [np.zeros(0, ROW)]

    @property
    def rows(self) -> np.ndarray:
        return np.concatenate(self._parts)

    def source(self, kind: str) -> None:
        """Add a "burst", "repeater", "pulsar", "bright pulsar" or "side-lobe pulsar", anywhere among the beams."""
        rng, searcher = self.rng, self.searcher
        self.kinds.append(kind)
        is_pulsar = "pulsar" in kind
        dm = self._between(35, 500) if is_pulsar else self._between(100, 1800)
        width = math.hypot(self._between(3e-4, 0.012), 3e-6 * dm)  # with the smearing in a channel
        if is_pulsar:
            period = self._between(0.3, 5)
            times = np.arange(rng.uniform(0, period), searcher.duration, period)
            times = rng.permutation(times)[: rng.integers(6, 60)]
            times += rng.normal(0, width / 4, len(times))
            snrs = PULSAR_SNR[kind] * rng.lognormal(0, 0.4, len(times))
        else:
            times = self._times(1 if kind == "burst" else rng.integers(2, 7))
            if kind == "repeater" and rng.random() < 0.5:  # its bursts often come in close pairs
                times[1] = times[0] + self._between(0.03, 2)
            snrs = 10 * (1 + rng.pareto(1.5, len(times)))  # as from sources that fill a static space evenly

        place = rng.choice(searcher.beams) + 0.5 * rng.random() ** 0.5 * np.exp(2j * np.pi * rng.random())
        distance = abs(searcher.beams - place)
        gain = 0.5 ** (4 * (distance / searcher.beam_size) ** 2) * (kind != "side-lobe pulsar")
        gain += searcher.side_lobes * rng.exponential(1, len(gain)) / (1 + distance / 4)
        is_broadband = is_pulsar or (kind == "burst" and rng.random() < 0.7)
        for time, snr in zip(times, snrs, strict=True):
            share = 1.0 if is_broadband else rng.uniform(0.15, 0.6)
            # A burst that drifts down in frequency peaks at too high a DM, in all beams alike.
            drift = 0.0 if is_broadband else rng.exponential(0.3) * width / self.sweep / share
            self._signal(time, dm + drift, width, snr * gain / gain.max(), share, len(self.kinds))

    def narrow_repeater(self) -> None:
        """Add a nearby source of narrow bursts with no period, in the first beam alone."""
        self.kinds.append("repeater")
        dm, width = self._between(20, 150), self._between(1e-4, 1e-3)
        for time in self._times(self.rng.integers(3, 60)):
            self._signal(time, dm, width, 10 * (1 + self.rng.pareto(1.5, 1)), source=len(self.kinds))

    def noise(self) -> None:
        """Gaussian noise over the threshold."""
        searcher = self.searcher
        count = self.rng.poisson(searcher.noise_rate * searcher.duration * len(searcher.beams))
        snr = searcher.threshold + self.rng.exponential(1.5 / searcher.threshold, count)
        self._scattered(self._times(count), snr, self._between(searcher.boxcars[0], 0.02, count))

    def flash(self) -> None:
        """A spark at DM 0. What the search's cleaning leaves of it peaks at a different low DM in each beam."""
        width = self._between(3e-4, 0.1)
        snr = self._pickup()
        dm = self.searcher.dm_range[0] + self.rng.exponential(self._between(0.3, 5), len(snr)) * width / self.sweep
        self._signal(self._times(1)[0], dm, width, snr)

    def narrow_band(self) -> None:
        """A blip in a few channels, which fits any DM about as well."""
        self._blip(self._times(1)[0], self._between(1e-3, 0.1), self._pickup(), self.rng.random())

    def chirp(self) -> None:
        """A transmitter that sweeps through part of the band, and so has nearly one DM in all beams."""
        snr = self._pickup()
        dm = self._between(100, 1500) * self.rng.normal(1, self._between(0.003, 0.05), len(snr))
        self._signal(self._times(1)[0], dm, self._between(5e-4, 0.02), snr, self.rng.uniform(0.05, 0.3))

    def storm(self) -> None:
        """Seconds in which the noise is far from Gaussian, so that rows appear at any DM in any beam."""
        count = round(self._between(4, 300))
        times = self._times(1) + self.rng.uniform(0, self._between(0.3, 10), count)
        self._scattered(times, self._tail(count), self._between(1e-3, 0.05) * self.rng.lognormal(0, 0.7, count))

    def unsteady_gain(self) -> None:
        """The same kind of rows, but spread over the whole scan."""
        count = round(self._between(3, 60))
        widths = self._between(2e-3, 0.1) * self.rng.lognormal(0, 0.7, count)
        self._scattered(self._times(count), self._tail(count), widths)

    def radar(self) -> None:
        """A blip that returns with each turn of an antenna."""
        width, snr, pivot = self._between(1e-3, 0.02), self._pickup(), self.rng.random()
        for time in np.arange(self.rng.uniform(0, 4), self.searcher.duration, self.rng.uniform(4, 12))[:20]:
            self._blip(time, width, snr * self.rng.lognormal(-0.2, 0.2, len(snr)), pivot)

    def batch_edge(self) -> None:
        """A step in one beam's baseline where the search's batches meet, which wide boxcars find at low DMs."""
        times = np.arange(self.rng.uniform(0, self.batch), self.searcher.duration, self.batch)
        times = times[self.rng.random(len(times)) < self._between(0.1, 0.9)]
        width = self._between(0.03, 0.25) / self.rng.choice([1, 1, 4, 16], len(times))
        dm = self.searcher.dm_range[0] + self.rng.uniform(0.05, 1.5, len(times)) * width / self.sweep
        self._add(self.rng.integers(len(self.searcher.beams)), times, dm, self._tail(len(times)), width)

    def _between(self, low: float, high: float, count: int | None = None) -> np.ndarray:
        """Draw evenly in the logarithm."""
        return np.exp(self.rng.uniform(math.log(low), math.log(high), count))

    def _times(self, count: int) -> np.ndarray:
        return self.rng.uniform(1, self.searcher.duration, count)

    def _tail(self, count: int) -> np.ndarray:
        """The S/N of rows that pile up at the threshold."""
        return self.searcher.threshold + self.rng.exponential(self._between(0.5, 2.5), count)

    def _pickup(self) -> np.ndarray:
        """The S/N of interference in each beam. It has no place on the sky, so near beams are not alike."""
        typical = self.searcher.threshold * self._between(0.4, 3)
        return typical * self.rng.lognormal(0, self.rng.uniform(0.1, 0.5), len(self.searcher.beams))

    def _any_dms(self, count: int) -> np.ndarray:
        return self._between(max(self.searcher.dm_range[0], 3), self.searcher.dm_range[1], count)

    def _scattered(self, times: np.ndarray, snr: np.ndarray, widths: np.ndarray) -> None:
        beams = self.rng.integers(len(self.searcher.beams), size=len(times))
        self._add(beams, times, self._any_dms(len(times)), snr, widths)

    def _blip(self, time: float, width: float, snr: np.ndarray, pivot: float) -> None:
        """`pivot` is the share of the sweep at which a pulse would reach the blip's frequency."""
        dm = self._any_dms(len(snr))
        times = time - pivot * self.sweep * dm + self.rng.normal(0, width / 4, len(snr))
        snr = self._dropped(snr + self.rng.normal(size=len(snr)))
        self._add(np.arange(len(snr)), times, dm, snr, width * self.rng.lognormal(0, 0.3, len(snr)))

    def _signal(
        self, time: float, dm: np.ndarray, width: float, snr: np.ndarray, share: float = 1.0, source: int = 0
    ) -> None:
        """Add a pulse that has `snr` in each beam and lights a `share` of the sweep: its peaks, and its wings."""
        rng = self.rng
        pivot = share / 2 + (1 - share) * rng.random()  # where in the sweep its time does not depend on the trial DM
        unit = width / (self.sweep * share)
        snr = self._dropped(snr + rng.normal(size=len(snr)))
        beams = np.flatnonzero(snr > self.searcher.threshold)
        dm, snr = np.broadcast_to(dm, len(snr))[beams], snr[beams]
        dm_error = rng.normal(0, 1.3 * unit / np.sqrt(snr))
        times = time - pivot * self.sweep * dm_error + rng.normal(0, width / snr)
        self._add(beams, times, dm + dm_error, snr, width * rng.lognormal(0, 0.25, len(snr)), source)

        # The searcher's clustering fails to join some of a bright pulse's events at wrong DMs to its peak.
        peak = np.repeat(np.arange(len(snr)), rng.poisson(1.5 * np.log(snr / self.searcher.threshold)))
        units = rng.choice([-1, 1], len(peak)) * self._between(2, 100, len(peak))
        smeared = width * np.hypot(1, units)
        times = time - pivot * self.sweep * units * unit + smeared * rng.uniform(-0.4, 0.4, len(peak))
        # An uneven spectrum makes some wings brighter and narrower than an even one would.
        excess = rng.lognormal(0.1, 0.3, len(peak))
        wing_snr = snr[peak] * np.minimum(excess * np.sqrt(width / smeared), 0.9)
        self._add(beams[peak], times, dm[peak] + units * unit, wing_snr, smeared / excess**2, source)

    def _dropped(self, snr: np.ndarray) -> np.ndarray:
        if np.count_nonzero(snr > self.searcher.threshold) < 20:
            return snr
        return snr * (self.rng.random(len(snr)) >= self.searcher.drop_share)

    def _add(self, beam, time, dm, snr, width, source=0) -> None:
        """List those of some rows that the search would report, with the nearest of its boxcars and trial DMs."""
        searcher = self.searcher
        rows = np.zeros(len(time), ROW)
        for name, values in zip(ROW.names, (beam, time, dm, snr, width, source), strict=True):
            rows[name] = values
        rows["width"] = searcher.boxcars[abs(np.log(rows["width"][:, None] / searcher.boxcars)).argmin(axis=1)]
        is_searched = (rows["dm"] >= searcher.dm_range[0]) & (rows["dm"] <= searcher.dm_range[1]) & (rows["time"] > 0)
        rows = rows[is_searched & (rows["snr"] > searcher.threshold)]
        trial_dm = 50 * np.expm1(0.004 * np.rint(np.log1p(rows["dm"] / 50) / 0.004))
        rows["time"] -= self.sweep / 2 * (trial_dm - rows["dm"])
        rows["dm"] = trial_dm
        self._parts.append(rows)


def simulate(searcher: Searcher, seed: int) -> Pointing:
    """Make a pointing with four lone bursts, perhaps other sources, and from no interference to much."""
    pointing = Pointing(searcher, seed)
    rng = pointing.rng
    others = {"repeater": 0.7, "pulsar": 0.5, "bright pulsar": 0.1, "side-lobe pulsar": 0.1}
    for kind, chance in [("burst", 1)] * 4 + list(others.items()):
        if rng.random() < chance:
            pointing.source(kind)
    pointing.noise()
    level = rng.choice([0, 0.3, 1, 3])
    for kind, usual in zip(INTERFERENCE, (6, 3, 2, 2, 0.5, 0.15, searcher.batch_edges), strict=True):
        for _ in range(rng.poisson(level * usual)):
            getattr(pointing, kind)()
    return pointing


def beside_artefact(seed: int) -> Pointing:
    """Make one beam with no stated band, in which a repeater's DM is among those of a periodic artefact."""
    pointing = Pointing(SEARCHERS["bandless"]._replace(beams=hexagon(0)), seed)
    pointing.narrow_repeater()
    pointing.batch_edge()
    return pointing


SCENES = {name: partial(simulate, searcher) for name, searcher in SEARCHERS.items()} | {"artefact": beside_artefact}
