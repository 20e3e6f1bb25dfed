"""Finish a pointing whose beams are searched, and store it without losing what its folder held before."""

import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path

from sps.base.beam import Beam
from sps.base.names import PAGE_NAME, STORE_NAME
from sps.base.result import BeamResult, BeamSummary, Result
from sps.base.settings import Settings
from sps.classify.time_reference import reference_hint
from sps.confirm.opening import are_still_there, has_lost_raw_data
from sps.errors import InputError
from sps.group.prepare import conversion_notice
from sps.io.files.atomic import keep, replacing, together
from sps.io.results import store
from sps.io.results.folder import plots_in, remove, set_aside_fits, write_tables
from sps.io.results.injections import INJECTIONS_NAME
from sps.jobs.checkpoint import SavedBeam, save_beam
from sps.jobs.ledger import SEARCH, Ledger, remove_ledger, write_ledger
from sps.jobs.plots import keep_irreplaceable
from sps.jobs.run import Run
from sps.jobs.survey_folders import is_injected, is_same_recording
from sps.jobs.update import enter_search
from sps.notices import Notice, collecting, log, merged, pass_on
from sps.pipeline.beam import realign
from sps.pipeline.pointing import search_pointing, shared_time_reference
from sps.pipeline.second_look import doubted_bursts

_OF_INJECTIONS = "holds the result of `sps inject`"


def finish_pointing(beams: Sequence[SavedBeam], earlier: Sequence[Notice], run: Run) -> Result:
    """Search a pointing whose beams are done. The result holds every notice about it, `earlier` ones too."""
    beams = with_second_look(with_one_reference(beams, run.settings), run)
    with collecting() as notices:
        pass_on(earlier)
        for beam in beams:
            pass_on(beam.notices)
        result = search_pointing(beams, run.settings, run.catalogue and run.catalogue.sources, run.executor)
    return replace(result, notices=merged(notices))


def with_one_reference(beams: Sequence[SavedBeam], settings: Settings) -> list[SavedBeam]:
    """If some beams' times were converted, search again those that showed nothing, and convert them alike."""
    reference, undecided = shared_time_reference(beams)
    converted = (
        (index, realign(beams[index].open(), reference, settings), _notices_after(beams[index], reference))
        for index in undecided
    )
    return _saved_again(beams, converted)


def with_second_look(beams: Sequence[SavedBeam], run: Run) -> list[SavedBeam]:
    """Accept the pulses that the model doubted, where the raw data show them to be dispersed bursts."""
    changed = doubted_bursts(beams, run.settings, run.executor)
    return _saved_again(beams, ((index, beam, beams[index].notices) for index, beam in changed))


def _saved_again(
    beams: Sequence[SavedBeam], changed: Iterator[tuple[int, BeamResult, Iterable[Notice]]]
) -> list[SavedBeam]:
    """Put some changed beams, each with its index and its notices, in the places of the old ones."""
    beams = list(beams)
    if first := next(changed, None):
        path = beams[0].path.with_name(secrets.token_hex(12))  # It is named as a checkpoint is, and goes with them.
        with replacing(path) as scratch, scratch.open("wb") as file:
            for index, beam, notices in chain([first], changed):
                beams[index] = save_beam(beam, notices, file, path)
    return beams


def write_pointing(result: Result, folder: Path, run: Run, ledger: Ledger) -> Result:
    """Write a pointing's store, tables and ledger, or on failure none of them. Returns it, reading from its store.

    `ledger` has what the scheduler knows of the inputs. The plots and the page are left to `update`.
    """
    log.info("Writing %s", folder)
    with together():
        write_tables(result, folder)
        store.write_store(result, folder)
        # The new files are written, but have not yet taken their places. What described the old ones goes first.
        _spare_earlier_result(folder, result, run, ledger.in_survey)
        remove([folder / PAGE_NAME, *plots_in(folder)])
        remove_ledger(folder)
    set_aside_fits(folder)
    enter_search(ledger, result, run.catalogue)
    if SEARCH in ledger.steps:  # It holds for this store only, and not for one that the user puts in its place.
        ledger.steps[SEARCH].append(store.search_id(folder))
    write_ledger(folder, ledger)
    return store.attach(result, folder)


def _notices_after(beam: SavedBeam, reference: str) -> list[Notice]:
    """Give a beam's notices, telling of this conversion of its times in place of any other."""
    outdated = [Notice(reference_hint(reference), 1)]
    if beam.converted_from:
        outdated.append(Notice(conversion_notice(beam.converted_from), 1))
    notices = [notice for notice in beam.notices if notice not in outdated]
    return [*notices, Notice(conversion_notice(reference), 1)]


def _spare_earlier_result(folder: Path, result: Result, run: Run, in_survey: bool) -> None:
    """Rename the store and the sheets that a folder holds, if they have anything that cannot be made again."""
    path = folder / STORE_NAME
    with suppress(InputError, OSError):
        earlier = store.load(folder)
        is_same = is_same_recording(earlier.store.summaries[0].beam, result.store.summaries[0].beam)
        # Raw data that the new search found in another place are not gone.
        found = {digests: result.raw_files[name] for name, digests in result.raw_digests.items() if digests}
        moved = {name: found[digests] for name, digests in earlier.raw_digests.items() if digests in found}
        earlier = replace(earlier, raw_files=earlier.raw_files | moved, spectra=result.spectra if is_same else {})
        keep_irreplaceable(folder, earlier)
        was_read = path.resolve() in run.stores_read
        if reason := _what_would_be_lost(earlier, result, was_read, in_survey):
            keep(path, f"{reason}, so it is kept as")
            if reason == _OF_INJECTIONS:  # It must not seem to describe the real result.
                keep(folder / INJECTIONS_NAME, "belongs to that store, so it is kept as")


def _what_would_be_lost(earlier: Result, result: Result, was_read: bool, in_survey: bool) -> str:
    """Say what an earlier result holds that the new one lacks, if its store may be the only copy of that.

    `was_read` tells that the new result was made from that very store.
    """
    if is_injected(earlier.store.summaries[0].beam) != is_injected(result.store.summaries[0].beam):
        return _OF_INJECTIONS
    by_name = {summary.beam.name: summary for summary in result.store.summaries}
    by_files = {summary.beam.files: summary for summary in result.store.summaries if summary.beam.files}
    for old in earlier.store.summaries:
        new = by_name.get(old.beam.name) or by_files.get(old.beam.files)
        if new is None:
            # A survey's events are archived as it grows, perhaps only after this run.
            if was_read or in_survey or _is_source_gone(old.beam):
                return f"has beams that the new search lacks, such as {old.beam.name}"
        elif _is_other_observation(old, new):
            if new.beam.files == old.beam.files or _is_source_gone(old.beam):
                return f"has another observation of the name {old.beam.name}, whose data are gone"
        elif new.n_events < old.n_events and (was_read or _is_source_gone(old.beam)):
            return f"has {old.n_events:,} events of {old.beam.name}, and the new search only {new.n_events:,}"
        elif new.beam.name not in result.raw_files and has_lost_raw_data(earlier, old.beam.name):
            return f"has the check of {old.beam.name} in raw data that are gone"
    return ""


def _is_other_observation(old: BeamSummary, new: BeamSummary) -> bool:
    """Tell whether two beams of one name hold different data. An epoch alone may just have been corrected."""
    if not is_same_recording(old.beam, new.beam):
        return True
    if old.beam.from_raw and old.beam.digests != new.beam.digests and _is_source_gone(old.beam):
        return True  # The samples were edited in place.
    epochs = old.beam.inf.epoch, new.beam.inf.epoch
    return None not in epochs and epochs[0] != epochs[1] and old.n_events != new.n_events


def _is_source_gone(beam: Beam) -> bool:
    """Tell whether a beam can no longer be searched from its files. Events from memory are the caller's to keep."""
    if beam.from_raw:
        return not are_still_there(beam.files, beam.digests)
    # A file within a tarball is named as if the tarball were a folder.
    paths = map(Path, beam.files)
    return not all(any(place.is_file() for place in (path, *path.parents)) for path in paths)
