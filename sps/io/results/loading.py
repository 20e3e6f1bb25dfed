"""Results read back from their folders."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from sps.base.result import Result
from sps.base.survey import Pointings, Survey
from sps.base.tables import (
    NO_CANDIDATE,
    POINTING,
    SURVEY_CANDIDATE,
    SURVEY_PULSE,
    Rows,
    Table,
    columns_of,
    stacked,
    table_of,
)
from sps.errors import InputError
from sps.io.results import store
from sps.io.results.hdf5_types import from_stored


def load(path: str | os.PathLike[str]) -> Result | Survey:
    """Open what a search wrote.

    Parameters
    ----------
    path : path
        The search's output folder, or its `sps.h5`.

    Returns
    -------
    Result or Survey
        As `search` returned it. Events, and a survey's pointings, are read only when asked for.

    Raises
    ------
    InputError
        If the file is missing, damaged, or of a later format than this version reads.
    """
    if store.format_of(store.store_of(path)) == store.SURVEY_FORMAT:
        return load_survey(Path(path))
    return store.load(path)


def load_survey(path: Path, load_pointing: Callable[[Path], Result] = store.load) -> Survey:
    """Open a survey's top folder, or its `sps.h5`."""
    path = store.store_of(path)
    top = path.parent.absolute()
    with store.reading(path, store.SURVEY_FORMAT) as file:
        pointings = from_stored(file["pointings"][()], POINTING)
        folders = {name: top / own for name, own in pointings[["name", "folder"]].tolist()}
        return Survey(
            candidates=from_stored(file["candidates"][()], SURVEY_CANDIDATE),
            pointings=Pointings(folders, load_pointing),
            folder=path.parent,
            totals=pointings,
            read_pulses=partial(_all_pulses, top, pointings, file["sources"][()]),
            **store.run_fields(file),
        )


def pulses_by_pointing(top: Path, pointings: Table, sources: Rows) -> Iterator[Table]:
    """Each pointing's accepted pulses, with ids that count across the survey."""
    first_pulse = first_candidate = 0
    for pointing in pointings:
        pulses = store.read_accepted(top / pointing["folder"])
        if len(pulses) != pointing["n_accepted"] or pulses["candidate"].max(initial=0) > pointing["n_candidates"]:
            raise InputError(top / pointing["folder"], "has changed since the survey's tables were made")
        own = np.append(NO_CANDIDATE, sources[first_candidate : first_candidate + pointing["n_candidates"]])
        changed = {"id": first_pulse + pulses["id"], "candidate": own[pulses["candidate"]], "local_id": pulses["id"]}
        yield table_of(SURVEY_PULSE, len(pulses), pointing=pointing["name"], **columns_of(pulses) | changed)
        first_pulse += pointing["n_pulses"]
        first_candidate += pointing["n_candidates"]


def _all_pulses(top: Path, pointings: Table, sources: Rows) -> Table:
    return stacked(list(pulses_by_pointing(top, pointings, sources)))
