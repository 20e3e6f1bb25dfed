"""Why a pulse is in no candidate, in a sentence that sets what was measured against the limit."""

import math

import numpy as np

from sps.base.result import BeamResult
from sps.base.settings import Settings
from sps.base.tables import Kind, Record, Rejection
from sps.classify import filters
from sps.classify.classifier import model_for, with_model_for
from sps.classify.duplicates import find_duplicates
from sps.errors import SpsError
from sps.physics import NEAR_DM_ZERO
from sps.report.explain.replay import Replay
from sps.report.explain.selection import NumberedPointing, PulseAddress
from sps.report.summary import counted

# These sizes only limit the search for the brighter pulse that an answer names.
_LONGEST_FLASH = 1.5  # seconds
_MOST_PARENTS = 200  # the brighter pulses nearest in time

_RIVALS = {
    Kind.IMPULSE: "an undispersed impulse",
    Kind.CARRIER: "an undispersed signal in a narrow band",
    Kind.CHIRP: "a linear or rising chirp",
    Kind.STEP: "a step in the level",
}


def fate_of(rejection: int, candidate_id: int) -> str:
    """Say in a few words what became of a pulse."""
    if rejection != Rejection.ACCEPTED:
        return f"rejected: {Rejection(rejection).label}"
    return f"in candidate {candidate_id}" if candidate_id else "accepted, but in no candidate"


def reason_for(replay: Replay, address: PulseAddress, pointing: NumberedPointing) -> str:
    """Give the grounds on which a pulse is in no candidate."""
    beam, settings = replay.beam(address.beam), replay.result.settings
    pulse = beam.pulses[address.row]
    match Rejection(pulse["rejection"]):
        case Rejection.RIVAL:
            return (
                f"In the raw data, {_RIVALS[Kind(pulse['kind'])]} explains it as well as a dispersed burst, or better."
            )
        case Rejection.DUPLICATE if pulse["kind"] == Kind.WING:
            return "Nothing is left of it in the raw data once the brighter signals that cross its track are masked."
        case Rejection.LOW_SNR if pulse["kind"] == Kind.NOISE:
            return f"A fit in the raw data finds only S/N {pulse['snr']:.1f} there, which is taken for noise."
        case Rejection.LOW_SNR | Rejection.FEW_EVENTS if beam.events.fits is not None and not pulse["kind"]:
            return f"Its S/N of {pulse['snr']:.4g} is too far below --min-snr ({settings.min_snr:g}) to trigger a fit."
        case Rejection.ACCEPTED:
            return _no_candidate(replay, address, pointing)
        case Rejection.FEW_EVENTS:
            needed = settings.min_events or min(filters.FEWEST_EVENTS, len(beam.events.trials))
            return f"It has {counted(int(pulse['n_events']), 'event')}, and --min-events is {needed}."
        case Rejection.LOW_SNR:
            return f"Its S/N is {pulse['snr']:.4g}, and --min-snr is {settings.min_snr:g}."
        case Rejection.LOW_DM:
            lowest = filters.LOWEST_DM if settings.min_dm is None else settings.min_dm
            return f"Its DM is {pulse['dm']:g}, and --min-dm is {lowest:g}."
        case Rejection.MODEL:
            return _low_score(replay, address)
        case Rejection.DUPLICATE:
            first_id = pointing.first_id + replay.result.store.summary(address.beam).first_pulse
            return _duplicate(beam, address.row, first_id)
        case Rejection.MANY_BEAMS:
            return _many_beams(replay, address)
        case Rejection.OUT_OF_RANGE:
            return _out_of_range(pulse, settings)
        case Rejection.FILTERED_2018:
            return "The verdict is from the database of SpS 1.0, which does not say why."
    return _broken_rule(beam, address.row)


def _out_of_range(pulse: Record, settings: Settings) -> str:
    sentences = []
    for word, name, limits in (("DM", "dm", settings.dm_range), ("time", "time", settings.time_range)):
        if limits and not limits[0] <= pulse[name] <= limits[1]:
            sentences.append(f"Its {word} is {pulse[name]:g}, and --{name}-range is {limits[0]:g} to {limits[1]:g}.")
    return " ".join(sentences) or f"Its fit leads to DM {pulse['dm']:g}, which is below the DMs that were searched."


def _no_candidate(replay: Replay, address: PulseAddress, pointing: NumberedPointing) -> str:
    """Say why an accepted pulse is in no candidate, by the tests that its DM group failed."""
    settings = replay.result.settings
    pulses = replay.beam(address.beam).pulses.copy()
    # The faint pulses that a period brought back were still rejected when the DM groups were made.
    accepted = replay.result.pulses
    recovered_ids = accepted["id"][accepted["recovered"] & (accepted["beam"] == address.beam)]
    pulses["rejection"][recovered_ids - replay.result.store.summary(address.beam).first_pulse] = Rejection.LOW_SNR
    group = replay.dm_group(address, pulses, settings)
    if group.significant:
        return _outshone(replay, address, pointing)
    least = replay.least_lone_snr(address.beam, settings)
    limit = f"--single-snr is {settings.single_snr:g}"
    if least < settings.single_snr:
        limit = f"a lone burst needs {least:.3g} to be as rare in noise as --max-chance asks"
    if len(group.rows) == 1:
        return f"It is alone at its DM with S/N {group.snr:.4g}, and {limit}."
    pulses_there = f"The {len(group.rows):,} accepted pulses at its DM in its beam"
    if group.snr <= settings.multiple_snr:
        return f"{pulses_there} have a summed S/N of {group.snr:.4g}, and --multiple-snr is {settings.multiple_snr:g}."
    # The replayed score may be that of the brightest pulse alone, and not that of their sharing a DM.
    is_weighed = replay.beam(address.beam).beam.false_rate is None
    chance = f"{min(10**-group.score, 1):.2g}, and " if is_weighed else ""
    return (
        f"{pulses_there} could share it by chance ({chance}--max-chance is {settings.max_chance:g}),"
        f" and the brightest has S/N {group.peak_snr:.4g} ({limit})."
    )


def _outshone(replay: Replay, address: PulseAddress, pointing: NumberedPointing) -> str:
    """Say why a significant DM group made no candidate. In a list, a brighter row of the same flash can take it."""
    settings = replay.result.settings
    if replay.is_in_candidate(address, settings):
        return "It passes the tests of this version of sps."
    reason = "It is bright enough, but was taken for a part of a brighter flash"
    pulse, others = replay.pulse(address)[0], replay.result.pulses
    others = others[(others["snr"] > pulse["snr"]) & (abs(others["time"] - pulse["time"]) <= _LONGEST_FLASH)]
    if not len(others):
        return f"{reason}."
    peak = others[others["snr"].argmax()]
    fate = fate_of(Rejection.ACCEPTED, pointing.candidate_id(int(peak["id"])))
    where = f"S/N {peak['snr']:.1f} at DM {peak['dm']:g} and {peak['time']:.3f} s"
    return f"{reason}: see pulse {pointing.first_id + peak['id']}, with {where}, which is {fate}."


def _low_score(replay: Replay, address: PulseAddress) -> str:
    settings = replay.result.settings
    score = float(replay.pulse(address)["score"][0])
    measured = f"Its pulse score is {score:.2g}"
    if settings.min_score is not None:
        return f"{measured}, and --min-score is {settings.min_score:g}."
    try:
        # The store does not hold the threshold. Today's model is taken to be the same if it gives the same score.
        if math.isclose(replay.classified(address.beam, settings)["score"][address.row], score, rel_tol=1e-3):
            model = model_for(with_model_for(bool(replay.pulse(address)["kind"][0] != Kind.NONE), settings))
            return f"{measured}, and the model's threshold (--min-score) is {model.threshold:.3g}."
    except SpsError:
        pass
    return f"{measured}, under the threshold of a model that has since changed or gone."


def _duplicate(beam: BeamResult, row: int, first_id: int) -> str:
    """Name the brighter pulse of which this one was taken to be a part. `first_id` is that of the beam's first."""
    pulses = beam.pulses
    was_kept = np.isin(pulses["rejection"], [Rejection.ACCEPTED, Rejection.MANY_BEAMS, Rejection.DUPLICATE])
    was_kept[row] = False
    brighter = np.flatnonzero(was_kept & (pulses["snr"] >= pulses["snr"][row]))
    seconds_apart = abs(pulses["aligned"][brighter] - pulses["aligned"][row])
    brighter = brighter[np.argsort(seconds_apart)[:_MOST_PARENTS]]
    for other in brighter[np.argsort(-pulses["snr"][brighter], kind="stable")].tolist():
        if find_duplicates(pulses[[other, row]], beam.events.sweep)[1]:
            parent = pulses[other]
            where = f"DM {parent['dm']:g} and {parent['time']:.3f} s"
            return f"It lies in the wing of pulse {first_id + other}, which has S/N {parent['snr']:.1f} at {where}."
    return "It lies in the wing of a brighter pulse."


def _many_beams(replay: Replay, address: PulseAddress) -> str:
    """Count the other beams that saw a pulse. If they are few, it was their pattern that gave it away."""
    settings = replay.result.settings
    names, layout = replay.neighbours(address.beam)
    home = names.index(address.beam)
    threshold = settings.compare_snr * replay.pulse(address)["snr"]
    is_lit = (replay.snr_by_beam(address) > threshold) & ~layout.incoherent
    is_lit[home] = False
    n_distant = np.count_nonzero(is_lit & ~layout.adjacent[home])
    seen = f"Of {counted(len(names) - 1, 'other beam')}, {is_lit.sum()} saw it"
    seen += f" at over {settings.compare_snr:.0%} of its S/N"
    if layout.placed[home]:
        seen += f", {n_distant} of them distant"
    if n_distant <= settings.max_beams and replay.beam(address.beam).beam.clustered:
        return f"{seen}; but beams have rows at quite other DMs at that time, as interference has."
    if n_distant <= settings.max_beams:
        return f"{seen}; no source on the sky lights the beams so evenly (--max-beams is {settings.max_beams})."
    return f"{seen}, and --max-beams is {settings.max_beams}."


def _broken_rule(beam: BeamResult, row: int) -> str:
    """Say which of the rule filters rejected a pulse."""
    pulse = beam.pulses[row]
    lowest = NEAR_DM_ZERO * pulse["dm_unit"]
    if pulse["rejection"] == Rejection.UNDISPERSED and pulse["dm"] < lowest:
        return f"Its DM is {pulse['dm']:g}, and a pulse so wide needs {lowest:.3g} to be told from DM 0."
    try:
        return _by_shape(Rejection(pulse["rejection"]), beam.features[beam.features["pulse"] == row][0])
    except (IndexError, ValueError):  # An older version searched the beam, and measured other features.
        return "The store does not hold what was measured of its shape."


def _by_shape(reason: Rejection, shape: Record) -> str:
    """Set the feature that decided a rule against its limit. `shape` is the pulse's row of features."""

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
