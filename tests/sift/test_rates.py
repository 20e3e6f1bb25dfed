import numpy as np
import pytest
from event_files import DT, inf_text
from rawfiles import LOW_BAND, inject, noise
from scipy.stats import chi2
from surveys import write_beam
from synthetic import pulse, scene

import sps
from sps.sift.sources.rates import rate_columns

QUICK = {"classifier": "none", "jobs": 1, "plots": False}


def test_the_interval_is_the_exact_one_for_a_poisson_count():
    counts = np.array([1, 2, 3, 10, 400, 100_000])
    columns = rate_columns(counts, np.full(len(counts), 1800.0))
    assert np.isnan(columns["rate"][0])
    assert columns["rate"][1:] == pytest.approx(2 * counts[1:])
    assert columns["rate_low"][1:] == pytest.approx(chi2.ppf(0.025, 2 * counts[1:]), rel=1e-3)
    assert columns["rate_high"][1:] == pytest.approx(chi2.ppf(0.975, 2 * counts[1:] + 2), rel=1e-3)


def test_padding_and_what_the_user_left_out_are_not_time_searched(tmp_path):
    (inf := tmp_path / "a.inf").write_text(inf_text(on=[(0, 999_999), (2_000_000, 3_999_999), (7391999, 7391999)]))
    events = scene(pulse(150, 30, 20), pulse(1200, 30, 25), pulse(1300, 30, 25))
    (source,) = sps.search(events, inf=inf, time_range=(100, 5000), **QUICK).candidates
    assert source["exposure"] == pytest.approx(3e6 * DT - 100, abs=0.01)
    assert source["rate"] == pytest.approx(3 * 3600 / (3e6 * DT - 100), rel=1e-3)


def test_events_with_no_header_have_no_rate():
    (source,) = sps.search(scene(pulse(150, 30, 20), pulse(200, 30, 25)), band=(119, 151), **QUICK).candidates
    assert np.isnan([source["exposure"], source["rate"]]).all()


def test_missing_spectra_are_not_time_searched_but_a_dead_channel_costs_none():
    data = inject(inject(noise(20), 2, 10, 0.008, 30), 15, 10, 0.008, 30)
    data[6000:11000] = data[:, 7] = np.nan
    options = {"dm_range": (8, 12), "coherent_dm": 10, "max_width": 0.03, "jobs": 1}
    source = sps.search(sps.Spectra(data, LOW_BAND, 1e-3), **options).candidates[0]
    assert (source["n_pulses"], source["exposure"]) == (2, pytest.approx(15, abs=0.2))


def test_a_surveys_rate_counts_the_pointings_that_looked_there_and_saw_nothing(tmp_path):
    nights = [(20, [pulse(100, 30, 20)]), (20, [pulse(50, 30, 20), pulse(300, 30, 20)]), (20.1, []), (25, [])]
    for night, (dec, pulses) in enumerate(nights):
        name = f"L10000{night}"
        path = write_beam(tmp_path / name, f"{name}_SAP0_BEAM13", *pulses, position=(180, dec), epoch=58000 + night)
        with path.with_suffix(".inf").open("a") as file:
            file.write(" Number of bins in the time series      =  3600000\n")
    (source,) = sps.search(tmp_path, **QUICK).candidates
    assert (source["exposure"], source["rate"]) == (3 * 1800, 2)
