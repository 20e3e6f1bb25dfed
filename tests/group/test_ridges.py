"""The ridges of pulses whose events come from a closed formula."""

import numpy as np
import pytest
from synthetic import BAND, DMS, carrier_blip, noise, pulse, scene

import sps
from sps.base.tables import DmFlag
from sps.group.pulse_table import measure_with_ridges
from sps.group.ridges import lit_band
from sps.physics import Band

SETTINGS = sps.Settings(band=BAND)


def brightest(events):
    aligned = sps.align_events(events, SETTINGS)
    pulses = sps.measure_pulses(aligned, sps.group_events(aligned, SETTINGS))
    return pulses[[pulses["snr"].argmax()]]


def in_part_of_band(part, dm=30):
    """A pulse that lights one part, with its times referred to the top of the whole band."""
    events = pulse(100, dm, 30, band=part)
    if part.high < BAND.high:
        events["time"] -= Band(part.high, BAND.high).sweep * (events["dm"] - dm)
    return events


@pytest.mark.parametrize("part", [BAND, Band(146, 151.06), Band(132, 136), Band(119.43, 122), Band(125, 137)])
def test_the_ridge_tells_which_part_of_the_band_a_pulse_lights(part):
    measured = brightest(scene(in_part_of_band(part)))
    (low,), (high,) = lit_band(measured, BAND)
    assert measured["lit_share"][0] == pytest.approx(part.sweep / BAND.sweep, rel=0.45)
    assert (low + high) / 2 == pytest.approx(sum(part) / 2, abs=1.5)
    assert measured["dm"][0] + measured["dm_offset"][0] == pytest.approx(30, abs=0.2 * 0.01 / part.sweep)


def test_a_carrier_lights_next_to_nothing_at_its_own_frequency():
    measured = brightest(scene(carrier_blip(100, 15, 140, dms=DMS)))
    assert measured["lit_share"][0] < 0.01
    assert BAND.frequency_at(0.5 - measured["lit_slope"][0]) == pytest.approx(140, abs=0.2)


def test_a_faint_pulse_has_no_ridge_and_a_beam_with_no_band_no_frequencies():
    assert np.isnan(brightest(scene(pulse(100, 30, 7)))["lit_share"][0])
    assert np.isnan(lit_band(brightest(scene(pulse(100, 30, 20))), None)).all()


@pytest.mark.parametrize(("missing", "flag"), [((0, 0), DmFlag.NONE), ((28.5, 31.5), DmFlag.HORN)])
def test_a_pulse_whose_middle_is_missing_is_a_horn(missing, flag):
    events = pulse(100, 30, 100)
    left = events[(events["dm"] < missing[0]) | (events["dm"] > missing[1])]
    assert brightest(scene(left))["dm_flag"][0] == flag


def test_gaps_are_no_hollow_after_a_search_that_drops_no_blocks():
    events = pulse(100, 30, 100)
    aligned = sps.align_events(scene(events[abs(events["dm"] - 30) > 1.5]), SETTINGS)
    pulses = measure_with_ridges(aligned, sps.group_events(aligned, SETTINGS), may_be_hollowed=False).pulses
    horn = pulses[pulses["snr"].argmax()]
    assert (pulses["dm_flag"] == DmFlag.NONE).all()
    assert horn["dm_bias"] == pytest.approx(horn["dm_unit"] / horn["lit_share"])


def test_a_ridge_that_still_rises_at_the_last_trial_is_flagged():
    assert brightest(scene(pulse(100, 60.2, 40)))["dm_flag"][0] == DmFlag.PAST_LAST_TRIAL


def test_a_ridge_that_ends_in_a_plateau_short_of_the_last_trial_is_flagged():
    events = pulse(100, 60.2, 40)
    plateau = events["dm"] >= 59.8
    events["snr"][plateau] = events["snr"][plateau].min() - np.linspace(0, 0.1, plateau.sum())
    assert brightest(scene(events))["dm_flag"][0] == DmFlag.PAST_LAST_TRIAL


def test_a_flank_that_alone_marks_the_first_trial_is_a_horn():
    flank = pulse(100, 30, 100)
    flank = flank[flank["dm"] > 31.5]
    assert brightest(flank)["dm_flag"][0] == DmFlag.HORN
    # Other events in that trial show that the search began there.
    others = noise(5, dms=flank["dm"][:1])
    assert brightest(np.concatenate([flank, others]))["dm_flag"][0] == DmFlag.NONE
