"""The sheet of any pulse, a repeater's gallery, and sheets as figures."""

import shutil

import numpy as np
import pytest
import synthetic
from conftest import ROOT
from drawn import image, letters, panels, part, points, words
from rawfiles import inject, noise, write_low_band
from surveys import contents, write_survey

import sps
from sps.base.tables import SURVEY_CANDIDATE, Rejection, table_of
from sps.cli import main
from sps.errors import SpsError
from sps.report.sheets import gallery
from sps.report.sheets.figures import figure_of
from sps.report.sheets.subject import subjects_of

pytestmark = pytest.mark.slow

OPTIONS = {"band": (119.5, 151), "classifier": "none", "jobs": 1, "plots": False}


def id_of(result, time, dm, beam=0):
    pulses = result.read_beam(result.beams[beam]).pulses
    near = (abs(pulses["time"] - time) < 0.05) & (abs(pulses["dm"] - dm) < 0.2)
    return result.store.summaries[beam].first_pulse + int(np.argmax(pulses["snr"] * near))


@pytest.fixture(scope="module")
def raw(tmp_path_factory):
    data = inject(inject(noise(14), 5, 30, 0.01, 30), 2, 30, 0.01, 15)
    return write_low_band(tmp_path_factory.mktemp("raw") / "x.fil", data)


def test_a_rejected_pulse_has_its_reason_its_events_and_its_waterfall_though_no_candidate_led_to_the_raw_data(raw):
    result = sps.search(synthetic.scene(synthetic.pulse(5, 30, 28)), min_dm=40, raw=raw, **OPTIONS)
    assert not result.raw_files
    number = id_of(result, 5, 30)
    figure = figure_of(result, pulse=number)
    assert {f"Pulse {number}", "Rejected: DM too low", "✓ Seen in the raw data"} <= set(words(figure))
    assert part(figure, "Why").get_text() == "Its DM is 30, and --min-dm is 40."
    assert points(panels(figure)["h"], "snr")[:, 1].max().round() == 28
    values, time, _ = image(panels(figure)["i"])
    assert abs(time[np.nansum(values, axis=0).argmax()]) < 4  # ms
    assert not len(result.candidates)


def test_plot_draws_only_the_pulses_and_the_next_search_removes_them(raw, tmp_path, capsys):
    events = synthetic.scene(synthetic.pulse(5, 30, 28))
    result = sps.search(events, tmp_path, **OPTIONS)
    before = {path: data for path, data in contents(tmp_path).items() if not path.name.startswith(".")}
    n_pulses = result.totals["n_pulses"][0]
    assert main(["plot", str(tmp_path), "--pulses", "0", str(n_pulses)]) == 2
    assert f"there is no pulse {n_pulses}: the ids run from 0 to {n_pulses - 1}" in capsys.readouterr().err
    assert not (tmp_path / "plots").exists()

    assert main(["plot", str(tmp_path), "--pulses", "0", "--raw", str(raw), "--plot-format", "pdf"]) == 0
    assert sorted(path.name for path in (tmp_path / "plots").iterdir()) == ["pulse_0.pdf", "pulse_0.png"]
    assert before.items() <= contents(tmp_path).items()
    sps.search(events, tmp_path, **OPTIONS)
    assert not list(tmp_path.glob("plots/*"))


def test_in_a_survey_pulses_and_candidates_go_by_its_numbers(tmp_path):
    survey = sps.search(write_survey(tmp_path / "in"), tmp_path / "out", classifier="none", plots=False, jobs=1)
    (pulse,) = survey.pulses[survey.pulses["pointing"] == "L100003"]
    figure = figure_of(survey, pulse=pulse)
    assert {f"Pulse {pulse['id']}", f"In candidate {pulse['candidate']}"} <= set(words(figure))
    assert part(figure, "Survey").get_text() == f"Pulse {pulse['local_id']} of pointing L100003"
    figure = figure_of(survey, pulse["candidate"])
    assert {f"Candidate {pulse['candidate']}", "L100003_SAP0_BEAM13"} <= set(words(figure))

    rejected = pulse["id"] + 1
    own = survey.pointings["L100003"].read_beam(pulse["beam"]).pulses[pulse["local_id"] + 1]
    assert own["rejection"] == Rejection.FEW_EVENTS
    assert part(figure_of(survey, pulse=rejected), "Time").get_text() == f"{own['time']:.4f} s"
    assert main(["plot", str(tmp_path / "out"), "--pulses", str(rejected)]) == 0
    assert (tmp_path / f"out/plots/pulse_{rejected}.png").exists()


def test_a_result_with_no_folder_or_an_old_store_gives_every_figure(tmp_path):
    unsaved = sps.search(synthetic.scene(synthetic.pulse(5, 30, 28)), **OPTIONS)
    assert points(panels(figure_of(unsaved))["kept"], "candidates").tolist() == [[5, 30]]
    assert "Candidate 1" in words(figure_of(unsaved, unsaved.candidates[0]))
    old = sps.load(shutil.copy(ROOT / "tests/fixtures/format1/result.h5", tmp_path))
    figure = figure_of(old, pulse=6)
    assert (letters(figure), part(figure, "Why").get_text()) == ("aeh", "Its S/N is 6.8, and --min-snr is 7.")
    for bad in ({"candidate": 2}, {"pulse": -1}, {"pulse": 1.5}, {"candidate": 1, "pulse": 1}):
        with pytest.raises(SpsError):
            figure_of(unsaved, **bad)


def gallery_of(result):
    return list(gallery.pages(subjects_of(result, result.candidates[:1], 1)[0]))


def of_kind(figure, gid):
    return figure.findobj(lambda artist: artist.get_gid() == gid)


def test_a_gallery_has_each_bursts_waterfall_or_else_its_curve(raw):
    pulses = synthetic.pulse(5, 30, 28), synthetic.pulse(2, 30, 15), synthetic.pulse(300, 30, 20)
    result = sps.search(synthetic.scene(*pulses), raw=raw, **OPTIONS)
    (figure,) = gallery_of(result)
    expected = [f"{id_of(result, time, 30)}: {time:.3f} s" for time in (2, 5, 300)]
    assert [text.get_text() for text in of_kind(figure, "pulse")] == expected
    profiles = [np.nansum(tile.get_array().filled(np.nan), axis=0) for tile in of_kind(figure, "waterfall")]
    assert [profile.argmax() - (len(profile) - 1) / 2 for profile in profiles] == pytest.approx([0, 0], abs=1.5)
    assert len(of_kind(figure, "curve")) == 1  # beyond the end of the raw data


def test_a_gallerys_pages_hold_every_burst_once_with_the_brightest_first(monkeypatch):
    monkeypatch.setattr(gallery, "_PER_PAGE", 3)
    snrs = {10: 9, 60: 20, 130: 11, 270: 30, 400: 15}
    result = sps.search(synthetic.scene(*(synthetic.pulse(time, 30, snr) for time, snr in snrs.items())), **OPTIONS)
    times = [[float(text.get_text().split()[1]) for text in of_kind(page, "pulse")] for page in gallery_of(result)]
    assert times == [[60, 270, 400], [10, 130]]


@pytest.mark.parametrize(("n_pointings", "said"), [(1, "all 2 pulses, in order"), (2, "all 2 pulses in this beam,")])
def test_a_gallery_does_not_claim_the_pulses_that_other_pointings_saw(n_pointings, said):
    result = sps.search(synthetic.scene(synthetic.pulse(5, 30, 28), synthetic.pulse(50, 30, 20)), **OPTIONS)
    source = table_of(SURVEY_CANDIDATE, 1, id=7, n_pointings=n_pointings)
    (subject,) = subjects_of(result, result.candidates, 1, in_survey=source)
    assert said in "\n".join(words(next(gallery.pages(subject))))
