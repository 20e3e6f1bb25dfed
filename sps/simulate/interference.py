"""The kinds of interference, and how often each is drawn."""

from collections.abc import Callable
from typing import NamedTuple

from sps.base.tables import Floats
from sps.simulate import broadband_rfi, narrow_band_rfi
from sps.simulate.draws import Rng, log_uniform, pick
from sps.simulate.scene import Scene


class Interference(NamedTuple):
    """One bout of RFI. `kind` is a key of `KINDS`, and its events lie near `time`, in seconds."""

    tiles: Floats
    kind: str
    time: float


def make_interference(
    scene: Scene, rng: Rng, time: float, kind: str | None = None, snr: float | None = None
) -> Interference:
    """Make one bout of RFI. Its kind and its S/N are drawn at random unless given."""
    kind = kind or pick(rng, {name: weight for name, (_, weight) in KINDS.items()})
    snr = snr or log_uniform(rng, *pick(rng, {(4.0, 9.0): 35, (8.0, 25.0): 40, (25.0, 100.0): 19, (100.0, 2e3): 6}))
    make, _ = KINDS[kind]
    return Interference(make(scene, rng, time, snr), kind, time)


# Each kind's maker, and how often it is drawn.
KINDS: dict[str, tuple[Callable[[Scene, Rng, float, float], Floats], float]] = {
    "spark": (broadband_rfi.lone_spark, 13),
    "partial spark": (broadband_rfi.partial_spark, 12),
    "burst": (broadband_rfi.burst, 7),
    "mains": (broadband_rfi.mains, 3),
    "radar": (narrow_band_rfi.radar, 3),
    "blip": (narrow_band_rfi.lone_blip, 9),
    "keyed": (narrow_band_rfi.keyed, 3),
    "coincidence": (narrow_band_rfi.coincidence, 12),
    "comb": (narrow_band_rfi.comb, 4),
    "chatter": (narrow_band_rfi.chatter, 4),
    "noisy channel": (narrow_band_rfi.noisy_channel, 3),
    "chirp": (narrow_band_rfi.gliding_tone, 9),
    "gain step": (broadband_rfi.gain_step, 3),
    "drop-out": (broadband_rfi.dropout, 3),
    "wander": (broadband_rfi.wander, 4),
    "zero-DM residue": (broadband_rfi.zero_dm_residue, 5),
    "clipped": (broadband_rfi.clipped, 3),
    "lightning": (broadband_rfi.lightning, 3),
    "packet loss": (broadband_rfi.packet_loss, 3),
    "filtered loss": (broadband_rfi.filtered_loss, 3),
    "double spark": (broadband_rfi.double_spark, 5),
    "saturation": (broadband_rfi.saturation, 4),
    "square wave": (broadband_rfi.square_wave, 1),
    "patches": (narrow_band_rfi.patches, 5),
    "passing beam": (narrow_band_rfi.passing_beam, 4),
}
