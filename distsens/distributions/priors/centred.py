"""A prior on the coefficients that a regression would have if its columns were centred.

Those are `centring @ coef`. The intercept's row adds each slope times its column's mean, which gives the intercept at
the columns' means. The row of a term inside an interaction does likewise. On the coefficients as they are written, a
normal prior on the centred ones is a correlated normal prior.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from distsens.distributions.parameters import Values
from distsens.distributions.priors.normal import Normal
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.trees import pytree, static


@pytree
class Centred:
    base: Any  # the prior of the centred coefficients, whose hyperparameters are this one's
    centring: Array  # triangular in some order of the terms, with ones on its diagonal: so there is no Jacobian
    inverse: Array
    proper: ClassVar[bool] = True

    @property
    def mean(self) -> Array:
        """Of the coefficients as they are written."""
        return self.inverse @ self.base.mean

    @property
    def typical(self) -> Array:
        return self.mean

    @property
    def scale(self) -> Array:
        """About how far each coefficient, as it is written, may be from its mean under a heavy-tailed base."""
        return np.sqrt(self.inverse**2 @ self.base.scale**2)

    def as_written(self) -> Normal:
        """The marginal prior of each coefficient as it is written, if the centred ones are independent."""
        return Normal(self.mean, np.sqrt(self.inverse**2 @ self.base.sd**2))

    def centre(self, draws: Array) -> Array:
        return draws @ self.centring.T

    def log_density(self, value: Array) -> Array:
        return self.base.log_density(self.centre(value))

    def whiten(self, columns: Array) -> Array:
        return self.base.whiten(self.centring @ columns)

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return self.base.draw(size, rng) @ self.inverse.T

    def hyperparameters(self) -> np.ndarray:
        return self.base.hyperparameters()

    def hyperparameter_names(self, terms: Sequence[str]) -> list[str]:
        return self.base.hyperparameter_names(terms)

    def positive(self) -> np.ndarray:
        return self.base.positive()

    def with_hyperparameters(self, vector: Array) -> Self:
        return replace(self, base=self.base.with_hyperparameters(vector))

    def score(self, draws: np.ndarray) -> np.ndarray:
        return self.base.score(self.centre(draws))

    def fisher(self) -> np.ndarray:
        return self.base.fisher()

    def log_densities(self, rows: np.ndarray, draws: np.ndarray) -> np.ndarray:
        return self.base.log_densities(rows, self.centre(draws))

    def log_affinities(self, rows: np.ndarray) -> np.ndarray:
        return self.base.log_affinities(rows)

    def divergences(self, rows: np.ndarray) -> np.ndarray:
        return self.base.divergences(rows)

    def standardised(self, draws: np.ndarray) -> tuple[Any, np.ndarray]:
        return self.base.standardised(self.centre(draws))

    def restored(self, rows: np.ndarray) -> np.ndarray:
        return self.base.restored(rows)

    def describe(self, terms: Sequence[str]) -> dict[str, Any]:
        return self.base.describe(terms) | centring_table(self.centring, terms)


@pytree
class NormalAt(Normal):
    """A normal prior on cutpoints as they are at some values of the columns: less those values times `coef`.

    Its methods take the cutpoints so moved, which `subject_values` gives.
    """

    at: Array
    coef_terms: tuple[str, ...] = static()

    @classmethod
    def keys(cls) -> list[str]:
        return Normal.keys()

    def describe(self, terms: Sequence[str]) -> dict[str, Any]:
        return super().describe(terms) | {"at": dict(zip(self.coef_terms, np.asarray(self.at).tolist(), strict=True))}


def subject_values(prior: Any, name: str, values: Values) -> Array:
    """What the prior of the block with this name stands on. `values` may have a row for each draw."""
    return values[name] - (values["coef"] @ prior.at)[..., None] if isinstance(prior, NormalAt) else values[name]


def centred(base: Any, centring: np.ndarray) -> Any:
    """`base` itself if the centring changes nothing. Raises ValueError if the centring is circular."""
    return Centred(base, centring, unit_inverse(centring)) if np.any(centring != np.eye(len(centring))) else base


def centring_table(centring: np.ndarray | None, terms: Sequence[str]) -> dict[str, Any]:
    """The key `centring` as a job would state it, or no key if the centring changes nothing."""
    if centring is None:
        return {}
    added = np.asarray(centring) - np.eye(len(terms))
    table = {
        term: {terms[other]: float(row[other]) for other in np.flatnonzero(row).tolist()}
        for term, row in zip(terms, added, strict=True)
        if row.any()
    }
    return {"centring": table} if table else {}


def unit_inverse(matrix: np.ndarray) -> np.ndarray:
    """Of the identity plus a matrix with a power that is zero. The series ends there, and keeps zeros exact."""
    inverse = np.eye(len(matrix))
    power = inverse - matrix
    reached = 1.0 * (power != 0)
    for _ in range(len(matrix).bit_length() + 1):
        if not reached.any():
            return inverse
        inverse, power, reached = inverse + inverse @ power, power @ power, np.sign(reached @ reached)
    raise ValueError("the centring is circular")
