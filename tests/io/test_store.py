import gc
import pickle
import shutil
import tracemalloc
from dataclasses import replace
from pathlib import Path

import h5py
import pytest
from synthetic import BAND, pulse, scene

import sps
from sps.classify.model import load_model
from sps.io.files.atomic import replacing
from sps.notices import Notice


def search(out=None, names=("α", "=1+1")):  # noqa: RUF001
    beams = {name: scene(pulse(100 * number, 10 * number, 20), seed=number) for number, name in enumerate(names, 1)}
    return sps.search(beams, out, band=BAND, position=(10, -20), plots=False, jobs=1)


def test_a_loaded_result_equals_the_search(tmp_path):
    search(tmp_path)
    loaded, fresh = sps.load(tmp_path), search()
    assert (loaded.beams, loaded.settings, loaded.removed) == (fresh.beams, fresh.settings, fresh.removed)
    assert loaded.candidates.tobytes() == fresh.candidates.tobytes()
    assert loaded.pulses.tobytes() == fresh.pulses.tobytes()
    for name in fresh.beams:
        stored, searched = loaded.read_beam(name), fresh.read_beam(name)
        assert stored.beam == searched.beam
        assert stored.events.table.tobytes() == searched.events.table.tobytes()
        assert stored.pulses.tobytes() == searched.pulses.tobytes()
        assert stored.features.tobytes() == searched.features.tobytes()
        assert stored.groups.tolist() == searched.groups.tolist()


def test_a_store_that_the_user_has_open_in_h5py_still_loads(tmp_path):
    search(tmp_path)
    with h5py.File(tmp_path / "sps.h5") as file:
        assert (file.attrs["format"], file.attrs["format_version"]) == ("sps-results", 2)
        assert sps.load(tmp_path).read_beam("=1+1").events.table["snr"].max() == 20


def test_a_name_is_no_formula_in_a_spreadsheet(tmp_path):
    search(tmp_path)
    assert ",'=1+1," in (tmp_path / "candidates.csv").read_text()


def test_searching_again_replaces_the_results_and_nothing_else(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    search(tmp_path)
    search(tmp_path, names=["b"])
    assert sps.load(tmp_path).beams == ("b",)
    assert (tmp_path / "notes.txt").read_text() == "mine"
    assert not list(tmp_path.glob(".sps-work*/*"))


@pytest.mark.parametrize("name", ["candidates.csv", "pulses.csv", "sps.h5", "index.html"])
def test_somebody_elses_file_is_not_overwritten(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(sps.InputError, match=name):
        search(tmp_path)
    assert (tmp_path / name).read_text() == "mine"


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def fill_the_disk():
        with replacing(tmp_path / "table.csv") as scratch:
            scratch.write_text("ne")
            raise OSError(28, "No space left on device")

    (tmp_path / "table.csv").write_text("old")
    with pytest.raises(sps.SpsError, match=r"table\.csv: cannot be written: No space"):
        fill_the_disk()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_stores_that_cannot_be_read_say_why(tmp_path):
    with pytest.raises(sps.InputError, match="no such file"):
        sps.load(tmp_path)
    search(tmp_path)
    with h5py.File(tmp_path / "sps.h5", "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(sps.InputError, match="upgrade sps"):
        sps.load(tmp_path)
    (tmp_path / "sps.h5").write_bytes((tmp_path / "sps.h5").read_bytes()[:5000])
    with pytest.raises(sps.InputError, match="damaged"):
        sps.load(tmp_path)


def test_a_result_never_reads_the_rows_of_a_later_search(tmp_path):
    def search_at(time):  # one rejected pulse, so that the tables and all counts are the same
        return sps.search({"A": pulse(time, 1, 20)}, tmp_path, band=BAND, plots=False)

    results = [search_at(100), sps.load(tmp_path)]
    search_at(100)
    assert [result.read_beam("A").pulses["time"].tolist() for result in results] == [[100], [100]]
    search_at(500)
    for result in results:
        with pytest.raises(sps.InputError, match="later search"):
            result.read_beam("A")


def test_nor_does_one_of_format_1(tmp_path):
    shutil.copy(Path(__file__).parents[1] / "fixtures/format1/result.h5", tmp_path / "sps.h5")
    old = sps.load(tmp_path)
    assert len(old.read_beam("old").pulses) == 7
    search(tmp_path, ["old"])
    with pytest.raises(sps.InputError, match="later search"):
        old.read_beam("old")


@pytest.mark.parametrize("saved", [False, True])
def test_a_pickled_result_outlives_the_original(tmp_path, saved):
    result = search(tmp_path if saved else None)
    events, candidates = result.read_beam("=1+1").events.table.tobytes(), result.candidates.tobytes()
    pickled = pickle.dumps(result)
    del result
    gc.collect()
    copy = pickle.loads(pickle.dumps(pickle.loads(pickled)))
    assert (copy.read_beam("=1+1").events.table.tobytes(), copy.candidates.tobytes()) == (events, candidates)


def test_warnings_and_failures_can_be_replaced():
    result = replace(search(names=["a"]), notices=(Notice("guess", 3), Notice("lost", is_failure=True)))
    assert (result.warnings, result.failures) == (("guess (3 beams)",), ("lost",))
    changed = replace(result, warnings=(*result.warnings, "mine"), failures=())
    assert changed.notices == (Notice("guess", 3), Notice("mine"))
    assert replace(changed, folder=None).warnings == ("guess (3 beams)", "mine")
    assert replace(result, warnings=(), failures=()).notices == replace(result, notices=()).warnings == ()


def test_loading_a_small_model_asks_for_little_memory():
    tracemalloc.start()
    try:
        load_model(Path(__file__).parents[1] / "fixtures/format1/model.json")
        assert tracemalloc.get_traced_memory()[1] < 8e6
    finally:
        tracemalloc.stop()
