import numpy as np
import pytest

from sps.base.beam import Beam, Inf
from sps.base.sky import Position
from sps.io.catalogue import parse_catalogue, read_catalogue
from sps.physics import Band
from sps.sift.sources.known import Sighting, beam_size_of, best_match, nearest_of_like_dm

CATALOGUE = parse_catalogue(
    """name,ra,dec,position_error,dm,p0,p1,pepoch,s400
    faint,0.05,10.0,0,50.00,1.5000000,,,2
    neighbour,0.15,10.0,0,50.20,0.7000000,,,2
    bright,100.0,10.0,0,26.80,0.7140000,,,1500
    vague,200.0,10.0,1,80.00,2.0000000,,,
    young,250.0,10.0,0,57.00,0.0330000,4e-13,48000,
    silent,300.0,10.0,0,,0.3000000,,,
    """,
    "test",
)


def identify(seen, catalogue):
    return best_match(seen, catalogue).label


def name(ra, dm, period=np.nan, mjd=np.nan):
    position = None if ra is None else Position(ra, 10.0)
    return identify(Sighting(position, 0.4, dm, 0.05, period, 1e-7, mjd), CATALOGUE)


def test_position_and_dm_must_both_agree_even_across_zero_hours():
    assert [name(359.9, 50.0), name(359.0, 50.0), name(359.9, 53.0)] == ["faint", "", ""]


@pytest.mark.parametrize("period", [1.5001, 3.0, 0.75, 0.5])
def test_a_period_or_its_multiple_decides_between_neighbours(period):
    assert [name(0.15, 50.2), name(0.15, 50.2, period)] == ["neighbour", "faint"]


def test_another_period_at_a_known_place_is_flagged():
    assert name(0.05, 50.0, 1.234) == "faint (period differs)"


def test_only_a_bright_pulsar_or_the_very_period_makes_a_side_lobe():
    assert [name(108, 26.8), name(108, 26.8, 1.234), name(160, 26.8)] == ["bright (side lobe?)", "", ""]
    assert [name(3, 50.0), name(3, 50.0, 3.0), name(3, 50.0, 1.5)] == ["", "", "faint (side lobe?)"]


def test_a_vague_position_reaches_farther_and_says_so():
    assert [name(201.5, 80), name(201.5, 80, 2.0), name(204, 80)] == ["vague (position uncertain)", "vague", ""]


def test_a_pulse_too_wide_to_have_a_dm_is_not_named_for_certain():
    wide = [Sighting(Position(ra, 10.0), 0.4, 70.0, 20.0) for ra in (100.0, 103.0)]
    assert [identify(seen, CATALOGUE) for seen in wide] == ["bright (DM uncertain)", ""]


def test_spin_down_since_the_catalogue_is_allowed_for():
    slower = 0.033 + 4e-13 * 9000 * 86400
    assert [name(250, 57, slower, 57000), name(250, 57, slower)] == ["young", "young"]
    assert name(250, 57, 0.033, 57000) == "young (period differs)"


def test_the_period_stands_in_for_a_missing_dm_or_position():
    assert [name(300, 123), name(300, 123, 0.3)] == ["", "silent"]
    assert [name(None, 50), name(None, 50, 1.5)] == ["", "faint (by DM and period)"]


def test_a_match_has_the_catalogues_values_and_its_distance_from_the_beam():
    match = best_match(Sighting(Position(0.05, 10.3), 0.4, 50.1, 0.05, 3.0, 1e-7), CATALOGUE)
    assert match == ("faint", 50.0, 1.5, pytest.approx(0.3))


def test_sources_of_like_dm_are_listed_nearest_first_unless_they_are_far_away():
    def nearest(position, dm):
        return nearest_of_like_dm(Sighting(position, 0.4, dm, 0.05), CATALOGUE)

    assert nearest(Position(3.15, 10), 51) == "neighbour (DM 50.2, 2.95 deg); faint (DM 50.0, 3.05 deg)"
    assert nearest(Position(3.15, 10), 60) == nearest(Position(30, 10), 51) == nearest(None, 51) == ""


def test_the_beam_size_comes_from_the_user_the_survey_the_header_or_the_band():
    header = Inf(beam_diameter=1.0, band=Band(1300, 1500))
    assert beam_size_of(Beam("L123456_SAP0_BEAM20", header), 2.0) == 2.0
    assert beam_size_of(Beam("L123456_SAP0_BEAM20", header), None) == 0.4
    assert beam_size_of(Beam("other", header), None) == 1.0
    assert beam_size_of(Beam("other", Inf(band=header.band)), None) == pytest.approx(0.23, abs=0.01)


def test_a_new_source_in_the_galactic_plane_is_seldom_given_an_old_name(shared):
    catalogue, rng = read_catalogue(shared / "real/catalogue/psr_catalog.txt"), np.random.default_rng(0)
    # Where pulsars are, with the DMs that they have.
    places, dms = rng.choice(catalogue, 500), rng.choice(catalogue["dm"][catalogue["dm"] > 0], 500)
    seen = [Sighting(Position(at["ra"] + 1, at["dec"]), 0.23, dm, 0.5) for at, dm in zip(places, dms, strict=True)]
    assert np.mean([bool(identify(sighting, catalogue)) for sighting in seen]) < 0.03
