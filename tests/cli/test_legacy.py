"""The command lines of SpS 1.0."""

import shutil
from pathlib import Path

import pytest
from event_files import inf_text, presto_text, write

import sps
from sps.cli import main

pytestmark = pytest.mark.slow

DT = 0.00049152
SWEEP = 0.10737  # of the band in inf_text


def pulse(time, dm, snr):
    offsets = [trial / 100 for trial in range(-30, 31)]
    curve = [(dm + off, snr / (1 + (off / 0.09) ** 2) ** 0.25, time - SWEEP / 2 * off) for off in offsets]
    return [(dm, snr, round(time / DT), 20, DT) for dm, snr, time in curve if snr > 5]


@pytest.fixture(autouse=True)
def beam(tmp_path, monkeypatch):
    rows = pulse(10, 30, 12) + pulse(20, 30, 9) + pulse(40, 50, 14) + pulse(60, 1, 20)
    monkeypatch.chdir(write(tmp_path, {"obs.singlepulse": presto_text(rows), "meta/x.txt": inf_text()}))


def run(words, path="obs.singlepulse"):
    assert main([path, "-meta_data", "meta/x.txt", *words.split()]) == 0
    return Path("sps-results/candidates.csv").read_text()


def dms(table):
    return sorted(round(float(line.split(",")[2])) for line in table.splitlines()[1:])


def test_every_old_threshold_sets_its_new_one():
    run(
        "-no_plot -F_range 151.5 120 -t_range 99 -1 -DM_range 60 2 -N_min 3 -SNR_min 5.5 -SNR_peak_min 7"
        " -events_dt 0.02 -events_dDM 9 -DM_cand 0.4 -single_cand_SNR 11 -multiple_cand_SNR 17"
    )
    assert sps.load("sps-results").settings == sps.Settings(
        inf="meta/x.txt",
        plots=False,
        band=(120, 151.5),
        time_range=(-1, 99),
        dm_range=(2, 60),
        min_events=3,
        min_event_snr=5.5,
        min_snr=7,
        link_time=0.02,
        link_trials=9,
        candidate_dm=0.4,
        single_snr=11,
        multiple_snr=17,
        catalogue=sps.load("sps-results").settings.catalogue,
    )


def test_no_filter_keeps_interference():
    assert dms(run("-no_plot")) == [30, 50]
    assert dms(run("-no_plot -no_filter")) == [1, 30, 50]


def test_no_store_leaves_no_database():
    assert dms(run("-no_plot -no_store -store_name db.hdf5")) == [30, 50]
    assert not [*Path().rglob("*.h5"), *Path().rglob("*.hdf5")]


def test_a_named_database_is_input_again_and_no_search_keeps_its_pulses():
    first = run("-no_plot -store_name db.hdf5")
    assert run("-no_plot", "db.hdf5") == run("-no_plot -no_search", "db.hdf5") == first
    assert dms(run("-no_plot -SNR_min 15", "db.hdf5")) == []
    assert run("-no_plot -SNR_min 15 -no_search -store_name db.hdf5") == first
    assert dms(run("-no_plot -no_search -single_cand_SNR 15")) == [30]
    assert dms(run("-no_plot -no_search -DM_range 40 60")) == [50]


@pytest.mark.parametrize(("name", "suffix", "start"), [("figs/p.png", "png", b"\x89PNG"), ("figs/p", "pdf", b"%PDF")])
def test_plots_go_where_they_are_asked_for(name, suffix, start):
    run(f"-DM_range 40 60 -plot_name {name}")
    assert [(path.name, path.read_bytes()[:4]) for path in Path("figs").glob("[!.]*")] == [(f"p_1.{suffix}", start)]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("-no_search", "needs stored pulses"),
        ("-store_name meta/x.txt", "would be lost"),
        ("-plot_name a.doc", "PDF or PNG"),
    ],
)
def test_what_cannot_be_done_is_refused_before_the_search(capsys, words, cause):
    assert main(["obs.singlepulse", *words.split()]) == 2
    assert cause in capsys.readouterr().err
    assert not Path("sps-results").exists()


def test_the_real_2018_database_is_searched_afresh_or_keeps_its_six_pulses(shared):
    old = shutil.copy(shared / "real" / "mwa" / "SinglePulses.hdf5", ".")
    common = ["-F_range", "169.605", "200.315", "-no_plot", old]
    assert main(common) == 0
    assert sps.load("sps-results").candidates["dm"].tolist() == pytest.approx([56.77, 50.87], abs=0.1)
    assert main([*common, "-no_search", "-store_name", old]) == 0
    result = sps.load("sps-results")
    assert (len(result.pulses), result.candidates["n_pulses"][0]) == (6, 5)
    assert Path(old).read_bytes() == (shared / "real" / "mwa" / "SinglePulses.hdf5").read_bytes()


@pytest.mark.parametrize("cut", ["-SNR_peak_min 13", "-N_min 500", "-DM_range 40 60", "-t_range 15 99", "--min-dm 40"])
def test_no_search_undoes_the_cuts_of_an_earlier_one(cut):
    first = run("-no_plot")
    removed = sps.load("sps-results").removed
    assert run(f"-no_plot -no_search {cut}") != first
    assert run("-no_plot -no_search") == first
    assert sps.load("sps-results").removed == removed


def test_no_search_classifies_the_pulses_that_the_search_had_cut():
    first = run("-no_plot")
    assert dms(run("-no_plot -SNR_peak_min 13")) == [50]
    assert run("-no_plot -no_search") == first


@pytest.mark.parametrize(
    ("words", "cuts"),
    [
        ("-no_plot", (6.5, 6.5)),
        ("--no-plots -N_min 5 -single_cand_SNR 8", (8, 6.5)),
        ("-no_plot --config mine.toml", (6.5, 12)),
        ("-no_plot --preset paper", (10, 16)),
        ("--no-plots", (10, 16)),
    ],
)
def test_an_old_command_line_has_the_old_cuts_on_candidates(words, cuts):
    Path("mine.toml").write_text("multiple_snr = 12")
    assert main(["obs.singlepulse", "--inf", "meta/x.txt", *words.split()]) == 0
    settings = sps.load("sps-results").settings
    assert (settings.single_snr, settings.multiple_snr) == cuts


def test_no_search_says_that_a_pulse_is_out_of_range():
    run("-no_plot")
    run("-no_plot -no_search -DM_range 40 60")
    assert sps.load("sps-results").removed == {sps.Rejection.OUT_OF_RANGE: 3}
