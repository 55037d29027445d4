"""Proposes a latent normal field given the other parameters, from its sparse Laplace approximation.

The weight is that of the pair, so the draws are exact however rough the approximation is.
"""

from collections.abc import Sequence
from typing import ClassVar, cast

import numpy as np
from scipy import sparse

from distsens.distributions.parameters import Values
from distsens.latent.factor.sparse import Compressed, SparseFactor, SparsePrecision, pattern_of
from distsens.models.charts import Coordinates
from distsens.models.integrator import Integrator
from distsens.models.model import Model
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.compiled import kernel
from distsens.numerics.backend.lazy_jax import jax, jnp
from distsens.numerics.backend.trees import pytree
from distsens.numerics.mode.sparse import elimination_order, log_determinant

NEWTON_STEPS = 3  # always the same, so that the approximation is a smooth function of the parameters
# Beyond these the proposal stays as it is, so that its factorisation cannot fail. The weights remain exact.
PRECISIONS, PREDICTORS = (1e-3, 1e8), (-30.0, 30.0)


@pytree
class Field:
    """Its coordinates are free of constraints, and in an order of elimination that makes little fill."""

    design: Compressed  # from the coordinates to each row's linear predictor
    precision: SparsePrecision
    pull: Array  # the prior precision times the prior mean
    outputs: Compressed  # to the coefficients, less their origin, and the effects
    log_jacobian: Array


@pytree
class FieldProposal(Integrator):
    """The integrator of Poisson counts on a map. Its methods are in NumPy, on batches."""

    field: Field
    counts: Array
    areas: Array  # of each row
    at_origin: Array  # each row's linear predictor with the coefficients at their origin, and no effects
    neighbours: Array  # of each area, and at least one

    proposes_effects: ClassVar[bool] = True
    batch_limits: ClassVar[tuple[float, int]] = (1e7, 128)

    @property
    def linear(self) -> tuple[str, ...]:
        return ("coef",)

    @property
    def work(self) -> int:
        return 10 * self.field.precision.assembly.data.size

    def completion_size(self, model: Model) -> int:
        return len(self.field.pull)

    def working_rows(
        self, model: Model, precisions: np.ndarray, eta: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Weights, and weighted responses, of a normal likelihood that is close to the real one about `eta`."""
        counts, offset, area, neighbours = map(np.asarray, (self.counts, self.at_origin, self.areas, self.neighbours))
        (group,) = model.groups
        if eta is None:
            eta = np.tile(np.log(counts + 0.5) - offset, (len(precisions), 1))
        means = np.exp(np.clip(offset + eta, *PREDICTORS))
        # A Poisson posterior leans left. Averaging its rate over a rough variance centres the proposal on its mean.
        spreads = [1.5 / neighbours if name == "spatial" else np.ones(group.units) for name in group.terms]
        information = np.array([np.bincount(area, row, group.units) for row in means])
        means = means * np.exp(np.minimum(0.5 / (information + 1 / ((1 / precisions) @ spreads)), 1.0))[:, area]
        return means, means * eta + counts - means


def build_field(
    design: sparse.sparray, structures: Sequence[sparse.sparray], pull: np.ndarray, outputs: sparse.sparray
) -> Field:
    """The last structure is the prior precision that no parameter multiplies."""
    order = elimination_order(pattern_of(design, structures))
    design, outputs = (sparse.csr_array(matrix)[:, order] for matrix in (design, outputs))
    precision = SparsePrecision.of(design, [sparse.csr_array(matrix)[order][:, order] for matrix in structures])
    log_jacobian = log_determinant(outputs.T @ outputs) / 2
    return Field(Compressed.of(design), precision, pull[order], Compressed.of(outputs), log_jacobian)


def evaluate(model: Model, coordinates: Coordinates, points: np.ndarray, normals: np.ndarray) -> tuple[Array, Array]:
    """log p(data, parameters, field) − log q(field | parameters); and the parameters, followed by the effects."""
    values, log_jacobians = jax.device_get(_constrain(coordinates, points))
    proposal = cast(FieldProposal, model.integrator)
    field = proposal.field
    count = len(points)
    design = field.design.matrix
    precisions = np.clip(np.column_stack([values[block.name] for block in model.terms[0].blocks]), *PRECISIONS)
    multiples = np.column_stack([precisions, np.ones(count)])
    eta = None
    for _ in range(NEWTON_STEPS):
        weights, weighted = proposal.working_rows(model, precisions, eta)
        factor = SparseFactor(field.precision, weights, multiples)
        halfway = factor.halfway((weighted @ design + np.asarray(field.pull))[..., None])
        centre, drawn = np.moveaxis(factor.effects(np.dstack([halfway, halfway + normals[..., None]])), -1, 0)
        eta = centre @ design.T
    log_proposal = (factor.log_dets - (normals**2 + np.log(2 * np.pi)).sum(axis=1)) / 2
    log_joint, parameters = jax.device_get(_joint(model, values, drawn @ field.outputs.matrix.T))
    return log_joint + log_jacobians + np.asarray(field.log_jacobian) - log_proposal, parameters


@kernel
def _constrain(coordinates: Coordinates, points: Array) -> tuple[Values, Array]:
    return jax.vmap(coordinates.constrain)(points)


@kernel
def _joint(model: Model, values: Values, latent: Array) -> tuple[Array, Array]:
    def of_draw(values: Values, latent: Array) -> tuple[Array, Array]:
        origin = model.starts()[0]["coef"]
        values, effects = values | {"coef": origin + latent[: len(origin)]}, latent[len(origin) :]
        return model.joint(values, effects), jnp.concatenate([model.layout.report(values), effects])

    return jax.vmap(of_draw)(values, latent)
