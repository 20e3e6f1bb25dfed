"""Labels stay with the pulses that they describe, whatever becomes of the ids."""

import os

import numpy as np
import pytest
from conftest import ROOT
from surveys import write_beam
from synthetic import BAND, pulse

import sps
from sps.cli import main
from sps.train.from_results import examples_from_labels
from sps.train.labels import read_labels

pytestmark = pytest.mark.slow

OPTIONS = {"classifier": "none", "plots": False, "jobs": 1}
FIRST = [pulse(100, 30, 20), pulse(200, 45, 12)]
EARLIER_AND_BRIGHTER = pulse(50, 10, 40)


def search(out, *signals, **options):
    return sps.search({"A": np.concatenate(signals)}, out, band=BAND, **OPTIONS, **options)


def labelled(table, path):
    """A copy of a table, with what is at DM 30 as a source and the rest as RFI."""
    header, *lines = table.read_text().splitlines()
    place = header.split(",").index("dm")
    rows = [f"{line},{int(round(float(line.split(',')[place])) == 30)}" for line in lines]
    path.write_text("\n".join([f"{header},label", *rows]))
    return path


def learnt(path, searched):
    found = []
    for result, ids, is_source in read_labels(path, searched):
        dms = np.concatenate([result.read_beam(name).pulses["dm"] for name in result.beams])
        found += zip(dms[ids].round().tolist(), is_source.tolist(), strict=True)
    return sorted(found)


@pytest.mark.parametrize("table", ["pulses.csv", "candidates.csv"])
@pytest.mark.parametrize("options", [{}, {"min_snr": 15}], ids=["renumbered", "and one rejected"])
def test_labels_outlive_a_change_of_ids(tmp_path, table, options):
    labels = labelled(search(tmp_path, *FIRST).folder / table, tmp_path / "labels.csv")
    later = search(tmp_path, EARLIER_AND_BRIGHTER, *FIRST, **options)
    assert learnt(labels, later) == [(30, True), (45, False)]


@pytest.mark.parametrize("other", [pulse(200, 45, 6), pulse(200, 55, 12), pulse(201, 45, 12)])
def test_the_label_of_a_pulse_that_is_gone_goes_to_no_other(tmp_path, other):
    labels = labelled(search(tmp_path, *FIRST).folder / "pulses.csv", tmp_path / "labels.csv")
    with pytest.warns(sps.SpsWarning, match="line 3.*left out: 1 of 2"):
        assert learnt(labels, search(tmp_path, FIRST[0], other)) == [(30, True)]


def test_a_bare_id_is_refused_once_the_ids_have_changed(tmp_path):
    search(tmp_path, *FIRST)
    labels = tmp_path / "labels.csv"
    labels.write_text("pulse,label\n0,source\n")
    assert learnt(labels, search(tmp_path, *FIRST)) == [(30, True)]
    later = search(tmp_path, EARLIER_AND_BRIGHTER, *FIRST)
    with pytest.raises(sps.InputError, match="has changed the ids"):
        learnt(labels, later)
    os.utime(labels, (labels.stat().st_mtime + 600,) * 2)
    assert learnt(labels, later) == [(10, True)]


@pytest.mark.parametrize("table", ["pulses.csv", "candidates.csv", "L100002/pulses.csv"])
def test_labels_outlive_the_growth_of_a_survey(tmp_path, table):
    beams = [
        write_beam(tmp_path / "in", f"L10000{number}_SAP0_BEAM13", signal)
        for number, signal in enumerate([EARLIER_AND_BRIGHTER, *FIRST], 1)
    ]
    labels = labelled(sps.search(beams[1:], tmp_path / "out", **OPTIONS).folder / table, tmp_path / "labels.csv")
    grown = sps.search(beams[0], tmp_path / "out", **OPTIONS)
    assert learnt(labels, grown) == [(30, True), (45, False)][: 1 if "/" in table else 2]


@pytest.fixture
def twins(tmp_path):
    """A survey in which two pointings have the same pulse in beams of the same name. It is brighter in the second."""
    beams = [
        write_beam(tmp_path / f"in/{day}", "obs", pulse(100, 30, snr), epoch=58000 + day, position=(0, 40 * day))
        for day, snr in ((1, 15), (2, 25))
    ]
    return sps.search(beams, tmp_path / "out", **OPTIONS)


def write_labels(path, *rows):
    path.write_text("\n".join(["result,candidate,beam,dm,time,label", *rows]))
    return path


def folders(path, searched):
    return [(result.folder.name, *is_source.tolist()) for result, _, is_source in read_labels(path, searched)]


def test_a_label_from_a_surveys_page_goes_to_its_own_pointing_or_to_none(twins, tmp_path):
    first, second = twins.totals["folder"].tolist()
    labels = write_labels(tmp_path / "labels.csv", f"out/{first},2,,30,100,rfi", f"out/{second},1,,30,100,source")
    assert folders(labels, twins) == [(first, False), (second, True)]
    with pytest.warns(sps.SpsWarning, match="left out: 1 of 2"):
        assert folders(labels, sps.load(twins.folder / first)) == [(first, False)]
    with pytest.raises(sps.InputError, match="no such candidate"):
        folders(write_labels(labels, "out/deleted,1,,30,100,rfi"), twins)


def test_a_bare_number_is_the_surveys_or_the_pointings_as_its_folder_says(twins, tmp_path):
    first = twins.totals["folder"][0]
    labels = write_labels(tmp_path / "labels.csv", f"out/{first},2,,,,rfi")
    assert folders(labels, twins) == [(first, False)]
    with pytest.raises(sps.InputError, match="give the survey's top folder"):
        folders(labels, sps.load(twins.folder / first))
    assert folders(write_labels(labels, f"{first},1,,,,rfi"), twins) == [(first, False)]


def test_labels_on_a_clustered_list_are_left_out_of_those_that_can_be_learnt(tmp_path):
    listed = {"time": [10.0], "dm": [30.0], "snr": [20.0], "width": [0.01]}
    results = search(tmp_path / "a", FIRST[0]), sps.search(listed, band=BAND, clustered=True, **OPTIONS)
    labelled = [(result, result.pulses["id"], np.array([True])) for result in results]
    with pytest.warns(sps.SpsWarning, match="clustered.*Left out: 1"):
        assert len(examples_from_labels(["mean_dm"], labelled)) == 1
    with pytest.raises(sps.SpsError, match="no shape to learn from"):
        examples_from_labels(["mean_dm"], labelled[1:])


def test_the_tutorials_training_step_removes_the_transmitter_and_keeps_the_pulsar(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nights = [ROOT / f"data/nights/night{number}.singlepulse.gz" for number in (1, 2)]
    options = {"band": (119, 151), "plots": False}
    assert sps.search(nights[0], "night1", **options).candidates["dm"].round().tolist() == [20, 45]
    (tmp_path / "labels.csv").write_text("candidate,label\n1,source\n2,rfi\n")
    assert main(["train", "--labels", "night1", "labels.csv", "--update", "-o", "mine.json"]) == 0
    for model, expected in ((None, [15, 20]), ("mine.json", [15])):
        assert sps.search(nights[1], model=model, **options).candidates["n_pulses"].tolist() == expected


@pytest.mark.parametrize("beam", ["007", "7", "7.0"])
def test_a_beams_number_may_be_as_a_spreadsheet_saves_it(tmp_path, beam):
    result = sps.search({"007": np.concatenate(FIRST)}, tmp_path, band=BAND, **OPTIONS)
    labels = tmp_path / "labels.csv"
    labels.write_text(f"beam,time,dm,label\n{beam},{result.pulses['time'][0]},30,source\n")
    assert learnt(labels, result) == [(30, True)]
