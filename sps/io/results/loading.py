"""Results read back from their folders."""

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
    """Open a survey's folder, or its `sps.h5`. `load_pointing` is given a folder and its expected `search_id`."""
    path = store.store_of(path)
    survey_folder = path.parent.absolute()
    stored = store.read_survey_store(path)
    search_ids = stored.search_ids or {}
    return Survey(
        candidates=stored.candidates,
        settings=stored.settings,
        removed=stored.removed,
        notices=stored.notices,
        folder=path.parent,
        pointings=Pointings(
            _folders_of(stored.pointings, survey_folder), partial(_load_listed, load_pointing, search_ids)
        ),
        totals=stored.pointings,
        read_pulses=partial(_all_pulses, survey_folder, stored.pointings, stored.sources, search_ids),
    )


def listed_pointings(survey_folder: Path) -> dict[str, Path]:
    """Give the folder of each pointing that a survey lists, by name. Nothing if there is no such list to read."""
    try:
        return _folders_of(store.read_survey_store(survey_folder / STORE_NAME).pointings, survey_folder)
    except (InputError, OSError):
        return {}


def _folders_of(pointings: Table, survey_folder: Path) -> dict[str, Path]:
    return {name: survey_folder / folder for name, folder in pointings[["name", "folder"]].tolist()}


def pulses_by_pointing(
    survey_folder: Path, pointings: Table, sources: Rows, ids: Mapping[str, str] | None = None
) -> Iterator[Table]:
    """Read each pointing's accepted pulses, and give them and their candidates the survey's ids.

    `ids` holds the `search_id` that each pointing's folder is expected to have.
    """
    first_pulse = first_candidate = 0
    for pointing in pointings:
        pulses = _listed_pulses(survey_folder, pointing, (ids or {}).get(pointing["folder"], ""))
        stop_candidate = first_candidate + pointing["n_candidates"]
        survey_ids = np.append(NO_CANDIDATE, sources[first_candidate:stop_candidate])  # by the pointing's ids
        columns = columns_of(pulses)
        columns.update(id=first_pulse + pulses["id"], candidate=survey_ids[pulses["candidate"]], local_id=pulses["id"])
        yield table_of(SURVEY_PULSE, len(pulses), pointing=pointing["name"], **columns)
        first_pulse += pointing["n_pulses"]
        first_candidate = stop_candidate


def _listed_pulses(survey_folder: Path, pointing: Record, expected: str) -> Table:
    folder = survey_folder / pointing["folder"]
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


# Pickled surveys name the next two functions and their arguments, so they must stay as they are.


def _load_listed(load_pointing: Callable[[Path, str], Result], ids: Mapping[str, str], folder: Path) -> Result:
    return load_pointing(folder, ids.get(folder.name, ""))


def _all_pulses(survey_folder: Path, pointings: Table, sources: Rows, ids: Mapping[str, str]) -> Table:
    return stacked(list(pulses_by_pointing(survey_folder, pointings, sources, ids)))
