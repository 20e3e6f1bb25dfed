"""`sps train`: fit a model, or teach one more."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from sps.cli import training_flags as examples
from sps.cli.options import read_settings
from sps.errors import InputError, SpsError, escape_controls
from sps.notices import warn

if TYPE_CHECKING:
    from sps.classify.model import Model

_FEW = 200  # examples of a class


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--out", type=Path, required=True, metavar="FILE", help="the model to write, as JSON")
    parser.add_argument(
        "--update", nargs="?", const="", metavar="MODEL", help="build on a model (default: the shipped one)"
    )
    parser.add_argument("--threshold", type=float, metavar="P", help="the score from which the model accepts a pulse")
    examples.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from dataclasses import replace

    from sps._version import __version__
    from sps.classify.model import save_model
    from sps.classify.model_choice import model_for
    from sps.pipeline.training_set import collect
    from sps.train.boosting import fit_model, require_learner, update_model
    from sps.train.examples import Examples
    from sps.workers import progress

    settings, sources = read_settings(args), examples.inputs_of(args)
    if args.threshold is not None and not 0 <= args.threshold <= 1:
        raise SpsError("--threshold must be from 0 to 1")
    if (earlier_model := _replaced(args.out)) and earlier_model.recipe.get("updates") and args.update == "":
        warn(f"what {args.out} had learnt is dropped: to build on it, name it after --update")
    require_learner()
    base = None if args.update is None else model_for(replace(settings, model=args.update or None))
    names = base.features if base else sources.feature_names(settings)
    parts = list(collect(sources, names, settings, args.seed))
    for origin, part in parts:
        print(
            escape_controls(f"{part.is_source.sum():>9,} pulses and {(~part.is_source).sum():>9,} of RFI from {origin}")
        )
    rows = Examples.join([part for _, part in parts], len(names))
    recipe = examples.recipe_of(args, len(rows), updating=base is not None)
    with progress("Growing trees", recipe.trees) as advance:
        if base:
            model = update_model(base, rows.features, rows.is_source, recipe, seed=args.seed, progress=advance)
        else:
            model = fit_model(rows.features, rows.is_source, names, recipe, seed=args.seed, progress=advance)
    made = {"sps": __version__, "preset": settings.preset, "examples": [origin for origin, _ in parts]}
    if base:
        *earlier, latest = model.recipe["updates"]
        made = {"updates": [*earlier, latest | made]}
    threshold = model.threshold if args.threshold is None else args.threshold
    save_model(replace(model, threshold=threshold, recipe={**model.recipe, **made}), args.out)
    if not base and min(rows.is_source.sum(), (~rows.is_source).sum()) < _FEW:
        warn("a model of so few examples will lose pulses: add --update to build on the shipped one")
    print(
        escape_controls(f"{args.out}: {len(model.trees)} tree{'s' * (len(model.trees) > 1)} on {len(names)} features")
    )
    return 0


def _replaced(path: Path) -> "Model | None":
    """A slip of the hand must not put a model in the place of a night's labels."""
    from sps.classify.model import load_model

    if not path.is_dir() and not (path.exists() and path.stat().st_size):
        return None
    try:
        return load_model(path)
    except InputError:
        raise InputError(path, "exists and is not a model, so it is not overwritten") from None
