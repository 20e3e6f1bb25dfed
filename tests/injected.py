"""Short searches of noise with signals put in, by the simulator."""

from dataclasses import replace

import numpy as np

import sps
from sps.physics import Band
from sps.simulate import Instrument
from sps.simulate.boxcar import WHITE_SCATTER
from sps.simulate.observe import observe
from sps.simulate.scene import N_SLICES, Scene

L_BAND = Band(1200, 1500)


def make_scene(dms, band=L_BAND, sample_time=0.001, seconds=8, bad_blocks=False, max_width=None):
    instrument = Instrument.from_trials(band, dms, sample_time, max_width, n_channels=4096)
    return Scene(replace(instrument, rejects_blocks=bad_blocks), seconds, np.ones(N_SLICES))


def search_signals(scene, signals, rng, **options):
    """`signals` are pulses or bouts of interference."""
    events = observe(scene, np.concatenate([signal.tiles for signal in signals]), rng, WHITE_SCATTER).events
    return sps.search(events, band=scene.instrument.band, jobs=1, clustered="no", **options)


def generators(count):
    return [np.random.default_rng(seed) for seed in range(count)]


def covers(candidate, dm):
    return bool(abs(candidate["dm"] - dm) <= 3 * candidate["dm_error"])
