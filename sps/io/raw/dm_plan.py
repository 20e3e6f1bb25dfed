"""A DM plan of the user's own: a row for each run of evenly spaced trials."""

from sps.errors import InputError
from sps.io.files.limits import MAX_SMALL_FILE
from sps.io.files.text import read_text


def read_dm_plan(path: str) -> list[tuple[int, float, float, int]]:
    """Read rows of downsampling, first DM, step and trials. What follows a # is a comment."""
    rows = []
    for number, line in enumerate(read_text(path, MAX_SMALL_FILE).splitlines(), 1):
        cells = line.partition("#")[0].replace(",", " ").split()
        if not cells:
            continue
        try:
            downsampling, first_dm, step, n_trials = cells
            rows.append((int(downsampling), float(first_dm), float(step), int(n_trials)))
        except ValueError:
            cause = "a row of a DM plan is a whole downsampling, a first DM, a step and a number of trials"
            raise InputError(path, cause, number) from None
    return rows
