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
from matplotlib.ticker import FixedLocator, MaxNLocator, NullLocator, ScalarFormatter
from matplotlib.transforms import Bbox

from sps._version import __version__
from sps.errors import escape_controls
from sps.io.files.atomic import replacing

# These follow Okabe and Ito's palette, whose colours people with any kind of colour vision can tell apart.
RED, BLUE, GREEN = "#d55e00", "#0072b2", "#007a59"
INK, MUTED, FAINT, BLANK = "#1a1a1a", "#666666", "#b8b8b8", "#e9e9e9"

WIDTH, MARGIN = 13.0, 0.15  # inches
DM_UNIT = "pc cm⁻³"
DM_LABEL = f"DM ({DM_UNIT})"
SMALL, NORMAL, LARGE = 8.5, 9.5, 14.0  # font sizes, in points
_DPI = 1600 / WIDTH  # A page is 1,600 pixels wide.
# These are the points of space that a tick, an axis's label and one digit take.
_TICK = 5.0
_LABEL = 3 + 1.2 * SMALL
_DIGIT = 0.64 * SMALL
_TITLE_PAD, _WORD_GAP = 5.0, 9.0  # points
_FONT = "DejaVu Sans"  # It comes with matplotlib, so every machine has it.
_MAKER = f"sps {__version__}"


class Panel(Axes):
    """Axes that tell constrained layout how much space their labels need, as measuring them is slow."""

    right_margin = 3.0  # points
    legend_words: tuple[Annotation, ...] = ()
    _title_pad = _TITLE_PAD

    def get_tightbbox(self, renderer: Any = None, *_args: Any, **_keywords: Any) -> Bbox:
        self._keep_title_clear(renderer)
        left = _TICK + _numbers_width(self) + _LABEL if self.get_ylabel() else _TICK
        bottom = _TICK + SMALL + _LABEL if self.get_xlabel() else _TICK
        right = max(self.right_margin, self._overhang())
        top = self._title_pad + NORMAL
        margins = np.array([[-left, -bottom], [right, top]])
        return Bbox(self.bbox.get_points() + margins * self.figure.dpi / 72)

    def _keep_title_clear(self, renderer: Any) -> None:
        """Move the title a line up, if the legend would come near it."""
        if not self.legend_words or self._title_pad > _TITLE_PAD:
            return
        title = self.set_title(self.get_title("left"), loc="left", y=1.0, pad=_TITLE_PAD, **font())
        gap = _WORD_GAP * self.figure.dpi / 72
        if sum(text.get_window_extent(renderer).width + gap for text in (title, *self.legend_words)) > self.bbox.width:
            self._title_pad += 1.25 * SMALL
            self.set_title(title.get_text(), loc="left", y=1.0, pad=self._title_pad, **font())

    def _overhang(self) -> float:
        """The points by which the last number along the bottom sticks out to the right."""
        tick, width = _numbers(self.xaxis)[-1]
        x = self.transData.transform((tick, self.get_ylim()[0]))[0]
        return float(width / 2 - (self.bbox.x1 - x) * 72 / self.figure.dpi)


def font(size: float = NORMAL, color: str = INK, **more: Any) -> dict[str, Any]:
    """The keywords for drawing any text. A name may hold a $, so no text is read as mathtext or TeX."""
    return {"fontsize": size, "color": color, "fontfamily": _FONT, "parse_math": False, "usetex": False, **more}


def shown(text: str, longest: int) -> str:
    """Fit text from a file to a plot: on one line, in glyphs that the font has, and cut in the middle if too long."""
    text = "".join(char if ord(char) in _glyphs() else ascii(char)[1:-1] for char in escape_controls(text))
    if len(text) <= longest:
        return text
    n_head = (longest - 1) // 2
    n_tail = longest - 1 - n_head
    return f"{text[:n_head]}…{text[-n_tail:]}"


def time_unit(span: float) -> tuple[float, str]:
    """The factor from seconds to a unit that suits a span, and its name."""
    return (1e3, "ms") if span < 1 else (1.0, "s")


def new_figure(height: float, top: float, bottom: float) -> Figure:
    """Start a page. `top` and `bottom` are inches that the panels leave free for the heading and the footnote."""
    area = (0.008, bottom / height, 0.984, 1 - (top + bottom) / height)
    layout = ConstrainedLayoutEngine(rect=area, w_pad=0.05, h_pad=0.05, wspace=0.0, hspace=0.0)
    return Figure((WIDTH, height), _DPI, facecolor="white", layout=layout)


def heading(figure: Figure, title: str, detail: str, marks: Iterable[tuple[str, str]] = ()) -> None:
    """Write a page's heading. `marks` are texts and their colours, for the right-hand end."""
    y = 1 - 0.32 / figure.get_figheight()
    anchor = figure.text(MARGIN / WIDTH, y, title, **font(LARGE, fontweight="bold"))
    figure.add_artist(_beside(figure, anchor, detail, y, 14, font(12, MUTED)))
    anchor = figure.text(1 - MARGIN / WIDTH, y, " ", **font())
    gap = -1
    for text, color in reversed(list(marks)):
        anchor = _beside(figure, anchor, text, y, gap, font(10.5, color, fontweight="bold", ha="right"))
        figure.add_artist(anchor)
        gap = -20


def new_panel(figure: Figure, place: SubplotSpec, name: str, title: str, x: str, y: str, ticks: int = 5) -> Panel:
    """Add a panel whose axes have the labels `x` and `y`. An axis with no label shows no numbers either.

    A `name` of one letter is written before the title. `ticks` is the most intervals along the x axis.
    """
    axes = Panel(figure, place, label=name, facecolor="white")  # type: ignore[arg-type]
    figure.add_subplot(axes)
    if len(name) == 1:
        title = f"({name}) {title}"
    # Giving the title's height spares matplotlib from measuring all the ticks to place it.
    axes.set_title(title, loc="left", y=1.0, pad=_TITLE_PAD, **font())
    axes.tick_params(labelbottom=bool(x), labelleft=bool(y), top=False, right=False, **_tick_style())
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


def three_ticks(axes: Panel) -> None:
    """Number an x axis that is centred on 0 only there and once to each side, which fits the narrowest panel."""
    half = axes.get_xlim()[1]
    decade = 10 ** np.floor(np.log10(half))
    tick = decade * max(step for step in (1, 2, 3, 5) if step * decade <= half * (1 + 1e-9))
    axes.xaxis.set_major_locator(FixedLocator([-tick, 0, tick]))


def second_scale(axes: Panel, label: str, color: str, highest: float) -> Axes:
    """Add a y axis on the right, from 0 to `highest`."""
    second = axes.twinx()
    second.set(in_layout=False, ylim=(0, highest))
    second.set_frame_on(False)
    second.set_ylabel(label, labelpad=3, **font(SMALL, color))
    second.tick_params(**_tick_style(labelcolor=color))
    second.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    second.yaxis.set_major_formatter(_plain_numbers())
    axes.right_margin = _TICK + _numbers_width(second) + _LABEL
    return second


def colour_bar(axes: Panel, image: ScalarMappable, label: str) -> Colorbar:
    """Add a colour bar to the right of a panel."""
    ticks = MaxNLocator(5, steps=[1, 2, 5, 10], integer=True)
    bar = axes.figure.colorbar(image, axes.inset_axes((1.02, 0, 0.03, 1)), ticks=ticks)
    bar.set_label(label, labelpad=2, **font(SMALL))
    bar.ax.tick_params(**_tick_style(length=2, pad=1.5))
    bar.ax.spines["outline"].set(linewidth=0.6, edgecolor=MUTED)
    axes.right_margin = 11 + _numbers_width(bar.ax) + _LABEL
    return bar


def key(axes: Panel, entries: Iterable[tuple[str, str]]) -> None:
    """Write a legend of coloured words. It stands at the end of the title's line, and so never covers the data."""
    # The last entry stands on the panel's upper right corner, and each of the others to the left of the next.
    anchor: Any = axes
    corner, offset = (1, 1), (0.0, 3.0)
    for text, color in reversed(list(entries)):
        style = font(SMALL, color, ha="right", va="bottom", in_layout=False)
        anchor = axes.annotate(text, corner, offset, xycoords=anchor, textcoords="offset points", **style)
        axes.legend_words += (anchor,)
        corner, offset = (0, 0), (-_WORD_GAP, 0)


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
    """Put a text `gap` points to the right of another, or to its left if `gap` is negative."""
    coordinates = anchor, figure.transFigure
    edge = 1 if gap > 0 else 0
    return Annotation(text, (edge, y), (gap, 0), coordinates, "offset points", annotation_clip=False, **style)


def _numbers(axis: Axis) -> list[tuple[float, float]]:
    """The ticks in view, and the width of each one's number in points."""
    low, high = sorted(axis.get_view_interval())
    ticks = axis.get_majorticklocs().tolist()
    texts = axis.get_major_formatter().format_ticks(ticks)
    # A decimal point is half as wide as a digit, and a minus sign is a third wider.
    widths = [_DIGIT * (len(text) - text.count(".") / 2 + text.count("\N{MINUS SIGN}") / 3) for text in texts]
    in_view = [(tick, width) for tick, width in zip(ticks, widths, strict=True) if low <= tick <= high]
    return in_view or [(low, 0)]


def _numbers_width(axes: Axes) -> float:
    return max(width for _, width in _numbers(axes.yaxis))


def _tick_style(**changes: Any) -> dict[str, Any]:
    marks = {"color": MUTED, "length": 3, "width": 0.6, "direction": "out"}
    return marks | {"labelsize": SMALL, "labelcolor": INK, "labelfontfamily": _FONT, "pad": 2} | changes


def _plain_numbers() -> ScalarFormatter:
    formatter = ScalarFormatter(useOffset=False, useMathText=False)
    formatter.set_powerlimits((-7, 9))
    return formatter


@cache
def _glyphs() -> frozenset[int]:
    return frozenset(get_font(findfont(_FONT)).get_charmap())
