"""Judge the pulses that were fitted in raw data, by their kind and by the features of their fits."""

import numpy as np

from sps.base.events import Events, dm_range_of
from sps.base.settings import Settings
from sps.base.tables import FIT_FEATURES, Array, Kind, PulseTable, Rejection, Table, columns_of, table_of
from sps.classify.filters import LOWEST_DM
from sps.group.triggers import fits_of

_SIGMAS = 3.0  # by which a DM must lie below the least that is possible, or that was searched


def cut_fitted(pulses: PulseTable, events: Events, settings: Settings) -> Array:
    """Return a `Rejection` for each pulse. Its number of events says nothing, unless the user asks for some."""
    kind, highest_dm = pulses["kind"], pulses["dm"] + _SIGMAS * pulses["dm_error"]
    is_outside = np.zeros(len(pulses), bool)
    for name, limits in (("dm", settings.dm_range), ("time", settings.time_range)):
        if limits:
            is_outside |= (pulses[name] < limits[0]) | (pulses[name] > limits[1])
    # A fit follows a wing down to its source, which the user may have meant to leave out.
    is_below_search = highest_dm + events.trials["step"][:1].sum() < dm_range_of(events)[0]
    least_snr = np.float32(max(settings.min_snr, settings.min_event_snr))
    rules = [
        (Rejection.DUPLICATE, kind == Kind.WING),
        (Rejection.LOW_SNR, np.isin(kind, [Kind.NONE, Kind.NOISE]) | (pulses["snr"] < least_snr)),
        (Rejection.FEW_EVENTS, pulses["n_events"] < (settings.min_events or 0)),
        (Rejection.LOW_DM, pulses["dm"] < (settings.min_dm or 0)),
        (Rejection.RIVAL, (kind != Kind.BURST) & (settings.classifier != "none")),
        (Rejection.LOW_DM, (highest_dm < LOWEST_DM) & (settings.min_dm is None)),
        (Rejection.OUT_OF_RANGE, is_outside | is_below_search),
    ]
    reasons, conditions = zip(*rules, strict=True)
    return np.asarray(np.select(conditions, reasons, Rejection.ACCEPTED), np.uint8)


def with_fit_features(features: Table, pulses: PulseTable, events: Events) -> Table:
    """Add the features of some pulses' fits to those of their shapes. They are NaN for a pulse that has no fit."""
    dtype = np.dtype([*features.dtype.descr, *((name, "f4") for name in FIT_FEATURES)])
    features, rows = table_of(dtype, len(pulses), **columns_of(features)), fits_of(pulses, events)
    if events.fits is not None:
        for name in FIT_FEATURES:
            features[name][rows >= 0] = events.fits[name][rows[rows >= 0]]
    return features
