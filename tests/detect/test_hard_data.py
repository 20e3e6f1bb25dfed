"""What lies beside a burst, under it or across its track must neither hide it nor flood the triggers."""

import numpy as np
import pytest

from tests.spectra import brightest, noise

pytestmark = pytest.mark.slow


def snr_at(events, data, time, dm, width):
    """The S/N of the best event of about this time, DM and width."""
    smear = (events["dm"] - dm) * data.header.band.sweep
    is_near = (abs(events["time"] - time + smear / 2) < width) & (abs(smear) < 3 * width)
    return events["snr"][is_near & (events["width"] < 3 * width)].max(initial=0)


def overload(values):
    values[1952:2152] -= 0.7
    values[1952:2152, 40:70] = 15


def dip(values):
    values[1852:2252, 16:64] -= 0.8


def partial_spark(values):
    values[2052:2072, 64:112] += 8


def lasting_patch(values):
    values[1552:2652, 60:66] += 3


def swell(values):
    values[:, 30:70] += 0.5 * np.exp(-(((np.arange(4096)[:, None] - 2000) / 300) ** 2))


@pytest.mark.parametrize("spoil", [overload, dip, partial_spark, lasting_patch, swell])
def test_a_burst_triggers_in_spite_of_the_interference_on_its_track(spoil):
    snrs, counts = [], []
    for seed in range(12):
        made = noise(seed, n_samples=4096, low=400.0, high=500.0).add_burst(1.552, 130, 0.008, 25)
        spoil(made.values)
        triggers = made.triggers(dm_range=(0, 150))
        snrs.append(snr_at(triggers, made, 1.552, 130, 0.008))
        counts.append(np.sum(triggers["snr"] > 7))
    assert np.sum(np.array(snrs) > 25 / 2) >= 11
    assert np.median(counts) < 30


def test_a_bright_burst_in_part_of_the_band_keeps_its_snr():
    def snr_found(seed):
        made = noise(seed, n_samples=4096).add_burst(2.0, 60, 0.01, 200, slice(32, 80))
        return brightest(made.search(dm_range=(0, 150)))["snr"]

    assert sum(snr_found(seed) > 0.7 * 200 for seed in range(12)) >= 11


def test_a_burst_that_crosses_a_bright_spark_keeps_its_snr_and_nothing_is_blanked():
    for seed in range(20):
        made = noise(seed, n_samples=4096).add_burst(1.952, 200, 0.002, 200)
        alone = brightest(made.search((180, 220)))["snr"]
        made.values[2042:2058] += 4
        findings = made.search((180, 220))
        assert snr_at(findings.events, made, 1.952, 200, 0.002) > 0.85 * alone
        assert findings.masked.mean() < 0.002


@pytest.mark.parametrize("crest", [0.5, 8.0, 15.5])
def test_the_crest_of_a_slow_swell_gives_few_triggers_and_costs_a_burst_little(crest):
    kept, counts = [], []
    for seed in range(12):
        made = noise(seed).add_burst(crest, 150, 0.02, 40)
        made.values += 1.5 * np.exp(-(abs(np.arange(16384)[:, None] / 1000 - crest) ** 2) / 8)
        triggers = made.triggers(widest=1.0)
        kept.append(snr_at(triggers, made, crest, 150, 0.02) / (0.94 * 40))
        counts.append(np.sum(triggers["snr"][abs(triggers["time"] - crest) > 0.6] > 7))
    assert min(kept) > 0.75
    assert np.median(counts) <= 2


@pytest.mark.parametrize("snr", [12, 300])
@pytest.mark.parametrize("period", [2000, 11_000], ids=["a noise diode", "a gain control"])
def test_steps_mask_nothing_and_hide_no_burst_on_either_level(period, snr):
    for seed in range(3):
        made = noise(seed)
        made.values -= 2 * (np.arange(16384)[:, None] % period > 0.6 * period)
        times = np.array([0.3, 0.75]) * period / 1000
        for time in times:
            made.add_burst(time, 200, 0.003, snr)
        findings = made.search()
        assert all(snr_at(findings.events, made, time, 200, 0.003) > 0.65 * snr for time in times)
        assert findings.masked.mean() < 0.005


def test_red_noise_in_one_part_of_the_band_gives_few_triggers():
    counts = []
    for seed in range(4):
        made = noise(seed)
        steps = np.random.default_rng(seed).standard_normal(16384 + 511)
        made.values[:, 104:] += 0.5 * np.convolve(steps, np.hanning(512) / 192**0.5, "valid")[:, None]
        counts.append(np.sum(made.triggers()["snr"] > 7))
    assert np.median(counts) < 10


def test_carriers_that_fill_a_fifth_of_the_band_are_masked_or_turned_down():
    for seed in range(3):
        rng = np.random.default_rng(seed)
        made = noise(seed, n_channels=256).add_burst(8, 150, 0.05, 20)
        for channel in range(40, 92, 2):
            hold = 2 ** rng.integers(2, 11)
            keyed = rng.exponential(3, 16384 // hold) * (rng.random(16384 // hold) < rng.uniform(0.1, 1))
            made.values[:, channel : channel + 2] += keyed.repeat(hold)[:, None]
        triggers = made.triggers()
        assert snr_at(triggers, made, 8, 150, 0.05) > 11
        assert np.sum(triggers["snr"] > 7) < 15


@pytest.mark.parametrize(("width", "snr", "least"), [(0.01, 20, 10), (0.01, 100, 30), (0.04, 100, 10)])
def test_a_bright_pulsar_is_not_taken_for_the_noise(width, snr, least):
    made = noise(0, n_channels=64, n_samples=32768, low=400.0, high=500.0)
    times = np.arange(-0.8, 33, 0.2)
    for time in times:
        made.add_burst(time, 100, width, snr)
    events = made.search(dm_range=(0, 130), widest=1.0).events
    assert np.median([snr_at(events, made, time, 100, width) for time in times]) > least
    assert len(events) < 200 * len(times)


def test_a_faint_burst_triggers_behind_a_brilliant_pulsar():
    """It keeps less S/N if it comes just at the edge of a smeared pulse."""
    snrs = []
    for seed in range(12):
        made = noise(seed, n_samples=4096).add_burst(time := 2 + seed / 29, 280, 0.003, 15)
        for turn in np.arange(0.2, 4, 0.41):
            made.add_burst(turn, 50, 0.007, 500)
        snrs.append(snr_at(made.triggers(), made, time, 280, 0.003))
    assert np.sum(np.array(snrs) > 5.5) >= 11
    assert np.median(snrs) > 11


def test_the_ripples_of_a_brilliant_and_scintillated_burst_give_few_triggers():
    made = noise(0, n_samples=4096, sample_time=4e-3, low=750.0, high=1000.0)
    for channel, snr in enumerate(np.random.default_rng(0).exponential(100, 128)):
        made.add_burst(8, 150, 0.003, snr, slice(channel, channel + 1))
    triggers = made.triggers()
    assert snr_at(triggers, made, 8, 150, 0.004) > 500
    assert np.sum(triggers["snr"] > 7) < 400


@pytest.mark.parametrize(("dm", "width", "period"), [(180, 0.002, 0.012), (3, 0.009, 0.25)], ids=["train", "nearby"])
def test_each_pulse_has_a_trigger_of_its_own(dm, width, period):
    """A wide boxcar holds more of the train than any narrow one. The nearby pulsar sweeps by 0.4 of its width."""
    made = noise(0, n_samples=8192)
    times = 2 + period * np.arange(20)
    for time in times:
        made.add_burst(time, dm, width, 20)
    triggers = made.triggers()
    assert min(snr_at(triggers, made, time, dm, width) for time in times) > 12
