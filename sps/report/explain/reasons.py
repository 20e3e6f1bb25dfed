"""Why a pulse is in no candidate, in a sentence that sets what was measured against the limit."""

import math

import numpy as np

from sps.base.result import BeamResult
from sps.base.tables import Record, Rejection
from sps.classify import filters
from sps.classify.classifier import model_for, with_model_for
from sps.classify.duplicates import find_duplicates
from sps.errors import SpsError
from sps.physics import NEAR_DM_ZERO
from sps.report.explain.replay import Place, Replay
from sps.report.explain.selection import Numbered
from sps.report.summary import counted

_LONGEST_FLASH = 1.5  # seconds
_MOST_PARENTS = 200  # brighter pulses, the nearest in time, that a duplicate is tried against


def fate_of(rejection: int, candidate_id: int) -> str:
    """Say in a few words what became of a pulse."""
    if rejection != Rejection.ACCEPTED:
        return f"rejected: {Rejection(rejection).label}"
    return f"in candidate {candidate_id}" if candidate_id else "accepted, but in no candidate"


def reason_for(replay: Replay, place: Place, pointing: Numbered) -> str:
    """Give the grounds on which a pulse is in no candidate."""
    beam, settings = replay.beam(place.beam), replay.result.settings
    pulse = beam.pulses[place.row]
    match Rejection(pulse["rejection"]):
        case Rejection.ACCEPTED:
            return _no_candidate(replay, place, pointing)
        case Rejection.FEW_EVENTS:
            needed = settings.min_events or min(filters.FEWEST_EVENTS, len(beam.events.trials))
            return f"It has {counted(int(pulse['n_events']), 'event')}, and --min-events is {needed}."
        case Rejection.LOW_SNR:
            return f"Its S/N is {pulse['snr']:.4g}, and --min-snr is {settings.min_snr:g}."
        case Rejection.LOW_DM:
            lowest = filters.LOWEST_DM if settings.min_dm is None else settings.min_dm
            return f"Its DM is {pulse['dm']:g}, and --min-dm is {lowest:g}."
        case Rejection.MODEL:
            return _low_score(replay, place)
        case Rejection.DUPLICATE:
            return _duplicate(beam, place.row, pointing.first_id + replay.result.store.summary(place.beam).first_pulse)
        case Rejection.MANY_BEAMS:
            return _many_beams(replay, place)
        case Rejection.OUT_OF_RANGE:
            ranges = [("DM", "dm", settings.dm_range), ("time", "time", settings.time_range)]
            return " ".join(
                f"Its {word} is {pulse[name]:g}, and --{name}-range is {limits[0]:g} to {limits[1]:g}."
                for word, name, limits in ranges
                if limits and not limits[0] <= pulse[name] <= limits[1]
            )
        case Rejection.FILTERED_2018:
            return "The verdict is from the database of SpS 1.0, which does not say why."
    return _broken_rule(beam, place.row)


def _no_candidate(replay: Replay, place: Place, pointing: Numbered) -> str:
    settings = replay.result.settings
    pulses = replay.beam(place.beam).pulses.copy()
    # The pulses that a period brought back came after the groups were made.
    first = replay.result.store.summary(place.beam).first_pulse
    recovered = replay.result.pulses[replay.result.pulses["recovered"] & (replay.result.pulses["beam"] == place.beam)]
    pulses["rejection"][recovered["id"] - first] = Rejection.LOW_SNR
    group = replay.dm_group(place, pulses, settings)
    if group.significant:
        return _outshone(replay, place, pointing)
    if len(group.rows) == 1:
        return f"It is alone at its DM with S/N {group.snr:.4g}, and --single-snr is {settings.single_snr:g}."
    pulses_there = f"The {len(group.rows):,} accepted pulses at its DM in its beam"
    if group.snr <= settings.multiple_snr:
        return f"{pulses_there} have a summed S/N of {group.snr:.4g}, and --multiple-snr is {settings.multiple_snr:g}."
    return (
        f"{pulses_there} could share it by chance ({min(10**-group.score, 1):.2g}, and --max-chance is"
        f" {settings.max_chance:g}), and the brightest has S/N {group.peak_snr:.4g} (--single-snr is"
        f" {settings.single_snr:g})."
    )


def _outshone(replay: Replay, place: Place, pointing: Numbered) -> str:
    """Why a DM group that is significant made no candidate."""
    settings = replay.result.settings
    if replay.is_in_candidate(place, settings):
        return "It passes the tests of this version of sps."
    reason = "It is bright enough, but was taken for a part of a brighter flash"
    pulse, others = replay.pulse(place)[0], replay.result.pulses
    others = others[(others["snr"] > pulse["snr"]) & (abs(others["time"] - pulse["time"]) <= _LONGEST_FLASH)]
    if not len(others):
        return f"{reason}."
    peak = others[others["snr"].argmax()]
    fate = fate_of(Rejection.ACCEPTED, pointing.candidate_id(int(peak["id"])))
    where = f"S/N {peak['snr']:.1f} at DM {peak['dm']:g} and {peak['time']:.3f} s"
    return f"{reason}: see pulse {pointing.first_id + peak['id']}, with {where}, which is {fate}."


def _low_score(replay: Replay, place: Place) -> str:
    settings = replay.result.settings
    score = float(replay.pulse(place)["score"][0])
    measured = f"Its pulse score is {score:.2g}"
    if settings.min_score is not None:
        return f"{measured}, and --min-score is {settings.min_score:g}."
    try:
        # The store does not hold the threshold. That of today's model counts only if this gives the same score.
        if math.isclose(replay.classified(place.beam, settings)["score"][place.row], score, rel_tol=1e-3):
            model = model_for(with_model_for(replay.result.store.summary(place.beam).beam.from_raw, settings))
            return f"{measured}, and the model's threshold (--min-score) is {model.threshold:.3g}."
    except SpsError:
        pass
    return f"{measured}, under the threshold of a model that has since changed or gone."


def _duplicate(beam: BeamResult, row: int, first_id: int) -> str:
    pulses = beam.pulses
    was_kept = np.isin(pulses["rejection"], [Rejection.ACCEPTED, Rejection.MANY_BEAMS, Rejection.DUPLICATE])
    brighter = np.flatnonzero(was_kept & (pulses["snr"] >= pulses["snr"][row]) & (np.arange(len(pulses)) != row))
    brighter = brighter[np.argsort(abs(pulses["aligned"][brighter] - pulses["aligned"][row]))[:_MOST_PARENTS]]
    for other in brighter[np.argsort(-pulses["snr"][brighter], kind="stable")].tolist():
        if find_duplicates(pulses[[other, row]], beam.events.sweep)[1]:
            parent = pulses[other]
            where = f"DM {parent['dm']:g} and {parent['time']:.3f} s"
            return f"It lies in the wing of pulse {first_id + other}, which has S/N {parent['snr']:.1f} at {where}."
    return "It lies in the wing of a brighter pulse."


def _many_beams(replay: Replay, place: Place) -> str:
    settings = replay.result.settings
    names, layout = replay.set_of(place.beam)
    home = names.index(place.beam)
    is_lit = (replay.snr_by_beam(place) > settings.compare_snr * replay.pulse(place)["snr"]) & ~layout.incoherent
    is_lit[home] = False
    n_distant = np.count_nonzero(is_lit & ~layout.adjacent[home])
    seen = f"Of {counted(len(names) - 1, 'other beam')}, {is_lit.sum()} saw it"
    seen += f" at over {settings.compare_snr:.0%} of its S/N"
    if layout.placed[home]:
        seen += f", {n_distant} of them distant"
    if n_distant <= settings.max_beams and replay.beam(place.beam).beam.clustered:
        return f"{seen}; but beams have rows at quite other DMs at that time, as interference has."
    if n_distant <= settings.max_beams:
        return f"{seen}; no source on the sky lights the beams so evenly (--max-beams is {settings.max_beams})."
    return f"{seen}, and --max-beams is {settings.max_beams}."


def _broken_rule(beam: BeamResult, row: int) -> str:
    pulse = beam.pulses[row]
    lowest = NEAR_DM_ZERO * pulse["dm_unit"]
    if pulse["rejection"] == Rejection.UNDISPERSED and pulse["dm"] < lowest:
        return f"Its DM is {pulse['dm']:g}, and a pulse so wide needs {lowest:.3g} to be told from DM 0."
    try:
        return _by_shape(Rejection(pulse["rejection"]), beam.features[beam.features["pulse"] == row][0])
    except (IndexError, ValueError):  # an older search, which measured other features
        return "The store does not hold what was measured of its shape."


def _by_shape(reason: Rejection, shape: Record) -> str:
    def against(words: str, value: float, limit: float) -> str:
        return f"{words} {value:.0%} of its S/N, and the limit is {limit:.0%}."

    if reason == Rejection.UNDISPERSED:
        return against("At DM 0 it still has", shape["at_zero"], filters.AT_ZERO)
    if reason == Rejection.FLAT_SNR:
        level = max(shape["level_max_8"], shape["level_max_16"])
        return against("At a DM error that would smear it eightfold or more, it keeps", level, filters.STILL_BRIGHT)
    if reason == Rejection.OFF_PEAK and shape["top_near"] > filters.TOP_NEAR:
        return against("An event close to it has", shape["top_near"], filters.TOP_NEAR)
    if reason == Rejection.OFF_PEAK:
        return against("It lies in the wing of a peak that has", shape["wing_peak"], filters.WING_PEAK)
    on_track = shape["track_fill_max"] >= filters.TRACK_FILL
    if on_track and shape["tracks_share"] > filters.TRACKS_SHARE:
        return against("Narrow-band tracks through it account for", shape["tracks_share"], filters.TRACKS_SHARE)
    if on_track and shape["over_tracks"] < filters.OVER_TRACKS:
        left = shape["over_tracks"]
        return f"Less the narrow-band tracks through it, its S/N is {left:.1f}; it needs {filters.OVER_TRACKS}."
    in_line = shape["in_line"]
    return f"It is faint, and {in_line:.0f} other peaks lie in line with it; {filters.IN_LINE} make a carrier's track."
