"""Fit a burst to a window by least squares, allowing for a patchy spectrum.

Scintillation gives each subband a gain of its own, which all components share. How far the gains may stray from 1 is
measured from the data. They are solved for at every step, so the fit has no more parameters than a smooth spectrum's.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import lsq_linear

from sps.base.tables import Floats, Mask
from sps.bursts.burst import Burst
from sps.bursts.window import Window
from sps.confirm.burst_model import FWHM

STEP = 0.01  # of a parameter's scale, for derivatives
_LONGEST_STEP = 2.0  # scales
_MOST_STEPS = 60
_PATCHY = 9.0  # the gain in twice the log likelihood that each kind of scatter must bring
_TINY = 1e-60


@dataclass(frozen=True, eq=False)
class Fit:
    """A burst, set against a window."""

    window: Window
    burst: Burst
    slack: Floats  # the variance that scintillation gives each subband's S/N

    @cached_property
    def areas(self) -> Floats:
        """The smooth model, by component, subband and bin."""
        return self.window.areas(self.burst)

    @cached_property
    def _smooth(self) -> tuple[Floats, Floats, Floats]:
        """For each subband, the smooth model's S/N, its profile as a unit vector, and the S/N that the data add."""
        image = self.window.levelled(self.areas.sum(axis=0) * self.window.response)
        snr = np.sqrt(np.einsum("st,st->s", image, image)) + _TINY
        profile = image / snr[:, None]
        return snr, profile, np.einsum("st,st->s", profile, self.window.level_data) - snr

    @cached_property
    def gains(self) -> Floats:
        """The gain of each subband."""
        snr, _, surplus = self._smooth
        return np.asarray(1 + surplus * self.slack / (1 + self.slack) / snr)

    @property
    def gain_variances(self) -> Floats:
        """How uncertain the gains would be if the smooth model were known."""
        snr = self._smooth[0]
        return np.where(self.window.response.any(axis=1), self.slack / (1 + self.slack) / snr**2, 0)

    @cached_property
    def images(self) -> Floats:
        """The model in standard deviations, by component, subband and bin."""
        return np.asarray(self.areas * (self.gains[:, None] * self.window.response))

    @cached_property
    def residual(self) -> Floats:
        return np.asarray(self.window.level_data - (self.gains * self._smooth[0])[:, None] * self._smooth[1])

    @property
    def misfit(self) -> float:
        """The sum of the squares of the residual."""
        return float(np.vdot(self.residual, self.residual))

    @cached_property
    def chi2(self) -> float:
        """What is minimised: the misfit, and the cost of the gains."""
        return float(np.vdot(self._whitened, self._whitened))

    @cached_property
    def _whitened(self) -> Floats:
        snr, profile, surplus = self._smooth
        explained = snr + surplus * (1 - 1 / np.sqrt(1 + self.slack))
        return np.asarray(self.window.level_data - explained[:, None] * profile).ravel()

    def snr(self, components: list[int]) -> float:
        """The S/N of a matched filter for some of the components."""
        return float(np.linalg.norm(self.areas[components].sum(axis=0) * self.gains[:, None] * self.window.response))

    def with_modulation(self) -> "Fit":
        """Measure how far the subbands stray from the smooth spectrum, both in proportion to it and regardless."""
        snr, _, surplus = self._smooth
        modulations, floors = np.append(0, np.geomspace(0.02, 2, 20)), np.append(0, np.geomspace(0.5, 100, 12))
        slacks = np.outer(modulations, snr) ** 2 + np.outer(floors, snr > 2 * _TINY)[:, None] ** 2
        costs = (surplus**2 / (1 + slacks) + np.log1p(slacks)).sum(axis=2)
        costs += _PATCHY * np.add.outer(1 * (floors > 0), modulations > 0)
        return Fit(self.window, self.burst, slacks[np.unravel_index(costs.argmin(), costs.shape)])

    @cached_property
    def scales(self) -> Floats:
        """For each parameter, a change that alters the model by about its own size."""
        burst = self.burst
        rows = []
        for each in burst.components:
            width = max(burst.seen_width(each), self.window.bin_time)
            spread = burst.spread(each)
            sweep = burst.delay(each.pivot) - burst.delay(each.pivot + spread)
            tail = burst._replace(scattering=1.0).tail(each.pivot)
            rows.append([width / sweep / 2, width / tail / 2, width / 2, width**2, 1, 1 / spread, 0.5 / spread**2])
        scales = np.array(rows)
        return np.append(scales[:, :2].min(axis=0), scales[:, 2:])

    def _jacobian(self, scales: Floats, free: Mask) -> Floats:
        """The derivatives of the whitened model, by free parameter in units of its scale, and by cell."""
        window, burst = self.window, self.burst
        slopes = np.zeros((len(scales), *window.data.shape))
        steps = STEP * scales
        for index, (each, areas) in enumerate(zip(burst.components, self.areas, strict=True)):
            first = 2 + 5 * index
            spectrum = each.spectrum(window.frequencies)[:, None]
            nudged = {
                0: (burst._replace(dm=burst.dm + steps[0]), each),
                1: (burst._replace(scattering=burst.scattering + steps[1]), each),
                first: (burst, each._replace(time=each.time + steps[first])),
                first + 1: (burst, each._replace(width2=each.width2 + steps[first + 1])),
            }
            for row, arguments in nudged.items():
                if free[row]:
                    slopes[row] += (window.profiles(*arguments) * spectrum - areas) / STEP
            offsets = (window.frequencies - each.pivot)[:, None]
            for row, factor in enumerate((1, offsets, -(offsets**2)), first + 2):
                slopes[row] = areas * (factor * scales[row])
        slopes = window.levelled(slopes[free] * window.response)
        if self.slack.any():
            # A change of shape is multiplied by the gain. A change of height is partly taken up by it.
            profile = self._smooth[1]
            along = np.einsum("pst,st->ps", slopes, profile) * (1 / np.sqrt(1 + self.slack) - self.gains)
            slopes = slopes * self.gains[:, None] + along[:, :, None] * profile
        return slopes.reshape(len(slopes), -1)

    def _free(self, fix_scattering: bool) -> Mask:
        free = np.ones(len(self.scales), bool)
        free[1] = not fix_scattering
        return free

    def covariance(self, fix_scattering: bool = False) -> Floats:
        """The covariance of the parameters, in units of their scales. None is uncertain by over ten of those."""
        free = self._free(fix_scattering)
        jacobian = self._jacobian(self.scales, free)
        covariance = np.zeros((len(free), len(free)))
        covariance[np.ix_(free, free)] = np.linalg.inv(jacobian @ jacobian.T + 0.01 * np.eye(len(jacobian)))
        return covariance

    def _bounds(self) -> tuple[Floats, Floats]:
        """Keep each component within the window, and its spectrum wider than a subband."""
        window, burst = self.window, self.burst
        low, high = burst.setup.band
        rows = []
        for each in burst.components:
            first = window.start + window.dm * burst.delay(each.pivot)
            channels = np.diff(window.edges)[abs(window.frequencies - each.pivot).argmin()]
            narrowest = 2 * channels * burst.setup.channel_width
            rows += [(first, first + window.duration), (0, (window.duration / 3) ** 2), (-np.inf, np.inf)]
            rows += [(-np.inf, np.inf), (-4 / (high - low) ** 2, FWHM**2 / 2 / narrowest**2)]
        lower, upper = np.array([(-np.inf, np.inf), (0, window.duration), *rows]).T
        return lower, upper

    def optimised(self, fix_scattering: bool = False, tolerance: float = 0.02) -> "Fit":
        """Move to within a `tolerance` of the nearest minimum of chi-square, by Levenberg and Marquardt's method.

        Each step is solved within the bounds, since widths and scattering times often lie on them.
        """
        free, scales, (lower, upper) = self._free(fix_scattering), self.scales, self._bounds()
        fit = Fit(self.window, self.burst.with_vector(np.clip(self.burst.vector(), lower, upper)), self.slack)
        damping, has_moved = 1.0, True
        for _ in range(_MOST_STEPS):
            if has_moved:
                jacobian = fit._jacobian(scales, free)
                curvature, gradient, vector = jacobian @ jacobian.T, jacobian @ fit._whitened, fit.burst.vector()
            root = np.linalg.cholesky(curvature + damping * np.eye(len(gradient)))
            room = [np.clip((limit - vector) / scales, -_LONGEST_STEP, _LONGEST_STEP)[free] for limit in (lower, upper)]
            step = lsq_linear(root.T, np.linalg.solve(root, gradient), room, "bvls").x
            promised = step @ (2 * gradient - curvature @ step)
            if promised < tolerance:
                break
            moved = vector.copy()
            moved[free] += step * scales[free]
            trial = Fit(self.window, fit.burst.with_vector(np.clip(moved, lower, upper)), self.slack)
            gain = fit.chi2 - trial.chi2
            if has_moved := gain > 0:
                fit = trial
            # A damping of `promised` over the step's square would about halve the step.
            damping = max(damping / 5, 0.01) if gain > promised / 4 else 2 * damping + promised / (step @ step)
        return fit
