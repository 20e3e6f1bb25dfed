"""Results read back from their folders."""

import json
import os
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path

import numpy as np

from sps.base.names import STORE_NAME
from sps.base.result import Result
from sps.base.survey import Pointings, Survey
from sps.base.tables import (
    ACCEPTED,
    NO_CANDIDATE,
    POINTING,
    SURVEY_CANDIDATE,
    SURVEY_PULSE,
    Record,
    Rows,
    Table,
    columns_of,
    stacked,
    table_of,
)
from sps.errors import InputError
from sps.io.results import store
from sps.io.results.hdf5_types import from_stored
from sps.notices import warn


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


def load_survey(path: Path, load_pointing: Callable[[Path, str], Result] = store.load) -> Survey:
    """Open a survey's top folder, or its `sps.h5`."""
    path = store.store_of(path)
    top = path.parent.absolute()
    with store.reading(path, store.SURVEY_FORMAT) as file:
        pointings = from_stored(file["pointings"][()], POINTING)
        folders = {name: top / own for name, own in pointings[["name", "folder"]].tolist()}
        ids = json.loads(file["run"][()]).get("search_ids", {})
        return Survey(
            candidates=from_stored(file["candidates"][()], SURVEY_CANDIDATE),
            pointings=Pointings(folders, partial(_load_listed, load_pointing, ids)),
            folder=path.parent,
            totals=pointings,
            read_pulses=partial(_all_pulses, top, pointings, file["sources"][()], ids),
            **store.run_fields(file),
        )


def listed_pointings(top: Path) -> dict[str, Path]:
    """The folder of each pointing that a survey's top lists, by name. Nothing if there is no such list to read."""
    try:
        with store.reading(top / STORE_NAME, store.SURVEY_FORMAT) as file:
            listed = from_stored(file["pointings"][()], POINTING)[["name", "folder"]].tolist()
    except (InputError, OSError):
        return {}
    return {name: top / folder for name, folder in listed}


def pulses_by_pointing(
    top: Path, pointings: Table, sources: Rows, ids: Mapping[str, str] | None = None
) -> Iterator[Table]:
    """Each pointing's accepted pulses, with ids that count across the survey. `ids` are its searches', by folder."""
    first_pulse = first_candidate = 0
    for pointing in pointings:
        own = np.append(NO_CANDIDATE, sources[first_candidate : first_candidate + pointing["n_candidates"]])
        pulses = _listed_pulses(top, pointing, (ids or {}).get(pointing["folder"], ""))
        changed = {"id": first_pulse + pulses["id"], "candidate": own[pulses["candidate"]], "local_id": pulses["id"]}
        yield table_of(SURVEY_PULSE, len(pulses), pointing=pointing["name"], **columns_of(pulses) | changed)
        first_pulse += pointing["n_pulses"]
        first_candidate += pointing["n_candidates"]


def _listed_pulses(top: Path, pointing: Record, expected: str) -> Table:
    folder = top / pointing["folder"]
    try:
        pulses = store.read_accepted(folder, expected)
    except store.ReplacedError:
        raise
    except InputError as error:
        warn(f"{error}; its pulses are left out")
        return np.zeros(0, ACCEPTED)
    if len(pulses) != pointing["n_accepted"] or pulses["candidate"].max(initial=0) > pointing["n_candidates"]:
        raise store.ReplacedError(folder, "has changed since the survey's tables were made")
    return pulses


def _load_listed(load_pointing: Callable[[Path, str], Result], ids: Mapping[str, str], folder: Path) -> Result:
    return load_pointing(folder, ids.get(folder.name, ""))


def _all_pulses(top: Path, pointings: Table, sources: Rows, ids: Mapping[str, str]) -> Table:
    return stacked(list(pulses_by_pointing(top, pointings, sources, ids)))
