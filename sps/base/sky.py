"""Positions on the sky, J2000, in degrees."""

import math
import re
import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray


class Position(NamedTuple):
    """Right ascension and declination in degrees."""

    ra: float
    dec: float

    @classmethod
    def parse(cls, ra: str | float, dec: str | float) -> "Position":
        """Read sexagesimal text (RA in hours) or plain degrees. Raises ValueError for anything else."""
        return cls.wrapped(_degrees(ra, sexagesimal_unit=15.0), _degrees(dec, sexagesimal_unit=1.0))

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


def _degrees(angle: str | float, sexagesimal_unit: float) -> float:
    if not isinstance(angle, str):
        return float(angle)
    text = angle.strip().replace("\N{MINUS SIGN}", "-")
    try:
        if re.search("[hHdD°]", text):
            return _lettered_degrees(text)
        whole, *parts = (float(part) for part in re.split(r"[:'\"\s]+", text.removesuffix("s")) if part)
    except ValueError:
        raise ValueError(f"{angle!r} is not an angle") from None
    if not parts:
        return whole
    if len(parts) > 2 or not all(0 <= part <= 60 for part in parts):
        raise ValueError(f"{angle!r} is not an angle")
    size = abs(whole) + sum(part / 60**place for place, part in enumerate(parts, 1))
    # copysign keeps the sign of "-00".
    return math.copysign(size, whole) * sexagesimal_unit


def _lettered_degrees(text: str) -> float:
    """Read an angle that states its own unit, such as 05h34m32s or 22°00'52"."""
    from astropy.coordinates import Angle

    text = text.lower().replace("''", '"')
    text = re.sub(r"(?<=\d)[:\s]+(?=\d)", "m", text)  # astropy takes no mixed forms, such as 5h34:32
    with warnings.catch_warnings(action="ignore"):  # of 60 seconds, which rounding leaves in catalogues
        return float(Angle(text).degree)


def _sexagesimal(value: float, decimals: int, turn: int) -> str:
    minutes, seconds = divmod(round(value * 3600, decimals), 60)
    digits = decimals + 3 if decimals else 2
    return f"{minutes // 60 % turn:02.0f}:{minutes % 60:02.0f}:{seconds:0{digits}.{decimals}f}"
