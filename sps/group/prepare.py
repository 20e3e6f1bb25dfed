"""From the events as they were read to those that can be grouped."""

from dataclasses import replace

import numpy as np

from sps.base import lotaas
from sps.base.beam import Beam, BeamInput
from sps.base.events import Columns, Events, as_event_table
from sps.base.settings import DEFAULTS, Settings
from sps.base.sky import Position
from sps.group.align import aligned_by, on_grid, whole_grid
from sps.group.conventions import (
    REFERENCES,
    Convention,
    as_centre_and_width,
    convention_of,
    fits_centre_and_width,
    fitting,
    is_proven,
    is_worth_a_word,
    without_band,
)
from sps.group.sweep import estimate_sweep
from sps.group.tracks import bright_tracks
from sps.notices import warn
from sps.physics import Band

_ALIKE = 1.5  # a measured sweep is good to this factor
_SAME_BAND = 0.02  # as a share of each end's frequency


def align_events(events: Columns, settings: Settings = DEFAULTS) -> Events:
    """Sort events, and shift their times so that those of one pulse are simultaneous.

    Parameters
    ----------
    events : structured array, dict, data frame or astropy table
        One beam's, with the columns `time` (s), `dm` (pc cm^-3), `snr` and `width` (s), or others that `search` knows.
    settings : Settings
        Its `band` gives the sweep, which is otherwise estimated from the events. `dm_range`, `time_range` and
        `min_event_snr` select events. The events are held against `band` and `time_reference`, with a warning if they
        disagree.

    Returns
    -------
    Events
        `table` is the events by DM and time, `aligned` their aligned times (s), `trials` the grid of DMs, and `sweep`
        the seconds that a pulse takes to cross the band per unit of DM.
    """
    beam = completed(Beam(""), settings)
    return align_beam(BeamInput(beam, as_event_table(events)), settings)


def align_beam(given: BeamInput, settings: Settings) -> Events:
    """As `align_events`, with what the beam's files tell of its band and its DM plan."""
    return replace(_aligned(given, settings), from_raw=given.beam.from_raw)


def _aligned(given: BeamInput, settings: Settings) -> Events:
    band = given.beam.inf.band
    if given.beam.from_raw and band:  # our own search made them, so their times and trials need no guessing
        events = on_grid(given.events, settings, given.plan, None if given.plan is None else whole_grid)
        return aligned_by(events, Convention(band.sweep), replace(settings, mpi_block=None), None)
    events = on_grid(given.events, settings, given.plan)
    if band is None:
        convention = _estimated(events, settings.time_reference)
    elif given.beam.lotaas_name and _is_lotaas(band):  # its pipeline is known, and its beams are many
        convention = convention_of(settings.time_reference, band.sweep, band)
    else:
        convention = _checked(events, band, settings.time_reference, has_header=given.beam.inf.n_channels is not None)
    events = aligned_by(events, convention, settings, _raw_sample_time(given) if settings.mpi_block else None)
    if settings.time_reference == "auto" and convention.reference != "top":
        warn(conversion_notice(convention.reference), n_beams=1)
        return replace(events, converted_from=convention.reference)
    return events


def conversion_notice(reference: str) -> str:
    """Word the warning that a beam's times were found not to be at the top of the band."""
    return (
        f"the drift of the pulses shows that their times refer to {REFERENCES[reference]}, so they were converted:"
        f" --time-reference {reference} states this frequency outright, and top turns the conversion off"
    )


def _estimated(events: Events, reference: str) -> Convention:
    """The convention of events that come with no band."""
    tracks = list(bright_tracks(events)) if reference not in ("top", "infinite") else []
    shown = without_band(tracks, reference)
    if shown and reference == "auto" and shown.reference != "top":
        sound = without_band([track for track in tracks if track.is_sound], reference)
        shown = sound if sound and sound.reference == shown.reference else None
    if shown and shown.reference != "top":
        return shown
    return convention_of(reference, estimate_sweep(events), None)


def _checked(events: Events, band: Band, reference: str, has_header: bool) -> Convention:
    """The convention of the band and the settings, as far as the events bear it out."""
    stated = convention_of(reference, band.sweep, band)
    tracks = list(bright_tracks(events))
    shown = fitting(tracks, band, reference)
    if shown == stated:
        return stated
    if is_proven(tracks, band, shown, has_header):
        if shown and reference == "auto":
            return shown
        if not shown and (measured := without_band([track for track in tracks if track.is_sound], reference)):
            return _in_place_of(band, measured)
    if is_worth_a_word(tracks, stated) or (not has_header and fits_centre_and_width(tracks, band)):
        warn(_doubt(band, reference, shown), n_beams=1)
    return stated


def _doubt(band: Band, reference: str, shown: Convention | None) -> str:
    """Word what the events suggest, where it is not acted on."""
    if shown is None:
        return (
            f"the sweep of the pulses seems not to fit the band {band.low:g}-{band.high:g} MHz, or the frequency"
            " that their times refer to: check --band LO HI or the .inf, and --time-reference"
        )
    if reference == "auto":
        return (
            f"the drift of a few pulses hints that their times refer to {REFERENCES[shown.reference]}:"
            f" if the search did use that frequency, give --time-reference {shown.reference}"
        )
    return (
        f"--time-reference {reference} is followed, but the drift of the pulses suggests"
        f" that their times refer to another frequency: {REFERENCES[shown.reference]}"
    )


def _in_place_of(band: Band, measured: Convention) -> Convention:
    """Warn that the events contradict a band, and go by them."""
    text = f"the sweep of the pulses contradicts the band {band.low:g}-{band.high:g} MHz"
    meant = as_centre_and_width(band)
    advice = "check --band LO HI or the .inf, which give the lowest and the highest channel"
    if 1 / _ALIKE < measured.sweep / meant.sweep < _ALIKE:
        advice = f"if that was a width and a centre, give --band {meant.low:g} {meant.high:g}"
        measured = convention_of(measured.reference, meant.sweep, meant)
    warn(f"{text}, so their own was used: {advice}", n_beams=1)
    return measured


def _is_lotaas(band: Band) -> bool:
    return all(abs(end / own - 1) < _SAME_BAND for end, own in zip(band, lotaas.BAND, strict=True))


def completed(beam: Beam, settings: Settings) -> Beam:
    """The beam, with the band and position of the settings where its files give none."""
    band, position = beam.inf.band, beam.inf.position
    if settings.band and band and not np.allclose(settings.band, band, rtol=1e-3):
        warn(f"--band is ignored where the input gives one ({band.low:g}-{band.high:g} MHz)", n_beams=1)
    if settings.band and not band:
        band = Band(*settings.band)
    if band and not (settings.auto or beam.clustered or _is_lotaas(band)):
        warn(
            f"--preset paper has the tolerances and the tree of the LOTAAS band, {lotaas.BAND.low:.0f}-"
            f"{lotaas.BAND.high:.0f} MHz. At {band.low:g}-{band.high:g} MHz it may reject every pulse:"
            " use --preset auto",
            n_beams=1,
        )
    if settings.position and not position:
        position = Position(*settings.position)
    return replace(beam, inf=replace(beam.inf, band=band, position=position))


def _raw_sample_time(given: BeamInput) -> float | None:
    """The finest sample time that the DM plan or the `.inf` gives, in seconds."""
    finest = given.beam.inf.sample_time or np.nan
    if given.plan is not None:
        finest = float(np.fmin.reduce(given.plan["sample_time"], initial=finest))
    return finest if finest > 0 else None
