"""Which of a beam's pulses to keep, and why the others go."""

import numpy as np

from sps.classify.features import shape_features
from sps.classify.filters import apply_filters
from sps.classify.shape import measure_shapes
from sps.events import Events
from sps.settings import DEFAULTS, Settings
from sps.tables import Rejection, Table

_LOWEST_DM = 2.0  # the nearest known pulsars have 2.4


def classify_pulses(events: Events, pulses: Table, settings: Settings = DEFAULTS) -> Table:
    """A copy of the pulses, with `score` and `rejection` filled in by the cuts and the classifier."""
    return judge(events, pulses, settings)[0]


def judge(events: Events, pulses: Table, settings: Settings) -> tuple[Table, Table]:
    """The classified pulses, and the shape features of those that passed the cuts."""
    judged = pulses.copy()
    judged["rejection"] = apply_cuts(pulses, settings)
    rows = np.flatnonzero(judged["rejection"] == Rejection.ACCEPTED)
    shapes = measure_shapes(events, pulses, rows)
    if settings.classifier == "filters":
        judged["rejection"][rows] = apply_filters(shapes)
    return judged, _numbered(shape_features(shapes), rows)


def apply_cuts(pulses: Table, settings: Settings) -> Table:
    cuts = {
        Rejection.FEW_EVENTS: pulses["n_events"] < settings.min_events,
        Rejection.LOW_SNR: pulses["snr"] < np.float32(settings.min_snr),
        Rejection.LOW_DM: pulses["dm"] < (_LOWEST_DM if settings.min_dm is None else settings.min_dm),
    }
    return np.select(list(cuts.values()), list(cuts), Rejection.ACCEPTED)


def _numbered(features: Table, rows: Table) -> Table:
    """With the column `pulse` in front."""
    words = np.column_stack([rows.astype(np.int32), features[:, None].view(np.int32)])
    return np.asarray(words.view([("pulse", "i4"), *features.dtype.descr])[:, 0])
