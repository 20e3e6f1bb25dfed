"""Where each candidate is on the sky, and which known source it may be."""

from dataclasses import replace

import numpy as np

from sps.base.result import Result
from sps.base.sky import galactic
from sps.base.tables import Table, with_columns
from sps.errors import InputError
from sps.io.catalogue import find_catalogue, read_catalogue
from sps.notices import warn
from sps.sift.beam_responses import responses_to
from sps.sift.galaxy import galactic_dm
from sps.sift.known_sources import best_match, nearest_of_like_dm, sightings_of
from sps.sift.position import fit_position


def add_places(result: Result) -> Result:
    """Fill in each candidate's Galactic coordinates, the Galaxy's DM there, its beam's size and its fitted position."""
    sightings = sightings_of(result)
    ra, dec = np.reshape([seen.position or (np.nan, np.nan) for seen in sightings], (-1, 2)).T
    gl, gb = galactic(ra, dec)
    radius = [seen.beam_size / 2 for seen in sightings]
    candidates = with_columns(result.candidates, gl=gl, gb=gb, dm_galaxy=galactic_dm(gl, gb), beam_radius=radius)
    for row, responses in responses_to(result):
        if fit := fit_position(responses):
            for name, value in fit._asdict().items():
                candidates[f"fit_{name}"][row] = value
    return replace(result, candidates=candidates)


def add_names(result: Result, catalogue: Table | None) -> Result:
    """Match the candidates to known sources. With no catalogue, an installed one is used and recorded."""
    if not len(result.candidates):
        return result
    if catalogue is None:
        path = find_catalogue()
        if path is None:
            return result
        try:
            catalogue = read_catalogue(path)
        except InputError as error:  # nobody asked for this file, so it must not cost the search
            warn(f"known sources are not named: {error}")
            return result
        result = replace(result, settings=replace(result.settings, catalogue=str(path)))
    sightings = sightings_of(result)
    if not any(summary.beam.inf.position for summary in result.store.summaries):
        warn("with no position, known sources are matched by DM and period alone: give --position RA DEC")
    elif all(seen.position is None for seen in sightings):
        warn("a beam's position is missing or out of date: with no position, only DM and period name its sources")
    matches = [best_match(seen, catalogue) for seen in sightings]
    names, dms, periods, separations = zip(*matches, strict=True)
    nearest = ["" if name else nearest_of_like_dm(seen, catalogue) for name, seen in zip(names, sightings, strict=True)]
    columns = {"known_dm": dms, "known_period": periods, "known_separation": separations, "nearest_known": nearest}
    return replace(result, candidates=with_columns(result.candidates, known_source=names, **columns))
