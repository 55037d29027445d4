"""How the effects of a term's units depend on each other: not at all, along a series, by a matrix, or over a map.

A structure is the covariance R over units of one column of effects. With a covariance Σ over the columns, the effects
are normal with the covariance R ⊗ Σ. Effects are (units, columns), and a density's may have draws on a first axis. Rue
and Held, Gaussian Markov Random Fields (2005), has the formulas.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.sparse import csgraph

from distsens.numerics import recurrences
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.trees import pytree, static
from distsens.numerics.linalg import log_diagonal, sum_by
from distsens.numerics.mode.sparse import log_determinant

COLUMNS_A_SOLVE = 500


class Conditional(NamedTuple):
    """The normal prior of each unit's effects, given those of all the other units."""

    means: np.ndarray  # (units, columns, draws)
    variances: np.ndarray  # (units, draws), as multiples of Σ


class Structure:
    """This base class is the identity: units are independent, and each has a variance of one."""

    @property
    def set_size(self) -> int:
        """The number of consecutive units that depend on each other. Such sets are independent."""
        return 1

    def rank(self, units: int) -> int:
        """The number of free directions that so many units have."""
        return units

    def log_volume(self, units: int) -> Array:
        """Half the log determinant of R over its free directions."""
        return 0.0

    def innovations(self, effects: Array) -> Array:
        """Linear combinations of the effects, whose squares add up to effects′ R⁻¹ effects."""
        return effects

    def from_standard(self, standard: Array) -> tuple[Array, Array]:
        """Effects from coordinates that are near standard normal under the prior, and the log Jacobian."""
        return standard, 0.0

    def variances(self, units: int) -> np.ndarray:
        """The diagonal of R."""
        return np.ones(units)

    def draw(self, effects: np.ndarray, is_known: np.ndarray, noise: "Noise") -> np.ndarray:
        """Completes the effects of one set, as (units, columns, draws), by a draw of those that are not known."""
        return noise.draw(len(effects))

    def given_others(self, effects: np.ndarray) -> Conditional | None:
        """From effects as (units, columns, draws). None unless the others say something of a unit, but not all."""
        return None


@dataclass(frozen=True)
class Noise:
    """The source of independent units' effects, given a root of Σ at each draw."""

    roots: np.ndarray
    rng: np.random.Generator

    def draw(self, units: int) -> np.ndarray:
        """Effects as (units, columns, draws)."""
        return np.einsum("dij,ujd->uid", self.roots, self.rng.standard_normal((units, *self.roots.shape[1::-1])))


INDEPENDENT = Structure()


@dataclass(frozen=True)
class Series(Structure):
    """Stationary AR(1) series, one after another, at the same times. Effects k steps apart have the correlation ρ^k.

    A negative ρ has no fractional power. Its size is then raised to the distance, and its sign is that of the nearest
    whole steps, so that a time between two steps goes with the nearer one.
    """

    times: Array  # in steps, ascending
    correlation: Array  # ρ, for one point or for each draw

    @property
    def set_size(self) -> int:
        return len(self.times)

    def between(self, first: Array, second: Array) -> Array:
        """The correlations of the effects at these times, with any draws on the first axis."""
        correlation = xp.reshape(self.correlation, xp.shape(self.correlation) + (1,) * xp.ndim(first - second))
        is_odd = (xp.round(first) - xp.round(second)) % 2 == 1
        distance = xp.abs(first - second)
        size = xp.where(distance == 0, 1.0, xp.abs(correlation) ** xp.where(distance == 0, 1.0, distance))
        return xp.where(is_odd & (correlation < 0), -size, size)

    def matrix(self) -> Array:
        """R for one series."""
        return self.between(self.times[:, None], self.times[None])

    def steps(self) -> tuple[Array, Array]:
        """For each time, the slope of its effect on the one before, and its sd given that one."""
        later = self.between(self.times[:-1], self.times[1:])
        slopes = xp.concatenate([xp.zeros((*later.shape[:-1], 1)), later], axis=-1)
        return slopes, xp.sqrt((1 - slopes) * (1 + slopes))

    def given_others(self, effects: np.ndarray) -> Conditional:
        back = self.steps()[0].T[:, None]
        ahead = np.roll(back, -1, axis=0)  # the first time's zero serves for the last
        series = effects.reshape(-1, self.set_size, *effects.shape[1:])
        means = bridged(back, np.roll(series, 1, axis=1), ahead, np.roll(series, -1, axis=1), 0.0)
        sds = bridged(back, 0.0, ahead, 0.0, 1.0)[:, 0]
        return Conditional(means.reshape(effects.shape), np.tile(sds**2, (len(series), 1)))

    def log_volume(self, units: int) -> Array:
        return units // self.set_size * xp.log(self.steps()[1]).sum(axis=-1)

    def innovations(self, effects: Array) -> Array:
        slopes, sds = (part[..., None, :, None] for part in self.steps())
        series = effects.reshape(*effects.shape[:-2], -1, self.set_size, effects.shape[-1])
        return ((series - slopes * xp.roll(series, 1, axis=-2)) / sds).reshape(effects.shape)

    def from_standard(self, standard: Array) -> tuple[Array, Array]:
        slopes, sds = (part.T[..., None, None] for part in self.steps())
        by_time = xp.moveaxis(standard.reshape(*standard.shape[:-2], -1, self.set_size, standard.shape[-1]), -2, 0)
        series = xp.moveaxis(recurrences.linear(slopes, sds * by_time), 0, -2)
        return series.reshape(standard.shape), standard.shape[-1] * self.log_volume(standard.shape[-2])

    def draw(self, effects: np.ndarray, is_known: np.ndarray, noise: Noise) -> np.ndarray:
        """Each unknown effect is drawn given the one before it and the next known one: no other bears on it."""
        effects = np.where(is_known[:, None, None], effects, 0.0)
        known = np.flatnonzero(is_known)
        unknown = np.flatnonzero(~is_known)
        following = np.append(known, -1)[np.searchsorted(known, unknown)]
        backward = self.between(self.times[unknown - 1], self.times[unknown]) * (unknown > 0)
        forward = self.between(self.times[unknown], self.times[following]) * (following >= 0)
        for time, later, back, ahead, normals in zip(
            unknown, following, backward.T, forward.T, noise.draw(len(unknown)), strict=True
        ):
            effects[time] = bridged(back, effects[time - 1], ahead, effects[later], normals)
        return effects


def bridged(back: Array, before: Array, ahead: Array, after: Array, normals: Array) -> np.ndarray:
    """A draw of an AR(1) given its values `before` and `after`, with which it has these two correlations."""
    spanned = np.maximum(1 - (back * ahead) ** 2, np.finfo(float).tiny)
    mean = (back * (1 - ahead**2) * before + ahead * (1 - back**2) * after) / spanned
    return mean + np.sqrt((1 - back**2) * (1 - ahead**2) / spanned) * normals


class FixedStructure(Structure):
    """A structure that no parameter enters, and in which all units depend on each other."""

    def basis(self) -> np.ndarray:
        """A dense root of R, as (units, rank)."""
        raise NotImplementedError


@pytree
class KnownMatrix(FixedStructure):
    """R is given, as a pedigree or a phylogeny gives it."""

    root: Array  # lower triangular
    inverse_root: Array

    @classmethod
    def of(cls, matrix: np.ndarray) -> "KnownMatrix":
        root = np.linalg.cholesky(matrix)
        return cls(root, solve_triangular(root, np.eye(len(root)), lower=True))

    @property
    def set_size(self) -> int:
        return len(self.root)

    def log_volume(self, units: int) -> Array:
        return log_diagonal(self.root)

    def innovations(self, effects: Array) -> Array:
        return self.inverse_root @ effects

    def from_standard(self, standard: Array) -> tuple[Array, Array]:
        return self.root @ standard, standard.shape[-1] * self.log_volume(self.set_size)

    def variances(self, units: int) -> np.ndarray:
        return np.sum(self.root**2, axis=1)

    def draw(self, effects: np.ndarray, is_known: np.ndarray, noise: Noise) -> np.ndarray:
        return np.tensordot(self.root, noise.draw(len(effects)), 1)

    def given_others(self, effects: np.ndarray) -> Conditional:
        precision = self.inverse_root.T @ self.inverse_root
        variances = 1 / np.diag(precision)[:, None]
        means = effects - np.tensordot(variances * precision, effects, 1)
        return Conditional(means, np.broadcast_to(variances, effects[:, 0].shape))

    def basis(self) -> np.ndarray:
        return self.root


@pytree
class Graph(FixedStructure):
    """The intrinsic autoregression of Besag, York and Mollié: the density falls with the squared differences between
    neighbours, and the effects sum to zero on each connected component of the map."""

    edges: Array  # (2, edges)
    component: Array  # of each area
    free: Array  # 1 for an island with an independent effect, to which no constraint applies
    half_log_det: Array  # of the precision, over its free directions
    directions: int = static()  # that are free

    @classmethod
    def of(cls, links: sparse.csr_array, *, free_islands: bool) -> "Graph":
        free = 1.0 * (links.sum(axis=1) == 0) * free_islands
        edges = np.array(sparse.triu(links).nonzero())
        component = csgraph.connected_components(links)[1]
        span, precision = cls(edges, component, free, 0.0, 0).unconstrained
        half_log_det = (log_determinant(precision) - log_determinant(span.T @ span)) / 2
        return cls(edges, component, free, half_log_det, span.shape[1])

    @property
    def set_size(self) -> int:
        return len(self.component)

    @cached_property
    def differences(self) -> sparse.csr_array:
        """`innovations` as a matrix."""
        identity = sparse.eye_array(self.set_size, format="csr")
        first, second = np.asarray(self.edges)
        return sparse.vstack([identity[first] - identity[second], identity[np.asarray(self.free) > 0]], format="csr")

    @property
    def precision(self) -> sparse.csr_array:
        """The generalised inverse of R."""
        return sparse.csr_array(self.differences.T @ self.differences)

    @cached_property
    def unconstrained(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Columns that span the effects, one for each edge of a spanning tree; and the precision in those columns."""
        roots = np.unique(self.component, return_index=True)[1]
        parents = csgraph.dijkstra(
            abs(self.precision), indices=roots, return_predecessors=True, min_only=True, unweighted=True
        )[1]
        children = np.flatnonzero(parents >= 0)
        identity = sparse.eye_array(self.set_size, format="csc")
        tree = identity[:, children] - identity[:, parents[children]]
        span = sparse.hstack([tree, identity[:, np.asarray(self.free) > 0]], format="csr")
        return span, span.T @ self.precision @ span

    def rank(self, units: int) -> int:
        return self.directions

    def log_volume(self, units: int) -> Array:
        return -self.half_log_det

    def innovations(self, effects: Array) -> Array:
        differences = effects[..., self.edges[0], :] - effects[..., self.edges[1], :]
        return xp.concatenate([differences, self.free[:, None] * effects], axis=-2)

    def means(self, effects: Array) -> Array:
        """For each area the mean of its component, which the constraint takes off."""
        sizes = sum_by(xp.ones_like(self.free), self.component, self.set_size)[self.component]
        sums = sum_by(effects.mT, self.component, self.set_size)[..., self.component].mT
        return ((1 - self.free) / sizes)[:, None] * sums

    def from_standard(self, standard: Array) -> tuple[Array, Array]:
        """The coordinates have their components' means taken off, and those means are given normal densities."""
        means = self.means(standard)
        return standard - means, -xp.sum(means**2, axis=(-2, -1)) / 2

    def variances(self, units: int) -> np.ndarray:
        identity = sparse.eye_array(units, format="csc")
        parts = (slice(start, start + COLUMNS_A_SOLVE) for start in range(0, units, COLUMNS_A_SOLVE))
        return np.concatenate([np.diag(self._times(identity[:, part].toarray())[part]) for part in parts])

    def draw(self, effects: np.ndarray, is_known: np.ndarray, noise: Noise) -> np.ndarray:
        on_edges = noise.draw(self.differences.shape[0]).reshape(-1, effects[0].size)
        return self._times(self.differences.T @ on_edges).reshape(effects.shape)

    def basis(self) -> np.ndarray:
        values, vectors = np.linalg.eigh(self.precision.toarray())
        constrained = self.set_size - self.directions
        return vectors[:, constrained:] / np.sqrt(values[constrained:])

    def _times(self, vectors: np.ndarray) -> np.ndarray:
        """R times each column."""
        span, precision = self.unconstrained
        return span @ sparse.linalg.splu(precision.tocsc()).solve(span.T @ vectors)
