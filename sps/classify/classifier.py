"""Which of a beam's pulses to keep, and why the others go."""

import math
from dataclasses import replace
from functools import cache, lru_cache
from pathlib import Path

import numpy as np

from sps.base.events import Events
from sps.base.settings import DEFAULTS, Settings
from sps.base.tables import FIT_FEATURES, Floats, Mask, PulseTable, Rejection, Rows, Table
from sps.classify.duplicates import find_duplicates
from sps.classify.features import PAPER_FEATURES, feature_matrix, measure_shapes, shape_features, shape_names
from sps.classify.filters import apply_cuts, apply_filters, is_undispersed, outspans_search
from sps.classify.fitted import cut_fitted, with_fit_features
from sps.classify.model import Model, load_model, probability
from sps.classify.neighbours import with_neighbours
from sps.detect.plan import widest_impulse
from sps.errors import InputError, cause_of
from sps.group.pulse_table import Measured, completed_pulses

_SHIPPED = Path(__file__).parent / "models"

# A pulse that the first trees put so far under the threshold, in log-odds, skips the rest. This is tuned. It saves
# time, and is more than the later trees and the neighbours usually make up.
_HOPELESS = 4.5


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
    classified, _ = classify_with_features(events, Measured.of(completed_pulses(pulses, events)), settings)
    # The caller gets back the columns that it gave, which may be fewer or more than those of PULSE.
    copy = np.array(pulses)
    copy["score"] = classified["score"]
    copy["rejection"] = classified["rejection"]
    return copy


def classify_with_features(events: Events, measured: Measured, settings: Settings) -> tuple[PulseTable, Table]:
    """Classify a beam's pulses in place. Return them, and the shape features of those that passed the cuts."""
    pulses = measured.pulses
    is_fitted = events.fits is not None
    cuts = cut_fitted(pulses, events, settings) if is_fitted else apply_cuts(measured, settings, len(events.trials))
    pulses["rejection"] = cuts
    rows = np.flatnonzero(cuts == Rejection.ACCEPTED.value)
    shapes = measure_shapes(events, measured, rows)
    features = shape_features(shapes)
    judge = _judge_fits if is_fitted else _judge_shapes
    judge(events, pulses, rows, features, settings)
    return pulses, _with_pulse_column(features, rows)


def _judge_fits(events: Events, pulses: PulseTable, rows: Rows, features: Table, settings: Settings) -> None:
    """Score some fitted pulses, in place. Without a model, the rivals' verdict stands."""
    if not settings.model:  # The shipped one saw few slow transients, and takes their slight sweeps for interference.
        is_fast = pulses["width"][rows] <= widest_impulse(events.sweep)
        rows, features = rows[is_fast], features[is_fast]
    if settings.classifier == "model":
        model, chosen = search_model(with_model_for(True, settings)), pulses.take(rows)
        scores = model.score(feature_matrix(model.features, chosen, with_fit_features(features, chosen, events)))
        pulses["score"][rows] = scores
        pulses["rejection"][rows[scores < _least_score(model, settings)]] = Rejection.MODEL


def _judge_shapes(events: Events, pulses: PulseTable, rows: Rows, features: Table, settings: Settings) -> None:
    """Score or reject some pulses by the shapes of their events, in place."""
    if not len(rows):
        return
    chosen = pulses.take(rows)
    if settings.classifier == "filters":
        pulses["rejection"][rows] = apply_filters(chosen, features)
    elif settings.classifier == "model":
        if settings.model and not set(search_model(settings).features).isdisjoint(FIT_FEATURES):
            raise InputError(settings.model, "this model judges fits in raw data, and these events have none")
        sparks = pulses.take(np.flatnonzero(pulses["rejection"] == Rejection.LOW_DM.value))
        scores, is_accepted = _score(chosen, features, sparks, settings)
        pulses["score"][rows] = scores
        pulses["rejection"][rows[~is_accepted]] = Rejection.MODEL

    if settings.auto and settings.classifier != "none":
        # In too narrow a search the shape tells nothing, so only the DM decides.
        shapeless = rows[outspans_search(chosen, events)]
        undispersed = is_undispersed(pulses.take(shapeless))
        pulses["rejection"][shapeless] = np.where(undispersed, Rejection.UNDISPERSED, Rejection.ACCEPTED)
        pulses["score"][shapeless] = np.nan

        accepted = rows[pulses["rejection"][rows] == Rejection.ACCEPTED]
        duplicates = accepted[find_duplicates(pulses.take(accepted), events.sweep)]
        pulses["rejection"][duplicates] = Rejection.DUPLICATE


@cache
def feature_row_type() -> np.dtype[np.void]:
    """The type of a stored row of features: the pulse's row in its beam, and then its shape features."""
    return np.dtype([("pulse", "i4"), *((name, "f4") for name in shape_names())])


def with_model_for(from_raw: bool, settings: Settings) -> Settings:
    """Name in the settings the shipped model for events that sps found in raw data, if these are such events."""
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
    return _cached_model(path, (status.st_ino, status.st_size, status.st_mtime_ns))


def search_model(settings: Settings) -> Model:
    """As `model_for`, but refuse a model with a feature that a search does not measure."""
    model = model_for(settings)
    if unknown := sorted(set(model.features) - {*shape_names(), *PAPER_FEATURES, *FIT_FEATURES}):
        cause = f"the model needs the feature {unknown[0]!r}, which sps does not measure"
        raise InputError(settings.model or "", cause)
    return model


@lru_cache(maxsize=4)
def _cached_model(path: Path, _file_version: tuple[int, int, int]) -> Model:
    """Load a model. The second argument only makes the cache tell one version of its file from another."""
    return load_model(path)


def _score(pulses: PulseTable, features: Table, sparks: PulseTable, settings: Settings) -> tuple[Floats, Mask]:
    """Return the model's score for each pulse, and whether that is enough. `sparks` were cut for their low DM."""
    model = search_model(settings)
    threshold = _least_score(model, settings)
    hopeless = None
    if threshold:
        hopeless = math.log(min(threshold, 0.5)) - _HOPELESS
    log_odds = model.log_odds(feature_matrix(model.features, pulses, features), hopeless)
    if settings.auto and settings.neighbours:
        log_odds = with_neighbours(log_odds, pulses, settings.single_snr, sparks)
    scores = probability(log_odds)
    return scores, scores >= threshold


def _least_score(model: Model, settings: Settings) -> float:
    return model.threshold if settings.min_score is None else settings.min_score


def _with_pulse_column(features: Table, rows: Rows) -> Table:
    """Put the column `pulse` in front. Every column has four bytes, so they are stacked quickly as plain integers."""
    words = np.column_stack([rows.astype(np.int32), features[:, None].view(np.int32)])
    return np.asarray(words.view(feature_row_type())[:, 0])
