"""The band and the reference frequency of the times, as the events show them."""

from dataclasses import replace

import numpy as np
import pytest
import rawfiles
from synthetic import BAND, carrier_blip, noise, pulse, write_singlepulse

import sps
from sps.base.beam import Beam, BeamInput, Inf
from sps.base.tables import with_columns
from sps.group.prepare import align_beam
from sps.io.events.inputs import find_inputs, read_input
from sps.io.inf import parse_inf
from sps.jobs.pointing import with_one_reference
from sps.jobs.tasks import InputInMemory, search_input
from sps.notices import collecting
from sps.physics import Band
from sps.report.summary import summarise

OTHERS = ("centre", "bottom", "infinite")
REAL = {
    "palfa/palfa.singlepulse": Band(1214.29, 1536.57),
    "mwa/1099414416.singlepulse": Band(169.605, 200.315),
    "askap/events.tgz": None,
}


def referred(events, reference, band=BAND):
    frequency = {"top": band.high, "centre": sum(band) / 2, "bottom": band.low, "infinite": np.inf}[reference]
    return with_columns(events, time=events["time"] + events["dm"] * (frequency**-2 - band.high**-2) / 2.41e-4)


def aligned(events, **settings):
    with collecting() as notices:
        return sps.align_events(events, sps.Settings(**settings)), " ".join(map(str, notices))


def search(events, **settings):
    with collecting():
        return sps.search(events, jobs=1, classifier="none", **settings)


@pytest.mark.parametrize("reference", OTHERS)
def test_times_are_converted_and_reported_as_they_came(reference):
    events = referred(pulse(100, 30, 20), reference)
    table = {name: events[name] for name in ("dm", "snr", "width")} | {"mjd": 59000 + events["time"] / 86400}
    for stated in ("auto", reference):
        result = search(table, band=BAND, time_reference=stated)
        (found,) = result.candidates
        assert (found["mjd"] - 59000) * 86400 == pytest.approx(100, abs=0.003)
        assert found["time"] + events["time"].min() // 1 == pytest.approx(events["time"][events["snr"].argmax()])
        assert [f"--time-reference {reference}" in text for text in result.warnings] == [True] * (stated == "auto")


@pytest.mark.parametrize("reference", OTHERS)
def test_the_flag_converts_clustered_rows_by_their_own_band(reference):
    time = referred(np.sort(pulse(100, 30, 20), order="snr")[-1:], reference)["time"]
    row = {"dm": [30], "snr": [20], "width": [0.01], "mjd": 59000 + time / 86400, "f_lo": BAND.low, "f_hi": BAND.high}
    (found,) = search(row, clustered="yes", time_reference=reference).candidates
    assert (found["mjd"] - 59000) * 86400 == pytest.approx(100, abs=0.003)


def test_a_flag_that_the_events_contradict_is_followed_with_a_warning():
    events, said = aligned(referred(pulse(100, 30, 20), "bottom"), band=BAND, time_reference="top")
    assert events.trials["shift"] == pytest.approx(BAND.sweep / 2 * events.trials["dm"])
    assert "another frequency: the bottom" in said


@pytest.mark.parametrize("reference", OTHERS)
def test_with_no_band_pulses_still_line_up(reference):
    events, said = aligned(referred(np.concatenate([pulse(time, 30, 20) for time in (100, 200, 300)]), reference))
    assert f"--time-reference {reference}" in said
    assert np.ptp(events.aligned[events.table["time"] < 150]) < 0.01
    assert events.sweep == pytest.approx(BAND.sweep, rel=0.4)


def test_bursts_in_any_part_of_the_band_and_narrow_interference_raise_no_alarm():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        start = rng.choice([0, 1, rng.random()])
        share = rng.uniform(0.06, 1)
        top, bottom = BAND.frequency_at(start * (1 - share) + np.array([0, share]))
        burst = pulse(100, 30, rng.uniform(8, 60), rng.uniform(0.002, 0.02), band=Band(bottom, top))
        burst["time"] -= (burst["dm"] - 30) * Band(top, BAND.high).sweep
        burst["snr"] += rng.normal(0, 0.3, len(burst))
        blip = carrier_blip(200, 15, rng.uniform(*BAND), seed=seed)
        assert aligned(np.concatenate([burst, blip, noise(2000, seed=seed)]), band=BAND)[1] == ""


@pytest.mark.parametrize(
    ("band", "advice"), [((135.245, 31.63), "--band 119.43 151.06"), ((1200, 1500), "check"), ((10, 20), "check")]
)
def test_a_wrong_band_is_told_and_does_not_cost_the_burst(band, advice):
    result = search(pulse(100, 30, 20), band=band)
    assert result.candidates["dm"] == pytest.approx([30], abs=0.02)
    assert "contradicts the band" in result.warnings[0]
    assert advice in result.warnings[0]
    assert "but the events' own sweep of 0.11 s" in summarise(result)


@pytest.mark.parametrize("name", REAL)
def test_each_reference_is_recognised_in_real_events(shared, name):
    (given,) = read_input(find_inputs([shared / "real" / name])[0], sps.Settings())
    band = REAL[name] or given.beam.inf.band
    right, said = aligned(given.events, band=band)
    assert said == ""
    for reference in OTHERS:
        assert aligned(referred(given.events, reference, band), band=band)[0].aligned == pytest.approx(right.aligned)


def test_a_beam_with_no_bright_pulse_follows_the_others(tmp_path):
    settings = sps.Settings(band=BAND, classifier="none")

    def peak_times(*beams):
        saved = []
        for number, (snr, reference) in enumerate(beams):
            item = InputInMemory(Beam(str(number)), referred(pulse(100, 30, snr), reference))
            saved += search_input(item, settings, tmp_path / f"{len(beams)}-{number}").beams
        pulses = [beam.open().pulses for beam in with_one_reference(saved, settings)]
        return [own["aligned"][own["snr"].argmax()] - 15 * BAND.sweep for own in pulses]

    assert peak_times((20, "bottom"), (7.5, "bottom")) == pytest.approx([100, 100])
    assert peak_times((20, "bottom"), (20, "top"), (7.5, "top")) == pytest.approx([100, 100, 100])
    assert peak_times((20, "bottom"), *[(7.5, "top")] * 20) == pytest.approx([100] * 21)
    assert peak_times(*[(20, "bottom")] * 2, *[(7.5, "bottom")] * 20) == pytest.approx([100] * 22)


def test_a_beam_carries_its_conversion_whatever_it_warned_of_and_through_a_checkpoint(tmp_path):
    settings = sps.Settings(band=BAND, classifier="none")
    items = [InputInMemory(Beam(str(snr)), referred(pulse(100, 30, snr), "bottom")) for snr in (20, 7.5)]
    for _ in range(2):  # the second time, they are read back
        saved = [search_input(item, settings, tmp_path / item.name).beams[0] for item in items]
        assert [beam.converted_from for beam in saved] == ["bottom", ""]
    again = with_one_reference([replace(beam, notices=()) for beam in saved], settings)
    assert [beam.converted_from for beam in again] == ["bottom", "bottom"]
    assert ["were converted" in notice.text for notice in again[1].notices] == [True]


def test_the_papers_preset_warns_on_another_band():
    assert "--preset paper" in aligned(noise(100), band=(1200, 1500), preset="paper")[1]
    assert aligned(noise(100), band=(119, 151), preset="paper")[1] == ""


def test_an_inf_with_the_whole_band_as_one_channel_is_corrected():
    text = "Central freq of low channel = 1200\nTotal bandwidth = 320\nNumber of channels = 32\nChannel bandwidth = 320"
    with pytest.warns(sps.SpsWarning, match="whole band"):
        assert parse_inf(text, "a.inf").band == (1200, 1510)


def test_the_summary_states_the_band_and_explains_each_dm_flag(tmp_path):
    events = np.concatenate([pulse(100, 30, 20), pulse(200, 50, 15)])
    result = search(write_singlepulse(tmp_path / "a.singlepulse", events), band=BAND)
    summary = summarise(replace(result, candidates=with_columns(result.candidates, dm_flag=["", ""])))
    assert "Band: 119.43-151.06 MHz\n" in summary
    assert "DM flag" not in summary
    flagged = with_columns(result.candidates, dm_flag=["past last trial", "hollowed"])
    summary = summarise(replace(result, candidates=flagged))
    assert "DM flag" in summary
    assert "Hollowed (#2): PRESTO rejected the blocks" in summary
    assert "Past last trial (#1): the search stopped short" in summary


def test_a_lopsided_peak_or_one_beside_dm_zero_converts_nothing():
    lopsided = pulse(100, 30, 40)
    lopsided["snr"] /= 1 + 8 * np.maximum(lopsided["dm"] - 30, 0)
    for events in (lopsided[lopsided["snr"] > 5], pulse(100, 0.6, 20)):
        for band in (BAND, None):
            found, _ = aligned(referred(events, "bottom"), band=band)
            assert found.trials["shift"] == pytest.approx(found.sweep / 2 * found.trials["dm"])
    assert "hints that their times refer to the bottom" in aligned(referred(events, "bottom"), band=BAND)[1]


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize("reference", OTHERS)
def test_converted_times_lead_to_the_pulse_in_raw_data(tmp_path, reference, stated):
    band = Band(rawfiles.LOW_BAND.min(), rawfiles.LOW_BAND.max())
    data = rawfiles.noise(6)
    rawfiles.inject(data, 2, 10, 0.01, 20)
    raw = rawfiles.write_low_band(tmp_path / "a.fil", data, tstart=59000.0)
    events = referred(pulse(2, 10, 20, band=band), reference, band)
    flag = reference if stated else "auto"
    result = search(events, band=band, raw=[raw], time_reference=flag, plots=False)
    (found,) = result.pulses
    assert result.candidates["raw_check"].tolist() == ["seen"]
    assert found["raw_snr"] == pytest.approx(20, rel=0.2)
    assert (found["raw_time"], (found["mjd"] - 59000) * 86400) == pytest.approx((2, 2), abs=0.004)
    assert not any("raw data show" in text for text in result.warnings)


@pytest.mark.parametrize(("n_pulses", "is_converted"), [(1, False), (4, True)])
def test_an_inf_takes_more_evidence_to_overrule(n_pulses, is_converted):
    events = referred(np.concatenate([pulse(100 * n, 30, 20) for n in range(1, n_pulses + 1)]), "centre")
    with collecting() as notices:
        found = align_beam(BeamInput(Beam("a", Inf(band=BAND, n_channels=64)), events), sps.Settings())
    assert np.allclose(found.trials["shift"], BAND.sweep / 2 * found.trials["dm"]) != is_converted
    assert ["--time-reference centre" in notice.text for notice in notices] == [True]
    assert ("were converted" in notices[0].text) == is_converted
