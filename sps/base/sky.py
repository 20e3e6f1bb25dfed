"""Positions on the sky, J2000, in degrees."""

import math
import re
import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sps.base.tables import Record, Table
from sps.base.units import in_unit

# The Galaxy's north pole, and the Galactic longitude of the celestial pole, in J2000.
_POLE_RA, _POLE_DEC, _POLE_LONGITUDE = 192.8594812, 27.1282512, 122.9319186
# A DM is surely not the Galaxy's only beyond this many times the model's, plus what the halo may add.
_MODEL_MARGIN = 1.5
_HALO_DM = 50.0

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
        """As `parse`, for angles that a person typed. Out of range, they are a slip, and not a header's habit."""
        along, up = _degrees(ra, sexagesimal_unit=15.0), _degrees(dec, sexagesimal_unit=1.0)
        is_in_hours = isinstance(ra, str) and re.search(r"\d[:\sh]", _tidied(ra))
        if abs(along) > (360 if is_in_hours else 720):  # a sum of degrees may run past a turn
            raise ValueError(f"RA {ra} is not a position: it is beyond 24 hours; write 05:34:32, 83d38m or 83.633")
        if abs(up) > 90 or (isinstance(dec, str) and "h" in _tidied(dec)):
            raise ValueError(f"Dec {dec} is not a position: it should be degrees from -90 to 90, after the RA")
        return cls.wrapped(along, up)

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


def separation(ra_a: ArrayLike, dec_a: ArrayLike, ra_b: ArrayLike, dec_b: ArrayLike) -> NDArray[np.float64]:
    """The angle between positions, broadcast. The haversine form stays exact for close pairs."""
    ra_a, dec_a, ra_b, dec_b = (np.radians(angle) for angle in (ra_a, dec_a, ra_b, dec_b))
    haversine = np.sin((dec_b - dec_a) / 2) ** 2 + np.cos(dec_a) * np.cos(dec_b) * np.sin((ra_b - ra_a) / 2) ** 2
    return np.asarray(np.degrees(2 * np.arcsin(np.sqrt(np.clip(haversine, 0, 1)))))


def offsets_from(centre: Position, ra: ArrayLike, dec: ArrayLike) -> NDArray[np.float64]:
    """Degrees east and north of a centre, as two columns. The projection is safe at RA 0 and at the poles."""
    along, up, middle = np.radians(np.subtract(ra, centre.ra)), np.radians(dec), math.radians(centre.dec)
    east = np.cos(up) * np.sin(along)
    north = np.sin(up) * math.cos(middle) - np.cos(up) * math.sin(middle) * np.cos(along)
    return np.asarray(np.degrees(np.column_stack([east, north])))


def position_at(centre: Position, east: float, north: float) -> Position:
    """The reverse of `offsets_from`."""
    east, north, middle = math.radians(east), math.radians(north), math.radians(centre.dec)
    ahead = math.sqrt(max(1 - east**2 - north**2, 0))
    x = ahead * math.cos(middle) - north * math.sin(middle)
    z = ahead * math.sin(middle) + north * math.cos(middle)
    dec = math.atan2(z, math.hypot(x, east))
    return Position.wrapped(centre.ra + math.degrees(math.atan2(east, x)), math.degrees(dec))


def galactic(ra: ArrayLike, dec: ArrayLike) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Galactic longitude and latitude. NaN stays NaN."""
    along, up, pole = np.radians(np.subtract(ra, _POLE_RA)), np.radians(dec), math.radians(_POLE_DEC)
    x = math.cos(pole) * np.sin(up) - math.sin(pole) * np.cos(up) * np.cos(along)
    y = np.cos(up) * np.sin(along)
    z = math.sin(pole) * np.sin(up) + math.cos(pole) * np.cos(up) * np.cos(along)
    longitude = (_POLE_LONGITUDE - np.degrees(np.arctan2(y, x))) % 360
    return np.asarray(longitude), np.asarray(np.degrees(np.arctan2(z, np.hypot(x, y))))


def dm_excess(candidates: Table | Record) -> NDArray[np.float64]:
    """`dm - dm_galaxy` where the Galaxy surely cannot give that DM, 0 where it may, and NaN if that is unknown."""
    excess = candidates["dm"] - candidates["dm_galaxy"]
    lowest_dm = candidates["dm"] - np.nan_to_num(candidates["dm_error"])
    may_be_galactic = lowest_dm <= _MODEL_MARGIN * candidates["dm_galaxy"] + _HALO_DM
    return np.where(may_be_galactic, 0.0, excess)


def _degrees(angle: str | float, sexagesimal_unit: float) -> float:
    if not isinstance(angle, str):
        return float(angle)
    if sexagesimal_unit == 1 and (match := _HEMISPHERE.fullmatch(angle)):
        return _degrees(match[1], 1.0) * (-1 if match[2] == "S" else 1)
    text = _tidied(angle)
    try:
        if isinstance(degrees := in_unit(text, "degrees"), float):
            return degrees
        if re.search("[hd°]", text):
            return _lettered_degrees(text)
        whole, *parts = (float(part) for part in re.split(r"[:'\"\s]+", text.removesuffix("s")) if part)
    except ValueError:
        raise ValueError(f"{angle!r} is not an angle") from None
    if not parts and not text.endswith("s"):  # which may stand for south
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
    with warnings.catch_warnings(action="ignore"):  # of 60 seconds, which rounding leaves in catalogues
        return float(Angle(text).degree)


def _sexagesimal(value: float, decimals: int, turn: int) -> str:
    minutes, seconds = divmod(round(value * 3600, decimals), 60)
    digits = decimals + 3 if decimals else 2
    return f"{minutes // 60 % turn:02.0f}:{minutes % 60:02.0f}:{seconds:0{digits}.{decimals}f}"
