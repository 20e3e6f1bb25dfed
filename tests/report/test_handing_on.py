"""The exports that hold a burst's own data, the ephemeris and the commands that fold, each read by its program."""

import pickle
import shlex

import numpy as np
import pytest
import synthetic
from astropy.coordinates import EarthLocation, SkyCoord
from astropy.time import Time
from astropy.utils import iers
from event_files import inf_text
from rawfiles import LOW_BAND, inject, noise, write_low_band
from surveys import write_beam

import sps
from sps.cli import main
from sps.io.events.discovery import Discovery
from sps.io.raw.index import Listing
from sps.io.raw.observation import open_raw
from sps.io.raw.recordings import find_recordings
from sps.physics import Band
from sps.report.summary import summarise

OPTIONS = {"classifier": "none", "jobs": 1, "plots": False}
START = 58000.25


def searched(folder, data, name="a.fil", pulses=(3,), **keys):
    keys = {"tstart": START, "telescope_id": 4, "src_raj": 53431.9, "src_dej": -2052.1} | keys
    raw = write_low_band(folder / name, data, **keys)
    events = synthetic.scene(*(synthetic.pulse(time, 20, 40, 0.004) for time in pulses))
    return sps.search(events, folder / "out", band=(119.5, 151), raw=raw, **OPTIONS)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("bits", [8, 32])
def test_your_reads_the_recorded_samples_from_a_filterbank_at_their_times(tmp_path, bits):
    peer = pytest.importorskip("your")
    data = 10 * inject(noise(9), 3, 20, 0.004, 40) + 100
    data = data.round() if bits == 8 else data.astype(np.float32)
    result = searched(tmp_path, data, nbits=bits)
    assert main(["export", str(result.folder), "--to", "filterbank", "--ignore-channels", "5", "--jobs", "1"]) == 0
    (path,) = (result.folder / "filterbank").glob("*.fil")
    theirs = peer.Your(str(path))
    header = theirs.your_header
    assert (header.nbits, header.fch1, header.foff, theirs.telescope_id) == (bits, 151, -0.5, 4)
    assert (header.ra_deg, header.dec_deg) == pytest.approx((83.6329, -0.34781), abs=1e-4)
    first = round((header.tstart - START) * 86400 / header.tsamp)
    assert first < 2600 < 3000 + 2200 + 400 < first + header.nspectra  # The sweep takes 2.17 s.
    values, recorded = theirs.get_data(0, header.nspectra), data[first:][: header.nspectra]
    (ignored,) = np.flatnonzero((values != recorded).any(axis=0))
    assert np.ptp(values[:, ignored]) == 0
    dm, time = (float(word) for word in theirs.rawdatafile.split()[1:4:2])
    assert (dm, time + first * header.tsamp) == pytest.approx((20, 3), abs=0.01)


def test_a_piece_is_not_taken_for_a_recording_unless_it_is_asked_for(tmp_path):
    result = searched(tmp_path, inject(noise(9), 3, 20, 0.004, 40))
    sps.export(result, "filterbank")
    assert [beam.name for beam in find_recordings([str(tmp_path)])] == ["a"]
    assert [path.name for path in Listing((tmp_path,), deep=True).files] == ["a.fil"]
    assert len(find_recordings([str(result.folder / "filterbank")])) == 1
    for given, n_pieces in ((tmp_path, 0), (result.folder / "filterbank", 1), (result.folder / "filterbank/p*", 1)):
        discovery = Discovery()
        discovery.add(str(given))
        assert sum("pulse_" in path for path in discovery.raw_files) == n_pieces


@pytest.fixture(scope="module")
def with_gap():
    kept = np.r_[:20, 40:64]
    data = inject(noise(3), 0.2, 10, 0.008, 90)[:, kept].astype(np.float32)
    options = {"dm_range": (8, 12), "coherent_dm": 10, "max_width": 0.03, "jobs": 1}
    return sps.search(sps.Spectra(data, LOW_BAND[kept], 1e-3, mjd=START), **options), data, kept


def test_a_gap_in_the_band_becomes_empty_channels_and_a_piece_ends_with_the_data(with_gap, tmp_path):
    result, data, kept = with_gap
    assert sps.export(result, "filterbank", tmp_path, candidates=[1]) == 1
    piece = open_raw(next(tmp_path.glob("*.fil")))
    values = piece.read(0, piece.header.n_samples)
    assert piece.header.frequencies == pytest.approx(LOW_BAND)
    assert piece.header.start == START
    np.testing.assert_array_equal(values[:, kept], data[: len(values)])
    assert not values[:, 20:40].any()


def test_fitburst_gets_the_burst_where_its_first_guess_is(with_gap, tmp_path):
    assert sps.export(with_gap[0], "fitburst", tmp_path, candidates=1) == 1
    with np.load(next(tmp_path.glob("*.npz")), allow_pickle=True) as file:
        data, about, guess = file["data_full"], file["metadata"].item(), file["burst_parameters"].item()
    assert data.shape == (about["num_freq"], about["num_time"])
    assert about["freqs_bin0"] + about["res_freq"] * (np.arange(64) + 0.5) == pytest.approx(LOW_BAND[::-1])
    assert about["bad_chans"] == list(range(24, 44))
    profile = np.convolve(data.sum(axis=0), np.ones(9), "same")
    assert profile.argmax() * about["res_time"] == pytest.approx(guess["arrival_time"][0], abs=0.0015)
    assert (about["times_bin0"] - START) * 86400 + guess["arrival_time"][0] == pytest.approx(0.2, abs=0.001)
    assert guess["dm"] == pytest.approx([10], abs=0.03)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"to": "hdf5"}, "should be one of"),
        ({"out": None}, "no folder"),
        ({"min_snr": 7}, "cannot change min_snr"),
        ({"pulses": [3]}, "how many"),
        ({"to": "par"}, "has a period"),
    ],
)
def test_an_export_that_cannot_be_made_says_why(with_gap, tmp_path, arguments, cause):
    with pytest.raises(sps.SpsError, match=cause):
        sps.export(with_gap[0], **{"to": "cutouts", "out": tmp_path} | arguments)


@pytest.fixture(scope="module")
def pulsar(tmp_path_factory):
    """Pulses of period 1.2345 s at the telescope, in a file whose name a shell would act on."""
    times = 0.7 + 1.2345 * np.array([0, 1, 3, 4, 7, 9, 10, 15, 22, 29, 31])
    data = noise(42)
    for time in times:
        inject(data, time, 20, 0.004, 40)
    return searched(tmp_path_factory.mktemp("pulsar"), data, "it's $(a) b;.fil", times)


def test_the_summary_gives_the_frame_and_commands_that_a_shell_reads_whole(pulsar):
    (raw,) = pulsar.raw_files[pulsar.beams[0]]
    lines = summarise(pulsar).splitlines()
    prepfold, dspsr = (shlex.split(line) for line in lines if line.startswith(("  prepfold", "  dspsr")))
    assert (prepfold[:3], prepfold[4], prepfold[-1]) == (["prepfold", "-topo", "-p"], "-dm", raw)
    assert (dspsr[:2], dspsr[3], dspsr[-1]) == (["dspsr", "-c"], "-D", raw)
    assert [float(prepfold[3]), float(dspsr[2])] == pytest.approx([1.2345] * 2)
    assert [float(prepfold[5]), float(dspsr[4])] == pytest.approx([pulsar.candidates["dm"][0]] * 2, abs=1e-4)
    assert any("period is topocentric" in line for line in lines)
    assert pulsar.candidates["period_frame"][0] == "topocentric"  # The events have no header, but the raw data tell.


def periodic_events(folder, barycentred, epoch=57100.75):
    """An hour of pulses of period 1.2345 s, from a place that the Earth leaves at nearly its full speed."""
    turns = np.sort(np.random.default_rng(0).choice(2900, 30, replace=False))
    events = synthetic.scene(*(synthetic.pulse(time, 20, 30) for time in 2 + 1.2345 * turns))
    inf = folder / "a.inf"
    inf.write_text(inf_text(epoch=epoch).replace("no)  =  1", f"no)  =  {int(barycentred)}", 1))
    return sps.search(events, inf=inf, **OPTIONS)


def speed_away(mjd):
    """As a share of light's, by astropy."""
    lofar = EarthLocation.from_geodetic(6.87, 52.915)
    with iers.conf.set_temp("auto_download", False):
        towards = SkyCoord(90, -0.5, unit="deg").radial_velocity_correction(
            obstime=Time(mjd, format="mjd"), location=lofar
        )
    return -towards.to_value("m/s") / 299792458


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("barycentred", [False, True])
def test_pint_reads_a_barycentric_ephemeris_and_the_commands_fold_at_the_telescope(tmp_path, barycentred):
    from pint.models import get_model

    result = periodic_events(tmp_path, barycentred)
    assert result.candidates["period_frame"][0] == ("barycentric" if barycentred else "topocentric")
    assert sps.export(result, "par", tmp_path) == 1
    model = get_model(tmp_path / "candidate_1.par")
    stretch = 1 + speed_away(57100.77)
    assert stretch > 1.00008
    assert model.F0.value == pytest.approx((1 if barycentred else stretch) / 1.2345, rel=3e-7)
    assert model.PEPOCH.value == pytest.approx(57100.77, abs=0.02)
    assert (model.RAJ.value, model.DECJ.value, model.DM.value) == pytest.approx((6, -0.5, 20), abs=0.01)
    (command,) = (line.split() for line in summarise(result).splitlines() if "prepfold" in line)
    assert float(command[3]) == pytest.approx(1.2345 * (stretch if barycentred else 1), rel=3e-7)


@pytest.mark.filterwarnings("ignore")
def test_a_survey_gives_waterfalls_and_ephemerides_under_its_own_ids(tmp_path):
    from pint.models import get_model

    times = 3 + 1.2345 * np.array([0, 1, 3, 4, 7, 9, 10, 15, 22, 29, 31, 200, 333])
    where = {"position": (90, -0.5), "epoch": 57100.75, "band": Band(119.5, 151)}
    write_beam(tmp_path / "in/L100001", "L100001_SAP0_BEAM13", synthetic.pulse(50, 45, 15))
    path = write_beam(
        tmp_path / "in/L100002", "L100002_SAP0_BEAM13", *(synthetic.pulse(time, 20, 30) for time in times), **where
    )
    write_low_band(path.with_suffix(".fil"), inject(noise(6), 3, 20, 0.01, 30), tstart=57100.75)
    survey = pickle.loads(pickle.dumps(sps.search(tmp_path / "in", **OPTIONS)))
    (source,) = survey.candidates[survey.candidates["period_frame"] == "topocentric"]
    waterfall = survey.waterfall(survey.pulses_of(source)[0])
    assert waterfall.times[waterfall.data.sum(axis=0).argmax()] == pytest.approx(3, abs=0.006)
    assert sps.export(survey, "par", tmp_path) == 1
    model = get_model(tmp_path / f"candidate_{source['id']}.par")
    assert model.F0.value == pytest.approx((1 + speed_away(57100.75)) / 1.2345, rel=1e-6)
    assert "prepfold -topo -p 1.2345" in summarise(survey)
