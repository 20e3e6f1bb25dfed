"""Where the telescopes are."""

import re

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
_BY_NAME = {name: site for names, site in _SITES.items() for name in names}


def site_of(telescope: str) -> tuple[float, float] | None:
    """East longitude and latitude in degrees, by any usual spelling of the name."""
    return _BY_NAME.get(re.sub(r"[\W_]", "", telescope.lower()))
