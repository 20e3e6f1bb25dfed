"""The whole observation on one page: what was kept, what each reason rejected, and what was masked."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, PowerNorm
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.ticker import MaxNLocator

from sps.base.beam import Beam
from sps.base.result import Result
from sps.base.tables import (
    NO_CANDIDATE,
    AcceptedTable,
    Array,
    CandidateTable,
    Floats,
    Kind,
    PulseTable,
    Rejection,
    Table,
)
from sps.report.sheets.scales import DmScale, Limits, cells_of, marker_areas, share, thinned, time_limits
from sps.report.sheets.style import (
    BLANK,
    BLUE,
    DM_LABEL,
    MARGIN,
    MUTED,
    RED,
    SMALL,
    font,
    heading,
    key,
    new_figure,
    new_panel,
    shown,
)
from sps.report.summary import counted

# These constants only set how the page looks.
_GRID = (150, 480)  # Pulses are counted in so many cells of DM and of time.
_COARSENING = (3, 6)  # A cell of a small panel joins so many of those.
_MOST_NAMED = 20  # candidates
_MOST_COLUMNS = 4  # of small panels
_MOSTLY_MASKED = 0.5  # A channel is marked in the bandpass if more than this share of its samples was masked.


@dataclass(frozen=True)
class MeanCleaning:
    """The bandpass of raw data and what was masked in them, as the mean of beams with the same channels and times."""

    beam: str  # the first of them
    n_beams: int
    frequencies: Floats  # MHz, highest first
    level: Floats  # by channel, as a multiple of the median channel's; NaN where there are no data
    by_channel: Floats  # the share of each channel that was masked
    edges: Floats  # of the spans of time, in seconds
    by_time: Floats  # the share that was masked, by span and subband


@dataclass(frozen=True)
class Overview:
    """What the overview shows. Its size does not grow with the number of pulses."""

    summary: str
    times: Limits
    scale: DmScale
    counts: Array  # of pulses, by (Rejection, DM, time)
    candidate_counts: Array  # of the pulses that are in candidates, by DM
    marked: AcceptedTable  # the accepted pulses that brighter ones would not hide
    named: CandidateTable  # the candidates whose ids are written
    cleaning: MeanCleaning | None = None  # if sps searched the raw data
    kinds: str = ""  # how many of the fitted pulses are of each kind


def overview_of(
    result: Result, chunks: Callable[[], Iterable[PulseTable]], cleaning: MeanCleaning | None = None
) -> Overview:
    """Count a result's pulses into an overview. `chunks` yields them all, a few at a time."""
    times, scale = _axes_for(result, chunks(), cleaning)
    n_cells = _GRID[0] * _GRID[1]
    counts = np.zeros((max(Rejection) + 1) * n_cells, np.int32)
    for chunk in chunks():
        cells = cells_of(share(chunk["time"], times), scale.place(chunk["dm"]), _GRID)
        counts += np.bincount(chunk["rejection"].astype(np.intp) * n_cells + cells, minlength=len(counts))

    pulses = result.pulses
    x, y = share(pulses["time"], times), scale.place(pulses["dm"])
    in_candidate = pulses["candidate"] != NO_CANDIDATE
    parts = [np.flatnonzero(chosen) for chosen in (~in_candidate, in_candidate)]
    marked = np.concatenate([rows[thinned(x[rows], y[rows], (50, 160), pulses["snr"][rows])] for rows in parts])
    beams = shown(result.beams[0], 40) if len(result.beams) == 1 else f"{len(result.beams):,} beams"
    kept = f"{len(pulses):,} of {counted(int(counts.sum()), 'pulse')} kept"
    return Overview(
        summary=f"{beams}: {kept}, {counted(len(result.candidates), 'candidate')}",
        times=times,
        scale=scale,
        counts=counts.reshape(-1, *_GRID),
        candidate_counts=np.histogram(y[in_candidate], _GRID[0], (0, 1))[0],
        marked=pulses[marked],
        named=result.candidates[:_MOST_NAMED],
        cleaning=cleaning,
        kinds=_kinds_in(result),
    )


def _kinds_in(result: Result) -> str:
    counts = np.zeros(len(Kind), int)
    for index, summary in enumerate(result.store.summaries):
        if summary.beam.false_rate and summary.n_pulses:  # Its pulses were fitted.
            counts += np.bincount(result.store.read(index).pulses["kind"], minlength=len(Kind))
    words = [
        f"{counts[kind]:,} noise" if kind == Kind.NOISE else counted(counts[kind], kind.label)
        for kind in Kind
        if kind and counts[kind]
    ]
    return f"By their fits: {', '.join(words)}" if words else ""


def _axes_for(result: Result, chunks: Iterable[PulseTable], cleaning: MeanCleaning | None) -> tuple[Limits, DmScale]:
    """Choose axes that hold every pulse. For our search of raw data they show all that was searched, even if empty."""
    times, dms = [], []
    for chunk in chunks:
        times += [chunk["time"].min(), chunk["time"].max()]
        dms += [chunk["dm"].min(), chunk["dm"].max()]
    if cleaning:
        time_range = result.settings.time_range or (-np.inf, np.inf)
        times += np.clip(cleaning.edges[[0, -1]], *time_range).tolist()
        dms += result.store.read(result.store.index(cleaning.beam)).events.trials["dm"].tolist()
    limits = time_limits(min(times, default=0), max(times, default=1))
    return limits, DmScale.covering(min(dms, default=0), max(dms, default=1))


def mean_cleaning(beams: Iterable[tuple[Beam, Table, Table]]) -> MeanCleaning | None:
    """Average the CHANNEL and MASKED rows of the first beam and of all that have its channels and times."""
    beams = iter(beams)
    first = next(beams, None)
    if first is None:
        return None
    first_beam, first_channels, first_spans = first
    frequencies = first_channels["frequency"]
    level, n_known, by_channel = np.zeros((3, len(frequencies)))
    by_time = np.zeros(first_spans["share"].shape)
    n_beams = 0
    for _, channels, spans in chain([first], beams):
        if np.array_equal(channels["frequency"], frequencies) and np.array_equal(spans["start"], first_spans["start"]):
            known = np.isfinite(channels["level"])
            median = np.median(abs(channels["level"][known])) if known.any() else 0
            level[known] += channels["level"][known] / (median or 1)
            n_known += known
            by_channel += channels["masked"]
            by_time += spans["share"]
            n_beams += 1
    edges = np.append(first_spans["start"], first_spans["stop"][-1])
    level /= np.where(n_known > 0, n_known, np.nan)
    return MeanCleaning(first_beam.name, n_beams, frequencies, level, by_channel / n_beams, edges, by_time / n_beams)


def pages(overview: Overview) -> Iterator[Figure]:
    """Yield the overview's one page."""
    reasons = [reason for reason in Rejection if reason and overview.counts[reason].any()]
    n_rows = math.ceil(len(reasons) / _MOST_COLUMNS)
    heights = [3.9]
    if overview.cleaning:
        heights.append(2.6)
    if reasons:
        heights.append(1.85 * n_rows)
    top = 0.72 if overview.kinds else 0.5
    figure = new_figure(sum(heights) + top + 0.05, top, 0.05)
    if overview.kinds:
        line = figure.get_figheight() - 0.58
        figure.text(MARGIN, line, overview.kinds, transform=figure.dpi_scale_trans, gid="kinds", **font(color=MUTED))
    grid = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    heading(figure, "Overview", overview.summary)
    _draw_kept(figure, grid[0], overview)
    if overview.cleaning:
        _draw_cleaning(figure, grid[1], overview.cleaning, overview.times)
    if reasons:
        n_columns = math.ceil(len(reasons) / n_rows)
        places = grid[len(heights) - 1].subgridspec(n_rows, n_columns)
        for index, reason in enumerate(reasons):
            _draw_reason(figure, places[index], reason, overview, is_leftmost=index % n_columns == 0)
    yield figure


def _draw_kept(figure: Figure, place: SubplotSpec, overview: Overview) -> None:
    """Draw the accepted pulses over the density of the rejected, with their histogram in DM beside them."""
    grid = place.subgridspec(1, 2, width_ratios=[9, 1])
    axes = new_panel(figure, grid[0], "kept", "All pulses", "Time (s)", DM_LABEL, ticks=10)
    _density(axes, overview, overview.counts[1:].sum(axis=0), "Greys", (0.25, 0.62))
    pulses = overview.marked
    areas = marker_areas(pulses["snr"], 110)
    in_candidate = pulses["candidate"] != NO_CANDIDATE
    kinds = [(~in_candidate, "none", BLUE, "kept"), (in_candidate, (RED, 0.35), RED, "candidates")]
    for rows, face, edge, name in kinds:
        axes.scatter(pulses["time"][rows], pulses["dm"][rows], areas[rows], fc=face, ec=edge, lw=0.8, gid=name)
    _name_candidates(axes, overview)
    key(axes, [("● in a candidate", RED), ("○ kept", BLUE), ("■ rejected", MUTED)])
    if not overview.counts.any():
        axes.text(0.5, 0.5, "No events", transform=axes.transAxes, **font(12, MUTED, ha="center", va="center"))

    axes = new_panel(figure, grid[1], "counts", "Kept", "Number", "")
    overview.scale.apply_to(axes)
    # Each bin of the histogram joins two rows of the grid.
    edges = overview.scale.dm_at(np.linspace(0, 1, _GRID[0] // 2 + 1))
    kept = overview.counts[0].sum(axis=1).reshape(-1, 2).sum(axis=1)
    in_candidates = overview.candidate_counts.reshape(-1, 2).sum(axis=1)
    for counts, color in ((kept, BLUE), (in_candidates, RED)):
        axes.stairs(counts, edges, orientation="horizontal", fill=True, color=color, lw=0)
    axes.set_xlim(0, 1.1 * max(kept.max(), 1))
    axes.xaxis.set_major_locator(MaxNLocator(2, steps=[1, 2, 5, 10], integer=True))


def _name_candidates(axes: Axes, overview: Overview) -> None:
    """Write each candidate's id beside its brightest pulse, unless a better candidate's is there already."""
    taken: list[tuple[float, float]] = []
    box = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": RED, "lw": 0.5, "alpha": 0.9}
    for candidate in overview.named:
        x, y = float(share(candidate["time"], overview.times)), float(overview.scale.place(candidate["dm"]))
        if all(abs(x - other_x) > 0.025 or abs(y - other_y) > 0.05 for other_x, other_y in taken):
            taken.append((x, y))
            offset = (0, -13 if y > 0.9 else 13)
            style = font(SMALL, ha="center", va="center_baseline", fontweight="bold", bbox=box, in_layout=False)
            where = float(candidate["time"]), float(candidate["dm"])
            axes.annotate(str(candidate["id"]), where, offset, textcoords="offset points", **style)


def _draw_cleaning(figure: Figure, place: SubplotSpec, cleaning: MeanCleaning, times: Limits) -> None:
    """Draw what was masked against time, with the bandpass beside it."""
    grid = place.subgridspec(1, 3, width_ratios=[6.6, 2.2, 1.2])
    frequencies = cleaning.frequencies
    steps = -np.diff(frequencies)
    half = np.median(steps) / 2
    between = (frequencies[1:] + frequencies[:-1]) / 2
    channel_edges = np.concatenate([[frequencies[0] + half], between, [frequencies[-1] - half]])
    band = channel_edges[-1], channel_edges[0]

    of_beams = f", mean of {cleaning.n_beams:,} beams" if cleaning.n_beams > 1 else ""
    title = f"Masked or missing: {cleaning.by_channel.mean():.1%} of the data{of_beams}"
    axes = new_panel(figure, grid[0], "masked", title, "Time (s)", "Frequency (MHz)", ticks=8)
    n_subbands = cleaning.by_time.shape[1]
    places = np.linspace(0, len(frequencies), n_subbands + 1)
    subband_edges = np.interp(places, np.arange(len(channel_edges)), channel_edges)
    # The shade follows the square root of the share, so that one masked channel in a subband still shows.
    shade = PowerNorm(0.5, 0, 1)
    axes.pcolormesh(cleaning.edges, subband_edges, cleaning.by_time.T, cmap="Reds", norm=shade, rasterized=True)
    for gap in np.flatnonzero(steps > 3 * half):
        axes.axhspan(frequencies[gap + 1] + half, frequencies[gap] - half, color=BLANK, lw=0)
    axes.set(xlim=times, ylim=band)

    axes = new_panel(figure, grid[1], "bandpass", "Bandpass", "Level over the median", "", ticks=4)
    is_masked = cleaning.by_channel > _MOSTLY_MASKED
    axes.plot(np.where(is_masked, np.nan, cleaning.level), frequencies, color=BLUE, lw=0.8, gid="level")
    live = cleaning.level[~is_masked & np.isfinite(cleaning.level)]
    low, high = (live.min(), live.max()) if len(live) else (0, 2)
    margin = max(0.1 * (high - low), 0.01)
    # A masked channel may lie far off the scale, and is then drawn at its edge.
    levels = np.clip(np.nan_to_num(cleaning.level[is_masked]), low - margin / 2, high + margin / 2)
    axes.plot(levels, frequencies[is_masked], ".", color=RED, ms=2.5, gid="masked channels")
    axes.set(xlim=(low - margin, high + margin), ylim=band)
    if is_masked.any():
        key(axes, [("● masked", RED)])

    axes = new_panel(figure, grid[2], "by channel", "By channel", "Masked (%)", "", ticks=2)
    has_masked = cleaning.by_channel > 0
    thickness = max(150 / len(frequencies), 0.7)
    axes.hlines(frequencies[has_masked], 0, 100 * cleaning.by_channel[has_masked], color=MUTED, lw=thickness)
    axes.set(xlim=(0, 100), ylim=band)


def _draw_reason(figure: Figure, place: SubplotSpec, reason: Rejection, overview: Overview, is_leftmost: bool) -> None:
    counts = overview.counts[reason]
    title = f"{counts.sum():,}: {reason.label}"
    axes = new_panel(figure, place, reason.name.lower(), title, "Time (s)", DM_LABEL if is_leftmost else "", ticks=4)
    axes.set_title(title, loc="left", y=1.0, pad=5, **font(SMALL))
    coarse = counts.reshape(_GRID[0] // _COARSENING[0], _COARSENING[0], -1, _COARSENING[1]).sum(axis=(1, 3))
    _density(axes, overview, coarse, "Purples", (0.5, 1.0))
    if overview.scale.knee:  # So small a panel has numbers only at the powers of ten.
        axes.set_yticks([tick for tick in axes.get_yticks() if f"{tick:g}".strip("0.") == "1"])


def _density(axes: Axes, overview: Overview, counts: Array, colours: str, shades: tuple[float, float]) -> None:
    """Shade cells by the logarithm of their number of pulses. Even a cell with only one is visible."""
    fewest = int(counts[counts > 0].min()) if counts.any() else 1
    image = axes.imshow(
        np.ma.masked_equal(counts, 0),
        ListedColormap(colormaps[colours](np.linspace(*shades, 64))),
        LogNorm(fewest, max(int(counts.max()), 10 * fewest)),
        aspect="auto",
        interpolation="nearest",
        origin="lower",
        extent=(0, 1, 0, 1),
        transform=axes.transAxes,
    )
    image.set_in_layout(False)
    overview.scale.apply_to(axes)
    axes.set_xlim(overview.times)
