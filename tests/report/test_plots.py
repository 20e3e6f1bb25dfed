import csv
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import synthetic
from drawn import panels, points, words
from matplotlib.figure import Figure
from matplotlib.image import imread
from rawfiles import inject, noise, write_low_band
from surveys import write_survey

import sps
from sps.base.tables import CANDIDATE, EVENT, Rejection, table_of
from sps.cli import main
from sps.io.results.store import pulse_chunks
from sps.report.sheets import overview, sheet
from sps.report.sheets.drawing import chosen

pytestmark = pytest.mark.slow

OPTIONS = {"band": (119.5, 151), "classifier": "none", "jobs": 1}
EVENTS = synthetic.scene(synthetic.pulse(9, 10, 40), synthetic.pulse(5, 30, 20), synthetic.pulse(300, 1, 12))


def listed(folder):
    return sorted(path.name for path in (folder / "plots").glob("*"))


def column(path, name):
    with path.open(newline="") as file:
        return [row[name] for row in csv.DictReader(file)]


@pytest.fixture
def quick(monkeypatch):
    """Blank pages, for tests of which files are written. Returns the subjects of the sheets."""
    subjects = []

    def pages(subject, n_pages):
        subjects.append(subject)
        yield Figure((1, 1))

    monkeypatch.setattr(sheet, "pages", pages)
    monkeypatch.setattr(overview, "pages", lambda *_: iter([Figure((1, 1))]))
    return subjects


def test_workers_draw_what_the_page_shows_without_pyplot(tmp_path):
    path = synthetic.write_singlepulse(tmp_path / "in.singlepulse", EVENTS)
    code = "import sps, sys; sps.search(*sys.argv[1:], band=(119.5, 151), jobs=2)"
    code += "; print('matplotlib.pyplot' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", code, path, tmp_path], capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == ("False\n", "")
    assert listed(tmp_path) == ["candidate_1.png", "candidate_2.png", "overview.png"]
    for name in listed(tmp_path):
        assert f"plots/{name}" in (tmp_path / "index.html").read_text()
        assert imread(tmp_path / "plots" / name).shape[1] == 1600


def test_a_pdf_has_a_page_for_each_pulse_even_in_threads(tmp_path):
    events = synthetic.scene(synthetic.pulse(9, 10, 40), synthetic.pulse(99, 10, 20))
    with ThreadPoolExecutor(2) as threads:
        result = sps.search(events, tmp_path, plot_format="pdf", executor=threads, **OPTIONS)
    assert not result.warnings
    assert listed(tmp_path) == [
        f"{stem}.{kind}" for stem in ("candidate_1", "gallery_1", "overview") for kind in ("pdf", "png")
    ]
    assert len(re.findall(rb"/Type /Page\b", (tmp_path / "plots/candidate_1.pdf").read_bytes())) == 2


def test_the_overview_puts_each_pulse_under_its_reason(tmp_path):
    result = sps.search(EVENTS, tmp_path, plots=False, **OPTIONS)
    survey = overview.overview_of(
        result, lambda: (part for chunk in pulse_chunks(tmp_path) for part in np.array_split(chunk, 7))
    )
    assert {reason: survey.counts[reason].sum() for reason in result.removed} == result.removed
    shown = panels(next(overview.pages(survey)))
    assert points(shown["kept"], "candidates").tolist() == [[5, 30], [9, 10]]
    assert set(shown) == {"kept", "counts", *(reason.name.lower() for reason in result.removed)}
    axes = shown[Rejection.LOW_DM.name.lower()]
    counts = axes.images[0].get_array().filled(0)
    ((row, place),) = np.argwhere(counts)
    at = axes.transData.inverted().transform(axes.transAxes.transform(np.add([place, row], 0.5) / counts.shape[::-1]))
    assert at.tolist() == [pytest.approx(300, abs=5), pytest.approx(1, abs=1)]


def test_there_is_an_overview_even_of_nothing(tmp_path):
    result = sps.search(np.zeros(0, EVENT), tmp_path, **OPTIONS)
    assert listed(tmp_path) == ["overview.png"]
    assert "No events" in words(next(overview.pages(overview.overview_of(result, lambda: pulse_chunks(tmp_path)))))


def test_the_limits_bound_the_sheets_of_a_beam_and_of_all():
    candidates = table_of(CANDIDATE, 120, id=np.arange(1, 121), beam=["a"] * 20 + list(map(str, range(100))))
    assert chosen(candidates, sps.Settings())["id"].tolist() == [*range(1, 11), *range(21, 61)]
    assert not len(chosen(candidates, sps.Settings(max_sheets=0)))


@pytest.mark.parametrize(("plots", "left"), [(True, ["candidate_1.png", "overview.png"]), (False, [])])
def test_a_new_search_removes_its_own_old_plots_and_no_others(tmp_path, quick, plots, left):
    sps.search(EVENTS, tmp_path, plot_format="pdf", **OPTIONS)
    theirs = ["candidate_2.png.bak", "candidate_2_best.png", "notes.txt"]
    for name in theirs:
        (tmp_path / "plots" / name).touch()
    result = sps.search(EVENTS, tmp_path, plots=plots, max_sheets=1, **OPTIONS)
    assert listed(tmp_path) == sorted(theirs + left)
    assert len(result.candidates) == 2


def test_a_plot_that_no_search_made_is_never_lost(tmp_path):
    (tmp_path / "plots").mkdir()
    (tmp_path / "plots/overview.png").write_text("mine")
    with pytest.raises(sps.InputError, match=r"overview\.png.*would be lost"):
        sps.search(EVENTS, tmp_path, plots=False, **OPTIONS)
    assert (tmp_path / "plots/overview.png").read_text() == "mine"


@pytest.mark.filterwarnings("ignore:.*candidate_1 could not be drawn")
def test_a_sheet_that_fails_costs_a_warning_and_nothing_else(tmp_path, quick, monkeypatch, capsys):
    blank = sheet.pages
    monkeypatch.setattr(sheet, "pages", lambda s, *rest: blank(s, *rest) if s.candidate["id"] > 1 else 1 / 0)
    result = sps.search(EVENTS, tmp_path / "one", **OPTIONS)
    assert result.warnings == ("candidate_1 could not be drawn: ZeroDivisionError: division by zero",)
    assert listed(tmp_path / "one") == ["candidate_2.png", "overview.png"]
    assert "could not be drawn" in (tmp_path / "one/index.html").read_text()
    assert main(["plot", str(tmp_path / "one"), "--jobs", "1"]) == 3
    assert "candidate_1 could not be drawn" in capsys.readouterr().err
    survey = sps.search(write_survey(tmp_path / "in"), tmp_path / "many", jobs=1)
    assert any(note.startswith("L100003: candidate_1 could not be drawn") for note in survey.warnings)


def test_a_file_in_the_way_of_the_plots_costs_only_them(tmp_path, quick):
    (tmp_path / "plots").write_text("mine")
    with pytest.warns(sps.SpsWarning, match="the plots could not be drawn"):
        result = sps.search(EVENTS, tmp_path, **OPTIONS)
    assert (len(result.candidates), len(result.warnings)) == (2, 1)
    assert main(["plot", str(tmp_path)]) == 2
    assert (tmp_path / "plots").read_text() == "mine"


def test_sps_plot_draws_the_candidates_asked_for(tmp_path, quick, capsys):
    sps.search(EVENTS, tmp_path, plots=False, max_sheets=1, **OPTIONS)
    before = (tmp_path / "sps.h5").read_bytes()
    assert main(["plot", str(tmp_path), "--candidates", "2", "--jobs", "1"]) == 0
    assert listed(tmp_path) == ["candidate_2.png", "overview.png"]
    assert "plots/candidate_2.png" in (tmp_path / "index.html").read_text()
    assert (tmp_path / "sps.h5").read_bytes() == before
    assert main(["plot", str(tmp_path), "--candidates", "3"]) == 2
    assert main(["plot", str(tmp_path / "plots")]) == 2
    assert "no candidate 3" in capsys.readouterr().err


def test_raw_data_that_come_later_fill_the_tables_and_renew_the_sheets(tmp_path, quick, capsys):
    out, raw = tmp_path / "out", write_low_band(tmp_path / "raw/x.fil", inject(noise(14), 5, 30, 0.01, 20))
    sps.search(EVENTS, out, plot_format="pdf", **OPTIONS)
    quick.clear()
    assert main(["plot", str(out), "--raw", str(raw), "--candidates", "2", "--plot-format", "png", "--jobs", "1"]) == 0
    assert [subject.raw.paths for subject in quick] == [[raw], [raw]]
    assert len(listed(out)) == 6
    assert column(out / "candidates.csv", "raw_check") == ["absent", "seen"]
    assert float(column(out / "pulses.csv", "raw_time")[0]) == pytest.approx(5, abs=0.003)
    assert sps.load(out).candidates["raw_check"].tolist() == ["absent", "seen"]
    assert '"raw_check":"seen"' in (out / "index.html").read_text()

    raw.write_bytes(b"damaged")
    assert main(["plot", str(out), "--jobs", "1"]) == 0
    assert "x.fil" in capsys.readouterr().err
    assert (quick[-1].raw, quick[-1].raw_lost) == (None, True)


def test_sps_plot_takes_the_ids_of_a_survey_and_updates_its_tables(tmp_path, quick):
    out = tmp_path / "out"
    before = sps.search(write_survey(tmp_path / "in"), out, plots=False, jobs=1)
    (wanted,) = before.candidates[before.candidates["local_id"] == 2]
    raw = write_low_band(tmp_path / f"raw/{wanted['beam']}.fil", noise(1), tstart=None)
    assert main(["plot", str(out), "--candidates", str(wanted["id"]), "--raw", str(raw), "--jobs", "1"]) == 0
    assert listed(out / wanted["pointing"]) == ["candidate_2.png", "overview.png"]
    assert len(quick) == 1
    after = sps.load(out)
    assert after.candidates["id"].tolist() == before.candidates["id"].tolist()
    assert np.isfinite(after.pulses["raw_time"]).any()
    assert any(column(out / "pulses.csv", "raw_time"))
    assert len(set(after.warnings)) == len(after.warnings)
