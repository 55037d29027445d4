"""Leave-one-out for many rows, from each row's density given the others at a few values of the parameters.

One row among many hardly moves the posterior, so its log density is nearly a parabola across it, with the coefficients
g and c of a `Stencil`. Its elpd is minus the log of the posterior mean of one over that density, which is

    f(0) + Σ cᵢ − Σ gᵢ² / 2

to second order. A unit with a row that is far from its parabola at any extreme draw is left to the ordinary way.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distsens.numerics import rules
from distsens.posterior.comparison import normal_rows, psis
from distsens.posterior.comparison.integrals import Sets
from distsens.posterior.posterior import Points, Posterior
from distsens.posterior.stencil import Stencil, stencil_of
from distsens.posterior.unit_nodes import DENSITIES_A_DRAW, Units, batches_of_units, dimensions_of

FEWEST_CELLS = 2e6  # rows times draws
LARGEST_ERROR = 0.05  # of a log density at an extreme draw; at most draws it is then a tenth of this
EVEN_SD = 0.1  # of a log density over the draws; a row that varies more has its weights smoothed
# The gaps between two rules. The finer is taken, whose error is several times smaller.
SETTLED_ON_AVERAGE, SETTLED = 1e-4, 3e-3
FINEST_LEVEL = 6


class Interpolated(NamedTuple):
    observations: np.ndarray
    scores: psis.Scores


def stencil_for(posterior: Posterior, rows: Points) -> Stencil | None:
    """Returns None unless the model suits this way, and has enough rows for it to pay."""
    draws, count = len(posterior.draws), 4 * posterior.draws.shape[1] + 1
    if rows.places.shape[1] * draws < FEWEST_CELLS or 4 * count > draws:
        return None
    if posterior.terms:
        width = dimensions_of(posterior)
        is_exact = normal_rows.has_closed_form(posterior, rows, np.arange(1))
        if not width or (not is_exact and 4 * count * rules.node_count(width, 1) > draws * DENSITIES_A_DRAW):
            return None
    return stencil_of(posterior.draws)


def interpolated(
    posterior: Posterior, rows: Points, observations: np.ndarray, stencil: Stencil
) -> Iterator[Interpolated]:
    """The scores of those units that pass the checks."""
    extremes = stencil.extremes
    points = np.vstack([stencil.points, posterior.draws[extremes]])
    for units in batches_of_units(posterior, rows, observations):
        with np.errstate(all="ignore"):
            densities, centre, gaps = _given_the_others(units, points)
            values, exact = np.split(densities, [len(stencil.points)], axis=1)
            errors = np.abs(values[:, :1] + stencil.changes(values, extremes) - exact).max(axis=1)
        is_good = (errors <= LARGEST_ERROR) & (gaps <= SETTLED)
        kept = (np.bincount(units.owners, ~is_good) == 0)[units.owners]
        if kept.any():
            scores = _scores(stencil, values[kept], centre[kept])
            yield Interpolated(units.observations[kept], scores._replace(mcse=np.hypot(scores.mcse, gaps[kept])))


def _scores(stencil: Stencil, values: np.ndarray, centre: np.ndarray) -> psis.Scores:
    """Rows whose weights are nearly even get the Pareto k of the least even among them."""
    gradients, curvatures = stencil.derivatives(values)
    sds = np.sqrt(np.sum(gradients**2 + 2 * curvatures**2, axis=1))
    is_uneven = sds > EVEN_SD
    smoothed = np.append(np.flatnonzero(is_uneven), np.argmax(np.where(is_uneven, -1, sds)))
    of_smoothed = np.array(psis.left_out(centre[smoothed, None] + stencil.changes(values[smoothed])))
    scores = of_smoothed[:, -1:].repeat(len(sds), axis=1)
    scores[:2] = centre + curvatures.sum(axis=1) - sds**2 / 2, sds / np.sqrt(len(stencil.coordinates))
    scores[:, is_uneven] = of_smoothed[:, :-1]
    return psis.Scores(*scores)


def _given_the_others(units: Units, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Log densities as (observations, points); those at the first point by a finer rule; and a bound on their error."""
    posterior, observations = replace(units.posterior, draws=points), units.observations
    if not posterior.terms:
        densities = posterior.block(units.rows, observations, [], posterior.stream).log_likelihood()
    elif normal_rows.has_closed_form(posterior, units.rows, observations[:1]):
        sets = Sets(observations, np.bincount(units.owners))
        densities = normal_rows.given_their_units(posterior, units.rows, sets)
    else:
        return _by_quadrature(units, points)
    return densities, densities[:, 0], np.zeros(len(observations))


def _by_quadrature(units: Units, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    at_centre = units.modes(points[:1])

    def densities(points: np.ndarray, level: int) -> np.ndarray:
        """One over the wanted density is the mean of one over the row's, given all the rows of its unit."""
        modes = at_centre if len(points) == 1 else units.modes(points, at_centre)
        parts = []
        for nodes in units.nodes(points, modes, level):
            middle = nodes.log_likelihood[:, nodes.weights.shape[1] // 2]
            ratios = np.exp(middle[:, None] - nodes.log_likelihood)
            parts.append(middle - np.log(np.einsum("njp,njp->np", nodes.weights[units.owners], ratios)))
        return np.hstack(parts)

    first = int(len(at_centre.point) == 1)
    gaps = np.full(len(units.owners), np.inf)
    if not units.can_hold(first + 1):
        return np.zeros((len(gaps), len(points))), gaps, gaps
    at_all = densities(points, first)
    centre = at_all[:, 0]
    for level in filter(units.can_hold, range(first + 1, FINEST_LEVEL + 1)):
        finer = densities(points[:1], level)[:, 0]
        centre, gaps = finer, np.abs(finer - centre)
        if gaps.mean() <= SETTLED_ON_AVERAGE and gaps.max() <= SETTLED:
            break
    else:
        gaps = np.where(gaps <= 10 * SETTLED_ON_AVERAGE, gaps, np.inf)  # so that their errors cannot add up
    return at_all, centre, gaps
