"""Labels stay with the pulses that they describe, whatever becomes of the ids."""

import os

import numpy as np
import pytest
from surveys import write_beam
from synthetic import BAND, pulse

import sps
from sps.train.labels import read_labels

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
