"""Labelled events, made as real ones are: signals in noise, dedispersion, and PRESTO's boxcar search."""

from sps.simulate.cutout import simulate_cutout
from sps.simulate.instrument import LOTAAS, Instrument, random_instrument
from sps.simulate.signals import Trait
from sps.simulate.truth import Cutout

__all__ = ["LOTAAS", "Cutout", "Instrument", "Trait", "random_instrument", "simulate_cutout"]
