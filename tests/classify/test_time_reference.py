"""The hint that a rejected pulse would pass under another reference frequency."""

import numpy as np
import pytest
from injected import generators, make_scene

import sps
from sps.base.beam import Beam, BeamInput
from sps.classify.time_reference import warn_of_other_reference
from sps.group.prepare import arrange, completed
from sps.notices import collecting
from sps.physics import dispersion_delay
from sps.pipeline.beam import search_beam
from sps.simulate.boxcar import WHITE_SCATTER
from sps.simulate.interference import make_interference
from sps.simulate.observe import observe
from sps.simulate.signals import PLAIN, make_pulse

SCENE = make_scene(np.arange(0, 200, 2.0))
BAND = SCENE.instrument.band


@pytest.mark.parametrize(
    ("frequency", "stated", "right"),
    [(BAND.low, "auto", "bottom"), (np.inf, "auto", "infinite"), (BAND.high, "bottom", "top")],
)
def test_a_burst_that_the_wrong_reference_loses_gets_a_hint_of_the_right_one(frequency, stated, right):
    settings = sps.Settings(band=BAND, time_reference=stated, min_score=0.99)  # so that many are lost
    n_lost = n_hinted = 0
    for rng in generators(20):
        burst = make_pulse(SCENE, rng, 4.0, rng.uniform(40, 120), 0.008, rng.uniform(12, 25), PLAIN)
        table = observe(SCENE, burst.tiles, rng, WHITE_SCATTER).events
        table["time"] += dispersion_delay(table["dm"], frequency, BAND.high)
        events = arrange(table, BAND.sweep, settings, None, None)  # which converts nothing, as when RFI outvotes it
        pulses = sps.classify_pulses(events, sps.measure_pulses(events, sps.group_events(events, settings)), settings)
        with collecting() as notices:
            warn_of_other_reference(completed(Beam("a"), settings), events, pulses, settings)
        if not (pulses["rejection"] == sps.Rejection.ACCEPTED).any():
            n_lost += 1
            n_hinted += [notice.text.split()[-1] for notice in notices] == [right]
    assert n_hinted >= 0.8 * n_lost >= 4


def test_interference_seldom_gets_the_hint():
    settings = sps.Settings(band=BAND)
    n_hinted = 0
    for rng in generators(20):
        bouts = [make_interference(SCENE, rng, time, snr=30).tiles for time in rng.uniform(0.5, 7.5, 6)]
        with collecting():
            beam = search_beam(BeamInput(Beam("a"), observe(SCENE, np.concatenate(bouts), rng).events), settings)
        with collecting() as notices:
            warn_of_other_reference(beam.beam, beam.events, beam.pulses, settings)
        n_hinted += len(notices)
    assert n_hinted <= 1
