"""Which of a beam's pulses are fitted together, and which must be blanked while they are."""

import numpy as np

from sps.base.spectra import Header
from sps.base.tables import NO_CANDIDATE, AcceptedTable, Floats, Rows, Table, table_of
from sps.confirm.burst_model import Sweeps
from sps.confirm.cutout import Span
from sps.physics import dispersion_delay

# A pulse as the search saw it. `time` is in the top channel of the raw data, and `middle` at the middle of its band.
# `delay` is from the one to the other and `sweep` across its band, for each unit of DM. Its emission is taken to begin
# `before` seconds before its track, and to end `after` seconds after it.
TRACK = np.dtype(
    [("id", "i8"), ("candidate", "i8")]
    + [(name, "f8") for name in ("time", "mjd", "dm", "width", "snr", "middle", "delay", "sweep", "before", "after")]
)

_NEAR = 2.5  # times the sum of two pulses' widths. Nearer ones may touch, which their fit will tell.
_ALIKE = 4.0  # times that sum, by which their sweeps may differ: drifting components mislead a search that much
_MOST_TOGETHER = 8  # pulses


def tracks_of(pulses: AcceptedTable, header: Header) -> Table:
    """Make TRACK rows, in order of time, of those of a beam's pulses that have some of their sweep in its raw data."""
    low, high = header.band
    dm = np.where(np.isfinite(pulses["raw_dm"]), pulses["raw_dm"], pulses["dm"])
    width = np.where(np.isfinite(pulses["raw_width"]), pulses["raw_width"], pulses["width"])
    top = dispersion_delay(1.0, np.fmin(pulses["freq_high"], high), high)
    bottom = dispersion_delay(1.0, np.fmax(pulses["freq_low"], low), high)
    copied = {name: pulses[name] for name in ("id", "candidate", "mjd", "snr")}
    tracks = table_of(TRACK, len(pulses), time=pulses["raw_time"], dm=dm, delay=(top + bottom) / 2, **copied)
    tracks["width"] = np.fmax(width, header.sample_time)
    tracks["sweep"] = bottom - top
    tracks["middle"] = tracks["time"] + dm * tracks["delay"]
    tracks = tracks[(tracks["time"] + header.band.sweep * dm >= 0) & (tracks["time"] < header.duration)]
    tracks = tracks[np.argsort(tracks["middle"], kind="stable")]

    # Tails reach further than rises. Between the pulses of a fast pulsar, some data must be left for the baseline.
    tracks["before"], tracks["after"] = 2 * tracks["width"], 4 * tracks["width"]
    for candidate in set(tracks["candidate"].tolist()) - {NO_CANDIDATE}:
        rows = np.flatnonzero(tracks["candidate"] == candidate)
        if len(rows) > _MOST_TOGETHER:
            gap = np.median(np.diff(tracks["middle"][rows]))
            tracks["before"][rows] = np.minimum(tracks["before"][rows], 0.3 * gap)
            tracks["after"][rows] = np.minimum(tracks["after"][rows], 0.45 * gap)
    return np.asarray(tracks)


def clusters_of(tracks: Table) -> list[Rows]:
    """Group the candidates' pulses that may be parts of one burst. Returns the rows of each group."""
    clusters: list[list[int]] = []
    cluster_of: dict[int, list[int]] = {}
    rows = np.flatnonzero(tracks["candidate"] != NO_CANDIDATE)
    for place, row in enumerate(rows.tolist()):
        earlier = rows[max(place - 4 * _MOST_TOGETHER, 0) : place]
        track, others = tracks[row], tracks[earlier]
        widths = track["width"] + others["width"]
        # Tracks are compared in the narrower of their bands, since elsewhere one of them is a guess.
        delay = np.where(others["sweep"] < track["sweep"], others["delay"], track["delay"])
        dm_gap = others["dm"] - track["dm"]
        is_near = abs(others["time"] - track["time"] + dm_gap * delay) < _NEAR * widths
        is_near &= abs(dm_gap) * np.minimum(others["sweep"], track["sweep"]) < _ALIKE * widths
        cluster_of[row] = cluster_of[int(earlier[is_near][-1])] if is_near.any() else []
        if not cluster_of[row]:
            clusters.append(cluster_of[row])
        cluster_of[row].append(row)
    return [part for cluster in clusters for part in _divided(np.array(cluster), tracks["middle"])]


def _divided(rows: Rows, times: Floats) -> list[Rows]:
    """Break a long train of pulses, such as a pulsar's, at its widest gaps."""
    if len(rows) <= _MOST_TOGETHER:
        return [rows]
    gaps = np.diff(times[rows])
    parts = np.split(rows, np.flatnonzero(gaps >= min(0.8 * np.median(gaps), gaps.max())) + 1)
    return [small for part in parts for small in _divided(part, times)]


def spans_near(others: Table, sweeps: Sweeps, middles: Floats, reach: float, snr: float) -> list[Span]:
    """Say where other pulses lie, within `reach` seconds of a burst of this S/N that arrives at `middles`."""
    ends = others["time"] + others["dm"] * sweeps.delay[[0, -1], None] - middles[[0, -1], None]
    is_near = (ends.min(axis=0) - others["before"] < reach) & (ends.max(axis=0) + others["after"] > -reach)
    spans = []
    for other in others[is_near]:
        arrivals = other["time"] + other["dm"] * sweeps.delay
        span = Span(arrivals - other["before"], arrivals + other["after"])
        # A fainter pulse that would hide most of the burst does less harm if it stays.
        if other["snr"] > snr or np.mean((span.first < middles) & (middles < span.last)) < 0.5:
            spans.append(span)
    return spans
