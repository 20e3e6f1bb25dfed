"""The overview's panels on the raw data: the bandpass, and what was masked."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec

from sps.base.beam import Beam
from sps.base.tables import Floats, Table
from sps.report.scales import Limits
from sps.report.style import BLUE, MUTED, RED, key, new_panel

_MOSTLY = 0.5  # of a channel's samples masked, for it to be marked in the bandpass


@dataclass(frozen=True)
class Cleaning:
    """The mean of the beams that have the same channels and times."""

    beam: str  # the first of them
    n_beams: int
    frequencies: Floats  # highest first
    level: Floats  # by channel, as a multiple of the median channel's; NaN where there are no data
    by_channel: Floats  # the share that was masked
    edges: Floats  # seconds
    by_time: Floats  # the share that was masked, by time and subband


def mean_cleaning(beams: Iterable[tuple[Beam, Table, Table]]) -> Cleaning | None:
    """Average the CHANNEL and MASKED rows of the first beam, and of all that are like it."""
    first = None
    n_beams = 0
    for beam, channels, masked in beams:
        if first is None:
            first = channels["frequency"], masked, beam.name
            level, n_known, by_channel = np.zeros((3, len(channels)))
            by_time = np.zeros(masked["share"].shape)
        if np.array_equal(channels["frequency"], first[0]) and np.array_equal(masked["start"], first[1]["start"]):
            known = np.isfinite(channels["level"])
            usual = np.median(abs(channels["level"][known])) if known.any() else 0
            level[known] += channels["level"][known] / (usual or 1)
            n_known += known
            by_channel += channels["masked"]
            by_time += masked["share"]
            n_beams += 1
    if first is None:
        return None
    edges = np.append(first[1]["start"], first[1]["stop"][-1])
    level = level / np.where(n_known > 0, n_known, np.nan)
    return Cleaning(first[2], n_beams, first[0], level, by_channel / n_beams, edges, by_time / n_beams)


def draw_cleaning(figure: Figure, place: SubplotSpec, cleaning: Cleaning, times: Limits) -> None:
    """Draw what was masked against time, with the bandpass beside it."""
    grid = place.subgridspec(1, 3, width_ratios=[6.6, 2.2, 1.2])
    frequencies = cleaning.frequencies
    half = (frequencies[0] - frequencies[-1]) / (len(frequencies) - 1) / 2
    channel_edges = np.concatenate([[frequencies[0] + half], (frequencies[1:] + frequencies[:-1]) / 2])
    channel_edges = np.append(channel_edges, frequencies[-1] - half)
    band = channel_edges[-1], channel_edges[0]

    whose = f", mean of {cleaning.n_beams:,} beams" if cleaning.n_beams > 1 else ""
    title = f"Masked or missing: {cleaning.by_channel.mean():.1%} of the data{whose}"
    axes = new_panel(figure, grid[0], "masked", title, "Time (s)", "Frequency (MHz)", ticks=8)
    n_subbands = cleaning.by_time.shape[1]
    places = np.linspace(0, len(frequencies), n_subbands + 1)
    subband_edges = np.interp(places, np.arange(len(channel_edges)), channel_edges)
    # By its root, so that one channel in a subband still shows.
    shade = PowerNorm(0.5, 0, 1)
    axes.pcolormesh(cleaning.edges, subband_edges, cleaning.by_time.T, cmap="Reds", norm=shade, rasterized=True)
    axes.set(xlim=times, ylim=band)

    axes = new_panel(figure, grid[1], "bandpass", "Bandpass", "Level over the median", "", ticks=4)
    is_masked = cleaning.by_channel > _MOSTLY
    axes.plot(np.where(is_masked, np.nan, cleaning.level), frequencies, color=BLUE, lw=0.8, gid="level")
    live = cleaning.level[~is_masked & np.isfinite(cleaning.level)]
    low, high = (live.min(), live.max()) if len(live) else (0, 2)
    margin = max(0.1 * (high - low), 0.01)
    levels = np.clip(np.nan_to_num(cleaning.level[is_masked]), low - margin / 2, high + margin / 2)
    axes.plot(levels, frequencies[is_masked], ".", color=RED, ms=2.5, gid="masked channels")
    axes.set(xlim=(low - margin, high + margin), ylim=band)
    if is_masked.any():
        key(axes, [("● masked", RED)])

    axes = new_panel(figure, grid[2], "by channel", "By channel", "Masked (%)", "", ticks=2)
    some = cleaning.by_channel > 0
    axes.hlines(frequencies[some], 0, 100 * cleaning.by_channel[some], color=MUTED, lw=max(150 / len(frequencies), 0.7))
    axes.set(xlim=(0, 100), ylim=band)
