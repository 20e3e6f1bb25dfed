"""Training on pulses that were fitted in raw data."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from synthetic import pulse, write_singlepulse

import sps
from sps.base.spectra import Header
from sps.base.tables import FIT_FEATURES, Kind
from sps.classify.features import shape_names
from sps.classify.model import load_model, save_model
from sps.cli import main
from sps.io.files.arff import write_arff
from sps.jobs.train import ExampleInputs, are_fitted
from sps.simulate.filterbanks import Recording
from sps.simulate.filterbanks.canvas import Canvas
from sps.simulate.filterbanks.interference import kinked_sweeps, sparks
from sps.simulate.filterbanks.receiver import Receiver, digitised
from sps.simulate.filterbanks.sources import lone_bursts
from sps.train.from_simulation import recording_examples

MODELS = Path(sps.__file__).parent / "classify/models"
SEARCH = {"dm_range": (0, 600), "plots": False, "jobs": 1}


@pytest.fixture(scope="module")
def searched(tmp_path_factory):
    """A small recording of bursts, sparks and kinked sweeps, and the folder of its search without a model."""
    folder, rng = tmp_path_factory.mktemp("fitted"), np.random.default_rng(0)
    header = Header(folder / "made.fil", np.linspace(1500, 1200, 64), 0.001, 32768)
    clear = np.zeros(64, bool)
    canvas = Canvas(Receiver(header, 8, 400.0, clear, clear), rng)
    lone_bursts(canvas, 4, 20, 40)
    sparks(canvas)
    kinked_sweeps(canvas)
    levels = digitised(canvas.power + rng.standard_normal(canvas.power.shape, np.float32), canvas.receiver, rng)
    recording = Recording(header, levels, canvas.signals, (), canvas.tracks)
    recording.write(header.path)
    sps.search(header.path, folder / "out", classifier="filters", **SEARCH)
    return recording, folder / "out"


def test_each_burst_is_one_example_and_what_a_rival_explains_is_none(searched):
    recording, out = searched
    beam = sps.load(out).read_beam("made")
    examples = recording_examples(FIT_FEATURES, recording, beam)
    assert examples.is_source.sum() == 4
    assert 4 < len(examples) <= np.count_nonzero(beam.pulses["kind"] == Kind.BURST)
    assert np.isin(beam.pulses["kind"], (Kind.IMPULSE, Kind.CARRIER)).any()
    assert len(examples.weights) == len(examples)


def test_labels_rid_the_model_of_fits_of_sweeps_and_leave_the_bursts(searched, tmp_path):
    recording, out = searched
    pulses = sps.load(out).pulses
    sweeps = pulses["id"][~recording.causes(pulses)[1]]
    labels, model = tmp_path / "labels.csv", tmp_path / "mine.json"
    labels.write_text("pulse,label\n" + "".join(f"{number},rfi\n" for number in sweeps))
    assert main(["train", "--labels", str(out), str(labels), "--update", "-o", str(model)]) == 0
    assert load_model(model).features == FIT_FEATURES
    shipped, updated = (sps.search(out / "sps.h5", plots=False, model=each).pulses for each in (None, model))
    assert len(shipped) > 4
    assert recording.causes(updated)[1].tolist() == [True] * 4


def test_a_model_of_shapes_still_judges_fitted_pulses(searched, tmp_path):
    save_model(replace(load_model(MODELS / "auto.json"), threshold=0), tmp_path / "older.json")
    result = sps.search(searched[1] / "sps.h5", plots=False, model=tmp_path / "older.json")
    assert np.isfinite(result.pulses["score"]).sum() >= 4


def test_a_model_of_fits_is_refused_for_events_that_have_none(tmp_path, capsys):
    beam = write_singlepulse(tmp_path / "b.singlepulse", pulse(100, 30, 15))
    assert main([str(beam), "-o", str(tmp_path / "out"), "--model", str(MODELS / "raw.json"), "--no-plots"]) == 2
    assert "judges fits in raw data" in capsys.readouterr().err


def test_examples_count_as_fitted_only_if_all_of_them_are(searched, tmp_path):
    recording, out = searched
    events = str(write_singlepulse(tmp_path / "b.singlepulse", pulse(100, 30, 15)))
    for name, names in (("fits", FIT_FEATURES), ("shapes", shape_names())):
        write_arff(tmp_path / f"{name}.arff", names, np.ones((2, len(names))), [True, False])
    fitted = ExampleInputs(rfi=[str(out), str(recording.header.path)], tables=[str(tmp_path / "fits.arff")])
    assert are_fitted(fitted, sps.Settings())
    assert not are_fitted(fitted, sps.Settings(preset="paper"))
    for change in ({"cutouts": 1}, {"rfi": [str(out), events]}, {"tables": [str(tmp_path / "shapes.arff")]}):
        assert not are_fitted(replace(fitted, **change), sps.Settings())


@pytest.mark.slow
def test_the_shipped_model_is_evaluated_on_fresh_filterbanks(capsys):
    assert main(["evaluate", "--filterbanks", "3", "--folds", "0", "--jobs", "1"]) == 0
    tp, fn, fp, tn = map(int, re.findall(r"[TF][PN] = (\d+)", capsys.readouterr().out))
    assert tp > 10 * fn
    assert tn > fp / 4
