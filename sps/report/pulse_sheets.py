"""The subject of a sheet for any one pulse, rejected or not."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sps.base.result import Result
from sps.base.tables import (
    ACCEPTED,
    CANDIDATE,
    AcceptedTable,
    DmFlag,
    Record,
    as_printed,
    stacked,
    table_of,
    with_columns,
)
from sps.confirm.check import check_raw
from sps.confirm.clock import at_site, clock_of, reported
from sps.group.locate import lit_band
from sps.report.explain.pulse_ids import Numbered
from sps.report.explain.reasons import fate_of, reason_for
from sps.report.explain.replay import Place, Replay
from sps.report.sheet_data import Fate, Subject, accepted_in, subjects_of


def subjects_of_pulses(pointing: Numbered, local_ids: Sequence[int]) -> list[Subject]:
    """Gather what the sheets of some pulses need, and look for each in any raw data. Nothing that is stored changes."""
    result = pointing.result
    places = []
    for local_id in local_ids:
        summary = pointing.beam_of(local_id)
        places.append(Place(summary.beam.name, local_id - summary.first_pulse))
    replay = Replay(result, places)
    rows = [_row_of(pointing, replay, place) for place in places]
    ridges = np.concatenate([replay.pulse(place) for place in places])

    # Each pulse stands as a candidate of its own, for which there is already a way to the raw data and to a sheet.
    alone = _as_candidates(result, stacked(rows + _timekeepers(result, places, local_ids)))
    alone.candidates["dm_error"][: len(places)] = ridges["dm_bias"]
    flags = [DmFlag(flag).label for flag in ridges["dm_flag"].tolist()]
    flags += [""] * (len(alone.candidates) - len(flags))
    alone = replace(alone, candidates=with_columns(alone.candidates, dm_flag=flags))
    alone = check_raw(alone, result.settings.raw, rank=False)
    _keep_known_times(alone, result)

    subjects = subjects_of(alone, alone.candidates[: len(places)], 1)
    return [
        replace(subject, accepted=accepted_in(result, subject.summary), fate=_fate(pointing, replay, place, local_id))
        for subject, place, local_id in zip(subjects, places, local_ids, strict=True)
    ]


def _row_of(pointing: Numbered, replay: Replay, place: Place) -> AcceptedTable:
    """A pulse's ACCEPTED row, made now if it was rejected."""
    result = pointing.result
    summary = result.store.summary(place.beam)
    local_id = summary.first_pulse + place.row
    if pointing.accepted(local_id) is not None:
        return np.asarray(result.pulses[result.pulses["id"] == local_id])
    pulse = replay.pulse(place)
    columns = {name: pulse[name] for name in ("time", "aligned", "dm", "n_events")}
    columns |= {name: as_printed(pulse[name]) for name in ("snr", "width", "score")}
    columns["freq_low"], columns["freq_high"] = lit_band(pulse, summary.beam.inf.band)
    columns["mjd"] = clock_of(at_site(summary.beam, result.settings.site)).mjd(reported(pulse, summary.sweep))
    return table_of(ACCEPTED, 1, id=local_id, beam=[place.beam], **columns)


def _timekeepers(result: Result, places: Sequence[Place], local_ids: Sequence[int]) -> list[AcceptedTable]:
    """Each beam's pulse that the raw data showed best. A faint pulse cannot show by itself how to read its time."""
    seen = result.pulses[np.isfinite(result.pulses["raw_dm"]) & ~np.isin(result.pulses["id"], local_ids)]
    seen = seen[np.argsort(-seen["raw_snr"], kind="stable")]
    return [seen[seen["beam"] == name][:1] for name in dict.fromkeys(place.beam for place in places)]


def _as_candidates(result: Result, pulses: AcceptedTable) -> Result:
    ids = np.arange(1, len(pulses) + 1)
    columns = {name: pulses[name] for name in ("beam", "dm", "snr", "time", "mjd", "width")}
    return replace(
        result,
        candidates=table_of(CANDIDATE, len(pulses), id=ids, n_pulses=1, peak_snr=pulses["snr"], **columns),
        pulses=with_columns(pulses, candidate=ids),
        raw_sizes=dict.fromkeys(result.raw_files, ()),  # so that the files are read again
    )


def _keep_known_times(alone: Result, stored: Result) -> None:
    """A candidate's pulse that is too faint to see keeps the time that its brighter pulses gave it."""
    for pulse in alone.pulses:
        known = stored.pulses[(stored.pulses["id"] == pulse["id"]) & (stored.pulses["candidate"] > 0)]
        if len(known) and _is_unseen_in_same_files(pulse, alone, stored) and np.isfinite(known["raw_time"][0]):
            pulse["raw_time"], pulse["mjd"] = known["raw_time"][0], known["mjd"][0]


def _is_unseen_in_same_files(pulse: Record, alone: Result, stored: Result) -> bool:
    name = str(pulse["beam"])
    return bool(np.isnan(pulse["raw_dm"])) and alone.raw_files.get(name) == stored.raw_files.get(name)


def _fate(pointing: Numbered, replay: Replay, place: Place, local_id: int) -> Fate:
    rejection = int(replay.pulse(place)["rejection"][0])
    candidate_id = pointing.candidate_id(local_id)
    reason = "" if candidate_id else reason_for(replay, place, pointing)
    return Fate(pointing.first_id + local_id, fate_of(rejection, candidate_id), bool(rejection), reason, pointing.name)
