import csv
import shutil
from dataclasses import replace

import numpy as np
import pytest
from conftest import download_labels
from matplotlib.image import imsave
from synthetic import BAND, noise, pulse, scene

import sps
from sps.base.tables import with_columns
from sps.notices import Notice
from sps.report.page import write_page

pytestmark = pytest.mark.slow

EVENTS = scene(pulse(100, 30, 40), pulse(200, 9, 25), pulse(300, 50, 15))
AWKWARD = '=1+1,"</script><img src=x onerror=alert(1)><!--$name é'


def search(events, folder, **options):
    return sps.search(events, folder, band=BAND, plots=False, classifier="filters", **options)


@pytest.fixture
def three(tmp_path):
    """Candidates at DM 30, 9 and 50. The first two have sheets, 10 and 20 pixels wide."""
    result = search(EVENTS, tmp_path / "night 1")
    (result.folder / "plots").mkdir(exist_ok=True)
    for name, width in {"candidate_1": 10, "candidate_2": 20, "overview": 30}.items():
        imsave(result.folder / "plots" / f"{name}.png", np.zeros((10, width)))
    write_page(result, result.folder)
    return result


def press(page, keys):
    for key in keys.split():
        page.keyboard.press(key)


def column(page, heading):
    place = page.locator("#candidates th").all_inner_texts().index(heading) + 1
    return page.locator(f"#candidates td:nth-child({place})").all_inner_texts()


def width_of(page, selector):
    return page.locator(selector).evaluate("image => image.decode().then(() => image.naturalWidth)")


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def test_keys_step_and_label_and_the_labels_survive_a_reload(three, review, tmp_path):
    page = review(three.folder)
    press(page, "s ArrowDown u k r Control+s")
    page.reload()
    assert column(page, "Label") == ["Source", "RFI", "Unsure"]
    header, *labels = rows(download_labels(page, tmp_path / "labels.csv"))
    assert header == ["result", "candidate", "beam", "dm", "time", "label"]
    for row, candidate, label in zip(labels, three.candidates, ["source", "rfi", "unsure"], strict=True):
        assert (row[0], int(row[1]), row[2], row[5]) == ("night 1", candidate["id"], candidate["beam"], label)
        assert (float(row[3]), float(row[4])) == pytest.approx((candidate["dm"], candidate["time"]), abs=1e-5)


def test_a_copied_folder_shows_each_sheet_or_how_to_draw_it(three, review, tmp_path):
    page = review(shutil.move(three.folder, tmp_path / "it's moved"))
    assert width_of(page, "#sheet img") == 10
    page.click("#candidates tbody tr:nth-child(2)")
    assert width_of(page, "#sheet img") == 20
    press(page, "j")
    assert page.inner_text("#sheet code") == f"sps plot '{tmp_path}/it'\\''s moved' --candidates 3"
    press(page, "o s")
    assert width_of(page, "#overview img") == 30
    assert page.inner_text("#tally") == "0 of 3 labelled"
    stages = page.inner_text("#stages")
    assert all(f"{count:,}\tremoved: {reason.label}" in stages for reason, count in three.removed.items())


def test_labels_follow_their_candidates_when_a_new_search_renumbers_them(three, review, tmp_path):
    page = review(three.folder)
    press(page, "s r u")
    saved = download_labels(page, tmp_path / "labels.csv")
    with pytest.warns(sps.SpsWarning, match="is kept as"):  # the fixture's own pictures
        search(scene(pulse(400, 30, 60), pulse(300, 50, 15)), three.folder)
    page.reload()
    assert (column(page, "DM"), column(page, "Label")) == (["30.00", "50.00"], ["", "Unsure"])

    page.evaluate("localStorage.clear()")
    page.reload()
    page.set_input_files("#load-file", saved)
    page.wait_for_selector("text=Loaded 1 label; skipped 2 rows")
    assert column(page, "Label") == ["", "Unsure"]


def test_the_table_sorts_by_number_and_filters_without_labelling(three, review):
    write_page(replace(three, candidates=with_columns(three.candidates, known_source=["", "Crab", ""])), three.folder)
    page = review(three.folder)
    for expected in (["9.00", "30.00", "50.00"], ["50.00", "30.00", "9.00"]):
        page.click("th:has-text('DM')")
        assert column(page, "DM") == expected
    for query, expected in {"dm > 10 snr<30": ["3"], "dm=30": ["1"], "CRAB": ["2"], "sure": []}.items():
        page.fill("#filter", "")
        page.keyboard.type(query)
        assert column(page, "#") == expected
    page.fill("#filter", "")
    page.select_option("#only", "new")
    assert (column(page, "#"), column(page, "Label")) == (["3", "1"], ["", ""])


def test_labelling_the_unlabelled_skips_none_and_can_be_undone(three, review):
    page, other_tab = review(three.folder), review(three.folder)
    page.select_option("#only", "unlabelled")
    press(page, "r r")
    assert (column(page, "#"), page.inner_text("#title")) == (["3"], "Candidate 3")
    other_tab.wait_for_selector("text=2 of 3 labelled")
    press(page, "z")
    assert (column(page, "#"), page.inner_text("#title")) == (["2", "3"], "Candidate 2")


def test_names_stay_text_in_the_page_and_in_the_csv(review, tmp_path):
    result = search({AWKWARD: EVENTS}, tmp_path / "@<b>")
    write_page(replace(result, notices=(Notice(AWKWARD),)), result.folder)
    page = review(result.folder)
    assert page.locator("img, b").count() == 0
    assert [page.text_content(place) for place in ("h1", "dd", "#problems")] == ["@<b>", AWKWARD, AWKWARD]
    press(page, "s")
    saved = download_labels(page, tmp_path / "labels.csv")
    assert rows(saved)[1][:3] == ["'@<b>", "1", "'" + AWKWARD]
    press(page, "z")
    page.set_input_files("#load-file", saved)
    page.wait_for_selector("text=1 of 3 labelled")


def test_a_browser_that_keeps_nothing_says_so_and_still_gives_the_labels(three, review, tmp_path):
    page = review(three.folder)
    page.evaluate("() => { Storage.prototype.setItem = () => { throw new Error('full'); }; }")
    press(page, "r")
    assert "not keeping labels" in page.inner_text("#notice")
    assert rows(download_labels(page, tmp_path / "labels.csv"))[1][5] == "rfi"


def test_with_no_candidates_the_page_says_so_and_shows_the_overview(review, tmp_path):
    page = review(search(noise(1000), tmp_path).folder)
    press(page, "j s z n o f f")
    assert page.inner_text("#empty") == "This search found no candidates."
    assert page.is_visible("#stages")
    assert "1,000\tevents in 1 beam" in page.inner_text("#stages")


def test_of_500_candidates_the_selected_one_stays_in_view_beside_its_sheet(three, review):
    many = with_columns(np.resize(three.candidates, 500), id=np.arange(1, 501), time=np.arange(500))
    write_page(replace(three, candidates=many), three.folder)
    page = review(three.folder)
    for keys, number in (("End PageUp k", 489), ("Home j", 2)):
        press(page, keys)
        row, sheet = page.locator("[aria-current]").bounding_box(), page.locator("#sheet").bounding_box()
        assert page.inner_text("#title") == f"Candidate {number}"
        assert 100 < row["y"] < 630
        assert row["x"] + row["width"] <= sheet["x"] < 600
    assert page.evaluate("document.documentElement.scrollWidth") == 1366


def test_what_is_known_of_a_candidates_place_and_match_is_shown(three, review):
    nan = np.nan
    known = with_columns(
        three.candidates,
        dm=[30, 900, 50],
        evidence=["period", "", ""],
        gl=[184.557, 10, nan],
        gb=[-5.784, 60, nan],
        dm_galaxy=[130, 25, nan],
        known_source=["B0531+21", "", ""],
        known_dm=[56.77, nan, nan],
        known_period=[0.0333924, nan, nan],
        known_separation=[0.05, nan, nan],
        nearest_known=["", "B0525+21", ""],
        beam_radius=[0.2, 1.5, nan],
        fit_ra=[83.63308, nan, nan],
        fit_dec=[-22.0145, nan, nan],
        fit_major=[0.02, nan, nan],
        fit_minor=[0.005, nan, nan],
        fit_angle=[40, nan, nan],
    )
    write_page(replace(three, candidates=known), three.folder)
    page = review(three.folder)
    arcmin, arcsec, minus, times = "\N{PRIME}", "\N{DOUBLE PRIME}", "\N{MINUS SIGN}", "\N{MULTIPLICATION SIGN}"
    assert page.locator("dd").all_inner_texts() == [
        "period",
        f"05:34:31.9 {minus}22:00:52 ± 1.2{arcmin} {times} 18{arcsec} at 40°",
        f"184.56°, {minus}5.78°",
        "130.0",
        f"DM 56.77, P 0.0333924 s, 3.0{arcmin} away",
    ]
    page.select_option("#only", "excess")
    assert page.locator("dd").all_inner_texts() == ["10.00°, +60.00°", "25.0 ▲ 875 beyond it", "B0525+21", "1.5°"]
    press(page, "t")
    assert [column(page, name) for name in ("DM", "DM excess", "b (°)")] == [["▲ 900.0"], ["875"], ["60.0"]]


def test_training_is_offered_only_for_labels_that_it_can_use(three, review, tmp_path):
    page = review(three.folder)
    for key, is_offered in (("u", False), ("r", True)):
        press(page, key)
        download_labels(page, tmp_path / "labels.csv")
        assert page.is_visible("#advice code") == is_offered
    listed = {"time": [10.0], "dm": [30.0], "snr": [20.0], "width": [0.01]}
    page = review(search(listed, tmp_path / "list", clustered=True).folder)
    assert "cannot learn" in page.inner_text("#caveat")
    press(page, "s")
    download_labels(page, tmp_path / "labels.csv")
    assert "cannot learn" in page.inner_text("#advice")
