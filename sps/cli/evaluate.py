"""`sps evaluate`: measure a model, the learner and the features on labelled examples."""

import argparse
from typing import TYPE_CHECKING

from sps.cli import training_flags as examples
from sps.cli.options import add_settings, read_settings
from sps.errors import SpsError, escape_controls
from sps.notices import warn

if TYPE_CHECKING:
    from sps.train.metrics import Confusion


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_settings(parser, ["model"])
    parser.add_argument(
        "--folds", type=int, default=10, metavar="N", help="of cross-validation; 0 for none (default: 10)"
    )
    examples.add_arguments(parser)
    parser.set_defaults(seed=1)  # the shipped models learnt from seed 0


def run(args: argparse.Namespace) -> int:
    from functools import partial

    from sps.classify.model_choice import model_for
    from sps.classify.validation import require_both_classes
    from sps.pipeline.training_set import collect
    from sps.train.boosting import fit_model, require_learner
    from sps.train.examples import Examples
    from sps.train.metrics import Confusion, cross_validate, information_gain

    settings, sources = read_settings(args), examples.inputs_of(args)
    model = model_for(settings)
    names = model.features if settings.model else sources.feature_names(settings)
    rows = Examples.join([part for _, part in collect(sources, names, settings, args.seed)], len(names))
    require_both_classes(rows.is_source)
    print(f"{rows.is_source.sum():,} pulses and {(~rows.is_source).sum():,} of RFI")
    if set(model.features) <= set(names):
        scores = model.score(rows.features[:, [names.index(name) for name in model.features]])
        title = f"{settings.model or 'The shipped model'}, at its threshold of {model.threshold:g}"
        print(_report(escape_controls(title), Confusion.of(rows.is_source, scores >= model.threshold)))
    if args.folds:
        fit = partial(fit_model, feature_names=names, recipe=examples.recipe_of(args, len(rows)), seed=args.seed)
        try:
            require_learner()
            confusion = cross_validate(rows.features, rows.is_source, fit, args.folds, args.seed, settings.jobs)
            print(_report(f"New models, in {args.folds}-fold cross-validation", confusion))
        except SpsError as error:
            warn(f"no cross-validation: {error}")
    print("\nInformation gain, in bits")
    for gain, name in sorted(zip(information_gain(rows.features, rows.is_source), names, strict=True), reverse=True):
        print(escape_controls(f"  {gain:.3f}  {name}"))
    return 0


def _report(title: str, confusion: "Confusion") -> str:
    metrics = confusion.metrics()
    return "\n".join(
        [
            f"\n{title}",
            f"  {'':13}{'Predicted pulsar':>18}{'Predicted RFI':>18}",
            f"  {'Actual pulsar':13}{f'TP = {confusion.tp}':>18}{f'FN = {confusion.fn}':>18}",
            f"  {'Actual RFI':13}{f'FP = {confusion.fp}':>18}{f'TN = {confusion.tn}':>18}",
            "  " + "".join(f"{name:>7}" for name in metrics),
            "  " + "".join(f"{value:7.3f}" for value in metrics.values()),
        ]
    )
