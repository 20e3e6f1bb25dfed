"""The bow tie and the distance from DM 0, against the delays of single channels."""

import numpy as np
import pytest

from sps.physics import Band, bow_tie_reach, dispersion_delay, is_near_dm_zero

BAND = Band(400, 800)


@pytest.mark.parametrize("dm_error", [-3, 0.5])
def test_the_bow_tie_holds_every_channel_of_a_pulse_at_a_wrong_dm(dm_error):
    arrivals = dispersion_delay(dm_error, np.linspace(*BAND), BAND.high)
    assert bow_tie_reach(dm_error, BAND.sweep, 0.01) == pytest.approx(np.ptp(arrivals) / 2 + 0.01)


def test_a_pulse_is_near_dm_zero_if_its_whole_sweep_is_under_two_widths():
    widths = dispersion_delay(10, BAND.low, BAND.high) / np.array([1.9, 2.1])
    assert is_near_dm_zero(10, widths / BAND.sweep).tolist() == [True, False]
