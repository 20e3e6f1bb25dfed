"""What `sps explain` prints."""

import os
import shlex
import textwrap
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from sps.base.names import STORE_NAME
from sps.base.result import Result
from sps.base.settings import DEFAULTS, NO_MASK, OPTIONS, Settings, chosen_values, flag_of
from sps.base.survey import Survey
from sps.base.tables import PulseTable, Record, Rejection, Table
from sps.errors import InputError, SpsError, escape_controls
from sps.io.results.store import pulse_chunks, store_of
from sps.notices import warn
from sps.report.explain.coverage import describe_coverage, original_files
from sps.report.explain.reasons import fate_of, reason_for
from sps.report.explain.remedies import Changes, Remedy, remedy_for
from sps.report.explain.replay import Place, Replay
from sps.report.explain.selection import MATCH, Numbered, Question, pointing_at, pulses_at, with_events_there
from sps.report.summary import counted

# The machine may be another by now, and a store already has what the .inf told.
_NOT_REPEATED = ("jobs", "scheduler", "scratch", "inf")
_OF_RAW_SEARCH = OPTIONS["search_raw"].section

_MOST_FATES = 8  # that are described
_MOST_LISTED = 5  # pulses of one fate
_MOST_PASSING = 5
_MOST_POINTINGS = 3  # whose coverage is described
_NOISE_SNR = 6.5  # the brightest of a thousand million samples of noise is fainter
_INDENT = "  "


def search_command(inputs: Iterable[Path], out: Path, settings: Settings, is_raw: bool = False) -> str:
    """The command that searches with these settings. Files that have gone are left out of them."""
    plain = vars(Settings(preset=settings.preset)) | {"preset": DEFAULTS.preset}
    values = {}
    for name, value in chosen_values(settings).items():
        if OPTIONS[name].takes.is_path and value:
            value = _still_there(value)
        is_relevant = name not in _NOT_REPEATED and (is_raw or OPTIONS[name].section != _OF_RAW_SEARCH)
        if is_relevant and value != plain[name]:
            values[name] = value
    return command("search", *inputs, "-o", out, *flags_of(values))


def flags_of(values: Mapping[str, Any]) -> list[str | Path]:
    """Spell settings as flags. One that is None is left to its default."""
    words: list[str | Path] = []
    for name, value in values.items():
        takes = OPTIONS[name].takes
        if takes.is_switch:
            words.append(flag_of(name if value else f"no_{name}"))
        elif value is not None:
            items = value if isinstance(value, tuple) else [value]
            words += [flag_of(name), *(Path(item) if takes.is_path else _plain(item) for item in items)]
    return words


def command(*words: str | Path) -> str:
    """Join the words that follow `sps`."""
    return " ".join(["sps", *map(_quoted, words)])


def unused_beside(folder: Path) -> Path:
    """A new folder's name, so that a second search replaces nothing."""
    if folder.name in ("", ".."):
        folder = folder.resolve()
    count = 2
    while os.path.lexists(new := folder.parent / f"{folder.name}-{count}"):
        count += 1
    return new


def _still_there(paths: str | tuple[str, ...]) -> str | tuple[str, ...] | None:
    if isinstance(paths, tuple):
        return tuple(path for path in paths if _still_there(path))
    return paths if paths == NO_MASK or os.path.exists(paths) else None  # noqa: PTH110 (which never raises)


def _plain(value: object) -> str:
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _quoted(word: str | Path) -> str:
    text = str(word)
    if isinstance(word, Path) and text.startswith("-"):  # it would be taken for a flag
        text = f"./{text}"
    if text.isprintable():
        return shlex.quote(text)
    # Control characters must neither reach the terminal nor be lost. Bash and zsh read this form.
    spelled = (
        chr(byte) if bytes([byte]).isalnum() or byte in b"/._-" else f"\\x{byte:02x}" for byte in os.fsencode(text)
    )
    return f"$'{''.join(spelled)}'"


def explain(found: Result | Survey, path: Path, question: Question) -> str:
    """Say what became of the events at a DM and time. `path` is the folder or store, as the user named it."""
    if store_of(path).name != STORE_NAME and isinstance(found, Result):
        found = replace(found, folder=None)  # any sps.h5 beside it is another file
    return "\n".join(_Answer(found, path, question).lines())


class _Answer:
    def __init__(self, found: Result | Survey, path: Path, question: Question) -> None:
        self._found, self._path, self._question = found, path, question
        self._pointing = cache(partial(pointing_at, found))  # for the few that are described
        self._searched: list[int] = []  # the pointings that can be read, and that have the beam

    def lines(self) -> Iterator[str]:
        peaking, passing = self._matches()
        question = self._question
        where = f"DM {question.dm:g} ± {question.dm_error:.3g}"
        if question.time is not None:
            where += f" and {question.time:.10g} ± {question.time_error:g} s"
        if question.beam is not None:
            where += f" in beam {escape_controls(question.beam)}"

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
        # What has swallowed the events matters only if it is brighter than what is left.
        passing = passing[passing["snr"] > peaking["snr"].max(initial=-np.inf)]
        if len(peaking) and len(passing):
            yield "Brighter pulses that peak elsewhere have events there too. They are marked with *."
        yield from self._fates(np.concatenate([peaking, passing]), passing if len(peaking) else passing[:0])

    def _matches(self) -> tuple[Table, Table]:
        """All the pulses that peak there, and the brightest of those that only have events there."""
        peaking, passing = [np.zeros(0, MATCH)], np.zeros(0, MATCH)
        for place in range(len(self._found.totals)):
            try:
                pointing = pointing_at(self._found, place)
                if self._question.beam not in (None, *pointing.result.beams):
                    continue
                own, others = pulses_at(pointing, place, self._chunks(pointing), self._question)
                peaking.append(own)
                others = others[others["snr"] > own["snr"].max(initial=-np.inf)]
                reaching = list(islice(with_events_there(pointing, others, self._question), _MOST_PASSING))
            except InputError as error:
                if isinstance(self._found, Result):
                    raise
                warn(f"{error}; the answer leaves out this pointing")
                continue
            self._searched.append(place)
            passing = _brightest_first(np.concatenate([passing, np.array(reaching, MATCH)]))[:_MOST_PASSING]
        if not self._searched and self._question.beam is not None:
            raise SpsError(f"there is no beam named {self._question.beam!r}: use a name from the column `beam`")
        if not self._searched:
            raise SpsError(f"{self._path}: none of its pointings can be read")
        return np.concatenate(peaking), passing

    def _store(self, pointing: Numbered) -> Path:
        if pointing.survey is None:
            return store_of(self._path)
        totals = pointing.survey.totals
        return store_of(self._path).parent / str(totals["folder"][totals["name"] == pointing.name][0]) / STORE_NAME

    def _chunks(self, pointing: Numbered) -> Iterable[PulseTable]:
        if pointing.result.folder:
            return pulse_chunks(pointing.result.folder)
        return (pointing.result.read_beam(name).pulses for name in pointing.result.beams)

    def _new_folder(self) -> Path:
        store = store_of(self._path)
        return unused_beside(store.parent if store.name == STORE_NAME else store.with_suffix(""))

    def _coverage(self) -> Iterator[str]:
        for place in self._searched[:_MOST_POINTINGS]:
            pointing = self._pointing(place)
            lines, changes = describe_coverage(pointing.result, self._question)
            yield f"\nPointing {escape_controls(pointing.name)}" if pointing.survey else ""
            for line in lines:
                yield _paragraph(line, _INDENT * bool(pointing.survey))
            if changes and (files := original_files(pointing.result, self._question)):
                settings = replace(pointing.result.settings, **changes)
                yield "To search there:"
                yield _INDENT + search_command(files, self._new_folder(), settings, is_raw=True)
            elif changes:
                yield f"The store lacks those events. Run your search again {_in_words(changes)}."
        if len(self._searched) > _MOST_POINTINGS:
            yield f"\nFor any of the other {len(self._searched) - _MOST_POINTINGS:,} pointings, name its folder."

    def _fates(self, pulses: Table, marked: Table) -> Iterator[str]:
        """A paragraph for each thing that became of the pulses, the brightest first; and then what to do."""
        groups = _by_fate(_brightest_first(pulses))
        lost = [group[0] for group in groups[:_MOST_FATES] if not group["candidate"][0]]
        replays = {}
        for number in {int(pulse["pointing"]) for pulse in lost}:
            places = [self._place(pulse) for pulse in lost if pulse["pointing"] == number]
            replays[number] = Replay(self._pointing(number).result, places)

        remedies = []
        for group in groups[:_MOST_FATES]:
            best = group[0]
            pointing = self._pointing(int(best["pointing"]))
            fate = fate_of(best["rejection"], best["candidate"])
            yield f"\n{counted(len(group), 'pulse')} {fate}"
            yield from self._table(group[:_MOST_LISTED], marked)
            if not best["candidate"]:
                replay, place = replays[int(best["pointing"])], self._place(best)
                remedies.append(remedy_for(replay, place))
                reason = reason_for(replay, place, pointing)
                yield _paragraph(f"Pulse {self._id(best)}: {reason} {_advice(remedies[-1], best)}", _INDENT)
        if rest := sum(len(group) for group in groups[_MOST_FATES:]):
            yield f"\n{counted(rest, 'fainter pulse')} met other fates. To see them, give --time or --beam."

        yield ""
        if self._pointing(int(pulses["pointing"][0])).survey:
            yield "Pulses and candidates have the survey's numbers, which change when it gains a pointing."
        if store_of(self._path).name == STORE_NAME:
            yield "To see the brightest of each kind:"
            ids = [str(self._id(group[0])) for group in groups[:_MOST_FATES]]
            yield _INDENT + command("plot", store_of(self._path).parent, "--pulses", *ids)
        for pulse, remedy in zip(lost, remedies, strict=True):
            if remedy.makes_candidate or remedy.changes:
                yield from self._next_search(pulse, remedy)
                break

    def _next_search(self, pulse: Record, remedy: Remedy) -> Iterator[str]:
        pointing = self._pointing(int(pulse["pointing"]))
        result = pointing.result
        n_before = np.count_nonzero(result.pulses["beam"] == self._place(pulse).beam)
        cost = f"up to {counted(remedy.n_passed, 'pulse')} of its beam, in place of {n_before:,}"
        yield f"To keep pulse {self._id(pulse)}, search the stored events again (this accepts {cost}):"
        settings = replace(result.settings, **remedy.changes)
        yield _INDENT + search_command([self._store(pointing)], self._new_folder(), settings)

    def _table(self, pulses: Table, marked: Table) -> Iterator[str]:
        rows = [("pulse", "pointing", "beam", "time (s)", "DM", "S/N", "width (s)", "events")]
        for pulse in pulses:
            mark = "*" * any((marked["id"] == pulse["id"]) & (marked["pointing"] == pulse["pointing"]))
            names = map(escape_controls, (self._pointing(int(pulse["pointing"])).name, self._place(pulse).beam))
            numbers = "{time:.3f} {dm:.2f} {snr:.1f} {width:.4f} {n_events}".format_map(pulse).split()
            rows.append((f"{mark}{self._id(pulse)}", *names, *numbers))  # type: ignore[arg-type]
        columns = [column for column in zip(*rows, strict=True) if column[1]]
        columns = [tuple(cell.rjust(max(map(len, column))) for cell in column) for column in columns]
        for row in zip(*columns, strict=True):
            yield _INDENT + "  ".join(row)

    def _id(self, pulse: Record) -> int:
        return self._pointing(int(pulse["pointing"])).first_id + int(pulse["id"])

    def _place(self, pulse: Record) -> Place:
        summary = self._pointing(int(pulse["pointing"])).beam_of(int(pulse["id"]))
        return Place(summary.beam.name, int(pulse["id"]) - summary.first_pulse)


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
        return f"It would be in a candidate {_in_words(remedy.changes)}{caution}."
    if pulse["rejection"] == Rejection.ACCEPTED:
        return "No threshold would put it in a candidate."
    return f"It would be accepted {_in_words(remedy.changes)}, but only as a part of a brighter flash."


def _in_words(changes: Changes) -> str:
    given = " ".join(map(str, flags_of(changes)))
    dropped = " or ".join(flag_of(name) for name, value in changes.items() if value is None)
    parts = [f"with {given}"] * bool(given) + [f"without {dropped}"] * bool(dropped)
    return " and ".join(parts) or "by a new search"


def _paragraph(text: str, indent: str) -> str:
    return textwrap.fill(
        text, 118, initial_indent=indent, subsequent_indent=indent, break_on_hyphens=False, break_long_words=False
    )
