"""The factor of a block of independent units, from which their effects are solved for, drawn and whitened.

Given all else, a unit's effects have the precision P = Z′ W Z + Q, where W has its rows' weights and Q is the prior's.
For Gaussian rows that is exact, and otherwise W holds the working weights of a Laplace approximation. Along any axes
A, with L L′ = A′ P A, the root R = A L′⁻¹ has R R′ = P⁻¹. For the linear term r and standard normals z,

    effects = R (R′ r + z),    and eliminating the unit takes (R′ C)′ (R′ C) from the products of later columns C.

Arrays are (width, columns, ...), with the units and any batch on the later axes, as `numerics.small` has them.
"""

from typing import Protocol, Self

from distsens.numerics import small
from distsens.numerics.backend.arrays import Array, xp


class Factor(Protocol):
    """A root R of the conditional covariance of a block of effects."""

    @property
    def log_dets(self) -> Array:
        """The log determinant of L L′, for each independent part of the block."""

    def halfway(self, columns: Array) -> Array:
        """R′ columns, which is the forward substitution. Its rows may be a list, which XLA need not copy."""

    def effects(self, halfway: Array) -> Array:
        """R halfway, which is the back-substitution."""


class UnitFactor(Factor):
    """The `precision` is along the `axes`. An `inverted` factor is quicker to differentiate and to apply many times."""

    def __init__(self, precision: Array, axes: Array | None = None, *, inverted: bool = False) -> None:
        self._axes = axes
        self._root = small.inverted_cholesky(precision) if inverted else small.cholesky(precision)

    @classmethod
    def along_prior(cls, with_itself: Array, root: Array) -> Self:
        """Takes Z′ W Z and a root Λ of the prior covariance for the axes. That covariance may then be singular."""
        inner = small.matmul(small.matmul(small.transpose(root), with_itself), root)
        return cls(small.identity_like(inner) + inner, root)

    @property
    def log_dets(self) -> Array:
        return self._root.log_det()

    def halfway(self, columns: Array) -> Array:
        return self._root.solve(columns if self._axes is None else small.matmul(small.transpose(self._axes), columns))

    def effects(self, halfway: Array) -> Array:
        return self._along_axes(self._root.solve_transposed(halfway))

    def draw(self, linear: Array, normals: Array | float = 0.0) -> Array:
        """The effects for a linear term and standard normals, which are all (width, ...). By default it is the mean."""
        return self.effects((xp.stack(self.halfway(linear[:, None]))[:, 0] + normals)[:, None])[:, 0]

    def roots(self) -> Array:
        return self._along_axes(small.transpose(self._root.inverse()))

    def covariances(self) -> Array:
        roots = self.roots()
        return small.matmul(roots, small.transpose(roots))

    def variances(self) -> Array:
        return (self.roots() ** 2).sum(axis=1)

    def _along_axes(self, columns: Array) -> Array:
        return columns if self._axes is None else small.matmul(self._axes, columns)
