"""Put candidates in the order in which an astronomer would look at them, and say why in a few words.

Interference can have any S/N, so brightness earns few points. What interference seldom imitates earns more.
"""

from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from sps.base.result import Result
from sps.base.settings import Settings
from sps.base.tables import Array, Floats, Mask, Rows, Table, table_of, with_columns
from sps.physics import bow_tie_reach, is_near_dm_zero
from sps.sift.beams.compare import EVEN_SNR
from sps.sift.beams.layout import NEAR, simultaneous_sets
from sps.sift.lists.flashes import COINCIDENT_WIDTHS
from sps.sift.sources.chance import least_score
from sps.sift.sources.dm_groups import REPEATER
from sps.sift.sources.linking import describe, directions_of, recurring_dms, recurring_periods

# What is known for and against a candidate. `period_fap` is NaN if its pulses were not timed.
# `n_in_beam` counts the pulses of its best beam, and `n_timed` the sightings that gave a period together.
# `seen`, `absent` and `narrow_band` are the verdicts of the check in raw data.
EVIDENCE = np.dtype(
    [("score", "f8"), ("period_fap", "f8")]
    + [(name, "i8") for name in ("n_pulses", "n_in_beam", "n_pointings", "n_timed", "pattern")]
    + [(name, "?") for name in ("repeats", "undispersed", "seen", "absent", "narrow_band")]
)

# Points, of which one is worth a tenfold score. They are judgements, not probabilities; docs/method.md has the reasons.
_MOST_FOR_SCORE = 2.0
_PERIOD, _MARGINAL_PERIOD = 3.0, 1.0
_SEEN_IN_RAW_DATA = 2.0
_REPEATS = 1.0
_BEAM_PATTERN = 1.0  # for or against
_SEEN_AGAIN = 0.5
_UNDISPERSED = -1.0
_RECURS = -2.0
_FAILED_IN_RAW_DATA = -100.0  # outweighs all the rest together

_SIGMAS = 3.0  # by which a fitted DM must differ from 0
_HALF_POWER = 0.5  # a distant beam that has more of a pulse's S/N than this is not seeing it through a side lobe


class _BeamPattern(IntEnum):
    """What the other beams say of a candidate's brightest pulse."""

    SCATTERED = -1  # it is about as bright in a distant beam, with a gap between
    UNKNOWN = 0
    FADING = 1  # it is clearly fainter in a beam nearby, and bright in none that is distant


class _Reason(NamedTuple):
    """One thing that may count for a candidate, or against it."""

    holds: Mask
    points: float
    words: str  # `{}` stands for the candidate's count
    counts: Rows | None = None


def rank_candidates(result: Result, renumber: bool = True) -> Result:
    """Weigh the evidence for each of a pointing's candidates.

    Parameters
    ----------
    result : Result
        The candidates, with their periods and any check in raw data.
    renumber : bool
        Whether to put the candidates in the order of their evidence, with new ids. Their pulses follow them.

    Returns
    -------
    Result
        With the column `evidence` filled in.
    """
    if not len(result.candidates):
        return result
    order, words = weigh(evidence_of(result), describe(result, 0), result.settings)
    candidates = with_columns(result.candidates, evidence=words)
    if not renumber:
        return replace(result, candidates=candidates)
    new_ids = np.zeros(candidates["id"].max() + 1, np.int64)
    new_ids[candidates["id"][order]] = np.arange(1, len(order) + 1)
    return replace(
        result,
        candidates=with_columns(candidates[order], id=new_ids[candidates["id"][order]]),
        pulses=with_columns(result.pulses, candidate=new_ids[result.pulses["candidate"]]),
    )


def evidence_of(result: Result) -> Table:
    """Make an EVIDENCE row for each of a pointing's candidates."""
    candidates, settings = result.candidates, result.settings
    beyond_chance = candidates["score"] > least_score(len(result.beams), settings)
    n_in_beam = np.array([len(result.rows_of(candidate)) for candidate in candidates], int)
    return table_of(
        EVIDENCE,
        len(candidates),
        **{name: candidates[name] for name in ("score", "period_fap", "n_pulses")},
        n_in_beam=n_in_beam,
        n_pointings=1,
        pattern=_beam_patterns(result),
        repeats=(n_in_beam >= REPEATER) & beyond_chance,
        undispersed=may_be_undispersed(result),
        seen=candidates["raw_check"] == "seen",
        absent=candidates["raw_check"] == "absent",
        narrow_band=candidates["raw_check"] == "narrow-band",
    )


def may_be_undispersed(result: Result) -> Mask:
    """Tell whether DM 0 would fit each candidate's brightest pulse about as well as its DM does."""
    candidates = result.candidates
    sweep = np.array([result.store.summary(name).sweep for name in candidates["beam"].tolist()])
    is_fitted = np.isin(candidates["id"], result.pulses["candidate"][result.pulses["kind"] != ""])
    is_fitted &= np.array([result.store.summary(name).beam.from_raw for name in candidates["beam"].tolist()], bool)
    by_width = is_near_dm_zero(candidates["dm"], candidates["width"] / sweep)
    return np.where(is_fitted, candidates["dm"] < _SIGMAS * candidates["dm_error"], by_width)


def pooled(evidence: Table, source: Rows, leaders: Rows) -> Table:
    """Combine the EVIDENCE rows of sightings into one for each source.

    `leaders` are the rows of the sources' brightest sightings, and `source` is each sighting's place among them.
    What any sighting has in its favour counts. The raw data count against a source only if they fail every sighting.
    """
    sources = evidence[leaders]
    for name in ("score", "n_in_beam", "repeats", "seen"):
        np.fmax.at(sources[name], source, evidence[name])
    has_failed = evidence["absent"] | evidence["narrow_band"]
    has_passed = np.bincount(source[~has_failed], minlength=len(leaders)) > 0
    sources["absent"] &= ~has_passed
    sources["narrow_band"] &= ~has_passed
    return np.asarray(sources)


def weigh(evidence: Table, seen: Table, settings: Settings) -> tuple[Rows, Array]:
    """Rank candidates by their EVIDENCE and SIGHTING rows. Returns the rows best first, and each row's words."""
    reasons = _reasons(evidence, seen, settings)
    points = np.minimum(np.log10(1 + np.maximum(evidence["score"], 0)), _MOST_FOR_SCORE)
    for reason in reasons:
        points += reason.points * reason.holds
    if not settings.auto:  # the paper goes by cumulative S/N, which is then the score
        points = _FAILED_IN_RAW_DATA * (evidence["absent"] | evidence["narrow_band"])
    return np.lexsort((-seen["snr"], -evidence["score"], -points)), _in_words(reasons)


def _reasons(evidence: Table, seen: Table, settings: Settings) -> list[_Reason]:
    """List all that may be said of a candidate, in the order in which it is said."""
    directions = directions_of(seen)
    same_period = recurring_periods(seen, directions)
    # Much interference is periodic, so a period counts only where there is a DM and a place to go with it.
    periodic = np.isfinite(seen["period"]) & ~evidence["undispersed"] & (same_period == 0)
    is_sure = _beats_all_trials(evidence["period_fap"], settings)
    same_dm = recurring_dms(seen["dm"], evidence["n_in_beam"], directions)
    # A sure period clears a candidate of a DM that recurs, and a period that recurs is not counted against it twice.
    same_dm[(periodic & is_sure) | (same_period > 0)] = 0
    n_pulses, n_pointings, repeats = evidence["n_pulses"], evidence["n_pointings"], evidence["repeats"]
    n_timed, is_joint = evidence["n_timed"], evidence["n_timed"] > 0
    return [
        _Reason(periodic & is_sure & ~is_joint, _PERIOD, "periodic"),
        _Reason(periodic & is_sure & is_joint, _PERIOD, "periodic across {} sightings", n_timed),
        _Reason(periodic & ~is_sure & ~is_joint, _MARGINAL_PERIOD, "perhaps periodic"),
        _Reason(periodic & ~is_sure & is_joint, _MARGINAL_PERIOD, "perhaps periodic across {} sightings", n_timed),
        _Reason(repeats, _REPEATS, "repeats"),
        _Reason(~repeats & (n_pulses > 1), 0, "{} pulses", n_pulses),
        _Reason(n_pulses == 1, 0, "one pulse"),
        _Reason(evidence["seen"], _SEEN_IN_RAW_DATA, "seen in raw data"),
        _Reason(evidence["pattern"] == _BeamPattern.FADING, _BEAM_PATTERN, "fainter in nearby beams"),
        _Reason(n_pointings > 1, _SEEN_AGAIN, "in {} pointings", n_pointings),
        _Reason(evidence["pattern"] == _BeamPattern.SCATTERED, -_BEAM_PATTERN, "as bright in a distant beam"),
        _Reason(evidence["undispersed"], _UNDISPERSED, "DM 0 would fit"),
        _Reason(same_dm > 0, _RECURS, "DM recurs in {} directions", same_dm),
        _Reason(same_period > 0, _RECURS, "period recurs in {} directions", same_period),
        _Reason(evidence["absent"], _FAILED_IN_RAW_DATA, "absent from raw data"),
        _Reason(evidence["narrow_band"], _FAILED_IN_RAW_DATA, "narrow-band in raw data"),
    ]


def _beats_all_trials(fap: Floats, settings: Settings) -> Mask:
    """Tell whether each period would still pass if its chance allowed for all the candidates that were timed."""
    return np.asarray(fap * np.isfinite(fap).sum() < settings.max_period_fap)


def _in_words(reasons: list[_Reason]) -> Array:
    """For each candidate, say what speaks for it and then, after "but", what speaks against it."""
    said: list[list[str]] = [[] for _ in reasons[0].holds]
    is_doubted = np.zeros(len(said), bool)
    for holds, points, words, counts in reasons:
        for row in np.flatnonzero(holds).tolist():
            but = "but " if points < 0 and not is_doubted[row] else ""
            phrase = words if counts is None else words.format(counts[row])
            said[row].append(but + phrase)
        is_doubted |= holds & (points < 0)
    return np.array(["; ".join(parts) for parts in said], str)


def _beam_patterns(result: Result) -> Rows:
    """Give each candidate its _BeamPattern. Beams that are incoherent, or have no position, say nothing."""
    candidates = result.candidates
    patterns = np.zeros(len(candidates), int)
    in_several = np.flatnonzero(candidates["n_beams"] > 1)
    if not len(in_several):
        return patterns
    offsets, layout_of = _beam_offsets(result)
    order = np.argsort(result.pulses["candidate"], kind="stable")
    names, name_of = np.unique(result.pulses["beam"][order], return_inverse=True)
    beam = np.array([result.store.index(name) for name in names.tolist()], int)[name_of]
    owner, time, dm, snr, width = (
        result.pulses[name][order] for name in ("candidate", "aligned", "dm", "snr", "width")
    )
    for row in in_several.tolist():
        home = result.store.index(str(candidates["beam"][row]))
        number = candidates["id"][row]
        members = np.arange(*owner.searchsorted([number, number + 1]))
        best = members[np.argmax(snr[members] * (beam[members] == home))]
        others = members[(beam[members] != home) & (layout_of[beam[members]] == layout_of[home])]

        slack = COINCIDENT_WIDTHS * (width[others] + width[best])
        reach = bow_tie_reach(dm[others] - dm[best], result.store.summaries[home].sweep, slack)
        copies = others[abs(time[others] - time[best]) <= reach]
        copies = copies[np.argsort(-snr[copies], kind="stable")]
        lit_beams, brightest = np.unique(beam[copies], return_index=True)
        distance = np.hypot(*(offsets[lit_beams] - offsets[home]).T)
        patterns[row] = _beam_pattern(distance, snr[copies[brightest]] / snr[best])
    return patterns


def _beam_offsets(result: Result) -> tuple[Floats, Rows]:
    """Find each beam's offset in beam spacings, or NaN, and the number of its set of simultaneous beams."""
    beams = [summary.beam for summary in result.store.summaries]
    offsets, layout_of = np.empty((len(beams), 2)), np.empty(len(beams), int)
    for number, (members, layout) in enumerate(simultaneous_sets(beams)):
        offsets[members] = np.where(layout.placed[:, None], layout.offsets, np.nan)
        layout_of[members] = number
    return offsets, layout_of


def _beam_pattern(distance: Floats, snr_share: Floats) -> _BeamPattern:
    """Judge a pulse by the distance in spacings to each other beam that saw it, and the share of its S/N there."""
    is_near, is_distant = distance <= NEAR, distance > NEAR
    is_as_bright = snr_share >= EVEN_SNR
    has_gap = len(distance) < np.floor(distance)  # too few beams saw it to make even one line out to this beam
    if (is_distant & is_as_bright & has_gap).any():
        return _BeamPattern.SCATTERED
    if (is_near & ~is_as_bright).any() and not (is_distant & (snr_share > _HALF_POWER)).any():
        return _BeamPattern.FADING
    return _BeamPattern.UNKNOWN
