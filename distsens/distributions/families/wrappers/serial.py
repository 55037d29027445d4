"""Normal errors that follow a stationary AR(1) within each series, as under nlme's corAR1 and corCAR1.

Given the error e of the row that is k steps before it, a row's error has the mean ρᵏ e and the variance σ² (1 − ρ²ᵏ).
The product of those densities is the exact likelihood of the series.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from distsens.distributions.families.base import Linked, Observed, Parameter
from distsens.distributions.families.wrappers.base import Wrapper
from distsens.distributions.parameters import Correlation, Scalar
from distsens.numerics.backend.arrays import Array, stop_gradient, xp

CORRELATION = "ar_cor"
# The key of the previous row's linear predictor in `linked`, and of its response in `seen.inputs`.
PREVIOUS = "previous"
STEPS = "steps"  # in `seen.inputs`: from the previous row, or zero for the first of a series


@dataclass(frozen=True)
class Serial(Wrapper):
    """Densities and residuals are given the previous row. Means are not, and `draw` is of rows in no series."""

    has_whole_steps: bool  # only then can errors alternate

    def declared(self) -> dict[str, Any]:
        block = (Correlation if self.has_whole_steps else Scalar)(CORRELATION, "unit_interval")
        uniform = {"dist": "beta", "a": 1.0, "b": 1.0}
        correlation = Parameter(block, lambda _: 0.7, lambda _: uniform, lambda value: block.report(value)[..., 0])
        return {"parameters": (*self.base.parameters, correlation)}

    def predicted(self, key: str, predictor: Array) -> Linked:
        return {PREVIOUS: predictor}

    def nudged(self, eta: Array, seen: Observed, linked: Linked, shifts: Linked) -> tuple[Array, Observed, Linked]:
        """An effect moves a row and the one before it nearly alike."""
        return eta, seen, linked | {PREVIOUS: linked[PREVIOUS] + eta - stop_gradient(eta)}

    def kernel(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return self.base.kernel(*_given_previous(eta, seen, linked))

    def normaliser(self, seen: Observed, linked: Linked) -> Array:
        return self.base.normaliser(seen, _of_innovation(_slope(seen, linked), linked))

    def is_normal_in(self, predictors: Collection[str]) -> bool:
        return True

    def innovations(self, eta: Array, seen: Observed, linked: Linked) -> list[Array]:
        return self.base.innovations(*_given_previous(eta, seen, linked))

    def cdf(self, eta: np.ndarray, seen: Observed, linked: Linked) -> np.ndarray:
        return self.base.cdf(eta, seen, linked)

    def cumulative(self, eta: np.ndarray, seen: Observed, linked: Linked) -> tuple[np.ndarray, np.ndarray]:
        return self.base.cumulative(*_given_previous(eta, seen, linked))


def _given_previous(eta: Array, seen: Observed, linked: Linked) -> tuple[Array, Observed, Linked]:
    """The arguments of the base's methods."""
    slope = _slope(seen, linked)
    return eta + slope * (seen.inputs[PREVIOUS] - linked[PREVIOUS]), seen, _of_innovation(slope, linked)


def _of_innovation(slope: Array, linked: Linked) -> Linked:
    return {"precision": linked["precision"] - xp.log(xp.maximum(1 - slope**2, 1e-16))}


def _slope(seen: Observed, linked: Linked) -> Array:
    """Of each row's error on the one before."""
    correlation, steps = linked[CORRELATION], seen.inputs[STEPS]
    size = xp.exp(steps * xp.log(xp.maximum(xp.abs(correlation), 1e-100)))
    return size * ((steps > 0) - 2.0 * (correlation < 0) * (steps % 2 == 1))
