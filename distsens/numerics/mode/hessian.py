"""A log density as an objective to minimise, with its JAX gradient and sparse Hessian."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import numpy as np

from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.compiled import kernel
from distsens.numerics.backend.lazy_jax import jax, jnp
from distsens.numerics.mode.arrow import ArrowFactor, ArrowMatrix, ArrowPattern
from distsens.numerics.mode.sparse import SparseFactor, SparseMatrix, SparsePattern

Pattern: TypeAlias = ArrowPattern | SparsePattern
Matrix: TypeAlias = ArrowMatrix | SparseMatrix
Factor: TypeAlias = ArrowFactor | SparseFactor

NUMBERS_A_BATCH, MOST_POINTS = 4096, 128


@kernel
def _derivatives(log_density: Callable[[Array], Array], points: Array, count: Array, direction: Array) -> Array:
    """The value, gradient and a Hessian-vector product of minus the log density, at the first `count` points.

    One kernel gives them all, for any count, so that the density is compiled once.
    """

    def add_point(row: Array, results: tuple[Array, ...]) -> tuple[Array, ...]:
        (value, gradient), (_, product) = jax.jvp(jax.value_and_grad(log_density), (points[row],), (direction,))
        return tuple(array.at[row].set(-new) for array, new in zip(results, (value, gradient, product), strict=True))

    zeros = jnp.zeros(points.shape)
    return jax.lax.fori_loop(0, count, add_point, (zeros[:, 0], zeros, zeros))


@dataclass(frozen=True)
class Objective:
    """Minus the log density. As one of JAX's `Partial`s, its data are the kernel's arguments and not its constants."""

    log_density: Callable[[Array], Array]
    pattern: Pattern
    tolerance: ClassVar[float] = 1e-12

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        (value,), (gradient,), _ = self._derivatives(point[None], np.zeros(len(point)))
        return float(value), gradient

    def gradients(self, points: np.ndarray) -> np.ndarray:
        return self._derivatives(points, np.zeros(points.shape[1]))[1]

    def hessian(self, point: np.ndarray) -> Matrix:
        return self.pattern.assemble(lambda probe: self._derivatives(point[None], probe)[2][0])

    def _derivatives(self, points: np.ndarray, direction: np.ndarray) -> list[np.ndarray]:
        """Points go to the kernel in padded batches of one size."""
        padded = int(np.clip(NUMBERS_A_BATCH // len(direction), 1, MOST_POINTS)), len(direction)
        batches = np.split(points, range(padded[0], len(points), padded[0]))
        results = [_derivatives(self.log_density, np.resize(batch, padded), len(batch), direction) for batch in batches]
        return [np.concatenate(parts)[: len(points)] for parts in zip(*results, strict=True)]
