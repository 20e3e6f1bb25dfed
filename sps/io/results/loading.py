"""Results read back from their folders."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from sps.base.output_names import STORE_NAME
from sps.base.result import Result
from sps.base.survey import Pointings, Survey
from sps.base.tables import (
    NO_CANDIDATE,
    POINTING,
    SURVEY_CANDIDATE,
    SURVEY_PULSE,
    Table,
    columns_of,
    stacked,
    table_of,
)
from sps.errors import InputError
from sps.io.results import store
from sps.io.results.hdf5_types import from_stored

Load = Callable[[Path], Result]


def load(path: str | os.PathLike[str]) -> Result | Survey:
    """What a search wrote, from its folder or its `sps.h5`. Events, and a survey's pointings, are read on demand."""
    place = store.store_of(path)
    return _load_survey(place, store.load) if store.format_of(place) == store.SURVEY_FORMAT else store.load(path)


def load_survey(top: Path, load_pointing: Load = store.load) -> Survey:
    return _load_survey(top / STORE_NAME, load_pointing)


def _load_survey(path: Path, load_pointing: Load) -> Survey:
    top = path.parent.absolute()
    with store.reading(path, store.SURVEY_FORMAT) as file:
        pointings, sources = from_stored(file["pointings"][()], POINTING), file["sources"][()]
        return Survey(
            candidates=from_stored(file["candidates"][()], SURVEY_CANDIDATE),
            pointings=Pointings(
                {name: top / own for name, own in pointings[["name", "folder"]].tolist()}, load_pointing
            ),
            folder=path.parent,
            totals=pointings,
            read_pulses=partial(_all_pulses, top, pointings, sources),
            **store.run_fields(file),
        )


def pulses_by_pointing(top: Path, pointings: Table, sources: Table) -> Iterator[Table]:
    """Each pointing's accepted pulses, with ids that count across the survey."""
    first_pulse = first_candidate = 0
    for pointing in pointings:
        pulses = store.read_accepted(top / pointing["folder"])
        if len(pulses) != pointing["n_accepted"] or pulses["candidate"].max(initial=0) > pointing["n_candidates"]:
            raise InputError(top / pointing["folder"], "has changed since the survey's tables were made")
        own = np.append(NO_CANDIDATE, sources[first_candidate : first_candidate + pointing["n_candidates"]])
        changed = {"id": first_pulse + pulses["id"], "candidate": own[pulses["candidate"]], "local_id": pulses["id"]}
        yield table_of(SURVEY_PULSE, len(pulses), pointing=pointing["name"], **columns_of(pulses) | changed)
        first_pulse, first_candidate = first_pulse + pointing["n_pulses"], first_candidate + pointing["n_candidates"]


def _all_pulses(top: Path, pointings: Table, sources: Table) -> Table:
    return stacked(list(pulses_by_pointing(top, pointings, sources)))
