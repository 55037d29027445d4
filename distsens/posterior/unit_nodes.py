"""The effects of fitted units given their rows and the parameters, as the nodes and weights of adaptive quadrature.

A question on many rows takes these at a few values of the parameters, in place of a draw of every effect at every draw.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import softmax

from distsens.latent.quadrature import adaptive as quadrature
from distsens.models.protocols import has_independent_units
from distsens.numerics import rules
from distsens.posterior.posterior import Points, Posterior

ROWS_A_BATCH = 5000
MOST_CELLS = 2e7  # rows times nodes, of one batch at one value of the parameters
CELLS_AT_ONCE = 1.3e5
DENSITIES_A_DRAW = 20  # about how often each row's density is worked out to draw its unit's effects once


def dimensions_of(posterior: Posterior) -> int | None:
    """How many effects each unit has, if they are all that a model has, and are normal and independent of others'."""
    if len(posterior.terms) != 1 or posterior.stored or not has_independent_units(posterior.problem.model):
        return None
    width = len(posterior.terms[0].group.terms)
    return width if posterior.terms[0].independent_covariances(posterior.values).shape[-1] == width else None


class Nodes(NamedTuple):
    """As a posterior sees them, the nodes are draws: every point with the first node, then with the second."""

    posterior: Posterior
    effects: np.ndarray  # (observations, effects, nodes × points)
    log_likelihood: np.ndarray  # (observations, nodes, points)
    weights: np.ndarray  # (units, nodes, points), which sum to one over the nodes


@dataclass(frozen=True)
class Units:
    """Some units with all their observations. `points` are values of the parameters, as rows like those of draws."""

    posterior: Posterior
    rows: Points
    observations: np.ndarray
    owners: np.ndarray  # the unit of each, from zero

    @property
    def count(self) -> int:
        return int(self.owners[-1]) + 1

    def can_hold(self, level: int) -> bool:
        width = len(self.posterior.terms[0].group.terms)
        return level <= rules.finest_level(width) and len(self.owners) * rules.node_count(width, level) <= MOST_CELLS

    def modes(self, points: np.ndarray, near: quadrature.UnitModes | None = None) -> quadrature.UnitModes:
        """Each unit's mode at each point. The search starts from the modes at one point `near` them, or from zero."""
        precision = self._precision(points) if near is None else _inverse_square(near.spread)
        precision = np.broadcast_to(precision, (*precision.shape[:-1], len(points)))

        def at_points(kept: np.ndarray) -> quadrature.UnitDensity:
            return lambda effects: self._densities(points[kept], effects)[-1]

        density = quadrature.BatchDensity(at_points, precision, 1)
        shape = len(precision), self.count, 1, len(points)
        return quadrature.unit_modes(density, np.broadcast_to(0.0 if near is None else near.point, shape))

    def nodes(self, points: np.ndarray, modes: quadrature.UnitModes, level: int) -> Iterator[Nodes]:
        """For a few of the points at a time. A unit whose mode was not found has weights that are NaN."""
        rule = rules.rule(len(modes.point), level)
        standard, log_weights = rule.nodes[: int(rule.count)], rule.log_weights[: int(rule.count)]
        size = max(1, int(CELLS_AT_ONCE / len(self.owners) / len(standard)))
        for start in range(0, len(points), size):
            some = quadrature.UnitModes(*(array[..., start : start + size] for array in modes))
            effects = some.at(standard.T[:, None, :, None])
            posterior, by_row, log_likelihood, joint = self._densities(points[start : start + size], effects)
            weights = softmax(joint - some.log_density + log_weights[:, None], axis=1)
            yield Nodes(posterior, by_row, log_likelihood, weights)

    def _densities(
        self, points: np.ndarray, effects: np.ndarray
    ) -> tuple[Posterior, np.ndarray, np.ndarray, np.ndarray]:
        """From effects as (effects, units, nodes, points). The last is each unit's log density, less a constant."""
        width, units, nodes, _ = effects.shape
        posterior = replace(self.posterior, draws=np.tile(points, (nodes, 1)))
        by_row = effects.reshape(width, units, -1).take(self.owners, axis=1).swapaxes(0, 1)
        log_likelihood = posterior.block(self.rows, self.observations, [by_row], posterior.stream).log_likelihood()
        summing = sparse.csc_array((np.ones(len(self.owners)), self.owners, np.arange(len(self.owners) + 1)))
        squares = np.einsum("iunp,ijp,junp->unp", effects, self._precision(points)[:, :, 0, 0], effects)
        joint = (summing @ log_likelihood).reshape(squares.shape) - squares / 2
        return posterior, by_row, log_likelihood.reshape(-1, nodes, len(points)), joint

    def _precision(self, points: np.ndarray) -> np.ndarray:
        values = replace(self.posterior, draws=points).values
        inverses = np.linalg.inv(self.posterior.terms[0].independent_covariances(values))
        return np.moveaxis(inverses, 0, -1)[:, :, None, None]


def batches_of_units(
    posterior: Posterior, rows: Points, observations: np.ndarray, size: float = ROWS_A_BATCH
) -> Iterator[Units]:
    """Each has about `size` observations, in whole units. In a model without units, each stands alone."""
    if not len(observations):
        return
    codes = rows.units(0, observations) if rows.groupings else observations
    order = np.argsort(codes, kind="stable")
    is_first = np.diff(codes[order], prepend=-1) != 0
    owners, starts = np.cumsum(is_first) - 1, np.flatnonzero(is_first)
    cuts = starts[1:][np.diff(starts // size) > 0]
    for some, of_some in zip(np.split(observations[order], cuts), np.split(owners, cuts), strict=True):
        yield Units(posterior, rows, some, of_some - of_some[0])


def _inverse_square(spread: np.ndarray) -> np.ndarray:
    """The curvature, from a root of its inverse."""
    inverse = np.linalg.inv(np.moveaxis(spread, (0, 1), (-2, -1)))
    return np.moveaxis(inverse.mT @ inverse, (-2, -1), (0, 1))
