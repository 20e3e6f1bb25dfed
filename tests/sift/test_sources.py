import csv

import numpy as np
import pytest
from synthetic import BAND, pulse, scene, write_singlepulse

import sps
from sps.base.tables import PULSE, Rejection, table_of
from sps.cli import main
from sps.sift.periods.recover import look_back

PERIOD, DM = 1.2345, 30.0
BRIGHT = 7.0 + PERIOD * np.array([3, 20, 41, 88, 130, 177, 251, 302, 377, 440])
FAINT = 7.0 + PERIOD * np.array([50, 101, 222, 333])


@pytest.fixture(autouse=True)
def no_installed_catalogue(monkeypatch):
    monkeypatch.delenv("PSRCAT_FILE", raising=False)
    monkeypatch.delenv("PRESTO", raising=False)


@pytest.fixture(scope="module")
def pulsar():
    off_phase, off_dm = pulse(7.0 + PERIOD * 60.4, DM, 6), pulse(7.0 + PERIOD * 70 - BAND.sweep, DM + 2, 6)
    return scene(*(pulse(t, DM, 15) for t in BRIGHT), *(pulse(t, DM, 6) for t in FAINT), off_phase, off_dm)


@pytest.fixture
def catalogue(tmp_path):
    path = tmp_path / "known.csv"
    path.write_text(f"name,ra,dec,dm,period\n=J0100+10,15.1,10.0,30.02,{PERIOD}\n")
    return path


def test_a_pulsar_gets_its_period_and_its_weaker_pulses_marked_as_such(pulsar, tmp_path):
    sps.search(pulsar, tmp_path, band=BAND, plots=False)
    result = sps.load(tmp_path)
    (candidate,) = result.candidates
    assert candidate["period"] == pytest.approx(PERIOD, abs=3 * candidate["period_error"])
    assert (candidate["n_pulses"], candidate["n_recovered"]) == (14, 4)
    assert candidate["snr"] == pytest.approx(result.pulses["snr"].sum())
    assert result.pulses["time"][result.pulses["recovered"]] == pytest.approx(FAINT, abs=0.01)
    assert abs(result.pulses["residual"]).max() < 0.002
    reasons = result.read_beam(candidate["beam"]).pulses["rejection"]
    assert {reason: (reasons == reason).sum() for reason in result.removed} == result.removed


@pytest.mark.parametrize("option", [{"look_back": False}, {"preset": "paper"}])
def test_the_look_back_can_be_left_out(pulsar, option):
    result = sps.search(pulsar, band=BAND, **option)
    assert result.candidates["period"][0] == pytest.approx(PERIOD, rel=1e-5)
    assert not result.pulses["recovered"].any()


def test_a_repeater_with_no_period_is_given_none():
    times = np.random.default_rng(0).uniform(5, 600, 10)
    (candidate,) = sps.search(scene(*(pulse(time, DM, 15) for time in times)), band=BAND).candidates
    assert np.isnan([candidate["period"], candidate["period_error"]]).all()
    assert candidate["period_fap"] > 0.01


def recovered(times, rejection=Rejection.LOW_SNR, accepted=()):
    """Which of some rejected pulses the look-back takes. `accepted` are the time, DM and S/N of other sources'."""
    rows = [(time, DM, 15) for time in BRIGHT] + list(accepted)
    aligned, dm, snr = np.array(rows + [(time, DM, 5.5) for time in times]).T
    pulses = table_of(PULSE, len(dm), aligned=aligned, dm=dm, snr=snr, width=0.01, dm_step=0.01)
    pulses["rejection"][len(rows) :] = rejection
    fit = sps.find_period(BRIGHT)
    return (look_back(fit, DM, pulses[: len(BRIGHT)], pulses, BAND.sweep) - len(rows)).tolist()


def test_a_turn_gives_one_pulse_at_most():
    assert recovered([FAINT[0], FAINT[0] + 0.001, BRIGHT[0] + 0.001, FAINT[1]]) == [0, 3]


@pytest.mark.parametrize("reason", [Rejection.DUPLICATE, Rejection.OFF_PEAK, Rejection.MANY_BEAMS])
def test_what_belongs_to_something_else_is_never_recovered(reason):
    assert recovered(FAINT, reason) == []


def test_the_wing_of_a_bright_pulse_at_another_dm_is_not_recovered():
    assert recovered(FAINT, accepted=[(FAINT[1] + 0.2, DM + 5, 100), (FAINT[2] + 0.2, DM + 5, 7)]) == [0, 2, 3]


@pytest.mark.parametrize("count", [3, 30, 3000])
def test_noise_at_the_sources_dm_is_seldom_recovered(count):
    rng = np.random.default_rng(count)
    assert sum(len(recovered(rng.uniform(0, 600, count))) for _ in range(20)) <= 1


def run(pulsar, folder, *flags):
    events = write_singlepulse(folder / "psr.singlepulse", pulsar)
    status = main([str(events), "-o", str(folder / "out"), "--band", *map(str, BAND), "--no-plots", *flags])
    with (folder / "out" / "candidates.csv").open() as file:
        return status, [row["known_source"] for row in csv.DictReader(file)]


def test_a_known_source_is_labelled_as_text_and_kept(pulsar, catalogue, tmp_path, capsys):
    assert run(pulsar, tmp_path, "--catalogue", str(catalogue), "--position", "15", "10") == (0, ["'=J0100+10"])
    assert "--catalogue" not in capsys.readouterr().err


def test_with_no_catalogue_the_way_to_give_one_is_said_once(pulsar, tmp_path, capsys):
    assert run(pulsar, tmp_path) == (0, [""])
    assert "".join(capsys.readouterr()).count("--catalogue") == 1


def test_an_installed_catalogue_is_used_unasked(pulsar, catalogue, monkeypatch):
    monkeypatch.setenv("PSRCAT_FILE", str(catalogue))
    with pytest.warns(sps.SpsWarning, match="with no position"):
        result = sps.search(pulsar, band=BAND)
    assert result.candidates["known_source"].tolist() == ["=J0100+10 (by DM and period)"]
    assert result.settings.catalogue == str(catalogue)
    assert "--position" in result.warnings[-1]


def test_a_broken_catalogue_stops_the_search_only_if_it_was_asked_for(pulsar, catalogue, monkeypatch):
    catalogue.write_text("nothing here")
    with pytest.raises(sps.InputError, match=r"known\.csv: not a catalogue"):
        sps.search(pulsar, band=BAND, catalogue=catalogue)
    monkeypatch.setenv("PSRCAT_FILE", str(catalogue))
    with pytest.warns(sps.SpsWarning, match="known sources are not named"):
        result = sps.search(pulsar, band=BAND)
    assert len(result.candidates) == 1
    assert "not a catalogue" in result.warnings[-1]


def test_palfa_gives_the_period_the_name_and_the_faint_pulses_of_j1849(shared):
    real = shared / "real"
    result = sps.search(
        real / "palfa/palfa.singlepulse",
        band=(1214.29, 1536.57),
        position=("18:49:51.18", "+01:07:02.7"),
        catalogue=real / "catalogue/psr_catalog.txt",
    )
    assert result.candidates["known_source"][0] == "J1849+0106"
    assert result.candidates["period"][0] == pytest.approx(1.83227, abs=2e-5)
    with (real / "palfa/truth.csv").open() as file:
        for row in csv.DictReader(file):
            reported = abs(result.pulses["time"][result.pulses["candidate"] == 1] - float(row["peak_time"])) < 0.02
            assert reported.sum() == int(row["in_period_solution"])


def test_mwa_names_the_crab_and_b0525(shared):
    real = shared / "real"
    candidates = sps.search(
        real / "mwa/1099414416.singlepulse",
        band=(169.605, 200.315),
        position=("05:16:07.08", "+21:16:27.5"),
        beam_size=5,
        catalogue=real / "catalogue/psr_catalog.txt",
    ).candidates
    assert candidates["known_source"].tolist() == ["B0531+21", "B0525+21"]
    assert candidates["period"][0] == pytest.approx(0.0337, abs=1e-5)  # the Crab's in November 2014


def test_in_a_beam_taken_to_be_too_small_b0525_is_the_nearest_of_its_dm(shared):
    real = shared / "real"
    options = {"band": (169.605, 200.315), "position": ("05:16:07.08", "+21:16:27.5")}
    result = sps.search(real / "mwa/1099414416.singlepulse", catalogue=real / "catalogue/psr_catalog.txt", **options)
    crab, other = result.candidates
    assert crab[["known_dm", "known_separation"]].tolist() == pytest.approx((56.77, 4.34), abs=0.01)
    assert (other["known_source"], crab["nearest_known"]) == ("", "")
    assert other["nearest_known"].startswith("B0525+21 (DM 50.9, 3.05 deg)")
    assert other["beam_radius"] == pytest.approx(0.865, abs=0.001)
