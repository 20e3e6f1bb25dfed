"""`sps export --to singlepulse`: PRESTO can plot it, and sps reads the same events back."""

from dataclasses import replace

import numpy as np
import pytest
from synthetic import BAND, pulse, scene, write_singlepulse

import sps
from sps.base.beam import Inf
from sps.base.result import BeamResult
from sps.base.sky import Position
from sps.cli import main
from sps.confirm.clock import clock_of
from sps.io.files import atomic
from sps.io.inf import read_inf
from sps.notices import collecting
from sps.report.export.singlepulse import export_singlepulse

DMS = np.arange(200, 400) / 10
QUICK = {"band": BAND, "classifier": "none", "plots": False, "jobs": 1}
EVENTS = np.concatenate([pulse(time, dm, 9, dms=DMS) for time, dm in [(100, 25), (50, 25), (70, 35)]])


@pytest.fixture
def result(tmp_path):
    return sps.search({"obs": EVENTS}, tmp_path / "out", **QUICK)


def export(result, *flags):
    return main(["export", str(result.folder), "--to", "singlepulse", *map(str, flags)])


def rows_in(path):
    return np.array([line.split() for line in path.read_text().splitlines()[1:]], float).reshape(-1, 5)


def events_in(folder):
    return sum(len(rows_in(path)) for path in folder.rglob("*.singlepulse"))


def assert_same_events(one, other):
    for name in one.beams:
        first, second = (each.read_beam(name).events.table for each in (one, other))
        assert second["dm"] == pytest.approx(first["dm"], abs=1e-6)
        assert second["snr"] == pytest.approx(first["snr"], abs=0.0051)
        assert (abs(second["time"] - first["time"]) <= first["width"].min() / 2 + 1e-6).all()
        assert (abs(second["width"] - first["width"]) <= first["width"].min() / 2 + 1e-6).all()


def test_each_trial_has_a_file_in_order_of_time_and_an_inf_with_its_dm(result):
    assert export(result) == 0
    folder = result.folder / "singlepulse"
    trials = result.read_beam("obs").events.trials
    assert len(list(folder.glob("*.singlepulse"))) == len(trials)
    assert (trials["first"] == trials["stop"]).any()
    for dm, first, stop in trials[["dm", "first", "stop"]].tolist():
        rows, inf = rows_in(folder / f"obs_DM{dm:.2f}.singlepulse"), read_inf(str(folder / f"obs_DM{dm:.2f}.inf"))
        assert inf.dm == pytest.approx(dm)
        assert rows[:, 0] == pytest.approx([dm] * (stop - first))
        assert (np.diff(rows[:, 2]) >= 0).all()
        assert rows[:, 2] == pytest.approx(rows[:, 3] * inf.sample_time, abs=1e-6)
        assert inf.n_samples * inf.sample_time >= EVENTS["time"].max()
    assert_same_events(result, sps.search(folder, jobs=1))


def test_several_beams_get_a_folder_each_and_read_back_under_their_names(tmp_path):
    result = sps.search(
        {"a": EVENTS, "b": scene(pulse(9, 30, 8, dms=DMS))[::50]}, tmp_path / "out", **QUICK | {"dm_range": (24, 26)}
    )
    assert export(result) == 0
    folder = result.folder / "singlepulse"
    assert {path.parent.name for path in folder.rglob("*.singlepulse")} == {"a", "b"}
    again = sps.search(folder, jobs=1)
    assert again.beams == result.beams
    assert_same_events(result, again)
    # A later search of one of them is exported without a folder, and its earlier files go.
    alone = sps.search({"a": EVENTS}, tmp_path / "alone", dm_range=(24, 26), **QUICK)
    assert export(alone, "-o", folder) == 0
    assert events_in(folder) == result.totals["n_events"].sum()


def test_a_new_export_leaves_no_file_of_the_last_to_be_counted_again(result, tmp_path):
    folder = tmp_path / "events"
    for flags in (["--joined"], [], ["--joined"], []):
        assert export(result, "-o", folder, *flags) == 0
        assert events_in(folder) == len(EVENTS)
        assert (folder / "obs.singlepulse").exists() == bool(flags)
        assert (folder / "obs.inf").exists()
    fewer = sps.search({"obs": EVENTS}, tmp_path / "fewer", dm_range=(30, 40), **QUICK)
    assert export(fewer, "-o", folder) == 0
    assert events_in(folder) == np.count_nonzero(EVENTS["dm"] >= 30)


def test_the_users_files_are_never_lost(result, tmp_path, capsys):
    (tmp_path / "obs_DM25.00.singlepulse").write_text("PRESTO's")
    assert export(result, "-o", tmp_path) == 2
    assert "obs_DM25.00.singlepulse: was not exported by sps" in capsys.readouterr().err
    assert (tmp_path / "obs_DM25.00.singlepulse").read_text() == "PRESTO's"

    assert export(result) == 0
    (result.folder / "singlepulse/obs_DM25.00.singlepulse").write_text("edited")
    assert export(result) == 0
    assert [path.read_text() for path in (result.folder / "singlepulse").glob("*kept*")] == ["edited"]


def test_the_manifest_lists_every_file_and_is_not_read_again_for_each(result, monkeypatch):
    looked_up = []
    recorded = atomic.recorded
    monkeypatch.setattr(atomic, "recorded", lambda path: looked_up.append(path) or recorded(path))
    assert export(result) == 0
    assert not looked_up
    files = list((result.folder / "singlepulse").glob("obs*"))
    assert len(files) > 100
    assert all(map(atomic.is_untouched, files))


def test_each_barycentred_inf_gives_the_same_start_at_the_telescope(result, tmp_path):
    stored = result.store.read(0)
    inf = Inf("obs", "LOFAR", "", Position(80, 20), 60000.25, True, dm=20.0, band=stored.beam.inf.band, n_channels=64)
    beam = replace(stored.beam, inf=inf)
    store = replace(result.store, read=lambda _: BeamResult(beam, stored.events, None, None, None))
    export_singlepulse(replace(result, store=store), tmp_path)
    for dm in ("25.00", "35.00"):
        start = clock_of(replace(beam, inf=read_inf(str(tmp_path / f"obs_DM{dm}.inf")))).start
        assert 86400 * (start - clock_of(beam).start) == pytest.approx(0, abs=1e-4)


def test_events_from_before_the_start_of_the_data_read_back(tmp_path):
    early = EVENTS.copy()
    early["time"] -= 60
    result = sps.search({"obs": early}, tmp_path / "out", **QUICK)
    assert export(result) == 0
    assert_same_events(result, sps.search(result.folder / "singlepulse", jobs=1))


@pytest.mark.parametrize("flags", [[], ["--joined"]])
def test_an_export_beside_the_inputs_is_not_searched_with_them(result, tmp_path, flags):
    write_singlepulse(tmp_path / "next.singlepulse", EVENTS)
    assert export(result, "-o", tmp_path / "for_presto", *flags) == 0
    with collecting():
        assert sps.search(tmp_path, **QUICK).beams == ("next",)
