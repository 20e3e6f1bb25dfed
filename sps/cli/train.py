"""`sps train`: fit a model, or update one. `sps evaluate` shares its flags."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from sps.cli.options import add_settings, read_settings
from sps.errors import InputError, SpsError, escape_controls
from sps.notices import warn

if TYPE_CHECKING:
    from sps.classify.model import Model
    from sps.jobs.train import ExampleInputs
    from sps.train.boosting import Recipe

_FEW_EXAMPLES = 200  # of a class. A new model that learns from fewer draws a warning.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of `sps train`."""
    parser.add_argument("-o", "--out", type=Path, required=True, metavar="FILE", help="the model to write, as JSON")
    parser.add_argument(
        "--update", nargs="?", const="", metavar="MODEL", help="build on a model (default: the shipped one)"
    )
    parser.add_argument("--threshold", type=float, metavar="P", help="the score from which the model accepts a pulse")
    add_training_flags(parser)


def run(args: argparse.Namespace) -> int:
    """Gather the examples, fit or update a model, and write it. Return the exit status."""
    from sps._version import __version__
    from sps.classify.classifier import model_for, with_model_for
    from sps.classify.model import save_model
    from sps.jobs.train import are_fitted, gather_examples
    from sps.train.boosting import fit_model, require_learner, update_model
    from sps.train.examples import Examples, fill_missing, without_missing
    from sps.workers import progress

    settings = read_settings(args)
    inputs = inputs_of(args)
    if args.threshold is not None and not 0 <= args.threshold <= 1:
        raise SpsError("--threshold must be from 0 to 1")
    replaced = _model_to_replace(args.out)
    if replaced and replaced.recipe.get("updates") and args.update == "":
        warn(f"what {args.out} had learnt is dropped: to build on it, name it after --update")
    require_learner()
    base = None
    if args.update is not None:
        base = model_for(with_model_for(are_fitted(inputs, settings), replace(settings, model=args.update or None)))
    names, parts = gather_examples(inputs, base.features if base else None, settings, args.seed)
    for origin, part in parts:
        n_pulses = part.is_source.sum()
        print(escape_controls(f"{n_pulses:>9,} pulses and {len(part) - n_pulses:>9,} of RFI from {origin}"))
    examples = Examples.join([part for _, part in parts], len(names))
    recipe = recipe_of(args, len(examples), updating=base is not None)
    with progress("Growing trees", recipe.trees) as advance:
        if base:
            features = fill_missing(base, examples.features)
            model = update_model(base, features, examples.is_source, recipe, seed=args.seed, progress=advance)
        else:
            names, examples = without_missing(names, examples)
            features, weights = examples.features, examples.weights
            model = fit_model(
                features, examples.is_source, names, recipe, weights=weights, seed=args.seed, progress=advance
            )
    # The model's file says where its examples came from. An update says so in its entry, and leaves the rest.
    made = {"sps": __version__, "preset": settings.preset, "examples": [origin for origin, _ in parts]}
    if base:
        *earlier, latest = model.recipe["updates"]
        made = {"updates": [*earlier, latest | made]}
    threshold = model.threshold if args.threshold is None else args.threshold
    save_model(replace(model, threshold=threshold, recipe={**model.recipe, **made}), args.out)
    if not base and min(examples.is_source.sum(), (~examples.is_source).sum()) < _FEW_EXAMPLES:
        warn("a model of so few examples will lose pulses: add --update to build on the shipped one")
    trees = "1 tree" if len(model.trees) == 1 else f"{len(model.trees)} trees"
    print(escape_controls(f"{args.out}: {trees} on {len(names)} features"))
    return 0


def add_training_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags that name examples, and those of the learner."""
    group = parser.add_argument_group("examples, in any mix (BEAMS is a result folder, or events to search)")
    add = group.add_argument
    add("--labels", nargs=2, action="append", default=[], metavar=("DIR", "CSV"), help="a result, and labels on it")
    add("--pulsar", nargs=3, action="append", default=[], metavar=("BEAMS", "DM", "PERIOD"), help="a known pulsar")
    add("--rfi", nargs="+", action="extend", default=[], metavar="BEAMS", help="beams that hold no source")
    add("--injections", nargs="+", action="extend", default=[], metavar="DIR", help="folders that `sps inject` wrote")
    add("--filterbanks", type=int, default=0, metavar="N", help="simulated raw data, searched as `sps` searches them")
    add("--table", nargs="+", action="extend", default=[], metavar="FILE", help="labelled features, in CSV or ARFF")
    add(
        "--simulate",
        type=int,
        metavar="N",
        help="simulated cut-outs, of the --rfi beams' instrument if given (then 200)",
    )
    add = parser.add_argument_group("the learner").add_argument
    add("--trees", type=int, metavar="N", help="boosted trees; 1 is the paper's single tree")
    add("--seed", type=int, default=0, metavar="N", help="the same seed gives the same model")
    add("--config", metavar="FILE", help="settings with which events are searched")
    add_settings(parser, ["band", "preset", "jobs"])


def inputs_of(args: argparse.Namespace) -> "ExampleInputs":
    """Check the flags that name examples, and gather them."""
    from sps.jobs.train import ExampleInputs

    if args.seed < 0 or (args.simulate or 0) < 0:
        raise SpsError("--seed and --simulate must be 0 or more")
    if args.filterbanks < 0:
        raise SpsError("--filterbanks must be 0 or more")
    if not (
        args.labels or args.pulsar or args.rfi or args.table or args.simulate or args.injections or args.filterbanks
    ):
        raise SpsError(
            "name some examples: --labels, --pulsar, --rfi, --injections, --table, --filterbanks or --simulate"
        )
    try:
        pulsars = [(beams, float(dm), float(period)) for beams, dm, period in args.pulsar]
        if not all(0 <= dm < 1e6 and 0 < period < 1e6 for _, dm, period in pulsars):
            raise ValueError
    except ValueError:
        raise SpsError("--pulsar takes the beams, a DM, and a period in seconds") from None
    return ExampleInputs(args.labels, pulsars, args.rfi, args.table, args.simulate, args.injections, args.filterbanks)


def recipe_of(args: argparse.Namespace, n_examples: int, updating: bool = False) -> "Recipe":
    """Choose the learner's settings, from the flags and the number of examples."""
    from sps.train.boosting import BOOSTED, SINGLE_TREE, UPDATE

    if updating:
        return UPDATE if args.trees is None else replace(UPDATE, trees=args.trees)
    if args.trees == 1:
        return SINGLE_TREE
    if args.trees is not None:
        return replace(BOOSTED, trees=args.trees)
    # Few rows are learnt by few trees; more would only take longer.
    return replace(BOOSTED, trees=min(BOOSTED.trees, 40 + n_examples // 200))


def _model_to_replace(path: Path) -> "Model | None":
    """Load the model that is at `path`, if any. Refuse any other file: it may be a night's labels."""
    from sps.classify.model import load_model

    if not path.is_dir() and not (path.exists() and path.stat().st_size):
        return None
    try:
        return load_model(path)
    except InputError:
        raise InputError(path, "exists and is not a model, so it is not overwritten") from None
