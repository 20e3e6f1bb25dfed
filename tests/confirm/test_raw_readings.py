"""Headers that are wrong, and settings that change how raw data are read."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
import synthetic
from rawfiles import START, inject, noise, packed, sigproc_header, write_filterbank, write_low_band, write_mask

import sps
from sps.base import lotaas
from sps.confirm.check import check_raw
from sps.notices import collecting

DATA = inject(noise(5), 1.5, 20, 0.006, 30)
BAND = {"fch1": 151.0, "foff": -0.5}


def write_events(folder, name="obs", events=None, **changes):
    folder.mkdir(exist_ok=True)
    events = synthetic.pulse(1.5, 20, 28, 0.006) if events is None else events
    synthetic.write_singlepulse(folder / f"{name}.singlepulse", events)
    entries = {
        "Data file name without suffix": name,
        "Epoch of observation (MJD)": START,
        "Central freq of low channel (MHz)": 119.5,
        "Number of channels": 64,
        "Channel bandwidth (MHz)": 0.5,
    } | changes
    (folder / f"{name}.inf").write_text("".join(f" {label:39}=  {value}\n" for label, value in entries.items()))


def search(folder, out=None, **options):
    with collecting():
        return sps.search(folder, out, classifier="none", jobs=1, plots=False, **options)


def check(result, *paths, **settings):
    with collecting():
        return check_raw(replace(result, settings=replace(result.settings, **settings)), paths)


def two_bits(path):
    path.write_bytes(sigproc_header(nchans=64, nbits=2, **BAND) + packed(np.clip(DATA + 2, 0, 3), 2, "big"))


def stokes(path):
    ifs = np.stack([DATA, *(noise(5, seed=seed) for seed in (1, 2, 3))], axis=1)
    write_filterbank(path, 128 + 12 * ifs, 8, **BAND)


WRONG_FILES = {
    "highest bits": two_bits,
    "Stokes I": stokes,
    "signed samples": lambda path: write_filterbank(path, np.rint(12 * DATA).astype("i1"), 8, **BAND),
    "opposite order": lambda path: write_low_band(path, DATA[:, ::-1]),
    "band of the events": lambda path: write_filterbank(path, DATA, fch1=135.25, foff=-0.5),
    "119.5-151 MHz and its channels in the opposite": lambda path: write_filterbank(path, DATA, fch1=151.0, foff=0.5),
}


@pytest.mark.parametrize("words", WRONG_FILES)
def test_the_pulse_overrules_a_header_and_exports_follow(tmp_path, words):
    write_events(tmp_path / "in")
    WRONG_FILES[words](tmp_path / "in/obs.fil")
    result = search(tmp_path / "in", tmp_path / "out")
    assert result.candidates["raw_check"].tolist() == ["seen"]
    assert np.nanmax(result.pulses["raw_snr"]) > (21 if words == "highest bits" else 26)  # two bits clip it to 23
    assert any(words in warning for warning in result.warnings)

    sps.export(tmp_path / "out", "fetch", tmp_path / "fetch", jobs=1)
    with h5py.File(next((tmp_path / "fetch").glob("*.h5"))) as file:
        profile = file["data_freq_time"][()].sum(axis=1)
    assert profile[126:130].sum() / 2 / profile[:120].std() > 15  # 21 at best, in a boxcar twice too wide


@pytest.mark.parametrize("n_chirps", [1, 4])
def test_chirps_that_sweep_upward_do_not_turn_the_band_over_and_lose_a_pulse(tmp_path, n_chirps):
    chirps = np.zeros((14_000, 64), np.float32)
    events = [synthetic.pulse(1.5, 20, 28, 0.006)]
    for time, dm in zip([4, 6.5, 9, 11.5][:n_chirps], [5, 8, 11, 14], strict=False):
        inject(chirps, time, dm, 0.006, 200)
        events.append(synthetic.pulse(time, dm, 100, 0.006))
    write_events(tmp_path / "in", events=np.concatenate(events))
    write_low_band(tmp_path / "in/obs.fil", inject(noise(14), 1.5, 20, 0.006, 30) + chirps[:, ::-1])
    result = search(tmp_path / "in")
    seen = result.candidates[result.candidates["raw_check"] == "seen"]
    assert len(result.candidates) == 1 + n_chirps
    assert seen["dm"].round().tolist() == [20]
    assert not any("opposite order" in warning for warning in result.warnings)


def test_a_polarised_pulse_does_not_make_stokes_parameters_of_two_polarisations(tmp_path):
    write_events(tmp_path, events=synthetic.pulse(1.5, 20, 21, 0.006))
    write_filterbank(tmp_path / "obs.fil", np.stack([DATA, noise(5, seed=1)], axis=1), **BAND)
    assert not any("Stokes" in warning for warning in search(tmp_path).warnings)


def test_a_wrong_band_in_the_inf_is_reported_and_costs_nothing(tmp_path):
    write_events(tmp_path, **{"Channel bandwidth (MHz)": 0.55})
    write_low_band(tmp_path / "obs.fil", DATA)
    result = search(tmp_path)
    assert result.pulses["raw_time"][result.pulses["snr"].argmax()] == pytest.approx(1.5, abs=0.002)
    assert any("119.5-151 MHz" in warning and "119.5-154.15 MHz" in warning for warning in result.warnings)


def test_a_beam_keeps_its_file_and_is_checked_again_only_when_something_changes(tmp_path):
    write_events(tmp_path / "in")
    write_low_band(tmp_path / "in/obs.fil", noise(5))
    given = write_low_band(tmp_path / "clean.fil", DATA[:300])
    result = search(tmp_path / "in", raw=given)
    assert result.candidates["raw_check"].tolist() == [""]
    assert check(result).pulses is result.pulses

    write_low_band(given, DATA)
    grown = check(result)
    assert (grown.candidates["raw_check"].tolist(), grown.raw_files) == (["seen"], {"obs": (str(given),)})
    halved = check(grown, ignore_channels=["0:31"])
    assert np.nanmax(halved.pulses["raw_snr"]) / np.nanmax(grown.pulses["raw_snr"]) == pytest.approx(0.71, abs=0.08)
    assert check(halved).pulses is halved.pulses
    masked = check(grown, mask=write_mask(tmp_path / "m", 64, 119.5, 1000, [range(64)] * 5))
    assert masked.candidates["raw_check"].tolist() == [""]
    write_mask(tmp_path / "m", 64, 119.5, 1000, [[]] * 5)
    assert check(masked).candidates["raw_check"].tolist() == ["seen"]


def test_a_mask_that_was_found_unasked_cannot_make_a_burst_absent(tmp_path):
    write_events(tmp_path)
    write_low_band(tmp_path / "obs.fil", inject(noise(5), 1.5, 20, 0.006, 30, spectrum=np.arange(64) >= 40))
    write_mask(tmp_path / "obs_rfifind.mask", 64, 119.5, 1000, [range(24)] * 5)
    result = search(tmp_path)
    assert result.candidates["raw_check"].tolist() == [""]
    assert any("--mask none" in warning for warning in result.warnings)
    assert check(result, mask="none").candidates["raw_check"].tolist() == ["seen"]


def test_the_site_sets_the_mjd_without_raw_data(tmp_path):
    sky = {"J2000 Right Ascension": "06:00:00", "J2000 Declination": "23:00:00", "Barycentered?": 1}
    write_events(tmp_path / "known", **sky, **{"Telescope used": "Parkes"})
    write_events(tmp_path / "unknown", **sky)
    right, guessed = search(tmp_path / "known"), search(tmp_path / "unknown")
    assert abs(guessed.candidates["mjd"] - right.candidates["mjd"]) * 86400 > 1e-3
    for site in ("Murriyang", "-32.9984,148.2635,415"):
        result = search(tmp_path / "unknown", site=site)
        assert abs(result.candidates["mjd"] - right.candidates["mjd"]) * 86400 < 1e-5
        assert (abs(result.pulses["mjd"] - right.pulses["mjd"]) * 86400 < 1e-5).all()
        assert not any("site" in warning for warning in result.warnings)
    for site in ("Atlantis", "148.3,-33.0,415", "1,2,3,4", "nan,0"):
        with pytest.raises(sps.SpsError, match="latitude,longitude,height"):
            check(right, site=site)


@pytest.mark.parametrize(
    ("first_dm", "options", "warns"), [(40.52, {}, True), (41.04, {}, False), (40.52, {"mpi_block": 512}, False)]
)
def test_the_first_lotaas_plan_is_warned_of(tmp_path, first_dm, options, warns):
    events = synthetic.pulse(10, 50, 20, 0.03, dms=first_dm + 0.05 * np.arange(400))
    band = {"Central freq of low channel (MHz)": lotaas.BAND.low, "Number of channels": 2592}
    write_events(tmp_path, "L123456_SAP0_BEAM13", events, **band, **{"Channel bandwidth (MHz)": 0.01220703125})
    assert any("59 s early" in warning for warning in search(tmp_path, **options).warnings) == warns
