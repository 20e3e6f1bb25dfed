"""`Result.waterfall`: any pulse of a result, as an array with its axes."""

import math
from dataclasses import replace

import numpy as np

from sps.base.result import Findings, Result, Waterfall
from sps.base.survey import Survey
from sps.base.tables import Record
from sps.confirm import waterfalls
from sps.confirm.check import reopen_raw
from sps.errors import SpsError
from sps.io.raw.observation import Observation
from sps.notices import collecting
from sps.report.explain.selection import NumberedPointing, holders_of, id_of
from sps.report.export.selection import place_of
from sps.report.sheets.subject import subjects_of_pulses
from sps.report.view import View

# These are sizes. The span leaves room for a scattering tail.
_N_WIDTHS = 32
_FEWEST_SAMPLES = 256
_MOST_BINS = 2048


def waterfall_of(
    found: Findings,
    pulse: int | Record,
    dm: float | None,
    span: float | None,
    bin_time: float | None,
    subbands: int | None,
) -> Waterfall:
    """Do what `Result.waterfall` describes."""
    assert isinstance(found, Result | Survey)
    view = View(dm, span, bin_time, subbands)
    ((pointing, (local_id,)),) = holders_of(found, [id_of(pulse)])
    with collecting() as notices:
        raw, row = _in_raw_data(pointing, local_id)
    if raw is None or math.isnan(row["raw_time"]):
        cause = notices[0].text if notices else "search again with `raw`, or give them to `sps plot DIR --raw`"
        raise SpsError(f"pulse {id_of(pulse)} has no raw data: {cause}")

    header = raw.header
    time, own_dm, width = place_of(row)
    usual_span = max(_N_WIDTHS * width, _FEWEST_SAMPLES * header.sample_time)
    decimation, n_bins = view.binning(header, own_dm, usual_span, 1, _MOST_BINS)
    n_subbands = subbands or header.n_channels
    image = waterfalls.dedispersed(
        raw, time, own_dm, width, n_subbands=n_subbands, n_bins=n_bins, decimation=decimation, shown_dm=dm
    )
    frequencies = np.add.reduceat(header.frequencies, image.edges[:-1]) / np.diff(image.edges)
    times = (image.time_edges[1:] + image.time_edges[:-1]) / 2
    return Waterfall(np.ascontiguousarray(image.data), frequencies, times, own_dm if dm is None else float(dm))


def _in_raw_data(pointing: NumberedPointing, local_id: int) -> tuple[Observation | None, Record]:
    """Open a pulse's raw data, and give its ACCEPTED row. One that the search did not place there is looked for now."""
    result = pointing.result
    rows = result.pulses[result.pulses["id"] == local_id]
    if len(rows) and rows["candidate"][0] and math.isfinite(rows["raw_time"][0]):
        return reopen_raw(result, rows).get(str(rows["beam"][0])), rows[0]
    # Without its folder, a result reads only through its store. The `sps.h5` there may since have been replaced.
    (subject,) = subjects_of_pulses(replace(pointing, result=replace(result, folder=None)), [local_id])
    return subject.raw, subject.pulses[0]
