"""The tables across a survey's pointings, and the `sps.h5` that lists them."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from sps.base.names import CANDIDATES_NAME, PULSES_NAME, STORE_NAME
from sps.base.settings import Settings
from sps.base.tables import SURVEY_CANDIDATE, SURVEY_PULSE, Rejection, Rows, Table, stacked, with_columns
from sps.errors import InputError, SpsError
from sps.io.events.file_names import natural_key
from sps.io.files.atomic import recorded, together
from sps.io.results import store
from sps.io.results.csv_tables import write_table
from sps.io.results.folder import set_aside_fits
from sps.io.results.loading import pulses_by_pointing
from sps.io.results.store import SurveyStore, read_survey_store, write_survey_store
from sps.jobs.survey_folders import held_pointings
from sps.notices import Notice, merged
from sps.pipeline.survey import Sightings, sightings_in, survey_sources


class SurveySearch(NamedTuple):
    """What a search has just added to a survey."""

    folders: Mapping[str, Path]  # of the pointings that it was given, by name
    settings: Settings
    notices: Sequence[Notice]  # those that no pointing's store holds


def update_survey(survey_folder: Path, searched: SurveySearch | None = None) -> None:
    """Write the tables of a locked survey, if a search has just ended or if any pointing's store has changed.

    While no pointing has been searched again, every source keeps its id.
    """
    folders = held_pointings(survey_folder)
    if searched:
        given = searched.folders
        _write_survey(survey_folder, folders | dict(given), searched.settings, searched.notices, given, None)
        return
    earlier = read_survey_store(survey_folder)
    if earlier.more.get("stores") == _store_checksums(folders):
        return
    notices = earlier.survey_notices
    if notices is None:  # Version 0.1 did not tell them from the pointings'. A lost input must not be forgotten.
        notices = tuple(notice for notice in earlier.notices if notice.is_failure)
    _write_survey(survey_folder, folders, earlier.settings, notices, folders, earlier)


def _write_survey(
    survey_folder: Path,
    folders: Mapping[str, Path],
    settings: Settings,
    notices: Sequence[Notice],
    given: Collection[str],
    earlier: SurveyStore | None,
) -> None:
    """Link the candidates of finished pointings, with one pointing in memory at a time.

    An input that was lost counts as a failure only in the pointings that were `given` to this run.
    """
    checksums = _store_checksums(folders)
    sightings: list[Sightings] = []
    totals = []
    search_ids = {}
    all_notices = list(notices)
    removed: Counter[Rejection] = Counter()
    for name in sorted(folders, key=natural_key):
        folder = folders[name]
        try:
            result = store.load(folder)
            search_ids[folder.name] = store.search_id(folder)
        except InputError as error:
            all_notices.append(Notice(f"{error}; the pointing is left out until it is searched again", is_failure=True))
            continue
        sightings.append(sightings_in(result, len(sightings)))
        totals.append(with_columns(result.totals, name=name, folder=folder.name))
        removed.update(result.removed)
        all_notices += [notice._replace(is_failure=notice.is_failure and name in given) for notice in result.notices]
        settings = replace(settings, catalogue=settings.catalogue or result.settings.catalogue)
    if not totals:
        raise SpsError(f"{survey_folder}: none of its pointings can be read")

    pointings = stacked(totals)
    old_ids = _ids_that_hold(earlier, pointings, search_ids) if earlier else None
    candidates, sources = survey_sources(sightings, pointings["name"], settings, old_ids)
    survey = SurveyStore(
        candidates=candidates,
        pointings=pointings,
        sources=sources,
        settings=settings,
        removed=removed,
        notices=merged(all_notices),
        search_ids=search_ids,
        survey_notices=tuple(notices),
        more={"stores": checksums},
    )
    pulses = pulses_by_pointing(survey_folder, pointings, sources, search_ids)
    with together():
        write_table(survey_folder / PULSES_NAME, SURVEY_PULSE, pulses)
        write_table(survey_folder / CANDIDATES_NAME, SURVEY_CANDIDATE, [candidates])
        write_survey_store(survey, survey_folder)
    set_aside_fits(survey_folder)


def _store_checksums(folders: Mapping[str, Path]) -> dict[str, str]:
    """Fingerprint each pointing's store without reading it, by what sps last wrote there and by what it is now."""
    checksums = {}
    for folder in folders.values():
        path = folder / STORE_NAME
        with suppress(OSError, InputError):
            checksums[folder.name] = f"{recorded(path)} {path.stat().st_size} {store.search_id(folder)}"
    return checksums


def _ids_that_hold(earlier: SurveyStore, pointings: Table, search_ids: Mapping[str, str]) -> Rows | None:
    """Return the sources' earlier ids, if the pointings are still the very searches that were numbered."""
    if earlier.pointings["folder"].tolist() != list(search_ids):
        return None
    if len(earlier.sources) != pointings["n_candidates"].sum():
        return None
    # A pointing of version 0.1 has no id of its search until its store is first changed.
    old_ids = earlier.search_ids or {}
    if any(old_ids.get(folder, "") not in ("", search_id) for folder, search_id in search_ids.items()):
        return None
    return earlier.sources
