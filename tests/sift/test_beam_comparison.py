import numpy as np
import pytest
from synthetic import BAND, DMS, pulse

import sps
from sps.base import lotaas
from sps.base.beam import Beam, Inf
from sps.base.sky import Position
from sps.sift.beams.layout import Layout, simultaneous_sets

GRID = np.array([lotaas.grid_offset(index) for index in range(61)])


def survivors(snrs, offsets, incoherent=None, centre=(180, 20), **options):
    """The beams in which a pulse that each sees at its S/N is still accepted after the comparison."""
    settings = sps.Settings(band=BAND, classifier="none", **options)
    events = [sps.align_events(pulse(100, 30, snr, dms=DMS[2900:3100]), settings) for snr in snrs]
    pulses = [sps.classify_pulses(e, sps.measure_pulses(e, sps.group_events(e, settings)), settings) for e in events]
    positions = centre + 0.25 * offsets / [np.cos(np.radians(centre[1])), 1]
    compared = sps.compare_beams(pulses, events, positions % 360, settings, incoherent)
    return [beam for beam, table in enumerate(compared) if (table["rejection"] == sps.Rejection.ACCEPTED).any()]


def source(snr, fwhm, offsets=GRID, at=17):
    return snr * 0.5 ** (4 * ((offsets - offsets[at]) ** 2).sum(axis=1) / fwhm**2)


@pytest.mark.parametrize("preset", ["auto", "paper"])
def test_a_signal_in_every_beam_is_rejected_and_a_source_is_not(preset):
    assert survivors(np.full(61, 12), GRID, preset=preset) == []
    assert 17 in survivors(source(30, 1.7), GRID, preset=preset)


@pytest.mark.parametrize(("distant", "kept"), [(4, True), (5, False)])
def test_the_paper_allows_four_distant_beams(distant, kept):
    snrs = np.zeros(61)
    snrs[:7], snrs[37 : 37 + 4 * distant : 4] = 12, 6.3
    assert (0 in survivors(snrs, GRID, preset="paper")) == kept


def test_beams_with_half_the_snr_or_less_do_not_count():
    assert survivors([20, *np.full(60, 9.5)], GRID, preset="paper") == [0]


def test_a_source_among_closely_packed_beams_is_kept():
    assert 17 not in survivors(source(30, 4.5), GRID, preset="paper")
    assert 17 in survivors(source(30, 4.5), GRID)


def test_rfi_also_goes_from_the_incoherent_beam():
    offsets, incoherent = np.vstack([GRID, [0, 0]]), np.arange(62) == 61
    assert survivors(np.full(62, 12), offsets, incoherent) == []
    assert survivors(np.full(62, 12), offsets, incoherent, preset="paper") == [61]
    assert 61 in survivors([*source(60, 2), 8], offsets, incoherent)
    assert survivors([*np.zeros(61), 12], offsets, incoherent) == [61]


def test_a_seven_beam_receiver_rejects_what_fills_it_evenly():
    assert survivors(np.full(7, 12), GRID[:7]) == []
    assert 0 in survivors(source(20, 2.3, GRID[:7], at=0), GRID[:7])


@pytest.mark.filterwarnings("ignore:.*no band is known:sps.SpsWarning")
def test_beams_that_guess_different_sweeps_still_compare():
    beams = {f"b{high}": pulse(100, 30, 15, band=BAND._replace(high=high)) for high in range(145, 157)}
    assert sps.search(beams, classifier="none", jobs=1).removed == {sps.Rejection.MANY_BEAMS: 12}


def test_with_no_positions_neighbours_are_allowed_for():
    assert 17 in survivors(source(30, 2.3), GRID * np.nan)
    assert survivors(np.full(61, 12), GRID * np.nan) == []


@pytest.mark.parametrize("centre", [(0.05, 10), (359.9, -75)])
def test_adjacency_holds_across_ra_zero(centre):
    positions = centre + 0.25 * GRID / [np.cos(np.radians(centre[1])), 1]
    assert np.flatnonzero(Layout.from_positions(positions % 360).adjacent[0]).tolist() == list(range(7))


@pytest.mark.parametrize("position", [None, Position(10, 20)])
@pytest.mark.parametrize(
    ("count", "incoherent", "beam", "neighbours"),
    [(74, 12, 14, [13, 14, 15, 19, 20, 21, 31]), (74, 12, 50, [32, 50, 51, 73]), (128, 0, 1, [1, 2, 3, 4, 5, 6, 7])],
)
def test_lotaas_grids_stand_in_for_missing_positions(position, count, incoherent, beam, neighbours):
    ((_, layout),) = simultaneous_sets([Beam(f"L123456_SAP0_BEAM{n}", Inf(position=position)) for n in range(count)])
    assert np.flatnonzero(layout.adjacent[beam]).tolist() == neighbours
    assert np.flatnonzero(layout.incoherent).tolist() == [incoherent]


def test_only_simultaneous_beams_are_compared():
    beams = [Beam(f"L123456_SAP{sap}_BEAM{number}") for sap in (0, 1) for number in (13, 14)]
    beams += [Beam(name, Inf(epoch=epoch)) for name, epoch in (("a", 58000), ("b", 58000.00005), ("c", 58001))]
    assert [members for members, _ in simultaneous_sets(beams)] == [[0, 1], [2, 3], [4, 5], [6]]
