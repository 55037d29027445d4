"""The Gaussian regression with more coefficients than unit effects, whose density need not factorise the coefficients.

One turn of the coefficients makes their prior precision and the rows within units diagonal together. Those two then
have a diagonal precision D, whatever the errors' variance is. The rows between units are few. If they are K once they
and the coefficients are whitened, and L L′ = I + K K′, then the coefficients' posterior covariance is

    D^(−1/2) (I − K′ (L L′)⁻¹ K) D^(−1/2),   and the bracket has the root   I − K′ L′⁻¹ (L + I)⁻¹ K.

See Andrews (1968), A square root formulation of the Kalman covariance equations.
"""

from typing import cast

import numpy as np
import scipy.linalg

from distsens.distributions.parameters import Values
from distsens.distributions.priors.conjugacy import is_conjugate
from distsens.distributions.priors.normal import LOG_2PI
from distsens.latent.gaussian.exact import ReducedUnits
from distsens.models.conjugate import prior_rows
from distsens.models.model import Model
from distsens.models.protocols import log_prior
from distsens.models.terms.units import UnitTerm
from distsens.numerics import small
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.trees import pytree
from distsens.numerics.linalg import cholesky, log_diagonal, solve_lower, solve_upper

FEWEST_COLUMNS = 20
LARGEST_RATIO = 1e8  # of the precision between units to all the rest. With more, I + K K′ would lose its digits
PRODUCTS_A_READ = 16  # in a matrix product


@pytree
class ManyColumns(ReducedUnits):
    """The turned coordinates are coef = origin + axes · position. A kernel takes the density of the base class."""

    hyperparameters: Array  # of the prior for which the turn was made
    axes: Array
    log_volume: Array  # their log determinant
    turned_within: Array  # the rows, with the residual at the origin as their last column
    turned_between: Array  # (width, terms + 1, units)
    of_rows: Array  # the precision's diagonal, and its product with the mean: for errors of variance one
    of_prior: Array  # likewise

    @property
    def work(self) -> int:
        effects = self.unit_shape.units * self.unit_shape.width
        return (effects * (effects + 4 * PRODUCTS_A_READ) + 3 * len(self.axes)) * len(self.axes) // PRODUCTS_A_READ

    def collapsed(self, model: Model, values: Values, normals: Array) -> tuple[Array, Values]:
        is_batch = isinstance(values["precision"], np.ndarray) and values["precision"].ndim == 1
        prior = model.priors["coef"]
        if not (is_batch and model.integrated and np.array_equal(prior.hyperparameters(), self.hyperparameters)):
            return super().collapsed(model, values, normals)
        precision = values["precision"]
        diagonal, shifted = precision[:, None] * self.of_rows[:, None] + self.of_prior[:, None]
        sds = diagonal**-0.5
        between, log_det = self._whitened_between(model, values)
        loadings = between[..., :-1] * sds[:, None]
        identity = np.eye(loadings.shape[1])
        root = cholesky(identity + loadings @ loadings.mT)
        gaps = solve_lower(root, between[..., -1:] - loadings @ (sds * shifted)[..., None])
        noise = solve_lower(root + identity, loadings @ normals[..., None])
        solved = solve_upper(root.mT, np.concatenate([gaps, noise], axis=-1))
        pulls = solved.mT @ loadings
        mean = sds * (sds * shifted + pulls[:, 0])
        drawn = mean + sds * (normals - pulls[:, 1])

        within = mean @ self.turned_within[:, :-1].T - self.turned_within[:, -1]
        squares = precision * np.sum(within**2, axis=-1) + np.sum(solved[..., 0] ** 2, axis=-1)
        log_likelihood = model.constant + (self.rows * np.log(precision) - log_det - squares) / 2
        log_volume = self.log_volume + np.sum(np.log(sds) + LOG_2PI / 2, axis=-1) - log_diagonal(root)
        origin = model.guesses[0]["coef"]
        log_density = log_likelihood + log_prior(model, values | {"coef": origin + mean @ self.axes.T}) + log_volume
        return log_density, values | {"coef": origin + drawn @ self.axes.T}

    def _whitened_between(self, model: Model, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """The rows as (points, rows, terms + 1), and Σ log det V as in `unit_sums`."""
        scale = np.sqrt(values["precision"])
        if not model.groups:
            return np.zeros((len(scale), 0, len(self.axes) + 1)), 0 * scale
        roots = small.shared(scale[:, None, None] * cholesky(cast(UnitTerm, model.terms[0]).covariance(values)))
        loadings = small.matmul(self.varying[0, ..., None], roots)
        root = small.cholesky(small.identity_like(loadings) + small.matmul(loadings, small.transpose(loadings)))
        whiten = (scale * np.stack(root.solve(small.identity_like(loadings)))).transpose(3, 2, 0, 1)
        rows = np.einsum("puij,ujk->puik", whiten, np.ascontiguousarray(self.turned_between.transpose(2, 0, 1)))
        return rows.reshape(len(scale), -1, rows.shape[-1]), root.log_det().sum(axis=0)


def with_columns_turned(model: Model, reduced: ReducedUnits) -> ReducedUnits:
    """The integrator as it is, unless turning the coefficients pays and keeps the digits."""
    prior = model.priors["coef"]
    origin = model.guesses[0]["coef"]
    basis = model.bases["coef"]
    units, width, chunks, _ = reduced.unit_shape
    is_wide = len(origin) >= max(FEWEST_COLUMNS, units * width) and chunks <= 1
    if not (is_wide and reduced.is_slight and prior.proper and is_conjugate(prior)):
        return reduced
    precision = model.guesses[0]["precision"]
    rows = reduced.within, prior_rows(prior, origin, basis)
    of_rows, of_prior = (matrix[:, :-1].T @ matrix[:, :-1] for matrix in rows)
    try:
        _, turn = scipy.linalg.eigh(of_prior, precision * of_rows + of_prior)
    except np.linalg.LinAlgError:
        return reduced
    with_residual = scipy.linalg.block_diag(turn, 1.0)
    between = with_residual.T @ reduced.columns.sum(axis=0)
    if precision * np.sum(between[:, :-1] ** 2) > LARGEST_RATIO:
        return reduced
    within, of_prior = (matrix @ with_residual for matrix in rows)
    return ManyColumns(
        **vars(reduced),
        hyperparameters=prior.hyperparameters(),
        axes=basis @ turn,
        log_volume=np.linalg.slogdet(turn)[1] + log_diagonal(basis),
        turned_within=within,
        turned_between=between,
        of_rows=_moments(within),
        of_prior=_moments(of_prior),
    )


def _moments(rows: np.ndarray) -> np.ndarray:
    return np.array([np.sum(rows[:, :-1] ** 2, axis=0), rows[:, -1] @ rows[:, :-1]])
