"""Families of priors on a number, or on each entry of a vector independently.

A family's fields are its hyperparameters, each with the shape of the value. It supplies the formulas for one entry,
and `Elementwise` combines them over the entries.
"""

from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, ClassVar, Self

import numpy as np

from distsens.distributions.priors.base import AlreadyStandard
from distsens.numerics.backend.arrays import Array, xp


class Elementwise(AlreadyStandard):
    dist: ClassVar[str]
    support: ClassVar[str] = "positive"
    location: ClassVar[str | None] = None  # the one hyperparameter that may be any number
    proper: ClassVar[bool] = True

    def log_pdf(self, x: Array) -> Array:
        raise NotImplementedError

    def scores(self, x: np.ndarray) -> list[np.ndarray]:
        raise NotImplementedError

    def information(self) -> list[list[Any]]:
        raise NotImplementedError

    def log_affinity(self, other: Self) -> np.ndarray:
        raise NotImplementedError

    def divergence(self, other: Self) -> np.ndarray:
        raise NotImplementedError

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        raise NotImplementedError

    @property
    def typical(self) -> Array:
        """A value in the bulk, from which a search can start."""
        raise NotImplementedError

    @property
    def tail(self) -> Array:
        """The order from which its moments are infinite."""
        return np.inf

    @classmethod
    def keys(cls) -> list[str]:
        return [field.name for field in fields(cls)]  # type: ignore[arg-type]

    def rebuilt(self, *values: Array) -> Self:
        return replace(self, **dict(zip(self.keys(), values, strict=True)))  # type: ignore[type-var]

    def log_density(self, value: Array) -> Array:
        return self.log_pdf(xp.asarray(value)).sum(axis=tuple(range(-np.ndim(self._values[0]), 0)))

    def hyperparameters(self) -> np.ndarray:
        return np.concatenate([np.ravel(values) for values in self._values]).astype(float)

    def hyperparameter_names(self, terms: Sequence[str]) -> list[str]:
        return [f"{key}[{term}]" for key in self.keys() for term in terms] or self.keys()

    def positive(self) -> np.ndarray:
        return np.repeat([key != self.location for key in self.keys()], self._size)

    def with_hyperparameters(self, vector: Array) -> Self:
        return self.rebuilt(*vector.reshape(-1, *np.shape(self._values[0])))

    def score(self, draws: np.ndarray) -> np.ndarray:
        return np.hstack([score.reshape(len(draws), -1) for score in self.scores(draws)])

    def fisher(self) -> np.ndarray:
        return np.block([[np.eye(self._size) * entry for entry in row] for row in self.information()])

    @np.errstate(all="ignore")
    def log_densities(self, rows: np.ndarray, draws: np.ndarray) -> np.ndarray:
        by_entry = rows.reshape(len(rows), -1, self._size, 1).transpose(2, 1, 0, 3)
        columns = draws.reshape(len(draws), -1).T
        return np.asarray(sum(self.rebuilt(*values).log_pdf(x) for values, x in zip(by_entry, columns, strict=True)))

    def log_affinities(self, rows: np.ndarray) -> np.ndarray:
        return self._summed("log_affinity", rows)

    def divergences(self, rows: np.ndarray) -> np.ndarray:
        return self._summed("divergence", rows)

    def describe(self, terms: Sequence[str]) -> dict[str, Any]:
        stated = {key: by_term(np.ravel(values), terms) for key, values in zip(self.keys(), self._values, strict=True)}
        return {"dist": self.dist} | stated

    def entry(self, position: int) -> Self:
        """The prior of one entry of the vector."""
        return self.rebuilt(*(values[position] for values in self._values))

    @property
    def _values(self) -> list[Array]:
        return [getattr(self, key) for key in self.keys()]

    @property
    def _size(self) -> int:
        return int(np.size(self._values[0]))

    @np.errstate(all="ignore")
    def _summed(self, method: str, rows: np.ndarray) -> np.ndarray:
        others = self.rebuilt(*rows.reshape(len(rows), -1, self._size).swapaxes(0, 1))
        total = getattr(self, method)(others).sum(axis=1)
        return np.where(np.all(rows[:, self.positive()] > 0, axis=1), total, np.nan)


class Relative(Elementwise):
    """Another family with some hyperparameters fixed, or seen through a change of variable.

    Neither alters a score, the Fisher information or a distance.
    """

    free: ClassVar[tuple[int, ...]]  # where its hyperparameters are among the base's

    def base(self) -> Elementwise:
        raise NotImplementedError

    def to_base(self, x: Array) -> tuple[Array, Array]:
        """Maps x to the base family's variable. Also returns the term to add to the base's log density."""
        return x, 0.0

    def from_base(self, x: np.ndarray) -> np.ndarray:
        return x

    def log_pdf(self, x: Array) -> Array:
        mapped, correction = self.to_base(x)
        return self.base().log_pdf(mapped) + correction

    def scores(self, x: np.ndarray) -> list[np.ndarray]:
        scores = self.base().scores(self.to_base(x)[0])
        return [scores[position] for position in self.free]

    def information(self) -> list[list[Any]]:
        matrix = self.base().information()
        return [[matrix[row][column] for column in self.free] for row in self.free]

    def log_affinity(self, other: Self) -> np.ndarray:
        return self.base().log_affinity(other.base())

    def divergence(self, other: Self) -> np.ndarray:
        return self.base().divergence(other.base())

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        return self.from_base(self.base().draw(size, rng))

    @property
    def typical(self) -> Array:
        return self.from_base(self.base().typical)

    @property
    def tail(self) -> Array:
        return self.base().tail


class Half(Relative):
    """The absolute value of a variable that is symmetric about zero."""

    scale: Array

    def to_base(self, x: Array) -> tuple[Array, Array]:
        return x, np.log(2)

    def from_base(self, x: np.ndarray) -> np.ndarray:
        return np.abs(x)

    @property
    def typical(self) -> Array:
        return 0.7 * self.scale


def by_term(values: np.ndarray, terms: Sequence[str]) -> float | dict[str, float]:
    return float(values[0]) if np.all(values == values[0]) else dict(zip(terms, values.tolist(), strict=True))
