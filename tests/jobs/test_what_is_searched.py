"""What was given is searched, or named; and what sps wrote itself is not read back unasked."""

import gzip
import logging
import os
import shutil
import tarfile
from pathlib import Path

import h5py
import numpy as np
import pytest
from nights import FREQUENCIES, burst_in_noise, dms_of, record, search
from rawfiles import START

import sps
from sps.cli import main
from sps.jobs.inputs import choose_inputs
from sps.notices import collecting

pytestmark = pytest.mark.slow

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


def raw_chosen(folder):
    with collecting():
        inputs = choose_inputs([folder], sps.Settings()).to_search
    return [os.path.relpath(item.beam.files[0]) for item in inputs if hasattr(item, "beam")]


def from_raw(found):
    beams = [result.read_beam(name).beam for result in found.pointings.values() for name in result.beams]
    return [beam.from_raw for beam in beams]


def test_events_of_one_night_do_not_turn_off_the_search_of_another(notes):
    events_of(record("in/first.fil", 100), "in/events")
    record("in/second.fil", 300, night=1)
    found = search("in")
    assert (dms_of(found), from_raw(found)) == ([100, 300], [False, True])
    assert [line.split(": ")[2] for line in notes() if "--search-raw" in line] == ["in/first.fil"]


def test_last_nights_events_do_not_stand_for_a_new_recording_of_the_same_name():
    events_of(record("in/beam.fil", 100), "in")
    record("in/beam.fil", 300, night=1)
    assert dms_of(search("in")) == [100, 300]


def test_an_undated_list_stands_only_for_the_recording_of_its_name_beside_it():
    record("in/1/obs.fil", 100), record("in/1/other.fil", 200, night=1), record("in/2/obs.fil", 300, night=2)
    Path("in/1/obs.csv").write_text(HEADING + "400,20,2,4\n")
    assert raw_chosen("in") == ["in/1/other.fil", "in/2/obs.fil"]


def test_a_lone_recording_beside_undated_events_is_warned_of_unless_it_is_given_for_the_check():
    record("obs.fil", 100)
    Path("all.csv").write_text(HEADING + "400,20,2,4\n")
    found = search(["obs.fil", "all.csv"])
    assert from_raw(found) == [False]
    assert [text for text in found.warnings if "obs.fil: not searched, since all.csv may be its events" in text]
    assert not [text for text in search(".", "checked", raw="obs.fil").warnings if "not searched" in text]


@pytest.mark.parametrize("name", ["beam0{}", "L123456_SAP0_BEAM1{}"])
@pytest.mark.parametrize("folder", ["in", "in/events"])
def test_the_events_of_one_beam_do_not_stand_for_the_other_beams(name, folder):
    first, second = (record(f"in/{name.format(number)}.fil", 100 * number) for number in (1, 2))
    events_of(second, folder)
    assert raw_chosen("in") == [str(first)]


def test_a_copy_of_a_recording_with_events_is_named_and_not_searched():
    path = record("in/obs.fil", 100)
    events_of(path, "in")
    Path("in/obs.fil.gz").write_bytes(gzip.compress(path.read_bytes()))
    inputs = choose_inputs(["in"], sps.Settings())
    assert len(inputs.to_search) == 1
    assert ("in/obs.fil.gz" in inputs.passed_over[0], "--search-raw" in inputs.passed_over[0]) == (True, True)


def test_a_dated_list_stands_for_the_recordings_in_which_it_has_rows():
    for night, name in enumerate("abc"):
        record(f"in/{name}.fil", 100, night / 10)
    rows = [f"{START + day + 3.9 / 86400:.10f},100,20,4\n" for day in (0, 0.2)]
    Path("in/list.csv").write_text("mjd,dm,snr,width_ms\n" + "".join(rows))
    assert raw_chosen("in") == ["in/b.fil"]


def test_a_tarball_with_no_events_does_not_stand_for_a_recording():
    record("in/obs.fil", 100)
    Path("plot.png").write_bytes(b"\x89PNG")
    with tarfile.open("in/obs.tar.gz", "w:gz") as archive:
        archive.add("plot.png")
    assert dms_of(search("in")) == [100]


def test_an_observation_keeps_its_place_in_a_survey_when_its_events_arrive_and_when_they_go():
    record("in/a.fil", 100), record("in/b.fil", 300, night=1)
    names = list(search("in").pointings)
    events_of("in/a.fil", "in/events")
    found = search("in")
    assert (list(found.pointings), from_raw(found), dms_of(found)) == (names, [False, True], [100, 300])
    shutil.rmtree("in/events")
    assert (list(search("in").pointings), from_raw(sps.load("out"))) == (names, [True, True])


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
    assert any("exported by sps" in line for line in notes())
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
    assert [line for line in notes() if "not searched: in/mystery.xyz" in line]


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
