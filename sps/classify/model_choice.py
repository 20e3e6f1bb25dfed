"""The model that a search uses: the user's, or the one shipped for its preset and its kind of events."""

from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from sps.base.settings import Settings
from sps.classify.features import PAPER_FEATURES, shape_names
from sps.classify.model import Model, load_model
from sps.errors import InputError, cause_of

_SHIPPED = Path(__file__).parent / "models"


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
