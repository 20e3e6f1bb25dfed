"""One pulse, as the search saw it."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec

from sps.base.result import BeamResult
from sps.base.tables import Array, EventTable, Floats, Mask, Rows
from sps.report.scales import CloseUp, marker_areas, padded, share, thinned
from sps.report.sheet_data import Subject
from sps.report.style import BLUE, DM_LABEL, FAINT, INK, MUTED, RED, key, new_panel, second_scale, time_unit

_RINGS = 40  # up the panel


def draw_close_up(
    figure: Figure, place: SubplotSpec, beam: BeamResult, row: int, other_beams: EventTable | None
) -> None:
    """Draw panel e: the events around a pulse. `other_beams` holds the other beams' events, with aligned times."""
    pulse, events = beam.pulses[row], beam.events
    view = (CloseUp.of_row if beam.beam.clustered else CloseUp.of)(pulse, events.sweep)
    factor, unit = time_unit(view.times[1])
    axes = new_panel(figure, place, "e", "Close-up", f"Time from the pulse ({unit})", DM_LABEL)
    first, stop = np.searchsorted(events.table["dm"], view.dms)
    near = events.table[first:stop]

    def lag(aligned: Floats, dm: Floats) -> Floats:
        return np.asarray(aligned - pulse["aligned"] - events.sweep / 2 * (dm - pulse["dm"]))

    time = lag(events.aligned[first:stop], near["dm"])
    x, y = share(time, view.times), share(near["dm"], view.dms)
    own = beam.groups[first:stop] == row

    def visible(chosen: Mask, shape: tuple[int, int]) -> Rows:
        rows = np.flatnonzero(chosen & (x >= 0) & (x <= 1))
        return np.asarray(rows[thinned(x[rows], y[rows], shape, near["snr"][rows])])

    drift = lag(pulse["aligned"], np.array(view.dms))
    axes.plot(factor * drift, view.dms, color=FAINT, lw=0.8, ls=(0, (4, 3)), zorder=1)
    rows = visible(own, (150, 200))
    axes.plot(factor * time[rows], near["dm"][rows], ".", ms=2.6, mew=0, color=RED, rasterized=True, gid="own")
    # A ring for every event would merge into one blot.
    rows = rows[np.argsort(-near["snr"][rows], kind="stable")]
    rows = rows[np.unique(np.rint((y[rows] - 0.5) * _RINGS), return_index=True)[1]]
    areas = _ring_areas(near["snr"][rows])
    axes.scatter(factor * time[rows], near["dm"][rows], areas, fc="none", ec=RED, lw=0.6, zorder=2, gid="rings")
    rows = visible(~own, (150, 200))
    size = 2.6 if len(rows) > 50 else 5
    axes.plot(factor * time[rows], near["dm"][rows], ".", ms=size, mew=0, color=INK, rasterized=True, gid="others")
    axes.plot(0, pulse["dm"], "x", ms=9, mew=1.6, color=BLUE, zorder=4, gid="peak")
    axes.set(xlim=factor * np.array(view.times), ylim=view.dms)
    entries = [("• other", INK) if len(rows) else ("╌ broadband", MUTED)]
    if other_beams is not None and len(other_beams):
        late = factor * lag(other_beams["time"], other_beams["dm"])
        axes.plot(late, other_beams["dm"], "D", ms=4, mew=0.8, mfc="none", mec=BLUE, rasterized=True, gid="beams")
        entries = [("◇ other beams", BLUE)]
    key(axes, entries)


def draw_curves(figure: Figure, place: SubplotSpec, beam: BeamResult, row: int) -> None:
    """Draw panel h: a pulse's S/N and width against DM."""
    events = beam.events.table[beam.groups == row]
    # A trial can hold several events of one pulse, and the curves follow the brightest.
    events = events[np.lexsort((-events["snr"], events["dm"]))]
    events = events[np.diff(events["dm"], prepend=-np.inf) > 0]
    factor, unit = time_unit(float(events["width"].max()))
    axes = new_panel(figure, place, "h", "S/N and width", DM_LABEL, "S/N")
    widths = second_scale(axes, f"Width ({unit})", RED, 1.1 * factor * float(events["width"].max()))
    dots = 4.5 if len(events) < 60 else 0
    widths.plot(events["dm"], factor * events["width"], ".-", ms=dots, lw=0.8, color=RED, ds="steps-mid", gid="width")
    axes.axvline(beam.pulses["dm"][row], color=FAINT, lw=0.8, zorder=1)
    axes.plot(events["dm"], events["snr"], ".-", ms=dots, lw=1.1, color=INK, gid="snr")
    axes.set_xlim(padded(float(events["dm"][0]), float(events["dm"][-1]), 0.04))
    # S/N is drawn over the width.
    axes.set_zorder(widths.get_zorder() + 1)
    axes.patch.set_visible(False)


def draw_neighbours(figure: Figure, place: SubplotSpec, beam: BeamResult, row: int, subject: Subject) -> None:
    """Draw panel h for a pulse that came as one row: its S/N and width among those of the other rows."""
    width, y = (np.append(beam.pulses[name], subject.elsewhere[name]) for name in ("width", "snr"))
    axes = new_panel(figure, place, "h", "S/N and width", "Width (ms)", "S/N")
    x = np.log10(1e3 * width)
    x_limits = (float(x.min()) - 0.6, float(x.max()) + 0.6)
    y_limits = (0.0, 1.12 * float(y.max()))
    own = np.append(subject.rows, np.arange(len(beam.pulses), len(x)))
    others = np.delete(np.arange(len(x)), own)
    for rows, color, name in ((others, MUTED, "others"), (own, RED, "own")):
        rows = rows[thinned(share(x[rows], x_limits), share(y[rows], y_limits), (120, 160))]
        axes.plot(10 ** x[rows], y[rows], "o", ms=4, mew=0, color=color, alpha=0.7, rasterized=True, gid=name)
    axes.plot(10 ** x[row], y[row], "*", ms=13, mew=0, color=RED, gid="peak")
    axes.set_xscale("function", functions=(lambda width: np.log10(np.maximum(width, 1e-30)), lambda log: 10.0**log))
    ticks = np.outer(10.0 ** np.arange(-4, 7), [1, 3] if np.ptp(x) < 2.5 else [1]).ravel()
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.set(xlim=10 ** np.array(x_limits), ylim=y_limits)
    if len(others):
        key(axes, [("• other", MUTED)])


def _ring_areas(snr: Array) -> Floats:
    """Size rings from the threshold up, since within one pulse S/N may change by less than a factor of two."""
    excess = snr - 0.9 * snr.min(initial=np.inf)
    return 8 + marker_areas(20 * excess / excess.max(initial=1e-9), 260)
