"""A beam's pulses as rows of the table of accepted pulses."""

import numpy as np

from sps.base.result import BeamSummary
from sps.base.tables import (
    ACCEPTED,
    Array,
    PulseTable,
    Rows,
    as_printed,
    columns_of,
)
from sps.confirm.clock import clock_of, reported
from sps.group.ridges import lit_band


def accepted_rows(summary: BeamSummary, pulses: PulseTable, rows: Rows) -> dict[str, Array]:
    """The columns of ACCEPTED for some PULSE rows of one beam; `rows` are their places among all its pulses."""
    columns = {name: values for name, values in columns_of(pulses).items() if name in (ACCEPTED.names or ())}
    columns |= {name: as_printed(pulses[name]) for name in ("snr", "width", "score")}
    beam = np.full(len(rows), summary.beam.name)
    mjd = clock_of(summary.beam).mjd(reported(pulses, summary.sweep))
    low, high = lit_band(pulses, summary.beam.inf.band)
    return columns | {"id": summary.first_pulse + rows, "beam": beam, "mjd": mjd, "freq_low": low, "freq_high": high}
