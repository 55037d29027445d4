"""Normal rows: each row's density given the other rows, with the effects integrated out in closed form."""

from typing import cast

import numpy as np

from distsens.latent.factor.units import UnitFactor
from distsens.latent.forms.rowwise import RowwiseRegression
from distsens.latent.gaussian.blocked import BlockElimination
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.compiled import kernel
from distsens.numerics.backend.lazy_jax import jax
from distsens.posterior.comparison.integrals import Sets
from distsens.posterior.comparison.integrand import Predictors, columns_of, integrable_widths
from distsens.posterior.posterior import Points, Posterior

LARGEST_UNIT = 256  # rows; one of more says little about its effects


def has_closed_form(posterior: Posterior, points: Points, observations: np.ndarray) -> bool:
    regression = posterior.fitted.regression
    if not (regression.family.is_normal and len(regression.terms) == 1 and integrable_widths(posterior)[0]):
        return False
    return not columns_of(posterior, points, observations)[1]  # the effects must not move the dispersion


def has_dependent_effects(posterior: Posterior) -> bool:
    """Whether the model integrates out units that depend on each other, so that `given_all_others` is the way."""
    model = posterior.problem.model
    is_exact = model.integrator.draws_jointly and posterior.fitted.is_plain
    return is_exact and any(term.set_size(posterior.values) > 1 for term in model.terms)


def given_all_others(posterior: Posterior, observations: np.ndarray) -> np.ndarray:
    """The log densities as (observations, draws)."""
    model = cast(RowwiseRegression, posterior.problem.model)
    if not model.is_slight:
        return np.asarray(_compiled_left_out(model, posterior.draws, observations)).T
    batches = np.array_split(posterior.draws, -(-len(posterior.draws) // model.batch_size))
    return np.concatenate([_left_out(model, draws, observations) for draws in batches]).T


def _left_out(model: RowwiseRegression, draws: Array, observations: Array) -> Array:
    integrator = cast(BlockElimination, model.integrator)
    return integrator.left_out(model, model.layout.read(draws), model.rows, model.codes)[..., observations]


@kernel
def _compiled_left_out(model: RowwiseRegression, draws: Array, observations: Array) -> Array:
    return jax.lax.map(lambda draw: _left_out(model, draw, observations), draws)


def given_their_units(posterior: Posterior, points: Points, units: Sets) -> np.ndarray:
    """The log densities as (observations, draws)."""
    covariances = posterior.fitted.regression.terms[0].independent_covariances(posterior.values)
    precisions, typical = np.moveaxis(np.linalg.inv(covariances), 0, -1), covariances.mean(axis=0)
    ((columns,),), _ = columns_of(posterior, points, units.observations)
    block = posterior.block(points, units.observations, [np.zeros((1, len(typical), 1))], posterior.stream)
    # The log density is a parabola in the predictor, so differences over any step are exact.
    steps = np.sqrt(np.sum(columns @ typical * columns, axis=1))[None, :, None]
    without_effects = block.log_likelihood()
    (slope,), (curvature,) = Predictors(block, ()).derivatives(
        0 * steps, np.where(steps > 0, steps, 1), without_effects
    )
    mean, variance = np.empty((2, *slope.shape))
    for size in np.unique(units.sizes):
        alike = units.positions(np.flatnonzero(units.sizes == size)).reshape(-1, size)
        mean[alike], variance[alike] = _of_predictors(columns[alike], slope[alike], curvature[alike], precisions)
    # One over the wanted density is the mean of one over the row's, given all the rows of its unit.
    score, kept = slope - curvature * mean, 1 - curvature * variance
    return without_effects + (mean * (slope + score) + np.log(kept) - score**2 * variance / kept) / 2


def _of_predictors(
    columns: np.ndarray, slope: np.ndarray, curvature: np.ndarray, precisions: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mean and variance of what a unit's effects add to each of its rows: (units, rows, draws)."""
    units, rows, width = columns.shape
    products = (columns[..., None] * columns[..., None, :]).reshape(units, rows, -1)
    with_itself = (products.mT @ curvature).reshape(units, width, width, -1)
    covariances = np.moveaxis(UnitFactor(np.moveaxis(with_itself + precisions, 0, 2)).covariances(), 2, 0)
    means = np.einsum("uijd,ujd->uid", covariances, columns.mT @ slope)
    return columns @ means, products @ covariances.reshape(units, width**2, -1)
