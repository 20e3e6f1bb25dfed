"""Units as people spell them, and their sizes in ours: seconds, MHz and degrees."""

import math
import re

SECONDS = {"s": 1.0, "sec": 1.0, "secs": 1.0, "seconds": 1.0, "ms": 1e-3, "msec": 1e-3, "us": 1e-6, "usec": 1e-6}
MEGAHERTZ = {"hz": 1e-6, "khz": 1e-3, "mhz": 1.0, "ghz": 1e3}
DEGREES = {"deg": 1.0, "arcmin": 1 / 60, "arcsec": 1 / 3600, "rad": math.degrees(1), "radians": math.degrees(1)}
DEGREES |= dict.fromkeys(("h", "hr", "hour", "hours", "hourangle"), 15.0)
SAMPLES = ("samples", "samp", "bins")


def unit_of(heading: str) -> str:
    """Find the unit in a heading, spelt as in the tables above: "ms" in "Width (ms)", "width_ms" and "[ms]".

    A bare name has none, and gives "". For a unit that is stated apart, as by ECSV or astropy, pass `f"[{unit}]"`.
    """
    text = re.sub("[\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}]", "u", heading).lower()
    words = re.findall(r"[a-z]+", text)
    if len(words) > 1 or (words and text.startswith(("(", "["))):
        return str(words[-1])
    return ""
