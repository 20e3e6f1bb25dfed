"""The DM that the Galaxy gives along a sightline, from NE2001 as the optional package `mwprop` has it.

Its function `ne2001()` takes seconds for each direction, and writes to its installation folder on being imported. So
only its electron densities are used, and are integrated here.
"""

import math
import os
import sys
import warnings
from collections.abc import Iterator
from functools import cache, lru_cache
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from sps.base.tables import Floats, Rows
from sps.notices import HEADLINE, log, warn

MODEL = "NE2001"
_INSTALL = "pip install 'single-pulse-searcher[galaxy]'"

# Sizes of the integral along a sightline, which trade time against precision.
_NEAREST, _FARTHEST = 0.05, 30.0  # kpc. The model's disc ends 17.5 kpc from the centre.
_HIGHEST = 6.0  # kpc above the plane, which is six scale heights
_GROWTH = 1.08  # the factor from one distance to the next
_ROUGH = 0.003  # a step that leaves more than this share of the DM in doubt is halved
_N_HALVINGS = 6
_ARM_STEP, _ARM_RISE = 0.4, 0.06  # kpc along the sightline and upwards: under an arm's width and height
_ARMS_END, _ARMS_TOP = 24.0, 1.2  # kpc along the sightline and upwards, beyond which there is no arm
_ACROSS = np.linspace(-2.5, 2.5, 21)  # a clump is sampled at these multiples of its radius, as steps would miss it
# Degrees between the directions that are worked out. Near the plane the DM changes within a degree.
_FINE_GRID, _COARSE_GRID, _NEAR_PLANE = 0.1, 0.5, 10.0


def galactic_dm(gl: Floats, gb: Floats) -> Floats:
    """Give the DM to the edge of the Galaxy's disc, without its halo, or NaN. The angles are in degrees."""
    dms = np.full(len(gl), np.nan)
    for row, (_, along) in _sightlines(gl, gb):
        dms[row] = round(along[-1], 1)
    return dms


def galactic_distance(gl: Floats, gb: Floats, dm: Floats) -> Floats:
    """Give the kpc at which the Galaxy's disc reaches each DM, or NaN if it never does."""
    distances = np.full(len(gl), np.nan)
    for row, (steps, along) in _sightlines(gl, gb):
        distances[row] = float(f"{np.interp(dm[row], along, steps, right=np.nan):.3g}")
    return distances


def _sightlines(gl: Floats, gb: Floats) -> Iterator[tuple[int, tuple[Floats, Floats]]]:
    """Yield the row of each direction that is known, with its `_integral`, if the model is at hand."""
    known = np.flatnonzero(np.isfinite(gl) & np.isfinite(gb))
    if not len(known) or os.environ.get("SPS_NO_GALAXY"):
        return
    model = _ne2001()
    if isinstance(model, str):
        warn(model)
    elif model:
        for row in known.tolist():
            grid = _FINE_GRID if abs(gb[row]) < _NEAR_PLANE else _COARSE_GRID
            yield row, _integral(model, grid * round(gl[row] / grid), grid * round(gb[row] / grid))


@cache
def _ne2001() -> ModuleType | str | None:
    """Load mwprop's densities. Returns a warning instead if it does not work, and None if it is not installed."""
    # mwprop holds one model in its modules' globals. Ours are private copies, so that the user's choice is kept.
    users_modules = _take_out_modules()
    try:
        with warnings.catch_warnings(action="ignore"):  # this also undoes the filters that it adds
            reader: Any = import_module("mwprop.nemod.ne_input")
            reader.loadtxt = _load_choosing_ne2001
            model = import_module("mwprop.nemod.density")
        if not model.eval_NE2001:
            raise ValueError("NE2001 cannot be chosen")
        _integral(model, 0.0, 90.0)
        return model
    except Exception as error:  # whatever is wrong with an extra, it must not cost the search
        if isinstance(error, ModuleNotFoundError) and error.name == "mwprop":
            log.log(HEADLINE, "To compare each DM with the Galaxy's: %s", _INSTALL)
            return None
        return f"dm_galaxy is empty, since mwprop does not work ({error}): {_INSTALL}"
    finally:
        _take_out_modules()
        sys.modules.update(users_modules)


def _take_out_modules() -> dict[str, ModuleType]:
    """Remove mwprop from the imported modules, and return what was there."""
    return {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] == "mwprop"}


def _load_choosing_ne2001(path: str, **options: Any) -> Any:
    """Read a file of parameters. One of them names the model that anyone last used, and is overruled."""
    return "NE2001" if path.endswith("which_model.inp") else np.loadtxt(path, **options)


@lru_cache(maxsize=2**13)
def _integral(model: ModuleType, gl: float, gb: float) -> tuple[Floats, Floats]:
    """Integrate the electron density along one sightline, to give distances in kpc and the DM up to each."""
    # The model's axes are centred on the Galaxy: x is towards l = 90, and the Sun lies on y.
    longitude, latitude = math.radians(gl), math.radians(gb)
    in_plane = math.cos(latitude)
    direction = np.array([in_plane * math.sin(longitude), -in_plane * math.cos(longitude), math.sin(latitude)])
    sun = np.array([0, model.rsun, 0])
    farthest = min(_FARTHEST, _HIGHEST / max(abs(direction[2]), 1e-9))
    steps = np.append(0, np.geomspace(_NEAREST, farthest, round(math.log(farthest / _NEAREST, _GROWTH))))
    clumps, inside = _clumps_on_the_way(model, sun, direction)
    arms = _arms(model, sun, direction)

    @cache
    def density_at(distance: float) -> float:
        point = (sun + distance * direction).tolist()
        small_scale = model.density_2001_smallscale_comps(*point, (clumps,))
        centre, local, clump, void = small_scale[:4]
        in_local, in_void = small_scale[-8], small_scale[-1]
        # A void takes the place of all else, the local medium that of the large components, and clumps add to any.
        if in_void:
            return float(clump + void)
        if in_local:
            return float(clump + local)
        discs = model.ne_outer(*point)[0] + model.ne_inner(*point)[0]
        return float(clump + centre + discs + np.interp(distance, *arms, right=0))

    distances = np.union1d(steps, inside)
    for _ in range(_N_HALVINGS):
        densities = np.array([density_at(distance) for distance in distances.tolist()])
        steps = distances
        along = np.append(0, np.cumsum(np.diff(steps) * (densities[1:] + densities[:-1]) / 2))
        # Bubbles and voids have sharp edges, so the steps across which the density jumps are halved.
        is_rough = abs(np.diff(densities)) * np.diff(distances) > _ROUGH * along[-1]
        distances = np.union1d(distances, (distances[1:] + distances[:-1])[is_rough] / 2)
    return steps, 1000 * along


def _arms(model: ModuleType, sun: Floats, direction: Floats) -> tuple[Floats, Floats]:
    """Return a few distances, and the spiral arms' density at each, which costs ten times as much as the rest."""
    rise = max(abs(direction[2]), 1e-9)
    coarse = np.arange(0, min(_ARMS_END, _ARMS_TOP / rise), min(_ARM_STEP, _ARM_RISE / rise))
    points = (sun + np.outer(coarse, direction)).tolist()
    with warnings.catch_warnings(action="ignore"):
        densities = [model.ne_arms_ne2001p(*point, Ncoarse=model.Ncoarse)[0] for point in points]
    return coarse, np.array(densities)


def _clumps_on_the_way(model: ModuleType, sun: Floats, direction: Floats) -> tuple[Rows, Floats]:
    """Find the clumps that a sightline crosses, and distances that sample them and the Galactic centre."""
    centres = np.column_stack([[*model.xc, model.xgc], [*model.yc, model.ygc], [*model.zc, model.zgc]]) - sun
    radii = np.append(model.rc, model.rgc)
    closest = centres @ direction
    miss = np.linalg.norm(centres - np.outer(closest, direction), axis=1)
    crossed = miss < _ACROSS[-1] * radii
    inside = closest[crossed, None] + radii[crossed, None] * _ACROSS
    return np.flatnonzero(crossed[:-1]), inside[inside > 0]
