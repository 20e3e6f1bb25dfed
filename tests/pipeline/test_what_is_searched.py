"""What was given is searched, or named; and what sps wrote itself is not read back unasked."""

import logging
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from nights import FREQUENCIES, burst_in_noise, dms_of, record, search

import sps
from sps.cli import main

HEADING = "dm,snr,time (s),width_ms\n"


@pytest.fixture(autouse=True)
def notes(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    caplog.set_level(logging.INFO + 1, "sps")
    return lambda: [line for line in caplog.messages if line.startswith("note")]


def events_of(raw, folder):
    """Another program's events of a recording: our export, with its signature taken out."""
    search(raw, "scratch")
    assert main(["export", "scratch", "--to", "singlepulse", "-o", folder]) == 0
    shutil.rmtree("scratch")
    for path in Path(folder).rglob("*.inf"):
        path.write_text(path.read_text().replace("by sps", "by hand"))


def from_raw(found):
    beams = [result.read_beam(name).beam for result in found.pointings.values() for name in result.beams]
    return [beam.from_raw for beam in beams]


def test_events_of_one_night_do_not_turn_off_the_search_of_another(notes):
    events_of(record("in/first.fil", 100), "in/events")
    record("in/second.fil", 300, night=1)
    found = search("in")
    assert (dms_of(found), from_raw(found)) == ([100, 300], [False, True])
    assert [line.split(":")[1] for line in notes() if "--search-raw" in line] == [" in/first.fil"]


def test_last_nights_events_do_not_stand_for_a_new_recording_of_the_same_name():
    events_of(record("in/beam.fil", 100), "in")
    record("in/beam.fil", 300, night=1)
    assert dms_of(search("in")) == [100, 300]


@pytest.mark.parametrize(("name", "searched"), [("obs.csv", [False]), ("other.csv", [True, False])])
def test_an_undated_list_stands_only_for_the_recording_of_its_name(name, searched):
    record("in/obs.fil", 100)
    Path("in", name).write_text(HEADING + "400,20,2,4\n")
    assert from_raw(search("in")) == searched


def test_a_named_recording_is_searched_beside_named_events_unless_it_is_given_for_the_check():
    record("obs.fil", 100)
    Path("other.csv").write_text(HEADING + "400,20,2,4\n")
    assert dms_of(search(["obs.fil", "other.csv"])) == [100, 400]
    assert from_raw(search(["obs.fil", "other.csv"], "checked", raw="obs.fil")) == [False]


@pytest.mark.parametrize("place", ["out/singlepulse", "elsewhere"])
def test_an_export_is_not_a_second_sighting_but_can_be_searched_by_name(notes, place):
    record("n0.fil", 100), record("n1.fil", 200, night=1)
    search(".")
    assert main(["export", "out", "--to", "singlepulse", "-o", place]) == 0
    for manifest in Path(place).rglob(".sps-files"):
        manifest.unlink()
    record("n2.fil", 400, night=2)
    found = search(".")
    assert (dms_of(found), from_raw(found), found.n_reused) == ([100, 200, 400], [True] * 3, 2)
    assert any("sps exported it" in line for line in notes())
    assert from_raw(search(place, "again")) == [False, False]


def test_the_table_of_injected_bursts_is_no_list_of_events():
    record("obs.fil", 100)
    assert main(["inject", "obs.fil", "-o", "injected", "--count", "1", "--no-plots", "--jobs", "1"]) == 0
    assert search(".").beams == ("obs",)


def test_files_that_cannot_be_searched_are_named(notes):
    record("in/obs.fil", 100)
    np.save("in/spectra.npy", np.zeros((4, 4)))
    Path("in/mystery.xyz").write_text("nothing to see")
    found = search("in")
    assert [text for text in found.warnings if "spectra.npy: passed over: a NumPy array" in text]
    assert [line for line in notes() if "mystery.xyz: not searched" in line]


def test_a_surveys_store_gives_the_events_of_all_its_pointings():
    first = search([record("n0.fil", 100), record("n1.fil", 300, night=1)])
    Path("n0.fil").unlink()
    again = search("out/sps.h5", "other")
    assert list(again.pointings) == list(first.pointings)
    assert sorted(again.candidates[["beam", "dm"]].tolist()) == sorted(first.candidates[["beam", "dm"]].tolist())


@pytest.mark.parametrize("kind", ["array", "memmap", "dataset"])
def test_spectra_in_memory_give_what_their_file_does(kind):
    expected = search(record("obs.fil", 300), "from_file").candidates
    values = burst_in_noise(300).round().astype("u1")
    with h5py.File("data.h5", "w") as file:
        np.save("data.npy", values)
        data = {"array": values, "memmap": np.load("data.npy", "r"), "dataset": file.create_dataset("x", data=values)}
        found = search(sps.Spectra(data[kind], FREQUENCIES, 1e-3), jobs=2)
    assert found.warnings == ()
    assert found.candidates[["dm", "snr", "time", "raw_check"]].tolist() == [
        (*expected[["dm", "snr", "time"]][0].tolist(), "seen")
    ]
    assert sps.load("out").candidates["raw_check"].tolist() == ["seen"]
