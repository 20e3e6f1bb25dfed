"""Every setting of a search. Each field is at once a keyword of `sps.search`, a flag and a TOML key."""

import difflib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

from sps.base import kinds
from sps.base.kinds import ValueType
from sps.errors import SpsError

NO_MASK = "none"


class Option(NamedTuple):
    """How one field of `Settings` is checked and explained."""

    section: str
    takes: ValueType
    help: str


class _FromPreset:
    """Marks a number that the preset filled in, so that it is dropped when the user chooses another preset."""


class _PresetFloat(float, _FromPreset):
    pass


class _PresetInt(int, _FromPreset):
    pass


def _option(section: str, default: Any, takes: ValueType, help: str) -> Any:
    return field(default=default, metadata={"option": Option(section, takes, help)})


_DATA, _METHOD, _PULSES = "the observation", "method", "pulses"
_BEAMS, _CANDIDATES, _RUN = "comparison between beams", "candidates", "running"
_SEARCH, _SOURCES, _PLOTS = "search of raw data", "periods and known sources", "plots"


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to search. A tolerance left at None comes from the preset: `paper` fixes it, `auto` scales it."""

    band: tuple[float, float] | None = _option(
        _DATA, None, kinds.BAND, "lowest and highest channel centre in MHz, where no .inf gives them"
    )
    position: tuple[float, float] | None = _option(
        _DATA, None, kinds.POSITION, "sexagesimal or degrees, where no .inf gives them"
    )
    inf: str | None = _option(_DATA, None, kinds.FILE, "the .inf to use, in place of any beside the events")
    dm_range: tuple[float, float] | None = _option(
        _DATA, None, kinds.DM_RANGE, "keep only the events between these DMs; of raw data, the DMs to search"
    )
    time_range: tuple[float, float] | None = _option(
        _DATA, None, kinds.TIME_RANGE, "keep only the events between these times, in seconds"
    )
    raw: tuple[str, ...] = _option(
        _DATA, (), kinds.PATHS, "filterbank or PSRFITS files, or folders (default: beside the events)"
    )
    mask: str | None = _option(
        _DATA, None, kinds.MASK, "the rfifind mask to use, in place of one found beside the raw data; or none"
    )
    ignore_channels: tuple[str, ...] = _option(
        _DATA,
        (),
        kinds.CHANNELS,
        "raw channels to leave out: numbers such as 0:15 100, counted from 0 at the lowest frequency;"
        " frequencies such as 1200:1210MHz; a 0 or 1 for each channel; or a file of these",
    )
    site: str | None = _option(
        _DATA, None, kinds.SITE, "the telescope: its name, or latitude,longitude,height in degrees and m"
    )
    time_reference: str = _option(
        _DATA, "auto", kinds.REFERENCE, "the frequency at which the events' times are measured"
    )
    clustered: str = _option(
        _DATA,
        "auto",
        kinds.choice("auto", "yes", "no", true="yes", false="no"),
        "whether each row of a table is a whole pulse, and not an event",
    )
    mpi_block: int | None = _option(
        _DATA, None, kinds.count(1, "SAMPLES"), "put back the start that mpiprepsubband dropped, given its read block"
    )
    mpi_calls: tuple[float, ...] = _option(
        _DATA, (), kinds.DMS, "lodm + numdms x dmstep of each of its calls (default: the LOTAAS plan)"
    )

    search_raw: bool = _option(
        _SEARCH, False, kinds.SWITCH, "search the raw data among the inputs, even if they hold events"
    )
    max_loss: float = _option(
        _SEARCH, 0.1, kinds.LOSS, "the greatest share of S/N that the DM plan may cost the narrowest pulse"
    )
    dm_plan: str | None = _option(
        _SEARCH, None, kinds.FILE, "a DM plan: rows of downsampling, first DM, step and trials, or another program's"
    )
    max_width: float = _option(
        _SEARCH, 1.0, kinds.SECONDS, "the widest boxcar; left at 1 s, it grows to 512 samples where those are longer"
    )
    coherent_dm: float | None = _option(
        _SEARCH, None, kinds.RECORDED_DM, "the DM at which each channel was coherently dedispersed (default: CHAN_DM)"
    )
    reference_dm: float | None = _option(
        _SEARCH, None, kinds.RECORDED_DM, "the DM at which the channels were already aligned (default: refdm)"
    )
    search_snr: float = _option(_SEARCH, 5.0, kinds.THRESHOLD, "lowest S/N of an event")
    band_parts: bool = _option(_SEARCH, True, kinds.SWITCH, "search only the whole band, not its parts too")

    preset: str = _option(
        _METHOD, "auto", kinds.choice("auto", "paper"), "scale tolerances to the data, or use the published ones"
    )
    classifier: str = _option(
        _METHOD,
        "model",
        kinds.choice("model", "filters", "none"),
        "what tells pulses from interference: the trees, the rules that need no training, or neither",
    )
    model: str | None = _option(_METHOD, None, kinds.FILE, "a model from `sps train` (default: the shipped one)")
    min_score: float | None = _option(
        _METHOD, None, kinds.SCORE, "lowest score of an accepted pulse (default: the model's threshold)"
    )
    neighbours: bool = _option(_METHOD, True, kinds.SWITCH, "auto: score each pulse alone, not with others at its DM")

    # The 2018 pipeline gave the defaults of link_trials, min_snr, compare_widths, compare_snr, max_beams, single_snr
    # and multiple_snr, and all of _PAPER. The defaults of prominence, max_chance and max_period_fap are our choices.
    min_event_snr: float = _option(_PULSES, 0.0, kinds.SNR, "ignore events fainter than this")
    link_time: float | None = _option(
        _PULSES, None, kinds.SECONDS, "events this close in time are linked (paper: 0.03; auto: by their widths)"
    )
    link_trials: int = _option(_PULSES, 20, kinds.count(), "linked events are this many DM trials apart at most")
    prominence: float = _option(_PULSES, 3.0, kinds.SNR, "auto: a peak this far above its saddle is a separate pulse")
    min_events: int | None = _option(
        _PULSES, None, kinds.count(1), "fewest events in a pulse (paper: 5; auto: 5, where the DM grid allows as many)"
    )
    min_snr: float = _option(_PULSES, 6.5, kinds.SNR, "lowest S/N of a pulse")
    min_dm: float | None = _option(_PULSES, None, kinds.DM, "lowest DM of a pulse (paper: 3; auto: 2)")

    compare_dm: float | None = _option(
        _BEAMS, None, kinds.DM_SPAN, "full DM window in other beams (paper: 0.4; auto: by the pulse's width)"
    )
    compare_widths: float = _option(_BEAMS, 4.0, kinds.WIDTHS, "full time window in other beams, in pulse widths")
    compare_snr: float = _option(
        _BEAMS, 0.5, kinds.RATIO, "another beam sees a pulse if it has more than this share of its S/N"
    )
    max_beams: int = _option(_BEAMS, 4, kinds.count(), "reject a pulse seen in more non-adjacent beams than this")

    candidate_dm: float | None = _option(
        _CANDIDATES, None, kinds.DM_SPAN, "DM half-span of a candidate (paper: 0.3; auto: by its pulses' widths)"
    )
    single_snr: float = _option(
        _CANDIDATES,
        _PresetFloat(10.0),
        kinds.SNR,
        "S/N that a lone pulse must exceed; left unset, a search of raw data goes lower, by --max-chance",
    )
    multiple_snr: float = _option(
        _CANDIDATES, 16.0, kinds.SNR, "cumulative S/N that a candidate of several pulses must exceed"
    )
    max_chance: float = _option(
        _CANDIDATES, 0.01, kinds.CHANCE, "auto: chance may give a candidate in this share of pointings"
    )
    raw_pulses: int = _option(
        _CANDIDATES, 20, kinds.count(1), "how many of a candidate's brightest pulses to check in the raw data"
    )

    max_period_fap: float = _option(
        _SOURCES, 0.01, kinds.CHANCE, "report a period if its false-alarm probability is below this"
    )
    look_back: bool = _option(_SOURCES, True, kinds.SWITCH, "auto: recover no weaker pulses by their DM and phase")
    catalogue: str | None = _option(
        _SOURCES, None, kinds.FILE, "psrcat.db, psr_catalog.txt or a CSV (default: from $PSRCAT_FILE or $PRESTO)"
    )
    beam_size: float | None = _option(
        _SOURCES,
        None,
        kinds.DEGREES,
        "full width of a beam at half power (default: from the input, else a 64 m dish's)",
    )

    plots: bool = _option(_PLOTS, True, kinds.SWITCH, "draw no plots")
    plot_format: str = _option(
        _PLOTS, "png", kinds.choice("png", "pdf"), "pdf adds files with a page for each of the 5 brightest pulses"
    )
    max_sheets: int = _option(_PLOTS, 50, kinds.count(), "draw this many candidates at most; the tables list all")
    max_beam_sheets: int = _option(_PLOTS, 10, kinds.count(), "draw this many candidates of one beam at most")

    jobs: int | None = _option(
        _RUN, None, kinds.count(1), "local workers (default: the cores that this process may use)"
    )
    scheduler: str | None = _option(
        _RUN, None, kinds.ADDRESS, "a Dask scheduler, or its scheduler file, whose workers do the work"
    )
    scratch: str | None = _option(
        _RUN,
        None,
        kinds.FOLDER,
        "where searched beams wait (default: in the output folder)",
    )

    def __post_init__(self) -> None:
        for spec in fields(self):
            value = getattr(self, spec.name)
            # `preset` is checked before the fields that it fills in, because it is declared before them.
            is_paper = self.preset == "paper"
            if value is None:
                value = _PAPER.get(spec.name, spec.default) if is_paper else spec.default
            elif not (isinstance(value, _FromPreset) and (is_paper or isinstance(spec.default, _FromPreset))):
                value = _checked(spec.name, value)
            object.__setattr__(self, spec.name, value)

    @property
    def auto(self) -> bool:
        """Whether tolerances are scaled to the data, and not those of the paper."""
        return self.preset == "auto"


def _checked(name: str, value: Any) -> Any:
    """Return a setting's value in its canonical form and unit, or raise an error that names its flag."""
    takes = OPTIONS[name].takes
    try:
        if takes in (kinds.SITE, kinds.CHANNELS):  # whose parts differ in their units
            return takes.check(value)
        return takes.check(kinds.without_units(value, takes.unit))
    except ValueError as error:
        shown = " ".join(f"{value!r:.60}".split())
        raise SpsError(f"{flag_of(name)} {shown}: {error}") from None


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
    """Return the values of the fields, without those that only the preset filled in."""
    return {name: value for name, value in vars(settings).items() if is_chosen(value)}


def is_chosen(value: object) -> bool:
    """Tell a field's value from a number that was only filled in."""
    return not isinstance(value, _FromPreset)


def stored_values(settings: Settings) -> dict[str, Any]:
    """Return the values of the fields, in a form that makes the same settings again once it has been through JSON."""
    return vars(settings) | ({} if is_chosen(settings.single_snr) else {"single_snr": None})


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
        if takes is kinds.CHANNELS:
            changed[name] = [change(item) if kinds.names_channel_file(item) else item for item in value]
        elif takes.is_path and takes.is_list:
            changed[name] = [change(path) for path in value]
        elif takes.is_path and not (takes is kinds.MASK and value == NO_MASK):
            changed[name] = change(value)
    return changed


def _parameters_section() -> str:
    """Describe every field, for `help(Settings)`."""
    text = "\n\nParameters\n----------\n"
    for spec in fields(Settings):
        option = OPTIONS[spec.name]
        kind = spec.type.__name__ if isinstance(spec.type, type) else spec.type
        unit = f", in {option.takes.unit}" if option.takes.unit else ""
        # The help of a switch that is on by default describes its --no- flag.
        lead = "if False, " if option.takes.is_switch and spec.default else ""
        text += f"{spec.name} : {kind}{unit}, default {spec.default!r}\n    {lead}{option.help}\n"
    return text


Settings.__doc__ = f"{Settings.__doc__}{_parameters_section()}"
