"""Sheets as figures, and what is on them."""

import numpy as np
from matplotlib.text import Text

from sps.notices import collecting
from sps.report.sheets import sheet
from sps.report.sheets.subject import subjects_of


def pages_of(result, row=0, n_pages=1):
    (subject,) = subjects_of(result, result.candidates[row : row + 1], n_pages)
    with collecting() as warnings:
        figures = list(sheet.pages(subject, n_pages))
    assert not warnings
    return figures


def panels(figure):
    return {axes.get_label(): axes for axes in figure.axes if axes.get_label()}


def letters(figure):
    return "".join(sorted(panels(figure)))


def part(holder, gid):
    return holder.findobj(lambda artist: artist.get_gid() == gid)[-1]


def points(holder, gid):
    artist = part(holder, gid)
    return np.asarray(artist.get_xydata() if hasattr(artist, "get_xydata") else artist.get_offsets())


def words(figure):
    return [text.get_text() for text in figure.findobj(Text)]


def image(axes):
    """The values, lowest row first and NaN where blank, and the x and y of the cells' centres."""
    (drawn,) = axes.images
    values = np.ma.filled(drawn.get_array().astype(float), np.nan)
    x, y = (
        np.interp(np.arange(count) + 0.5, [0, count], limits)
        for count, limits in zip(values.shape[::-1], (axes.get_xlim(), axes.get_ylim()), strict=True)
    )
    return values, x, y
