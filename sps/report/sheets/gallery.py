"""All the bursts of a repeater side by side: their waterfalls, or without raw data their S/N against DM."""

import math
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from sps.base.result import BeamResult
from sps.base.tables import AcceptedTable, Floats, Record
from sps.errors import SpsError
from sps.notices import warn
from sps.report.sheets.raw_panels import colours_up_to, in_band, thumbnail
from sps.report.sheets.scales import Limits, share
from sps.report.sheets.style import (
    DM_UNIT,
    FAINT,
    INK,
    MARGIN,
    MUTED,
    RED,
    SMALL,
    WIDTH,
    font,
    heading,
    new_figure,
)
from sps.report.sheets.subject import Subject
from sps.report.sheets.text import beam_label, duration
from sps.report.summary import counted

_PER_PAGE = 60
_MOST_PAGES = 20  # Cutting all the pulses of a bright pulsar from its raw data could take hours.
_FEWEST_COLUMNS, _MOST_COLUMNS = 5, 10
_HEADING_HEIGHT, _CAPTION_HEIGHT, _GAP = 0.72, 0.36, 0.09  # inches
_PROFILE_SHARE = 0.24  # of a tile's height
_TILE_ROWS = 256
_TINY = 7.0  # a font size, in points

Box = tuple[float, float, float, float]  # left, right, bottom and top, in inches


def has_gallery(subject: Subject) -> bool:
    """Tell whether a candidate has several pulses, and something to show of each."""
    return len(subject.pulses) > 1 and (subject.raw is not None or not subject.summary.beam.clustered)


def pages(subject: Subject) -> Iterator[Figure]:
    """Yield the pages, with the brightest pulses on the first. Each page is in order of time."""
    beam = subject.read(subject.beam_index)
    for first in range(0, len(subject.pulses), _PER_PAGE)[:_MOST_PAGES]:
        pulses = subject.pulses[first : first + _PER_PAGE]
        yield _page(subject, beam, pulses[np.argsort(pulses["time"], kind="stable")], first)


def _page(subject: Subject, beam: BeamResult, pulses: AcceptedTable, first: int) -> Figure:
    """Draw a tile for each of some pulses. `first` is how many brighter ones the earlier pages had."""
    # The grid is about twice as wide as it is tall, and its lines are filled evenly.
    most_columns = int(np.clip(math.ceil(math.sqrt(2 * len(pulses))), _FEWEST_COLUMNS, _MOST_COLUMNS))
    n_lines = math.ceil(len(pulses) / most_columns)
    n_columns = max(math.ceil(len(pulses) / n_lines), _FEWEST_COLUMNS)
    tile_width = (WIDTH - 2 * MARGIN + _GAP) / n_columns
    aspect = 1.1 if subject.raw else 0.62
    tile_height = _CAPTION_HEIGHT + _GAP + tile_width * aspect
    height = _HEADING_HEIGHT + tile_height * n_lines + _GAP
    figure = new_figure(height, 0, 0)
    figure.set_layout_engine("none")
    # One pair of axes, in inches, holds every tile. A pair for each would be far slower to draw.
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, WIDTH), ylim=(0, height), autoscale_on=False, label="gallery")
    axes.set_axis_off()

    rows = pulses["id"] - subject.summary.first_pulse
    dms = _dm_limits(subject, beam)
    threshold = float(beam.pulses["snr_low"].min())
    has_raw = subject.raw is not None
    for index, (pulse, row) in enumerate(zip(pulses, rows.tolist(), strict=True)):
        line, column = divmod(index, n_columns)
        left, tile_top = MARGIN + column * tile_width, height - _HEADING_HEIGHT - line * tile_height
        right, bottom, top = left + tile_width - _GAP, tile_top - tile_height + _GAP, tile_top - _CAPTION_HEIGHT
        box = left, right, bottom, top
        _caption(axes, left, tile_top, pulse)
        try:
            is_drawn = has_raw and _draw_waterfall(axes, box, subject, pulse)
        except SpsError as error:
            warn(f"{error}; the gallery goes without it")
            has_raw = is_drawn = False
        if not is_drawn:
            _draw_curve(axes, box, beam, row, dms, threshold, float(subject.candidate["dm"]))
        axes.add_artist(Rectangle((left, bottom), right - left, top - bottom, fill=False, ec=FAINT, lw=0.6))

    detail = f"{beam_label(subject)}: {_which_pulses(subject, first, len(pulses))}"
    heading(figure, f"Candidate {subject.source['id']}", detail)
    axes.text(MARGIN, height - 0.57, _legend(subject, dms, threshold), gid="legend", **font(SMALL, MUTED))
    return figure


def _which_pulses(subject: Subject, first: int, count: int) -> str:
    total = len(subject.pulses)
    if count == total:
        in_other_pointings = subject.in_survey is not None and subject.in_survey["n_pointings"] > 1
        where = " in this beam" if len(subject.elsewhere) or in_other_pointings else ""
        return f"all {counted(total, 'pulse')}{where}, in order of time"
    if first == 0:
        return f"the {count} brightest of {total:,} pulses (--plot-format pdf has more)"
    return f"pulses {first + 1:,} to {first + count:,} of {total:,}, by S/N"


def _legend(subject: Subject, dms: Limits, threshold: float) -> str:
    curves = f"S/N from {threshold:.1f} to each pulse's peak, against DM from {dms[0]:.5g} to {dms[1]:.5g} {DM_UNIT}"
    # The tiles bear the pointing's ids. The survey's would put the gallery out of date whenever the survey grew.
    folder = "DIR" if subject.in_survey is None else "DIR/POINTING"
    more = f"To see more of one: sps plot {folder} --pulses ID"
    if subject.raw is None:
        return f"{curves}. The line is the candidate's DM.   |   {more}"
    band = subject.raw.header.band
    return (
        f"Dedispersed, from {band.low:.1f} (bottom) to {band.high:.1f} MHz, over the time in each corner."
        f" A pulse that the raw data lack has its S/N against DM.   |   {more}"
    )


def _caption(axes: Axes, left: float, top: float, pulse: Record) -> None:
    name = f"{pulse['id']}: {pulse['time']:.3f} s"
    axes.text(left, top - 0.17, name, gid="pulse", **font(_TINY + 0.5, fontweight="bold"))
    measures, size = f"S/N {pulse['snr']:.1f}, {duration(pulse['width'])}", _TINY
    if pulse["recovered"]:
        measures, size = f"{measures}, by phase", _TINY - 0.5
    axes.text(left, top - 0.31, measures, **font(size, MUTED))


def _draw_waterfall(axes: Axes, box: Box, subject: Subject, pulse: Record) -> bool:
    """Draw a pulse's dedispersed spectrum under its profile. Returns whether the raw data hold the pulse."""
    if subject.raw is None or math.isnan(pulse["raw_time"]):
        return False
    image = thumbnail(subject.raw, float(pulse["raw_time"]), *subject.as_shown(pulse))
    if image is None:
        return False
    left, right, bottom, top = box
    middle = top - _PROFILE_SHARE * (top - bottom)
    # An image of even rows is far quicker to draw, so each of its rows takes the subband or gap that it lies in.
    data, frequencies = in_band(subject.raw.header, image.edges, image.data)
    even = np.linspace(frequencies[0], frequencies[-1], 2 * _TILE_ROWS + 1)[1::2]
    values, extent = np.ma.masked_invalid(data[np.digitize(even, frequencies) - 1]), (left, right, bottom, middle)
    colours = colours_up_to(float(np.nanpercentile(image.data, 99)))
    axes.imshow(values, extent=extent, aspect="auto", interpolation="nearest", gid="waterfall", **colours)
    edges = np.linspace(left, right, len(image.profile) + 1)
    low, high = float(np.nanmin(image.profile, initial=-3)), float(np.nanmax(image.profile, initial=5))
    heights = share(image.profile, (low, 1.1 * high))
    axes.plot((edges[1:] + edges[:-1]) / 2, middle + (top - middle) * heights, color=INK, lw=0.7, ds="steps-mid")
    span = duration(np.ptp(image.time_edges))
    axes.text(right - 0.03, top - 0.03, span, **font(_TINY - 1, MUTED, ha="right", va="top"))
    return True


def _draw_curve(axes: Axes, box: Box, beam: BeamResult, row: int, dms: Limits, threshold: float, dm: float) -> None:
    """Draw the S/N of a pulse's events against DM, from `threshold` to its peak, with a line at `dm`."""
    left, right, bottom, top = box

    def x_of(values: Floats | float) -> Floats:
        return np.asarray(left + (right - left) * share(values, dms))

    first, stop = beam.events.table["dm"].searchsorted(dms)
    events = beam.events.table[first:stop][beam.groups[first:stop] == row]
    peak = max(float(beam.pulses["snr"][row]), threshold + 1)
    heights = 0.05 + 0.87 * share(events["snr"], (threshold, peak))
    axes.plot(x_of(np.array([dm, dm])), [bottom, top], color=RED, lw=0.6, alpha=0.6)
    axes.plot(x_of(events["dm"]), bottom + (top - bottom) * heights, ".", ms=2.8, mew=0, color=INK, gid="curve")


def _dm_limits(subject: Subject, beam: BeamResult) -> Limits:
    """Choose one range of DM for all the tiles. It holds every pulse's peak, and the whole curve of most."""
    pulses, dm = beam.pulses[subject.rows], float(subject.candidate["dm"])
    extents = np.maximum(dm - pulses["dm_low"], pulses["dm_high"] - dm)
    farthest_peak = abs(pulses["dm"] - dm).max()
    reach = 1.1 * float(max(np.percentile(extents, 75), farthest_peak, pulses["dm_unit"].min()))
    return dm - reach, dm + reach
