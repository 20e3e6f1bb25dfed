"""Pulses that our own search fitted are not measured again."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from rawfiles import START, inject, noise, write_low_band

import sps


def test_the_raw_columns_of_every_pulse_are_those_of_its_fit(tmp_path, monkeypatch):
    monkeypatch.setattr("sps.confirm.check.look", lambda *_: pytest.fail("a pulse was measured again"))
    data = inject(inject(noise(9), 2, 10, 0.01, 30), 5, 10, 0.01, 15, spectrum=np.arange(64) < 16)
    path = write_low_band(tmp_path / "a.fil", data)
    result = sps.search(path, dm_range=(0, 15), raw_pulses=1, jobs=1, plots=False)
    pulses = result.pulses_of(1)
    assert result.candidates["raw_check"].tolist() == ["seen"]
    assert list(result.raw_files.values()) == [(str(path),)]
    for column in ("time", "dm", "snr", "width"):
        assert_allclose(pulses[f"raw_{column}"], pulses[column], rtol=1e-3)
    assert_allclose((pulses["mjd"] - START) * 86400, [2, 5], atol=0.003)
    assert_allclose(pulses["band_share"], [1, 0.25], atol=0.02)
    assert_allclose(pulses["modulation"], [0, 3**0.5], atol=0.3)
