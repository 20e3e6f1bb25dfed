"""The greatest DM that the Galaxy gives in a direction: NE2001, as the optional package `mwprop` has it.

Its own `ne2001()` takes seconds for each direction, and writes to its installation folder on being imported. So only
its electron densities are used, and are integrated here.
"""

import math
import os
import sys
import warnings
from functools import cache, lru_cache
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from sps.base.tables import Floats, Rows
from sps.notices import HEADLINE, log, warn

_INSTALL = "pip install 'single-pulse-searcher[galaxy]'"
_NEAREST, _FARTHEST = 0.05, 30.0  # kpc. The model's disc ends 17.5 kpc from the centre.
_HIGHEST = 6.0  # kpc above the plane, which is six scale heights
_GROWTH = 1.08  # from one distance to the next
_ROUGH, _N_HALVINGS = 0.003, 6  # the share of the DM that one step may leave in doubt
_ARM_STEP, _ARM_RISE = 0.4, 0.06  # kpc along the sightline and upwards: under an arm's width and height
_ARMS_END, _ARMS_TOP = 24.0, 1.2  # kpc, likewise
_ACROSS = np.linspace(-2.5, 2.5, 21)  # radii: where a clump is sampled, since steps would miss it
# Degrees between the directions that are worked out. Near the plane the DM changes within a degree.
_FINE_GRID, _COARSE_GRID, _NEAR_PLANE = 0.1, 0.5, 10.0


def galactic_dm(gl: Floats, gb: Floats) -> Floats:
    """The DM to the edge of the Galaxy's disc, without its halo. NaN where the direction or the model is missing."""
    dms = np.full(len(gl), np.nan)
    known = np.flatnonzero(np.isfinite(gl) & np.isfinite(gb))
    if not len(known) or os.environ.get("SPS_NO_GALAXY"):
        return dms
    model = _ne2001()
    if isinstance(model, str):
        warn(model)
    elif model:
        for row in known:
            grid = _FINE_GRID if abs(gb[row]) < _NEAR_PLANE else _COARSE_GRID
            dms[row] = _integral(model, grid * round(gl[row] / grid), grid * round(gb[row] / grid))
    return dms


@cache
def _ne2001() -> ModuleType | str | None:
    """The module of densities; or what is wrong with mwprop; or None, after a note, if it is not installed."""
    # mwprop holds one model in its modules' globals. Ours are private copies, so that a user's own model stays theirs.
    theirs = _take_out_modules()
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
        sys.modules.update(theirs)


def _take_out_modules() -> dict[str, ModuleType]:
    return {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] == "mwprop"}


def _load_choosing_ne2001(path: str, **options: Any) -> Any:
    """Read a file of parameters. One of them names the model that anyone last used, and is overruled."""
    return "NE2001" if path.endswith("which_model.inp") else np.loadtxt(path, **options)


@lru_cache(maxsize=2**16)
def _integral(model: ModuleType, gl: float, gb: float) -> float:
    # The model's axes are centred on the Galaxy: x is towards l = 90, and the Sun lies on y.
    along, up = math.radians(gl), math.radians(gb)
    direction = np.array([math.cos(up) * math.sin(along), -math.cos(up) * math.cos(along), math.sin(up)])
    sun = np.array([0, model.rsun, 0])
    farthest = min(_FARTHEST, _HIGHEST / max(abs(direction[2]), 1e-9))
    steps = np.append(0, np.geomspace(_NEAREST, farthest, round(math.log(farthest / _NEAREST, _GROWTH))))
    clumps, inside = _clumps_on_the_way(model, sun, direction)
    arms = _arms(model, sun, direction)

    @cache
    def density_at(distance: float) -> float:
        point = (sun + distance * direction).tolist()
        centre, local, clump, void, *_, in_local, _, _, _, _, _, _, in_void = model.density_2001_smallscale_comps(
            *point, (clumps,)
        )
        # A void takes the place of all else, the local medium that of the large components, and clumps add to any.
        if in_void or in_local:
            return float(clump + (void if in_void else local))
        discs = model.ne_outer(*point)[0] + model.ne_inner(*point)[0]
        return float(clump + centre + discs + np.interp(distance, *arms, right=0))

    distances = np.union1d(steps, inside)
    for _ in range(_N_HALVINGS):
        densities = np.array([density_at(distance) for distance in distances.tolist()])
        total = float(np.trapezoid(densities, distances))
        # Bubbles and voids have sharp edges, so the steps across which the density jumps are halved.
        is_rough = abs(np.diff(densities)) * np.diff(distances) > _ROUGH * total
        distances = np.union1d(distances, (distances[1:] + distances[:-1])[is_rough] / 2)
    return round(1000 * total, 1)


def _arms(model: ModuleType, sun: Floats, direction: Floats) -> tuple[Floats, Floats]:
    """A few distances, and the spiral arms' density at each. It costs ten times as much as the rest."""
    rise = max(abs(direction[2]), 1e-9)
    coarse = np.arange(0, min(_ARMS_END, _ARMS_TOP / rise), min(_ARM_STEP, _ARM_RISE / rise))
    points = (sun + np.outer(coarse, direction)).tolist()
    with warnings.catch_warnings(action="ignore"):
        densities = [model.ne_arms_ne2001p(*point, Ncoarse=model.Ncoarse)[0] for point in points]
    return coarse, np.array(densities)


def _clumps_on_the_way(model: ModuleType, sun: Floats, direction: Floats) -> tuple[Rows, Floats]:
    """The clumps that a sightline crosses, and distances that sample them and the Galactic centre."""
    centres = np.column_stack([[*model.xc, model.xgc], [*model.yc, model.ygc], [*model.zc, model.zgc]]) - sun
    radii = np.append(model.rc, model.rgc)
    closest = centres @ direction
    miss = np.linalg.norm(centres - np.outer(closest, direction), axis=1)
    crossed = miss < _ACROSS[-1] * radii
    inside = closest[crossed, None] + radii[crossed, None] * _ACROSS
    return np.flatnonzero(crossed[:-1]), inside[inside > 0]
