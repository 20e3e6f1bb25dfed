"""What `sps train` and `sps evaluate` share: the flags that name examples and a learner, and their reading."""

import argparse
from dataclasses import replace
from typing import TYPE_CHECKING

from sps.cli.options import add_settings
from sps.errors import SpsError

if TYPE_CHECKING:
    from sps.pipeline.training_set import ExampleInputs
    from sps.train.boosting import Recipe


def add_arguments(parser: argparse.ArgumentParser) -> None:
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
    from sps.pipeline.training_set import ExampleInputs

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

    if args.trees == 1 and not updating:
        return SINGLE_TREE
    recipe = UPDATE if updating else BOOSTED
    if args.trees is not None:
        return replace(recipe, trees=args.trees)
    # Few rows are learnt by few trees; more would only take longer.
    return recipe if updating else replace(recipe, trees=min(recipe.trees, 40 + n_examples // 200))
