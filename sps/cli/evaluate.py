"""`sps evaluate`: measure a model, the learner and the features on labelled examples."""

import argparse
from functools import partial
from typing import TYPE_CHECKING

from sps.cli.options import add_settings, read_settings
from sps.cli.train import add_training_flags, inputs_of, recipe_of
from sps.errors import SpsError, escape_controls
from sps.notices import warn

if TYPE_CHECKING:
    from sps.train.metrics import Confusion


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of `sps evaluate`."""
    add_settings(parser, ["model"])
    parser.add_argument(
        "--folds", type=int, default=10, metavar="N", help="of cross-validation; 0 for none (default: 10)"
    )
    add_training_flags(parser)
    parser.set_defaults(seed=1)  # the shipped models learnt from seed 0


def run(args: argparse.Namespace) -> int:
    """Print a model's confusion matrix, that of cross-validation, and each feature's worth. Return the exit status."""
    from sps.classify.classifier import model_for, with_model_for
    from sps.classify.validation import require_both_classes
    from sps.jobs.train import are_fitted, gather_examples
    from sps.train.boosting import fit_model, require_learner
    from sps.train.examples import Examples, fill_missing, without_missing
    from sps.train.metrics import Confusion, cross_validate, information_gain

    settings = read_settings(args)
    inputs = inputs_of(args)
    model = model_for(with_model_for(are_fitted(inputs, settings), settings))
    names, parts = gather_examples(inputs, model.features if settings.model else None, settings, args.seed)
    examples = Examples.join([part for _, part in parts], len(names))
    require_both_classes(examples.is_source)
    print(f"{examples.is_source.sum():,} pulses and {(~examples.is_source).sum():,} of RFI")
    if set(model.features) <= set(names):
        columns = [names.index(name) for name in model.features]
        scores = model.score(fill_missing(model, examples.features[:, columns]))
        title = f"{settings.model or 'The shipped model'}, at its threshold of {model.threshold:g}"
        print(_report(escape_controls(title), Confusion.of(examples.is_source, scores >= model.threshold)))
    names, examples = without_missing(names, examples)
    if args.folds:
        recipe = recipe_of(args, len(examples))
        fit = partial(fit_model, feature_names=names, recipe=recipe, seed=args.seed)
        try:
            require_learner()
            confusion = cross_validate(examples.features, examples.is_source, fit, args.folds, args.seed, settings.jobs)
            print(_report(f"New models, in {args.folds}-fold cross-validation", confusion))
        except SpsError as error:
            warn(f"no cross-validation: {error}")
    print("\nInformation gain, in bits")
    gains = information_gain(examples.features, examples.is_source)
    for gain, name in sorted(zip(gains, names, strict=True), reverse=True):
        print(escape_controls(f"  {gain:.3f}  {name}"))
    return 0


def _report(title: str, confusion: "Confusion") -> str:
    """Lay out a confusion matrix and its metrics, as the paper's tables do."""
    metrics = confusion.metrics()
    lines = [
        f"\n{title}",
        f"  {'':13}{'Predicted pulsar':>18}{'Predicted RFI':>18}",
        f"  {'Actual pulsar':13}{f'TP = {confusion.tp}':>18}{f'FN = {confusion.fn}':>18}",
        f"  {'Actual RFI':13}{f'FP = {confusion.fp}':>18}{f'TN = {confusion.tn}':>18}",
        "  " + "".join(f"{name:>7}" for name in metrics),
        "  " + "".join(f"{value:7.3f}" for value in metrics.values()),
    ]
    return "\n".join(lines)
