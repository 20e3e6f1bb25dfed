"""From a pointing's searched beams to its folder: the tables, the store, the plots and the page."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from sps.base.names import STORE_NAME
from sps.base.result import Result
from sps.errors import InputError
from sps.io.files.atomic import keep
from sps.io.results import store
from sps.io.results.folder import write_results
from sps.jobs.checkpoint import SavedBeam
from sps.jobs.realign import with_one_reference
from sps.jobs.run import Run
from sps.jobs.survey_folders import survey_above
from sps.notices import Notice, collecting, log, merged, pass_on
from sps.pipeline.pointing import search_pointing
from sps.report.page import write_page
from sps.report.plot_folder import chosen, draw_plots, remove_plots


def finish_pointing(beams: Sequence[SavedBeam], earlier: Sequence[Notice], run: Run) -> Result:
    """Search a pointing whose beams are done. The result holds every notice about it, `earlier` ones too."""
    beams = with_one_reference(beams, run.settings)
    with collecting() as notices:
        pass_on(earlier)
        for beam in beams:
            pass_on(beam.notices)
        result = search_pointing(beams, run.settings, run.catalogue, run.executor)
    return replace(result, notices=merged(notices))


def write_pointing(result: Result, folder: Path, run: Run, in_survey: bool = False) -> Result:
    """Fill a pointing's folder. What goes wrong here comes too late for the store, but is in what is returned.

    A survey's pointing gets its plots later, when its candidates have the survey's numbers.
    """
    log.info("Writing %s", folder)
    with collecting() as notices:
        result = write_results(result, folder)
        remove_plots(folder)
        if result.settings.plots and not (in_survey or survey_above(folder)):
            draw_plots(result, folder, chosen(result.candidates, result.settings), run.executor)
        write_page(replace(result, notices=merged([*result.notices, *notices])), folder)
    return replace(result, notices=merged([*result.notices, *notices]))


def keep_if_fuller(folder: Path, result: Result) -> None:
    """Spare a pointing's earlier store if it has beams that `result` lacks: their events may have been archived."""
    with suppress(InputError, OSError):
        names, files = set(result.beams), {each.beam.files for each in result.store.summaries} - {()}
        earlier = [each.beam for each in store.load(folder).store.summaries]
        if lacking := [beam.name for beam in earlier if beam.name not in names and beam.files not in files]:
            reason = f"has beams that the new search lacks, such as {min(lacking)}, so it is kept as"
            keep(folder / STORE_NAME, reason)
