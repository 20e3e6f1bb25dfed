"""Where the telescopes are."""

import math
import re
from typing import NamedTuple

from sps.errors import SpsError

_LOWEST, _HIGHEST = -500.0, 10_000.0  # metres; a place on the ground lies between these heights
_SAME_SITE = 0.02  # degrees, or 7 microseconds of light; coordinates this near a listed site are taken for it


class Site(NamedTuple):
    """A place on the Earth."""

    longitude: float  # degrees east
    latitude: float
    height: float = 0.0  # metres


# East longitude and latitude, in degrees. An error of 0.01 degree, or a kilometre of height, is 4 microseconds.
_SITES = {
    ("arecibo", "ao"): (-66.753, 18.344),
    ("askap",): (116.637, -26.697),
    ("ata",): (-121.470, 40.817),
    ("chime",): (-119.624, 49.321),
    ("effelsberg", "eff"): (6.884, 50.525),
    ("fast",): (106.857, 25.653),
    ("gbt", "greenbank", "gb43m", "gb140ft", "nrao20"): (-79.840, 38.433),
    ("gmrt", "ugmrt"): (74.050, 19.093),
    ("jodrell", "jodrellbank", "lovell", "jb"): (-2.308, 53.237),
    ("lofar",): (6.870, 52.915),
    ("lwa", "lwa1"): (-107.628, 34.069),
    ("meerkat", "kat7", "k7"): (21.443, -30.711),
    ("molonglo", "most", "utmost"): (149.424, -35.371),
    ("mwa", "mwa128t"): (116.671, -26.703),
    ("nancay", "nançay", "nrt", "nenufar"): (2.197, 47.374),
    ("ooty", "ort"): (76.666, 11.383),
    ("parkes", "pks", "murriyang"): (148.264, -32.998),
    ("srt", "sardinia"): (9.245, 39.493),
    ("vla", "evla", "jvla"): (-107.618, 34.079),
    ("wsrt", "westerbork", "apertif"): (6.633, 52.915),
}
_BY_NAME = {name: Site(*site) for names, site in _SITES.items() for name in names}
# The names that PRESTO knows, apart from their case. It barycentres any other telescope from the Earth's centre.
_KNOWN_TO_PRESTO = {
    *("arecibo", "ata", "chime", "effelsberg", "fast", "gb 140ft", "gb43m", "gbt", "gmrt", "jodrell", "k7"),
    *("lofar", "lwa", "meerkat", "mwa", "nancay", "nrao20", "parkes", "srt", "vla", "wsrt"),
}
GEOCENTRE = "geocenter"  # PRESTO's name for it, which is the name of no site


def site_of(telescope: str) -> Site | None:
    """Find a site from any usual spelling of its name, or from its coordinates.

    These are "latitude,longitude,height" in degrees and metres, or geocentric "x,y,z" in metres.
    """
    try:
        numbers = [float(word) for word in re.split(r"[,\s]+", telescope.strip("()[] "))]
    except ValueError:
        return _BY_NAME.get(re.sub(r"[\W_]", "", telescope.lower()))
    if len(numbers) == 3 and 6e6 < math.hypot(*numbers) < 7e6:
        return _from_geocentric(numbers)
    if len(numbers) not in (2, 3):
        return None
    latitude, longitude, height = [*numbers, 0.0][:3]
    is_on_earth = abs(latitude) <= 90 and abs(longitude) <= 360 and _LOWEST < height < _HIGHEST
    return Site(longitude, latitude, height) if is_on_earth else None


def _from_geocentric(metres: list[float]) -> Site | None:
    import erfa

    longitude, latitude, height = map(float, erfa.gc2gd(erfa.WGS84, metres))
    site = Site(math.degrees(longitude), math.degrees(latitude), height)
    if not _LOWEST < height < _HIGHEST:
        return None
    return next((listed for listed in _BY_NAME.values() if math.dist(listed[:2], site[:2]) < _SAME_SITE), site)


def as_presto_takes(telescope: str) -> str:
    """Return the place from which PRESTO barycentres a telescope of this name."""
    return telescope if telescope.lower() in _KNOWN_TO_PRESTO else GEOCENTRE


def check_site(site: str | None) -> None:
    """Refuse a `site` setting that names no place."""
    if site and not site_of(site):
        names = ", ".join(spellings[0] for spellings in _SITES)
        raise SpsError(f"--site {site!r} should be latitude,longitude,height in degrees and metres, or one of {names}")
