"""A damaged store gives the right values or a clear error, and never a wrong value."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from stores import digests
from synthetic import BAND, pulse, scene

import sps
from sps._core import _guesses
from sps.base.result import BeamStore
from sps.base.tables import CHANNEL, MASKED, table_of
from sps.io.results import bulk, store

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    """A pointing with a packed beam, a plain one and tables of cleaning, and the top of a survey."""
    top = tmp_path_factory.mktemp("sound")
    events = {"packed": pulse(100, 30, 20), "plain": pulse(5, 10, 9)[:3]}
    result = sps.search(events, band=BAND, position=(10, -20), plots=False, jobs=1)
    first, second = result.store.summaries
    from_raw = replace(first.beam, from_raw=True, digests=("abc",))
    cleaning = {"channels": table_of(CHANNEL, 4, level=7), "masked": table_of(MASKED, 1, share=0.5)}
    beams = [replace(result.store.read(0), beam=from_raw, **cleaning), result.store.read(1)]
    held = BeamStore((replace(first, beam=from_raw), second), beams.__getitem__)
    store.write_store(replace(result, store=held, raw_digests={"packed": ("abc",)}), top / "pointing")
    store.write_survey_store(store.read_survey_store(FIXTURES / "format2/survey"), top / "survey")
    return top


def all_of_pointing(folder):
    result = sps.load(folder)
    beams = [result.read_beam(name) for name in result.beams]
    tables = [result.candidates, result.pulses, *store.pulse_chunks(folder)]
    for beam in beams:
        tables += [beam.events.table, beam.events.trials, beam.groups, beam.pulses, beam.features]
        tables += [beam.channels, beam.masked]
    marks = store.search_id(folder), store.renumbered_at(folder)
    run = result.settings, result.removed, result.notices, result.raw_digests
    return [(table.dtype, table.tobytes()) for table in tables], result.store.summaries, marks, run


def all_of_survey(folder):
    fields = vars(store.read_survey_store(folder))
    return [(each.dtype, each.tobytes()) if isinstance(each, np.ndarray) else each for each in fields.values()]


@pytest.mark.parametrize(("name", "read_all"), [("pointing", all_of_pointing), ("survey", all_of_survey)])
def test_a_flipped_bit_anywhere_is_harmless_or_reported(sound, tmp_path, name, read_all):
    data, right = (sound / name / "sps.h5").read_bytes(), read_all(sound / name)
    heap = data.index(b"GCOL")  # where a wrong length sends HDF5 into an endless loop
    rng = np.random.default_rng(0)
    places = [*rng.integers(len(data), size=60).tolist(), heap + 25, heap + 57]
    bits = [*rng.integers(8, size=60).tolist(), 3, 3]
    errors = []
    for place, bit in zip(places, bits, strict=True):
        damaged = bytearray(data)
        damaged[place] ^= 1 << bit
        (tmp_path / "sps.h5").write_bytes(damaged)
        try:
            assert read_all(tmp_path) == right, (place, bit)
        except sps.InputError as error:
            errors.append(str(error))
    assert errors
    assert all("sps.h5: damaged" in error for error in errors)


def flip_in(path, dataset):
    with h5py.File(path) as file:
        place = file[dataset].id.get_offset() + file[dataset].id.get_storage_size() // 2
    data = bytearray(path.read_bytes())
    data[place] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(("name", "read_all"), [("pointing", all_of_pointing), ("survey", all_of_survey)])
def test_every_dataset_has_a_checksum(sound, tmp_path, name, read_all):
    datasets = []
    with h5py.File(sound / name / "sps.h5") as file:
        file.visititems(lambda path, item: datasets.append(path) if isinstance(item, h5py.Dataset) else None)
    assert len(datasets) == {"pointing": 8, "survey": 4}[name]
    for dataset in datasets:
        flip_in(Path(shutil.copy(sound / name / "sps.h5", tmp_path)), dataset)
        with pytest.raises(sps.InputError, match=r"sps\.h5: damaged.*checksum"):
            read_all(tmp_path)


@pytest.mark.parametrize(
    ("guess", "place", "column"),
    [("guess_trials", 4, "step"), ("guess_events", 5, "time"), ("guess_pulses", 4, "aligned")],
)
def test_a_build_that_rounds_otherwise_is_an_error_that_names_the_cause(tmp_path, monkeypatch, guess, place, column):
    events = scene(pulse(100, 30, 20))
    events["time"] = events["time"].round(6)
    sps.search({"a": events}, tmp_path, band=BAND, plots=False, jobs=1)
    exact = getattr(_guesses, guess)

    def one_bit_off(*arguments):
        returned = exact(*arguments)
        arguments[place][column] = np.nextafter(arguments[place][column], np.inf)
        return returned

    monkeypatch.setattr(_guesses, guess, one_bit_off)
    with pytest.raises(sps.InputError, match=r"sps\.h5: .*-ffast-math"):
        sps.load(tmp_path).read_beam("a")


@pytest.mark.parametrize("dataset", ["packed", "rejection", "cleaning/0/masked", "beams"])
def test_an_update_does_not_hide_damage(sound, tmp_path, dataset):
    shutil.copy(sound / "pointing/sps.h5", tmp_path)
    result = sps.load(tmp_path)
    flip_in(tmp_path / "sps.h5", dataset)
    with pytest.warns(sps.SpsWarning, match="kept"):
        store.update_store(replace(result, warnings=("new",)), tmp_path)
    with pytest.raises(sps.InputError, match="checksum"):
        all_of_pointing(tmp_path)


def test_an_updated_store_is_still_checked(sound, tmp_path):
    shutil.copytree(sound / "pointing", tmp_path, dirs_exist_ok=True)
    store.update_store(replace(sps.load(tmp_path), warnings=("new",)), tmp_path)
    result = sps.load(tmp_path)
    assert (result.warnings, result.raw_digests) == (("new",), {"packed": ("abc",)})
    assert result.read_beam("packed").beam.digests == ("abc",)
    flip_in(tmp_path / "sps.h5", "candidates")
    with pytest.raises(sps.InputError, match="/candidates fails its checksum"):
        sps.load(tmp_path)


@pytest.mark.parametrize("version", [1, 2])
def test_an_update_keeps_an_old_store_whole_and_vouches_for_nothing_in_it(tmp_path, version):
    shutil.copy(FIXTURES / f"format{version}/result.h5", tmp_path / "sps.h5")
    old = sps.load(tmp_path)
    before = digests(old)
    with pytest.warns(sps.SpsWarning, match="kept"):
        store.update_store(replace(old, warnings=("new",)), tmp_path)
    new = sps.load(tmp_path)
    assert (new.warnings, new.candidates.tobytes()) == (("new",), old.candidates.tobytes())
    assert digests(new) == digests(old) == before
    with h5py.File(tmp_path / "sps.h5") as file:
        assert file.attrs["format_version"] == version
        assert not any(file[name].attrs for name in file)


def test_details_hold_only_the_fields_that_earlier_versions_accept(sound):
    with h5py.File(sound / "pointing/sps.h5") as new, h5py.File(FIXTURES / "format2/result.h5") as old:
        ours, theirs = (json.loads(file["beams"][0]["details"]) for file in (new, old))
    assert (set(ours), set(ours["inf"])) == (set(theirs), set(theirs["inf"]))


def test_one_long_name_does_not_pad_every_row(tmp_path, monkeypatch):
    monkeypatch.setattr(bulk, "_MOST_PADDING", 100)
    names = ("a", "b", "c", "d" * 5000)
    sps.search(dict.fromkeys(names, pulse(5, 10, 9)[:3]), tmp_path, band=BAND, plots=False, jobs=1)
    with h5py.File(tmp_path / "sps.h5") as file:
        assert file["beams"].dtype.itemsize < 1000
    assert sps.load(tmp_path).read_beam(names[-1]).beam.name == names[-1]


def test_a_damaged_beam_costs_only_itself_when_the_store_is_searched_again(sound, tmp_path):
    flip_in(Path(shutil.copy(sound / "pointing/sps.h5", tmp_path)), "cleaning/0/channels")
    with pytest.warns(sps.SpsWarning, match="checksum"):
        assert sps.search(tmp_path / "sps.h5", jobs=1).beams == ("plain",)
