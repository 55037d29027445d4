"""Newton's method in a trust region, with its step from sparse Cholesky factors.

With gradient g, Hessian H and a diagonal scale D, a step s minimises g′s + s′Hs/2 within ‖Ds‖ ≤ radius. It solves

    (H + λD²) s = −g

for the least λ ≥ 0 at which that matrix is positive definite and the step fits. See Moré and Sorensen (1983), Computing
a trust region step.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from distsens.errors import RunError
from distsens.numerics.mode.hessian import Factor, Matrix
from distsens.numerics.streams import Stream

CLOSE_ENOUGH = 1e-4  # on the Newton decrement, for a search that rounding has stopped
SAME_MODE = 0.2  # in sds


class NotFinite(RunError):
    """The log density or its derivatives are not finite where the search starts."""


class Minimisable(Protocol):
    # On the Newton decrement: the squared distance to the mode, in posterior sds.
    tolerance: ClassVar[float]

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]: ...

    def hessian(self, point: np.ndarray) -> Matrix: ...


@dataclass(frozen=True)
class Mode:
    point: np.ndarray
    log_density: float
    factor: Factor  # of minus the Hessian, made positive definite if the search did not converge
    converged: bool

    @property
    def log_mass(self) -> float:
        return self.log_density - self.factor.log_det / 2

    def is_near(self, point: np.ndarray, log_density: float) -> bool:
        """Whether a point is on this mode's own slope, by its distance in sds and its density. Only for dense modes."""
        standard = np.linalg.solve(self.factor.correlate(np.eye(len(point))).T, point - self.point)
        return bool(self.converged and standard @ standard < 1 and log_density <= self.log_density)

    def covers(self, other: "Mode") -> bool:
        # The sds are estimated, because a sparse factor may be too large to invert.
        sds = self.factor.correlate(Stream(0).generator().standard_normal((100, len(self.point)))).std(axis=0)
        return bool(np.all(np.abs(other.point - self.point) < SAME_MODE * sds))


@np.errstate(all="ignore")
def find_mode(objective: Minimisable, start: np.ndarray, known: Sequence[Mode] = (), max_iterations: int = 200) -> Mode:
    """The mode above the start. A search that comes within one sd of a `known` mode ends there."""
    point = start
    value, gradient = objective.value_and_gradient(point)
    hessian = objective.hessian(point)
    if not (np.isfinite(value) and np.isfinite(gradient).all() and hessian.is_finite()):
        raise NotFinite("The log density is not finite where the search for its mode starts.")
    # Steps are measured by the curvature, so the units of a column do not matter.
    scale = np.sqrt(np.abs(hessian.diagonal()))
    scale[scale == 0] = 1.0
    radius = max(1.0, float(np.linalg.norm(gradient / scale)))
    factor = _cholesky(hessian, 0.0)
    iteration = 0
    while iteration < max_iterations and radius > 1e-10 and _decrement(factor, gradient) > objective.tolerance:
        iteration += 1
        step = _step(hessian, factor, gradient, scale, radius)
        length = float(np.linalg.norm(scale * step))
        predicted = -_model_change(hessian, gradient, step)
        new_value, new_gradient = objective.value_and_gradient(point + step)
        rounding = 1e-13 * max(1.0, abs(value))
        ratio = (value - new_value + rounding) / (predicted + rounding)
        usable = ratio > 1e-4 and np.isfinite(new_value) and np.isfinite(new_gradient).all()
        if usable and (new_hessian := objective.hessian(point + step)).is_finite():
            point = point + step
            if reached := next((mode for mode in known if mode.is_near(point, -new_value)), None):
                return reached
            value = new_value
            gradient = new_gradient
            hessian = new_hessian
            scale = np.maximum(scale / 2, np.sqrt(np.abs(hessian.diagonal())))
            factor = _cholesky(hessian, 0.0)
            radius = length / 2 if ratio < 0.25 else max(radius, 3 * length) if ratio > 0.75 else radius
        else:
            radius = length / 4
        if predicted < rounding:
            break
    converged = _decrement(factor, gradient) < max(CLOSE_ENOUGH, 10 * objective.tolerance)
    shift = 1e-8
    while factor is None:
        factor = _cholesky(hessian, shift * scale**2)
        shift *= 10
    return Mode(point, -value, factor, converged)


def _cholesky(hessian: Matrix, shift: np.ndarray | float) -> Factor | None:
    try:
        return hessian.cholesky(shift)
    except np.linalg.LinAlgError:
        return None


def _decrement(factor: Factor | None, gradient: np.ndarray) -> float:
    return np.inf if factor is None else float(gradient @ factor.solve(gradient))


def _model_change(hessian: Matrix, gradient: np.ndarray, step: np.ndarray) -> float:
    return float(step @ (gradient + hessian @ step / 2))


def _step(hessian: Matrix, factor: Factor | None, gradient: np.ndarray, scale: np.ndarray, radius: float) -> np.ndarray:
    """Minimises the quadratic model within the radius, by finding the shift at which the step just fits."""
    if factor is not None:
        newton = -factor.solve(gradient)
        if np.linalg.norm(scale * newton) <= radius:
            return newton
    low, high = 0.0, np.inf
    shift = max(float(np.linalg.norm(gradient / scale)) / radius, 1e-8)
    inside: tuple[np.ndarray, Factor] | None = None
    for _ in range(100):
        guess = np.nan
        if (shifted := _cholesky(hessian, shift * scale**2)) is None:
            low = shift
        else:
            step = -shifted.solve(gradient)
            length = np.linalg.norm(scale * step)
            if abs(length - radius) < 0.1 * radius:
                return step
            if length > radius:
                low = shift
            else:
                high = shift
                inside = (step, shifted)
            pull = scale**2 * step
            guess = shift + length**2 / (pull @ shifted.solve(pull)) * (length - radius) / radius
        if low > 0.99 * high or high < 1e-12:
            break
        shift = guess if low < guess < high else 10 * low if np.isinf(high) else max(np.sqrt(low * high), high / 100)
    if inside is None:
        return np.zeros_like(gradient)
    return _along_least_curvature(hessian, gradient, scale, radius, *inside)


def _along_least_curvature(
    hessian: Matrix, gradient: np.ndarray, scale: np.ndarray, radius: float, step: np.ndarray, shifted: Factor
) -> np.ndarray:
    """Extends a step to the radius along the direction of least curvature, found by inverse iteration.

    This is the way down from a saddle, where the gradient shows none.
    """
    direction = np.cos(np.arange(len(step)) ** 2.0) / scale  # any vector without structure
    for _ in range(5):
        direction = shifted.solve(scale**2 * direction)
        direction /= np.linalg.norm(scale * direction)
    overlap = (scale * step) @ (scale * direction)
    reach = np.sqrt(overlap**2 + radius**2 - np.sum((scale * step) ** 2))
    candidates = [step, step + (reach - overlap) * direction, step - (reach + overlap) * direction]
    return min(candidates, key=lambda candidate: _model_change(hessian, gradient, candidate))
