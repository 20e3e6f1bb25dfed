"""Sheets as figures, for notebooks and scripts."""

import io
from functools import partial

from matplotlib.figure import Figure

from sps.base.result import Result
from sps.base.survey import Survey
from sps.base.tables import Record
from sps.report.sheet import figure_of


def plot(
    result: Result | Survey, candidate: int | Record | None = None, *, pulse: int | Record | None = None
) -> Figure:
    """Draw a diagnostic sheet.

    Parameters
    ----------
    result : Result or Survey
        As `search` or `load` returned it.
    candidate : int or row of `candidates`, optional
        Whose sheet to draw.
    pulse : int or row of `pulses`, optional
        The `id` of any pulse, rejected or not, to draw in place of a candidate.

    Returns
    -------
    matplotlib.figure.Figure
        With neither argument, the overview of a `Result`. A notebook shows it, and its `savefig` writes it. It is
        not known to pyplot, so it need not be closed.

    Raises
    ------
    SpsError
        If there is no such candidate or pulse.
    """
    figure = figure_of(result, candidate, pulse)
    # A notebook learns to show figures only once pyplot has made one, so this one has to show itself.
    figure._repr_png_ = partial(_as_png, figure)  # type: ignore[attr-defined]
    return figure


def _as_png(figure: Figure) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png")
    return image.getvalue()
