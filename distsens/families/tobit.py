"""The Tobit family."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtr
from scipy import optimize, special

from distsens.errors import InputError, quoted
from distsens.families.base import Linked, Observed, Working, beyond_limit
from distsens.families.normal import Gaussian
from distsens.numerics.compiled import Array
from distsens.numerics.least_squares import pseudo_inverse, triangle
from distsens.numerics.noise import Draw

RIDGE = 0.01  # keeps the rough fit finite when a column separates the censored rows


@dataclass(frozen=True)
class Tobit(Gaussian):
    """A Gaussian response that is recorded as `lower` or `upper` when it passes one. By default `lower` is 0."""

    lower: float = -np.inf
    upper: float = np.inf

    is_normal: ClassVar[bool] = False
    can_augment = True

    def __post_init__(self) -> None:
        if np.isinf(self.lower) and np.isinf(self.upper):
            object.__setattr__(self, "lower", 0.0)

    @property
    def requirement(self) -> str:
        return f"within its limits, lower = {self.lower:g} and upper = {self.upper:g}"

    def allows(self, y: np.ndarray, size: np.ndarray) -> np.ndarray:
        return (y >= self.lower) & (y <= self.upper)

    def review(self, y: np.ndarray, name: str) -> list[str]:
        if self.side(y).all():
            raise InputError(
                f"Every {quoted(name)} is at a limit, so nothing shows its scale. Check lower and upper, "
                'or use family = "bernoulli" with link = "probit".'
            )
        return []

    def described(self, response: str) -> str:
        return f"{response} censored to [{self.lower:g}, {self.upper:g}]"

    def side(self, y: Array) -> Array:
        """−1 for a response censored below, 1 for one censored above, and else 0."""
        return 1.0 * (y >= self.upper) - 1.0 * (y <= self.lower)

    def working(self, y: np.ndarray, size: np.ndarray, columns: np.ndarray, offset: np.ndarray) -> Working:
        """The latent response's mean at the maximum likelihood fit, and the variance of its errors."""
        side, target = self.side(y), y - offset
        spread, seen = target.std() or 1.0, side == 0
        columns = columns @ pseudo_inverse(triangle(columns)) * np.sqrt(len(target))
        centre = columns @ (target @ columns) / len(target)
        rows = np.column_stack([-columns, (target - centre) / spread])

        def pull(z: np.ndarray) -> np.ndarray:
            return np.where(seen, z, side * np.exp(-(z**2) / 2 - special.log_ndtr(-side * z)) / np.sqrt(2 * np.pi))

        def misfit(point: np.ndarray) -> tuple[float, np.ndarray]:
            """In Olsen's parameters, the coefficients and one over sigma, this is convex."""
            z, weighed = rows @ point, np.append(point[:-1], 0) * RIDGE
            of_rows = np.where(seen, z**2 / 2, -special.log_ndtr(-side * z)).sum()
            value = of_rows - seen.sum() * np.log(point[-1]) + weighed @ point / 2
            return value, pull(z) @ rows + weighed - np.eye(len(point))[-1] * seen.sum() / point[-1]

        start, bounds = np.eye(rows.shape[1])[-1], [(None, None)] * columns.shape[1] + [(1e-3, 1e6)]
        point = optimize.minimize(misfit, start, jac=True, bounds=bounds, method="L-BFGS-B", options={"ftol": 1e-14}).x
        sigma, z = spread / point[-1], rows @ point
        return Working(y + sigma * (pull(z) - z), latent_variance=float(sigma**2))

    def kernel(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        z, side = (seen.y - eta) * jnp.exp(linked["precision"] / 2), self.side(seen.y)
        return jnp.where(side == 0, (linked["precision"] - z**2) / 2, log_ndtr(-side * z, series_order=8))

    def normaliser(self, seen: Observed, linked: Linked) -> Array:
        return 0.0

    def constants(self, seen: Observed) -> np.ndarray:
        return super().constants(seen) * (self.side(seen.y) == 0)

    def mean(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        sigma = jnp.exp(-linked["precision"] / 2)

        def excess(gap: Array) -> Array:
            return gap * ndtr(gap / sigma) + sigma * jnp.exp(-((gap / sigma) ** 2) / 2) / np.sqrt(2 * np.pi)

        raised = self.lower + excess(eta - self.lower) if np.isfinite(self.lower) else eta
        return raised - excess(eta - self.upper) if np.isfinite(self.upper) else raised

    def draw(self, eta: np.ndarray, seen: Observed, linked: Linked, rng: np.random.Generator) -> np.ndarray:
        return np.clip(super().draw(eta, seen, linked, rng), self.lower, self.upper)

    def augment(self, eta: Array, y: Array, precision: Array, draw: Draw) -> tuple[Array, Array | None]:
        """As in Chib, "Bayes inference in the Tobit censored regression model"."""
        return beyond_limit(eta, y, self.side(y), precision, draw), None
