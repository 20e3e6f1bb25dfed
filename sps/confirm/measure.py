"""Look for one reported pulse in the raw data, and measure what is there."""

import math

from sps.base.spectra import RawData
from sps.confirm.boxcars import Fit, Measurement, decimation_for, fit_boxcars, fit_with_and_without
from sps.confirm.cleaning import PartOfBand, find_remedies
from sps.confirm.impulses import blank_impulses
from sps.confirm.verdict import CERTAIN_SNR, NARROW
from sps.physics import Band, dispersion_delay

_NOISY = 1.15  # times the noise that independent, white channels would give
# A cleaning that takes more than both of these from the S/N has taken some of the pulse.
_TOLERATED_SHARE, _TOLERATED_SNR = 0.1, 1.0
_FILTER_GAIN = 1.05  # the zero-DM filter distorts a pulse, so it has to help
_HINT_SNR, _FOUND_SNR = 5.0, 7.0  # in a part of the band that nothing pointed to, of which there are hundreds
# How much of its chi-square a pulse must lose at DM 0: four sigma, and more than the phase of the bins can explain.
_LOST_CHI2, _LOST_SHARE = 16.0, 0.15
_TWO_CHANNELS = 0.04  # of the band. Where two channels are less, two blips of interference are the likelier cause.


def measure_pulse(raw: RawData, raw_time: float, dm: float, width: float, lit: Band | None = None) -> Measurement:
    """Fit boxcars around a reported pulse, in the data cleaned as suits it best. Times and widths are in seconds.

    A pulse that is faint or narrow in the whole band is measured in its own, which is `lit` if that is known.
    """
    raw, fit = _best_cleaned(raw, raw_time, dm, width)
    whole_band = fit.measured
    if math.isnan(whole_band.snr):
        return whole_band
    if whole_band.snr >= CERTAIN_SNR:
        if whole_band.band_share <= NARROW:
            own = _measure_within(raw, fit.lit, whole_band.time, whole_band.dm, width)
            if own.dispersed:
                return own._replace(
                    modulation=whole_band.modulation, band_share=whole_band.band_share, coverage=whole_band.coverage
                )
        return whole_band

    if lit and (channels := _channels_in(raw, lit)):
        own = _measure_within(raw, channels, raw_time, dm, width)
        if math.isnan(own.snr):
            return own  # its band is masked, so the rest says nothing of it
        if own.snr >= CERTAIN_SNR:
            return own
    if fit.patch_snr >= _HINT_SNR:
        own = _measure_within(raw, fit.patch, raw_time, dm, width)
        if own.snr >= _FOUND_SNR and own.dispersed:
            return own
    return whole_band


def cleaned(raw: RawData, raw_time: float, dm: float, width: float) -> RawData:
    """The data as `measure_pulse` cleans them for this pulse."""
    return _best_cleaned(raw, raw_time, dm, width)[0]


def filtered(raw: RawData, raw_time: float, dm: float, width: float) -> RawData:
    """The same with its impulses left in, for a pulse that may be the smear of one that has a far lower DM."""
    return _best_filtered(raw, raw_time, dm, width)[0]


def _best_cleaned(raw: RawData, raw_time: float, dm: float, width: float) -> tuple[RawData, Fit]:
    best, fit, plain = _best_filtered(raw, raw_time, dm, width)
    # The look for impulses reads the whole band throughout the sweep, so it is taken only with cause.
    is_narrow = plain.measured.snr >= CERTAIN_SNR and plain.measured.band_share <= NARROW
    if (plain.has_outliers or is_narrow) and (blanked := blank_impulses(raw, raw_time, dm, width)):
        best, fit, _ = _best_filtered(blanked, raw_time, dm, width)
    return best, fit


def _best_filtered(raw: RawData, raw_time: float, dm: float, width: float) -> tuple[RawData, Fit, Fit]:
    """The data with or without their bad channels and the zero-DM filter, their fit, and that of the plain data."""
    remedies = find_remedies(raw, raw_time, dm, width, decimation_for(raw.header, raw_time, dm, width))
    if remedies.flagged:
        plain, trial = fit_with_and_without(remedies.flagged, raw_time, dm, width)
    else:
        plain = trial = fit_boxcars(raw, raw_time, dm, width)
    best, fit = raw, plain
    if math.isnan(plain.measured.snr):
        return best, fit, plain
    # A narrow-band repeater makes its own channels look bad, so the pulse has the last word.
    tolerated = max(_TOLERATED_SHARE * plain.significance, _TOLERATED_SNR)
    if remedies.flagged and trial.significance > plain.significance - tolerated:
        best, fit = remedies.flagged, trial
    if zero_dm := remedies.filter_worth_trying(is_noisy=plain.excess_noise > _NOISY):
        trial = fit_boxcars(zero_dm, raw_time, dm, width)
        if trial.significance > _FILTER_GAIN * fit.significance:
            best, fit = zero_dm, trial
    return best, fit, plain


def _channels_in(raw: RawData, band: Band) -> slice | None:
    header = raw.header
    first = int((header.frequencies > band.high + header.channel_width / 2).sum())
    stop = int((header.frequencies >= band.low - header.channel_width / 2).sum())
    return slice(first, stop) if 0 < stop - first < header.n_channels else None


def _measure_within(raw: RawData, channels: slice, raw_time: float, dm: float, width: float) -> Measurement:
    """Measure a pulse in some channels alone, and test whether it is dispersed across them."""
    part = PartOfBand.of(raw, channels)
    top, header = raw.header.band.high, part.header
    lag = float(dispersion_delay(1.0, header.band.high, top))
    own = fit_boxcars(part, raw_time + lag * dm, dm, width).measured
    if math.isnan(own.snr):
        return own
    share = header.n_channels / raw.header.n_channels
    n_lit = own.band_share * own.coverage * header.n_channels
    dispersed = False
    # What sweeps the wrong way is a chirp from the ground.
    if own.dm > 0 and (n_lit > 2.5 or (n_lit > 1.5 and share >= _TWO_CHANNELS)):
        middle = own.time + header.band.sweep / 2 * own.dm
        upright = fit_boxcars(part, middle, 0.0, width, vary_dm=False).measured
        dispersed = own.snr**2 - max(upright.snr, 0) ** 2 > max(_LOST_CHI2, _LOST_SHARE * own.snr**2)
    return own._replace(
        time=own.time - lag * own.dm,
        modulation=math.sqrt((own.modulation**2 + 1) / share - 1),
        band_share=own.band_share * share,
        dispersed=float(dispersed),
    )
