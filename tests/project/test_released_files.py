"""What a release wrote or pickled still opens, and still works. release_files.py says how each file was made."""

import gzip
import io
import pickle
import re
import shutil
from dataclasses import asdict, fields, replace
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT
from release_files import BAND, PERIOD, WRITTEN_IN, pulses_by_beam

import sps
from sps.classify.features import shape_names
from sps.classify.model import load_model
from sps.cli import main
from sps.simulate import simulate_cutout
from sps.train.from_results import injection_examples
from sps.train.labels import read_labels

RELEASES = sorted((ROOT / "tests" / "fixtures" / "releases").iterdir())
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
RESULTS = ["result", "result with a folder", "loaded result", "result with warnings", "clustered result", "raw result"]
SURVEYS = ["survey", "survey with a folder", "loaded survey"]


class MovedUnpickler(pickle.Unpickler):
    """Loads a pickle as if the folders that it names had been in the working directory."""

    def find_class(self, module, name):
        if name != "PosixPath":
            return super().find_class(module, name)
        return lambda *parts: Path(str(Path(*parts)).replace(str(WRITTEN_IN), str(Path.cwd())))


@pytest.fixture(params=[each for each in RELEASES if (each / "pickles.gz").exists()], ids=lambda release: release.name)
def unpickled(request, tmp_path, monkeypatch):
    """Gives a release's object by its name, and what the object answered then."""
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "release"))
    pickles = pickle.loads(gzip.decompress(Path("pickles.gz").read_bytes()))

    def load(name):
        data, answer = pickles[name]
        return MovedUnpickler(io.BytesIO(data)).load(), answer

    return load


def assert_has_every_field(instance):
    """Unpickling sets only the fields that the release had. A newer one needs a default on its class."""
    assert [field.name for field in fields(instance) if not hasattr(instance, field.name)] == []


@pytest.mark.parametrize("name", RESULTS + SURVEYS)
def test_a_pickled_search_gives_its_beams_and_candidates(unpickled, name):
    found, pulses = unpickled(name)
    assert pulses_by_beam(found) == pulses
    assert len(found.pulses_of(1)) == found.candidates["n_pulses"][0]
    assert found.to_table()["dm"].value.tolist() == found.candidates["dm"].tolist()
    assert found.totals["n_accepted"].sum() == len(found.pulses)
    assert f"{len(found.candidates)} candidate" in repr(found)
    assert "<table" in found._repr_html_()
    assert pulses_by_beam(pickle.loads(pickle.dumps(found))) == pulses
    assert_has_every_field(found)
    for result in found.pointings.values():
        beam = result.read_beam(result.beams[0])
        for part in (result, result.settings, beam, beam.beam, beam.events):
            assert_has_every_field(part)


def test_a_pickled_result_keeps_its_warnings(unpickled):
    result, _ = unpickled("result with warnings")
    (failure,) = replace(result).failures
    assert "BEAM13" in failure


@pytest.mark.parametrize("name", ["result", "survey with a folder"])
def test_a_pickled_search_is_plotted(unpickled, name):
    assert sps.plot(unpickled(name)[0], 1).axes


def test_pickled_events_and_settings_go_through_the_stages(unpickled):
    (events, groups), (settings, _), (beam, snrs) = map(unpickled, ["events", "settings", "beam"])
    assert (settings.band, settings.min_snr) == (BAND, 7)
    assert sps.Settings(**asdict(settings)) == settings
    assert (beam.pulses["snr"].tolist(), beam.groups.tolist()) == (snrs, groups)
    measured = sps.measure_pulses(events, sps.group_events(events, settings))
    for aligned, pulses in ((events, measured), (beam.events, beam.pulses)):
        (candidate,), _ = sps.find_candidates(aligned, sps.classify_pulses(aligned, pulses, settings), settings)
        assert (candidate["dm"], candidate["n_pulses"]) == (pytest.approx(30), 6)
    assert sps.search(events.table, config=settings, jobs=1).candidates["n_pulses"].tolist() == [6]


def test_a_pickled_period_predicts_pulses(unpickled):
    fit, _ = unpickled("period")
    assert fit.period == pytest.approx(PERIOD)
    assert fit.residuals(np.array([100 * PERIOD + 0.1])) == pytest.approx([0.1], abs=1e-3)
    assert 0 < fit.prediction_error(np.array([100 * PERIOD]))[0] < 0.1
    assert_has_every_field(fit)


def test_a_pickled_tree_predicts_and_goes_on_learning(unpickled):
    tree, (rows, probabilities) = unpickled("tree")
    np.testing.assert_allclose(tree.predict_proba(rows), probabilities, rtol=1e-9)
    rng = np.random.default_rng(1)
    labels = rng.random(2000) < 0.3
    features = rng.normal(size=(2000, 3)) + np.outer(labels, [3, 1, 0])
    for learner in (tree, unpickled("new tree")[0]):
        assert learner.partial_fit(features, labels).score(features, labels) > 0.9


def test_pickled_reasons_traits_and_errors_keep_their_meaning(unpickled):
    for name in ("rejections", "traits"):
        members, names = unpickled(name)
        assert [member.name for member in members] == names
    errors, messages = unpickled("errors")
    assert [str(error) for error in errors] == messages
    assert [isinstance(error, sps.SpsError) for error in errors] == [True, True, False, True, True]
    assert (errors[1].path, errors[1].cause, errors[1].line) == ("a.inf", "too short", 3)


def test_a_pickled_cutout_has_an_instrument_that_simulates(unpickled):
    cutout, n_events = unpickled("cutout")
    assert (len(cutout.events), cutout.band) == (n_events, (1214, 1537))
    assert len(simulate_cutout(cutout.instrument, np.random.default_rng(0)).truth)


@each_release
@pytest.mark.parametrize("table", ["candidate_labels.csv", "pulse_labels.csv"])
def test_a_labelled_table_fits_its_result_and_a_new_search_of_it(release, table):
    for result in (sps.load(release / "result"), sps.search(release / "result" / "sps.h5", jobs=1)):
        ((_, ids, is_source),) = read_labels(release / table, result)
        assert (ids.tolist(), is_source.tolist()) == (result.pulses["id"].tolist(), [True] * 6)


@each_release
@pytest.mark.parametrize("table", ["features.arff", "features.csv"])
@pytest.mark.filterwarnings("ignore::sps.errors.SpsWarning")
def test_a_labelled_feature_table_updates_and_measures_the_shipped_model(release, table, tmp_path, capsys):
    model = tmp_path / "mine.json"
    assert main(["train", "--table", str(release / table), "--update", "--trees", "3", "-o", str(model)]) == 0
    assert load_model(model).recipe["updates"][0].items() >= {"sources": 6, "rfi": 3}.items()
    assert main(["evaluate", "--table", str(release / table), "--folds", "0"]) == 0
    assert re.search(r"6 pulses and 3 of RFI\s+The shipped model.*TP = 6 ", capsys.readouterr().out, re.DOTALL)


@pytest.mark.parametrize("release", [each for each in RELEASES if (each / "injected").exists()], ids=lambda at: at.name)
def test_an_injection_folder_opens_and_teaches(release):
    assert sps.load(release / "injected").beams == ("obs_injected",)
    assert injection_examples(shape_names(), release / "injected", np.random.default_rng(0)).is_source.sum() == 4
