"""A whole simulated filterbank, and its truth."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from sps.base.spectra import ALL, Header, Samples, blank
from sps.base.tables import Array, Mask, Rows, Table
from sps.physics import DISPERSION_CONSTANT, dispersion_delay
from sps.simulate.draws import pick
from sps.simulate.filterbanks.canvas import TRACK, Canvas, overlaps
from sps.simulate.filterbanks.damage import DAMAGE, fill_loud_channels
from sps.simulate.filterbanks.interference import DECEPTIVE, KINDS
from sps.simulate.filterbanks.receiver import digitised, random_receiver
from sps.simulate.filterbanks.sources import SKIES, lone_bursts
from sps.simulate.tiles import FWHM
from sps.simulate.writers import sigproc_header, write_bytes

_LONE_BURSTS = 10
_LEAST_OVERLAP = 3.0  # sigma. A signal that gives a pulse less did not make it.
_MOST_OF_IT = 0.6  # of a signal's S/N
_SAME_DM = 3.0  # widths, by which a pulse at its true DM may smear a burst across its band


@dataclass(frozen=True, eq=False)
class Recording:
    """The `RawData` of a simulated filterbank, and what is in them."""

    header: Header
    levels: Array  # by time and channel
    signals: Table  # SIGNAL rows
    faults: tuple[str, ...]  # the kinds of interference and of damage
    tracks: Array = field(default_factory=lambda: np.zeros((0, 0), TRACK))  # by signal and channel
    bits: int = 8
    dm_range: tuple[float, float] | None = None  # which is enough to search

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
            "nbits": self.bits,
            "nifs": 1,
        }
        levels = self.levels
        if self.bits < 8:
            shifts = np.arange(0, 8, self.bits, dtype=np.uint8)  # A byte begins with its lowest bits.
            levels = np.bitwise_or.reduce(levels.reshape(-1, len(shifts)) << shifts, axis=1)
        write_bytes(path, sigproc_header(entries) + levels.tobytes())

    def causes(self, pulses: Table) -> tuple[Rows, Mask]:
        """Find the signal that made each pulse, by its `time` at the top channel, its `dm` and its `width`.

        Returns that signal's row, or -1 for noise and damage, and whether the pulse is a burst at its true DM.
        A burst's pulse at another DM is a wing.
        """
        rows, is_real = np.full(len(pulses), -1), np.zeros(len(pulses), bool)
        delays = dispersion_delay(1.0, self.header.frequencies, self.header.band.high)
        reach = 4 * np.nan_to_num(self.tracks["sigma"])
        begins, ends = (self.tracks["time"] - reach).min(axis=1), (self.tracks["time"] + reach).max(axis=1)
        for number, (time, dm, width) in enumerate(pulses[["time", "dm", "width"]].tolist()):
            times = time + dm * delays
            near = np.flatnonzero((begins < times.max() + 4 * width) & (ends > times.min() - 4 * width))
            signals = self.signals[near]
            snrs = overlaps(self.tracks[near], times, max(width, self.header.sample_time) / FWHM)
            lit_sweep = DISPERSION_CONSTANT * (signals["freq_low"] ** -2 - signals["freq_high"] ** -2)
            is_at_dm = abs(dm - signals["dm"]) * lit_sweep <= _SAME_DM * signals["seen_width"]
            may_be_real = is_at_dm & (signals["kind"] == "burst")
            # A pulse that follows a burst closely is that burst, whatever brighter signal it crosses.
            follows = may_be_real & (snrs > np.maximum(_MOST_OF_IT * signals["snr"], _LEAST_OVERLAP))
            if snrs.max(initial=0) > _LEAST_OVERLAP:
                best = np.argmax(snrs * follows if follows.any() else snrs)
                rows[number], is_real[number] = near[best], may_be_real[best]
        return rows, is_real


def hard_recording(
    seed: int, number: int, n_kinds: int | None = None, n_bursts: int = _LONE_BURSTS, deceptive: bool = False
) -> Recording:
    """Simulate one filterbank of a series, with a receiver of its own.

    It has `n_bursts` lone bursts of S/N 5 to 40, perhaps another source, and `n_kinds` of interference: by default
    none to four. `deceptive` favours those that look like bursts, and lets the bursts be as bright as they are.
    """
    rng = np.random.default_rng([seed, number])
    receiver = random_receiver(rng, Path(f"hard_{seed}_{number}.fil"))
    if deceptive and number % 2:  # Loud channels take most of a search's time, and seldom pass for bursts.
        receiver = receiver._replace(loud=np.zeros_like(receiver.loud))
    canvas = Canvas(receiver, rng)
    lone_bursts(canvas, n_bursts, 5, 400 if deceptive else 40)
    pick(rng, SKIES)(canvas)
    kinds = [
        pick(rng, DECEPTIVE if deceptive else KINDS) for _ in range(rng.integers(5) if n_kinds is None else n_kinds)
    ]
    for add in kinds:
        add(canvas)

    power = canvas.power
    fill_loud_channels(power, receiver.loud, rng)
    noise = rng.standard_normal(power.shape, np.float32)
    noise *= 1 + power / np.float32(receiver.level)  # Whatever adds power adds noise too.
    power += noise
    damage = [name for name, (_, chance) in DAMAGE.items() if rng.random() < chance]
    for name in damage:
        spoil, _ = DAMAGE[name]
        spoil(power, rng)
    faults = (*(add.__name__.replace("_", " ") for add in kinds), *damage)
    signals, tracks = canvas.signals, canvas.tracks
    # What fell in lost or saturated data is not there to be found.
    samples = (tracks["time"] / receiver.header.sample_time).astype(int).clip(0, power.shape[1] - 1)
    tracks["energy"] *= np.isfinite(power[np.arange(len(power)), samples])
    signals["snr"] = np.sqrt(tracks["energy"] @ canvas.clean)
    levels = digitised(power, receiver, rng)
    dm_range = (0.0, 1.5 * receiver.highest_dm)
    return Recording(receiver.header, levels, signals, faults, tracks, receiver.bits, dm_range)
