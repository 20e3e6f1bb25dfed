"""One beam, as its files describe it."""

from dataclasses import dataclass, field
from typing import NamedTuple

from sps.base import lotaas
from sps.base.sky import Position
from sps.base.tables import EventTable, Table
from sps.physics import Band


@dataclass(frozen=True)
class Inf:
    """The header of an observation, as in PRESTO's `.inf`. What a file leaves out is None, or empty."""

    name: str = ""
    telescope: str = ""
    target: str = ""
    position: Position | None = None
    epoch: float | None = None  # MJD of bin 0
    barycentred: bool = False
    n_samples: int | None = None
    sample_time: float | None = None
    on_bins: tuple[tuple[int, int], ...] = ()  # first and last bin of each stretch of real data; empty if unpadded
    beam_diameter: float | None = None  # degrees
    dm: float | None = None
    band: Band | None = None
    n_channels: int | None = None
    site: str = ""  # where a raw file says that the telescope stands, written as for the setting `site`
    stated_telescope: str | None = None  # the name in the files, once a site has taken its place in `telescope`


def duration_of(inf: Inf) -> float:
    """Say how many seconds an observation lasts, or 0 if its header does not tell."""
    return (inf.n_samples or 0) * (inf.sample_time or 0)


@dataclass(frozen=True)
class Beam:
    """One beam's name, files and header."""

    name: str
    inf: Inf = field(default_factory=Inf)  # filled from whatever the input tells, if there is no .inf
    files: tuple[str, ...] = ()  # where its events came from; of one file a trial, only the first
    pointing: str = ""  # the observation, where the input names it
    incoherent: bool = False  # where the input says so; LOTAAS beams are known by their numbers
    clustered: bool = False  # each event is already a pulse
    from_raw: bool = False  # sps made its events itself, from the raw data that `files` lists in full
    injected: bool = False  # bursts were added to those data as they were read, so the files lack them
    band_from_raw: bool = False  # its files give no band, so it has that of the files of --raw
    digests: tuple[str, ...] = ()  # the fingerprint of each raw file that was searched, or one for undated events
    flipped: bool = False  # sps found its pulses with the channels in the opposite order to the header's
    reference_dm: float = 0.0  # the search put back the delays of this DM, at which the channels were aligned
    false_rate: tuple[float, float, bool] | None = None  # the fields of a `FalseRate`, if its pulses were fitted

    @property
    def lotaas_name(self) -> lotaas.Name | None:
        """Its place in that survey, if it is named as the survey's beams are."""
        return lotaas.parse_name(self.name)


class BeamInput(NamedTuple):
    """A beam with its events, as they were read."""

    beam: Beam
    events: EventTable  # EVENT rows, in any order
    plan: Table | None = None  # PLAN rows in order of DM, for the trials that the input names
    fits: Table | None = None  # FIT rows, if the events are those of an earlier search of raw data
