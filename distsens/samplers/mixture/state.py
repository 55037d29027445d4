"""What the chain holds, and the densities that its moves share.

The model's parameters are the population's mean and covariance, and a shape. The chain holds the components themselves,
and each household's label. In those terms the prior is conjugate but for one weak factor, the tilt.
"""

from typing import NamedTuple, cast

import numpy as np

from distsens.distributions.parameters import Values
from distsens.distributions.priors.mixture import Components
from distsens.latent.forms.rowwise import RowwiseRegression
from distsens.latent.whitening import likelihood as whitening
from distsens.models.protocols import log_prior
from distsens.models.terms.tastes import TasteTerm
from distsens.numerics import symmetric
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.lazy_jax import jax, jnp
from distsens.numerics.backend.trees import pytree, static
from distsens.numerics.linalg import solve_upper


class State(NamedTuple):
    totals: Array  # (households, effects): each effect with the population's mean added
    labels: Array
    log_weights: Array
    means: Array  # (components, effects)
    spreads: Array  # upper triangular; each times its transpose is a covariance
    others: Array  # the coefficients that are not the mean of an effect

    @property
    def components(self) -> Components:
        identity = jnp.broadcast_to(jnp.eye(self.means.shape[1]), self.spreads.shape)
        roots = solve_upper(self.spreads, identity).mT
        log_dets = -jnp.log(jnp.diagonal(self.spreads, axis1=1, axis2=2)).sum(axis=1)
        return Components(self.log_weights, self.means, roots, log_dets, self.spreads)

    @property
    def members(self) -> Array:
        """Indicators of the labels, as (components, households)."""
        return jax.nn.one_hot(self.labels, len(self.means), axis=0)


class Likelihood(NamedTuple):
    """Each household's log likelihood, and its gradient in the household's totals."""

    log_densities: Array
    gradients: Array


@pytree
class Target:
    model: RowwiseRegression
    tasks: whitening.Likelihood  # of the model's rows
    of_effects: tuple[int, ...] = static()  # the coefficient that is each effect's mean
    of_others: tuple[int, ...] = static()

    @property
    def term(self) -> TasteTerm:
        return cast(TasteTerm, self.model.terms[0])

    @property
    def has_many_rows(self) -> bool:
        return True

    def coef(self, means: Array, others: Array) -> Array:
        return jnp.concatenate([means, others])[np.argsort([*self.of_effects, *self.of_others])]

    def log_likelihoods(self, totals: Array, others: Array) -> Array:
        model = self.model
        values = {"coef": self.coef(jnp.zeros(len(self.of_effects)), others)[:, None]}
        of_tasks = self.tasks.by_row(
            lambda _, distribution: model.regression.pointwise(distribution)[..., 0], values, [totals[..., None]]
        )
        of_tasks = of_tasks if model.rows.weights is None else model.rows.weights * of_tasks
        return jax.ops.segment_sum(of_tasks[0], model.codes[0], len(totals), mode="promise_in_bounds")

    def likelihood(self, totals: Array, others: Array) -> tuple[Likelihood, Array]:
        """The households' likelihoods, and the gradient of their sum in the other coefficients."""
        log_densities, backwards = jax.vjp(self.log_likelihoods, totals, others)
        gradients, of_others = backwards(jnp.ones(len(totals)))
        return Likelihood(log_densities, gradients), of_others

    def values(self, state: State) -> Values:
        mean, root = state.components.moments()
        return {"coef": self.coef(mean, state.others), self.term.blocks[0].name: root @ root.T}

    def tilt(self, state: State) -> Array:
        """The log prior of the coefficients and the covariance, over the one that the conjugate prior implies for them,
        which is flat in the mean and |cov|^(-(effects + 1)/2)."""
        root = state.components.moments()[1]
        return log_prior(self.model, self.values(state)) + (len(root) + 1) * jnp.log(jnp.diag(root)).sum()

    def effects(self, state: State) -> Array:
        """The model's effects: deviations from the population's mean, and then the numbers of the shape."""
        parts = state.components
        is_diagonal = np.eye(len(self.of_effects), dtype=bool)[None]
        entries = jnp.where(is_diagonal, jnp.log(jnp.where(is_diagonal, parts.roots, 1)), parts.roots)
        shape = jnp.hstack([parts.log_weights[:, None], parts.means, symmetric.pack(entries.mT)])
        return jnp.concatenate([(state.totals - parts.moments()[0][None]).ravel(), shape.ravel()])


def target_of(model: RowwiseRegression) -> Target:
    columns = model.layout.blocks[0].terms
    of_effects = tuple(map(columns.index, model.groups[0].terms))
    of_others = tuple(column for column in range(len(columns)) if column not in of_effects)
    return Target(*whitening.laid_out(model, in_lockstep=False), of_effects, of_others)


def chosen(is_accepted: Array, new: Array, old: Array) -> Array:
    """Picks from two trees of arrays, by one flag or by one for each entry of their first axis."""
    return jax.tree.map(
        lambda a, b: jnp.where(is_accepted.reshape(is_accepted.shape + (1,) * (a.ndim - is_accepted.ndim)), a, b),
        new,
        old,
    )


def accept(key: Array, log_ratio: Array) -> tuple[Array, Array]:
    """A Metropolis test, and its probability of acceptance. A ratio that is not a number is a refusal."""
    acceptance = jnp.exp(jnp.minimum(jnp.nan_to_num(log_ratio, nan=-np.inf), 0))
    return jax.random.uniform(key, jnp.shape(acceptance)) < acceptance, acceptance
