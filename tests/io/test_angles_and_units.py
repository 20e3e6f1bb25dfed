import pytest

from sps.base.sky import Position
from sps.base.units import unit_of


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
