"""Pulses that the model doubted are fitted in the raw data, and come back if they are dispersed bursts."""

import numpy as np
import pytest
import synthetic
from rawfiles import inject, noise, write_low_band, write_mask

import sps
from sps.notices import collecting

# No score reaches this, so the model doubts every pulse.
OPTIONS = {"band": (119.5, 151), "min_score": 1.0, "jobs": 1, "plots": False}


def search(pulses, out=None, **options):
    with collecting():
        return sps.search(synthetic.scene(*(synthetic.pulse(*pulse) for pulse in pulses)), out, **OPTIONS | options)


def test_a_burst_comes_back_but_no_phantom_carrier_or_spark(tmp_path):
    data = inject(noise(12), 1, 10, 0.02, 20)
    inject(data, 4.5, 0, 0.02, 20, spectrum=np.arange(64) // 3 == 10)
    inject(data, 7.2, 0, 0.02, 300)
    pulses = [(1, 10, 20, 0.02), (4.05, 9, 20, 0.02), (7, 4, 20, 0.02), (9, 15, 20, 0.02)]
    assert not len(search(pulses).pulses)
    search(pulses, tmp_path / "out", raw=write_low_band(tmp_path / "a.fil", data))
    result = sps.load(tmp_path / "out")
    assert result.candidates["raw_check"].tolist() == ["seen"]
    assert result.pulses["kind"].tolist() == ["burst"]
    assert result.pulses["raw_time"] == pytest.approx([1], abs=0.005)
    assert result.removed[sps.Rejection.MODEL] == 3
    assert (result.read_beam("events").pulses["rejection"] == sps.Rejection.MODEL).sum() == 3


def test_it_comes_back_though_the_search_dropped_the_start_of_the_data(tmp_path):
    path = write_low_band(tmp_path / "a.fil", inject(noise(9), 1 + 4.8, 21, 0.04, 20))
    result = search([(1, 21, 20, 0.04)], raw=path, dm_range=(0, 60))
    assert result.pulses["raw_time"] == pytest.approx([5.8], abs=0.01)


def test_it_is_grouped_at_its_fitted_dm(tmp_path):
    path = write_low_band(tmp_path / "a.fil", inject(noise(5), 1, 10, 0.02, 40))
    result = search([(0.985, 10.3, 20, 0.02)], raw=path)
    assert result.candidates["dm"] == pytest.approx([10], abs=0.05)


def test_masked_data_leave_a_doubted_pulse_as_it_was(tmp_path):
    path = write_low_band(tmp_path / "a.fil", inject(noise(5), 1, 10, 0.02, 20))
    result = search([(1, 10, 20, 0.02)], raw=path, mask=write_mask(tmp_path / "m", 64, 119.5, 1000, [range(64)] * 5))
    assert (len(result.pulses), result.removed[sps.Rejection.MODEL]) == (0, 1)


def test_only_so_many_are_fitted(tmp_path, monkeypatch):
    monkeypatch.setattr("sps.pipeline.second_look._MOST_FITS", 2)
    data = noise(8)
    for time in (1, 3, 5):
        inject(data, time, 10, 0.02, 20)
    result = search(
        [(time, 10, 20, 0.02) for time in (1, 3, 5)], raw=write_low_band(tmp_path / "a.fil", data), look_back=False
    )
    assert len(result.pulses) == 2
