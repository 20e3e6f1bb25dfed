"""What each finished pointing of a survey was made from, so that a later run need not read its events again."""

import json
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import NamedTuple

from sps.base.beam import Beam
from sps.base.names import DONE_NAME, RESULT_FILES
from sps.errors import InputError
from sps.io.files.atomic import replacing
from sps.io.results import store
from sps.jobs.run import Run
from sps.jobs.tasks import has_outdated_band


@dataclass(frozen=True)
class Recipe:
    """The fingerprints of all that went into a pointing. It lies in the pointing's folder."""

    search: str  # of the program and the settings
    named: list[str]  # of the inputs whose pointing was known before they were read, sorted
    # The other inputs may hold beams of several pointings. For each: how many are here, and how many it has in all.
    unnamed: dict[str, list[int]]
    # These can change without a new search.
    catalogue: str = ""
    catalogue_is_installed: bool = False
    raw: list[str] = field(default_factory=list)  # of each beam's files among those of --raw
    raw_warnings: list[str] = field(default_factory=list)  # of the files that were missing


class Kept(NamedTuple):
    """A finished pointing that a search with these settings would only make again."""

    recipe: Recipe
    beams: list[Beam]
    folder: Path


def read_recipe(folder: Path) -> Recipe | None:
    """None if the pointing was not finished, or not by this version."""
    try:
        return Recipe(**json.loads((folder / DONE_NAME).read_bytes()))
    except (OSError, ValueError, TypeError):
        return None


def write_recipe(folder: Path, recipe: Recipe) -> None:
    """Mark a pointing as finished."""
    with replacing(folder / DONE_NAME) as scratch:
        scratch.write_text(json.dumps(asdict(recipe)))


def is_finished(folder: Path, wanted: Recipe, run: Run) -> bool:
    """Tell whether a folder holds what a search of some named inputs would write."""
    recipe = read_recipe(folder)
    if recipe is None or (recipe.search, recipe.named, recipe.unnamed) != (wanted.search, wanted.named, {}):
        return False
    return bool(_sound_beams(folder, run))


def finished_from(folders: Iterable[Path], unnamed: Collection[str], run: Run) -> list[Kept]:
    """The pointings that had unnamed inputs, all of which are given again and have not changed."""
    kept = []
    for folder in folders:
        recipe = read_recipe(folder)
        if recipe and recipe.search == run.key and recipe.unnamed and all(key in unnamed for key in recipe.unnamed):
            kept.append(Kept(recipe, _sound_beams(folder, run), folder))
    return [each for each in kept if each.beams]


def self_contained(kept: Sequence[Kept]) -> list[Kept]:
    """Leave out the pointings that share an input with one that is not kept, since that input must be read."""
    while True:
        n_kept: Counter[str] = Counter()
        for each in kept:
            n_kept.update({key: n_here for key, (n_here, _) in each.recipe.unnamed.items()})
        left = [each for each in kept if all(n_kept[key] == n_all for key, (_, n_all) in each.recipe.unnamed.items())]
        if len(left) == len(kept):
            return left
        kept = left


def _sound_beams(folder: Path, run: Run) -> list[Beam]:
    """A pointing's beams, or none if its result is not whole, or was made with another band than --raw gives now."""
    try:
        if not all((folder / name).is_file() for name in RESULT_FILES):
            return []
        beams = [summary.beam for summary in store.load(folder).store.summaries]
    except (OSError, InputError):
        return []
    return [] if has_outdated_band(beams, run.settings) else beams
