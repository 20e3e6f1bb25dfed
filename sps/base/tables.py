"""The structured arrays that flow through the pipeline."""

from collections.abc import Iterable, Sequence
from enum import IntEnum
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]  # numbers or text of any kind
Table: TypeAlias = NDArray[np.void]  # a structured array; the names below say which
EventTable: TypeAlias = Table  # EVENT rows
PulseTable: TypeAlias = Table  # PULSE rows
AcceptedTable: TypeAlias = Table  # ACCEPTED rows
CandidateTable: TypeAlias = Table  # CANDIDATE rows
Record: TypeAlias = np.void  # one row of a table
Rows: TypeAlias = NDArray[np.integer[Any]]  # row numbers in a table
Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int32]  # row numbers, as the kernels take them
Mask: TypeAlias = NDArray[np.bool_]

# One threshold crossing. `time` is as the search reported it; `width` is the boxcar's, in seconds.
EVENT = np.dtype([("time", "f8"), ("dm", "f8"), ("snr", "f4"), ("width", "f4")])

# One DM trial. Its events are rows first:stop, and adding `shift` to their times aligns them.
TRIAL = np.dtype(
    [("dm", "f8"), ("step", "f8"), ("shift", "f8"), ("sample_time", "f8"), ("first", "i8"), ("stop", "i8")]
)

# What the input tells of the DM plan. A sample time that it does not tell is NaN.
PLAN = np.dtype([("dm", "f8"), ("sample_time", "f8")])

N_SUBBANDS = 128

# One channel, over all the time that was searched. `level` is its baseline in the samples' units, and `masked` the
# share of its samples that were missing or masked. The highest frequency comes first.
CHANNEL = np.dtype([("frequency", "f8"), ("level", "f4"), ("masked", "f4")])

# One span of time, in seconds from the start of the data, and the share of each subband that was missing or masked.
MASKED = np.dtype([("start", "f8"), ("stop", "f8"), ("share", "f4", (N_SUBBANDS,))])


def _columns(**kinds: str) -> list[tuple[str, str]]:
    """List the columns of a dtype from their names by type: `f8="time dm"` gives two of double precision."""
    return [(name, kind) for kind, names in kinds.items() for name in names.split()]


# A group of events. Its time, DM, S/N and width are its brightest event's; docs/store.md describes the rest.
PULSE = np.dtype(
    _columns(f8="time aligned dm mean_dm", f4="snr width dm_unit dm_step", i4="n_events")
    + _columns(f4="dm_low dm_high duration snr_low width_high drift drift_scatter width_kurtosis snr_kurtosis score")
    + _columns(u1="rejection")
    + _columns(f4="lit_share lit_slope dm_offset dm_bias", u1="dm_flag")  # from its ridge, if it is bright
    + _columns(f4="dm_error", u1="kind")  # from its fit, if it was fitted in raw data
)

# What the fit in the spectra made of a trigger, which is the brightest event of a group. docs/store.md has the columns.
FIT_FEATURES = (
    "over_impulse", "over_carrier", "over_chirp", "over_step", "impulse_sigmas", "chirp_sigmas",
    "fit_snr", "fit_share", "fit_sweep", "fit_tail", "fit_bend", "fit_patchiness", "fit_redness", "fit_masked",
    "fit_curve", "curve_sigmas",
)  # fmt: skip
FIT = np.dtype(
    _columns(f8="trigger_time trigger_dm", f4="trigger_width")
    + _columns(
        f8="time dm", f4="snr width dm_error dm_bias scattering freq_low freq_high lit_share lit_slope", u1="kind"
    )
    + _columns(f4=" ".join(["band_share", "modulation", *FIT_FEATURES]))
)

# The rows of pulses.csv and candidates.csv. New columns go at the end. Text is as wide as its longest value.
ACCEPTED = np.dtype(
    [
        ("id", "i8"),
        ("beam", "U1"),
        ("candidate", "i8"),
        ("time", "f8"),
        ("mjd", "f8"),
        ("dm", "f8"),
        ("snr", "f8"),
        ("width", "f8"),
        ("n_events", "i8"),
        ("score", "f8"),
        ("raw_time", "f8"),
        ("raw_snr", "f8"),
        ("aligned", "f8"),
        ("residual", "f8"),
        ("recovered", "?"),
        ("raw_dm", "f8"),
        ("raw_width", "f8"),
        ("modulation", "f8"),
        ("band_share", "f8"),
        ("freq_low", "f8"),
        ("freq_high", "f8"),
        ("kind", "U1"),
    ]
)
CANDIDATE = np.dtype(
    [
        ("id", "i8"),
        ("beam", "U1"),
        ("dm", "f8"),
        ("snr", "f8"),
        ("peak_snr", "f8"),
        ("n_pulses", "i8"),
        ("time", "f8"),
        ("mjd", "f8"),
        ("width", "f8"),
        ("score", "f8"),
        ("period", "f8"),
        ("period_error", "f8"),
        ("period_fap", "f8"),
        ("known_source", "U1"),
        ("dm_error", "f8"),
        ("n_beams", "i8"),
        ("n_recovered", "i8"),
        ("raw_check", "U1"),
        ("dm_flag", "U1"),
        ("freq_low", "f8"),
        ("freq_high", "f8"),
        ("evidence", "U1"),
        ("gl", "f8"),
        ("gb", "f8"),
        ("dm_galaxy", "f8"),
        ("known_dm", "f8"),
        ("known_period", "f8"),
        ("known_separation", "f8"),
        ("nearest_known", "U1"),
        ("beam_radius", "f8"),
        ("fit_ra", "f8"),
        ("fit_dec", "f8"),
        ("fit_major", "f8"),
        ("fit_minor", "f8"),
        ("fit_angle", "f8"),
        ("ra", "f8"),
        ("dec", "f8"),
        ("period_frame", "U1"),
        ("distance", "f8"),
        ("redshift_low", "f8"),
        ("redshift_high", "f8"),
        ("exposure", "f8"),
        ("rate", "f8"),
        ("rate_low", "f8"),
        ("rate_high", "f8"),
    ]
)


def _with_inserted(table: np.dtype[Any], after: str, columns: list[tuple[str, str]]) -> np.dtype[Any]:
    """Put some columns after the one named. Any of them that the table already has moves there."""
    others = [column for column in table.descr if column[0] not in dict(columns)]
    place = (table.names or ()).index(after) + 1
    return np.dtype(others[:place] + columns + others[place:])


# The same two tables for a survey. Its extra columns stay where a release put them, ahead of those that came later.
# `local_id` is a row's id in its pointing.
SURVEY_PULSE = _with_inserted(ACCEPTED, "band_share", _columns(U1="pointing", i8="local_id"))
SURVEY_CANDIDATE = _with_inserted(
    CANDIDATE, "raw_check", _columns(U1="pointing", i8="local_id n_pointings", f8="ra dec") + _columns(U1="also_in")
)
POINTING = np.dtype(
    _columns(U1="name folder", i8="n_beams n_clustered n_events n_pulses n_accepted n_recovered n_candidates")
)
BROADBAND = 0.7  # tuned: from this `band_share` on, the raw data overrule a narrower band that the events suggest
TOPOCENTRIC, BARYCENTRIC, UNKNOWN_FRAME = "topocentric", "barycentric", "unknown"  # the values of `period_frame`
NO_CANDIDATE = 0  # candidates count from 1


class DmFlag(IntEnum):
    """Why a pulse's DM may be far from its source's. The numbers are stored in files, so they never change."""

    NONE = 0
    HOLLOWED = 1  # the search took the blocks of time around its peak for interference, and dropped them
    PAST_LAST_TRIAL = 2  # its S/N is still rising at the highest DM that was searched
    HORN = 3  # it is hollowed, and what is left may be only a flank at a wrong DM

    @property
    def label(self) -> str:
        """The flag in words, as the table of candidates shows it."""
        return ("", "hollowed", "past last trial", "hollowed")[self]


class Kind(IntEnum):
    """What explains a pulse best in the raw data. The numbers are stored in files, so they never change."""

    NONE = 0  # it was not fitted
    BURST = 1  # dispersed, as what comes from the sky is
    IMPULSE = 2  # in a broad band at once, as a spark is
    CARRIER = 3  # in a narrow band at once, as a transmitter is
    CHIRP = 4  # swept linearly or upward, as a radar is
    STEP = 5  # a lasting change of level, as from a gain control or a noise diode
    WING = 6  # a brighter signal, seen at another DM or width: nothing is left once that is masked
    NOISE = 7  # the spectra show nothing there

    @property
    def label(self) -> str:
        """The kind in a word, as the table of pulses shows it."""
        return self.name.lower() if self else ""


class Rejection(IntEnum):
    """Why a pulse was removed: the values of a pulse's `rejection` column, and the keys of `Result.removed`.

    The numbers are stored in files, so they never change.

    Attributes
    ----------
    ACCEPTED
        The pulse was kept. This is 0.
    FEW_EVENTS, LOW_SNR, LOW_DM
        It failed the cut of `min_events`, `min_snr` or `min_dm`.
    UNDISPERSED
        DM 0 would fit it about as well.
    FLAT_SNR, OFF_PEAK, NARROW_BAND
        It broke a rule of the filters: its S/N does not fall with DM error, it lies on the flank of something
        brighter, or it lies on the track of a narrow-band signal.
    MODEL
        The model scored it under the threshold.
    DUPLICATE
        It lies on the ridge of a brighter accepted pulse, or is that pulse's other horn.
    MANY_BEAMS
        Distant beams saw it too.
    RIVAL
        In the raw data, a kind of interference explains it as well as a burst does. Its `kind` says which.
    OUT_OF_RANGE, FILTERED_2018
        It was fitted or stored, and lies outside `dm_range` or `time_range`; or it was stored by SpS 1.0, which had
        rejected it.
    """

    ACCEPTED = 0
    FEW_EVENTS = 1
    LOW_SNR = 2
    LOW_DM = 3
    UNDISPERSED = 4
    FLAT_SNR = 5
    OFF_PEAK = 6
    NARROW_BAND = 7
    MODEL = 8
    DUPLICATE = 9
    MANY_BEAMS = 10
    OUT_OF_RANGE = 11
    FILTERED_2018 = 12
    RIVAL = 13

    @property
    def label(self) -> str:
        """The reason in a few words, as summaries and plots show it."""
        return _LABELS[self]


_LABELS = {
    Rejection.ACCEPTED: "accepted",
    Rejection.FEW_EVENTS: "too few events",
    Rejection.LOW_SNR: "S/N too low",
    Rejection.LOW_DM: "DM too low",
    Rejection.UNDISPERSED: "consistent with DM 0",
    Rejection.FLAT_SNR: "S/N does not fall with DM error",
    Rejection.OFF_PEAK: "on the flank of something brighter",
    Rejection.NARROW_BAND: "on the track of a narrow-band signal",
    Rejection.MODEL: "interference, says the model",
    Rejection.DUPLICATE: "part of a brighter pulse",
    Rejection.MANY_BEAMS: "seen in distant beams",
    Rejection.OUT_OF_RANGE: "outside the range of DM or time",
    Rejection.FILTERED_2018: "rejected by SpS 1.0",
    Rejection.RIVAL: "interference, says the fit",
}


def lit_band_units(pulses: PulseTable | Record) -> Array:
    """Give each pulse's natural unit in the band that it lights: the DM error that smears it by its width."""
    return np.asarray(pulses["dm_unit"] / np.fmin(pulses["lit_share"], np.float32(1)))


def table_of(dtype: np.dtype[Any], size: int, /, **columns: ArrayLike) -> Table:
    """Make a table. Floats that `columns` leaves out are NaN, for unknown; the rest are zero or empty."""
    names = dtype.names or ()
    texts = {name: np.asarray(columns[name], str) for name in names if dtype[name].kind == "U" and name in columns}
    if texts:
        dtype = np.dtype([(name, texts[name].dtype if name in texts else dtype[name]) for name in names])
    table = np.zeros(size, dtype)
    for name in names:
        if name in columns:
            table[name] = columns[name]
        elif dtype[name].kind == "f":
            table[name] = np.nan
    return table


def columns_of(table: Table) -> dict[str, Array]:
    """Return a view of each column, by name."""
    return {name: table[name] for name in table.dtype.names or ()}


def with_columns(table: Table, /, **columns: ArrayLike) -> Table:
    """Copy a table, with other values in some columns. Unlike assignment, this never cuts text short."""
    if any(table.dtype[name].kind == "U" for name in columns_of(table).keys() & columns):
        return table_of(table.dtype, len(table), **columns_of(table) | columns)
    copy = copied(table)
    for name in columns_of(table).keys() & columns:
        copy[name] = columns[name]
    return copy


def with_new_columns(table: Table, dtype: np.dtype[Any]) -> Table:
    """Give a table of an earlier release the columns that it lacks, as unknown."""
    lacking = [column for column in dtype.descr if column[0] not in (table.dtype.names or ())]
    return table_of(np.dtype(table.dtype.descr + lacking), len(table), **columns_of(table)) if lacking else table


def copied(table: Table) -> Table:
    """Copy a table, several times faster than `table.copy()`, which goes field by field."""
    return np.ascontiguousarray(table).view(np.uint8).copy().view(table.dtype)


def joined(tables: Iterable[Table], dtype: np.dtype[np.void]) -> Table:
    """Concatenate tables as bytes, which is many times faster than field by field. A single table is not copied."""
    filled = [np.ascontiguousarray(table, dtype) for table in tables if len(table)]
    if len(filled) < 2:
        return filled[0] if filled else np.empty(0, dtype)
    return np.concatenate([table.view(np.uint8) for table in filled]).view(dtype)


def stacked(tables: Sequence[Table]) -> Table:
    """Concatenate tables, making each column of text as wide as the longest."""
    columns = {name: np.concatenate([table[name] for table in tables]) for name in tables[0].dtype.names or ()}
    return table_of(tables[0].dtype, sum(map(len, tables)), **columns)


def as_printed(values: Array) -> Floats:
    """Turn single-precision numbers into the short decimals that they stand for: 7.3, not 7.300000190734863."""
    wide = values.astype(np.float64)
    size = np.where(np.isfinite(wide) & (wide != 0), abs(wide), 1)
    scale = 10.0 ** (6 - np.floor(np.log10(size)))  # seven significant digits
    return np.asarray(np.round(wide * scale) / scale)
