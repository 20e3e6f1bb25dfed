import logging
import sys
import warnings
from functools import cache

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from synthetic import BAND, pulse, scene

import sps
from sps.base.sky import Position, dm_excess, galactic, offsets_from, position_at
from sps.base.tables import CANDIDATE, table_of
from sps.report.summary import summarise
from sps.sift.sources import galaxy
from sps.sift.sources.redshift import redshift_range

# From mwprop 2.0.5's own ne2001(), in steps of 10 pc: FRB 180417, the inner disc, the Crab, Vela's clump, Cygnus.
NE2001 = [(276, 75.6, 26.30), (30, 0.1, 1449), (184.5, -5.8, 160.5), (263.5, -2.8, 597), (80, 1, 454.3)]


@pytest.fixture
def with_galaxy(monkeypatch):
    monkeypatch.delenv("SPS_NO_GALAXY")


@pytest.fixture
def not_yet_loaded(monkeypatch, with_galaxy):
    monkeypatch.setattr(galaxy, "_ne2001", cache(galaxy._ne2001.__wrapped__))


def test_galactic_coordinates_are_astropys():
    rng = np.random.default_rng(0)
    ra, dec = np.append(rng.uniform(0, 360, 500), [0, 192.859]), np.append(rng.uniform(-90, 90, 500), [90, 27.128])
    ours = SkyCoord(*galactic(ra, dec), unit="deg", frame="galactic")
    assert ours.separation(SkyCoord(ra, dec, unit="deg", frame="fk5").galactic).arcsec.max() < 0.01


@pytest.mark.parametrize("centre", [Position(359.9, 60), Position(10, -89.9)])
def test_offsets_are_astropys_and_can_be_undone(centre):
    there = SkyCoord(*centre, unit="deg").directional_offset_by(np.radians(30), np.radians(0.5))
    (offset,) = offsets_from(centre, there.ra.deg, there.dec.deg)
    assert offset == pytest.approx([0.25, 0.433], abs=1e-4)
    assert position_at(centre, *offset) == pytest.approx((there.ra.deg, there.dec.deg))


def test_an_excess_must_be_beyond_the_errors_of_the_model_and_of_the_dm():
    dms = {"dm": [475, 60, 900, 120, 475], "dm_error": [np.nan, 1, 1, 50, 1], "dm_galaxy": [26, 26, 700, 26, np.nan]}
    np.testing.assert_array_equal(dm_excess(table_of(CANDIDATE, 5, **dms)), [449, 0, 0, 0, np.nan])


def test_the_model_is_ne2001_and_leaves_no_trace(not_yet_loaded, monkeypatch, tmp_path, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "mwprop.nemod.density", theirs := object())
    filters = list(warnings.filters)
    gl, gb, expected = np.transpose([*NE2001, (np.nan,) * 3])
    dms = galaxy.galactic_dm(gl, gb)
    assert dms == pytest.approx(expected, rel=0.03, nan_ok=True)
    assert dms[0] == pytest.approx(26.3, abs=0.1)  # NE2025 has 25.2
    assert [module for name, module in sys.modules.items() if name.startswith("mwprop")] == [theirs]
    assert (warnings.filters, list(tmp_path.iterdir()), *capsys.readouterr()) == (filters, [], "", "")


def test_a_search_stores_the_direction_and_the_galaxys_dm(with_galaxy, tmp_path):
    sps.search(scene(pulse(100, 50, 20)), tmp_path, band=BAND, position=("05:34:32", "22:00:52"), plots=False)
    (crab,) = sps.load(tmp_path).candidates
    assert crab[["gl", "gb"]].tolist() == pytest.approx((184.5575, -5.7843), abs=1e-3)
    assert crab["dm_galaxy"] == pytest.approx(160.5, rel=0.01)


def test_without_mwprop_the_way_to_get_it_is_said_once_and_only_if_it_would_help(not_yet_loaded, monkeypatch, caplog):
    def import_module(name):
        raise ModuleNotFoundError(name="mwprop")

    monkeypatch.setattr(galaxy, "import_module", import_module)
    monkeypatch.setattr(galaxy.log, "handlers", [caplog.handler])
    monkeypatch.setattr(galaxy.log, "propagate", False)
    with caplog.at_level(logging.INFO, "sps"):
        for gl, n_notes in [(np.nan, 0), (10.0, 1), (20.0, 1)]:
            assert np.isnan(galaxy.galactic_dm(np.array([gl]), np.zeros(1))).all()
            assert caplog.text.count("[galaxy]") == n_notes


def test_a_broken_mwprop_costs_only_a_warning(not_yet_loaded, monkeypatch):
    monkeypatch.setitem(sys.modules, "mpmath", None)
    with pytest.warns(sps.SpsWarning, match=r"mwprop does not work.*mpmath"):
        assert np.isnan(galaxy.galactic_dm(np.zeros(1), np.zeros(1))).all()


def test_a_source_gets_a_distance_within_the_galaxy_and_a_redshift_beyond_it(with_galaxy):
    events = scene(
        pulse(50, 56.8, 20), *(pulse(dm / 2, dm, 20, dms=dm + np.arange(-200, 200) / 100) for dm in (190, 800))
    )
    result = sps.search(events, band=BAND, position=("05:34:32", "22:00:52"), classifier="none", jobs=1)
    crab, doubtful, far = np.sort(result.candidates, order="dm")
    assert crab["distance"] == pytest.approx(1.737, rel=0.03)  # from mwprop's own ne2001()
    assert np.isnan([crab["redshift_low"], doubtful["distance"], doubtful["redshift_low"], far["distance"]]).all()
    assert 0.3 < far["redshift_low"] < 0.6 < far["redshift_high"] < 0.9
    assert "kpc away by NE2001" in summarise(result)
    assert "a halo of DM 30-80 and a host of DM 0-200" in summarise(result)


def test_the_ends_of_the_redshift_range_are_the_macquart_relations_in_astropys_cosmology():
    from astropy.constants import c, m_p
    from astropy.cosmology import Planck18
    from scipy.integrate import quad

    electrons = Planck18.critical_density0 * Planck18.Ob0 / m_p * 0.84 * 7 / 8
    scale = (electrons * c / Planck18.H0).to_value("pc / cm3")
    for redshift in (0.05, 0.5, 2):
        cosmic = scale * quad(lambda z: (1 + z) / Planck18.efunc(z), 0, redshift)[0]
        low, high = redshift_range(np.array([80 + 1.2 * cosmic + 200 / (1 + redshift), 30 + 0.8 * cosmic]))
        assert (low[0], high[1]) == pytest.approx((redshift, redshift), rel=0.005)
    assert redshift_range(np.array([100.0]))[0] == 0
