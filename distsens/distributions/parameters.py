"""Population parameters: their names in the tables, and the values that models and priors work with."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np

from distsens.errors import InputError, quoted
from distsens.numerics import symmetric
from distsens.numerics.backend.arrays import Array, xp

# One array a block: {"coef": vector, "cov": matrix, "precision": scalar}. Draws add leading axes.
Values: TypeAlias = dict[str, Array]


@dataclass(frozen=True)
class Vector:
    name: str
    terms: tuple[str, ...]
    support: str = "real"  # another only in draws that were made elsewhere

    @property
    def columns(self) -> list[str]:
        return [f"{self.name}[{term}]" for term in self.terms]

    def report(self, value: Array) -> Array:
        return value

    def read(self, columns: Array) -> Array:
        return columns

    def room(self, value: np.ndarray) -> np.ndarray:
        """For each column, a change whose small fractions keep the value valid."""
        return np.full(len(value), np.inf)


@dataclass(frozen=True)
class Ordered(Vector):
    """Its entries ascend."""

    anchor: int = 0  # the entry that the data place best, from which the others are measured


@dataclass(frozen=True)
class Covariance:
    name: str
    terms: tuple[str, ...]
    support: ClassVar[str] = "covariance"

    @property
    def columns(self) -> list[str]:
        return symmetric.entry_names(self.name, self.terms)

    def report(self, value: Array) -> Array:
        return symmetric.pack(value)

    def read(self, columns: Array) -> Array:
        return symmetric.unpack(columns)

    def room(self, value: np.ndarray) -> np.ndarray:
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

    def room(self, value: np.ndarray) -> np.ndarray:
        size = self.report(np.asarray(value))
        return {"real": np.full(1, np.inf), "positive": size, "unit_interval": np.minimum(size, 1 - size)}[self.support]


@dataclass(frozen=True)
class Precision(Scalar):
    """A precision, on which the prior stands, reported as a standard deviation."""

    name: str = "precision"
    support: Literal["positive"] = "positive"

    @property
    def columns(self) -> list[str]:
        return [sigma_name(self.name)]

    def report(self, value: Array) -> Array:
        return value[..., None] ** -0.5

    def read(self, columns: Array) -> Array:
        return columns[..., 0] ** -2


@dataclass(frozen=True)
class Correlation(Scalar):
    """A correlation ρ. Models and priors work with (1 + ρ) / 2, on which a beta prior can stand."""

    support: Literal["unit_interval"] = "unit_interval"

    def report(self, value: Array) -> Array:
        return 2 * value[..., None] - 1

    def read(self, columns: Array) -> Array:
        return (1 + columns[..., 0]) / 2

    def room(self, value: np.ndarray) -> np.ndarray:
        return 1 - np.abs(self.report(np.asarray(value)))


@dataclass(frozen=True)
class Power(Scalar):
    """A power between 1 and 2. Models and priors work with the power less 1, on which a beta prior can stand."""

    support: Literal["unit_interval"] = "unit_interval"

    def report(self, value: Array) -> Array:
        return 1 + value[..., None]

    def read(self, columns: Array) -> Array:
        return columns[..., 0] - 1

    def room(self, value: np.ndarray) -> np.ndarray:
        return 0.5 - np.abs(self.report(np.asarray(value)) - 1.5)


Block: TypeAlias = Vector | Covariance | Scalar


def sigma_name(precision: str) -> str:
    """What a precision is called as a standard deviation."""
    return precision.replace("precision", "sigma")


def starting_value(block: Block, given: Any) -> np.ndarray:
    """A number stands for every entry of a vector, and for that multiple of the identity."""
    size = len(block.terms)
    shape = (size, size) if isinstance(block, Covariance) else (size,) if size else ()
    with suppress(TypeError, ValueError):
        value = np.array(given, dtype=float)
        value = value * np.eye(size) if len(shape) == 2 and not value.ndim else np.broadcast_to(value, shape).copy()
        if np.isfinite(value).all() and in_support(block, value):
            return value
    kind = "ascending" if isinstance(block, Ordered) else block.support
    raise InputError(f"The start of {quoted(block.name)} is not a valid {kind} value of shape {shape}.")


def in_support(block: Block, value: np.ndarray) -> bool:
    """Of one value, or of all of several."""
    if isinstance(block, Covariance):
        matrices = value.reshape(-1, *value.shape[-2:])
        return bool(
            np.allclose(value, value.mT, rtol=1e-4, atol=1e-12 * np.abs(value).max())
            and np.isfinite(symmetric.roots(matrices)[1]).all()
        )
    if isinstance(block, Ordered) and not np.all(np.diff(value) > 0):
        return False
    lower, upper = {"real": (-np.inf, np.inf), "positive": (0, np.inf), "unit_interval": (0, 1)}[block.support]
    return bool(np.all((lower < value) & (value < upper)))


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

    def batch_shape(self, values: Values) -> tuple[int, ...]:
        """The leading axes of these values, of which one point has none."""
        block = next(block for block in self.blocks if block.name in values)
        shape = np.shape(values[block.name])
        return shape[: len(shape) - (2 if isinstance(block, Covariance) else isinstance(block, Vector))]

    def report(self, values: Values) -> Array:
        parts = [block.report(values[block.name]) for block in self.blocks]
        return xp.concatenate(parts, axis=-1)

    def read(self, columns: Array) -> Values:
        return {block.name: block.read(columns[..., self.positions(block.name)]) for block in self.blocks}
