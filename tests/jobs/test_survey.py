import csv
import gc
import pickle
import shutil
import tempfile

import numpy as np
import pytest
from surveys import start_sps, tables, write_beam, write_survey
from synthetic import pulse

import sps
from sps.base.beam import Beam, Inf
from sps.base.pointing_names import folder_names, pointing_names
from sps.base.sky import Position
from sps.base.tables import table_of
from sps.cli import main
from sps.physics import Band
from sps.sift.sources.linking import SIGHTING, link

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    return write_survey(tmp_path_factory.mktemp("survey"))


@pytest.fixture(scope="module")
def survey(tree, tmp_path_factory):
    return sps.search(tree, tmp_path_factory.mktemp("out"), plots=False, jobs=2)


def test_a_source_seen_twice_has_one_row_and_a_distant_one_of_its_dm_another(survey):
    assert survey.candidates[["id", "pointing", "dm", "snr", "local_id", "n_pointings", "also_in"]].tolist() == [
        (1, "L100002", 30, 25, 1, 2, "L100001:1"),
        (2, "L100003", 30, 20, 1, 1, ""),
        (3, "L100001", 45, 12, 2, 1, ""),
    ]


def test_the_pulses_of_all_pointings_refer_to_the_linked_candidates(survey):
    assert survey.pulses[["pointing", "snr", "candidate"]].tolist() == [
        ("L100001", 15, 1),
        ("L100001", 12, 3),
        ("L100002", 25, 1),
        ("L100003", 20, 2),
    ]
    assert len(set(survey.pulses["id"])) == 4
    assert survey.pulses["local_id"][2] == survey.pointings["L100002"].pulses["id"][0]
    with (survey.folder / "pulses.csv").open() as file:
        assert [row["candidate"] for row in csv.DictReader(file)] == ["1", "3", "1", "2"]


def test_a_pointings_folder_is_what_a_search_of_it_alone_writes(survey, tree, tmp_path):
    alone = sps.search(tree / "L100001", tmp_path, plots=False)
    assert tables(tmp_path) == tables(survey.folder / "L100001")
    assert dict(alone.pointings) == {"L100001": alone}


def test_a_survey_loads_as_it_was_returned_even_after_a_move(survey, tmp_path):
    loaded = sps.load(shutil.copytree(survey.folder, tmp_path / "moved"))
    assert loaded.candidates.tobytes() == survey.candidates.tobytes()
    assert loaded.pulses.tobytes() == survey.pulses.tobytes()
    assert list(loaded.pointings) == ["L100001", "L100002", "L100003"]
    assert loaded.pointings["L100003"].folder == tmp_path / "moved" / "L100003"
    assert loaded.removed[sps.Rejection.FEW_EVENTS] == sum(
        result.removed[sps.Rejection.FEW_EVENTS] for result in loaded.pointings.values()
    )


def test_without_a_folder_events_last_as_long_as_the_result(survey, tree, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    unsaved = sps.search(tree, jobs=1)
    assert (unsaved.folder, unsaved.candidates.tobytes()) == (None, survey.candidates.tobytes())
    result = unsaved.pointings["L100002"]
    del unsaved
    gc.collect()
    assert result.read_beam("L100002_SAP0_BEAM13").events.table["snr"].max() == 25
    del result
    gc.collect()
    assert not list(tmp_path.iterdir())


def test_other_beams_make_pointings_by_start_and_band(tmp_path):
    write_beam(tmp_path, "a", epoch=58000.5)
    write_beam(tmp_path, "b", epoch=58000.5001)
    write_beam(tmp_path, "c", epoch=58000.5, band=Band(300, 400))
    write_beam(tmp_path, "d", epoch=58001.0)
    assert {name: result.beams for name, result in sps.search(tmp_path).pointings.items()} == {
        "2017-09-04_120000_119-151MHz": ("a", "b"),
        "2017-09-04_120000_300-400MHz": ("c",),
        "2017-09-05_000000_119-151MHz": ("d",),
    }


def test_a_pointing_is_one_whether_its_beams_come_loose_or_in_a_tarball(tree, tmp_path):
    for suffix in ("singlepulse", "inf"):
        for beam, place in [(13, "packed"), (14, "in")]:
            (tmp_path / place).mkdir(exist_ok=True)
            shutil.copy(tree / "L100001" / f"L100001_SAP0_BEAM{beam}.{suffix}", tmp_path / place)
    shutil.make_archive(tmp_path / "in" / "night", "gztar", tmp_path / "packed")
    assert sps.search(tmp_path / "in").beams == ("L100001_SAP0_BEAM13", "L100001_SAP0_BEAM14")


def test_a_pointing_that_cannot_be_read_does_not_cost_the_others(tree, tmp_path, capsys):
    bad = write_beam(tmp_path / "in", "L100000_SAP0_BEAM13", pulse(100, 30, 20))
    bad.write_text(bad.read_text().replace("\n", "\n  1.00 oops\n", 2))
    assert main([str(tree), str(bad), "-o", str(tmp_path / "out"), "--no-plots", "--jobs", "1"]) == 3
    printed = capsys.readouterr()
    assert "L100000_SAP0_BEAM13.singlepulse, line 2" in printed.err
    assert "6 beams of 3 pointings (1 input could not be read)" in printed.out
    assert "3 candidates:" in printed.out


def test_a_surveys_page_replaces_that_of_its_first_pointing_and_spares_the_users_own(tree, tmp_path):
    for inputs in (tree / "L100001", tree):
        sps.search(inputs, tmp_path, plots=False, jobs=1)
    assert "L100003/index.html" in (tmp_path / "index.html").read_text()
    (tmp_path / "index.html").write_text("mine")
    with pytest.warns(sps.SpsWarning, match="kept as index.kept-1.html"):
        sps.search(tree, tmp_path, plots=False, jobs=1)
    assert (tmp_path / "index.kept-1.html").read_text() == "mine"


def test_a_list_of_more_beams_than_files_may_be_open_is_searched(tmp_path):
    rows = "".join(f"{beam},{10 + beam},100,12,0.01\n" for beam in range(80))
    (tmp_path / "list.csv").write_text("beam,time,dm,snr,width\n" + rows)
    prelude = "import resource; resource.setrlimit(resource.RLIMIT_NOFILE, (40, 40))"
    with start_sps(prelude, tmp_path / "list.csv", "-o", tmp_path / "out", "--no-plots") as run:
        assert "80 events in 80 beams" in run.communicate()[0]


def test_folders_are_safe_and_distinct_whatever_pointings_are_called():
    names = ["../up", "a/b", "a_b", "A_B", "sps.h5", "", "-rf", "x" * 300]
    assert folder_names(names) == ["_._up", "a_b", "a_b_2", "A_B_3", "sps.h5_2", "_", "_rf", "x" * 100]


@pytest.mark.parametrize(
    ("other", "linked"),
    [
        ({}, True),
        ({"ra": 359.9}, True),
        ({"period": 2.0}, True),
        ({"period": np.nan}, True),
        ({"period": 1.37}, False),
        ({"dm": 30.5}, False),
        ({"dm": 30.5, "reach": 5}, False),
        ({"dec": 1.0}, False),
        ({"dec": 1.0, "size": 3.6}, True),
        ({"ra": np.nan, "dec": np.nan}, False),
        ({"pointing": 0}, False),
    ],
)
def test_sightings_are_linked_by_position_dm_and_period(other, linked):
    first = {"pointing": 0, "ra": 0.1, "dec": 0, "size": 0.4, "dm": 30, "reach": 0.2, "snr": 9, "period": 1, "blur": 0}
    second = first | {"pointing": 1, "snr": 20} | other
    seen = table_of(SIGHTING, 2, **{name: [first[name], second[name]] for name in first})
    assert link(seen).tolist() == [int(linked), 1]


@pytest.mark.parametrize(
    ("barycentred", "apart", "degrees", "n_pointings"),
    [(False, 50, 0, 4), (False, 2, 0, 1), (False, 6, 0, 2), (True, 50, 0, 4), (True, 15, 2, 1)],
)
def test_scans_that_follow_each_other_are_not_one_pointing(barycentred, apart, degrees, n_pointings):
    common = {"barycentred": barycentred, "band": Band(1200, 1500)}
    infs = [Inf(epoch=58000 + n * apart / 86400, position=Position(10, n * degrees), **common) for n in range(4)]
    assert len(set(pointing_names([Beam("b", inf) for inf in infs]))) == n_pointings


def test_a_pickled_survey_outlives_its_temporary_folder(tree, survey):
    pickled = pickle.dumps(sps.search(tree, jobs=1))
    gc.collect()
    for copy in (pickle.loads(pickled), pickle.loads(pickle.dumps(survey))):
        assert copy.pulses["snr"].tolist() == [15, 12, 25, 20]
        assert copy.pointings["L100002"].read_beam("L100002_SAP0_BEAM13").events.table["snr"].max() == 25
