import csv
import shutil
import subprocess
import sys

import numpy as np
import pytest
from conftest import ROOT
from photons import CHANNEL_WIDTH, FREQS, SAMPLE_TIME, SEFD, add, noise
from rawfiles import START, write_filterbank

import sps
from sps.cli import main
from sps.io.results.folder import locked

TIMES = (0.5, 1.3)
SEARCH = ["--no-plots", "--jobs", "1", "--dm-range", "0", "200"]
PROMISED = [
    "pulse",
    "candidate",
    "time",
    "mjd",
    "dm",
    "width",
    "scattering",
    "freq_peak",
    "bandwidth",
    "snr",
    "fluence",
    "n_components",
    "drift",
]


def spectra(seed=0):
    data = noise(seed, 2.0)
    return data, [add(data, time) for time in TIMES]


def write(path, seed=0, **keys):
    return write_filterbank(path, spectra(seed)[0], fch1=FREQS[0], foff=-CHANNEL_WIDTH, tsamp=SAMPLE_TIME, **keys)


def run(*words):
    return main(list(map(str, words)))


def table(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def out(tmp_path):
    assert run(write(tmp_path / "=obs.fil"), "-o", tmp_path / "out", *SEARCH) == 0
    return tmp_path / "out"


@pytest.mark.slow
def test_the_command_writes_tables_and_figures_and_the_function_gives_the_same_rows(out, capsys):
    assert run("fit", out, "--sefd", SEFD, "--jobs", 2, "--plot-format", "pdf") == 0
    assert "Fitted 2 bursts\n" in capsys.readouterr().out
    rows = table(out / "bursts.csv")
    assert list(rows[0])[: len(PROMISED)] == PROMISED
    assert {row["pulse"] for row in rows} <= {row["id"] for row in table(out / "pulses.csv")}
    assert not rows[0]["beam"].startswith("=")
    for row, time, fluence in zip(rows, TIMES, spectra()[1], strict=True):
        assert (float(row["mjd"]) - START) * 86400 == pytest.approx(float(row["time"]), abs=2e-5)
        assert float(row["time"]) == pytest.approx(time, abs=0.001)
        assert float(row["fluence"]) == pytest.approx(fluence, rel=0.15)
        assert all((out / "plots" / f"burst_{row['pulse']}.{suffix}").stat().st_size for suffix in ("png", "pdf"))
    assert [row["fluence"] for row in table(out / "components.csv")] == [row["fluence"] for row in rows]

    result = sps.load(out)
    bursts, components = sps.fit(result, sefd=SEFD, jobs=1, return_components=True)
    assert bursts["dm"] == pytest.approx([float(row["dm"]) for row in rows], rel=1e-6)
    assert components["pulse"].tolist() == bursts["pulse"].tolist()
    assert str(result.to_table(bursts)["fluence_error"].unit) == "Jy ms"

    assert run("fit", out, "--no-plots", "--jobs", 1) == 0
    assert "give --sefd" in capsys.readouterr().err
    assert {row["fluence"] + row["peak_flux_error"] for row in table(out / "bursts.csv")} == {""}
    assert not list((out / "plots").glob("burst_*"))


def test_spectra_in_memory_are_fitted():
    result = sps.search(sps.Spectra(spectra()[0], FREQS, SAMPLE_TIME), dm_range=(0, 200))
    bursts = sps.fit(result)
    assert bursts["time"] == pytest.approx(TIMES, abs=0.001)
    assert np.isnan([bursts["mjd"], bursts["fluence"]]).all()


def test_a_search_without_candidates_gives_an_empty_table():
    bursts = sps.fit(sps.search(sps.Spectra(noise(0), FREQS, SAMPLE_TIME), dm_range=(0, 200), single_snr=10))
    assert (len(bursts), list(bursts.dtype.names[: len(PROMISED)])) == (0, PROMISED)


@pytest.mark.slow
def test_events_of_another_program_are_fitted_in_their_raw_data():
    result = sps.search(ROOT / "data" / "example", jobs=1)
    bursts = sps.fit(result, candidates=[1], jobs=1)
    assert len(bursts) == result.candidates["n_pulses"][0]
    assert np.mean(abs(bursts["dm"] - 23.4) < 3 * bursts["dm_error"]) >= 0.85


def test_a_survey_has_its_own_ids_and_sets_its_table_aside_when_it_grows(tmp_path):
    files = [write(tmp_path / f"night{night}.fil", night, tstart=START + night) for night in (1, 2, 3)]
    survey = tmp_path / "survey"
    assert run(*files[:2], "-o", survey, *SEARCH) == 0
    assert run("fit", survey, "--no-plots", "--jobs", 1) == 0
    rows, pulses = table(survey / "bursts.csv"), {row["id"]: row for row in table(survey / "pulses.csv")}
    assert len({row["pulse"] for row in rows}) == 4
    for row in rows:
        assert all(row[name] == pulses[row["pulse"]][name] for name in ("candidate", "pointing"))
        assert float(row["mjd"]) == pytest.approx(float(pulses[row["pulse"]]["mjd"]), abs=1e-7)
    assert run(*files, "-o", survey, *SEARCH) == 0
    assert not (survey / "bursts.csv").exists()
    assert table(survey / "bursts.kept-1.csv") == rows


def test_a_survey_that_has_lost_some_raw_data_fits_the_rest_and_keeps_its_earlier_table(tmp_path):
    files = [write(tmp_path / f"night{night}.fil", night, tstart=START + night) for night in (1, 2)]
    survey = tmp_path / "survey"
    assert run(*files, "-o", survey, *SEARCH) == 0
    assert run("fit", survey, "--no-plots", "--jobs", 1) == 0
    files[0].unlink()
    assert run("fit", survey, "--no-plots", "--jobs", 1) == 3
    assert (len(table(survey / "bursts.csv")), len(table(survey / "bursts.kept-1.csv"))) == (2, 4)


def test_a_later_search_leaves_no_stale_fit_and_loses_none(out, capsys):
    assert run("fit", out, "--jobs", 1) == 0
    rows = table(out / "bursts.csv")
    assert run(out.parent / "=obs.fil", "-o", out, *SEARCH) == 0
    assert table(out / "bursts.csv") == rows
    assert run(out.parent / "=obs.fil", "-o", out, *SEARCH[:-1], 300) == 0
    assert "has the ids of an earlier search" in capsys.readouterr().err
    assert not [*out.glob("bursts.csv"), *out.glob("components.csv"), *out.glob("plots/burst_*")]
    assert table(out / "bursts.kept-1.csv") == rows


def test_raw_data_that_have_moved_cost_no_table_and_can_be_given_again(out, capsys):
    assert run("fit", out, "--no-plots", "--jobs", 1) == 0
    rows = table(out / "bursts.csv")
    (out.parent / "archive").mkdir()
    shutil.move(out.parent / "=obs.fil", out.parent / "archive")
    assert run("fit", out, "--no-plots") == 2
    assert "--raw" in capsys.readouterr().err
    assert table(out / "bursts.csv") == rows
    assert run("fit", out, "--no-plots", "--jobs", 1, "--raw", out.parent / "archive") == 0
    assert table(out / "bursts.csv") == rows


def test_bad_requests_are_refused_and_a_users_table_is_kept(out, capsys):
    for words in (["--sefd", "0"], ["--sefd", "nan"], ["--candidates", "9"]):
        assert run("fit", out, *words) == 2
    assert run("fit", out.parent) == 2
    with locked(out):
        assert run("fit", out) == 2
    assert not (out / "bursts.csv").exists()
    with pytest.raises(sps.SpsError, match="is not a result"):
        sps.fit(out)
    (out / "bursts.csv").write_text("mine")
    assert run("fit", out, "--no-plots", "--jobs", 1) == 0
    assert (out / "bursts.kept-1.csv").read_text() == "mine"


def test_a_search_does_not_load_scipy(tmp_path):
    words = [str(write(tmp_path / "obs.fil")), "-o", str(tmp_path / "out"), *SEARCH]
    code = f"import sys; from sps.cli import main; sys.exit(main({words!r}) or 'scipy' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT, capture_output=True)


def test_frb_180417_is_fitted_at_its_known_dm(shared):
    (burst,) = sps.fit(sps.search(shared / "real" / "askap" / "28.fil", jobs=1), jobs=1)
    assert abs(burst["dm"] - 475) < 3 * burst["dm_error"] < 1.5
    assert (burst["n_components"], burst["flag"]) == (1, "")
