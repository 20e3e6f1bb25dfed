"""Nothing is cut or drawn from a later recording that has taken the name of the file that was searched."""

import pytest
import synthetic
from drawn import letters, words
from rawfiles import START, inject, noise, write_low_band

import sps
from sps.cli import main

QUICK = {"plots": False, "jobs": 1}


@pytest.fixture(scope="module", params=["searched", "checked"])
def result(request, tmp_path_factory):
    """The file that sps searched, or in which it checked events, now holds a like burst of the next night."""
    folder = tmp_path_factory.mktemp("reused")
    keys = {"telescope_id": 4, "src_raj": 120000.0, "src_dej": 200000.0}
    raw = write_low_band(folder / "beam.fil", inject(noise(5), 2, 12, 0.008, 30), **keys)
    if request.param == "searched":
        found = sps.search(raw, folder / "out", dm_range=(10, 14), max_width=0.05, **QUICK)
    else:
        found = sps.search(synthetic.pulse(2, 12, 30, 0.008), folder / "out", band=(119.5, 151), raw=raw, **QUICK)
    assert found.candidates["raw_check"].tolist() == ["seen"]
    write_low_band(raw, inject(noise(5)[::-1], 2, 12, 0.008, 30), tstart=START + 1, **keys)
    return found


@pytest.mark.parametrize("to", ["cutouts", "fetch", "your"])
def test_no_export_is_cut_from_it(result, tmp_path, capsys, to):
    assert main(["export", str(result.folder), "--to", to, "--jobs", "1", "-o", str(tmp_path / "export")]) == 2
    assert "beam.fil: is not the recording that was searched" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_arrival_times_keep_their_date(result, tmp_path, capsys):
    assert main(["export", str(result.folder), "--to", "tim", "--site", "parkes", "-o", str(tmp_path)]) == 0
    assert "beam.fil: is not the recording that was searched" in capsys.readouterr().err
    mjd = float((tmp_path / "candidate_1.tim").read_text().splitlines()[-1].split()[2])
    assert 86400 * (mjd - START) == pytest.approx(2.6, abs=0.2)  # half-way through a sweep of 1.3 s


@pytest.mark.parametrize("kind", ["candidate", "pulse"])
def test_no_sheet_shows_it(result, kind):
    number = 1 if kind == "candidate" else result.pulses_of(1)["id"][0]
    with pytest.warns(sps.SpsWarning, match="beam.fil: is not the recording that was searched"):
        figure = sps.plot(result, **{kind: number})
    assert not set(letters(figure)) & set("fgij")
    assert any("of another observation" in text for text in words(figure))


def test_explain_does_not_advise_a_search_of_it(result, capsys):
    assert main(["explain", str(result.folder), "--dm", "900"]) == 0
    assert "beam.fil" not in capsys.readouterr().out
