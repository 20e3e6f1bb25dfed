"""Surveys made of one clustered list."""

import sps
from sps.physics import Band

BAND = Band(1200, 1500)


def row(day, time, dm, snr, width_ms=2, place=(100, 0), beam=0):
    """`time` is in seconds, in the middle of the sweep. Each day is a pointing."""
    mjd = 59000 + day + (time - BAND.sweep / 2 * dm) / 86400
    return f"{beam},{mjd:.11f},{dm},{snr},{width_ms},{place[0]},{place[1]}\n"


def search_rows(folder, rows, **options):
    (folder / "list.csv").write_text("beam,mjd,dm,snr,width_ms,ra,dec\n" + "".join(rows))
    given = {"band": BAND, "clustered": "yes", "plots": False, "jobs": 1}
    return sps.search(folder / "list.csv", folder / "out", **given | options)
