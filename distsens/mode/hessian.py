"""A log density as an objective to minimise, with its JAX gradient and sparse Hessian."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import jax
import numpy as np
from jax.tree_util import Partial

from distsens.mode.arrow import ArrowFactor, ArrowMatrix, ArrowPattern
from distsens.mode.sparse import SparseFactor, SparseMatrix, SparsePattern
from distsens.numerics.compiled import Array, kernel

Pattern: TypeAlias = ArrowPattern | SparsePattern
Matrix: TypeAlias = ArrowMatrix | SparseMatrix
Factor: TypeAlias = ArrowFactor | SparseFactor


@kernel
def _derivatives(log_density: Callable[[Array], Array], point: Array, direction: Array) -> Array:
    """The value, gradient and a Hessian-vector product of minus the log density, in one kernel to compile once."""
    (value, gradient), (_, product) = jax.jvp(jax.value_and_grad(log_density), (point,), (direction,))
    return -value, -gradient, -product


@dataclass(frozen=True)
class Objective:
    """Minus the log density. As a `Partial`, its data are arguments of the kernel and not compiled into it."""

    log_density: Partial
    pattern: Pattern
    tolerance: ClassVar[float] = 1e-12

    def value_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient, _ = _derivatives(self.log_density, point, np.zeros_like(point))
        return float(value), np.asarray(gradient)

    def hessian(self, point: np.ndarray) -> Matrix:
        return self.pattern.assemble(lambda probe: np.asarray(_derivatives(self.log_density, point, probe)[2]))
