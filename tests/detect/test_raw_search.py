"""From spectra to events, against what was put in."""

from dataclasses import fields

import numpy as np
import pytest
from spectra import brightest, cleaned_rows, floats_only, noise, triggers_of

from sps.detect import search, stream
from sps.detect.bands import bands_of, part_edges
from sps.detect.plan import make_plan
from sps.detect.search import count_stretches, join_findings, search_stretches
from sps.errors import SpsError
from sps.io.raw.observation import open_raw

pytestmark = pytest.mark.slow


def same(one, other):
    return all(getattr(one, f.name).tobytes() == getattr(other, f.name).tobytes() for f in fields(one))


@pytest.mark.parametrize(("dm", "width"), [(20, 0.003), (250, 0.002), (30, 0.03), (200, 0.1)])
def test_bursts_come_back_with_their_time_dm_and_nearly_all_their_snr(dm, width):
    shares = []
    for seed in range(4):
        data = noise(seed).add_burst(8 + seed / 7, dm, width, 40)
        best, sweep = brightest(data.search()), data.header.band.sweep
        assert abs(best["dm"] - dm) * sweep < 1.5 * width
        assert abs(best["time"] + best["dm"] * sweep / 2 - 8 - seed / 7 - dm * sweep / 2) < width / 2
        shares.append(best["snr"] / 40)
    assert 0.86 < np.mean(shares) < 0.98  # a perfect boxcar gets 0.94


@pytest.mark.parametrize("snr", [300, 3000])
@pytest.mark.parametrize(("dm", "width"), [(10, 0.002), (30, 0.03), (250, 0.004), (200, 0.15)])
def test_cleaning_spares_a_burst_however_bright(dm, width, snr):
    data = noise(snr + dm).add_burst(8, dm, width, snr)
    findings = data.search()
    best = brightest(findings)
    assert best["snr"] > 0.7 * snr  # Its own wings count as noise, if it is brilliant and the data hold few as wide.
    assert abs(best["dm"] - dm) * data.header.band.sweep < width
    assert findings.masked.mean() < 0.002


def test_a_bright_burst_that_crosses_few_channels_at_a_time_is_spared():
    data = noise(0, n_samples=8192, sample_time=8e-3, low=119, high=151)
    data.add_burst(15, 250, 0.3, 1000)  # a channel alone smears it by 0.2 s
    assert brightest(data.search((245, 255), widest=1))["snr"] > 800


def test_a_burst_that_saturates_eight_bits_is_spared():
    data = noise(0).add_burst(8, 200, 0.05, 3000)
    data.values = np.clip(np.rint(110 + 14 * data.values), 0, 255)
    best = brightest(data.search())
    assert best["snr"] > 800
    assert abs(best["dm"] - 200) * data.header.band.sweep < 0.05 / 2


@pytest.mark.parametrize("time", [0.006, 15.861])
def test_nothing_is_lost_at_the_ends_of_the_data(time):
    data = noise(0, n_samples=15_971).add_burst(time, 100, 0.004, 50)  # the later one ends in the last few samples
    best = brightest(data.search())
    assert best["snr"] > 42
    assert best["time"] == pytest.approx(time, abs=0.003)


def test_boxcars_go_further_on_request():
    data = noise(0, n_channels=16, n_samples=32768, sample_time=5e-3, low=300, high=500).add_burst(80, 300, 4, 30)
    best = brightest(data.search((200, 400), widest=10))
    assert best["snr"] > 24
    assert 3 < best["width"] < 8


def boxcar_snrs(data, monkeypatch, widest=0.25):
    """For each octave of width, boxcars of the last trial over the noise that the search takes them to have."""
    series, sigmas = [], []
    update = stream.Noise.update

    def watched(self, trials, index, n_live):
        sigma = update(self, trials, index, n_live)
        if trials and self.tree.delays[-1] <= index * self.tree.block < data.header.n_samples - self.tree.block:
            series.append(trials.series(len(self.places) - 1, 0))
            sigmas.append(sigma[-1, 0])
        return sigma

    with monkeypatch.context() as patch:
        patch.setattr(stream.Noise, "update", watched)
        data.search((100, 101), widest)
    octaves = range(len(sigmas[0]))
    sums = [np.reshape(series, (len(series), -1, 2**octave)).sum(axis=2) / 2 ** (octave / 2) for octave in octaves]
    return [(sums[octave] / np.array(sigmas)[:, octave, None]).ravel() for octave in octaves]


@pytest.mark.parametrize("kind", ["float", "1 bit", "masked", "red"])
def test_noise_has_the_snr_of_a_unit_normal_at_every_width(kind, monkeypatch):
    runs = []
    for seed in range(3):
        data = noise(seed, n_channels=64, n_samples=65536)
        if kind == "1 bit":
            data.values = (data.values > 0).astype(np.float32)
        if kind == "masked":
            data.values[:, 10:40] = np.nan
        if kind == "red":
            data.values += 0.25 * noise(seed + 9, n_channels=64, n_samples=1024).values.repeat(64, axis=0)
        runs.append(boxcar_snrs(data, monkeypatch))
    for snrs in map(np.concatenate, zip(*runs, strict=True)):
        # Red noise is measured, and of it only what the flanks and valleys leave. These sums have it all.
        assert snrs.std() == pytest.approx(1, abs=3 / np.sqrt(2 * len(snrs)) + (0.2 if kind == "red" else 0.01))
        assert abs(snrs.mean()) < 4 / np.sqrt(len(snrs)) + 0.02


@pytest.mark.parametrize(("n_bits", "offset"), [(1, 0), (1, 0.2), (2, 0), (2, 0.3)])
def test_samples_of_few_bits_give_about_as_many_events_as_any(n_bits, offset):
    """All the channels have the same levels, so any bias in rounding them adds up."""
    data = noise(n_bits, n_channels=512, n_samples=32768)
    usual = data.search((0, 1000), widest=1.0, threshold=4.5).events
    data.values = np.clip(np.floor(data.values + offset + n_bits), 0, 2 * n_bits - 1)
    events = data.search((0, 1000), widest=1.0, threshold=4.5).events
    assert len(events) < 1.5 * len(usual)
    assert events["snr"].max() < 7


def spoil(data, kind, rng):
    values = data.values
    time = np.arange(len(values))[:, None] * data.header.sample_time
    starts = rng.integers(500, len(values) - 1500, 6)
    for start, length in zip(starts, [1, 3, 10, 40, 100, 200], strict=True):
        span, channel = slice(start, start + length), rng.integers(120)
        if kind == "impulses":
            values[span] += 10 ** rng.uniform(1, 2.5) / np.sqrt(128 * length) * np.linspace(0.5, 1.5, 128)
        if kind == "narrow":
            values[span, channel : channel + 2] += 10 ** rng.uniform(1, 2.5) / np.sqrt(length)
        if kind == "dropped":
            values[span] = -8
        if kind == "dropped in part":
            values[span, 32:64] = -8
        if kind == "saturated":
            values[start : start + 5 * length] = 10
    if kind == "bad channels":
        values[:, rng.integers(0, 128, 8)] += 3 * (np.sin(40 * time) > 0)
    if kind == "drift":
        values += 0.5 * np.sin(time) + 0.1 * np.sin(5 * time)
    data.values = (8 + values) * rng.uniform(1, 20, 128)


@pytest.mark.parametrize(
    "kind", ["none", "impulses", "narrow", "dropped", "dropped in part", "saturated", "bad channels", "drift"]
)
def test_interference_gives_few_triggers_and_a_burst_stays(kind):
    most_triggers = {"drift": 6, "impulses": 3 * 6, "saturated": 3 * 6}.get(kind, 0)  # These are left for the fit.
    n_clean = n_found = 0
    for seed in range(6):
        data = noise(seed).add_burst(15.7, 150, 0.008, 15)
        spoil(data, kind, np.random.default_rng(seed))
        peaks = data.triggers()
        is_burst = peaks["time"] > 15.4
        n_clean += np.sum(peaks["snr"][~is_burst] > 7) <= most_triggers
        n_found += peaks["snr"][is_burst].max(initial=0) > 11
    assert n_clean >= 5
    assert n_found >= 5


def test_the_bandpass_and_the_mask_are_recorded():
    data = noise(0)
    data.values[:, 7] += 3 * (np.arange(16384) // 100 % 2)
    data.values[4096:8192, 20] = np.nan
    data.values += np.arange(128)
    findings = data.search((0, 10))
    assert findings.edges[[0, -1]].tolist() == [0, 16.384]
    assert np.delete(np.nanmean(findings.bandpass, axis=0) - np.arange(128), 7) == pytest.approx(0, abs=0.05)
    masked = findings.masked.mean(axis=0)
    assert masked[[7, 20]].tolist() == [1, 0.25]
    assert np.delete(masked, [7, 20]).mean() < 0.01


@pytest.mark.parametrize("channels", [slice(4, 28), slice(100, 116), slice(64, 128), slice(36, 92)])
def test_a_burst_in_part_of_the_band_is_found_in_that_part(channels):
    data = noise(channels.start).add_burst(8, 150, 0.004, 30, channels)
    findings = data.search()
    low, high = part_edges(data.header)[bands_of(data.header)[findings.bands[findings.events["snr"].argmax()]]]
    assert abs(low - channels.start) + abs(high - channels.stop) < 20
    assert brightest(findings)["snr"] > 1.2 * brightest(data.search(parts=False))["snr"]


@pytest.mark.parametrize(("centre", "share"), [(800, 0.05), (1350, 0.075), (2000, 0.15), (3700, 0.1)])
@pytest.mark.parametrize("snr", [14, 100])
def test_a_narrow_burst_triggers_anywhere_in_a_wide_receiver(centre, share, snr):
    data = noise(centre, n_channels=832, n_samples=2048, low=706.0, high=4030.0)
    lit = np.flatnonzero(abs(data.header.frequencies / centre - 1) < share / 2)
    data.add_burst(0.5, 150, 0.006, snr, slice(lit[0], lit[-1] + 1))
    assert brightest(data.search((140, 160)))["snr"] > 7


def test_a_broadband_burst_gives_hardly_any_events_in_parts_of_the_band():
    n_in_parts = 0
    for seed in range(8):
        findings = noise(seed, n_samples=4096).add_burst(2, 150, 0.004, 8 * 1.5**seed).search()
        n_in_parts += np.sum((findings.bands > 0) & (findings.events["snr"] > 6.5))
    assert n_in_parts <= 8


@pytest.fixture
def long_search(monkeypatch):
    """Data of several stretches, with bursts on their seams, and their plan."""
    monkeypatch.setattr(search, "_STRETCH", 8.0)
    data = noise(0, n_channels=36, n_samples=60_000)
    for seam in range(1, 8):
        data.add_burst(8.192 * seam - 0.002, 40 * seam, 0.005, 25, slice(0, 9) if seam % 2 else slice(None))
    data.values += 0.2 * noise(1, n_channels=36, n_samples=600).values.repeat(100, axis=0)
    data.values[::3001] += 3
    return data, make_plan(data.header, (0, 400), widest=0.12)


def test_a_search_resumed_anywhere_finds_the_same(long_search):
    whole = list(search_stretches(*long_search))
    assert len(whole) == count_stretches(long_search[1]) == 8
    assert all(len(stretch.events) for stretch in whole)
    for first in (1, 4, 7):
        assert same(next(search_stretches(*long_search, range(first, first + 1))), whole[first])


@pytest.mark.parametrize("options", [{"threads": 3}, {"vectors": False}])
def test_threads_and_vector_instructions_change_nothing(long_search, options):
    assert same(join_findings(search_stretches(*long_search)), join_findings(search_stretches(*long_search, **options)))


def test_samples_that_are_read_again_are_cleaned_the_same(long_search, monkeypatch):
    held = cleaned_rows(*long_search)
    monkeypatch.setattr("sps.detect.channels._MOST_HELD", 100_000)
    assert np.array_equal(held, cleaned_rows(*long_search))


def test_injecting_is_like_having_the_burst_in_the_data():
    data = noise(0)
    burst = noise(0)
    burst.values[:] = 0
    burst.add_burst(8.19, 100, 0.005, 20)

    def inject(first, spectra):
        spectra += burst.read(first, len(spectra))

    told = []
    injected = data.search(inject=inject, progress=told.append)
    data.values += burst.values
    assert brightest(injected)["snr"] > 15
    assert same(injected, data.search())
    assert told == sorted(told)
    assert told[-1] == data.header.duration


@pytest.mark.parametrize("fill", [0, 7, np.nan, np.inf, 1e30])
def test_data_with_nothing_in_them_give_no_events(fill):
    data = noise(0, n_channels=5, n_samples=700)
    data.values[:] = fill
    findings = data.search()
    assert not len(findings.events)
    assert findings.masked.min() == 1


@pytest.mark.parametrize("options", [{"threshold": 1}, {"threads": 0}, {"stretches": range(1, 2)}])
def test_bad_arguments_are_refused(options):
    with pytest.raises(SpsError):
        noise(0, n_samples=100).search(**options)


@pytest.mark.parametrize("name", ["28.fil", "28.fits"])
def test_a_real_frb_is_found(shared, name):
    data = open_raw(shared / "real/askap" / name)
    best = brightest(join_findings(search_stretches(data, make_plan(data.header))))
    assert best["snr"] >= 14.5
    assert best["dm"] == pytest.approx(475, abs=3)


@pytest.mark.parametrize("name", ["1bit.fil", "2bit.fil", "4bit.fil", "4bit.sf", "8bit_1.fil"])
def test_real_noise_gives_few_triggers(shared, name):
    """The bottom of this band has swells of 0.1 s, and spikes in single channels."""
    data = open_raw(shared / f"real/readers/parkes_{name}", mask=False)
    plan = make_plan(data.header, (0, 1000))
    findings = join_findings(search_stretches(data, plan))
    assert np.sum(triggers_of(findings, plan)["snr"] > 7) < 20
    if name.endswith(".fil"):  # PSRFITS has scales, which its bytes keep only nearly.
        assert same(findings, join_findings(search_stretches(floats_only(data), plan)))


@pytest.mark.parametrize("gap", [slice(0), slice(1500, 2600)], ids=["whole", "with a gap"])
def test_noise_is_no_brighter_where_sweeps_are_far_longer_than_the_data(gap):
    data = noise(0, n_channels=512, n_samples=4096, sample_time=5e-4, low=700.0, high=4000.0)
    data.values[gap] = np.nan
    findings = data.search(dm_range=(2000, 4000))
    assert brightest(findings)["snr"] < 6.5
