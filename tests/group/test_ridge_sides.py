"""The kernel that sums up the sides of a ridge, against NumPy."""

import numpy as np
import pytest

from sps._core import _ridge_sides, _ridges

THRESHOLD, PEAK = 5.0, 30.0


def random_side(rng):
    steps = np.zeros(_ridges.N_STEPS, _ridges.STEP)
    taken = steps[: rng.choice([0, 1, 2, 10, 25, _ridges.N_STEPS])]
    is_seen = rng.random(len(taken)) < 0.6
    taken["distance"] = 0.25 * 2 ** (np.arange(len(taken)) / 3)
    taken["snr"] = is_seen * rng.uniform(THRESHOLD, PEAK, len(taken))
    taken["boxcar"] = is_seen * rng.choice([0.5, 1, 1.5, 4], len(taken))
    taken["lag"] = is_seen * rng.normal(size=len(taken))
    return steps


def described(seed):
    """Yield the steps that were taken on each side of one ridge, its fit, and what the kernel made of the side."""
    rng = np.random.default_rng(seed)
    steps = np.array([[random_side(rng), random_side(rng)]])
    steps["distance"][0, 0] *= -1
    fits = np.zeros(1, _ridges.FIT)
    fits["slope"], fits["share"], fits["offset"] = rng.uniform([-0.5, 0.05, -1], [0.5, 1, 1])
    fits["height"], fits["widest"] = PEAK, 4
    sides = np.empty((1, 2), _ridge_sides.SIDE)
    _ridge_sides.describe_sides(steps, fits, np.float32([PEAK]), THRESHOLD, sides)
    for taken, side in zip(steps[0], sides[0], strict=True):
        yield taken[taken["distance"] != 0], fits[0], side


def test_levels_and_residuals_match_numpy():
    for steps, fit, side in (each for seed in range(30) for each in described(seed)):
        seen = steps["snr"] > 0
        distance = abs(steps["distance"] - fit["offset"]) * fit["share"]
        smear = np.hypot(1, 0.8 * distance)
        boxcar = np.minimum(smear, fit["widest"])
        expected = PEAK * np.sqrt(boxcar) / smear
        level = np.where(seen, steps["snr"], THRESHOLD - 1)
        growth = np.log2(np.where(seen, steps["boxcar"], 1))
        lag = (steps["lag"] - fit["slope"] * steps["distance"]) / np.hypot(1, distance)
        due = expected > THRESHOLD + 1
        assert side[["n_steps", "n_seen", "n_due", "n_missed"]].tolist() == (
            len(steps),
            seen.sum(),
            due.sum(),
            (due & ~seen).sum(),
        )
        assert side["highest"] == level.max(initial=THRESHOLD - 1)
        assert side["lowest"] == level.min(initial=np.inf)
        assert side["climb"] == (level[seen] - np.minimum.accumulate(level[seen])).max(initial=0)
        assert side["narrowest"] == pytest.approx(growth.min(initial=0))
        if len(steps):
            last = side[["last_level", "last_expected", "last_growth"]].tolist()
            assert last == pytest.approx((level[-1], expected[-1], growth[-1]), rel=1e-5)
        means = [
            (side["excess"], ((level - expected) / PEAK)[seen & (distance > 3)]),
            (side["widening"], (growth - np.log2(boxcar))[seen & (distance > 1)]),
            (side["bend"], lag[seen & (distance > 1)]),
            (side["width_scatter"], abs(growth - np.log2(boxcar))[seen]),
            (side["lag_scatter"], abs(lag)[seen]),
        ]
        for ring, radius in enumerate(_ridge_sides.LIT_RADII):
            near = (distance > radius / 1.42) & (distance <= radius * 1.42)
            means += [(side["level"][ring], level[near] / PEAK), (side["growth"][ring], growth[near & seen])]
        for mean, values in means:
            assert mean.tolist() == pytest.approx((values.sum(), len(values)), abs=1e-4)


def test_the_highest_cliff_is_where_two_events_are_missing_after_the_brightest():
    n_cliffs = 0
    for steps, _, side in (each for seed in range(30) for each in described(seed)):
        snr, distance = np.append(PEAK, steps["snr"]), np.append(0, steps["distance"])
        cliffs = [
            (snr[edge] * np.hypot(1, distance[edge]) / np.hypot(1, distance[edge + 2]) - THRESHOLD, snr[edge], edge)
            for edge in range(len(snr) - 2)
            if not snr[edge + 1 : edge + 3].any()
        ]
        height, edge_snr, edge = max([(0, 0, len(snr)), *cliffs])
        found = side[["cliff_height", "cliff_snr", "cliff_returns"]].tolist()
        assert found == pytest.approx((height, edge_snr, int(snr[edge + 1 :].any())), abs=1e-4)
        n_cliffs += height > 0
    assert n_cliffs > 10
