"""Which of a beam's pulses to keep, and why the others go."""

import math
from functools import cache

import numpy as np

from sps.base.events import Events
from sps.base.settings import DEFAULTS, Settings
from sps.base.tables import Floats, Mask, Rejection, Table, copied
from sps.classify.cuts import apply_cuts
from sps.classify.features import feature_matrix, shape_features, shape_names
from sps.classify.filters import apply_filters, is_cramped, is_undispersed
from sps.classify.forest import probability
from sps.classify.model_choice import search_model
from sps.classify.neighbours import with_neighbours
from sps.classify.shape import measure_shapes
from sps.group.friends import find_wings
from sps.group.pulse_table import peaks_of

_HOPELESS = 4.5  # log-odds under the threshold: more than later trees and neighbours make up
_DUPLICATE_SLACK = 1.5  # widths
_DUPLICATE_MARGIN, _DUPLICATE_NOISE = 3.0, 2.0  # a wing of a pulse that fills part of the band is so much brighter


def classify_pulses(events: Events, pulses: Table, settings: Settings = DEFAULTS) -> Table:
    """A copy of the pulses, with `score` and `rejection` filled in by the cuts and the classifier."""
    return classify_with_features(events, pulses, settings)[0]


def classify_with_features(events: Events, pulses: Table, settings: Settings) -> tuple[Table, Table]:
    """The classified pulses, and the shape features of those that passed the cuts."""
    judged = copied(pulses)
    judged["rejection"] = apply_cuts(pulses, settings, len(events.trials))
    rows = np.flatnonzero(judged["rejection"] == Rejection.ACCEPTED)
    shapes = measure_shapes(events, pulses, rows)
    features = shape_features(shapes)
    if settings.classifier == "filters":
        judged["rejection"][rows] = apply_filters(shapes.pulses, features)
    elif settings.classifier == "model":
        scores, accepted = _consult_model(shapes.pulses, features, settings)
        judged["score"][rows] = scores
        judged["rejection"][rows[~accepted]] = Rejection.MODEL
    if settings.auto and settings.classifier != "none":
        unjudged = rows[is_cramped(shapes.pulses, events)]
        judged["rejection"][unjudged] = np.where(is_undispersed(pulses.take(unjudged)), Rejection.UNDISPERSED, 0)
        judged["score"][unjudged] = np.nan
        kept = rows[judged["rejection"][rows] == Rejection.ACCEPTED]
        judged["rejection"][kept[_are_duplicates(pulses.take(kept), events.sweep)]] = Rejection.DUPLICATE
    return judged, _numbered(features, rows)


def _consult_model(pulses: Table, features: Table, settings: Settings) -> tuple[Floats, Mask]:
    model = search_model(settings)
    threshold = model.threshold if settings.min_score is None else settings.min_score
    hopeless = math.log(min(threshold, 0.5)) - _HOPELESS if threshold else None
    log_odds = model.log_odds(feature_matrix(model.features, pulses, features), hopeless)
    if settings.auto and settings.neighbours:
        log_odds = with_neighbours(log_odds, pulses, settings.single_snr)
    scores = probability(log_odds)
    return scores, scores >= threshold


def _are_duplicates(pulses: Table, sweep: float) -> Mask:
    """Grouping leaves apart what might be two signals. Once both look like pulses, a shared bow tie makes them one."""
    order = np.argsort(pulses["aligned"], kind="stable")
    parent, wing_snr = find_wings(peaks_of(pulses).take(order), sweep, _DUPLICATE_SLACK)
    duplicate = np.empty(len(pulses), bool)
    duplicate[order] = (parent >= 0) & (pulses["snr"][order] <= _DUPLICATE_MARGIN * wing_snr + _DUPLICATE_NOISE)
    return duplicate


def _numbered(features: Table, rows: Table) -> Table:
    """With the column `pulse` in front."""
    words = np.column_stack([rows.astype(np.int32), features[:, None].view(np.int32)])
    return np.asarray(words.view(feature_row_type())[:, 0])


@cache
def feature_row_type() -> np.dtype[np.void]:
    return np.dtype([("pulse", "i4"), *((name, "f4") for name in shape_names())])
