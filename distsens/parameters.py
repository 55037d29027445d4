"""Population parameters: their names in the tables, and the values that models and priors work with."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from distsens.numerics import symmetric
from distsens.numerics.compiled import Array

# One array a block: {"coef": vector, "cov": matrix, "precision": scalar}. Draws add leading axes.
Values: TypeAlias = dict[str, Array]


@dataclass(frozen=True)
class Vector:
    name: str
    terms: tuple[str, ...]

    @property
    def columns(self) -> list[str]:
        return [f"{self.name}[{term}]" for term in self.terms]

    def report(self, value: Array) -> Array:
        return value

    def read(self, columns: Array) -> Array:
        return columns

    def scales(self, value: np.ndarray) -> np.ndarray:
        """For each column, a change whose small fractions keep the value valid."""
        return np.maximum(np.abs(value), 1.0)


@dataclass(frozen=True)
class Covariance:
    name: str
    terms: tuple[str, ...]

    @property
    def columns(self) -> list[str]:
        return symmetric.entry_names(self.name, self.terms)

    def report(self, value: Array) -> Array:
        return symmetric.pack(value)

    def read(self, columns: Array) -> Array:
        return symmetric.unpack(columns)

    def scales(self, value: np.ndarray) -> np.ndarray:
        conditional_sd = np.diag(symmetric.inverse(value)) ** -0.5
        return symmetric.pack(np.outer(conditional_sd, conditional_sd))


@dataclass(frozen=True)
class Scalar:
    name: str
    support: Literal["real", "positive", "unit_interval"]
    terms: tuple[str, ...] = ()

    @property
    def columns(self) -> list[str]:
        return [self.name]

    def report(self, value: Array) -> Array:
        return value[..., None]

    def read(self, columns: Array) -> Array:
        return columns[..., 0]

    def scales(self, value: np.ndarray) -> np.ndarray:
        return np.abs(self.report(np.asarray(value)))


@dataclass(frozen=True)
class Precision(Scalar):
    """The precision of the errors, on which the prior stands, reported as their standard deviation."""

    name: str = "precision"
    support: Literal["positive"] = "positive"

    @property
    def columns(self) -> list[str]:
        return ["sigma"]

    def report(self, value: Array) -> Array:
        return value[..., None] ** -0.5

    def read(self, columns: Array) -> Array:
        return columns[..., 0] ** -2


Block: TypeAlias = Vector | Covariance | Scalar


@dataclass(frozen=True)
class Layout:
    blocks: tuple[Block, ...]

    @property
    def columns(self) -> list[str]:
        return [column for block in self.blocks for column in block.columns]

    def positions(self, name: str) -> slice:
        """Where a block's columns are."""
        start = 0
        for block in self.blocks:
            stop = start + len(block.columns)
            if block.name == name:
                return slice(start, stop)
            start = stop
        raise KeyError(name)

    def report(self, values: Values) -> Array:
        parts = [block.report(values[block.name]) for block in self.blocks]
        return parts[0].__array_namespace__().concatenate(parts, axis=-1)

    def read(self, columns: Array) -> Values:
        return {block.name: block.read(columns[..., self.positions(block.name)]) for block in self.blocks}
