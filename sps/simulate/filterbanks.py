"""Small, hard filterbanks: sources and interference of every kind, and the faults that only raw data have."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sps.base.spectra import ALL, Header, Samples, blank
from sps.base.tables import Table, table_of
from sps.detect.plan import Plan, make_plan, whole_sweep_dm
from sps.physics import Band
from sps.simulate import tiles
from sps.simulate.bursts import BURST
from sps.simulate.draws import Rng, log_uniform, pick
from sps.simulate.instrument import Instrument
from sps.simulate.interference import KINDS, make_interference
from sps.simulate.population import free_time
from sps.simulate.scene import N_SLICES, Scene
from sps.simulate.signals import Pulse, make_pulse, random_snr, random_traits, repeater_traits
from sps.simulate.writers import sigproc_header, write_bytes

BANDS = (Band(120, 150), Band(300, 400), Band(400, 800), Band(700, 950), Band(1200, 1550), Band(4000, 7000))

# The numbers in this file define a population. To change one changes what every seed gives.
_N_SAMPLES = 32768
# What other programs' cleaning leaves behind is not in raw data, and lost packets are made here, as true zeros.
_NOT_RAW = ("zero-DM residue", "clipped", "filtered loss", "packet loss")
_MOST_BOUTS = 4  # of each kind of interference
_LONE_BURSTS = 4
_LEAST_SWEEP = 3.0  # widths. With less, one beam cannot tell a burst from interference.
_LEVELS_PER_SIGMA = 12.0  # of the 8-bit samples, where the receiver is most sensitive


@dataclass(frozen=True, eq=False)
class Recording:
    """The `Spectra` of a simulated filterbank of 8 bits, and what is in them."""

    header: Header
    levels: NDArray[np.uint8]  # by time and channel
    sources: Table  # BURST rows, whose `snr` is the best boxcar's in the channels that are lit, before clipping
    faults: tuple[str, ...]  # the kinds of interference and of damage

    def read(self, first: int, count: int, channels: slice = ALL) -> Samples:
        """Read `count` spectra from number `first` on. Those outside the file are blank."""
        values = blank(self.header, count, channels)
        part = self.levels[max(first, 0) : max(first + count, 0), channels]
        values[max(-first, 0) :][: len(part)] = part
        return values

    def write(self, path: Path) -> None:
        """Save it as a SIGPROC filterbank."""
        header = self.header
        entries: dict[str, str | int | float] = {
            "source_name": "Simulation",
            "data_type": 1,
            "tstart": 60000.75,
            "tsamp": header.sample_time,
            "fch1": header.band.high,
            "foff": -header.channel_width,
            "nchans": header.n_channels,
            "nbits": 8,
            "nifs": 1,
        }
        write_bytes(path, sigproc_header(entries) + self.levels.tobytes())


def hard_recording(seed: int, number: int, n_kinds: int = 3) -> Recording:
    """Simulate one filterbank of a series, which goes round `BANDS`. It has 8 to 40 s in a few hundred channels.

    `n_kinds` of interference come in a few bouts each.
    """
    rng = np.random.default_rng([seed, number])
    band = BANDS[number % len(BANDS)]
    frequencies = np.linspace(band.high, band.low, pick(rng, {192: 1, 256: 2, 336: 1}))
    shortest = 2.5e-4 if band.low > 1000 else 6e-4  # Long sweeps need long data.
    sample_time = round(log_uniform(rng, shortest, 1.2e-3), 6)
    header = Header(Path(f"hard_{seed}_{number}.fil"), frequencies, sample_time, _N_SAMPLES)
    trials = recording_plan(header).trials
    instrument = Instrument.from_trials(band, trials["dm"], trials["sample_time"], 1.0, header.n_channels)
    scene = Scene(instrument, header.duration, np.ones(N_SLICES))

    pulses, sources = _draw_sources(scene, header, rng)
    weights = {name: weight for name, (_, weight) in KINDS.items() if name not in _NOT_RAW}
    kinds = [pick(rng, weights) for _ in range(n_kinds)]
    bouts = [
        make_interference(scene, rng, rng.uniform(0, header.duration), kind)
        for kind in kinds
        for _ in range(rng.integers(1, _MOST_BOUTS + 1))
    ]
    signal = np.concatenate([each.tiles for each in pulses] + [each.tiles for each in bouts])
    power = tiles.in_channels(signal, instrument, _N_SAMPLES)
    power *= math.sqrt(instrument.n_channels)
    power += rng.standard_normal(power.shape, np.float32)

    damage = [name for name, (_, chance) in _DAMAGE.items() if rng.random() < chance]
    for name in damage:
        spoil, _ = _DAMAGE[name]
        spoil(power, sample_time, rng)
    return Recording(header, _digitised(power, rng), sources, (*kinds, *damage))


def recording_plan(header: Header) -> Plan:
    """Plan the search whose DMs a recording's signals fill. It is fixed, so that a seed keeps giving the same data."""
    return make_plan(header, (0.0, whole_sweep_dm(header)), widest=1.0)


def _draw_sources(scene: Scene, header: Header, rng: Rng) -> tuple[list[Pulse], Table]:
    """Draw some lone bursts and, now and then, a pulsar or a repeater. Return their pulses, and a BURST row each."""
    pulses: list[Pulse] = []
    rows = np.zeros(0, BURST)
    for _ in range(_LONE_BURSTS):
        pulse = _random_pulse(scene, rng)
        time = free_time(header, _burst_row(scene, pulse)[0], rows, rng, crowded=True)
        if math.isfinite(time):
            pulses.append(pulse.copy(time, pulse.snr))
            rows = np.append(rows, _burst_row(scene, pulses[-1]))
    if rng.random() < 0.3:
        pulse = _random_pulse(scene, rng)
        period = max(log_uniform(rng, 0.03, 0.2) * header.duration, 20 * pulse.width)
        for time in np.arange(rng.uniform(0, period), header.duration - pulse.dm * scene.sweep, period):
            pulses.append(pulse.copy(time, min(pulse.snr, 40) * rng.lognormal(-0.3, 0.5)))
            rows = np.append(rows, _burst_row(scene, pulses[-1]))
    return pulses, rows


def _random_pulse(scene: Scene, rng: Rng) -> Pulse:
    """Draw a pulse at time 0 that sweeps by enough of its widths to be told from interference."""
    sample_time = scene.instrument.sample_time
    highest_dm = scene.dm_range[1] / 2
    lowest_dm = max(highest_dm / 100, 3.0, 2 * _LEAST_SWEEP * sample_time / scene.sweep)
    dm = log_uniform(rng, lowest_dm, highest_dm)
    width = log_uniform(rng, sample_time / 2, min(0.15, dm * scene.sweep / _LEAST_SWEEP))
    traits = repeater_traits(rng) if rng.random() < 0.3 else random_traits(rng)
    return make_pulse(scene, rng, 0.0, dm, width, random_snr(rng), traits)


def _burst_row(scene: Scene, pulse: Pulse) -> Table:
    """Describe a pulse as `sps inject` describes a burst, with its S/N in the part of the band that it lights."""
    middle, lit_sweep = tiles.lit_band(pulse.tiles)
    band = scene.instrument.band
    high, low = band.frequency_at((middle + np.array([-0.5, 0.5]) * lit_sweep) / scene.sweep)
    columns = {name: getattr(pulse, name) for name in ("time", "dm", "width")}
    share = (high - low) / (band.high - band.low)
    columns["snr"] = pulse.snr / math.sqrt(share)
    return table_of(BURST, 1, seen_width=pulse.width, band_share=share, freq_low=low, freq_high=high, **columns)


def _digitised(power: Samples, rng: Rng) -> NDArray[np.uint8]:
    """Apply a bandpass with a slope, a ripple and soft edges, and round to 8 bits."""
    place = np.linspace(0.01, 0.99, len(power), dtype=np.float32)[:, None]
    gain = np.sin(np.pi * place) ** rng.uniform(0, 0.4) * np.exp(-rng.uniform(0, 0.5) * place)
    gain *= 1 + 0.08 * np.sin(rng.uniform(10, 60) * place)
    power += rng.uniform(5, 9)  # the mean level, in sigma
    power *= _LEVELS_PER_SIGMA * gain
    return np.ascontiguousarray(np.rint(power.clip(0, 255)).astype(np.uint8).T)


def _red_series(rng: Rng, slope: float, fastest: float) -> Samples:
    """Draw a series of unit variance whose amplitudes go as frequency^-slope, up to `fastest` cycles a sample."""
    cycles = np.fft.rfftfreq(_N_SAMPLES)[1:]
    amplitudes = (cycles < fastest) * cycles**-slope * (rng.standard_normal((len(cycles), 2)) @ [1, 1j])
    series = np.fft.irfft(np.append(0, amplitudes))
    return np.asarray(series / series.std(), np.float32)


def _short_stretches(rng: Rng, sample_time: float, most: int) -> list[slice]:
    """Draw up to `most` stretches of 2 to 300 ms."""
    starts = rng.integers(_N_SAMPLES, size=rng.integers(1, most + 1))
    return [slice(start, start + math.ceil(log_uniform(rng, 0.002, 0.3) / sample_time)) for start in starts]


def _bad_channels(power: Samples, _sample_time: float, rng: Rng) -> None:
    """Make some channels dead, noisy, spiky or unsteady."""
    for channel in rng.integers(len(power), size=int(len(power) * rng.uniform(0.01, 0.08))):
        match rng.integers(4):
            case 0:
                power[channel] = -np.inf
            case 1:
                power[channel] += log_uniform(rng, 1, 4) * rng.standard_normal(_N_SAMPLES)
            case 2:
                power[channel] += log_uniform(rng, 3, 30) * (rng.random(_N_SAMPLES) < log_uniform(rng, 1e-4, 1e-2))
            case _:
                power[channel] += log_uniform(rng, 0.3, 3) * _red_series(rng, 0.7, 0.5)


def _red_noise(power: Samples, _sample_time: float, rng: Rng) -> None:
    """Add a baseline that all channels share, and that wanders on every scale."""
    tilt = 1 + rng.uniform(-0.5, 0.5) * np.linspace(-1, 1, len(power), dtype=np.float32)[:, None]
    power += log_uniform(rng, 0.01, 0.3) * tilt * _red_series(rng, rng.uniform(0.7, 1.3), 0.5)


def _subband_red_noise(power: Samples, _sample_time: float, rng: Rng) -> None:
    """Add red noise to one part of the band, as if its amplifier were unsteady."""
    parts = np.array_split(power, rng.integers(3, 8))
    part = parts[rng.integers(len(parts))]
    part += log_uniform(rng, 0.03, 0.5) * _red_series(rng, rng.uniform(0.6, 1.2), 0.5)


def _gain_drift(power: Samples, sample_time: float, rng: Rng) -> None:
    """Change the gain by up to a few per cent over seconds, and with it both the level and the noise."""
    drift = log_uniform(rng, 0.003, 0.05) * _red_series(rng, 2.0, 0.3 * sample_time)
    power *= 1 + drift
    power += 10 * drift


def _saturation(power: Samples, sample_time: float, rng: Rng) -> None:
    """Pin a part of the band at the highest level while the rest dips, and then let all of it ring."""
    for stretch in _short_stretches(rng, sample_time, 5):
        count = round(len(power) * log_uniform(rng, 0.05, 1))
        first = rng.integers(len(power) - count + 1)
        power[:, stretch] -= rng.uniform(0, 2)
        power[first : first + count, stretch] = np.inf
        after = power[:, stretch.stop : stretch.stop + 4 * (stretch.stop - stretch.start)]
        phase = np.linspace(0, 4, after.shape[1])
        after += log_uniform(rng, 0.05, 1) * np.exp(-phase) * np.cos(rng.uniform(2, 8) * phase)


def _dropped_packets(power: Samples, sample_time: float, rng: Rng) -> None:
    """Make one of a few equal parts of the band, or all of it, read zero now and then."""
    parts = np.array_split(power, pick(rng, {4: 1, 8: 2, 16: 1}))
    for stretch in _short_stretches(rng, sample_time, 20):
        lost = power if rng.random() < 0.3 else parts[rng.integers(len(parts))]
        lost[:, stretch] = -np.inf


# Each kind of damage, in the order in which it is done, and the share of the files that have it.
_DAMAGE = {
    "red noise": (_red_noise, 0.4),
    "jitter": (_subband_red_noise, 0.2),
    "gain drift": (_gain_drift, 0.4),
    "bad channels": (_bad_channels, 0.7),
    "pinned": (_saturation, 0.25),
    "dropped packets": (_dropped_packets, 0.3),
}
