"""Every setting of a search. Each field is at once a keyword of `sps.search`, a flag and a TOML key."""

import difflib
import math
import numbers
import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

from sps.base.units import DM_UNIT, in_unit
from sps.errors import SpsError

Check = Callable[[Any], Any]  # returns the value in its one canonical form, or raises ValueError
NO_MASK = "none"
LOWEST_FREQUENCY = 10.0  # MHz, about where the ionosphere closes: a band that ends below it was given in GHz


class ValueType(NamedTuple):
    """What a setting takes."""

    check: Check
    labels: tuple[str, ...]  # for --help, one for each value that follows the flag
    unit: str = ""
    is_list: bool = False  # any number of values, under one label
    is_path: bool = False
    is_switch: bool = False


class Option(NamedTuple):
    """How one field of `Settings` is checked and explained."""

    section: str
    takes: ValueType
    help: str


def _number(low: float = 0, high: float = math.inf, *, above: bool = False) -> Check:
    def check(value: Any) -> float:
        if isinstance(value, bool) or not isinstance(value, str | numbers.Real):
            raise ValueError("should be a number")
        try:
            number = float(value)
        except (ValueError, OverflowError):
            raise ValueError("should be a number") from None
        too_low = number <= low if above else number < low
        if too_low or not number <= high:  # which NaN is not
            limit = f"above {low:g}" if above else f"{low:g} or more"
            if high < math.inf:
                limit += f", and at most {high:g}"
            raise ValueError(f"should be {limit}")
        return number

    return check


def _count(low: int = 0, label: str = "N") -> ValueType:
    def check(value: Any) -> int:
        number = _number(low, 1e9)(value)
        if not number.is_integer():
            raise ValueError("should be a whole number")
        return int(number)

    return ValueType(check, (label,))


def _choice(*names: str, **spellings: str) -> ValueType:
    def check(value: Any) -> str:
        name = spellings.get(str(value).lower(), str(value).lower())
        if name not in names:
            raise ValueError(f"should be one of {', '.join(names)}")
        return name

    return ValueType(check, ("|".join(names),))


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

    if hasattr(value, "transform_to"):  # a SkyCoord, in any frame
        if not (getattr(value, "isscalar", False) and hasattr(value, "icrs")):
            raise ValueError("should be a SkyCoord of one position")
        value = value.icrs.ra.deg, value.icrs.dec.deg
    elif isinstance(value, str):  # both angles, as astropy and catalogues print them
        words = value.replace(",", " ").split()
        if len(words) in (2, 4, 6):
            value = " ".join(words[: len(words) // 2]), " ".join(words[len(words) // 2 :])
    angles = _list_of(lambda angle: angle if isinstance(angle, str) else _number(-360, 720)(angle))(value)
    if len(angles) != 2:
        raise ValueError("should be an RA and a Dec")
    ra, dec = Position.given(*angles)
    return ra, dec


def _site(value: Any) -> str:
    if hasattr(value, "geodetic"):  # an EarthLocation
        value = value.lat, value.lon, value.height
    if isinstance(value, list | tuple) and len(value) == 3:
        place = zip(value, ("degrees", "degrees", "m"), strict=True)
        return ",".join(repr(_SIGNED(in_unit(part, unit))) for part, unit in place)
    if not isinstance(value, str):
        raise ValueError("should be a name, or a latitude, a longitude and a height")
    return value


def _without_units(value: Any, unit: str) -> Any:
    """Convert a quantity, or several, to plain numbers in a setting's own unit."""
    if isinstance(value, list | tuple):
        return [in_unit(item, unit) for item in value]
    return in_unit(value, unit)


def _path(value: Any) -> str:
    if not isinstance(value, str | os.PathLike):
        raise ValueError("should be a path")
    return str(os.fspath(value))


def _channel_range(value: Any) -> str:
    """As PRESTO's -ignorechan takes them: numbers, and ranges that include both ends, with commas between."""
    text = str(value).strip()
    if not re.fullmatch(r"\d{1,7}([:-]\d{1,7})?(,\d{1,7}([:-]\d{1,7})?)*", text, re.ASCII):
        raise ValueError("should be channel numbers, or ranges such as 0:15")
    return text.replace("-", ":")


def _switch(value: Any) -> bool:
    if value not in (True, False):
        raise ValueError("should be true or false")
    return bool(value)


def _option(section: str, default: Any, takes: ValueType, help: str) -> Any:
    return field(default=default, metadata={"option": Option(section, takes, help)})


_DATA, _METHOD, _PULSES = "the observation", "method", "pulses"
_BEAMS, _CANDIDATES, _RUN = "comparison between beams", "candidates", "running"
_SEARCH, _SOURCES, _PLOTS = "search of raw data", "periods and known sources", "plots"

_POSITIVE = _number(0, 1e9, above=True)
_SIGNED = _number(-math.inf)
_SWITCH = ValueType(_switch, (), is_switch=True)
_FILE = ValueType(_path, ("FILE",), is_path=True)
_PATHS = ValueType(_list_of(_path), ("PATH",), is_list=True, is_path=True)
_SNR = ValueType(_number(), ("SNR",))
_THRESHOLD = ValueType(_number(3, 1e9), ("SNR",))  # any lower, and noise alone would fill the memory
_LOSS = ValueType(_number(0, 0.9, above=True), ("SHARE",))
_CHANCE = ValueType(_number(0, 1, above=True), ("P",))
_SCORE = ValueType(_number(0, 1), ("P",))
_RATIO = ValueType(_number(), ("RATIO",))
_DM = ValueType(_SIGNED, ("DM",), DM_UNIT)
_DM_SPAN = ValueType(_POSITIVE, ("DM",), DM_UNIT)
_DMS = ValueType(_list_of(_POSITIVE), ("DM",), DM_UNIT, is_list=True)
_DM_RANGE = ValueType(_range(_SIGNED), ("LO", "HI"), DM_UNIT)
_TIME_RANGE = ValueType(_range(_SIGNED), ("LO", "HI"), "s")
_SECONDS = ValueType(_POSITIVE, ("SECONDS",), "s")
_DEGREES = ValueType(_number(0, 180, above=True), ("DEGREES",), "degrees")
_BAND = ValueType(_band, ("LO", "HI"), "MHz")
_MASK = ValueType(_path, ("FILE|none",), is_path=True)
_CHANNELS = ValueType(_list_of(_channel_range), ("RANGE",), is_list=True)
_REFERENCE = _choice(
    "auto", "top", "centre", "bottom", "infinite", center="centre", inf="infinite", infinity="infinite"
)
_SITE = ValueType(_site, ("SITE",))
_POSITION = ValueType(_position, ("RA", "DEC"), "degrees")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to search. A tolerance left at None comes from the preset: `paper` fixes it, `auto` scales it."""

    band: tuple[float, float] | None = _option(
        _DATA, None, _BAND, "lowest and highest channel centre in MHz, where no .inf gives them"
    )
    position: tuple[float, float] | None = _option(
        _DATA, None, _POSITION, "sexagesimal or degrees, where no .inf gives them"
    )
    inf: str | None = _option(_DATA, None, _FILE, "the .inf to use, in place of any beside the events")
    dm_range: tuple[float, float] | None = _option(
        _DATA, None, _DM_RANGE, "keep only the events between these DMs; of raw data, the DMs to search"
    )
    time_range: tuple[float, float] | None = _option(
        _DATA, None, _TIME_RANGE, "keep only the events between these times, in seconds"
    )
    raw: tuple[str, ...] = _option(
        _DATA, (), _PATHS, "filterbank or PSRFITS files, or folders (default: beside the events)"
    )
    mask: str | None = _option(
        _DATA, None, _MASK, "the rfifind mask to use, in place of one found beside the raw data; or none"
    )
    ignore_channels: tuple[str, ...] = _option(
        _DATA, (), _CHANNELS, "raw channels to leave out, such as 0:15 100, counted from 0 at the lowest frequency"
    )
    site: str | None = _option(
        _DATA, None, _SITE, "the telescope: its name, or latitude,longitude,height in degrees and m"
    )
    time_reference: str = _option(_DATA, "auto", _REFERENCE, "the frequency at which the events' times are measured")
    clustered: str = _option(
        _DATA,
        "auto",
        _choice("auto", "yes", "no", true="yes", false="no"),
        "whether each row of a table is a whole pulse, and not an event",
    )
    mpi_block: int | None = _option(
        _DATA, None, _count(1, "SAMPLES"), "put back the start that mpiprepsubband dropped, given its read block"
    )
    mpi_calls: tuple[float, ...] = _option(
        _DATA, (), _DMS, "lodm + numdms x dmstep of each of its calls (default: the LOTAAS plan)"
    )

    search_raw: bool = _option(
        _SEARCH, False, _SWITCH, "search the raw data among the inputs, even if they hold events"
    )
    max_loss: float = _option(
        _SEARCH, 0.1, _LOSS, "the greatest share of S/N that the DM plan may cost the narrowest pulse"
    )
    dm_plan: str | None = _option(
        _SEARCH, None, _FILE, "your own DM plan, with the columns downsampling, first DM, step and trials"
    )
    max_width: float = _option(_SEARCH, 1.0, _SECONDS, "the widest boxcar")
    search_snr: float = _option(_SEARCH, 5.0, _THRESHOLD, "lowest S/N of an event")
    band_parts: bool = _option(_SEARCH, True, _SWITCH, "search only the whole band, not its halves and quarters too")

    preset: str = _option(
        _METHOD, "auto", _choice("auto", "paper"), "scale tolerances to the data, or use the published ones"
    )
    classifier: str = _option(
        _METHOD,
        "model",
        _choice("model", "filters", "none"),
        "what tells pulses from interference: the trees, the rules that need no training, or neither",
    )
    model: str | None = _option(_METHOD, None, _FILE, "a model from `sps train` (default: the shipped one)")
    min_score: float | None = _option(
        _METHOD, None, _SCORE, "lowest score of an accepted pulse (default: the model's threshold)"
    )
    neighbours: bool = _option(_METHOD, True, _SWITCH, "auto: score each pulse alone, not with others at its DM")

    # link_trials, min_snr, compare_widths, compare_snr, max_beams, single_snr and multiple_snr default to the values
    # of the 2018 pipeline, as does all of _PAPER. prominence and the two chances of 0.01 are this program's choices.
    min_event_snr: float = _option(_PULSES, 0.0, _SNR, "ignore events fainter than this")
    link_time: float | None = _option(
        _PULSES, None, _SECONDS, "friends are this close in time (paper: 0.03; auto: by their widths)"
    )
    link_trials: int = _option(_PULSES, 20, _count(), "friends are this many DM trials apart at most")
    prominence: float = _option(_PULSES, 3.0, _SNR, "auto: a peak this far above its saddle is a pulse of its own")
    min_events: int | None = _option(
        _PULSES, None, _count(1), "fewest events in a pulse (paper: 5; auto: 5, where the DM grid allows as many)"
    )
    min_snr: float = _option(_PULSES, 6.5, _SNR, "lowest S/N of a pulse")
    min_dm: float | None = _option(_PULSES, None, _DM, "lowest DM of a pulse (paper: 3; auto: 2)")

    compare_dm: float | None = _option(
        _BEAMS, None, _DM_SPAN, "full DM window in other beams (paper: 0.4; auto: by the pulse's width)"
    )
    compare_widths: float = _option(
        _BEAMS, 4.0, ValueType(_POSITIVE, ("N",)), "full time window in other beams, in pulse widths"
    )
    compare_snr: float = _option(
        _BEAMS, 0.5, _RATIO, "another beam sees a pulse if it has more than this share of its S/N"
    )
    max_beams: int = _option(_BEAMS, 4, _count(), "reject a pulse seen in more non-adjacent beams than this")

    candidate_dm: float | None = _option(
        _CANDIDATES, None, _DM_SPAN, "DM half-span of a candidate (paper: 0.3; auto: by its pulses' widths)"
    )
    single_snr: float = _option(_CANDIDATES, 10.0, _SNR, "S/N that a candidate of one pulse must exceed")
    multiple_snr: float = _option(
        _CANDIDATES, 16.0, _SNR, "cumulative S/N that a candidate of several pulses must exceed"
    )
    max_chance: float = _option(
        _CANDIDATES, 0.01, _CHANCE, "auto: faint pulses must be this unlikely to share a DM by chance"
    )
    raw_pulses: int = _option(
        _CANDIDATES, 20, _count(1), "how many of a candidate's brightest pulses to check in the raw data"
    )

    max_period_fap: float = _option(
        _SOURCES, 0.01, _CHANCE, "report a period if its false-alarm probability is below this"
    )
    look_back: bool = _option(_SOURCES, True, _SWITCH, "auto: recover no weaker pulses by their DM and phase")
    catalogue: str | None = _option(
        _SOURCES, None, _FILE, "psrcat.db, psr_catalog.txt or a CSV (default: from $PSRCAT_FILE or $PRESTO)"
    )
    beam_size: float | None = _option(
        _SOURCES,
        None,
        _DEGREES,
        "full width of a beam at half power (default: from the input, else a 64 m dish's)",
    )

    plots: bool = _option(_PLOTS, True, _SWITCH, "draw no plots")
    plot_format: str = _option(
        _PLOTS, "png", _choice("png", "pdf"), "pdf adds files with a page for each of the 5 brightest pulses"
    )
    max_sheets: int = _option(_PLOTS, 50, _count(), "draw this many candidates at most; the tables list all")
    max_beam_sheets: int = _option(_PLOTS, 10, _count(), "draw this many candidates of one beam at most")

    jobs: int | None = _option(_RUN, None, _count(1), "local workers (default: the cores that this process may use)")
    scheduler: str | None = _option(
        _RUN, None, ValueType(_path, ("ADDRESS",)), "a Dask scheduler, or its scheduler file, whose workers do the work"
    )
    scratch: str | None = _option(
        _RUN,
        None,
        ValueType(_path, ("DIR",), is_path=True),
        "where searched beams wait (default: in the output folder)",
    )

    def __post_init__(self) -> None:
        for spec in fields(self):
            value = getattr(self, spec.name)
            if value is None:
                value = spec.default
            else:
                takes = OPTIONS[spec.name].takes
                try:
                    if not (self.preset == "paper" and isinstance(value, _FromPreset)):
                        value = takes.check(value if takes is _SITE else _without_units(value, takes.unit))
                except ValueError as error:
                    raise SpsError(f"{flag_of(spec.name)} {value!r:.60}: {error}") from None
            if value is None and self.preset == "paper":
                value = _PAPER.get(spec.name)
            object.__setattr__(self, spec.name, value)

    @property
    def auto(self) -> bool:
        """Whether tolerances are scaled to the data, and not those of the paper."""
        return self.preset == "auto"


class _FromPreset:
    """Marks a number that a preset filled in, and that goes when another preset is chosen."""


class _PresetFloat(float, _FromPreset):
    pass


class _PresetInt(int, _FromPreset):
    pass


_PAPER = {
    "link_time": _PresetFloat(0.03),
    "min_events": _PresetInt(5),
    "min_dm": _PresetFloat(3.0),
    "compare_dm": _PresetFloat(0.4),
    "candidate_dm": _PresetFloat(0.3),
}
OPTIONS: dict[str, Option] = {spec.name: spec.metadata["option"] for spec in fields(Settings)}
DEFAULTS = Settings()


def chosen_values(settings: Settings) -> dict[str, Any]:
    """The values of the fields, less those that only the preset filled in."""
    return {name: value for name, value in vars(settings).items() if not isinstance(value, _FromPreset)}


def flag_of(name: str) -> str:
    """Spell a setting's name as a flag."""
    return "--" + name.replace("_", "-")


def known_keys(values: Mapping[str, Any]) -> dict[str, Any]:
    """Put the values under their field names, however the keys were spelled. An unknown key is an error."""
    known = {}
    for key, value in values.items():
        name = key.lower().replace("-", "_")
        if name.startswith("no_") and name[3:] in OPTIONS and OPTIONS[name[3:]].takes.is_switch:
            name = name[3:]
            if value in (True, False):
                value = not value
        if name not in OPTIONS:
            nearest = difflib.get_close_matches(name, OPTIONS, n=1, cutoff=0.4)
            raise SpsError(f"unknown setting {key!r}" + (f"; did you mean {nearest[0]!r}?" if nearest else ""))
        known[name] = value
    return known


def map_paths(change: Callable[[str], object], values: Mapping[str, Any]) -> dict[str, Any]:
    """Pick out the checked values that are paths, and apply a function to each path."""
    changed: dict[str, Any] = {}
    for name, value in values.items():
        takes = OPTIONS[name].takes
        if takes.is_path and not (takes is _MASK and value == NO_MASK):
            changed[name] = [change(path) for path in value] if takes.is_list else change(value)
    return changed


def _parameters_section() -> str:
    """Describe every field, for `help(Settings)`."""
    text = "\n\nParameters\n----------\n"
    for spec in fields(Settings):
        option = OPTIONS[spec.name]
        kind = spec.type.__name__ if isinstance(spec.type, type) else spec.type
        unit = f", in {option.takes.unit}" if option.takes.unit else ""
        lead = "if False, " if option.takes.is_switch and spec.default else ""
        text += f"{spec.name} : {kind}{unit}, default {spec.default!r}\n    {lead}{option.help}\n"
    return text


Settings.__doc__ = f"{Settings.__doc__}{_parameters_section()}"
