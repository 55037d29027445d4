"""An objective by finite differences, for a density with an inner search that JAX cannot cheaply differentiate twice.

Differences are taken along directions that the last Hessian makes equally curved, so that their errors are
small beside the posterior's spread in every direction.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from distsens.numerics.mode.arrow import ArrowMatrix

NEAR = 1.0  # posterior sds
LARGEST_MISS = 0.2  # as a share of the change in the gradient


class DifferencedObjective:
    """Minus a log density, with differenced derivatives. `log_densities` takes many points, one in each row.

    If a call costs more than its points do, it is `eager`: a gradient's call then brings the Hessian's points too.
    The rows of `spread` are a guess at those directions, each an sd long.
    """

    tolerance: ClassVar[float] = 1e-3
    step: ClassVar[float] = 0.02  # that is aimed at, in posterior sds
    longest_step: ClassVar[float] = 10  # as a multiple of the one that is aimed at

    def __init__(
        self,
        log_densities: Callable[[np.ndarray], Any],
        start: np.ndarray,
        *,
        eager: bool = False,
        spread: np.ndarray | None = None,
    ):
        self._log_densities = log_densities
        self._eager = eager
        self._steps = 1e-3 * np.eye(len(start)) if spread is None else self.step * spread  # one a row
        self._pairs = np.triu_indices(len(start), 1)
        self._last: tuple[np.ndarray, list[np.ndarray]] | None = None
        for _ in range(12):
            value, ahead, behind, _ = self._stencil(start)
            stretch = np.nan_to_num(self._stretch(ahead + behind - 2 * value, 100), nan=0.01)
            if np.all((stretch > 1 / self.longest_step) & (stretch < 10)):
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
            self._steps = self._stretch(curvatures, self.longest_step)[:, None] * axes.T @ self._steps
            self._last = None
        return ArrowMatrix(np.zeros((0, 0, 0)), np.zeros((0, len(point))), inverse @ second @ inverse.T)

    def _stretch(self, second_differences: np.ndarray, most: float) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.clip(self.step / np.sqrt(np.abs(second_differences)), 1 / most, most)

    def _corners(self, point: np.ndarray) -> np.ndarray:
        return point + self._steps[self._pairs[0]] + self._steps[self._pairs[1]]

    def _stencil(self, point: np.ndarray) -> list[np.ndarray]:
        """The objective at the point, a step ahead and a step behind along each axis, and at any corners."""
        if self._last is None or not np.array_equal(self._last[0], point):
            points = [point, point + self._steps, point - self._steps, *([self._corners(point)] if self._eager else [])]
            self._last = point, np.split(-self._log_densities(np.vstack(points)), 1 + len(point) * np.arange(3))
        return self._last[1]


class RoughObjective(DifferencedObjective):
    """For a density that jumps a little wherever an inner search takes a step more. Short steps would see only that."""

    step = 0.1
    longest_step = 4


class GradientObjective(DifferencedObjective):
    """The same from one step along each axis, for a function that gives log densities and their gradients.

    Those gradients may be approximate, and so they give only the curvature, and the change in the gradient since the
    last stencil. The mode is that of the densities. A Hessian is kept for as long as it foretells that change.
    """

    longest_step = 25
    _known: tuple[np.ndarray, np.ndarray, np.ndarray, ArrowMatrix] | None = None  # a point, both gradients, the Hessian
    _latest: tuple[np.ndarray, list[np.ndarray]] | None = None

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        if (gradient := self._foretold(point)) is None:
            return super().value_and_gradient(point)
        return -float(self._alone(point)[0][0]), gradient

    def hessian(self, point: np.ndarray) -> ArrowMatrix:
        if self._foretold(point) is None:
            gradient = super().value_and_gradient(point)[1]
            self._known = point, gradient, -self._alone(point)[1][0], super().hessian(point)
        assert self._known
        return self._known[-1]

    def _foretold(self, point: np.ndarray) -> np.ndarray | None:
        """The gradient, if the known Hessian will do. Near the mode it must be from near the mode."""
        if self._known is None:
            return None
        start, gradient, approximate, hessian = self._known
        change = -self._alone(point)[1][0] - approximate
        expected = hessian @ (point - start)
        in_sds = self._steps @ np.column_stack([expected, change - expected, gradient + change]) / self.step
        moved, missed, left = np.linalg.norm(in_sds, axis=0)
        is_useful = moved < NEAR or left > NEAR
        return gradient + change if is_useful and missed < LARGEST_MISS * moved else None

    def _alone(self, point: np.ndarray) -> list[np.ndarray]:
        if self._latest is None or not np.array_equal(self._latest[0], point):
            self._latest = point, self._log_densities(point[None])
        return self._latest[1]

    def _stencil(self, point: np.ndarray) -> list[np.ndarray]:
        if self._last is None or not np.array_equal(self._last[0], point):
            here, gradient = self._alone(point)
            log_densities, gradients = self._log_densities(point + self._steps)
            value, ahead = -here, -log_densities
            second = (gradient - gradients) @ self._steps.T
            second = (second + second.T) / 2
            i, j = self._pairs
            corners = second[i, j] + ahead[i] + ahead[j] - value
            self._last = point, [value, ahead, np.diag(second) - ahead + 2 * value, corners]
        return self._last[1]
