"""Try other readings of a raw file on its pulses, since headers can be wrong about the samples and the band."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from sps.base.beam import Beam, Inf
from sps.base.spectra import Header
from sps.base.tables import AcceptedTable, Mask
from sps.confirm.clock_hypotheses import ClockHypothesis, try_clock
from sps.confirm.refit import Sought, measure_pulse
from sps.confirm.verdict import whole_band_snr
from sps.io.raw.encoding import BIT_ORDER, SIGN, STOKES
from sps.io.raw.observation import Observation

# A reading that shows this share of the reported S/N is the search's own. Without such a limit, one polarised pulse
# would pass a single polarisation off as Stokes I.
_AS_REPORTED = 0.85
_GAIN, _GAIN_CHI2 = 1.06, 20.0  # in S/N and in its square, that a rival needs: far more than noise gives
_ROUNDED = 0.05  # of the bandwidth, by which a band that a user typed may be off


def as_searched(raw: Observation, beam: Beam) -> Observation:
    """Read a beam's files as our own search of them did."""
    if beam.reference_dm:
        raw = raw.redispersed(beam.reference_dm)
    return raw.flipped() if beam.flipped else raw


def bands_disagree(inf: Inf, header: Header) -> bool:
    """Tell if a beam's band differs from the raw data's by more than subbands or rounding explain."""
    if inf.band is None:
        return False
    bandwidth = min(inf.band.high - inf.band.low, header.band.high - header.band.low)
    step = bandwidth / (inf.n_channels - 1) if inf.n_channels and inf.n_channels > 1 else _ROUNDED * bandwidth
    allowed = 0.6 * max(step, header.channel_width)
    return not np.allclose(inf.band, header.band, rtol=1e-4, atol=allowed)


def best_reading(raw: Observation, inf: Inf, found: list[ClockHypothesis]) -> Observation:
    """The reading of the files that best shows some pulses, which were `found` in this one."""
    enough = _AS_REPORTED**2 * sum(float((each.pulses["snr"] ** 2).sum()) for each in found)
    if sum(map(_chi_square, found)) >= enough and not BIT_ORDER.applies(raw.parts[0][1]):
        return raw

    def tried(reading: Observation) -> tuple[float, Mask]:
        hypotheses = [try_clock(reading, each.clock, each.pulses) for each in found]
        total = sum(map(_chi_square, hypotheses))
        return total, np.array([is_clear for each in hypotheses for is_clear in each.is_clear], bool)

    best, was_clear = tried(raw)
    for rivals in _questions(inf):
        # The order of bits is always tried, since the search may have had it wrong as well.
        if best < enough or rivals is _other_bit_order:
            for rival in list(rivals(raw)):
                total, is_clear = tried(rival)
                # The right reading loses no pulse. A wrong one can make more of some interference, such as a chirp.
                loses_none = is_clear.any() and is_clear[was_clear].all()
                if loses_none and total > max(best + _GAIN_CHI2, best * _GAIN**2):
                    raw, best, was_clear = rival, total, is_clear
    return raw


def reading_used(raw: Observation, beam: Beam, pulses: AcceptedTable) -> Observation:
    """The reading that the check chose: that which gives a beam's brightest pulse the S/N that the check found."""
    seen = pulses[np.isfinite(pulses["raw_dm"])]
    if beam.from_raw or not len(seen):
        return raw
    pulse = seen[seen["raw_snr"].argmax()]
    sought, found = Sought(*pulse[["raw_time", "raw_dm", "raw_width", "snr"]].tolist()), float(pulse["raw_snr"])
    best = np.nan_to_num(measure_pulse(raw, sought).snr)
    for rivals in _questions(beam.inf):
        if best * _GAIN**0.5 < found:
            for rival in list(rivals(raw)):
                snr = measure_pulse(rival, sought).snr
                if snr > best * _GAIN**0.5 and abs(snr - found) < abs(best - found):
                    raw, best = rival, snr
    return raw


def _chi_square(found: ClockHypothesis) -> float:
    return float((whole_band_snr(found.measured[found.measured["in_place"]]) ** 2).sum())


def _questions(inf: Inf) -> list[Callable[[Observation], Iterator[Observation]]]:
    return [_other_bit_order, _other_samples, lambda raw: _other_bands(raw, inf)]


def _other_bit_order(raw: Observation) -> Iterator[Observation]:
    if BIT_ORDER.applies(raw.parts[0][1]):
        yield raw.recoded(BIT_ORDER)


def _other_samples(raw: Observation) -> Iterator[Observation]:
    return (raw.recoded(recoding) for recoding in (STOKES, SIGN) if recoding.applies(raw.parts[0][1]))


def _other_bands(raw: Observation, inf: Inf) -> Iterator[Observation]:
    header = raw.header
    yield raw.flipped()
    if inf.band and inf.n_channels in (None, header.n_channels) and bands_disagree(inf, header):
        header = replace(header, frequencies=np.linspace(inf.band.high, inf.band.low, header.n_channels))
        words = f"the band of the events, {inf.band.low:g}-{inf.band.high:g} MHz"
        retuned = replace(raw, header=header, overruled=(*raw.overruled, words))
        yield retuned
        yield retuned.flipped()
