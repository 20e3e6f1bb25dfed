"""From the candidates of all a survey's pointings to its sources, linked and ranked."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sps.base.result import Result
from sps.base.settings import Settings
from sps.base.tables import SURVEY_CANDIDATE, Array, CandidateTable, Rows, Table, columns_of, stacked, table_of
from sps.sift.linking import describe, link
from sps.sift.ranking import evidence_of, pooled, weigh

_MOST_NAMED = 50  # other sightings of a source, in `also_in`


class Sightings(NamedTuple):
    """The little that a survey keeps of its pointings: a row of each table for each candidate."""

    candidates: CandidateTable
    places: Table  # SIGHTING rows
    evidence: Table  # EVIDENCE rows


def sightings_in(result: Result, pointing: int) -> Sightings:
    """Take what is needed from one pointing, the survey's `pointing`-th."""
    return Sightings(result.candidates, describe(result, pointing), evidence_of(result))


def survey_sources(
    by_pointing: Sequence[Sightings], names: Array, settings: Settings, old_ids: Rows | None = None
) -> tuple[Table, Rows]:
    """Make a row for each source, best first, from its brightest sighting. Also returns each sighting's source's id.

    With `old_ids`, those are the ids: the sightings are neither linked nor ranked again.
    """
    candidates, places, evidence = (stacked(tables) for tables in zip(*by_pointing, strict=True))
    _, source = np.unique(link(places) if old_ids is None else old_ids, return_inverse=True)
    by_source = np.lexsort((-candidates["snr"], source))
    members = np.split(by_source, np.flatnonzero(np.diff(source[by_source])) + 1) if len(source) else []
    leaders = np.array([rows[0] for rows in members], int)

    evidence = pooled(evidence, source, leaders)
    evidence["n_pointings"] = [len(set(places["pointing"][rows].tolist())) for rows in members]
    order, words = weigh(evidence, places[leaders], settings)
    if old_ids is not None:
        order = np.arange(len(leaders))
    ids = np.argsort(order) + 1

    pointing = names[places["pointing"]]
    columns = columns_of(candidates[leaders]) | {
        "id": ids,
        "score": evidence["score"],
        "evidence": words,
        "pointing": pointing[leaders],
        "local_id": candidates["id"][leaders],
        "ra": places["ra"][leaders],
        "dec": places["dec"][leaders],
        "n_pointings": evidence["n_pointings"],
        "also_in": np.array([_listed(pointing[rows[1:]], candidates["id"][rows[1:]]) for rows in members], str),
    }
    return table_of(SURVEY_CANDIDATE, len(leaders), **columns)[order], ids[source]


def _listed(pointings: Array, ids: Array) -> str:
    named = [f"{name}:{number}" for name, number in zip(pointings[:_MOST_NAMED], ids, strict=False)]
    if len(ids) > _MOST_NAMED:
        named.append("...")
    return " ".join(named)
