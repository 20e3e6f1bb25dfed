"""Adding pointings to a survey costs only those, and gives what one search of them all would."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import pytest
from rawfiles import LOW_BAND, write_filterbank
from surveys import INF, tables
from synthetic import BAND, pulse, write_singlepulse

import sps
from sps.base.sky import Position
from sps.cli import main
from sps.jobs import tasks, update
from sps.notices import collecting

pytestmark = pytest.mark.slow

FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "format1"
LOTAAS = "L10000{}_SAP0_BEAM13"
LENGTH = " Number of bins in the time series      =  16000\n"
EITHER_NAME = pytest.mark.parametrize("name", [LOTAAS, "obs"])


@pytest.fixture(autouse=True)
def searched(tmp_path, monkeypatch):
    """The DMs of the beams that were searched, each of which has one pulse."""
    monkeypatch.chdir(tmp_path)
    dms, search_beam = [], tasks.search_beam

    def note(given, settings):
        dms.append(round(given.events["dm"][given.events["snr"].argmax()]))
        return search_beam(given, settings)

    monkeypatch.setattr(tasks, "search_beam", note)
    return dms


def night(number, name=LOTAAS, dm=None, inf=True):
    name = name.format(number)
    path = write_singlepulse(Path(f"in/{number}/{name}.singlepulse"), pulse(2, dm or 10 * number, 20))
    if inf:
        ra, dec = Position(180, 20).sexagesimal(4)
        header = {"ra": ra, "dec": dec, "epoch": 58000 + number, "low": BAND.low, "step": BAND.high - BAND.low}
        path.with_suffix(".inf").write_text(INF.format(name=name, **header) + LENGTH)
    return path


def raw_noise(path, number):
    values = np.random.default_rng(number).normal(100, 10, (8000, len(LOW_BAND)))
    keys = {"fch1": LOW_BAND[0], "foff": LOW_BAND[1] - LOW_BAND[0], "tstart": 58000.0 + number}
    return write_filterbank(Path(path), values, 8, **keys)


def catalogue(path, *dms):
    Path(path).write_text("name,ra,dec,dm\n" + "".join(f"J{dm},180.0000,20.0000,{dm}\n" for dm in dms))
    return path


def search(inputs="in", out="out", **options):
    with collecting():
        return sps.search(inputs, out, **{"plots": False, "jobs": 1, "classifier": "none"} | options)


def by_dm(survey, column):
    return survey.candidates[column][np.argsort(survey.candidates["dm"])].tolist()


def stores():
    return {path: path.stat().st_ino for path in Path("out").glob("*/sps.h5")}


@EITHER_NAME
def test_only_the_new_pointing_is_searched_and_the_summary_counts_the_others(searched, capsys, name):
    night(1, name), night(2, name)
    search()
    night(3, name)
    searched.clear()
    assert main(["in", "-o", "out", "--no-plots", "--jobs", "1", "--classifier", "none"]) == 0
    assert searched == [30]
    assert "(2 kept from an earlier run)" in capsys.readouterr().out
    search(out="at_once")
    assert tables(Path("out")) == tables(Path("at_once"))


@EITHER_NAME
def test_it_does_not_matter_how_a_pointing_was_given_or_where_the_work_is_done(searched, monkeypatch, name):
    search([night(1, name), night(2, name)], catalogue=catalogue("known.csv", 10))
    search(night(3, name), catalogue="known.csv")
    before = stores()
    searched.clear()
    Path("link").symlink_to("in")
    os.utime("known.csv")
    with ThreadPoolExecutor(1) as executor:  # whose workers are given absolute paths
        assert search("link", catalogue="known.csv", executor=executor, max_sheets=3, plot_format="pdf").n_reused == 3
    monkeypatch.chdir("in")
    assert search("../in", "../out", catalogue="../known.csv").n_reused == 3
    monkeypatch.chdir("..")
    assert (searched, stores()) == ([], before)


def test_an_unnamed_pointing_that_gains_loses_or_changes_a_beam_is_searched_whole(searched):
    night(1, "a"), night(2, "a"), night(2, "b", dm=25), night(3, "a")
    search()
    for change, expected in [
        (lambda: night(1, "b", dm=15), [10, 15]),
        (lambda: night(2, "b", dm=27), [20, 27]),
        (lambda: Path("in/2/b.singlepulse").unlink(), [20]),
        (lambda: next(Path("out").glob("*-07*/pulses.csv")).unlink(), [30]),
    ]:
        change()
        searched.clear()
        assert (search().n_reused, sorted(searched)) == (2, expected)
    assert np.round(by_dm(sps.load("out"), "dm")).tolist() == [10, 15, 20, 30]


def test_a_file_of_several_pointings_is_read_again_only_if_one_of_them_needs_it(searched):
    Path("in").mkdir()
    for name, dms in [("first", {"A": 10, "B": 20}), ("second", {"B": 25, "C": 30}), ("third", {"D": 40})]:
        rows = [f"{key},{name}{key},{dm},20,2,0.01\n" for key, dm in dms.items()]
        Path(f"in/{name}.csv").write_text("pointing,beam,dm,snr,time,width (s)\n" + "".join(rows))
    search(band=BAND)
    searched.clear()
    assert (search(band=BAND).n_reused, searched) == (4, [])
    shutil.rmtree("out/A")
    survey = search(band=BAND)
    assert (survey.n_reused, sorted(searched)) == (1, [10, 20, 25, 30])
    assert [len(result.beams) for result in survey.pointings.values()] == [1, 2, 1, 1]


def test_a_beam_that_was_lost_is_tried_and_reported_again(searched, monkeypatch):
    Path("in").mkdir()
    rows = "A,a,10,20,2,0.01\nA,b,15,20,2,0.01\nB,c,20,20,2,0.01\n"
    Path("in/list.csv").write_text("pointing,beam,dm,snr,time,width (s)\n" + rows)
    search_beam = tasks.search_beam
    with monkeypatch.context() as patch:
        patch.setattr(
            tasks, "search_beam", lambda given, rest: search_beam(given, rest if given.beam.name != "b" else 0)
        )
        assert [len(search(band=BAND).failures) for _ in range(2)] == [1, 1]
    survey = search(band=BAND)
    assert (survey.failures, survey.pointings["A"].beams) == ((), ("a", "b"))


@EITHER_NAME
def test_new_raw_data_cost_no_search_and_are_checked_once(searched, monkeypatch, name):
    paths = [f"raw/{number}/{name.format(number)}.fil" for number in range(4)]
    night(1, name), night(2, name), raw_noise(paths[1], 1)
    first = search(raw="raw")
    assert (by_dm(first, "raw_check"), any("no file of --raw" in text for text in first.warnings)) == (
        ["absent", ""],
        True,
    )
    checked, check_raw = [], update.check_raw
    monkeypatch.setattr(update, "check_raw", lambda *given, **rest: checked.append(1) or check_raw(*given, **rest))
    night(3, name), raw_noise(paths[2], 2), raw_noise(paths[3], 3)
    searched.clear()
    survey = search(raw="raw")
    assert (searched, len(checked), by_dm(survey, "raw_check")) == ([30], 1, ["absent"] * 3)
    assert not any("no file of --raw" in text for text in survey.warnings)
    search(out="at_once", raw="raw")
    assert tables(Path("out")) == tables(Path("at_once"))

    before = stores()
    shutil.rmtree("raw/1")  # archived
    for options in ({"raw": "raw"}, {"raw": "raw/3"}, {}):
        assert by_dm(search(**options), "raw_check") == ["absent"] * 3
    assert (len(checked), stores()) == (1, before)


def test_beams_with_no_band_are_searched_again_when_raw_data_give_them_one(searched):
    night(1, inf=False), night(2)
    search()
    raw_noise(f"raw/{LOTAAS.format(1)}.fil", 1)
    write_filterbank(Path("other/x.fil"), np.zeros((100, 16)), 8)
    for raw, expected, top in [("raw", [10], 151), ("raw", [], 151), ("other", [10], 1500)]:
        searched.clear()
        beam = search(raw=raw).pointings["L100001"].read_beam(LOTAAS.format(1)).beam
        assert (searched, beam.inf.band.high) == (expected, top)


@pytest.mark.parametrize("how", ["environment", "moved", "flag"])
def test_an_updated_catalogue_renews_the_names_with_no_search(searched, monkeypatch, how):
    def search_with(inputs, *dms, out="out"):
        path = catalogue(f"known{dms[0] if how == 'moved' else ''}.csv", *dms)
        if how == "flag":
            return search(inputs, out, catalogue=path)
        monkeypatch.setenv("PSRCAT_FILE", path)
        return search(inputs, out)

    inputs = [night(1), night(2), night(3), night(4)]
    assert by_dm(search_with(inputs, 10, 40), "known_source") == ["J10", "", "", "J40"]
    searched.clear()
    before = stores()
    # The events of the first two are not given, as if they had been archived.
    assert by_dm(search_with(inputs[2:], 20, 30, 40), "known_source") == ["", "J20", "J30", "J40"]
    assert searched == []
    assert [path.parent.name for path in before if stores()[path] == before[path]] == ["L100004"]
    search_with(inputs, 20, 30, 40, out="at_once")
    assert tables(Path("out")) == tables(Path("at_once"))


def test_names_outlast_a_catalogue_that_is_gone_broken_or_was_not_asked_for(monkeypatch):
    search([night(1), night(2)], catalogue=catalogue("mine.csv", 10))
    assert by_dm(search(), "known_source") == ["J10", ""]
    Path("broken.csv").write_text("nothing")
    monkeypatch.setenv("PSRCAT_FILE", "broken.csv")
    night(3)
    survey = search()
    assert by_dm(survey, "known_source") == ["J10", "", ""]
    assert sum("known sources are not named" in text for text in survey.warnings) == 1
    monkeypatch.setenv("PSRCAT_FILE", catalogue("installed.csv", 20, 30, 40))
    survey = search(night(4))
    assert (by_dm(survey, "known_source"), survey.warnings) == (["J10", "", "J30", "J40"], ())


def test_a_survey_of_format_1_grows_and_its_pointings_stay_whole():
    shutil.copytree(FORMAT_1 / "survey", "out")
    old = sps.load("out/L100002")
    events, (dm,) = old.read_beam(old.beams[0]).events.table, old.candidates["dm"]
    before = stores()
    assert len(search(night(5)).pointings) == 3
    assert before.items() <= stores().items()
    ra, dec = old.read_beam(old.beams[0]).beam.inf.position
    Path("known.csv").write_text(f"name,ra,dec,dm\nJ0,{ra},{dec},{dm}\n")
    survey = search(night(6), catalogue="known.csv")
    assert survey.candidates[survey.candidates["pointing"] == "L100002"]["known_source"].tolist() == ["J0"]
    assert survey.pointings["L100002"].read_beam(old.beams[0]).events.table.tobytes() == events.tobytes()
    versions = []
    for path in sorted(stores()):
        with h5py.File(path) as file:
            versions.append(file.attrs["format_version"])
    assert versions == [1, 1, 2, 2]
