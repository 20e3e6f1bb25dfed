"""Files that a release wrote open whole in every later one. The fixtures are never written again."""

import shutil
from pathlib import Path

import pytest

import sps
from sps.classify.features import shape_features
from sps.classify.shape import measure_shapes
from sps.cli import main
from sps.train.labels import read_labels

FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "format1"


def test_a_result_of_format_1_opens_whole():
    result = sps.load(FORMAT_1 / "result.h5")
    (candidate,) = result.candidates
    assert candidate[["beam", "n_pulses", "peak_snr", "time", "known_source"]].tolist() == (
        "old",
        6,
        14,
        41,
        "J0000+00",
    )
    assert (candidate["dm"], candidate["period"]) == pytest.approx((30, 1.7))
    assert result.pulses["snr"].tolist() == [9, 10, 11, 12, 13, 14]
    assert (result.settings.min_snr, result.settings.band) == (7, (119.43, 151.06))
    assert result.removed == {sps.Rejection.LOW_SNR: 1}
    beam = result.read_beam("old")
    assert (beam.beam.inf.position, beam.events.sweep) == ((10, -20), pytest.approx(0.10907, abs=1e-5))
    assert beam.pulses["n_events"].sum() == len(beam.events.table) == len(beam.groups)
    assert beam.pulses["rejection"].tolist() == [0] * 6 + [sps.Rejection.LOW_SNR]
    assert beam.features["snr"].tolist() == [9, 10, 11, 12, 13, 14]


def test_labels_of_format_1_still_fit_their_result():
    ((_, ids, is_source),) = read_labels(FORMAT_1 / "labels.csv", sps.load(FORMAT_1 / "result.h5"))
    assert (ids.tolist(), is_source.all()) == (list(range(6)), True)


def test_settings_and_a_model_of_format_1_still_search(tmp_path):
    result = sps.search(FORMAT_1 / "result.h5", config=FORMAT_1 / "settings.toml")
    assert (result.settings.min_snr, Path(result.settings.model).name) == (7, "model.json")
    assert result.candidates["n_pulses"].tolist() == [6]


def test_a_survey_of_format_1_opens_and_exports(tmp_path):
    shutil.copytree(FORMAT_1 / "survey", tmp_path / "survey")
    survey = sps.load(tmp_path / "survey")
    assert survey.candidates[["pointing", "n_pointings", "peak_snr"]].tolist() == [("L100002", 2, 15)]
    assert survey.pulses["snr"].tolist() == [12, 15]
    assert main(["export", str(tmp_path / "survey" / "L100001"), "--to", "arff"]) == 0


def test_the_features_of_format_1_keep_their_meaning():
    """Users' models name them, so the same events must give the same values."""
    beam = sps.load(FORMAT_1 / "result.h5").read_beam("old")
    again = shape_features(measure_shapes(beam.events, beam.pulses, beam.features["pulse"]))
    for name in beam.features.dtype.names[1:]:
        assert again[name] == pytest.approx(beam.features[name], rel=1e-5, abs=1e-5), name
