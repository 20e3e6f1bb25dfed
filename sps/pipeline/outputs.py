"""From a pointing's searched beams to its folder: the tables, the store, the plots and the page."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from sps.base.result import Result
from sps.io.results.folder import write_results
from sps.notices import Notice, collecting, log, merged, pass_on
from sps.pipeline.running.checkpoint import SavedBeam
from sps.pipeline.running.run import Run
from sps.pipeline.stages import search_pointing
from sps.report.page import write_page
from sps.report.plot_folder import replace_plots


def finish_pointing(beams: Sequence[SavedBeam], earlier: Sequence[Notice], run: Run) -> Result:
    """Search a pointing whose beams are done. The result holds every notice about it, `earlier` ones too."""
    with collecting() as notices:
        pass_on(earlier)
        for beam in beams:
            pass_on(beam.notices)
        result = search_pointing(beams, run.settings, run.catalogue, run.executor)
    return replace(result, notices=merged(notices))


def write_pointing(result: Result, folder: Path, run: Run) -> Result:
    """Fill a pointing's folder. Trouble with the plots comes too late for the store, but is in what is returned."""
    log.info("Writing %s", folder)
    result = write_results(result, folder)
    with collecting() as notices:
        replace_plots(result, folder, run.executor)
    result = replace(result, notices=merged([*result.notices, *notices]))
    write_page(result, folder)
    return result
