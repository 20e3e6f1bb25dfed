"""`sps simulate`: write labelled beams."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from sps.errors import SpsError, escape_controls

if TYPE_CHECKING:
    from sps.simulate import Instrument
    from sps.simulate.draws import Rng


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of `sps simulate`."""
    parser.add_argument("-o", "--out", type=Path, required=True, metavar="DIR", help="where to write, a folder a beam")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="the same seed gives the same files")
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--band", type=float, nargs=2, metavar=("LO", "HI"), help="a band in MHz, instead of LOTAAS's")
    which.add_argument("--random", action="store_true", help="a random band and DM plan for each beam")
    which.add_argument("--example", action="store_true", help="the example pointing, which has its own settings")
    beams = parser.add_argument_group("what the beams hold")
    beams.add_argument("--beams", type=int, default=1, metavar="N", help="how many beams (default: 1)")
    beams.add_argument(
        "--duration", type=float, metavar="SECONDS", help="default: 63 s for LOTAAS; as much work otherwise"
    )
    beams.add_argument("--max-dm", type=float, metavar="DM", help="end the DM plan here")
    beams.add_argument("--pulsars", type=int, default=2, metavar="N", help="periodic sources (default: 2)")
    beams.add_argument("--bursts", type=int, default=1, metavar="N", help="one-off bursts (default: 1)")
    beams.add_argument("--rfi", type=int, default=20, metavar="N", help="bouts of interference (default: 20)")
    beams.add_argument("--gzip", action="store_true", help="write .singlepulse.gz")


def run(args: argparse.Namespace) -> int:
    """Write the beams, and return the exit status."""
    import numpy as np

    from sps.io.files.atomic import start_manifest
    from sps.simulate.whole_beam import default_duration, describe, simulate_beam, write_example
    from sps.simulate.writers import BeamDescription, write_beam

    if args.seed < 0 or args.beams < 1:
        raise SpsError("--seed must be 0 or more, and --beams 1 or more")
    if args.example:
        write_example(args.out, args.seed)
        print(escape_controls(f"{args.out}: the example pointing"))
        return 0
    for index in range(args.beams):
        rng = np.random.default_rng([args.seed, index])
        # With --band, all the beams share one instrument, which the seed alone decides.
        instrument = _instrument(args, rng if args.random else np.random.default_rng(args.seed))
        duration = default_duration(instrument) if args.duration is None else args.duration
        beam, sources = simulate_beam(instrument, rng, duration, args.pulsars, args.bursts, args.rfi)
        header = BeamDescription(f"sim_{index}", duration)
        folder = args.out / header.name
        start_manifest(args.out)  # one for all the beams
        write_beam(folder, header, beam.instrument, beam.events, describe(beam, sources), args.gzip)
        print(
            f"{escape_controls(str(folder))}: {beam.band.low:.0f}-{beam.band.high:.0f} MHz, {duration:.1f} s, "
            f"DM up to {beam.instrument.dms[-1]:g}, {len(beam.truth)} pulses, {len(beam.events):,} events"
        )
    return 0


def _instrument(args: argparse.Namespace, rng: "Rng") -> "Instrument":
    from sps.physics import Band
    from sps.simulate import LOTAAS, random_instrument

    band = Band(*args.band) if args.band else None
    instrument = random_instrument(rng, band) if args.random or band else LOTAAS
    if args.max_dm is None:
        return instrument
    if not args.max_dm >= instrument.dms[1]:
        raise SpsError(f"--max-dm must be at least {instrument.dms[1]:g}, the plan's second trial")
    return instrument.trials(0, int(instrument.dms.searchsorted(args.max_dm, "right")))
