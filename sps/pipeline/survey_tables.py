"""The top of a survey's output: tables across its pointings, and an `sps.h5` that lists them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from sps.base.output_names import CANDIDATES_NAME, DONE_NAME, PAGE_NAME, PULSES_NAME, STORE_NAME
from sps.base.settings import Settings
from sps.base.survey import Survey
from sps.base.tables import (
    SURVEY_CANDIDATE,
    SURVEY_PULSE,
    Array,
    Rejection,
    Rows,
    Table,
    columns_of,
    stacked,
    table_of,
    with_columns,
)
from sps.io.files.atomic import replacing, together
from sps.io.results import store
from sps.io.results.csv_tables import write_table
from sps.io.results.folder import plots_in
from sps.io.results.hdf5_types import to_stored
from sps.io.results.loading import pulses_by_pointing
from sps.notices import Notice, merged
from sps.sift.linking import describe, link

_MOST_NAMED = 50  # other sightings of a source, in `also_in`


def write_survey(top: Path, folders: Mapping[str, Path], settings: Settings, notices: Sequence[Notice]) -> None:
    """Link the candidates of finished pointings. One pointing is in memory at a time."""
    sightings, places, totals = [], [], []  # a table from each pointing
    notices = list(notices)
    removed: Counter[Rejection] = Counter()
    for number, (name, folder) in enumerate(folders.items()):
        result = store.load(folder)
        sightings.append(result.candidates)
        places.append(describe(result, number))
        totals.append(with_columns(result.totals, name=name, folder=folder.name))
        removed.update(result.removed)
        notices += result.notices
        settings = replace(settings, catalogue=settings.catalogue or result.settings.catalogue)
    pointings = stacked(totals)
    candidates, sources = _linked(stacked(sightings), stacked(places), pointings["name"])
    run = store.run_record(settings, removed, merged(notices))
    held_one_pointing = store.format_of(top / STORE_NAME) == store.FORMAT
    with together():
        write_table(top / PULSES_NAME, SURVEY_PULSE, pulses_by_pointing(top, pointings, sources))
        write_table(top / CANDIDATES_NAME, SURVEY_CANDIDATE, [candidates])
        with replacing(top / STORE_NAME) as scratch, store.creating(scratch, store.SURVEY_FORMAT) as file:
            file.update(run=run, candidates=to_stored(candidates), pointings=to_stored(pointings), sources=sources)
    if held_one_pointing:
        for stale in (top / PAGE_NAME, top / DONE_NAME, *plots_in(top)):
            with suppress(OSError):
                stale.unlink()


def update_survey(survey: Survey, top: Path, earlier: Sequence[Notice]) -> None:
    """Write the tables again after pointings have changed. `earlier` are the notices that they had before."""
    theirs = {notice.text for notice in earlier}
    own = [notice for notice in survey.notices if notice.text not in theirs]
    folders = {name: top / folder for name, folder in survey.totals[["name", "folder"]].tolist()}
    write_survey(top, folders, survey.settings, own)


def _linked(sightings: Table, places: Table, names: Array) -> tuple[Table, Rows]:
    """A row for each source, best first, from its brightest sighting; and each sighting's source."""
    leader = link(places)
    score = np.full(len(sightings), -np.inf)
    np.fmax.at(score, leader, sightings["score"])
    rows = np.unique(leader)
    rows = rows[np.lexsort((-sightings["snr"][rows], -score[rows]))]
    ids = np.zeros(len(sightings), np.int64)
    ids[rows] = np.arange(1, len(rows) + 1)
    others: dict[int, list[int]] = {row: [] for row in rows.tolist()}
    for row in np.argsort(-sightings["snr"], kind="stable").tolist():
        if leader[row] != row:
            others[leader[row]].append(row)
    pointing = names[places["pointing"]]
    columns = columns_of(sightings[rows]) | {
        "id": ids[rows],
        "score": score[rows],
        "pointing": pointing[rows],
        "local_id": sightings["id"][rows],
        "ra": places["ra"][rows],
        "dec": places["dec"][rows],
        "n_pointings": np.array([len({*pointing[[row, *rest]]}) for row, rest in others.items()]),
        "also_in": np.array([_listed(pointing[rest], sightings["id"][rest]) for rest in others.values()], str),
    }
    return table_of(SURVEY_CANDIDATE, len(rows), **columns), ids[leader]


def _listed(pointings: Array, ids: Array) -> str:
    named = [f"{name}:{number}" for name, number in zip(pointings[:_MOST_NAMED], ids, strict=False)]
    if len(ids) > _MOST_NAMED:
        named.append("...")
    return " ".join(named)
