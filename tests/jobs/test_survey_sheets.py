"""A survey's sheets bear its numbers, keep to its limits, and are drawn only when missing or outdated."""

import json
import re
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest
from matplotlib.figure import Figure
from PIL import Image
from rawfiles import inject, noise, write_low_band
from surveys import write_beam
from synthetic import pulse

import sps
from sps.cli import main
from sps.io.results.folder import locked
from sps.jobs import update
from sps.report.sheets import gallery, overview, sheet
from sps.report.sheets.text import answers

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def drawn(monkeypatch, tmp_path):
    """Blank sheets, whose width in pixels is the number that they bear and whose height is the DM. Lists their DMs."""
    dms = []

    def pages(subject, n_pages):
        dms.append(round(subject.candidate["dm"]))
        yield Figure((int(subject.source["id"]), dms[-1]), dpi=1)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sheet, "pages", pages)
    for plot in (overview, gallery):
        monkeypatch.setattr(plot, "pages", lambda *_: iter([Figure((1, 1), dpi=1)]))
    return dms


@pytest.fixture
def night(tmp_path):
    def write(number, snr_by_dm):
        signals = [pulse(5 + 50 * place, dm, snr) for place, (dm, snr) in enumerate(snr_by_dm.items())]
        where = {"epoch": 58000 + number, "position": (10 * number, 20)}
        return write_beam(tmp_path / f"in/{number}", f"L10000{number}_SAP0_BEAM13", *signals, **where)

    return write


def search(inputs, out="out", **options):
    return sps.search(inputs, out, jobs=1, classifier="none", **options)


def size_of(path):
    with Image.open(path) as image:
        return image.size


def on_disk(folder):
    return sorted(size_of(path) for path in folder.rglob("candidate_*.png"))


def rows_of_page(folder):
    text = re.search(r'type="application/json">(.*?)</script>', (folder / "index.html").read_text())[1]
    return json.loads(text)["candidates"]


def on_pages(top):
    """The number and DM of each sheet that the top shows, if every page has its rows' own sheets and the top's ids."""
    numbers = {round(dm): number for number, dm in sps.load(top).candidates[["id", "dm"]].tolist()}
    shown = {}
    for folder in (page.parent for page in top.rglob("index.html")):
        rows = rows_of_page(folder)
        assert [row["id"] for row in rows] == [numbers[round(row["dm"])] for row in rows]
        shown[folder] = [size_of(folder / row["sheet"].partition("?")[0]) for row in rows if "sheet" in row]
        assert shown[folder] == [(row["id"], round(row["dm"])) for row in rows if "sheet" in row]
    assert sorted(size for folder in shown.keys() - {top} for size in shown[folder]) == shown[top]
    return shown[top]


def test_the_limit_holds_across_the_survey_and_files_keep_their_pointings_ids(night):
    survey = search([night(1, {10: 40, 20: 15}), night(2, {30: 30, 40: 25})], max_sheets=3)
    top, best = survey.folder, survey.candidates[:3]
    assert (len(survey.candidates), set(best["pointing"])) == (4, {"L100001", "L100002"})
    assert on_pages(top) == on_disk(top) == [(row["id"], round(row["dm"])) for row in best]
    for number, dm, pointing, own in best[["id", "dm", "pointing", "local_id"]].tolist():
        assert size_of(top / pointing / f"plots/candidate_{own}.png") == (number, round(dm))
    assert len(list(top.glob("*/plots/overview.png"))) == 2


def test_a_survey_that_grows_or_resumes_draws_only_what_is_missing_or_outdated(night, drawn):
    inputs = [night(1, {10: 40, 20: 15}), night(2, {30: 30})]
    top = search(inputs, max_sheets=3).folder
    drawn.clear()
    (top / "L100002/plots/candidate_1.png").unlink()
    search(inputs, max_sheets=3)
    assert drawn == [30]
    drawn.clear()
    search(night(3, {40: 35}), max_sheets=3)
    assert sorted(drawn) == [30, 40]
    assert on_pages(top) == on_disk(top) == [(1, 10), (2, 40), (3, 30)]


def test_an_executor_draws_the_same_sheets(night):
    with ThreadPoolExecutor(2) as threads:
        top = search([night(1, {10: 40}), night(2, {30: 20})], executor=threads).folder
    assert on_pages(top) == on_disk(top) == [(1, 10), (2, 30)]


def test_a_file_in_the_way_of_one_pointings_plots_costs_only_them(night):
    top = search([night(1, {10: 40}), night(2, {30: 20})], plots=False).folder
    (top / "L100001/plots").write_text("mine")
    with pytest.warns(sps.SpsWarning, match="L100001: the plots could not be drawn"):
        search(night(3, {}))
    assert on_pages(top) == [(2, 30)]
    assert "could not be drawn" in (top / "index.html").read_text()


def test_growth_with_no_plots_leaves_no_sheet_with_a_wrong_number(night):
    top = search([night(1, {10: 40}), night(2, {30: 20})]).folder
    search(night(3, {40: 30}), plots=False)
    assert on_pages(top) == on_disk(top) == [(1, 10)]


def test_a_gallery_comes_and_goes_with_its_sheet(night, tmp_path):
    def repeater(number, dm, snr):
        repeats = [pulse(10 + 7 * turn, dm, snr) for turn in range(12)]
        return write_beam(tmp_path / f"in/{number}", f"L10000{number}_SAP0_BEAM13", *repeats, epoch=58000 + number)

    top = search([repeater(1, 10, 12), night(2, {})]).folder
    assert rows_of_page(top)[0]["gallery"].startswith("L100001/plots/gallery_1.png?")
    search(repeater(3, 40, 60), max_sheets=1)
    assert [path.parts[-3] for path in top.rglob("gallery_*")] == ["L100003"]


def test_a_pointing_that_was_alone_takes_the_numbers_of_the_survey_that_it_joins(night):
    search(night(1, {10: 20, 20: 15}))
    top = search([night(2, {30: 40}), night(3, {40: 30})], max_sheets=3).folder
    assert on_pages(top) == on_disk(top) == [(1, 30), (2, 40), (3, 10)]


def test_a_pointing_that_is_redone_in_its_folder_is_numbered_by_the_survey_even_in_its_summary(night, capsys):
    top = search([night(1, {10: 40}), night(2, {30: 20})]).folder
    path = night(2, {30: 20, 50: 60})
    for _ in range(2):  # the second time, nothing changes but that the sheets are removed
        assert main([str(path), "-o", "out/L100002", "--classifier", "none", "--jobs", "1"]) == 0
        assert on_pages(top) == on_disk(top) == [(1, 50), (2, 10), (3, 30)]
        assert re.findall(r"^ +(\d) +L100002\S+ +(\d+)\.", capsys.readouterr().out, re.M) == [("1", "50"), ("3", "30")]


@pytest.mark.parametrize(("folder", "number"), [("out", "3"), ("out/L100002", "2")])
def test_sps_plot_takes_the_ids_of_the_folder_that_it_is_given(night, folder, number):
    top = search([night(1, {10: 40}), night(2, {30: 20, 50: 12})], plots=False).folder
    assert main(["plot", folder, "--candidates", number, "--jobs", "1"]) == 0
    assert on_pages(top) == on_disk(top) == [(3, 50)]
    assert main(["plot", "out", "--max-sheets", "1", "--jobs", "1"]) == 0
    assert on_pages(top) == [(1, 10), (3, 50)]


def test_sps_plot_names_the_file_that_has_a_surveys_candidate(night, capsys):
    search([night(1, {10: 40}), night(2, {30: 20, 50: 12})], plots=False)
    assert main(["plot", "out", "--candidates", "3", "--jobs", "1"]) == 0
    said = capsys.readouterr()
    assert size_of(said.out.partition("candidate 3: ")[2].strip()) == (3, 50)
    assert not said.err


@pytest.mark.parametrize(
    ("words", "pairs"),
    [
        ("explain --dm 50", "1 is 2, 2 is 3"),
        ("export --to tim --candidates 2", "2 is 3"),
        ("plot --candidates 1 --jobs 1", "1 is 2"),
    ],
)
def test_a_command_in_a_pointings_folder_says_what_the_survey_calls_its_candidates(night, capsys, words, pairs):
    top = search([night(1, {10: 40}), night(2, {30: 20, 50: 12})], plots=False).folder.absolute()
    command, *flags = words.split()
    assert main([command, "out/L100002", *flags]) == 0
    assert f"On the survey's pages and sheets, {pairs}. To use those numbers, give {top}" in capsys.readouterr().err


def test_the_sheet_of_a_pulse_says_when_its_ids_are_only_its_pointings(night, monkeypatch):
    survey = search([night(1, {10: 40}), night(2, {30: 20})], plots=False)
    said = []
    monkeypatch.setattr(sheet, "pages", lambda subject, *_: said.append(dict(answers(subject))) or iter([Figure()]))
    (pulse,) = survey.pulses[survey.pulses["candidate"] == 2]
    for folder, column in (("out", "id"), ("out/L100002", "local_id")):
        assert main(["plot", folder, "--pulses", str(pulse[column]), "--jobs", "1"]) == 0
    assert said[0]["Survey"] == f"Pulse {pulse['local_id']} of pointing L100002"
    assert "the pointing's own ids" in said[1]["Survey"]


def test_an_export_warns_of_files_that_have_the_numbers_of_before_the_survey_grew(night, capsys):
    search([night(1, {10: 30}), night(2, {30: 20})], plots=False)
    assert main(["export", "out", "--to", "tim", "--candidates", "2"]) == 0
    assert "changed the ids" not in capsys.readouterr().err
    search(night(3, {40: 40}), plots=False)
    assert main(["export", "out", "--to", "tim", "--candidates", "3"]) == 0  # the same source
    assert "holds candidate_2.tim from before a search changed the ids" in capsys.readouterr().err
    assert main(["export", "out", "--to", "tim"]) == 0
    assert "changed the ids" not in capsys.readouterr().err


def test_a_pointing_can_be_drawn_while_another_run_holds_the_top(night, monkeypatch, capsys):
    top = search([night(1, {10: 40}), night(2, {30: 20})], plots=False).folder
    monkeypatch.setattr(update, "_PATIENCE", 0)
    with locked(top):
        assert main(["plot", "out/L100002", "--jobs", "1"]) == 0
    assert "another run" in capsys.readouterr().err
    assert on_disk(top) == [(2, 30)]
    assert "sheet" in rows_of_page(top / "L100002")[0]


def test_drawing_that_is_cut_short_leaves_pages_that_agree_with_the_tables(night, monkeypatch):
    top = search([night(1, {10: 40}), night(2, {30: 20})]).folder

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(sheet, "pages", interrupt)
    with pytest.raises(KeyboardInterrupt):
        search(night(2, {50: 60}))
    assert on_pages(top) == on_disk(top) == []
    assert [row["dm"] for row in rows_of_page(top)] == [50, 10]


def test_a_sheet_whose_raw_data_are_gone_is_kept_and_the_page_says_what_it_is_called(night, tmp_path, drawn):
    raw = write_low_band(tmp_path / "raw/L100001_SAP0_BEAM13.fil", inject(noise(14), 5, 30, 0.01, 20), tstart=None)
    top = search([night(1, {30: 20}), night(2, {})]).folder
    assert main(["plot", "out/L100001", "--raw", str(raw), "--jobs", "1"]) == 0
    assert sps.load(top).candidates["raw_check"].tolist() == ["seen"]
    shutil.rmtree(raw.parent)
    drawn.clear()
    repeats = [pulse(10 + 7 * turn, 40, 60) for turn in range(12)]
    search(write_beam(tmp_path / "in/3", "L100003_SAP0_BEAM13", *repeats, epoch=58003))
    assert (drawn, on_disk(top)) == ([40], [(1, 30), (1, 40)])
    assert [(row["id"], row.get("sheet_number")) for row in rows_of_page(top)] == [(1, None), (2, 1)]


def test_a_pointing_that_is_copied_out_of_its_survey_goes_back_to_its_own_numbers(night, tmp_path):
    top = search([night(1, {10: 40}), night(2, {30: 20, 50: 12})]).folder
    copy = shutil.copytree(top / "L100002", tmp_path / "copy")
    assert main(["plot", "copy", "--candidates", "1", "--jobs", "1"]) == 0
    assert on_disk(copy) == [(1, 30), (2, 50)]
