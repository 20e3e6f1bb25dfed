"""How often a fitted position's ellipse holds the true one, for beams that are and are not as assumed."""

import argparse
import math
from typing import NamedTuple

import numpy as np
from scipy.special import j1

from sps.base import lotaas
from sps.base.sky import Position, offsets_from
from sps.sift.beams.position import PositionFit, Responses, fit_position

CENTRE = Position(359.9, 60.0)
THRESHOLD = 5.0
GRID = np.array([lotaas.grid_offset(index) for index in range(61)]) * lotaas.GRID_SPACING


class Case(NamedTuple):
    """The true beams. The fit is told `stated`."""

    size: float = 0.4
    stated: float | None = 0.4
    axis_ratio: float = 1.0
    is_airy: bool = False
    gain_scatter: float = 0.1
    reach: float = 0.8  # degrees from the middle, within which sources lie; the grid's corners are at 0.98


CASES = {
    "As assumed": Case(),
    "30% narrower": Case(size=0.28),
    "40% wider": Case(size=0.56),
    "Twice as long as wide": Case(axis_ratio=2),
    "An Airy pattern, with side lobes": Case(is_airy=True),
    "Gains that scatter by 20%": Case(gain_scatter=0.2),
    "Size not stated": Case(stated=None),
    "Spaced by one width": Case(size=0.245, stated=0.245),
    "Spaced by two widths": Case(size=0.12, stated=0.12),
    "Airy, and half the sources outside the grid": Case(is_airy=True, reach=1.3),
}


def observe(case: Case, rng: np.random.Generator) -> tuple[Responses, np.ndarray]:
    """The responses to a source of S/N 8 to 100 in its best beam, and its offset from that beam."""
    source = case.reach * math.sqrt(rng.random()) * np.exp(2j * np.pi * rng.random())
    apart = (GRID @ [1, 1j] - source) * np.exp(1j * np.pi * rng.random())
    radius = np.hypot(apart.real / case.axis_ratio**0.5, apart.imag * case.axis_ratio**0.5) / case.size
    gain = (2 * j1(3.2327 * radius) / (3.2327 * radius)) ** 2 if case.is_airy else 0.5 ** (4 * radius**2)
    gain *= rng.lognormal(0, case.gain_scatter, len(GRID))
    peaks = 8 * 12.5 ** rng.random() * rng.uniform(0.6, 1, rng.choice([1, 1, 3, 10]))
    snr = np.outer(gain / gain.max(), peaks) + rng.normal(size=(len(GRID), len(peaks)))
    home = GRID[snr.sum(axis=1).argmax()]
    nearest = np.argsort(np.linalg.norm(GRID - home, axis=1), kind="stable")[:19]
    low, high = (np.where(snr > THRESHOLD, snr, missed).mean(axis=1)[nearest] for missed in (0, THRESHOLD))
    if not low.any():
        return observe(case, rng)
    seen = Responses(CENTRE, GRID[nearest] - home, low, high, len(peaks), case.stated)
    return seen, np.array([source.real, source.imag]) - home


def sigmas_off(fit: PositionFit, miss: np.ndarray) -> float:
    """The size of the ellipse that passes through a point so far east and north of the fit."""
    sin, cos = math.sin(math.radians(fit.angle)), math.cos(math.radians(fit.angle))
    return math.hypot(miss @ [sin, cos] / fit.major, miss @ [cos, -sin] / fit.minor)


def trials(case: Case, count: int) -> tuple[np.ndarray, np.ndarray]:
    """For each source that gets a fit, how many sigma it is off, and its major semi-axis."""
    rows = []
    for seed in range(count):
        seen, truth = observe(case, np.random.default_rng(seed))
        if fit := fit_position(seen):
            rows.append((sigmas_off(fit, truth - offsets_from(CENTRE, fit.ra, fit.dec)[0]), fit.major))
    sigmas, majors = np.reshape(rows, (-1, 2)).T
    return sigmas, majors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=150)
    count = parser.parse_args().trials
    print("| True beams | Fitted | Within 1, 2 and 3 sigma | Median `fit_major` (arcmin) |\n|---|---|---|---|")
    for name, case in CASES.items():
        sigmas, majors = trials(case, count)
        within = ", ".join(f"{np.mean(sigmas <= limit):.0%}" for limit in (1, 2, 3))
        print(f"| {name} | {len(sigmas)} | {within} | {60 * np.median(majors):.1f} |", flush=True)


if __name__ == "__main__":
    main()
