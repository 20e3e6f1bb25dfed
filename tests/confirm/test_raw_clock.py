from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from rawfiles import write_filterbank, write_psrfits

from sps.base import lotaas
from sps.base.beam import Beam, Inf
from sps.base.sky import Position
from sps.base.spectra import Header
from sps.base.tables import table_of
from sps.confirm.barycentre import Sightline
from sps.confirm.clock import REPORTED, Clock, at_site, clock_of, mjd_warning
from sps.confirm.sites import site_of
from sps.io.raw.observation import open_raw
from sps.io.raw.recordings import find_recordings
from sps.notices import collecting
from sps.physics import Band

START = 57100.75
# PRESTO barycentred an observation that began at START, and reported raw time 3500.0005 s as PULSE.
INF = Inf("a_DM1.00", "LOFAR", "", Position(90, 23), 57100.750913643, True, dm=1.0, band=Band(120, 151), n_channels=32)
PULSE = table_of(REPORTED, 1, time=3499.650908, dropped=0, dm=300)


def seconds(beam):
    return (clock_of(beam).mjd(PULSE)[0] - START) * 86400


@pytest.mark.parametrize(("telescope", "site"), [("LOFAR", (6.8698, 52.9151)), ("Parkes", (148.2635, -32.9984))])
def test_the_barycentric_correction_is_astropys(telescope, site):
    from astropy.coordinates import EarthLocation, SkyCoord
    from astropy.time import Time
    from astropy.utils import iers

    mjd = np.array([52114.3, 57100.75, 58682.62])
    with iers.conf.set_temp("auto_download", False):
        time = Time(mjd, format="mjd", scale="utc", location=EarthLocation.from_geodetic(*site))
        light_time = time.light_travel_time(SkyCoord(200, -10, unit="deg")).sec
        expected = light_time + ((time.tdb.jd1 - time.jd1) + (time.tdb.jd2 - time.jd2)) * 86400
    assert_allclose(Sightline(Position(200, -10), telescope).correction(mjd), expected, atol=1e-5, rtol=0)


def test_prestos_barycentred_time_goes_back_to_the_telescope():
    assert seconds(Beam("a", INF)) == pytest.approx(3500.0005, abs=1e-3)
    assert clock_of(Beam("a", INF)).raw_dm(PULSE["dm"]) == pytest.approx(300 * (1 - 2 * 9.99e-5), abs=1e-3)
    assert mjd_warning(Beam("a", INF)) is None


def test_lotaas_events_are_barycentred_whatever_their_inf_says():
    inf = replace(INF, name="L123456_SAP0_BEAM13_rfifind", epoch=START, barycentred=False, dm=0.0)
    assert seconds(Beam("L123456_SAP0_BEAM13", inf)) == pytest.approx(3500.0005, abs=1e-3)
    assert mjd_warning(Beam("L123456_SAP0_BEAM13", inf)) is None
    assert "rfifind" in mjd_warning(Beam("other", inf))


def test_what_the_correction_lacks_is_said():
    assert np.isnan(seconds(Beam("a", replace(INF, position=None))))
    assert "mjd is empty" in mjd_warning(Beam("a", replace(INF, position=None)))
    assert seconds(Beam("a", replace(INF, telescope="Mine"))) == pytest.approx(3500.0005, abs=0.022)
    assert "21 ms" in mjd_warning(Beam("a", replace(INF, telescope="")))


def test_the_lotaas_plan_drops_whole_blocks():
    seconds = Clock(START, lotaas_block=512).seconds(
        table_of(REPORTED, 4, time=0, dropped=0, dm=[0, 25.29, 25.3, 546.47])
    )
    assert_allclose(seconds / 512 / lotaas.SAMPLE_TIME, [1, 10, 12, 236])


def test_raw_times_allow_for_a_later_start_and_a_lower_top_channel(tmp_path):
    header = Header(tmp_path, np.array([140.0, 130.0]), 1e-3, 1000, START + 100 / 86400)
    lag = 300 / 2.41e-4 * (140.0**-2 - 151.0**-2)
    assert_allclose(Clock(START, top_frequency=151.0).raw_time(header, PULSE), PULSE["time"] - 100 + lag)


@pytest.mark.parametrize(
    ("stated", "site", "used"),
    [
        ("Ooty", None, ""),
        ("Ooty", "ooty", ""),
        ("KAT-7", "-30.7,21.4", ""),
        ("Unknown", "parkes", ""),
        ("PARKES", "gbt", "parkes"),
        ("", "parkes", "parkes"),
    ],
)
def test_the_correction_that_presto_made_is_undone_whatever_the_site(stated, site, used):
    epoch = START + float(Sightline(INF.position, used).correction(START)) / 86400
    beam = at_site(at_site(Beam("a", replace(INF, telescope=stated, epoch=epoch, dm=0.0)), site), site)
    assert (clock_of(beam).start - START) * 86400 == pytest.approx(0, abs=1e-5)
    assert mjd_warning(beam) is None


def test_a_barycentred_filterbanks_times_go_back_to_the_telescope(tmp_path):
    parkes = Sightline(INF.position, "Parkes")
    start, arrival = (mjd + float(parkes.correction(mjd)) / 86400 for mjd in (START, START + 3000 / 86400))
    pulse = table_of(REPORTED, 1, time=(arrival - start) * 86400, dropped=0, dm=10)
    keys = {"tstart": start, "barycentric": 1, "telescope_id": 4, "src_raj": 6e4, "src_dej": 23e4}
    path = write_filterbank(tmp_path / "a.fil", np.ones((10, 16)), **keys)
    header = open_raw(path).header
    of_events = Beam("a", Inf(epoch=start))
    for beam in (*find_recordings([str(path)]), of_events):
        clock = clock_of(beam).completed_by(header)
        assert (clock.mjd(pulse) - START) * 86400 == pytest.approx(3000, abs=1e-5)
        assert clock.raw_time(header, pulse) == pytest.approx(pulse["time"], abs=1e-5)


def test_a_barycentred_filterbank_without_a_position_has_no_mjd(tmp_path):
    path = write_filterbank(tmp_path / "a.fil", np.ones((10, 16)), barycentric=1)
    assert np.isnan(clock_of(*find_recordings([str(path)])).mjd(PULSE)).all()
    with collecting() as notices:
        open_raw(path)
    assert ["mjd is left empty" in notice.text for notice in notices] == [True]


@pytest.mark.parametrize(
    ("name", "place", "given", "expected"),
    [
        ("ARECIBO 305m", (2390487.0, -5564731.0, 1994721.0), None, (-66.753, 18.344)),
        ("mine", (3801633.5, -529021.9, 5076997.2), None, (-7.922, 53.095)),
        ("mine", (3801633.5, -529021.9, 5076997.2), "gbt", (-79.840, 38.433)),
        ("Parkes", (882589.65, -4924872.32, 3943729.348), None, (148.264, -32.998)),
        ("mine", (0.0, 0.0, 0.0), None, None),
        ("mine", (1.0, 2.0, 3.0), None, None),
    ],
)
def test_psrfits_gives_the_site_of_a_telescope_that_is_not_known(tmp_path, name, place, given, expected):
    cards = {"TELESCOP": name, **dict(zip(("ANT_X", "ANT_Y", "ANT_Z"), place, strict=True))}
    (beam,) = find_recordings([str(write_psrfits(tmp_path / "a.sf", np.ones((2, 4, 1, 16)), primary=cards))])
    site = site_of(at_site(beam, given).inf.telescope)
    assert (site and site[:2]) == pytest.approx(expected, abs=1e-3)
