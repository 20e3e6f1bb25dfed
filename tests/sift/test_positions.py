import numpy as np
import pytest
from surveys import write_beam
from synthetic import pulse

import sps
from benchmarks.positions import CASES, CENTRE, GRID, sigmas_off, trials
from sps.base.sky import offsets_from, position_at
from sps.sift.beams.position import PositionFit, Responses, fit_position

SEVEN = GRID[:7]


def fit(offsets, snr, size=0.4):
    snr = np.array(snr, float)
    return fit_position(Responses(CENTRE, np.array(offsets, float), snr, np.maximum(snr, 5), 1, size))


def gains(offsets, source):
    return 0.5 ** (4 * ((offsets - source) ** 2).sum(axis=1) / 0.4**2)


@pytest.mark.parametrize(
    "case", ["As assumed", "40% wider", "Twice as long as wide", "An Airy pattern, with side lobes"]
)
def test_the_ellipse_holds_the_source_at_least_as_often_as_it_claims(case):
    sigmas, majors = trials(CASES[case], 30)
    assert len(sigmas) >= 27
    assert 0.39 <= np.mean(sigmas <= 1) <= 0.9
    assert np.mean(sigmas <= 2) >= 0.86
    assert np.median(majors) < 0.1 * 0.4


def test_the_major_axis_lies_where_the_beams_tell_least():
    along = np.array([np.sin(np.radians(30)), np.cos(np.radians(30))])
    across = np.array([along[1], -along[0]])
    offsets = np.array([a * along + b * across for a in (0, -0.07, 0.07) for b in (0, -0.2, 0.2)])
    found = fit(offsets, 50 * gains(offsets, 0))
    assert found.angle == pytest.approx(30, abs=10)
    assert found.major > 1.5 * found.minor


def test_one_beam_gives_a_position_only_with_the_limits_of_others_and_a_known_size():
    alone = [8, 0, 0, 0, 0, 0, 0]
    assert fit(SEVEN, alone).major < 0.1
    assert fit(SEVEN, alone, size=None) is None


@pytest.mark.parametrize(
    ("offsets", "snr"),
    [
        pytest.param([(0, 0), (0.25, 0), (-0.25, 0)], [30, 12, 9], id="beams in a line"),
        pytest.param(np.zeros((7, 2)), [30, 9, 9, 9, 9, 9, 9], id="beams at one place"),
        pytest.param(SEVEN, 90 * gains(SEVEN, [0.45, 0]), id="a source outside the beams"),
        pytest.param(SEVEN, [50, 45, 0, 45, 0, 45, 0], id="side lobes"),
    ],
)
def test_what_cannot_tell_a_position_gives_none(offsets, snr):
    assert fit(offsets, snr) is None


@pytest.mark.parametrize(("n_beams", "size"), [(7, None), (7, 1.0), (19, None), (19, 0.4), (19, 1.0)])
def test_a_pulse_as_bright_in_every_beam_seldom_gets_a_position(n_beams, size):
    random = np.random.default_rng(0)
    n_fitted = 0
    for level in np.geomspace(8, 100, 20):
        snr = level * random.lognormal(0, 0.05, n_beams) + random.normal(size=n_beams)
        n_fitted += fit(GRID[:n_beams], snr, size) is not None
    assert n_fitted <= 1


def search_beams(folder, snrs):
    for number, (offset, snr) in enumerate(zip(SEVEN, snrs, strict=True)):
        pulses = [pulse(time, 30, snr * scale) for time, scale in [(100, 1), (230, 0.7), (410, 0.8)]]
        write_beam(folder, f"beam{number}", *pulses, position=position_at(CENTRE, *offset))
    return sps.search(folder, classifier="none", jobs=1).candidates


def test_a_search_fits_the_position_across_zero_hours(tmp_path):
    source = np.array([0.09, -0.05])
    (candidate,) = search_beams(tmp_path, 25 * gains(SEVEN, source))
    found = PositionFit(*(candidate[f"fit_{name}"] for name in PositionFit._fields))
    assert found.ra < 1
    assert candidate[["ra", "dec"]].tolist() == pytest.approx(
        position_at(CENTRE, *SEVEN[gains(SEVEN, source).argmax()]), abs=1e-4
    )
    assert found.major < 0.03
    assert sigmas_off(found, source - offsets_from(CENTRE, found.ra, found.dec)[0]) < 1


def test_b1641_in_the_side_lobes_of_meerkat_gets_no_position(shared, tmp_path):
    """Its brightest beam is five spacings from the pulsar, and 174 others see the same pulse."""
    rows = (shared / "real/meertrap/test_clusterer_candidates.spccl.log").read_text().splitlines(keepends=True)
    (tmp_path / "a.spccl.log").write_text("".join(row for row in rows if "\t16:4" in row))
    found = sps.search(tmp_path, jobs=1).candidates
    (pulsar,) = found[found["n_beams"] > 200]
    assert np.isnan(pulsar["fit_ra"])
