"""An objective by finite differences, for a density with an inner search that JAX cannot cheaply differentiate twice.

Differences are taken along directions that the last Hessian makes equally curved, so that their errors are
small beside the posterior's spread in every direction.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from distsens.numerics.mode.arrow import ArrowMatrix

STEP = 0.02  # posterior sds


class DifferencedObjective:
    """Minus a log density, with differenced derivatives. `log_densities` takes many points, one in each row.

    If a call costs more than its points do, it is `eager`: a gradient's call then brings the Hessian's points too.
    """

    tolerance: ClassVar[float] = 1e-3

    def __init__(self, log_densities: Callable[[np.ndarray], Any], start: np.ndarray, *, eager: bool = False):
        self._log_densities = log_densities
        self._eager = eager
        self._steps = 1e-3 * np.eye(len(start))  # one a row
        self._pairs = np.triu_indices(len(start), 1)
        self._last: tuple[np.ndarray, list[np.ndarray]] | None = None
        for _ in range(12):
            value, ahead, behind, _ = self._stencil(start)
            stretch = np.nan_to_num(_stretch(ahead + behind - 2 * value, 100), nan=0.01)
            if np.all((stretch > 0.1) & (stretch < 10)):
                break
            self._steps = stretch[:, None] * self._steps
            self._last = None

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        value, ahead, behind, _ = self._stencil(point)
        return float(value[0]), np.linalg.solve(self._steps, (ahead - behind) / 2)

    def hessian(self, point: np.ndarray) -> ArrowMatrix:
        value, ahead, behind, corners = self._stencil(point)
        second = np.diag(ahead + behind - 2 * value)
        i, j = self._pairs
        if len(corners) < len(i):
            corners = -self._log_densities(self._corners(point))
        second[i, j] = second[j, i] = corners - ahead[i] - ahead[j] + value
        inverse = np.linalg.inv(self._steps)
        if np.isfinite(second).all():
            curvatures, axes = np.linalg.eigh(second)
            self._steps = _stretch(curvatures, 10)[:, None] * axes.T @ self._steps
            self._last = None
        return ArrowMatrix(np.zeros((0, 0, 0)), np.zeros((0, len(point))), inverse @ second @ inverse.T)

    def _corners(self, point: np.ndarray) -> np.ndarray:
        return point + self._steps[self._pairs[0]] + self._steps[self._pairs[1]]

    def _stencil(self, point: np.ndarray) -> list[np.ndarray]:
        """The objective at the point, a step ahead and a step behind along each axis, and at any corners."""
        if self._last is None or not np.array_equal(self._last[0], point):
            points = [point, point + self._steps, point - self._steps, *([self._corners(point)] if self._eager else [])]
            self._last = point, np.split(-self._log_densities(np.vstack(points)), 1 + len(point) * np.arange(3))
        return self._last[1]


class GradientObjective(DifferencedObjective):
    """The same from one step along each axis, for a function that gives log densities and their gradients.

    Those gradients may be approximate, and so they give only the curvature. The mode is that of the densities.
    """

    def _stencil(self, point: np.ndarray) -> list[np.ndarray]:
        if self._last is None or not np.array_equal(self._last[0], point):
            log_densities, gradients = self._log_densities(np.vstack([point, point + self._steps]))
            value, ahead = np.split(-log_densities, [1])
            second = (gradients[0] - gradients[1:]) @ self._steps.T
            second = (second + second.T) / 2
            i, j = self._pairs
            corners = second[i, j] + ahead[i] + ahead[j] - value
            self._last = point, [value, ahead, np.diag(second) - ahead + 2 * value, corners]
        return self._last[1]


def _stretch(second_differences: np.ndarray, most: float) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.clip(STEP / np.sqrt(np.abs(second_differences)), 1 / most, most)
