import pickle

import numpy as np
import pytest
import synthetic
from drawn import image, panels, part, words
from rawfiles import LOW_BAND, inject, noise, write_low_band

import sps
from sps.cli import main

OPTIONS = {"band": (119.5, 151), "classifier": "none", "jobs": 1, "plots": False}
DELAYS = (LOW_BAND**-2 - 151.0**-2) / 2.41e-4


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    """A burst at 3 s, and one at 6 s that the events make too faint to keep. Channel 9 is dead."""
    folder = tmp_path_factory.mktemp("waterfall")
    data = inject(inject(noise(9), 3, 20, 0.004, 120), 6, 10, 0.008, 30) * np.linspace(1, 9, 64) + 100
    data[:, 9] = 0
    events = synthetic.scene(synthetic.pulse(3, 20, 120, 0.004), synthetic.pulse(6, 10, 6.2, 0.008))
    return sps.search(events, folder / "out", raw=write_low_band(folder / "a.fil", data), **OPTIONS)


def peaks(waterfall):
    """The time at which each live channel is brightest."""
    return np.delete(waterfall.times[np.nan_to_num(waterfall.data).argmax(axis=1)], 9)


def test_a_waterfall_has_the_burst_at_its_time_in_every_channel(result):
    waterfall = pickle.loads(pickle.dumps(result)).waterfall(result.pulses[0])
    assert waterfall.data.shape == (len(waterfall.freqs), len(waterfall.times))
    assert waterfall.freqs == pytest.approx(LOW_BAND)
    assert np.diff(waterfall.times) == pytest.approx(1e-3)
    assert peaks(waterfall) == pytest.approx(3, abs=0.003)
    assert np.flatnonzero(np.isnan(waterfall.data).any(axis=1)).tolist() == [9]
    assert np.nanstd(waterfall.data[:, :100]) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("dm", [0, 19, 23.5])
def test_at_another_dm_it_holds_all_that_is_left_of_the_sweep(result, dm):
    waterfall = result.waterfall(int(result.pulses["id"][0]), dm)
    assert peaks(waterfall) == pytest.approx(np.delete(3 + (20 - dm) * DELAYS, 9), abs=0.004)


def test_it_takes_a_span_and_a_resolution(result):
    waterfall = result.waterfall(result.pulses[0], span=2, bin_time=0.01, subbands=4)
    assert waterfall.data.shape == (4, 200)
    assert waterfall.freqs == pytest.approx(LOW_BAND.reshape(4, -1).mean(axis=1))
    assert waterfall.times[waterfall.data.argmax(axis=1)] == pytest.approx(3, abs=0.006)


def test_a_rejected_pulse_has_one_too(result):
    pulses = result.read_beam(result.beams[0]).pulses
    row = int(abs(pulses["time"] - 6).argmin())
    assert pulses["rejection"][row]
    waterfall = result.waterfall(row)
    assert waterfall.times[np.nansum(waterfall.data, axis=0).argmax()] == pytest.approx(6, abs=0.005)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"pulse_id": 10**6}, "no pulse"),
        ({"dm": float("nan")}, "--dm nan"),
        ({"span": 0}, "--span 0"),
        ({"subbands": 2.5}, "whole number"),
        ({"span": 1e5, "bin_time": 1e-3}, "shorter --span"),
    ],
)
def test_what_cannot_be_cut_out_is_refused(result, given, cause):
    with pytest.raises(sps.SpsError, match=cause):
        result.waterfall(**{"pulse_id": result.pulses[0]} | given)


def test_without_raw_data_it_says_so():
    result = sps.search(synthetic.pulse(3, 20, 30), **OPTIONS)
    with pytest.raises(sps.SpsError, match="no raw data"):
        result.waterfall(result.pulses[0])
    with pytest.raises(sps.SpsError, match="--dm 3 needs raw data"):
        sps.plot(result, 1, dm=3)


@pytest.fixture(scope="module")
def with_gap():
    """Spectra in memory that lack 20 channels in the middle of the band."""
    kept = np.r_[:20, 40:64]
    spectra = sps.Spectra(inject(noise(5), 2, 10, 0.008, 60)[:, kept], LOW_BAND[kept], 1e-3)
    return sps.search(spectra, dm_range=(8, 12), coherent_dm=10, max_width=0.03, jobs=1)


def test_spectra_in_memory_have_waterfalls_but_their_pickle_says_why_it_has_none(with_gap):
    (pulse,) = with_gap.pulses_of(1)
    waterfall = with_gap.waterfall(pulse)
    assert waterfall.times[waterfall.data.sum(axis=0).argmax()] == pytest.approx(2, abs=0.005)
    with pytest.raises(sps.SpsError, match="searched in memory"):
        pickle.loads(pickle.dumps(with_gap)).waterfall(pulse)


def test_the_sheet_leaves_a_gap_in_the_band_blank(with_gap):
    snr, edges, _ = part(panels(sps.plot(with_gap, 1))["m"], "spectrum").get_data()
    (gap,) = np.flatnonzero(np.isnan(snr))
    assert edges[[0, gap, gap + 1, -1]].tolist() == [151.25, 141.25, 131.25, 119.25]
    assert np.sqrt(np.nansum(snr**2)) == pytest.approx(60 * np.sqrt(44 / 64), rel=0.2)


def test_a_sheet_is_drawn_at_the_dm_span_and_resolution_that_are_asked_for(result):
    figure = sps.plot(result, 1, dm=19, span=0.4, bin_time=0.004, subbands=16)
    values, time, frequency = image(panels(figure)["i"])
    assert values.shape == (16, 100)
    assert time[values.argmax(axis=1)] == pytest.approx(1e3 * (frequency**-2 - 151.0**-2) / 2.41e-4, abs=6)
    assert "(i) At DM 19" in words(figure)


def test_another_view_is_a_sheet_of_the_pulse_and_leaves_the_candidates_alone(result):
    assert main(["plot", str(result.folder), "--dm", "19", "--jobs", "1"]) == 0
    assert [path.name for path in (result.folder / "plots").iterdir()] == [f"pulse_{result.pulses['id'][0]}.png"]
