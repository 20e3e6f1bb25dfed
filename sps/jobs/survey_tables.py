"""The top of a survey's output: tables across its pointings, and an `sps.h5` that lists them."""

import json
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from sps.base.names import CANDIDATES_NAME, PULSES_NAME, STORE_NAME
from sps.base.settings import Settings
from sps.base.tables import SURVEY_CANDIDATE, SURVEY_PULSE, Rejection, Rows, Table, stacked, with_columns
from sps.errors import InputError, SpsError
from sps.io.events.file_names import natural_key
from sps.io.files.atomic import recorded, replacing, together
from sps.io.results import store
from sps.io.results.csv_tables import write_table
from sps.io.results.folder import locked
from sps.io.results.hdf5_types import to_stored
from sps.io.results.loading import listed_pointings, pulses_by_pointing
from sps.jobs.survey_folders import held_pointings, survey_above
from sps.notices import Notice, merged, warn
from sps.pipeline.survey import Sightings, sightings_in, survey_sources

_PATIENCE = 60.0  # seconds to wait for the top, since batch jobs may each redo a pointing


class _Numbering(NamedTuple):
    """The ids that a survey's sources have now."""

    search_ids: dict[str, str]  # by folder; empty for a pointing that is too old to have one
    sources: Rows  # for each candidate of each pointing

    def holds_for(self, pointings: Table, search_ids: Mapping[str, str]) -> bool:
        """Whether the pointings are still the searches that were numbered."""
        if list(self.search_ids) != list(search_ids) or len(self.sources) != pointings["n_candidates"].sum():
            return False
        return all(old in ("", search_ids[folder]) for folder, old in self.search_ids.items())


def write_survey(
    top: Path,
    folders: Mapping[str, Path],
    settings: Settings,
    notices: Sequence[Notice],
    tonight: Collection[str] | None = None,
    numbered: _Numbering | None = None,
) -> None:
    """Link the candidates of finished pointings. One pointing is in memory at a time.

    `notices` are those that no pointing's store holds. An input that was lost counts as a failure only in the
    pointings that were given `tonight`, if any are named. Sources keep the ids of `numbered` if it is of these very
    searches.
    """
    sightings: list[Sightings] = []  # from each pointing
    totals = []
    search_ids = {}
    told = list(notices)
    removed: Counter[Rejection] = Counter()
    for name in sorted(folders, key=natural_key):
        try:
            result = store.load(folders[name])
            search_ids[folders[name].name] = store.search_id(folders[name])
        except InputError as error:
            told.append(Notice(f"{error}; the pointing is left out until it is searched again", is_failure=True))
            continue
        sightings.append(sightings_in(result, len(sightings)))
        totals.append(with_columns(result.totals, name=name, folder=folders[name].name))
        removed.update(result.removed)
        is_old = tonight is not None and name not in tonight
        told += [notice._replace(is_failure=False) if is_old else notice for notice in result.notices]
        settings = replace(settings, catalogue=settings.catalogue or result.settings.catalogue)
    if not totals:
        raise SpsError(f"{top}: none of its pointings can be read")
    pointings = stacked(totals)
    old_ids = numbered.sources if numbered and numbered.holds_for(pointings, search_ids) else None
    candidates, sources = survey_sources(sightings, pointings["name"], settings, old_ids)
    run = store.run_record(settings, removed, merged(told), search_ids=search_ids, own_notices=notices)
    with together():
        write_table(top / PULSES_NAME, SURVEY_PULSE, pulses_by_pointing(top, pointings, sources, search_ids))
        write_table(top / CANDIDATES_NAME, SURVEY_CANDIDATE, [candidates])
        with replacing(top / STORE_NAME) as scratch, store.creating(scratch, store.SURVEY_FORMAT) as file:
            file.update(run=run, candidates=to_stored(candidates), pointings=to_stored(pointings), sources=sources)
            store.stamp(file, top, json.dumps(search_ids).encode() + sources.tobytes())


def update_survey(top: Path) -> None:
    """Write the tables of a locked top again, after some of its pointings have changed.

    If they were only checked in raw data, and none was searched again, every candidate keeps its id.
    """
    with store.reading(top / STORE_NAME, store.SURVEY_FORMAT) as file:
        fields = store.run_fields(file)
        run = json.loads(file["run"][()])
        sources = file["sources"][()]
    own = run.get("own_notices")
    folders = [folder.name for folder in listed_pointings(top).values()]
    numbered = _Numbering(dict.fromkeys(folders, "") | (run.get("search_ids") or {}), sources)
    # Early stores do not say which notices are the top's own. An input that was lost must not be forgotten.
    notices = (
        [each for each in fields["notices"] if each.is_failure] if own is None else [Notice(*each) for each in own]
    )
    write_survey(top, held_pointings(top), fields["settings"], notices, numbered=numbered)


def is_outdated(top: Path) -> bool:
    """Tell whether a survey's tables are not of the pointings that it holds now, as after a run that was killed."""
    with store.reading(top / STORE_NAME, store.SURVEY_FORMAT) as file:
        listed = json.loads(file["run"][()]).get("search_ids")
    held = {}
    for folder in held_pointings(top).values():
        with suppress(InputError):
            held[folder.name] = store.search_id(folder)
    if listed is None:
        listed = {folder.name: "" for folder in listed_pointings(top).values()}
    return bool(held != listed)


@contextmanager
def keeping_survey_current(folder: Path) -> Iterator[None]:
    """Around work on one folder: if it is a survey's pointing and its store changes, renew the tables at the top."""
    top = survey_above(folder)
    if top is None:
        yield
        return
    before = recorded(folder / STORE_NAME)
    try:
        yield
    finally:
        if recorded(folder / STORE_NAME) != before:
            try:
                with locked(top, patience=_PATIENCE):
                    update_survey(top)
            except SpsError as error:
                warn(f"{error}; the tables in {top} are out of date until `sps plot` or a search is run there")
