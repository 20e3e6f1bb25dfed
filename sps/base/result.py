"""What a search found."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from numbers import Integral
from operator import getitem
from pathlib import Path
from typing import Any

import numpy as np

from sps.base.beam import Beam
from sps.base.display import as_html, counts_of, with_units
from sps.base.events import Events
from sps.base.pointing_names import pointing_names
from sps.base.settings import Settings
from sps.base.spectra import Samples
from sps.base.tables import (
    ACCEPTED,
    CANDIDATE,
    CHANNEL,
    MASKED,
    POINTING,
    AcceptedTable,
    CandidateTable,
    Floats,
    Indices,
    PulseTable,
    Record,
    Rejection,
    Rows,
    Table,
    copied,
    table_of,
    with_new_columns,
)
from sps.errors import SpsError
from sps.notices import Notice, from_lines, lines_of


@dataclass(frozen=True)
class BeamResult:
    """All that is known of one beam. `Result.read_beam` makes it.

    Attributes
    ----------
    beam : Beam
        Its `name`, and its header as `inf`.
    events : Events
        Its events, as `align_events` returns them.
    groups : ndarray of int
        Each event's row in `pulses`.
    pulses : structured ndarray
        All its pulses, with the columns that docs/store.md lists. A rejected one has its reason in `rejection`.
    features : structured ndarray
        The shape features of the pulses that passed the cuts. `pulse` is their row in `pulses`.
    channels, masked : structured ndarray
        If sps searched its raw data: the bandpass, and what was masked when. docs/store.md has the columns.
    """

    beam: Beam
    events: Events
    groups: Indices
    pulses: PulseTable
    features: Table
    channels: Table = field(default_factory=lambda: table_of(CHANNEL, 0))
    masked: Table = field(default_factory=lambda: table_of(MASKED, 0))
    notes = ()  # It is always empty, and stays because a release had it. See `Result.warnings`.


@dataclass(frozen=True)
class BeamSummary:
    """What is kept in memory of a beam, while its events and pulses stay on disk."""

    beam: Beam
    sweep: float  # seconds across the band per unit of DM; an estimate if the beam has no band
    n_events: int
    n_pulses: int  # rejected ones too
    first_pulse: int = 0  # the id of its first pulse; the rest follow on


@dataclass(frozen=True, eq=False)
class BeamStore:
    """A result's beams, whose events and pulses stay on disk until they are asked for."""

    summaries: tuple[BeamSummary, ...]
    read: Callable[[int], BeamResult]  # by index
    temporary: object = None  # the folder that holds them, if it is to last only as long as they are needed

    def __reduce__(self) -> tuple[Any, ...]:
        """A temporary folder ends with this process, so a pickle takes the beams along."""
        if self.temporary is None:
            return BeamStore, (self.summaries, self.read)
        beams = [deepcopy(self.read(index)) for index in range(len(self.summaries))]  # A map would hold its file open.
        return BeamStore, (self.summaries, partial(getitem, beams))

    def index(self, name: str) -> int:
        """Find a beam's place among the summaries."""
        if name not in self._indices:
            raise SpsError(f"there is no beam named {name!r}")
        return self._indices[name]

    def summary(self, name: str) -> BeamSummary:
        """Find a beam's summary by its name."""
        return self.summaries[self.index(name)]

    @cached_property
    def _indices(self) -> dict[str, int]:
        return {summary.beam.name: index for index, summary in enumerate(self.summaries)}


@dataclass(frozen=True, eq=False)
class Waterfall:
    """A pulse in frequency and time. `Result.waterfall` makes it.

    Attributes
    ----------
    data : ndarray
        By channel and time, in standard deviations of each channel's noise, without its baseline. A channel with
        interference is scaled down. It is NaN where the data are masked, dead or outside the recording.
    freqs : ndarray
        The channels' centres in MHz, highest first.
    times : ndarray
        The bins' centres in the top channel, in seconds from the start of the raw data, as `raw_time` counts them.
    dm : float
        At which it is dedispersed.
    """

    data: Samples = field(repr=False)
    freqs: Floats = field(repr=False)
    times: Floats = field(repr=False)
    dm: float


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    """What a `Result` and a `Survey` have in common."""

    candidates: CandidateTable
    settings: Settings = field(repr=False)
    removed: dict[Rejection, int] = field(repr=False)
    folder: Path | None
    # The notices are the warnings and failures in a form that adds up. Give either, and the other follows.
    warnings: tuple[str, ...] = field(default=(), kw_only=True)
    failures: tuple[str, ...] = field(default=(), kw_only=True)
    notices: tuple[Notice, ...] = field(default=(), kw_only=True, repr=False)
    _known: tuple[Notice, ...] = field(default=(), kw_only=True, repr=False)  # as they were before a `replace`

    def __post_init__(self) -> None:
        notices = self.notices
        if notices == self._known and (self.warnings, self.failures) != lines_of(notices):
            notices = from_lines(self.warnings, self.failures, notices)
        warnings, failures = lines_of(notices)
        vars(self).update(warnings=warnings, failures=failures, notices=notices, _known=notices)

    def __repr__(self) -> str:
        return f"<sps.{self._headline()}>"

    def _repr_html_(self) -> str:
        return as_html(self._headline(), self.candidates, [*self.failures, *self.warnings])

    def _headline(self) -> str:
        totals = self.totals  # type: ignore[attr-defined]  # a field of a Survey, and a property of a Result
        counts = counts_of(totals, len(self.candidates), len(self.warnings), len(self.failures))
        where = "" if self.folder is None else f" in {str(self.folder)!r}"
        return f"{type(self).__name__}{where}: {counts}"

    def to_table(self, rows: Table | None = None) -> Any:
        """Copy the candidates, or other rows, into an astropy table.

        Parameters
        ----------
        rows : structured ndarray, optional
            Such as `pulses`, or what `pulses_of` returns. By default, `candidates`.

        Returns
        -------
        astropy.table.QTable
            With the same columns. Times, DMs, angles and frequencies have units, and what is unknown is NaN.
        """
        return with_units(self.candidates if rows is None else np.atleast_1d(rows))

    def waterfall(
        self,
        pulse_id: int | Record,
        dm: float | None = None,
        *,
        span: float | None = None,
        bin_time: float | None = None,
        subbands: int | None = None,
    ) -> Waterfall:
        """Cut a pulse out of the raw data, and dedisperse it.

        Parameters
        ----------
        pulse_id : int or row of `pulses`
            The `id` of any pulse, rejected or not.
        dm : float, optional
            By default the pulse's own. With 0, the data are as they were recorded.
        span : float, optional
            The seconds to show. By default, 32 widths or 256 samples, and whatever sweep `dm` leaves.
        bin_time : float, optional
            Seconds, rounded to whole samples. By default one sample, or as many as keep the bins to 2,048.
        subbands : int, optional
            Add up the channels in so many groups. By default each stands alone.

        Returns
        -------
        Waterfall
            Its `data[channel, time]`, `freqs` and `times`, with the pulse in the middle.

        Raises
        ------
        SpsError
            If there is no such pulse, or its raw data are not at hand. A pickle does not keep `Spectra`.
        """
        # Raw data are read by a higher floor. This is the one import that goes upwards, and it waits until here.
        from sps.report.waterfall import waterfall_of

        return waterfall_of(self, pulse_id, dm, span, bin_time, subbands)

    def _candidate(self, candidate: int | Record) -> Record:
        """Find the row of `candidates` that an id or a row of any such table stands for."""
        is_row = "id" in (getattr(getattr(candidate, "dtype", None), "names", None) or ())
        number = candidate["id"] if is_row else candidate  # type: ignore[index]
        if isinstance(number, bool) or not isinstance(number, Integral):
            raise SpsError(f"{candidate!r:.60} is neither an id nor a row of the candidates")
        rows = self.candidates[self.candidates["id"] == number]
        if not len(rows):
            raise SpsError(f"there is no candidate {number} among the {len(self.candidates):,}")
        row: Record = rows[0]
        return row


@dataclass(frozen=True, eq=False, repr=False)
class Result(Findings):
    """What the search of one pointing found. `search` and `load` make it.

    Attributes
    ----------
    candidates, pulses : structured ndarray
        The candidates, best first, and the accepted pulses, with the columns of the two CSV tables. Times, widths and
        periods are in seconds.
    settings : Settings
        As they were used.
    removed : dict
        How many pulses each `Rejection` took.
    warnings, failures : tuple of str
        A line each. A failure is an input that could not be read.
    folder : Path or None
        Where the result is stored.
    raw_files : dict
        By beam name, the raw files in which its candidates were checked.
    raw_sizes : dict
        By beam name, the size in bytes of each of those files at the time. A checksum follows if a mask, ignored
        channels or a site were used.
    raw_digests : dict
        By beam name, a fingerprint of the header and samples of each of those files. It tells them from a later
        recording that has taken their name.
    """

    pulses: AcceptedTable
    store: BeamStore = field(repr=False)
    raw_files: dict[str, tuple[str, ...]] = field(default_factory=dict, repr=False)
    raw_sizes: dict[str, tuple[int, ...]] = field(default_factory=dict, repr=False)
    # By beam name, what `sps inject` added to the raw data. It is not stored.
    injectors: dict[str, Callable[[int, Samples], object]] = field(default_factory=dict, repr=False)
    raw_digests: dict[str, tuple[str, ...]] = field(default_factory=dict, repr=False)
    # By beam name, the `Spectra` that were searched in memory. They are not stored either.
    spectra: dict[str, Any] = field(default_factory=dict, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle leaves the spectra behind, since they may fill the memory or be an open file."""
        return vars(self) | {"spectra": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from an earlier release lacks the fields and columns that came later."""
        vars(self).update({"raw_digests": {}, "spectra": {}} | state)
        vars(self)["candidates"] = with_new_columns(self.candidates, CANDIDATE)
        vars(self)["pulses"] = with_new_columns(self.pulses, ACCEPTED)

    @property
    def beams(self) -> tuple[str, ...]:
        """The names of the beams that were searched."""
        return tuple(summary.beam.name for summary in self.store.summaries)

    @property
    def pointings(self) -> Mapping[str, "Result"]:
        """Itself, by name, so that one loop serves for a `Result` and for a `Survey`."""
        names = pointing_names([summary.beam for summary in self.store.summaries])
        return {names[0]: self}

    @cached_property
    def totals(self) -> Table:
        """One row that counts the beams, events, pulses and candidates, as a `Survey` has for each pointing."""
        summaries = self.store.summaries
        return table_of(
            POINTING,
            1,
            n_beams=len(summaries),
            n_clustered=sum(summary.beam.clustered for summary in summaries),
            n_events=sum(summary.n_events for summary in summaries),
            n_pulses=sum(summary.n_pulses for summary in summaries),
            n_accepted=len(self.pulses),
            n_recovered=self.pulses["recovered"].sum(),
            n_candidates=len(self.candidates),
        )

    def read_beam(self, name: str) -> BeamResult:
        """Read all that is known of one beam.

        Parameters
        ----------
        name : str
            One of `beams`.

        Returns
        -------
        BeamResult
            Its `events`, each event's pulse (`groups`), all its `pulses`, each rejected one with its `rejection`, and
            the `features` of those that passed the cuts.
        """
        summary = self.store.summary(name)
        beam = self.store.read(self.store.index(name))
        # Stages after the beam's own search reject pulses and bring others back.
        pulses = copied(beam.pulses)
        reasons = pulses["rejection"]
        reasons[reasons == Rejection.ACCEPTED] = Rejection.MANY_BEAMS
        rows = self.pulses["id"] - summary.first_pulse
        reasons[rows[(rows >= 0) & (rows < len(pulses))]] = Rejection.ACCEPTED
        return replace(beam, beam=summary.beam, pulses=pulses)

    def pulses_of(self, candidate: int | Record) -> AcceptedTable:
        """Get a candidate's pulses.

        Parameters
        ----------
        candidate : int or row of `candidates`
            Its `id`, which counts from 1.

        Returns
        -------
        structured ndarray
            The rows of `pulses` that its `n_pulses` counts, in order of time: each pulse once, however many beams
            saw it.
        """
        pulses = self.pulses[self.rows_of(self._candidate(candidate), counted=True)]
        return pulses[np.argsort(pulses["aligned"], kind="stable")]

    def rows_of(self, candidate: Record, counted: bool = False) -> Rows:
        """Find a candidate's pulses.

        Parameters
        ----------
        candidate : row of `candidates`
            Whose pulses to find.
        counted : bool
            If true, give the pulses that its `n_pulses` counts, not those of its own beam. The two differ for lists
            that came already clustered, where each pulse counts in the beam that saw it best.

        Returns
        -------
        ndarray of int
            Rows of `pulses`, brightest first.
        """
        order, owners = self._by_candidate
        first, stop = owners.searchsorted([candidate["id"], candidate["id"] + 1])
        rows = order[first:stop]
        if counted and self.store.summary(str(candidate["beam"])).beam.clustered:
            return rows[distinct_pulses(self.pulses[rows])]
        rows = rows[self.pulses["beam"][rows] == candidate["beam"]]
        return np.asarray(rows[np.argsort(-self.pulses["snr"][rows], kind="stable")])

    @cached_property
    def _by_candidate(self) -> tuple[Rows, Rows]:
        order = np.argsort(self.pulses["candidate"], kind="stable")
        return order, self.pulses["candidate"][order]


def distinct_pulses(pulses: Table) -> Rows:
    """Among one source's pulses in several beams, find the brightest copy of each. Returns rows, brightest first."""
    order = np.argsort(pulses["aligned"], kind="stable")
    time, width = pulses["aligned"][order], pulses["width"][order]
    smear = abs(np.diff(time - pulses["time"][order]))  # Copies at two DMs differ by up to this.
    starts_burst = np.diff(time) > width[1:] + width[:-1] + smear
    burst = np.zeros(len(order), int)
    burst[order[1:]] = np.cumsum(starts_burst)
    by_snr = np.argsort(-pulses["snr"], kind="stable")
    _, brightest = np.unique(burst[by_snr], return_index=True)
    return by_snr[np.sort(brightest)]
