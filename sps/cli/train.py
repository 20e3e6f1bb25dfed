"""`sps train`: fit a model, or teach one more."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from sps.cli import training_flags
from sps.cli.options import read_settings
from sps.errors import InputError, SpsError, escape_controls
from sps.notices import warn

if TYPE_CHECKING:
    from sps.classify.model import Model

_FEW = 200  # examples of a class


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of `sps train`."""
    parser.add_argument("-o", "--out", type=Path, required=True, metavar="FILE", help="the model to write, as JSON")
    parser.add_argument(
        "--update", nargs="?", const="", metavar="MODEL", help="build on a model (default: the shipped one)"
    )
    parser.add_argument("--threshold", type=float, metavar="P", help="the score from which the model accepts a pulse")
    training_flags.add_arguments(parser)


def run(args: argparse.Namespace) -> int:
    """Gather the examples, fit or update a model, and write it. Return the exit status."""

    from sps._version import __version__
    from sps.classify.model import save_model
    from sps.classify.model_choice import model_for, with_model_for
    from sps.pipeline.training_set import are_from_raw, gather_examples
    from sps.train.boosting import fit_model, require_learner, update_model
    from sps.train.examples import Examples
    from sps.workers import progress

    settings = read_settings(args)
    inputs = training_flags.inputs_of(args)
    if args.threshold is not None and not 0 <= args.threshold <= 1:
        raise SpsError("--threshold must be from 0 to 1")
    replaced = _model_to_replace(args.out)
    if replaced and replaced.recipe.get("updates") and args.update == "":
        warn(f"what {args.out} had learnt is dropped: to build on it, name it after --update")
    require_learner()
    base = None
    if args.update is not None:
        base = model_for(with_model_for(are_from_raw(inputs), replace(settings, model=args.update or None)))
    names, parts = gather_examples(inputs, base.features if base else None, settings, args.seed)
    for origin, part in parts:
        n_pulses = part.is_source.sum()
        print(escape_controls(f"{n_pulses:>9,} pulses and {len(part) - n_pulses:>9,} of RFI from {origin}"))
    examples = Examples.join([part for _, part in parts], len(names))
    recipe = training_flags.recipe_of(args, len(examples), updating=base is not None)
    with progress("Growing trees", recipe.trees) as advance:
        if base:
            model = update_model(base, examples.features, examples.is_source, recipe, seed=args.seed, progress=advance)
        else:
            model = fit_model(
                examples.features,
                examples.is_source,
                names,
                recipe,
                weights=examples.weights,
                seed=args.seed,
                progress=advance,
            )
    made = {"sps": __version__, "preset": settings.preset, "examples": [origin for origin, _ in parts]}
    if base:
        *earlier, latest = model.recipe["updates"]
        made = {"updates": [*earlier, latest | made]}
    threshold = model.threshold if args.threshold is None else args.threshold
    save_model(replace(model, threshold=threshold, recipe={**model.recipe, **made}), args.out)
    if not base and min(examples.is_source.sum(), (~examples.is_source).sum()) < _FEW:
        warn("a model of so few examples will lose pulses: add --update to build on the shipped one")
    trees = "1 tree" if len(model.trees) == 1 else f"{len(model.trees)} trees"
    print(escape_controls(f"{args.out}: {trees} on {len(names)} features"))
    return 0


def _model_to_replace(path: Path) -> "Model | None":
    """Load the model that is at `path`, if any. Refuse any other file: it may be a night's labels."""
    from sps.classify.model import load_model

    if not path.is_dir() and not (path.exists() and path.stat().st_size):
        return None
    try:
        return load_model(path)
    except InputError:
        raise InputError(path, "exists and is not a model, so it is not overwritten") from None
