"""A period from the pulses of several pointings."""

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord, get_body_barycentric
from astropy.time import Time
from listed import row, search_rows

from sps.base.sky import Position
from sps.pipeline.survey import Timing, joint_period

PLACE = (90, 23)  # on the ecliptic, where the Doppler shift is greatest
PERIOD = 1.2345678


def at_the_earth(day, barycentric):
    """Seconds into a day at which pulses reach the Earth, by astropy's ephemeris."""
    towards = SkyCoord(*PLACE, unit="deg").cartesian
    arrival = barycentric
    for _ in range(3):
        earth = get_body_barycentric("earth", Time(59000 + day, arrival / 86400, format="mjd", scale="tdb"))
        arrival = barycentric - earth.dot(towards).to_value(units.lsec)
    return arrival


def test_three_pulses_on_each_of_six_days_of_a_year_give_the_barycentric_period(tmp_path):
    """Each pulse peaks at a DM of its own, which moves it in the top channel."""
    random, rows = np.random.default_rng(0), []
    for day in range(0, 360, 60):
        times = at_the_earth(day, 1000 + PERIOD * (random.choice(2500, 3, replace=False) + random.random()))
        rows += [row(day, time + random.normal(0, 0.001), random.normal(300, 3), 15, 8, PLACE) for time in times]
    survey = search_rows(tmp_path, [*rows, row(400, 5, 900, 500, place=(200, 0))])
    source = survey.candidates[0]
    assert source["evidence"] == "periodic across 6 sightings; repeats; in 6 pointings"
    assert source["period"] == pytest.approx(PERIOD, abs=4 * source["period_error"])
    assert source["period_error"] < 1e-6
    assert np.isnan([result.candidates["period"][0] for result in survey.pointings.values()]).all()


def test_a_source_takes_the_period_of_a_fainter_sighting(tmp_path):
    rows = [row(0, 10 + 0.7 * turn, 300, 11) for turn in (0, 3, 4, 9, 15, 17, 22, 30)]
    (source,) = search_rows(tmp_path, [*rows, row(1, 5, 300, 500)]).candidates
    assert (source["peak_snr"], source["period"]) == (500, pytest.approx(0.7))


def test_random_pulses_that_several_bands_saw_at_once_have_no_period():
    mjd = 59000 + np.random.default_rng(1).uniform(0, 20, 4) / 86400
    bands = [Timing(mjd + delay / 86400, np.full(4, 0.002), delay, "") for delay in (1, 30, 60, 90)]
    assert joint_period(bands, Position(*PLACE)) == (None, 0)
