"""The page at the top of a survey, in a browser."""

import shlex
from dataclasses import replace

import numpy as np
import pytest
from conftest import download_labels
from surveys import write_beam, write_survey
from synthetic import pulse
from test_review_page import column, press, rows

import sps
from sps.base.tables import with_columns
from sps.cli import main
from sps.report.page import write_survey_page
from sps.train.labels import read_labels

pytestmark = pytest.mark.slow

OPTIONS = {"plots": False, "jobs": 1, "classifier": "filters"}


@pytest.fixture
def survey(tmp_path):
    """1 is at DM 30 in L100002 and, fainter, in L100001. 2 is at DM 30 in L100003, and 3 at DM 45 in L100001."""
    return sps.search(write_survey(tmp_path / "in"), tmp_path / "all nights", **OPTIONS)


def learnt(path, folder):
    found = []
    for result, ids, is_source in read_labels(path, sps.load(folder)):
        dms = result.pulses["dm"][np.isin(result.pulses["id"], ids)]
        found += [(result.folder.name, round(dm), label) for dm, label in zip(dms, is_source.tolist(), strict=True)]
    return sorted(found)


def test_one_file_has_the_labels_of_the_top_and_of_the_pointings_and_the_command_shown_trains(
    survey, review, tmp_path, monkeypatch
):
    page = review(survey.folder)
    press(page, "s u")
    page.click("#facts a:text('L100001')")
    assert (page.inner_text("#title"), column(page, "#")) == ("Candidate 3", ["1", "3"])
    press(page, "r k s")
    page.click("#up")
    assert column(page, "Label") == ["Source", "Unsure", "RFI"]
    assert "L100001 (S/N 15.0, labelled Source)" in page.inner_text("#facts")
    saved = download_labels(page, tmp_path / "all nights-labels.csv")
    assert [(row[0][-7:], row[1]) for row in rows(saved)[1:]] == [
        ("L100002", "1"), ("L100001", "1"), ("L100003", "2"), ("L100001", "3")
    ]  # fmt: skip
    assert learnt(saved, survey.folder) == [("L100001", 30, True), ("L100001", 45, False), ("L100002", 30, True)]
    monkeypatch.chdir(tmp_path)
    assert main([*shlex.split(page.inner_text("#advice code"))[1:], "--trees", "1"]) == 0


def test_labels_stay_with_their_sightings_as_the_survey_grows(survey, review, tmp_path):
    page = review(survey.folder)
    press(page, "s r")
    saved = download_labels(page, tmp_path / "labels.csv")
    with saved.open("a") as file:  # as the page of a pointing wrote it before it had the survey's numbers
        file.write(f"L100001,2,L100001_SAP0_BEAM14,45,{survey.candidates['time'][2]:.6f},rfi\n")
    # A brighter sighting of candidate 2, and a new source above them all.
    signals = pulse(100, 30, 22), pulse(200, 10, 90)
    night = write_beam(tmp_path / "later", "L100004_SAP0_BEAM13", *signals, position=(180, 50), epoch=58004)
    sps.search(night, survey.folder, **OPTIONS)
    page.reload()
    assert column(page, "Label") == ["", "Source", "(RFI)", ""]
    page.evaluate("localStorage.clear()")
    page.reload()
    page.set_input_files("#load-file", saved)
    page.wait_for_selector("text=Loaded 3 labels")
    assert column(page, "Label") == ["", "Source", "(RFI)", "RFI"]
    assert learnt(saved, survey.folder) == [("L100001", 45, False), ("L100002", 30, True), ("L100003", 30, False)]


def test_a_click_on_the_map_opens_the_candidate_there_and_the_overview_links_the_pointings(survey, review):
    page = review(survey.folder)
    press(page, "m")
    box = page.locator("#sky-map").bounding_box()
    # All are at one RA, and from Dec 20 to 50 they fill nine tenths of the frame. Candidate 2 is the northern one.
    page.mouse.click(box["x"] + (box["width"] + 44) / 2, box["y"] + 10 + 0.05 * (box["height"] - 36))
    assert (page.is_visible("#sky"), page.inner_text("#title")) == (False, "Candidate 2")
    press(page, "o")
    assert "L100003\t12:00:00.0 +50:00:00\t2" in page.inner_text("#pointings")
    page.click("#pointings a:text('L100003')")
    assert (page.inner_text("h1"), column(page, "#")) == ("L100003", ["2"])


def test_of_10000_candidates_few_rows_exist_and_every_one_can_be_reached(survey, review):
    ids = np.arange(1, 10_001)
    many = with_columns(np.resize(survey.candidates, len(ids)), id=ids, time=ids, peak_snr=ids / 10)
    write_survey_page(replace(survey, candidates=many), survey.folder, {})
    page = review(survey.folder)
    page.locator("#rows").evaluate("view => { view.scrollTop = 27 * 5000; }")
    page.wait_for_selector("#candidates td:text-is('5003')")
    box = page.locator("#candidates thead").bounding_box()
    page.mouse.click(box["x"] + 20, page.locator("#rows").bounding_box()["y"] + box["height"] + 10)
    assert page.inner_text("#title") == "Candidate 5001"
    press(page, "End k r")
    assert (column(page, "#")[-2:], column(page, "Label")[-2:]) == (["9999", "10000"], ["RFI", ""])
    assert page.locator("#candidates tr").count() < 100
    page.click("th:has-text('Peak S/N')")
    page.fill("#filter", "time<=700")
    assert column(page, "#")[:2] == ["700", "699"]
    assert {"Time (s)", "Width (ms)"} <= set(page.locator("#candidates th").all_inner_texts())
