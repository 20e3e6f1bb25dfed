"""Bursts among other signals, searched from spectra to candidates. The data are made here, with no code of sps."""

import numpy as np
import pytest
from rawfiles import write_filterbank

import sps
from sps.base.tables import Kind
from sps.sift.sources.false_rate import false_rate_of, least_lone_snr

K = 1 / 2.41e-4
FREQS, DT = np.linspace(1600, 1200, 64), 1e-3
SEEDS = range(10)


class Sky:
    def __init__(self, seed, seconds=8):
        self.rng = np.random.default_rng(seed)
        self.times = (np.arange(round(seconds / DT)) + 0.5)[:, None] * DT
        self.data = self.rng.standard_normal((len(self.times), len(FREQS)), np.float32)

    def add(self, arrivals, width, snr, spectrum=1.0):
        shape = np.exp(-0.5 * np.minimum(abs(self.times - arrivals) * 2.355 / width, 10) ** 2) * spectrum
        self.data += snr * shape / np.sqrt((shape**2).sum())

    def burst(self, time, dm, width, snr, spectrum=1.0):
        smear = 2 * K * dm * (FREQS[0] - FREQS[1]) / FREQS**3
        seen = np.hypot(width, 0.68 * smear)
        self.add(time + dm * K * (FREQS**-2 - FREQS[0] ** -2), seen, snr, spectrum / seen)

    def search(self, **options):
        return sps.search(sps.Spectra(self.data, FREQS, DT), **{"dm_range": (0, 600), "jobs": 1} | options)


def near(table, time, slack=0.004):
    return table[abs(table["time"] - time) < slack]


def test_the_numbers_of_a_burst_are_right_and_its_error_is_not_inflated():
    pulls, ratios = [], []
    for seed in SEEDS:
        sky = Sky(seed)
        bursts = [(1 + 1.5 * n, 100 * (n + 1)) for n in range(4)]
        for time, dm in bursts:
            sky.burst(time, dm, 0.006, 25)
        result = sky.search(classifier="filters")
        for time, dm in bursts:
            (candidate,) = near(result.candidates, time)
            pulls.append((candidate["dm"] - dm) / candidate["dm_error"])
            ratios.append(candidate["snr"] / 25)
            assert candidate["freq_high"] - candidate["freq_low"] > 300
            assert candidate["score"] > 50
    assert 0.6 < np.std(pulls) < 1.3
    assert np.mean(ratios) == pytest.approx(1, abs=0.04)


def test_faint_bursts_are_candidates_and_noise_is_not():
    n_found = n_false = 0
    for seed in SEEDS:
        sky = Sky(seed)
        for n in range(4):
            sky.burst(1 + 1.5 * n, 100 * (n + 1), 0.005, 8.5)
        candidates = sky.search().candidates
        found = sum(len(near(candidates, 1 + 1.5 * n, 0.01)) for n in range(4))
        n_found, n_false = n_found + found, n_false + len(candidates) - found
    assert n_found >= 34
    assert n_false <= 1


def test_a_threshold_that_is_given_wins_even_if_it_is_the_default(tmp_path):
    sky = Sky(0)
    sky.burst(3, 200, 0.005, 8.5)
    for name, options in {"unset": {}, "given": {"single_snr": 10}}.items():
        result = sky.search(out=tmp_path / name, plots=False, **options)
        stored = sps.load(tmp_path / name)
        least = least_lone_snr(false_rate_of(stored.store.summaries[0].beam), 1, stored.settings)
        assert least == 10 if options else 6.5 <= least < 7
        assert len(result.candidates) == np.count_nonzero(result.pulses["snr"] > least)


@pytest.mark.slow
def test_the_threshold_rises_where_the_noise_is_not_gaussian():
    """Faint specks that sweep at every DM are what a tail of the noise looks like to a search."""
    sky = Sky(0, seconds=40)
    for time in np.arange(0.3, 39, 0.15):
        sky.burst(time, sky.rng.uniform(20, 590), 0.003, 5.5)
    result = sky.search()
    assert least_lone_snr(false_rate_of(result.store.summaries[0].beam), 1, result.settings) > 7.5


def test_a_burst_beside_a_bright_pulsar_keeps_its_snr():
    ratios = []
    for seed in SEEDS:
        sky = Sky(seed, seconds=4)
        sky.burst(sky.rng.uniform(1.5, 2), 400, 0.004, 18)
        for time in np.arange(0.2, 3.8, 0.37):
            sky.burst(time, 40, 0.008, 200)
        candidates = sky.search().candidates
        assert candidates["dm"].round(-1).tolist() == [40, 400]
        assert candidates["n_pulses"].tolist() == [10, 1]
        ratios.append(candidates["snr"][1] / 18)
    assert np.mean(ratios) > 0.9


def test_each_burst_of_a_train_is_counted():
    n_right = 0
    for seed in SEEDS:
        sky = Sky(seed, seconds=4)
        times = 2 + np.cumsum(sky.rng.uniform(0.018, 0.03, 6))
        for time in times:
            sky.burst(time, 100, 0.003, 20)
        found = np.sort(sky.search().pulses["time"])
        n_right += len(found) == 6 and np.allclose(found, times, rtol=0, atol=0.002)
    assert n_right >= 9


def test_a_vague_pulse_neither_joins_a_sharp_one_nor_blurs_it():
    for seed in SEEDS:
        sky = Sky(seed)
        sky.burst(2, 300, 0.003, 30)
        (alone,) = near(sky.search().candidates, 2)
        sky.burst(5, 320, 0.12, 12)
        (sharp,) = near(sky.search().candidates, 2)
        assert sharp["n_pulses"] == 1
        assert sharp["dm_error"] == pytest.approx(alone["dm_error"], rel=0.05)


def test_a_wide_burst_is_not_swallowed_by_a_pulsar_of_another_dm():
    n_apart = 0
    for seed in SEEDS:
        sky = Sky(seed, seconds=5)
        for time in np.arange(0.3, 2.5, 0.5):
            sky.burst(time, 100, 0.003, 30)
        sky.burst(3.5, 170, 0.04, 20)
        n_apart += sorted(sky.search(dm_range=(0, 300)).candidates["n_pulses"].tolist()) == [1, 5]
    assert n_apart >= 9


INTERFERENCE = {
    Kind.IMPULSE: lambda sky: sky.add(3 + 0 * FREQS, 0.003, 60, sky.rng.uniform(0.5, 1.5, len(FREQS))),
    Kind.CARRIER: lambda sky: sky.add(3 + 0 * FREQS, 0.02, 60, abs(FREQS - 1400) < 25),
    Kind.CHIRP: lambda sky: sky.add(3 + (1600 - FREQS) * 6e-4, 0.004, 60),
}


@pytest.mark.parametrize("kind", INTERFERENCE, ids=lambda kind: kind.name)
def test_interference_gets_its_kind_and_hides_no_burst_that_crosses_it(kind):
    n_named = n_found = 0
    for seed in SEEDS:
        sky = Sky(seed, seconds=5)
        INTERFERENCE[kind](sky)
        sky.burst(2.8, 500, 0.004, 15)
        result = sky.search(classifier="filters")
        pulses = result.read_beam(result.beams[0]).pulses
        rivals = pulses[(pulses["kind"] > Kind.BURST) & (pulses["kind"] < Kind.WING)]
        n_named += len(rivals) > 0 and rivals["kind"][rivals["snr"].argmax()] == kind
        n_found += result.candidates["dm"].round(-1).tolist() == [500]
    assert n_named >= 9
    assert n_found >= 9


def test_a_burst_under_a_bright_undispersed_swell_is_found():
    n_found = 0
    for seed in SEEDS:
        sky = Sky(seed, seconds=3)
        sky.add(1.5 + 0 * FREQS, 0.06, 100)
        sky.burst(1.45, 120, 0.003, 15)
        candidates = sky.search(dm_range=(0, 300)).candidates
        n_found += len(candidates) == len(near(candidates, 1.45)) == 1 and candidates["snr"][0] > 11
    assert n_found >= 9


def test_a_spark_in_all_beams_does_not_veto_a_burst_in_one(tmp_path):
    for beam in range(8):
        sky = Sky(beam, seconds=2)
        sky.add(1.1 + 0 * FREQS, 0.003, 200)
        if beam == 0:
            sky.burst(1.0, 150, 0.02, 18)
        write_filterbank(tmp_path / f"beam{beam}.fil", sky.data, fch1=1600.0, foff=-400 / 63, tsamp=DT)
    (candidate,) = sps.search(tmp_path, dm_range=(0, 300), jobs=1).candidates
    assert candidate["beam"] == "beam0"
    assert candidate["dm"] == pytest.approx(150, abs=10)


def test_a_part_of_the_band_that_drops_out_later_still_counts():
    sky = Sky(0, seconds=10)
    sky.burst(2, 300, 0.004, 30, FREQS > 1450)
    sky.data[7000:, :28] = np.nan
    assert near(sky.search().candidates, 2)["snr"] == pytest.approx([30], abs=4)


def test_a_wide_burst_is_found_in_a_baseline_that_wanders_in_all_channels():
    n_found = n_false = 0
    for seed in SEEDS:
        sky = Sky(seed, seconds=4)
        sky.burst(2, sky.rng.uniform(100, 400), 0.015, 20)
        sky.data += np.convolve(sky.rng.standard_normal(4499), 0.07 * 0.99 ** np.arange(500), "valid")[:, None]
        candidates = sky.search(dm_range=(0, 450)).candidates
        n_found, n_false = n_found + len(near(candidates, 2, 0.015)), n_false + len(candidates)
    assert n_found >= 8
    assert n_false - n_found <= 1


def test_steps_in_gain_give_no_candidate_and_cost_no_burst():
    n_right = 0
    for seed in SEEDS:
        sky = Sky(seed)
        sky.data += 2 * (np.searchsorted(np.sort(sky.rng.uniform(0, 8, 4)), sky.times) % 2)
        sky.burst(4, 300, 0.004, 20)
        candidates = sky.search().candidates
        n_right += len(candidates) == len(near(candidates, 4)) == 1 and candidates["snr"][0] > 15
    assert n_right >= 9


def test_stored_events_keep_their_fits_without_the_raw_data(tmp_path):
    sky = Sky(0)
    sky.burst(3, 200, 0.005, 20)
    first = sky.search(out=tmp_path / "first", plots=False)
    with pytest.warns(sps.SpsWarning, match="searched in memory"):
        again = sps.search(tmp_path / "first" / "sps.h5", jobs=1)
    columns = ["time", "dm", "snr", "width", "kind", "freq_low"]
    assert again.pulses[columns].tolist() == first.pulses[columns].tolist()
    assert first.pulses["kind"].tolist() == ["burst"]

    beam = first.read_beam(first.beams[0])
    staged = sps.classify_pulses(beam.events, sps.measure_pulses(beam.events, sps.group_events(beam.events)))
    candidates, _ = sps.find_candidates(beam.events, staged)
    assert candidates[["dm", "snr"]].tolist() == first.candidates[["dm", "snr"]].tolist()


@pytest.mark.filterwarnings("ignore:.*searched in memory")
def test_cuts_and_ranges_apply_to_the_fit_and_not_to_its_trigger(tmp_path):
    sky = Sky(0)
    sky.burst(2, 50, 0.005, 200)
    sky.burst(5, 300, 0.005, 25, np.exp(-(((FREQS - 1330) / 60) ** 2)))
    first = sky.search(out=tmp_path, plots=False).pulses
    (faint,) = near(first, 5, 0.02)
    assert sky.search(min_snr=faint["snr"] - 0.1).pulses["dm"].tolist() == first["dm"].tolist()
    assert sps.search(tmp_path / "sps.h5", dm_range=(100, 350), jobs=1).pulses["dm"].tolist() == [faint["dm"]]
