"""The look that all plots share. It is set on each artist, so that no global state is read or changed."""

from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, get_font
from matplotlib.gridspec import SubplotSpec
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.text import Annotation, Text
from matplotlib.ticker import MaxNLocator, NullLocator, ScalarFormatter
from matplotlib.transforms import Bbox

from sps._version import __version__
from sps.errors import escape_controls
from sps.io.files.atomic import replacing

# Okabe and Ito's colours, which all kinds of colour vision tell apart.
RED, BLUE, GREEN = "#d55e00", "#0072b2", "#007a59"
INK, MUTED, FAINT, BLANK = "#1a1a1a", "#666666", "#b8b8b8", "#e9e9e9"

WIDTH, MARGIN = 13.0, 0.15  # inches
DM_UNIT = "pc cm⁻³"
DM_LABEL = f"DM ({DM_UNIT})"
SMALL, NORMAL, LARGE = 8.5, 9.5, 14.0
_DPI = 1600 / WIDTH
_TICK, _LABEL, _DIGIT = 5.0, 3 + 1.2 * SMALL, 0.64 * SMALL  # points
_FONT = "DejaVu Sans"  # comes with matplotlib
_MAKER = f"sps {__version__}"


class Panel(Axes):
    """Axes that tell constrained layout what room their labels need. Measuring them would double the time to draw."""

    room_at_right = 3.0  # points

    def get_tightbbox(self, *_args: Any, **_keywords: Any) -> Bbox:
        left = _TICK + _numbers_width(self) + _LABEL if self.get_ylabel() else _TICK
        bottom = _TICK + SMALL + _LABEL if self.get_xlabel() else _TICK
        room = np.array([[-left, -bottom], [max(self.room_at_right, self._overhang()), 5 + NORMAL]])
        return Bbox(self.bbox.get_points() + room * self.figure.dpi / 72)

    def _overhang(self) -> float:
        """By how much the last number along the bottom sticks out."""
        tick, width = _numbers(self.xaxis)[-1]
        place = self.transData.transform((tick, self.get_ylim()[0]))[0]
        return float(width / 2 - (self.bbox.x1 - place) * 72 / self.figure.dpi)


def font(size: float = NORMAL, color: str = INK, **more: Any) -> dict[str, Any]:
    """The keywords of every text: whatever it holds, it is neither mathtext nor TeX."""
    return {"fontsize": size, "color": color, "fontfamily": _FONT, "parse_math": False, "usetex": False, **more}


def shown(text: str, longest: int) -> str:
    """Text from a file: on one line, in glyphs that the font has, and cut in the middle if it is too long."""
    text = "".join(char if ord(char) in _glyphs() else ascii(char)[1:-1] for char in escape_controls(text))
    head = (longest - 1) // 2
    return text if len(text) <= longest else f"{text[:head]}…{text[head + 1 - longest :]}"


def time_unit(span: float) -> tuple[float, str]:
    """The factor from seconds to a unit that suits a span, and its name."""
    return (1e3, "ms") if span < 1 else (1.0, "s")


def new_figure(height: float, top: float, bottom: float) -> Figure:
    """Start a page. `top` and `bottom` are inches that the panels leave free for the heading and the footnote."""
    room = (0.008, bottom / height, 0.984, 1 - (top + bottom) / height)
    layout = ConstrainedLayoutEngine(rect=room, w_pad=0.05, h_pad=0.05, wspace=0.0, hspace=0.0)
    return Figure((WIDTH, height), _DPI, facecolor="white", layout=layout)


def heading(figure: Figure, title: str, detail: str, marks: Iterable[tuple[str, str]] = ()) -> None:
    """Write a page's heading. `marks` are texts and their colours, for the right-hand end."""
    y = 1 - 0.32 / figure.get_figheight()
    anchor = figure.text(MARGIN / WIDTH, y, title, **font(LARGE, fontweight="bold"))
    figure.add_artist(_beside(figure, anchor, detail, y, 14, font(12, MUTED)))
    anchor = figure.text(1 - MARGIN / WIDTH, y, " ", **font())
    for place, (text, color) in enumerate(reversed(list(marks))):
        style = font(10.5, color, fontweight="bold", ha="right")
        anchor = _beside(figure, anchor, text, y, -20 if place else -1, style)
        figure.add_artist(anchor)


def new_panel(figure: Figure, place: SubplotSpec, name: str, title: str, x: str, y: str, ticks: int = 5) -> Panel:
    """Add a panel. A name of one letter opens its title, and an axis with no label shows no numbers."""
    axes = Panel(figure, place, label=name, facecolor="white")  # type: ignore[arg-type]
    figure.add_subplot(axes)
    # A title with its height given spares matplotlib from measuring all the ticks to place it.
    axes.set_title(f"({name}) {title}" if len(name) == 1 else title, loc="left", y=1.0, pad=5, **font())
    axes.tick_params(labelbottom=bool(x), labelleft=bool(y), top=False, right=False, **_ticks())
    axes.set_xlabel(x, labelpad=2, **font(SMALL))
    axes.set_ylabel(y, labelpad=3, **font(SMALL))
    axes.grid(False)
    for axis, count in ((axes.xaxis, ticks), (axes.yaxis, 6)):
        axis.set_major_locator(MaxNLocator(count, steps=[1, 2, 5, 10]))
        axis.set_minor_locator(NullLocator())
        axis.set_major_formatter(_plain_numbers())
    for spine in axes.spines.values():
        spine.set(linewidth=0.6, edgecolor=MUTED)
    return axes


def second_scale(axes: Panel, label: str, color: str, highest: float) -> Axes:
    """Add a y axis on the right, from 0 to `highest`."""
    twin = axes.twinx()
    twin.set(in_layout=False, ylim=(0, highest))
    twin.set_frame_on(False)
    twin.set_ylabel(label, labelpad=3, **font(SMALL, color))
    twin.tick_params(**_ticks(labelcolor=color))
    twin.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    twin.yaxis.set_major_formatter(_plain_numbers())
    axes.room_at_right = _TICK + _numbers_width(twin) + _LABEL
    return twin


def colour_bar(axes: Panel, image: ScalarMappable, label: str) -> Colorbar:
    """Add a colour bar to the right of a panel."""
    ticks = MaxNLocator(5, steps=[1, 2, 5, 10], integer=True)
    bar = axes.figure.colorbar(image, axes.inset_axes((1.02, 0, 0.03, 1)), ticks=ticks)
    bar.set_label(label, labelpad=2, **font(SMALL))
    bar.ax.tick_params(**_ticks(length=2, pad=1.5))
    bar.ax.spines["outline"].set(linewidth=0.6, edgecolor=MUTED)
    axes.room_at_right = 11 + _numbers_width(bar.ax) + _LABEL
    return bar


def key(axes: Axes, entries: Iterable[tuple[str, str]]) -> None:
    """A legend of coloured words, which ends the line of the title and so never covers the data."""
    anchor: Any = axes
    for text, color in reversed(list(entries)):
        first = anchor is axes
        anchor = axes.annotate(
            text,
            (1, 1) if first else (0, 0),
            (0, 3) if first else (-9, 0),
            xycoords=anchor,
            textcoords="offset points",
            in_layout=False,
            **font(SMALL, color, ha="right", va="bottom"),
        )


def save_png(figure: Figure, path: Path) -> None:
    """Write a page as PNG, whole or not at all."""
    with replacing(path) as scratch:
        # Unlike savefig, this draws the figure only once.
        canvas = FigureCanvasAgg(figure)
        canvas.print_png(scratch, metadata={"Software": _MAKER}, pil_kwargs={"compress_level": 3})  # type: ignore[no-untyped-call]


def save_pdf(pages: Iterable[Figure], path: Path) -> None:
    """Write pages as one PDF, whole or not at all."""
    from matplotlib.backends.backend_pdf import PdfPages

    with replacing(path) as scratch, PdfPages(scratch, metadata={"Creator": _MAKER, "CreationDate": None}) as pdf:
        for page in pages:
            pdf.savefig(page, dpi=200, facecolor="white")


def _beside(figure: Figure, anchor: Text, text: str, y: float, gap: float, style: dict[str, Any]) -> Annotation:
    coordinates = anchor, figure.transFigure
    return Annotation(text, (gap > 0, y), (gap, 0), coordinates, "offset points", annotation_clip=False, **style)


def _numbers(axis: Axis) -> list[tuple[float, float]]:
    """The ticks in view, and the width of each one's number in points."""
    low, high = sorted(axis.get_view_interval())
    ticks = axis.get_majorticklocs().tolist()
    texts = axis.get_major_formatter().format_ticks(ticks)
    digits = [len(text) - text.count(".") / 2 + text.count("\N{MINUS SIGN}") / 3 for text in texts]
    return [(tick, _DIGIT * n) for tick, n in zip(ticks, digits, strict=True) if low <= tick <= high] or [(low, 0)]


def _numbers_width(axes: Axes) -> float:
    return max(width for _, width in _numbers(axes.yaxis))


def _ticks(**changes: Any) -> dict[str, Any]:
    marks = {"color": MUTED, "length": 3, "width": 0.6, "direction": "out"}
    return marks | {"labelsize": SMALL, "labelcolor": INK, "labelfontfamily": _FONT, "pad": 2} | changes


def _plain_numbers() -> ScalarFormatter:
    formatter = ScalarFormatter(useOffset=False, useMathText=False)
    formatter.set_powerlimits((-7, 9))
    return formatter


@cache
def _glyphs() -> frozenset[int]:
    return frozenset(get_font(findfont(_FONT)).get_charmap())
