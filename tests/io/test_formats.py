"""Files that a release wrote open whole in every later one. The fixtures are never written again."""

import json
import shutil
from pathlib import Path

import pytest
from matplotlib.figure import Figure
from rawfiles import inject, noise, write_low_band
from stores import digests, to_format_1
from surveys import contents
from synthetic import BAND, pulse, scene

import sps
from sps.classify.features import measure_shapes, shape_features
from sps.cli import main
from sps.group.pulse_table import Measured
from sps.io.results import store
from sps.report.sheets import overview, sheet
from sps.train.labels import read_labels

pytestmark = pytest.mark.slow

FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "format1"
FORMAT_2 = FORMAT_1.with_name("format2")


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
    again = shape_features(measure_shapes(beam.events, Measured.of(beam.pulses), beam.features["pulse"]))
    for name in beam.features.dtype.names[1:]:
        assert again[name] == pytest.approx(beam.features[name], rel=1e-5, abs=1e-5), name


def test_a_result_of_format_2_opens_whole():
    """Its pulses are mostly guessed from its events, so a change to any guess shows in these checksums."""
    result = sps.load(FORMAT_2 / "result.h5")
    assert result.candidates[["beam", "n_pulses", "peak_snr"]].tolist() == [("packed", 6, 14), ("unrounded", 1, 12)]
    assert result.candidates["period"][0] == pytest.approx(1.7, abs=1e-5)
    assert result.pulses["snr"].tolist() == [9, 10, 11, 12, 13, 14, 12]
    assert result.removed == {sps.Rejection.FEW_EVENTS: 362, sps.Rejection.LOW_SNR: 1}
    written, read = json.loads((FORMAT_2 / "checksums.json").read_text()), digests(result)
    assert {column: read[column] for column in written} == written


def test_a_survey_of_format_2_opens_and_its_events_can_be_searched_again():
    survey = sps.load(FORMAT_2 / "survey")
    assert survey.candidates[["pointing", "n_pointings", "peak_snr"]].tolist() == [("L100002", 2, 15)]
    assert survey.pulses["snr"].tolist() == [12, 15]
    assert sps.search(FORMAT_2 / "survey/L100002/sps.h5").candidates["peak_snr"].tolist() == [15]


@pytest.fixture(scope="module")
def both_formats(tmp_path_factory):
    """One search in a folder of each format, and its raw data."""
    top = tmp_path_factory.mktemp("formats")
    events = {"x": scene(pulse(5, 30, 20), pulse(9, 10, 12), pulse(12, 1, 15)), "empty": pulse(1, 1, 9)[:0]}
    sps.search(events, top / "2", band=BAND, plots=False, jobs=1)
    shutil.copytree(top / "2", top / "1", ignore=shutil.ignore_patterns(".sps-files", "index.html"))
    to_format_1(top / "1" / "sps.h5")
    write_low_band(top / "x.fil", inject(noise(14), 5, 30, 0.01, 20))
    return top


def test_both_formats_load_as_the_same_tables(both_formats, monkeypatch):
    old, new = (sps.load(both_formats / name) for name in "12")
    assert digests(old) == digests(new)
    assert old.store.summaries == new.store.summaries
    places = [[chunk.tolist() for chunk in store.pulse_places(result.folder)()] for result in (old, new)]
    assert places == 2 * [[new.read_beam("x").pulses[["time", "dm", "rejection"]].tolist()]]
    monkeypatch.setattr(store, "_MOST_HELD", 10)
    assert next(store.pulse_places(new.folder)()).tobytes() == new.read_beam("x").pulses.tobytes()


@pytest.mark.parametrize(
    "command",
    [
        "plot out --raw {top}/x.fil --jobs 1",
        "export out --to arff",
        "export out --to singlepulse",
        "explain out --dm 1",
        "train --labels out labels.csv --trees 1 -o model.json --jobs 1",
        "out/sps.h5 -o again --no-plots --min-snr 15 --jobs 1",
        "out -o out -no_search -no_plot --min-snr 15",
    ],
)
def test_a_command_makes_the_same_of_both_formats(both_formats, tmp_path, monkeypatch, capsys, command):
    for module in (overview, sheet):
        monkeypatch.setattr(module, "pages", lambda *_: iter([Figure((0.2, 0.2))]))
    outcomes = []
    for name in "12":
        monkeypatch.chdir(shutil.copytree(both_formats / name, tmp_path / name / "out").parent)
        Path("labels.csv").write_text("result,candidate,beam,dm,time,label\nr,1,x,30,5,source\nr,2,x,10,9,rfi\n")
        before = contents(Path())
        assert main(command.format(top=both_formats).split()) == 0
        written = {path: data for path, data in contents(Path()).items() if data != before.get(path)}
        tables = {path: data for path, data in written.items() if path.suffix not in ("", ".h5", ".html", ".png")}
        outcomes.append((tables, capsys.readouterr().out.replace(str(Path.cwd()), ""), digests(sps.load("out"))))
        assert tables or command.startswith("explain")
    assert outcomes[0] == outcomes[1]


def test_stores_with_checksums_open_whole_and_are_checked(tmp_path):
    """These hold the same as the two above, so that any change to how a checksum is computed shows."""
    result, written = sps.load(FORMAT_2 / "checked.h5"), json.loads((FORMAT_2 / "checksums.json").read_text())
    assert result.pulses["snr"].tolist() == [9, 10, 11, 12, 13, 14, 12]
    assert result.raw_digests == {"packed": ("0123abcd",)}
    assert written.items() <= digests(result).items()
    assert result.store.read(0).packed.data[-8:].view("u4").all()
    survey = store.read_survey_store(FORMAT_2 / "checked_survey.h5")
    assert survey.candidates[["pointing", "n_pointings", "peak_snr"]].tolist() == [("L100002", 2, 15)]
    for name in ("checked.h5", "checked_survey.h5"):
        (tmp_path / name).write_bytes((FORMAT_2 / name).read_bytes().replace(b'"min_snr"', b'"min_snq"'))
        with pytest.raises(sps.InputError, match="/run fails its checksum"):
            sps.load(tmp_path / name)
