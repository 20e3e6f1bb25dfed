import csv

import pytest

import sps

without_band = pytest.mark.filterwarnings("ignore:.*no band is known:sps.SpsWarning")


def count_found(result, truth, lag):
    return sum(((abs(result.pulses["time"] - time) < lag) & (result.pulses["candidate"] > 0)).any() for time in truth)


def truth_rows(folder):
    with (folder / "truth.csv").open() as file:
        return list(csv.DictReader(file))


@without_band
@pytest.mark.parametrize("classifier", [None, "filters"])
@pytest.mark.parametrize("band", [(169.605, 200.315), None])
def test_mwa_gives_the_crab_and_b0525(shared, band, classifier):
    folder = shared / "real" / "mwa"
    result = sps.search(folder / "1099414416.singlepulse", band=band, classifier=classifier)
    assert result.candidates["dm"].tolist() == pytest.approx([56.77, 50.87], abs=0.1)
    assert count_found(result, [float(row["time_s"]) for row in truth_rows(folder)], 0.02) >= 34


@without_band
@pytest.mark.parametrize("classifier", [None, "filters"])
@pytest.mark.parametrize("band", [(1214.29, 1536.57), None])
def test_palfa_gives_j1849_first(shared, band, classifier):
    folder = shared / "real" / "palfa"
    result = sps.search(folder / "palfa.singlepulse", band=band, classifier=classifier)
    assert len(result.candidates) <= 2
    assert result.candidates["dm"][0] == pytest.approx(218.2, abs=2)
    bright = [float(row["peak_time"]) for row in truth_rows(folder) if float(row["peak_SNR"]) > 6.5]
    assert count_found(result, bright, 0.02) >= 8


def test_askap_gives_frb_180417_alone(shared):
    (candidate,) = sps.search(shared / "real" / "askap" / "events.tgz").candidates
    assert (candidate["dm"], candidate["time"]) == (pytest.approx(475, abs=5), pytest.approx(2.029, abs=0.005))
