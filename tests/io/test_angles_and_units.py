import pytest
from astropy import units as u
from astropy.coordinates import EarthLocation, SkyCoord

import sps
from sps.base.sky import Position
from sps.base.units import unit_of
from sps.io.config import settings_from

CRAB = SkyCoord(83.633, 22.0145, unit="deg")


@pytest.mark.parametrize(
    ("ra", "dec"),
    [
        ("05:34:30", "-00:30:36"),
        ("5 34.5", "\N{MINUS SIGN}0 30 36"),
        ("83.625", "-0.51"),
        ("05h34m30s", "-00d30m36s"),
        ("05H 34M 30S", "-00°30'36\""),
        ("5h34:30", "-0d 30 36"),
        ("05:34:30s", '-00:30:36"'),
        ("5.575h", "-0.51d"),
        ("83d37m30s", "-00° 30' 36''"),
        ("05ʰ34ᵐ30ˢ", "\N{EN DASH}00°30\N{PRIME}36\N{DOUBLE PRIME}"),
        ("05h34m30s.0", "\N{MINUS SIGN} 00°30'36\".0"),
        ("05h 34m 30.s0,", "-00º30\N{RIGHT SINGLE QUOTATION MARK}36\N{RIGHT DOUBLE QUOTATION MARK}"),
        (r"$5^{\mathrm{h}}34^{\mathrm{m}}30^{\mathrm{s}}$", r"$-0^\circ30{}^\prime36{}^{\prime\prime}$"),
        ("83.625 deg", "-30.6 arcmin"),
        ("5.575 hourangle", "-0.008901179rad"),
        ("05h33m60s", "-00:30:36"),
    ],
)
def test_every_spelling_gives_the_same_position(ra, dec):
    expected = 83.5 if "60s" in ra else 83.625
    assert Position.parse(ra, dec) == pytest.approx((expected, -0.51))


@pytest.mark.parametrize("dec", ["", "south", "22.5S", "22d61m", "22:61", "1:2:3:4", "d", "3 days"])
def test_what_is_no_angle_is_refused(dec):
    with pytest.raises(ValueError, match="is not an angle"):
        Position.parse("0", dec)


@pytest.mark.parametrize(
    ("heading", "unit"), [("Width (ms)", "ms"), ("width_µs", "us"), ("[MHz]", "mhz"), ("s", ""), ("time", ""), ("", "")]
)
def test_a_headings_unit_is_its_last_word(heading, unit):
    assert unit_of(heading) == unit


@pytest.mark.parametrize(
    "position",
    [
        CRAB,
        CRAB.galactic,
        (CRAB.ra.to(u.hourangle), CRAB.dec.to(u.rad)),
        [83.633, 22.0145] * u.deg,
        *(CRAB.to_string(style) for style in ("hmsdms", "dms", "decimal")),
        CRAB.to_string("hmsdms", sep=" "),
        CRAB.to_string("hmsdms", format="unicode"),
        (str(CRAB.ra), str(CRAB.dec)),
    ],
)
def test_a_position_may_come_from_astropy(position):
    assert sps.Settings(position=position).position == pytest.approx((83.633, 22.0145), abs=1e-4)


@pytest.mark.parametrize(
    "position", [("83:37:58", "22:00:52"), ("053431.9", "220052"), ("22.01", "183.6"), ("22d", "5h34m"), [1, 2] * u.s]
)
def test_a_position_that_would_wrap_to_another_is_refused(position):
    with pytest.raises(sps.SpsError, match="--position"):
        sps.Settings(position=position)


@pytest.mark.parametrize(
    ("name", "given", "expected"),
    [
        ("band", [1.2, 1.5] * u.GHz, (1200, 1500)),
        ("band", (1.2 * u.GHz, 1500), (1200, 1500)),
        ("band", ("1.2GHz", "1500 MHz"), (1200, 1500)),
        ("link_time", 30 * u.ms, 0.03),
        ("link_time", "30ms", 0.03),
        ("time_range", [1, 2] * u.min, (60, 120)),
        ("beam_size", 30 * u.arcmin, 0.5),
        ("min_dm", 5 * u.pc / u.cm**3, 5),
        ("min_snr", 7 * u.one, 7),
    ],
)
def test_a_setting_is_converted_from_its_unit(name, given, expected):
    assert getattr(sps.Settings(**{name: given}), name) == pytest.approx(expected)


@pytest.mark.parametrize(("name", "given"), [("band", [20, 25] * u.cm), ("min_snr", 7 * u.Jy), ("link_time", 1 * u.Hz)])
def test_a_unit_of_another_kind_is_refused_by_name(name, given):
    with pytest.raises(sps.SpsError, match=f"is in {given.unit}, which cannot be converted"):
        sps.Settings(**{name: given})


def test_a_site_may_be_an_earth_location():
    site = sps.Settings(site=EarthLocation(lat=52.9 * u.deg, lon=6.87 * u.deg, height=0.05 * u.km)).site
    assert [float(part) for part in site.split(",")] == pytest.approx([52.9, 6.87, 50])


def test_another_preset_takes_back_only_what_the_first_filled_in():
    paper = sps.Settings(preset="paper", min_dm=3, min_snr=7)
    assert settings_from(paper, {"preset": "auto"}) == sps.Settings(min_dm=3, min_snr=7)
    assert settings_from(paper, {"min_events": 4}) == sps.Settings(preset="paper", min_events=4, min_snr=7)
    assert settings_from(sps.Settings(link_time=paper.link_time), {"min_snr": 8}).link_time == 0.03
