import csv
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from conftest import ROOT
from synthetic import BAND, noise, pulse, scene, write_singlepulse

import sps
from sps.cli import main

EXAMPLE = ROOT / "data" / "example" / "L999001"
BAND_FLAGS = ["--band", *map(str, BAND), "--no-plots"]
CANDIDATE_COLUMNS = "id,beam,dm,snr,peak_snr,n_pulses,time,mjd,width,score,period,period_error,period_fap,known_source"
PULSE_COLUMNS = "id,beam,candidate,time,mjd,dm,snr,width,n_events,score,raw_time,raw_snr"


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def same(a, b):
    return a.dtype == b.dtype and a.tobytes() == b.tobytes()


@pytest.fixture(scope="module")
def example():
    return sps.search(EXAMPLE, jobs=2)


@pytest.fixture
def burst(tmp_path):
    return write_singlepulse(tmp_path / "in" / "burst.singlepulse", scene(pulse(100, 30, 20)))


def test_the_example_pointing_gives_its_pulsar_and_not_the_signal_in_every_beam(example):
    (candidate,) = example.candidates
    assert (candidate["beam"], candidate["dm"]) == ("L999001_SAP0_BEAM16", pytest.approx(23.4, abs=0.1))
    assert not (abs(example.pulses["dm"] - 37.9) < 1).any()
    for beam in ("L999001_SAP0_BEAM12", "L999001_SAP0_BEAM25"):
        pulses = example.read_beam(beam).pulses
        assert abs(pulses["dm"][pulses["rejection"] == sps.Rejection.MANY_BEAMS] - 37.9).min() < 0.3


def test_every_pulse_is_accepted_or_has_a_reason(example):
    reasons = np.concatenate([example.read_beam(beam).pulses["rejection"] for beam in example.beams])
    counts = {
        sps.Rejection(reason): count for reason, count in zip(*np.unique(reasons, return_counts=True), strict=True)
    }
    assert counts == {sps.Rejection.ACCEPTED: len(example.pulses), **example.removed}


def test_results_do_not_depend_on_the_workers(example):
    with ThreadPoolExecutor(3) as threads:
        for other in (sps.search(EXAMPLE, jobs=1), sps.search(EXAMPLE, executor=threads)):
            assert same(other.pulses, example.pulses)
            assert same(other.candidates, example.candidates)


def test_the_paper_preset_finds_the_pulsar():
    assert sps.search(EXAMPLE, preset="paper").candidates["beam"][0] == "L999001_SAP0_BEAM16"


def test_events_from_memory_give_what_their_file_gives(burst):
    events = sps.search(burst, band=BAND).read_beam("burst").events.table
    for given in (events, {name: events[name].tolist() for name in events.dtype.names}, {"mine": events}):
        (candidate,) = sps.search(given, band=BAND).candidates
        assert candidate[["time", "peak_snr", "width"]].tolist() == (100, 20, 0.01)


def test_the_command_writes_both_tables_and_a_summary(burst, tmp_path, capsys):
    assert main([str(burst), "-o", str(tmp_path / "out"), *BAND_FLAGS]) == 0
    (candidate,), (accepted,) = rows(tmp_path / "out" / "candidates.csv"), rows(tmp_path / "out" / "pulses.csv")
    assert ",".join(candidate).startswith(CANDIDATE_COLUMNS)
    assert ",".join(accepted).startswith(PULSE_COLUMNS)
    assert [candidate[name] for name in ("id", "beam", "dm", "snr", "mjd", "period")] == [
        "1",
        "burst",
        "30",
        "20",
        "",
        "",
    ]
    assert [accepted[name] for name in ("candidate", "time", "width")] == ["1", "100.000000", "0.01"]
    printed = capsys.readouterr().out
    assert "removed: too few events" in printed
    assert "1 candidate:" in printed


@pytest.mark.parametrize("count", [0, 1, 50_000])
def test_no_events_and_noise_are_normal_results(tmp_path, capsys, count):
    path = write_singlepulse(tmp_path / "quiet.singlepulse", noise(count))
    assert main([str(path), "-o", str(tmp_path / "out"), "--no-plots"]) == 0
    assert "No candidates" in capsys.readouterr().out
    assert (tmp_path / "out" / "candidates.csv").read_text().startswith(CANDIDATE_COLUMNS)
    assert len(sps.load(tmp_path / "out").read_beam("quiet").events.table) == count


def test_searched_noise_gives_no_candidate(tmp_path):
    assert (
        main(["simulate", "-o", str(tmp_path), "--pulsars", "0", "--bursts", "0", "--rfi", "0", "--max-dm", "10"]) == 0
    )
    result = sps.search(tmp_path)
    assert sum(result.removed.values()) > 20
    assert len(result.candidates) == 0


def test_a_missing_band_warns_and_names_the_flag(burst):
    with pytest.warns(sps.SpsWarning, match="--band"):
        assert sps.search(burst).candidates["dm"].round(1).tolist() == [30]


def test_one_unreadable_beam_does_not_cost_the_others(burst, tmp_path, capsys):
    lines = burst.read_text().splitlines(keepends=True)
    burst.with_name("bad.singlepulse").write_text("".join([*lines[:4], "  1.00 oops\n", *lines[4:]]))
    assert main([str(burst.parent), "-o", str(tmp_path / "out"), *BAND_FLAGS]) == 3
    assert "bad.singlepulse, line 5:" in capsys.readouterr().err
    assert len(rows(tmp_path / "out" / "candidates.csv")) == 1
    assert main([str(burst.with_name("bad.singlepulse")), "-o", str(tmp_path / "out")]) == 2
    assert len(capsys.readouterr().err.splitlines()) == 1
    assert len(rows(tmp_path / "out" / "candidates.csv")) == 1


def test_a_flag_wins_over_the_config_file(burst, tmp_path):
    (tmp_path / "sps.toml").write_text("single_snr = 25\nmin-events = 7\n")
    arguments = [str(burst), "-o", str(tmp_path / "out"), "--config", str(tmp_path / "sps.toml"), *BAND_FLAGS]
    assert main([*arguments, "--single-snr", "15", "--position", "12:00:00", "-00:30:00"]) == 0
    settings = sps.load(tmp_path / "out").settings
    assert (settings.single_snr, settings.min_events, settings.position) == (15, 7, (180, -0.5))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"min_snrr": 7}, "did you mean 'min_snr'"), ({"band": 100}, "two different"), ({"jobs": 0}, "1 or more")],
)
def test_bad_settings_are_named(burst, options, message):
    with pytest.raises(sps.SpsError, match=message):
        sps.search(burst, **options)


def test_importing_is_light_and_silent():
    check = "import sps, sys; sps.search; print(sorted({'matplotlib', 'astropy', 'sps._vendor'} & set(sys.modules)))"
    done = subprocess.run([sys.executable, "-c", check], cwd=ROOT, capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == ("[]\n", "")


def test_a_checkout_without_kernels_says_what_to_run(burst, tmp_path):
    import shutil

    shutil.copytree(ROOT / "sps", tmp_path / "sps", ignore=shutil.ignore_patterns("*.so", "__pycache__", "_vendor"))
    done = subprocess.run(
        [sys.executable, "-m", "sps", burst], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert done.returncode == 2
    assert "pip install -e ." in done.stderr
    assert len(done.stderr.splitlines()) == 1
