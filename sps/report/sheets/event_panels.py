"""The panels that show events: a candidate among the pulses of its beam, and one pulse as the search saw it."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.ticker import MaxNLocator

from sps.base.result import BeamResult
from sps.base.tables import Array, EventTable, Floats, Kind, Mask, Rejection, Rows, Table
from sps.physics import bow_tie_reach
from sps.report.sheets.scales import CloseUp, DmScale, Limits, marker_areas, padded, share, thinned, time_limits
from sps.report.sheets.style import (
    BLUE,
    DM_LABEL,
    FAINT,
    INK,
    MUTED,
    RED,
    SMALL,
    Panel,
    font,
    key,
    new_panel,
    second_scale,
    three_ticks,
    time_unit,
)
from sps.report.sheets.subject import Subject

# These constants only set how the panels look. A pair of numbers that goes to `thinned` is a grid of (rows, columns).
_MOST_NUMBERED = 10  # pulses in panel a
_LABEL_WIDTH = 0.035  # Numbers that are closer than this share of the time axis go on different lines.
_LABEL_HEIGHTS = (11, -11, 21, -21, 31)  # of those lines above the pulse, in points
_PANEL_HEIGHT = 140  # points, roughly
_DM_BINS = 48
_MOST_BARS = 80  # In panel l, the bars of more pulses would merge into a block.
_OUTLIER_FACTOR = 4  # Panel l reaches at most this many times the usual residual.
_MOST_RINGS = 40  # from the bottom of panel e to its top


class BeamPanels:
    """The panels of a whole beam. Panels a to d share their DM axis, so that a source is one line across them all."""

    def __init__(self, figure: Figure, subject: Subject, beam: BeamResult) -> None:
        self._figure = figure
        self._subject = subject
        self._beam = beam
        self._dm = float(subject.candidate["dm"])
        dms = np.append(beam.events.trials["dm"][[0, -1]], subject.elsewhere["dm"])
        low, high = float(dms.min()), float(dms.max())
        self._scale = DmScale.covering(low, high)
        if beam.beam.clustered:  # A clustered list does not tell what range was searched.
            low, high = min(low, 0.0), high + abs(high) / 2
            self._scale = DmScale.covering(low, high) if self._scale.knee else DmScale(*padded(low, high))
        times = np.append(beam.events.table["time"], subject.elsewhere["time"])
        self._times = time_limits(float(times.min()), float(times.max()))
        self._in_candidate = np.zeros(len(beam.pulses), bool)
        self._in_candidate[subject.rows] = True
        self._accepted = np.zeros(len(beam.pulses), bool)
        self._accepted[subject.accepted] = True

    def pulses(self, place: SubplotSpec, rank: int, is_narrow: bool = False) -> None:
        """Draw panel a: every pulse in time and DM. `rank` is the pulse that the sheet shows."""
        axes = self._panel(place, "a", "All pulses", "Time (s)", DM_LABEL, ticks=4 if is_narrow else 7)
        axes.set_xlim(self._times)
        pulses = self._beam.pulses
        # Pulses with too few events are noise, and so many that they would grey the whole panel.
        is_noise = pulses["rejection"] == Rejection.FEW_EVENTS
        rejected = self._visible(pulses[["time", "dm", "snr"]][~self._accepted & ~is_noise], (110, 260))
        size = 3 if len(rejected) > 100 else 5
        axes.plot(rejected["time"], rejected["dm"], ".", ms=size, mew=0, color=FAINT, rasterized=True, gid="rejected")

        stars = self._visible(pulses[self._in_candidate], (40, 70))
        others = self._visible(pulses[self._accepted & ~self._in_candidate], (40, 90))
        areas = marker_areas(np.concatenate([others["snr"], stars["snr"]]), 70)
        ring_areas, star_areas = areas[: len(others)], 10 + 2.3 * areas[len(others) :]
        axes.scatter(others["time"], others["dm"], ring_areas, "none", ec=BLUE, lw=0.7, zorder=3, gid="others")
        # The star of a pulse that was recovered by its phase is hollow.
        ranked = self._subject.pulses
        is_hollow = np.isin(stars["time"], ranked["time"][ranked["recovered"]])
        faces, edges = np.where(is_hollow, "white", RED).tolist(), np.where(is_hollow, 0.6, 0.0)
        axes.scatter(
            stars["time"], stars["dm"], star_areas, faces, marker="*", ec=RED, lw=edges, zorder=4, gid="candidate"
        )
        if len(ranked) > 1:
            _write_ranks(axes, ranked[:_MOST_NUMBERED], self._times, rank, float(self._scale.place(self._dm)))
        elsewhere = self._visible(self._subject.elsewhere, (50, 160))
        axes.plot(elsewhere["time"], elsewhere["dm"], "D", ms=4, mew=0.8, mfc="none", mec=RED, gid="elsewhere")

        entries = [("★ this pulse" if self._subject.fate else "★ candidate", RED)]
        kinds = [(elsewhere, "◇ in other beams", RED), (others, "○ other", BLUE), (rejected, "• rejected", MUTED)]
        entries += [(text, color) for drawn, text, color in kinds if len(drawn)]
        key(axes, entries[:1] if is_narrow else entries[:3])

    def counts(self, place: SubplotSpec) -> None:
        """Draw panel b: the number of accepted pulses by DM."""
        axes = self._panel(place, "b", "Count", "Number", "")
        self._histogram(axes, by_snr=False)

    def events(self, place: SubplotSpec) -> None:
        """Draw panel c: the S/N of the accepted pulses' events by DM."""
        axes = self._panel(place, "c", "Events", "S/N", "")
        table, groups = self._beam.events.table, self._beam.groups
        elsewhere = self._subject.elsewhere
        snr = np.append(table["snr"][self._accepted[groups]], elsewhere["snr"])
        limits = padded(float(snr.min()), float(snr.max()), 0.08)
        others = self._accepted & ~self._in_candidate
        for chosen, color, name in ((others, BLUE, "others"), (self._in_candidate, RED, "candidate")):
            events = table[chosen[groups]]
            events = events[thinned(share(events["snr"], limits), self._scale.place(events["dm"]), (250, 100))]
            size = 2.5 if len(snr) > 100 else 6
            axes.plot(events["snr"], events["dm"], ".", ms=size, mew=0, color=color, rasterized=True, gid=name)
        axes.plot(elsewhere["snr"], elsewhere["dm"], "D", ms=3, mew=0.6, mfc="none", mec=RED, rasterized=True)
        _set_narrow_axis(axes, limits)

    def total_snr(self, place: SubplotSpec) -> None:
        """Draw panel d: the summed S/N of the accepted pulses by DM."""
        self._histogram(self._panel(place, "d", "Sum", "Summed S/N", ""), by_snr=True)

    def residuals(self, place: SubplotSpec, rank: int) -> None:
        """Draw panel l: how early or late each pulse is for the period."""
        pulses = np.concatenate([self._subject.pulses, self._subject.elsewhere])
        pulses = pulses[np.isfinite(pulses["residual"])]
        extents = abs(pulses["residual"]) + pulses["width"] / 2
        # Outliers, which can be half a period off, are shown at the edge.
        reach = 1.15 * float(min(extents.max(), _OUTLIER_FACTOR * np.percentile(extents, 70)))
        factor, unit = time_unit(reach)
        axes = new_panel(self._figure, place, "l", "Phase", "Time (s)", f"Residual ({unit})", ticks=4)
        axes.axhline(0, color=FAINT, lw=0.8)
        x, y = share(pulses["time"], self._times), share(pulses["residual"], (-reach, reach))
        drawn = pulses[thinned(x, y, (60, 60), pulses["snr"])]
        time, residual = drawn["time"], factor * drawn["residual"]
        if len(pulses) <= _MOST_BARS:
            half_width = factor * drawn["width"] / 2
            axes.vlines(time, residual - half_width, residual + half_width, color=RED, lw=0.7, alpha=0.4)
        for rows, face, name in ((~drawn["recovered"], RED, "timed"), (drawn["recovered"], "white", "recovered")):
            axes.plot(time[rows], residual[rows], "o", ms=3.2, mew=0.7, mec=RED, mfc=face, gid=name)
        for side, marker in ((1, "^"), (-1, "v")):
            beyond = time[side * residual > factor * reach]
            axes.plot(beyond, np.full(len(beyond), side * 0.95 * factor * reach), marker, ms=5, mew=0, color=RED)
        shown = self._subject.pulses[rank]
        axes.plot(shown["time"], factor * shown["residual"], "x", ms=7, mew=1.3, color=BLUE)
        axes.set(xlim=self._times, ylim=(-factor * reach, factor * reach))
        if pulses["recovered"].any():
            key(axes, [("○ recovered", RED)])

    def _panel(self, place: SubplotSpec, name: str, title: str, x: str, y: str, ticks: int = 3) -> Panel:
        axes = new_panel(self._figure, place, name, title, x, y, ticks)
        self._scale.apply_to(axes)
        axes.axhline(self._dm, color=RED, lw=0.6, alpha=0.6, zorder=0.5)
        return axes

    def _visible(self, pulses: Table, shape: tuple[int, int]) -> Table:
        """Leave out the pulses that brighter ones would cover."""
        x, y = share(pulses["time"], self._times), self._scale.place(pulses["dm"])
        return np.asarray(pulses[thinned(x, y, shape, pulses["snr"])])

    def _histogram(self, axes: Axes, by_snr: bool) -> None:
        edges = self._scale.bin_edges(_DM_BINS, self._dm)

        def totals(chosen: Mask) -> Floats:
            dm = np.append(self._beam.pulses["dm"][chosen], self._subject.elsewhere["dm"])
            snr = np.append(self._beam.pulses["snr"][chosen], self._subject.elsewhere["snr"])
            return np.histogram(dm, edges, weights=snr if by_snr else np.ones(len(dm)))[0]

        everything = totals(self._accepted)
        for values, color, name in ((everything, BLUE, "all"), (totals(self._in_candidate), RED, "candidate")):
            axes.stairs(values, edges, orientation="horizontal", fill=True, color=color, lw=0, gid=name)
        _set_narrow_axis(axes, (0, 1.1 * everything.max()))


def _set_narrow_axis(axes: Axes, limits: Limits) -> None:
    """Set the x axis of a narrow panel, where few numbers fit, and fewer if they are long."""
    axes.set_xlim(limits)
    axes.xaxis.set_major_locator(MaxNLocator(3 if limits[1] < 1000 else 2, steps=[1, 2, 5, 10], integer=True))


def _write_ranks(axes: Axes, pulses: Table, times: Limits, rank: int, height_in_panel: float) -> None:
    """Number the pulses from 1, each on the line where its label is farthest from the others. `rank` is in bold."""
    # Near the top or the bottom of the panel, some of the lines would lie outside it.
    heights = [height for height in _LABEL_HEIGHTS if 0.02 < height_in_panel + height / _PANEL_HEIGHT < 0.98]
    taken: dict[int, list[float]] = {height: [-1.0] for height in heights or _LABEL_HEIGHTS[:1]}
    box = {"boxstyle": "round,pad=0.05", "fc": "white", "lw": 0, "alpha": 0.75}
    for index, (pulse, x) in enumerate(zip(pulses, share(pulses["time"], times).tolist(), strict=True)):
        clearance = {height: min(_LABEL_WIDTH, *(abs(x - other) for other in line)) for height, line in taken.items()}
        height = max(clearance, key=clearance.__getitem__)
        taken[height].append(x)
        weight = "bold" if index == rank else "normal"
        style = font(SMALL, ha="center", va="center_baseline", fontweight=weight, bbox=box, in_layout=False, zorder=5)
        where = float(pulse["time"]), float(pulse["dm"])
        axes.annotate(str(index + 1), where, (0, height), textcoords="offset points", **style)


def draw_close_up(
    figure: Figure, place: SubplotSpec, beam: BeamResult, row: int, other_beams: EventTable | None
) -> None:
    """Draw panel e: the events around a pulse. `other_beams` holds the other beams' events, with aligned times."""
    pulse, events = beam.pulses[row], beam.events
    view = CloseUp.of_row(pulse, events.sweep) if beam.beam.clustered else CloseUp.of(pulse, events.sweep)
    factor, unit = time_unit(view.times[1])
    axes = new_panel(figure, place, "e", "Close-up", f"Time from the pulse ({unit})", DM_LABEL)
    first, stop = np.searchsorted(events.table["dm"], view.dms)
    near = events.table[first:stop]

    def lag(aligned: Floats, dm: Floats) -> Floats:
        """Convert aligned times to seconds from the pulse in the top channel."""
        return np.asarray(aligned - pulse["aligned"] - events.sweep / 2 * (dm - pulse["dm"]))

    time = lag(events.aligned[first:stop], near["dm"])
    x, y = share(time, view.times), share(near["dm"], view.dms)
    in_pulse = _events_of(beam, row)[first:stop]

    def visible(chosen: Mask, shape: tuple[int, int]) -> Rows:
        rows = np.flatnonzero(chosen & (x >= 0) & (x <= 1))
        return np.asarray(rows[thinned(x[rows], y[rows], shape, near["snr"][rows])])

    # The events of a broadband pulse follow this line, along which the aligned time is constant.
    drift = lag(pulse["aligned"], np.array(view.dms))
    axes.plot(factor * drift, view.dms, color=FAINT, lw=0.8, ls=(0, (4, 3)), zorder=1)
    rows = visible(in_pulse, (150, 200))
    axes.plot(factor * time[rows], near["dm"][rows], ".", ms=2.6, mew=0, color=RED, rasterized=True, gid="pulse")
    # Rings around all the events would merge into one blot, so only the brightest at each height gets one.
    rows = rows[np.argsort(-near["snr"][rows], kind="stable")]
    _, brightest = np.unique(np.rint((y[rows] - 0.5) * _MOST_RINGS), return_index=True)
    rows = rows[brightest]
    areas = _ring_areas(near["snr"][rows])
    axes.scatter(factor * time[rows], near["dm"][rows], areas, fc="none", ec=RED, lw=0.6, zorder=2, gid="rings")
    rows = visible(~in_pulse, (150, 200))
    size = 2.6 if len(rows) > 50 else 5
    axes.plot(factor * time[rows], near["dm"][rows], ".", ms=size, mew=0, color=INK, rasterized=True, gid="others")
    axes.plot(0, pulse["dm"], "x", ms=9, mew=1.6, color=BLUE, zorder=4, gid="peak")
    axes.set(xlim=factor * np.array(view.times), ylim=view.dms)
    three_ticks(axes)
    entries = [("• other", INK) if len(rows) else ("╌ broadband", MUTED)]
    if other_beams is not None and len(other_beams):
        lags = factor * lag(other_beams["time"], other_beams["dm"])
        axes.plot(lags, other_beams["dm"], "D", ms=4, mew=0.8, mfc="none", mec=BLUE, rasterized=True, gid="beams")
        entries = [("◇ other beams", BLUE)]
    key(axes, entries)


def _events_of(beam: BeamResult, row: int) -> Mask:
    """Mark a pulse's events. Our own search groups each class of widths apart, so a fitted pulse's wings count too."""
    pulse, events = beam.pulses[row], beam.events
    is_own = beam.groups == row
    if pulse["kind"] in (Kind.NONE, Kind.WING, Kind.NOISE):
        return np.asarray(is_own)
    dms, widths = events.table["dm"], events.table["width"]
    reach = bow_tie_reach(dms - pulse["dm"], events.sweep, (widths + pulse["width"]) / 2)
    is_near = (abs(events.aligned - pulse["aligned"]) <= reach) & (dms >= pulse["dm_low"]) & (dms <= pulse["dm_high"])
    return np.asarray(is_own | (is_near & np.isin(beam.pulses["kind"], [Kind.NONE, Kind.WING])[beam.groups]))


def _without_dips(events: EventTable, sweep: float) -> EventTable:
    """Our own search tries a wide boxcar only at every few DMs. Leave out the trials between, which had none."""
    is_kept = np.ones(len(events), bool)
    reaches = events["width"] / sweep / 2
    firsts, stops = events["dm"].searchsorted([events["dm"] - reaches, events["dm"] + reaches])
    for event, first, stop in zip(events, firsts, stops, strict=True):
        near = events[first:stop]
        is_kept[first:stop] &= (near["snr"] >= event["snr"]) | (near["width"] >= event["width"])
    return np.asarray(events[is_kept])


def draw_curves(figure: Figure, place: SubplotSpec, beam: BeamResult, row: int) -> None:
    """Draw panel h: a pulse's S/N and width against DM."""
    events = beam.events.table[_events_of(beam, row)]
    # A trial can hold several events of one pulse, and the curves follow the brightest.
    events = events[np.lexsort((-events["snr"], events["dm"]))]
    events = events[np.diff(events["dm"], prepend=-np.inf) > 0]
    if beam.events.fits is not None:
        events = _without_dips(events, beam.events.sweep)
    factor, unit = time_unit(float(events["width"].max()))
    axes = new_panel(figure, place, "h", "S/N and width", DM_LABEL, "S/N")
    widths = second_scale(axes, f"Width ({unit})", RED, 1.1 * factor * float(events["width"].max()))
    dots = 4.5 if len(events) < 60 else 0
    widths.plot(events["dm"], factor * events["width"], ".-", ms=dots, lw=0.8, color=RED, ds="steps-mid", gid="width")
    axes.axvline(beam.pulses["dm"][row], color=FAINT, lw=0.8, zorder=1)
    axes.plot(events["dm"], events["snr"], ".-", ms=dots, lw=1.1, color=INK, gid="snr")
    axes.set_xlim(padded(float(events["dm"][0]), float(events["dm"][-1]), 0.04))
    # The curve of S/N is drawn over that of the width.
    axes.set_zorder(widths.get_zorder() + 1)
    axes.patch.set_visible(False)


def draw_neighbours(figure: Figure, place: SubplotSpec, beam: BeamResult, row: int, subject: Subject) -> None:
    """Draw panel h for a pulse that came as one row: its S/N and width among those of the other rows."""
    width, y = (np.append(beam.pulses[name], subject.elsewhere[name]) for name in ("width", "snr"))
    axes = new_panel(figure, place, "h", "S/N and width", "Width (ms)", "S/N")
    x = np.log10(1e3 * width)
    x_limits = (float(x.min()) - 0.6, float(x.max()) + 0.6)
    y_limits = (0.0, 1.12 * float(y.max()))
    in_candidate = np.append(subject.rows, np.arange(len(beam.pulses), len(x)))
    others = np.delete(np.arange(len(x)), in_candidate)
    for rows, color, name in ((others, MUTED, "others"), (in_candidate, RED, "candidate")):
        rows = rows[thinned(share(x[rows], x_limits), share(y[rows], y_limits), (120, 160))]
        axes.plot(10 ** x[rows], y[rows], "o", ms=4, mew=0, color=color, alpha=0.7, rasterized=True, gid=name)
    axes.plot(10 ** x[row], y[row], "*", ms=13, mew=0, color=RED, gid="peak")
    axes.set_xscale("function", functions=(lambda width: np.log10(np.maximum(width, 1e-30)), lambda log: 10.0**log))
    in_decade = [1, 3] if np.ptp(x) < 2.5 else [1]
    ticks = np.outer(10.0 ** np.arange(-4, 7), in_decade).ravel()
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.set(xlim=10 ** np.array(x_limits), ylim=y_limits)
    if len(others):
        key(axes, [("• other", MUTED)])


def _ring_areas(snr: Array) -> Floats:
    """Size rings from the threshold up, since within one pulse S/N may change by less than a factor of two."""
    excess = snr - 0.9 * snr.min(initial=np.inf)
    return 8 + marker_areas(20 * excess / excess.max(initial=1e-9), 260)
