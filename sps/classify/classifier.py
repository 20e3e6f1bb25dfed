"""Which of a beam's pulses to keep, and why the others go."""

import math
from dataclasses import replace
from functools import cache, lru_cache
from pathlib import Path

import numpy as np

from sps.base.events import Events
from sps.base.settings import DEFAULTS, Settings
from sps.base.tables import Floats, Mask, PulseTable, Rejection, Rows, Table, copied
from sps.classify.duplicates import find_duplicates, join_horns
from sps.classify.features import PAPER_FEATURES, feature_matrix, measure_shapes, shape_features, shape_names
from sps.classify.filters import apply_cuts, apply_filters, is_cramped, is_undispersed
from sps.classify.model import Model, load_model, probability
from sps.classify.neighbours import with_neighbours
from sps.classify.together import find_together
from sps.errors import InputError, cause_of
from sps.group.pulse_table import Measured

_SHIPPED = Path(__file__).parent / "models"

# These sizes are choices, tested on simulations.
_HOPELESS = 4.5  # log-odds under the threshold: more than later trees and neighbours make up


def with_model_for(from_raw: bool, settings: Settings) -> Settings:
    """The settings for some events. Those of our own search of raw data have a shipped model of their own."""
    if from_raw and settings.auto and not settings.model:
        return replace(settings, model=str(_SHIPPED / "raw.json"))
    return settings


def model_for(settings: Settings) -> Model:
    """Load the model that the settings name. A process reads each file once, unless it changes."""
    path = Path(settings.model or _SHIPPED / f"{settings.preset}.json")
    try:
        status = path.stat()
    except OSError as error:
        raise InputError(path, cause_of(error)) from None
    return _cached(path, (status.st_ino, status.st_size, status.st_mtime_ns))


def search_model(settings: Settings) -> Model:
    """As `model_for`, but refuse a model with a feature that a search does not measure."""
    model = model_for(settings)
    if unknown := sorted(set(model.features) - {*shape_names(), *PAPER_FEATURES}):
        raise InputError(
            settings.model or "", f"the model needs the feature {unknown[0]!r}, which sps does not measure"
        )
    return model


@lru_cache(maxsize=4)
def _cached(path: Path, _stamp: tuple[int, int, int]) -> Model:
    return load_model(path)


def classify_pulses(events: Events, pulses: PulseTable, settings: Settings = DEFAULTS) -> PulseTable:
    """Tell one beam's pulses from interference, by the cuts and then the classifier.

    Parameters
    ----------
    events : Events
        What `align_events` returned, or a searched beam's. If sps found them in raw data, that search's model is used.
    pulses : structured array
        What `measure_pulses` returned. Give all the beam's pulses, since each is weighed against the others.
    settings : Settings
        `min_events`, `min_snr` and `min_dm` (pc cm^-3) are the cuts. `classifier`, `model`, `min_score` and
        `neighbours` say how the pulses that pass them are classified.

    Returns
    -------
    structured array
        A copy of `pulses`. Its `rejection` is a `Rejection`, 0 for an accepted pulse. Its `score` is the model's
        probability that the pulse is from the sky, and NaN where no model scored it.
    """
    return classify_with_features(events, Measured.of(copied(pulses)), settings)[0]


def classify_with_features(events: Events, measured: Measured, settings: Settings) -> tuple[PulseTable, Table]:
    """Classify pulses in place. Returns them, and the shape features of those that passed the cuts."""
    pulses = measured.pulses
    cut = apply_cuts(measured, settings, len(events.trials))
    rows = np.flatnonzero(cut == Rejection.ACCEPTED.value)
    shapes = measure_shapes(events, measured, rows)
    features = shape_features(shapes)
    pulses["rejection"] = cut
    if settings.classifier == "filters":
        pulses["rejection"][rows] = apply_filters(shapes.pulses, features)
    elif settings.classifier == "model":
        sparks = pulses.take(np.flatnonzero(cut == Rejection.LOW_DM.value))
        scores, accepted = _consult_model(shapes.pulses, features, sparks, with_model_for(events.from_raw, settings))
        pulses["score"][rows] = scores
        pulses["rejection"][rows[~accepted]] = Rejection.MODEL
        if settings.auto and settings.neighbours and settings.min_score is None:
            pulses["rejection"][find_together(pulses, rows, features)] = Rejection.ACCEPTED
    if settings.auto and settings.classifier != "none":
        # In too narrow a search the shape tells nothing, so only the DM decides.
        cramped = rows[is_cramped(shapes.pulses, events)]
        pulses["rejection"][cramped] = np.where(is_undispersed(pulses.take(cramped)), Rejection.UNDISPERSED, 0)
        pulses["score"][cramped] = np.nan
        kept = rows[pulses["rejection"][rows] == Rejection.ACCEPTED]
        if len(kept) > 1:
            duplicates = kept[find_duplicates(pulses.take(kept), events.sweep)]
            pulses["rejection"][duplicates] = Rejection.DUPLICATE
            join_horns(pulses, kept, events.sweep)
    return pulses, _numbered(features, rows)


def _consult_model(pulses: PulseTable, features: Table, sparks: PulseTable, settings: Settings) -> tuple[Floats, Mask]:
    model = search_model(settings)
    threshold = model.threshold if settings.min_score is None else settings.min_score
    hopeless = math.log(min(threshold, 0.5)) - _HOPELESS if threshold else None
    log_odds = model.log_odds(feature_matrix(model.features, pulses, features), hopeless)
    if settings.auto and settings.neighbours:
        log_odds = with_neighbours(log_odds, pulses, settings.single_snr, sparks)
    scores = probability(log_odds)
    return scores, scores >= threshold


def _numbered(features: Table, rows: Rows) -> Table:
    """Put the column `pulse` in front. All columns have four bytes, so they can be stacked as plain words."""
    words = np.column_stack([rows.astype(np.int32), features[:, None].view(np.int32)])
    return np.asarray(words.view(feature_row_type())[:, 0])


@cache
def feature_row_type() -> np.dtype[np.void]:
    """The type of a stored row of features: the pulse's row in its beam, and then its shape features."""
    return np.dtype([("pulse", "i4"), *((name, "f4") for name in shape_names())])
