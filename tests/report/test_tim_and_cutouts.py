import csv
import math

import h5py
import numpy as np
import pytest
import synthetic
from astropy import units
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import data, iers
from pint import DMconst
from pint.observatory import get_observatory
from pint.toa import TOAs
from rawfiles import LOW_BAND, START, inject, noise, write_low_band
from scipy.io import arff
from surveys import write_beam, write_survey

import sps
from sps.cli import main
from sps.confirm.sites import site_of
from sps.physics import Band
from sps.report.export import tim

BAND = Band(119.5, 151)
QUICK = {"classifier": "none", "plots": False, "jobs": 1}


@pytest.fixture(autouse=True)
def offline():
    with data.conf.set_temp("allow_internet", False), iers.conf.set_temp("auto_download", False):
        yield


def export(folder, to, *more):
    return main(["export", str(folder), "--to", to, "--jobs", "1", *map(str, more)])


def read_tim(folder, number=1):
    return TOAs(str(folder / f"tim/candidate_{number}.tim"))


def seconds_at_top(toas, start, dm, top):
    """When the pulses reached the top channel, by PINT's reading of the file and its own law of dispersion."""
    assert {time.scale for time in toas.table["mjd"]} == {"utc"}
    since = units.Quantity([(time - Time(start, format="mjd")).to("s") for time in toas.table["mjd"]])
    delay = DMconst * dm * units.Unit("pc / cm3") * (toas.get_freqs() ** -2 - (top * units.MHz) ** -2)
    return (since - delay).to_value("s")


@pytest.fixture(scope="module")
def with_raw(tmp_path_factory):
    """Two bursts of DM 20, which the search puts 4 ms late. Channel 9 is dead, and 30 has interference."""
    folder = tmp_path_factory.mktemp("with_raw")
    values = inject(inject(noise(12), 2, 20, 0.008, 30), 7, 20, 0.008, 40) + 100
    values[:, 9] = 0
    values[::37, 30] += 30
    raw = write_low_band(folder / "a.fil", values, telescope_id=4, src_raj=120000.0, src_dej=200000.0)
    events = synthetic.scene(synthetic.pulse(2.004, 20, 30, 0.008), synthetic.pulse(7.004, 20, 40, 0.008))
    sps.search(events, folder / "out", band=BAND, raw=raw, **QUICK)
    return folder / "out", values


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    """The source of DM 30 is in two pointings, of which the first has raw data."""
    folder = tmp_path_factory.mktemp("survey")
    for number, time, snr in [(1, 3, 20), (2, 100, 30)]:
        pulses = [synthetic.pulse(time, 30, snr, band=BAND), synthetic.pulse(200, 40 + 5 * number, 12, band=BAND)]
        name = f"L10000{number}_SAP0_BEAM13"
        write_beam(folder / f"in/L10000{number}", name, *pulses, epoch=START + number - 1, band=BAND)
    write_low_band(folder / "in/L100001/L100001_SAP0_BEAM13.fil", inject(noise(10), 3, 30, 0.01, 20))
    return sps.search(folder / "in", folder / "out", **QUICK)


def test_pint_reads_the_times_that_the_raw_data_show(with_raw):
    folder, _ = with_raw
    assert export(folder, "tim") == 0
    toas = read_tim(folder)
    assert toas.observatories == {"parkes"}
    assert seconds_at_top(toas, START, 20, BAND.high) == pytest.approx([2, 7], abs=5e-4)
    assert toas.get_errors().to_value("ms") == pytest.approx([2, 2], rel=0.2)
    assert toas["from"].tolist() == ["raw", "raw"]
    assert export(folder, "tim", "--pulses", 1) == 0
    assert seconds_at_top(read_tim(folder), START, 20, BAND.high) == pytest.approx([7], abs=5e-4)


def test_a_pulse_reported_at_a_wrong_dm_is_still_on_time(tmp_path):
    pulses = []
    for time, error in [(100, 0.05), (200, -0.05)]:  # 2.7 ms early or late in the top channel
        pulses.append(synthetic.pulse(time - error * BAND.sweep / 2, 30 + error, 20, band=BAND))
    sps.search(write_beam(tmp_path, "-a b", *pulses, band=BAND), tmp_path / "out", **QUICK)
    assert export(tmp_path / "out", "tim") == 0
    toas = read_tim(tmp_path / "out")
    assert seconds_at_top(toas, 58000, 30, BAND.high) == pytest.approx([100, 200], abs=6e-4)
    assert (toas.observatories, toas["beam"][0]) == ({"lofar"}, "_a_b")


def test_prestos_barycentred_times_are_written_as_the_telescope_saw_them(shared, tmp_path):
    sps.search(shared / "cases/barycentred/events.tgz", tmp_path, plots=False, jobs=1)
    assert export(tmp_path, "tim") == 0
    turns = np.array([9, 61, 148, 151, 290, 377, 503, 642, 655, 781, 866, 929])
    late = seconds_at_top(read_tim(tmp_path), 57100.75, 21.2, 150.8) - (2 + 1.2479 * turns)
    assert abs(late).max() < 0.003  # half their width; the barycentric drift reaches 0.12 s
    assert abs(late.mean()) < 0.001  # a sample


def test_a_barycentred_filterbank_gives_times_at_the_telescope(tmp_path):
    keys = {"telescope_id": 4, "src_raj": 120000.0, "src_dej": 200000.0, "barycentric": 1}
    raw = write_low_band(tmp_path / "a.fil", inject(noise(5), 2, 20, 0.008, 30), **keys)
    sps.search(synthetic.pulse(2, 20, 30, 0.008), tmp_path, band=BAND, raw=raw, **QUICK)
    assert export(tmp_path, "tim") == 0
    (seconds,) = seconds_at_top(read_tim(tmp_path), START, 20, BAND.high)
    parkes = get_observatory("parkes").earth_location_itrf()
    arrival = Time(START, seconds / 86400, format="mjd", location=parkes)
    at_barycentre = arrival.tdb + arrival.light_travel_time(SkyCoord(180, 20, unit="deg"))
    assert (at_barycentre - Time(START, format="mjd", scale="tdb")).sec == pytest.approx(2, abs=2e-3)


def test_every_site_is_where_pint_has_it():
    for name in tim._TIMING_NAMES.split():
        theirs = get_observatory(name).earth_location_itrf()
        ours = EarthLocation.from_geodetic(*site_of(name)[:2], theirs.height)
        assert math.dist(ours.to_value("km").tolist(), theirs.to_value("km").tolist()) < 3, name  # 10 microseconds


def test_times_at_a_site_that_pint_lacks_are_moved_to_the_geocentre(with_raw, tmp_path):
    assert export(with_raw[0], "tim", "--site=-26.7,116.6", "-o", tmp_path / "tim") == 0
    toas = read_tim(tmp_path)
    place, _ = EarthLocation.from_geodetic(116.6, -26.7).get_gcrs_posvel(Time(START, format="mjd"))
    lag = place.dot(SkyCoord(180, 20, unit="deg").cartesian).to_value("m") / 299_792_458
    assert abs(lag) > 0.01
    assert toas.observatories == {"geocenter"}
    assert seconds_at_top(toas, START, 20, BAND.high) - lag == pytest.approx([2, 7], abs=5e-4)


def test_without_a_date_or_a_site_no_time_is_written_and_a_doubt_is_told(tmp_path, capsys):
    events = synthetic.scene(synthetic.pulse(100, 30, 20, band=BAND))
    sps.search(events, tmp_path, band=BAND, **QUICK)
    assert export(tmp_path, "tim", "--site", "gbt") == 2
    assert "date of the observation is not known" in capsys.readouterr().err

    dated = {name: events[name] for name in ("dm", "snr", "width")} | {"mjd": 58000 + events["time"] / 86400}
    sps.search(dated, tmp_path, band=BAND, **QUICK)
    assert export(tmp_path, "tim") == 2
    assert "--site" in capsys.readouterr().err
    assert not (tmp_path / "tim").exists()

    assert export(tmp_path, "tim", "--site", "Green Bank") == 0
    assert "top of the band" in capsys.readouterr().err
    assert "top of the band" in (tmp_path / "tim/candidate_1.tim").read_text()
    assert seconds_at_top(read_tim(tmp_path), 58000, 30, BAND.high) == pytest.approx([100], abs=1e-3)


def test_a_cutout_has_the_recorded_values_at_the_times_of_its_axes(with_raw):
    folder, values = with_raw
    assert export(folder, "cutouts") == 0
    pulses = sps.load(folder).pulses_of(1)
    for pulse, true_time in zip(pulses, (2, 7), strict=True):
        with h5py.File(folder / f"cutouts/pulse_{pulse['id']}.h5") as file:
            image, bad, about = file["data"][()], file["bad"][()], dict(file.attrs)
            frequency, time = (axis[0][()] for axis in file["data"].dims)
            samples = np.floor((time + file["shift"][()][:, None]) / 1e-3).astype(int)
        assert frequency == pytest.approx(LOW_BAND)
        assert image.shape[1] >= 256
        np.testing.assert_array_equal(image, values[samples, np.arange(64)[:, None]])
        assert np.flatnonzero(bad).tolist() == [9, 30]
        profile = np.convolve(image[~bad].sum(axis=0) - 6200, np.ones(8), "same")
        assert time[profile.argmax()] == pytest.approx(true_time, abs=0.0016)
        assert (about["start_mjd"], about["reference_frequency"], about["candidate"]) == (START, 151, 1)
        assert about["dm"] == pytest.approx(20, abs=0.03)


def test_a_surveys_source_has_one_file_of_times_under_its_number_there(survey):
    (source,) = survey.candidates[survey.candidates["n_pointings"] == 2]
    assert export(survey.folder, "tim", "--candidates", source["id"]) == 0
    assert len(list((survey.folder / "tim").glob("*.tim"))) == 1
    toas = read_tim(survey.folder, source["id"])
    assert seconds_at_top(toas, START, 30, BAND.high) == pytest.approx([3, 86500], abs=1e-3)
    assert toas["name"].tolist() == [f"pulse_{number}" for number in survey.pulses_of(source)["id"]]
    assert toas["pointing"].tolist() == ["L100001", "L100002"]
    assert export(survey.folder, "tim", "--candidates", 99) == export(survey.folder, "arff", "--candidates", 1) == 2


def test_the_exports_of_raw_data_take_a_survey_and_use_its_ids(survey, capsys):
    assert [export(survey.folder, to) for to in ("cutouts", "fetch", "your")] == [0, 0, 0]
    assert capsys.readouterr().err.count("for want of raw data: 2 of 3") == 3
    (pulse,) = survey.pulses[np.isfinite(survey.pulses["raw_dm"])]
    with h5py.File(survey.folder / f"cutouts/pulse_{pulse['id']}.h5") as file:
        assert (file.attrs["candidate"], file.attrs["pointing"]) == (pulse["candidate"], "L100001")
    with h5py.File(next((survey.folder / "fetch").glob("*.h5"))) as file:
        assert (file.attrs["sps_candidate"], file.attrs["sps_pulse"]) == (pulse["candidate"], pulse["id"])
    with (survey.folder / "your.csv").open() as file:
        assert [float(row["stime"]) for row in csv.DictReader(file)] == pytest.approx([3], abs=0.002)


def test_the_exports_of_whole_beams_take_a_survey(survey):
    assert export(survey.folder, "arff") == export(survey.folder, "singlepulse", "--joined") == 0
    rows, _ = arff.loadarff(survey.folder / "features.arff")
    accepted = survey.pulses[survey.pulses["candidate"] > 0]
    assert rows["snr"][np.searchsorted(rows["id"], accepted["id"])].tolist() == accepted["snr"].tolist()
    for name, n_events in survey.totals[["name", "n_events"]].tolist():
        assert len(np.loadtxt(survey.folder / f"singlepulse/{name}/{name}_SAP0_BEAM13.singlepulse")) == n_events


def test_a_lost_pointing_costs_only_its_own_share(tmp_path, capsys):
    sps.search(write_survey(tmp_path / "in"), tmp_path / "out", **QUICK)
    (tmp_path / "out/L100002/sps.h5").write_text("damaged")
    assert export(tmp_path / "out", "tim") == 3
    assert "L100002" in capsys.readouterr().err
    assert len(list((tmp_path / "out/tim").glob("*.tim"))) == 3


def test_a_burst_that_began_before_the_data_is_cut_out_and_timed(tmp_path):
    values = inject(noise(6), 1, 12, 0.008, 40)[1300:]
    raw = write_low_band(tmp_path / "a.fil", values, telescope_id=4)
    sps.search(raw, tmp_path, dm_range=(10, 14), max_width=0.05, **QUICK)
    assert export(tmp_path, "cutouts", "--candidates", 1) == export(tmp_path, "tim", "--candidates", 1) == 0
    with h5py.File(next((tmp_path / "cutouts").glob("*.h5"))) as file:
        data, time = file["data"][()], file["time"][()]
        assert file["time"][np.nansum(data, axis=0).argmax()] == pytest.approx(-0.3, abs=0.008)
    assert np.isnan(data[0]).tolist() == (time < 0).tolist()
    assert np.isfinite(data[-1]).all()
    assert seconds_at_top(read_tim(tmp_path), START, 12, BAND.high) == pytest.approx([-0.3], abs=0.003)
