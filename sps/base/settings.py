"""Every setting of a search. Each field is at once a keyword of `sps.search`, a flag and a TOML key."""

import difflib
import math
import numbers
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

from sps.errors import SpsError

Check = Callable[[Any], Any]  # returns the value in its one canonical form, or raises ValueError
LOWEST_FREQUENCY = 10.0  # MHz, about where the ionosphere closes: a band that ends below it was given in GHz


class Option(NamedTuple):
    section: str
    metavar: str  # a word a value; "X..." for a list; empty for a switch
    help: str
    check: Check


def _number(low: float = 0, high: float = math.inf, *, above: bool = False) -> Check:
    def check(value: Any) -> float:
        if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
            raise ValueError("should be a number")
        try:
            number = float(value)
        except (ValueError, OverflowError):
            raise ValueError("should be a number") from None
        if not (low < number <= high if above else low <= number <= high):
            limit = f"above {low:g}" if above else f"{low:g} or more"
            raise ValueError(f"should be {limit}" + (f", and at most {high:g}" if high < math.inf else ""))
        return number

    return check


def _count(low: int = 0) -> Check:
    def check(value: Any) -> int:
        if not (number := _number(low, 1e9)(value)).is_integer():
            raise ValueError("should be a whole number")
        return int(number)

    return check


def _choice(*names: str) -> Check:
    def check(value: Any) -> str:
        if str(value).lower() not in names:
            raise ValueError(f"should be one of {', '.join(names)}")
        return str(value).lower()

    return check


def _list_of(item: Check) -> Check:
    def check(value: Any) -> tuple[Any, ...]:
        several = isinstance(value, Iterable) and not isinstance(value, str)
        return tuple(map(item, value if several else [value]))

    return check


def _range(item: Check) -> Check:
    def check(value: Any) -> tuple[float, ...]:
        ends = sorted(_list_of(item)(value))
        if len(ends) != 2 or ends[0] == ends[1]:
            raise ValueError("should be two different numbers")
        return tuple(ends)

    return check


def _band(value: Any) -> tuple[float, ...]:
    low, high = _range(_number(above=True))(value)
    if not (low >= 1 and LOWEST_FREQUENCY <= high <= 1e6):
        raise ValueError("should be in MHz")
    return low, high


def _position(value: Any) -> tuple[float, float]:
    from sps.base.sky import Position

    angles = _list_of(lambda angle: angle if isinstance(angle, str) else _number(-360, 720)(angle))(value)
    if len(angles) != 2:
        raise ValueError("should be an RA and a Dec")
    ra, dec = Position.parse(*angles)
    return ra, dec


def _path(value: Any) -> str:
    if not isinstance(value, str | os.PathLike):
        raise ValueError("should be a path")
    return str(os.fspath(value))


def _switch(value: Any) -> bool:
    if value not in (True, False):
        raise ValueError("should be true or false")
    return bool(value)


def _option(section: str, default: Any, metavar: str, check: Check, help: str) -> Any:
    return field(default=default, metadata={"option": Option(section, metavar, help, check)})


_DATA, _METHOD, _PULSES = "the observation", "method", "pulses"
_BEAMS, _CANDIDATES, _RUN = "comparison between beams", "candidates", "running"
_SOURCES, _PLOTS = "periods and known sources", "plots"
_POSITIVE, _SIGNED = _number(0, 1e9, above=True), _number(-math.inf)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to search. A tolerance left at None comes from the preset: `paper` fixes it, `auto` scales it."""

    band: tuple[float, float] | None = _option(
        _DATA,
        None,
        "LO HI",
        _band,
        "lowest and highest channel centre in MHz, where no .inf gives them",
    )
    position: tuple[float, float] | None = _option(
        _DATA, None, "RA DEC", _position, "sexagesimal or degrees, where no .inf gives them"
    )
    inf: str | None = _option(_DATA, None, "FILE", _path, "the .inf to use, in place of any beside the events")
    dm_range: tuple[float, float] | None = _option(
        _DATA, None, "LO HI", _range(_SIGNED), "keep only the events between these DMs"
    )
    time_range: tuple[float, float] | None = _option(
        _DATA, None, "LO HI", _range(_SIGNED), "keep only the events between these times, in seconds"
    )
    raw: tuple[str, ...] = _option(
        _DATA, (), "PATH...", _list_of(_path), "filterbank or PSRFITS files, or folders (default: beside the events)"
    )
    mpi_block: int | None = _option(
        _DATA, None, "SAMPLES", _count(1), "put back the start that mpiprepsubband dropped, given its read block"
    )
    mpi_calls: tuple[float, ...] = _option(
        _DATA,
        (),
        "DM...",
        _list_of(_POSITIVE),
        "lodm + numdms x dmstep of each of its calls (default: the LOTAAS plan)",
    )

    preset: str = _option(
        _METHOD,
        "auto",
        "auto|paper",
        _choice("auto", "paper"),
        "scale tolerances to the data, or use the published ones",
    )
    classifier: str = _option(
        _METHOD,
        "model",
        "model|filters|none",
        _choice("model", "filters", "none"),
        "what tells pulses from interference: the trees, the rules that need no training, or neither",
    )
    model: str | None = _option(_METHOD, None, "FILE", _path, "a model from `sps train` (default: the shipped one)")
    min_score: float | None = _option(
        _METHOD, None, "P", _number(0, 1), "lowest score of an accepted pulse (default: the model's threshold)"
    )
    neighbours: bool = _option(_METHOD, True, "", _switch, "auto: score each pulse alone, not with others at its DM")

    min_event_snr: float = _option(_PULSES, 0.0, "SNR", _number(), "ignore events fainter than this")
    link_time: float | None = _option(
        _PULSES, None, "SECONDS", _POSITIVE, "friends are this close in time (paper: 0.03; auto: by their widths)"
    )
    link_trials: int = _option(_PULSES, 20, "N", _count(), "friends are this many DM trials apart at most")
    prominence: float = _option(
        _PULSES, 3.0, "SNR", _number(), "auto: a peak this far above its saddle is a pulse of its own"
    )
    min_events: int | None = _option(
        _PULSES, None, "N", _count(1), "fewest events in a pulse (paper: 5; auto: 5, where the DM grid allows as many)"
    )
    min_snr: float = _option(_PULSES, 6.5, "SNR", _number(), "lowest S/N of a pulse")
    min_dm: float | None = _option(_PULSES, None, "DM", _SIGNED, "lowest DM of a pulse (paper: 3; auto: 2)")

    compare_dm: float | None = _option(
        _BEAMS, None, "DM", _POSITIVE, "full DM window in other beams (paper: 0.4; auto: by the pulse's width)"
    )
    compare_widths: float = _option(_BEAMS, 4.0, "N", _POSITIVE, "full time window in other beams, in pulse widths")
    compare_snr: float = _option(
        _BEAMS, 0.5, "RATIO", _number(), "another beam sees a pulse if it has more than this share of its S/N"
    )
    max_beams: int = _option(_BEAMS, 4, "N", _count(), "reject a pulse seen in more non-adjacent beams than this")

    candidate_dm: float | None = _option(
        _CANDIDATES, None, "DM", _POSITIVE, "DM half-span of a candidate (paper: 0.3; auto: by its pulses' widths)"
    )
    single_snr: float = _option(_CANDIDATES, 10.0, "SNR", _number(), "S/N that a candidate of one pulse must exceed")
    multiple_snr: float = _option(
        _CANDIDATES, 16.0, "SNR", _number(), "cumulative S/N that a candidate of several pulses must exceed"
    )
    max_chance: float = _option(
        _CANDIDATES,
        0.01,
        "P",
        _number(0, 1, above=True),
        "auto: faint pulses must be this unlikely to share a DM by chance",
    )
    raw_pulses: int = _option(
        _CANDIDATES, 20, "N", _count(1), "how many of a candidate's brightest pulses to check in the raw data"
    )

    max_period_fap: float = _option(
        _SOURCES, 0.01, "P", _number(0, 1, above=True), "report a period if its false-alarm probability is below this"
    )
    look_back: bool = _option(_SOURCES, True, "", _switch, "auto: recover no weaker pulses by their DM and phase")
    catalogue: str | None = _option(
        _SOURCES, None, "FILE", _path, "psrcat.db, psr_catalog.txt or a CSV (default: from $PSRCAT_FILE or $PRESTO)"
    )
    beam_size: float | None = _option(
        _SOURCES,
        None,
        "DEGREES",
        _number(0, 180, above=True),
        "full width of a beam at half power (default: from the input, else that of a 64 m dish)",
    )

    plots: bool = _option(_PLOTS, True, "", _switch, "draw no plots")
    plot_format: str = _option(
        _PLOTS, "png", "png|pdf", _choice("png", "pdf"), "pdf adds files with a page for each of the 5 brightest pulses"
    )
    max_sheets: int = _option(_PLOTS, 50, "N", _count(), "draw this many candidates at most; the tables list all")
    max_beam_sheets: int = _option(_PLOTS, 10, "N", _count(), "and this many of one beam")

    jobs: int | None = _option(
        _RUN, None, "N", _count(1), "local workers (default: the cores that this process may use)"
    )
    scheduler: str | None = _option(
        _RUN, None, "ADDRESS", _path, "a Dask scheduler, or its scheduler file, whose workers do the work"
    )

    def __post_init__(self) -> None:
        for spec in fields(self):
            value = getattr(self, spec.name)
            if value is None:
                value = spec.default
            else:
                try:
                    value = OPTIONS[spec.name].check(value)
                except ValueError as error:
                    raise SpsError(f"{flag_of(spec.name)} {value!r:.60}: {error}") from None
            if value is None and self.preset == "paper":
                value = _PAPER.get(spec.name)
            object.__setattr__(self, spec.name, value)

    @property
    def auto(self) -> bool:
        return self.preset == "auto"


_PAPER = {"link_time": 0.03, "min_events": 5, "min_dm": 3.0, "compare_dm": 0.4, "candidate_dm": 0.3}
OPTIONS: dict[str, Option] = {spec.name: spec.metadata["option"] for spec in fields(Settings)}
DEFAULTS = Settings()


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")


def known_keys(values: Mapping[str, Any]) -> dict[str, Any]:
    """The values under their field names, however the keys were spelled. An unknown key is an error."""
    known = {}
    for key, value in values.items():
        name = key.lower().replace("-", "_")
        if name.startswith("no_") and name[3:] in OPTIONS and not OPTIONS[name[3:]].metavar:
            name, value = name[3:], not value if value in (True, False) else value
        if name not in OPTIONS:
            nearest = difflib.get_close_matches(name, OPTIONS, n=1, cutoff=0.4)
            raise SpsError(f"unknown setting {key!r}" + (f"; did you mean {nearest[0]!r}?" if nearest else ""))
        known[name] = value
    return known
