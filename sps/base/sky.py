"""Positions on the sky, J2000, in degrees."""

import math
import re
import warnings
from typing import NamedTuple

import erfa
import numpy as np
from numpy.typing import ArrayLike

from sps.base.tables import Floats, Record, Table
from sps.base.units import in_unit

# Tuned. A DM is surely not the Galaxy's only beyond so many times the model's, plus what the halo may add in pc cm^-3.
# Lower values mark more nearby FRBs, and more pulsars; docs/sources.md counts the pulsars.
_MODEL_MARGIN = 1.5
_HALO_DM = 50.0

# The signs of an angle as papers print them, and the plain letters that they stand for.
_PRINTED = {
    **dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}\N{EM DASH}\N{HYPHEN}\N{NON-BREAKING HYPHEN}", "-"),
    **dict.fromkeys(
        (r"\circ", r"\degr", r"\arcdeg", *"\N{MASCULINE ORDINAL INDICATOR}\N{RING OPERATOR}\N{WHITE BULLET}"), "°"
    ),
    **dict.fromkeys((r"\prime", r"\arcmin", *"\N{PRIME}\N{RIGHT SINGLE QUOTATION MARK}"), "'"),
    **dict.fromkeys(("''", r"\arcsec", *"\N{DOUBLE PRIME}\N{RIGHT DOUBLE QUOTATION MARK}"), '"'),
    "\N{MODIFIER LETTER SMALL H}": "h",
    "\N{MODIFIER LETTER SMALL M}": "m",
    "\N{MODIFIER LETTER SMALL S}": "s",
    r"\fs": ".s",
    r"\farcs": '."',
}
# A capital S is south, unless it follows a lone number or other capitals, where it may be seconds.
_HEMISPHERE = re.compile(r"\s*([\d.]+[^\d.A-Z][^A-Z]*)([NS])\s*")


class Position(NamedTuple):
    """Right ascension and declination in degrees."""

    ra: float
    dec: float

    @classmethod
    def parse(cls, ra: str | float, dec: str | float) -> "Position":
        """Read sexagesimal text (RA in hours) or plain degrees. Raises ValueError for anything else."""
        return cls.wrapped(_degrees(ra, sexagesimal_unit=15.0), _degrees(dec, sexagesimal_unit=1.0))

    @classmethod
    def given(cls, ra: str | float, dec: str | float) -> "Position":
        """Read angles that a person typed, as `parse` does. One that is out of range is a slip, and is refused."""
        ra_degrees, dec_degrees = _degrees(ra, sexagesimal_unit=15.0), _degrees(dec, sexagesimal_unit=1.0)
        is_in_hours = isinstance(ra, str) and re.search(r"\d[:\sh]", _tidied(ra))
        highest_ra = 360 if is_in_hours else 720  # an offset that was added in degrees may run past a full turn
        if abs(ra_degrees) > highest_ra:
            raise ValueError(f"RA {ra} is not a position: it is beyond 24 hours; write 05:34:32, 83d38m or 83.633")
        if abs(dec_degrees) > 90 or (isinstance(dec, str) and "h" in _tidied(dec)):
            raise ValueError(f"Dec {dec} is not a position: it should be degrees from -90 to 90, after the RA")
        return cls.wrapped(ra_degrees, dec_degrees)

    @classmethod
    def wrapped(cls, ra: float, dec: float) -> "Position":
        """Bring angles into range: LOFAR headers hold negative RAs, and Decs past the pole."""
        if not (math.isfinite(ra) and abs(dec) <= 180):
            raise ValueError(f"RA {ra:g}, Dec {dec:g} is not a position")
        if abs(dec) > 90:
            ra += 180
            dec = math.copysign(180, dec) - dec
        return cls(ra % 360, dec)

    def sexagesimal(self, decimals: int = 2) -> tuple[str, str]:
        """Write RA as hh:mm:ss and Dec as +dd:mm:ss, with `decimals` places of seconds."""
        sign = "-" if self.dec < 0 else "+"
        return _sexagesimal(self.ra / 15, decimals, turn=24), sign + _sexagesimal(abs(self.dec), decimals, turn=360)


def separation(ra_a: ArrayLike, dec_a: ArrayLike, ra_b: ArrayLike, dec_b: ArrayLike) -> Floats:
    """Give the angle between positions, which broadcast. NaN stays NaN."""
    return np.asarray(np.degrees(erfa.ufunc.seps(*map(np.radians, (ra_a, dec_a, ra_b, dec_b)))))


def position_angle(ra: ArrayLike, dec: ArrayLike, toward: tuple[float, float]) -> Floats:
    """Give the direction from some positions toward another, in degrees east of north. NaN stays NaN."""
    return np.asarray(np.degrees(erfa.ufunc.pas(*map(np.radians, (ra, dec, *toward)))))


def middle_of(ra: ArrayLike, dec: ArrayLike) -> Position:
    """Find the mean direction of those of some positions that are known."""
    return _position_of(np.nansum(_vectors(ra, dec), axis=0))


def offsets_from(centre: Position, ra: ArrayLike, dec: ArrayLike) -> Floats:
    """Give degrees east and north of a centre, as two columns. The projection is safe at RA 0 and at the poles."""
    return np.asarray(np.degrees(_vectors(ra, dec) @ _axes_at(centre)[1:].T))


def position_at(centre: Position, east: float, north: float) -> Position:
    """Find the position so many degrees east and north of a centre. This undoes `offsets_from`."""
    east, north = math.radians(east), math.radians(north)
    ahead = math.sqrt(max(1 - east**2 - north**2, 0))
    return _position_of(np.array([ahead, east, north]) @ _axes_at(centre))


def galactic(ra: ArrayLike, dec: ArrayLike) -> tuple[Floats, Floats]:
    """Convert to Galactic longitude and latitude. NaN stays NaN."""
    with np.errstate(invalid="ignore"):
        longitude, latitude = np.degrees(erfa.ufunc.icrs2g(np.radians(ra), np.radians(dec)))
    return longitude, latitude


def from_ecliptic(longitude: float, latitude: float) -> Position:
    """Convert from the ecliptic coordinates of J2000."""
    ra, dec = erfa.ufunc.eceq06(erfa.DJ00, 0.0, math.radians(longitude), math.radians(latitude))
    return Position.wrapped(math.degrees(ra), math.degrees(dec))


def dm_excess(candidates: Table | Record) -> Floats:
    """Give `dm - dm_galaxy` where the Galaxy surely cannot give that DM, 0 where it may, and NaN if that is unknown."""
    excess = candidates["dm"] - candidates["dm_galaxy"]
    lowest_dm = candidates["dm"] - np.nan_to_num(candidates["dm_error"])
    may_be_galactic = lowest_dm <= _MODEL_MARGIN * candidates["dm_galaxy"] + _HALO_DM
    return np.where(may_be_galactic, 0.0, excess)


def _vectors(ra: ArrayLike, dec: ArrayLike) -> Floats:
    """Turn positions into unit vectors, one in each row."""
    return np.atleast_2d(erfa.ufunc.s2c(np.radians(ra), np.radians(dec)))


def _position_of(vector: Floats) -> Position:
    ra, dec = erfa.ufunc.c2s(vector)
    return Position.wrapped(math.degrees(ra), math.degrees(dec))


def _axes_at(centre: Position) -> Floats:
    """Give three unit vectors, as rows: toward a position, and east and north from there."""
    turned = erfa.ufunc.rz(math.radians(centre.ra), np.eye(3))
    return np.asarray(erfa.ufunc.ry(-math.radians(centre.dec), turned))


def _degrees(angle: str | float, sexagesimal_unit: float) -> float:
    """Read an angle. If it is sexagesimal with no stated unit, its first field counts `sexagesimal_unit` degrees."""
    if not isinstance(angle, str):
        return float(angle)
    if sexagesimal_unit == 1 and (match := _HEMISPHERE.fullmatch(angle)):
        sign = -1 if match[2] == "S" else 1
        return sign * _degrees(match[1], 1.0)
    text = _tidied(angle)
    try:
        if isinstance(degrees := in_unit(text, "degrees"), float):
            return degrees
        if re.search("[hd°]", text):
            return _lettered_degrees(text)
        whole, *parts = (float(part) for part in re.split(r"[:'\"\s]+", text.removesuffix("s")) if part)
    except ValueError:
        raise ValueError(f"{angle!r} is not an angle") from None
    if not parts and not text.endswith("s"):  # a final s may stand for seconds or for south
        return whole
    if not 1 <= len(parts) <= 2 or not all(0 <= part <= 60 for part in parts):
        raise ValueError(f"{angle!r} is not an angle")
    size = abs(whole) + sum(part / 60**place for place, part in enumerate(parts, 1))
    # copysign keeps the sign of "-00".
    return math.copysign(size, whole) * sexagesimal_unit


def _tidied(angle: str) -> str:
    """Turn what is copied from a paper, from LaTeX or from astropy into plain letters."""
    text = re.sub(r"\\(?:mathrm|rm|text)|\\[,;! ]|[${}^~]", "", angle.lower())
    for printed, plain in _PRINTED.items():
        text = text.replace(printed, plain)
    text = re.sub(r"^([-+])\s+", r"\1", text.strip().rstrip(",;"))
    # Papers put the unit over the decimal point: 31s.97, or 31.s97.
    return re.sub(r"""(?:([hdms°'"])\.|\.([hdms°'"]))(\d+)$""", r".\3\1\2", text)


def _lettered_degrees(text: str) -> float:
    """Read an angle that states its own unit, such as 05h34m32s or 22°00'52"."""
    from astropy.coordinates import Angle

    text = re.sub(r"(?<=\d)[:\s]+(?=\d)", "m", text)  # astropy takes no mixed forms, such as 5h34:32
    with warnings.catch_warnings(action="ignore"):  # astropy warns of 60 seconds, which rounding leaves in catalogues
        return float(Angle(text).degree)


def _sexagesimal(value: float, decimals: int, turn: int) -> str:
    minutes, seconds = divmod(round(value * 3600, decimals), 60)
    digits = decimals + 3 if decimals else 2
    return f"{minutes // 60 % turn:02.0f}:{minutes % 60:02.0f}:{seconds:0{digits}.{decimals}f}"
