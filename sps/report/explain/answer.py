"""The answer that `sps explain` prints: the pulses at a DM and time, their fates, and the commands to try next."""

import os
import textwrap
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache, partial
from itertools import count, islice
from pathlib import Path

import numpy as np

from sps.base.names import STORE_NAME
from sps.base.result import Result
from sps.base.survey import Survey
from sps.base.tables import PulseTable, Record, Rejection, Table
from sps.errors import InputError, SpsError, escape_controls
from sps.io.results.loading import load
from sps.io.results.store import pulse_chunks, store_of
from sps.notices import warn
from sps.report.explain.coverage import describe_coverage, searched_files, was_searched
from sps.report.explain.reasons import fate_of, reason_for
from sps.report.explain.remedies import Remedy, command, in_words, remedy_for, search_command
from sps.report.explain.replay import Replay
from sps.report.explain.selection import (
    MATCH,
    NumberedPointing,
    PulseAddress,
    Query,
    pointing_at,
    pulses_at,
    with_events_there,
)
from sps.report.summary import counted

# These sizes keep the answer to about a screen.
_MOST_FATES = 8
_MOST_LISTED = 5  # pulses of one fate
_MOST_PASSING = 5  # pulses that peak elsewhere
_MOST_POINTINGS = 3  # whose coverage is described
_LINE_LENGTH = 118
_INDENT = "  "

_NOISE_SNR = 6.5  # The brightest of a thousand million samples of Gaussian noise is a little fainter than this.


def explain(
    result: Result | Survey | str | os.PathLike[str],
    dm: float,
    time: float | None = None,
    *,
    beam: str | None = None,
    dm_error: float | None = None,
    time_error: float = 0.5,
) -> str:
    """Say what became of the events at a DM and time, as `sps explain` does.

    Parameters
    ----------
    result : Result, Survey or path
        As `search` or `load` returned it, or its folder.
    dm : float
        Where the source should be, in pc cm^-3.
    time : float, optional
        Seconds, as the search reports them. By default, any.
    beam : str, optional
        Look in this beam only.
    dm_error, time_error : float, optional
        How far off `dm` and `time` may be. The first is by default 1%, and at least 0.5.

    Returns
    -------
    str
        Text to print: the pulses there, the reason for each one's fate, and the settings that would keep it. Its
        wording may change, so a program should read `Result.read_beam` instead.
    """
    query = Query.checked(dm, dm_error, time, time_error, beam)
    if isinstance(result, Result | Survey):
        found, path = result, result.folder
    else:
        found, path = load(result), Path(result)
    # A result that was given may be older than the sps.h5 in its folder, and one beside a renamed store is another's.
    if isinstance(found, Result) and path and (found is result or store_of(path).name != STORE_NAME):
        found = replace(found, folder=None)
    return "\n".join(_Answer(found, path, query).lines())


class _Answer:
    """Writes the answer line by line. Its pulses are MATCH rows, and it knows a pointing by its row of `totals`."""

    def __init__(self, found: Result | Survey, path: Path | None, query: Query) -> None:
        self._found, self._path, self._query = found, path or Path(), query
        self._has_folder = path is not None  # Without one, no command can be offered.
        self._pointing = cache(partial(pointing_at, found))  # Only the few that are described stay open.
        self._readable: list[int] = []  # the pointings that can be read, and that have the beam which was asked for

    def lines(self) -> Iterator[str]:
        peaking, passing = self._matches()
        where = _place_of(self._query)
        if len(peaking):
            verb = "peaks" if len(peaking) == 1 else "peak"
            n_events = counted(int(peaking["n_events"].sum()), "event")
            yield f"{counted(len(peaking), 'pulse')}, with {n_events}, {verb} near {where}."
        elif len(passing):
            yield f"No pulse peaks near {where}. The events there belong to pulses that peak elsewhere."
        else:
            yield f"There is no event at {where}."
            yield from self._coverage()
            return
        # A pulse that took some of the events matters only if it is brighter than those that peak there.
        passing = passing[passing["snr"] > peaking["snr"].max(initial=-np.inf)]
        marked = passing if len(peaking) else passing[:0]
        if len(marked):
            yield "Brighter pulses that peak elsewhere have events there too. They are marked with *."
        # Pulses at the nearest trials must not hide that the DM itself was never tried.
        described = self._readable[:_MOST_POINTINGS]
        if not all(was_searched(self._pointing(index).result, self._query) for index in described):
            yield from self._coverage()
        yield from self._fates(np.concatenate([peaking, passing]), marked)

    def _matches(self) -> tuple[Table, Table]:
        """Find all the pulses that peak at the query's place, and the brightest of those that only pass through it."""
        query = self._query
        peaking, passing = [np.zeros(0, MATCH)], np.zeros(0, MATCH)
        for index in range(len(self._found.totals)):
            try:
                pointing = pointing_at(self._found, index)
                if query.beam not in (None, *pointing.result.beams):
                    continue
                peaks, others = pulses_at(pointing, index, _all_pulses(pointing.result), query)
                peaking.append(peaks)
                others = others[others["snr"] > peaks["snr"].max(initial=-np.inf)]
                reaching = list(islice(with_events_there(pointing, others, query), _MOST_PASSING))
            except InputError as error:
                if isinstance(self._found, Result):
                    raise
                warn(f"{error}; the answer leaves out this pointing")
                continue
            self._readable.append(index)
            passing = _brightest_first(np.concatenate([passing, np.array(reaching, MATCH)]))[:_MOST_PASSING]
        if not self._readable and query.beam is not None:
            raise SpsError(f"there is no beam named {query.beam!r}: use a name from the column `beam`")
        if not self._readable:
            raise SpsError(f"{self._path}: none of its pointings can be read")
        return np.concatenate(peaking), passing

    def _coverage(self) -> Iterator[str]:
        """Say what the first few pointings searched, and how to search the query's place."""
        for index in self._readable[:_MOST_POINTINGS]:
            pointing = self._pointing(index)
            lines, changes = describe_coverage(pointing.result, self._query)
            yield f"\nPointing {escape_controls(pointing.name)}" if pointing.survey else ""
            for line in lines:
                yield _paragraph(line, _INDENT if pointing.survey else "")
            if not changes:
                continue
            if self._has_folder and (files := searched_files(pointing.result, self._query)):
                settings = replace(pointing.result.settings, **changes)
                yield "To search there:"
                yield _INDENT + search_command(files, self._new_folder(), settings, is_raw=True)
            else:
                yield f"The store lacks those events. Run your search again {in_words(changes)}."
        if len(self._readable) > _MOST_POINTINGS:
            yield f"\nFor any of the other {len(self._readable) - _MOST_POINTINGS:,} pointings, name its folder."

    def _fates(self, pulses: Table, marked: Table) -> Iterator[str]:
        """Write a paragraph for each fate that the pulses met, the brightest pulse's first, and then what to do."""
        groups = _by_fate(_brightest_first(pulses))
        described, others = groups[:_MOST_FATES], groups[_MOST_FATES:]
        lost = [group[0] for group in described if not group[0]["candidate"]]
        replays = {}
        for index in {int(pulse["pointing"]) for pulse in lost}:
            addresses = [self._address(pulse) for pulse in lost if pulse["pointing"] == index]
            replays[index] = Replay(self._pointing(index).result, addresses)

        remedies = []
        for group in described:
            brightest = group[0]
            yield f"\n{counted(len(group), 'pulse')} {fate_of(brightest['rejection'], brightest['candidate'])}"
            yield from self._table(group[:_MOST_LISTED], marked)
            if not brightest["candidate"]:
                replay, address = replays[int(brightest["pointing"])], self._address(brightest)
                remedy = remedy_for(replay, address)
                remedies.append(remedy)
                reason = reason_for(replay, address, self._pointing_of(brightest))
                yield _paragraph(f"Pulse {self._id(brightest)}: {reason} {_advice(remedy, brightest)}", _INDENT)
        if others:
            n_others = counted(sum(map(len, others)), "fainter pulse")
            yield f"\n{n_others} met other fates. To see them, give --time or --beam."

        if not self._has_folder:
            return
        yield ""
        if isinstance(self._found, Survey):
            yield "Pulses and candidates have the survey's numbers, which change when it gains a pointing."
        store = store_of(self._path)
        if store.name == STORE_NAME:  # `sps plot` reads no store of another name.
            yield "To see the brightest of each kind:"
            yield _INDENT + command("plot", store.parent, "--pulses", *(str(self._id(group[0])) for group in described))
        for pulse, remedy in zip(lost, remedies, strict=True):
            if remedy.makes_candidate or remedy.changes:
                yield from self._next_search(pulse, remedy)
                break

    def _next_search(self, pulse: Record, remedy: Remedy) -> Iterator[str]:
        pointing = self._pointing_of(pulse)
        result = pointing.result
        n_before = np.count_nonzero(result.pulses["beam"] == self._address(pulse).beam)
        cost = f"up to {counted(remedy.n_passed, 'pulse')} of its beam, in place of {n_before:,}"
        yield f"To keep pulse {self._id(pulse)}, search the stored events again (this accepts {cost}):"
        settings = replace(result.settings, **remedy.changes)
        yield _INDENT + search_command([self._store(pointing)], self._new_folder(), settings)

    def _table(self, pulses: Table, marked: Table) -> Iterator[str]:
        rows = [["pulse", "pointing", "beam", "time (s)", "DM", "S/N", "width (s)", "events"]]
        for pulse in pulses:
            is_marked = ((marked["id"] == pulse["id"]) & (marked["pointing"] == pulse["pointing"])).any()
            pulse_id = f"{'*' if is_marked else ''}{self._id(pulse)}"
            names = map(escape_controls, (self._pointing_of(pulse).name, self._address(pulse).beam))
            numbers = "{time:.3f} {dm:.2f} {snr:.1f} {width:.4f} {n_events}".format_map(pulse).split()
            rows.append([pulse_id, *names, *numbers])
        # A column whose first cell is empty is left out, as the pointing is outside a survey.
        columns = [column for column in zip(*rows, strict=True) if column[1]]
        widths = [max(map(len, column)) for column in columns]
        for row in zip(*columns, strict=True):
            yield _INDENT + "  ".join(map(str.rjust, row, widths))

    def _store(self, pointing: NumberedPointing) -> Path:
        store = store_of(self._path)
        if pointing.survey is None:
            return store
        folders = dict(pointing.survey.totals[["name", "folder"]].tolist())
        return store.parent / str(folders[pointing.name]) / STORE_NAME

    def _new_folder(self) -> Path:
        """Name a folder beside the result that does not exist yet, so that a second search replaces nothing."""
        store = store_of(self._path)
        folder = store.parent if store.name == STORE_NAME else store.with_suffix("")
        if folder.name in ("", ".."):
            folder = folder.resolve()
        names = (folder.parent / f"{folder.name}-{number}" for number in count(2))
        return next(name for name in names if not os.path.lexists(name))

    def _pointing_of(self, pulse: Record) -> NumberedPointing:
        return self._pointing(int(pulse["pointing"]))

    def _id(self, pulse: Record) -> int:
        """The id by which the user knows a pulse."""
        return self._pointing_of(pulse).first_id + int(pulse["id"])

    def _address(self, pulse: Record) -> PulseAddress:
        return self._pointing_of(pulse).address_of(int(pulse["id"]))


def _place_of(query: Query) -> str:
    where = f"DM {query.dm:g} ± {query.dm_error:.3g}"
    if query.time is not None:
        where += f" and {query.time:.10g} ± {query.time_error:g} s"
    if query.beam is not None:
        where += f" in beam {escape_controls(query.beam)}"
    return where


def _all_pulses(result: Result) -> Iterable[PulseTable]:
    """Yield all a pointing's pulses in the order of their ids, a part at a time."""
    if result.folder:
        return pulse_chunks(result.folder)
    return (result.read_beam(name).pulses for name in result.beams)


def _brightest_first(pulses: Table) -> Table:
    return np.asarray(pulses[np.argsort(-pulses["snr"], kind="stable")])


def _by_fate(pulses: Table) -> list[Table]:
    """Split pulses by their rejection or their candidate. The groups keep the order of their first pulses."""
    fates = np.column_stack([pulses["rejection"], pulses["candidate"]])
    _, firsts, fate = np.unique(fates, axis=0, return_index=True, return_inverse=True)
    return [pulses[fate.ravel() == number] for number in np.argsort(firsts)]


def _advice(remedy: Remedy, pulse: Record) -> str:
    if remedy.makes_candidate and not remedy.changes:
        return "A new search with the same settings would put it in a candidate."
    if remedy.makes_candidate:
        caution = ", but noise alone makes pulses so faint" if pulse["snr"] < _NOISE_SNR else ""
        return f"It would be in a candidate {in_words(remedy.changes)}{caution}."
    if not remedy.is_accepted:
        return "No setting would keep it: look at its sheet."
    if pulse["rejection"] == Rejection.ACCEPTED:
        return "No threshold would put it in a candidate."
    return f"It would be accepted {in_words(remedy.changes)}, but only as a part of a brighter flash."


def _paragraph(text: str, indent: str) -> str:
    """Wrap a text, but never within a flag or a path."""
    wrapper = textwrap.TextWrapper(_LINE_LENGTH, indent, indent, break_on_hyphens=False, break_long_words=False)
    return wrapper.fill(text)
