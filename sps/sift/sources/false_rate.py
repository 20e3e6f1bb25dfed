"""How often noise alone gives a fitted burst of some S/N, and so how bright a lone burst must be."""

import math
from typing import NamedTuple, Self

import numpy as np

from sps.base.beam import Beam
from sps.base.events import Events
from sps.base.settings import Settings, is_chosen
from sps.base.tables import Kind, Record, lit_band_units

# Noise gives at most this many bursts above S/N x, times exp(-x^2 / 2), for each sample of each trial DM. It stands for
# all the widths and spectra that a fit may choose. `benchmarks/false_rate.py` measures it, and the share below.
_FITS_IN_A_SAMPLE = 3.0
COUNTED_SNR = 6.0  # from which bursts are counted, to measure the noise
_TRIGGERED = 0.25  # the share of such faint ones that trigger a fit
# A narrow band has too few channels to average blips of interference away. Now and then two of them line up, or one
# lines up with noise, as a faint dispersed burst.
_FAINT_BLIP, _MANY_BLIPS = 10.0, 5
_NARROW = 1 / 4  # of the sweep
_N_SLICES = 8  # of the trials. A source fills one of them, and noise fills them all.


class FalseRate(NamedTuple):
    """The noise of one beam's search. It is taken to be Gaussian, but `scale` times as strong as its variance says."""

    n_tries: float
    scale: float = 1.0
    has_blips: bool = False  # Faint narrow-band interference is common, so that this holds only for broad bursts.

    @classmethod
    def of(cls, events: Events, duration: float = 0.0) -> Self:
        """Count the tries in so many seconds, or up to the last event. The scale must explain the faint bursts."""
        assert events.fits is not None
        if not len(events.trials):
            return cls(1.0)
        duration = max(duration, float(events.table["time"].max(initial=0)))
        tries = np.cumsum(_FITS_IN_A_SAMPLE * duration / np.nan_to_num(events.trials["sample_time"], nan=1e-3))
        is_blip = (events.fits["kind"] == Kind.CARRIER) & (events.fits["snr"] < _FAINT_BLIP)
        gaussian = cls(max(float(tries[-1]), 1), has_blips=bool(np.count_nonzero(is_blip) >= _MANY_BLIPS))
        fits = events.fits[events.fits["kind"] == Kind.BURST]
        # Brighter ones are left out, as they are what is looked for.
        faint = fits[(fits["snr"] >= COUNTED_SNR) & (fits["snr"] < COUNTED_SNR + 1)]
        places = np.interp(faint["dm"], events.trials["dm"], tries / gaussian.n_tries)
        usual = float(np.median(np.histogram(places, _N_SLICES, (0, 1))[0]))
        least_count = _N_SLICES * usual - 3 * math.sqrt(_N_SLICES * usual)
        if least_count < 1:
            return gaussian
        return gaussian._replace(scale=max(COUNTED_SNR / gaussian.snr_for(-math.log10(least_count / _TRIGGERED)), 1))

    def sure_snr(self, pulse: Record) -> float:
        """Give the part of a pulse's S/N to which this rate applies.

        In a narrow band, one faint blip can give all that an undispersed signal would: about one width's share of the
        sweep. Where blips are common they can give the rest too.
        """
        if pulse["lit_share"] >= _NARROW:
            return float(pulse["snr"])
        n_widths = float(pulse["dm"] / lit_band_units(pulse))
        return 0.0 if self.has_blips else float(pulse["snr"]) * math.sqrt(1 - 1 / max(n_widths, 1))

    def score(self, snr: float) -> float:
        """Give -log10 of the number of bursts that noise makes as bright."""
        return (snr / self.scale) ** 2 / 2 / math.log(10) - math.log10(self.n_tries)

    def snr_for(self, score: float) -> float:
        """Give the S/N that has a score."""
        return self.scale * math.sqrt(2 * max(math.log(self.n_tries) + score * math.log(10), 1))


def false_rate_of(beam: Beam) -> FalseRate | None:
    """Give the false rate that a beam's search measured, if it fitted its pulses."""
    return FalseRate(*beam.false_rate) if beam.false_rate else None


def least_lone_snr(rate: FalseRate | None, n_beams: int, settings: Settings) -> float:
    """Give the S/N that a lone burst must exceed, in a beam whose false rate may be known, among so many beams."""
    if rate is None or is_chosen(settings.single_snr):
        return settings.single_snr
    return min(max(rate.snr_for(math.log10(n_beams / settings.max_chance)), settings.min_snr), settings.single_snr)
