"""From the events as they were read to those that can be grouped."""

from dataclasses import replace

import numpy as np

from sps.base.beam import Beam, BeamInput
from sps.base.events import Columns, Events, as_event_table
from sps.base.settings import DEFAULTS, Settings
from sps.base.sky import Position
from sps.group.align import arrange
from sps.group.sweep import estimate_sweep
from sps.notices import warn
from sps.physics import Band


def align_events(events: Columns, settings: Settings = DEFAULTS) -> Events:
    """Sort events, and shift their times so that those of one pulse are simultaneous.

    Parameters
    ----------
    events : structured array, dict or data frame
        With the columns `time` (s), `dm` (pc cm^-3), `snr` and `width` (s).
    settings : Settings
        Its `band` gives the sweep, which is otherwise estimated from the events. `dm_range`, `time_range` and
        `min_event_snr` select events.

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
    if given.beam.inf.band:
        sweep = given.beam.inf.band.sweep
    else:
        unaligned = arrange(given.events, 0, replace(settings, mpi_block=None), given.plan, None)
        sweep = estimate_sweep(unaligned)
    sample_time = _raw_sample_time(given) if settings.mpi_block else None
    return arrange(given.events, sweep, settings, given.plan, sample_time)


def completed(beam: Beam, settings: Settings) -> Beam:
    """The beam, with the band and position of the settings where its files give none."""
    band, position = beam.inf.band, beam.inf.position
    if settings.band and band and not np.allclose(settings.band, band, rtol=1e-3):
        warn(f"--band is ignored where the input gives one ({band.low:g}-{band.high:g} MHz)", n_beams=1)
    if settings.band and not band:
        band = Band(*settings.band)
    if settings.position and not position:
        position = Position(*settings.position)
    return replace(beam, inf=replace(beam.inf, band=band, position=position))


def _raw_sample_time(given: BeamInput) -> float | None:
    """The finest sample time that the DM plan or the `.inf` gives, in seconds."""
    finest = given.beam.inf.sample_time or np.nan
    if given.plan is not None:
        finest = float(np.fmin.reduce(given.plan["sample_time"], initial=finest))
    return finest if finest > 0 else None
