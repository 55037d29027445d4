"""The population parameters that trade off against a regression's effects, and so are whitened together with them.

They are the coefficients, those of further predictors that have effects, and a shift of all cutpoints. Each takes the
first coordinates of its block's chart, in which it is linear.
"""

from functools import partial

import numpy as np

from distsens.distributions.families.ordinal import CUTPOINT
from distsens.distributions.parameters import Values
from distsens.latent.forms.rowwise import RowwiseRegression
from distsens.latent.whitening.lockstep import by_chain, split
from distsens.models.charts import Coordinates
from distsens.models.protocols import log_prior
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.tape import grad, vjp


def further_with_effects(model: RowwiseRegression) -> list[str]:
    """The named predictors that have effects, or that interact with others as a curve's parameters do."""
    joint = model.regression.family.joint_predictors
    with_coefficients = sorted((key, rows) for key, rows in model.rows.further.items() if key in model.bases)
    return [key for key, rows in with_coefficients if key in joint or any(map(len, rows.varying))]


def location_bases(model: RowwiseRegression) -> dict[str, Array]:
    """How each block's values move with its location coordinates."""
    bases = {name: model.bases[name] for name in ("coef", *further_with_effects(model))}
    if model.regression.family.has_cutpoints:
        bases[CUTPOINT] = np.ones((len(model.guesses[0][CUTPOINT]), 1))
    return bases


def location_columns(model: RowwiseRegression) -> np.ndarray:
    """How the predictors move with the locations, as (locations, alternatives then further predictors, rows)."""
    keys = further_with_effects(model)
    alternatives = len(model.rows.offset)
    of_mean = np.tensordot(model.bases["coef"], model.rows.fixed, (0, 0))
    parts = [np.pad(of_mean, [(0, 0), (0, len(keys)), (0, 0)])]
    for number, key in enumerate(keys):
        columns = np.tensordot(model.bases[key], model.rows.further[key].fixed, (0, 0))
        parts.append(np.pad(columns, [(0, 0), (alternatives + number, len(keys) - number - 1), (0, 0)]))
    if model.regression.family.has_cutpoints:  # to raise them all is to lower the linear predictor
        parts.append(np.pad(-np.ones((1, *model.rows.offset.shape)), [(0, 0), (0, len(keys)), (0, 0)]))
    return np.concatenate(parts)


def locations_in(model: RowwiseRegression, coordinates: Coordinates, point: Array) -> Array:
    parts = [point[coordinates.positions[name]][: basis.shape[1]] for name, basis in location_bases(model).items()]
    return xp.concatenate(parts)


def relocated(model: RowwiseRegression, coordinates: Coordinates, point: Array, locations: Array) -> Values:
    """The values of those blocks at a point whose locations are replaced by these. Chains come last."""
    bases = location_bases(model)
    values = {}
    for name, part in zip(bases, split(locations, [basis.shape[1:] for basis in bases.values()]), strict=True):
        rest = point[coordinates.positions[name]][len(part) :]
        values[name] = by_chain(coordinates.charts[name].constrain)(xp.concatenate([part, rest]))[0]
    return values


def prior_derivatives(model: RowwiseRegression, values: Values) -> tuple[Array, Array]:
    """The gradient of the log prior in the values of those blocks, and minus its Hessian."""
    names = list(location_bases(model))

    def log_density(points: Array) -> Array:
        parts = split(points, [values[name].shape for name in names])
        return by_chain(partial(log_prior, model))(dict(zip(names, parts, strict=True)))

    point = xp.concatenate([values[name] for name in names])
    gradients, backwards = vjp(grad(log_density), xp.broadcast_to(point[:, None], (len(point), len(point))))
    return gradients.sum(axis=1) / len(point), -backwards(np.eye(len(point)))[0]
