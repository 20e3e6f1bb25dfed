"""A survey's folder collects pointings night by night, and its tables always agree with them."""

import csv
import shutil

import pytest
from surveys import write_beam
from synthetic import BAND, pulse

import sps
from sps.cli import main
from sps.jobs import tasks

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def night(tmp_path):
    def write(number, dm=None, name="L10000{}_SAP0_BEAM13"):
        signal = pulse(100, dm or 10 * number, 20)
        return write_beam(tmp_path / f"in/{number}", name.format(number), signal, epoch=58000 + number)

    return write


def search(inputs, out="out", **options):
    return sps.search(inputs, out, plots=False, jobs=1, classifier="none", **options)


def top_dms():
    """The DMs at the top, if both tables and the store agree on them."""
    survey = sps.load("out")
    found = [survey.candidates["dm"], survey.pulses["dm"]]
    for name in ("candidates", "pulses"):
        with (survey.folder / f"{name}.csv").open() as file:
            found.append([float(row["dm"]) for row in csv.DictReader(file)])
    (dms,) = {tuple(sorted(round(dm) for dm in each)) for each in found}
    return list(dms)


@pytest.mark.parametrize("name", ["L10000{}_SAP0_BEAM13", "obs"])
def test_pointings_stay_when_their_events_are_gone_and_one_that_is_redone_takes_its_place(night, name):
    search([night(1, name=name), night(2, name=name)])
    shutil.rmtree("in")
    assert len(search(night(3, name=name)).pointings) == 3
    assert top_dms() == [10, 20, 30]
    search(night(2, 25, name))
    assert top_dms() == [10, 25, 30]


def test_a_first_night_of_one_pointing_joins_the_survey_that_follows(night):
    search(night(1))
    assert list(search([night(2), night(3)]).pointings) == ["L100001", "L100002", "L100003"]
    assert top_dms() == [10, 20, 30]


def test_the_command_says_when_one_pointing_replaces_another(night, capsys):
    for number in (1, 1, 2):
        assert main([str(night(number)), "-o", "out", "--no-plots"]) == 0
        assert ("replaced the result of L100001" in capsys.readouterr().err) == (number == 2)


def test_two_nights_with_no_date_do_not_take_each_others_place(night):
    search([night(1), night(2)])
    for number in (3, 4, 4):
        path = night(number, name="obs")
        path.with_suffix(".inf").unlink()
        search(path, band=BAND)
    assert top_dms() == [10, 20, 30, 40]


def test_a_pointing_that_is_redone_in_its_own_folder_changes_the_top(night):
    earlier = search([night(1), night(2)])
    search(night(2, 25), "out/L100002")
    assert top_dms() == [10, 25]
    for read in (lambda: earlier.pulses, lambda: earlier.pointings["L100002"]):
        with pytest.raises(sps.InputError, match="later search"):
            read()


def test_an_interrupted_run_leaves_tables_that_agree_with_what_it_finished(night, monkeypatch):
    search([night(1), night(2)])
    search_beam = tasks.search_beam

    def stop_at_the_third(given, settings):
        if given.beam.name.startswith("L100003"):
            raise KeyboardInterrupt
        return search_beam(given, settings)

    monkeypatch.setattr(tasks, "search_beam", stop_at_the_third)
    with pytest.raises(KeyboardInterrupt):
        search([night(1, 15), night(3)])
    assert top_dms() == [15, 20]


@pytest.mark.parametrize("damaged", ["L100001/sps.h5", "sps.h5"])
def test_a_damaged_store_is_made_again_from_the_events(night, tmp_path, damaged):
    first, _ = inputs = [night(1), night(2)]
    search(inputs)
    (tmp_path / "out" / damaged).write_bytes(b"damaged")
    with pytest.warns(sps.SpsWarning, match="kept as sps.kept-1.h5"):
        assert search(first).failures == ()
    assert top_dms() == [10, 20]


def test_a_damaged_store_with_no_events_costs_only_its_pointing(night, tmp_path):
    search([night(1), night(2)])
    (tmp_path / "out/L100001/sps.h5").write_bytes(b"damaged")
    with pytest.warns(sps.SpsWarning, match="L100001.*left out"):
        assert sps.load("out").pulses["dm"].tolist() == [20]
    with pytest.warns(sps.SpsWarning, match="L100001.*left out"):
        assert len(search(night(3)).failures) == 1
    assert top_dms() == [20, 30]


def test_a_deleted_folder_leaves_the_survey_and_a_copy_does_not_join_it(night):
    search([night(1), night(2)])
    shutil.copytree("out/L100002", "out/L100002_backup")
    shutil.rmtree("out/L100001")
    assert list(search(night(3)).pointings) == ["L100002", "L100003"]


def test_a_pointing_that_is_redone_from_fewer_beams_keeps_its_fuller_store(night):
    search([night(1), night(1, 15, "L10000{}_SAP0_BEAM14"), night(2)])
    with pytest.warns(sps.SpsWarning, match="lacks, such as L100001_SAP0_BEAM14"):
        search(night(1))
    assert len(sps.load("out/L100001/sps.kept-1.h5").beams) == 2
