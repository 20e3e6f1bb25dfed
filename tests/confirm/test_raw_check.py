import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import synthetic
from numpy.testing import assert_allclose
from rawfiles import START, inject, noise, write_filterbank, write_low_band

import sps
from sps.base import lotaas
from sps.cli import main
from sps.confirm.check import check_raw, reopen_raw

EXAMPLE = Path(__file__).parents[2] / "data/example"
OPTIONS = {"band": (119.5, 151), "classifier": "none", "jobs": 1, "plots": False}


def search(*arguments, **options):
    return sps.search(*arguments, **OPTIONS | options)


def events(*pulses):
    return synthetic.scene(*(synthetic.pulse(*pulse) for pulse in pulses))


def write_inf(path, name, epoch=START, barycentred=0):
    entries = {
        "Data file name without suffix": name,
        "Telescope used": "LOFAR",
        "J2000 Right Ascension (hh:mm:ss.ssss)": "06:00:00",
        "J2000 Declination (dd:mm:ss.ssss)": "23:00:00",
        "Epoch of observation (MJD)": epoch,
        "Barycentered? (1 yes, 0 no)": barycentred,
    }
    path.write_text("".join(f" {label:39}=  {value}\n" for label, value in entries.items()))


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """Events of a phantom, a narrow-band signal, a true pulse and one past the file's end, the brightest first."""
    data = inject(noise(14), 2, 20, 0.01, 30, spectrum=np.arange(64) // 2 == 9)
    path = write_low_band(tmp_path_factory.mktemp("mixed") / "x.fil", inject(data, 5, 30, 0.01, 20))
    return events((9, 10, 40), (2, 20, 30), (5, 30, 20), (100, 40, 15)), path


def test_absent_and_narrow_band_candidates_are_marked_and_ranked_down(mixed):
    result = search(mixed[0], raw=mixed[1])
    assert result.candidates["dm"].round().tolist() == [30, 40, 10, 20]
    assert result.candidates["raw_check"].tolist() == ["seen", "", "absent", "narrow-band"]
    assert result.candidates["id"].tolist() == [1, 2, 3, 4]
    true, beyond, phantom, narrow = np.sort(result.pulses[result.pulses["candidate"] > 0], order="candidate")
    assert true[["raw_time", "raw_dm", "raw_width"]].tolist() == pytest.approx((5, 30, 0.01), abs=0.02, rel=0)
    assert true["raw_snr"] == pytest.approx(20, abs=2.5)
    assert (result.candidates["mjd"][0] - START) * 86400 == pytest.approx(5, abs=0.003)
    assert np.isnan([beyond["raw_snr"], phantom["raw_dm"]]).all()
    assert phantom["raw_snr"] < 5
    assert narrow["band_share"] == 2 / 64


def test_a_loaded_result_can_be_checked_later_and_again(mixed, tmp_path):
    search(mixed[0], tmp_path / "without")
    at_once = search(mixed[0], tmp_path / "with", raw=mixed[1])
    later = check_raw(sps.load(tmp_path / "without"), [mixed[1]])
    for result in (later, check_raw(later, [mixed[1]]), check_raw(later), sps.load(tmp_path / "with")):
        assert repr(result.candidates.tolist()) == repr(at_once.candidates.tolist())
        assert repr(result.pulses.tolist()) == repr(at_once.pulses.tolist())
        assert reopen_raw(result, result.candidates)["events"].paths == [mixed[1]]
    unranked = check_raw(sps.load(tmp_path / "without"), [mixed[1]], rank=False)
    assert unranked.candidates["raw_check"].tolist() == ["absent", "narrow-band", "seen", ""]


@pytest.mark.parametrize("content", [None, b"", b"SIMPLE  = T"])
def test_a_missing_or_corrupt_file_costs_a_warning_and_not_the_run(mixed, tmp_path, content):
    if content is not None:
        (tmp_path / "x.fil").write_bytes(content)
    with pytest.warns(sps.SpsWarning, match=r"x\.fil: .*going on without it"):
        result = search(mixed[0], raw=tmp_path / "x.fil")
    assert result.candidates["raw_check"].tolist() == [""] * 4
    assert ["x.fil" in warning for warning in result.warnings] == [True]


def test_a_file_that_nobody_named_cannot_count_against_a_candidate(tmp_path):
    synthetic.write_singlepulse(tmp_path / "obs.singlepulse", events((2, 10, 30)))
    write_inf(tmp_path / "obs.inf", "obs")
    write_low_band(tmp_path / "x.fil", noise(5))
    with pytest.warns(sps.SpsWarning, match=r"x\.fil: not used"):
        result = search(tmp_path / "obs.singlepulse")
    assert (result.candidates["raw_check"].tolist(), result.raw_files) == ([""], {})


@pytest.mark.parametrize(
    ("name", "dropped", "options", "note"),
    [
        ("L123456_SAP0_BEAM20", 9 * 512 * lotaas.SAMPLE_TIME, {}, "--mpi-block 512"),
        ("obs", 4.8, {}, "4.800 s early"),
        ("obs", 4.8, {"mpi_block": 9600, "mpi_calls": [60.5]}, None),
    ],
)
@pytest.mark.filterwarnings("ignore:.*the raw data show that the times")
def test_the_start_that_mpiprepsubband_dropped_is_found(tmp_path, name, dropped, options, note):
    synthetic.write_singlepulse(tmp_path / f"{name}.singlepulse", events((1, 21, 20), (4, 21, 15)))
    write_low_band(
        tmp_path / f"{name}.fil", inject(inject(noise(13), 1 + dropped, 21, 0.01, 20), 4 + dropped, 21, 0.01, 15)
    )
    result = search(tmp_path, **options)
    pulses = np.sort(result.pulses[result.pulses["candidate"] == 1], order="time")
    assert_allclose(pulses["raw_time"], np.add([1, 4], dropped), atol=0.003)
    assert_allclose((pulses["mjd"] - START) * 86400, np.add([1, 4], dropped), atol=0.003)
    assert [note in warning for warning in result.warnings] == ([True] if note else [])


@pytest.mark.parametrize(
    ("stated", "shrunk", "note"), [("obs", 1e-4, "are barycentred"), ("obs_rfifind", 0, "are topocentric")]
)
def test_the_raw_data_overrule_an_inf_about_barycentring(tmp_path, stated, shrunk, note):
    """On this date the Earth leaves this position at 1e-4 of light's speed."""
    times, frequencies = np.array([20.0, 400.0, 590.0]), np.linspace(151, 119.5, 8)
    synthetic.write_singlepulse(
        tmp_path / "obs.singlepulse", events(*((time, 10, 20) for time in times * (1 - shrunk)))
    )
    write_inf(tmp_path / "obs.inf", stated, epoch=57100.75)
    data = noise(600, frequencies, 0.005)
    for time in times:
        inject(data, time, 10, 0.01, 20, frequencies, 0.005)
    write_filterbank(tmp_path / "obs.fil", data, fch1=151.0, foff=-4.5, tsamp=0.005, tstart=57100.75)
    with pytest.warns(sps.SpsWarning, match=note):
        result = search(tmp_path)
    assert_allclose(
        (np.sort(result.pulses["mjd"][result.pulses["candidate"] == 1]) - 57100.75) * 86400, times, atol=0.003
    )
    assert [note in warning for warning in result.warnings] == [True]


def test_the_example_pulsar_is_seen_in_raw_data_found_unasked():
    result = sps.search(EXAMPLE / "L999001", jobs=1, plots=False)
    assert result.candidates[0][["beam", "raw_check"]].tolist() == ("L999001_SAP0_BEAM16", "seen")
    checked = result.pulses[(result.pulses["candidate"] == 1) & np.isfinite(result.pulses["raw_snr"])]
    assert len(checked) == 20
    assert 1 < np.median(checked["raw_snr"] / checked["snr"]) < 1.3  # A fit gains on the search's coarse boxcars.


def test_barycentred_pulses_land_on_their_injected_times(shared, tmp_path):
    case = shared / "cases/barycentred"
    subprocess.run([sys.executable, case / "make_raw.py", tmp_path / "raw.fil"], check=True)
    injected = 2 + 1.2479 * np.array([9, 61, 148, 151, 290, 377, 503, 642, 655, 781, 866, 929])
    assert main([str(case / "events.tgz"), "--raw", str(tmp_path / "raw.fil"), "-o", str(tmp_path), "--no-plots"]) == 0
    with (tmp_path / "pulses.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["candidate"] == "1"]
    assert_allclose(sorted(float(row["raw_time"]) for row in rows), injected, atol=0.003, rtol=0)
    assert min(float(row["raw_snr"]) for row in rows) >= 12

    # Without raw data, the time is still that at the telescope, once moved from the trial's DM to the true one.
    pulses = search(case / "events.tgz", band=None).pulses
    pulses = pulses[pulses["candidate"] == 1]
    seconds = (pulses["mjd"] - 57100.75) * 86400 + 0.1072 / 2 * (pulses["dm"] - 21.2)
    assert_allclose(np.sort(seconds), injected, atol=0.003, rtol=0)


@pytest.mark.parametrize("name", ["28.fil", "28.fits", None])
def test_frb_180417_is_seen_in_either_format(shared, name):
    folder = shared / "real/askap"
    result = sps.search(folder / "events.tgz", raw=name and folder / name, plots=False)
    (pulse,) = result.pulses[result.pulses["candidate"] == 1]
    assert result.candidates["raw_check"][0] == "seen"
    assert list(result.raw_files.values()) == [(str(folder / (name or "28.fil")),)]
    assert pulse["raw_snr"] == pytest.approx(16, abs=1)
    assert pulse["raw_time"] == pytest.approx(2.029, abs=0.00127)  # one sample
