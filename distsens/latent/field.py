"""Proposes a latent normal field given the other parameters, from its sparse Laplace approximation.

The weight is that of the pair, so the draws are exact however rough the approximation is. A batch of proposals is
one block-diagonal matrix, and takes one sparse Cholesky factorisation for each Newton step.
"""

from collections.abc import Sequence
from typing import ClassVar, cast

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from distsens.distributions.parameters import Values
from distsens.models.charts import Coordinates
from distsens.models.integrator import Integrator
from distsens.models.model import Model
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.compiled import kernel
from distsens.numerics.backend.lazy_jax import jax, jnp
from distsens.numerics.backend.trees import pytree, static
from distsens.numerics.mode.sparse import elimination_order, log_determinant, ordered_root

NEWTON_STEPS = 3  # always the same, so that the approximation is a smooth function of the parameters
# Beyond these the proposal stays as it is, so that its factorisation cannot fail. The weights remain exact.
PRECISIONS, PREDICTORS = (1e-3, 1e8), (-30.0, 30.0)


@pytree
class Compressed:
    """A sparse matrix as plain arrays, which a model can hold."""

    data: Array
    indices: Array
    indptr: Array
    shape: tuple[int, int] = static()

    @property
    def matrix(self) -> sparse.csr_array:
        return sparse.csr_array(tuple(map(np.asarray, (self.data, self.indices, self.indptr))), self.shape)


def compressed(matrix: sparse.sparray) -> Compressed:
    by_row = sparse.csr_array(matrix)
    return Compressed(by_row.data, by_row.indices, by_row.indptr, by_row.shape)


@pytree
class Field:
    """Its coordinates are free of constraints, and in an order of elimination that makes little fill."""

    design: Compressed  # from the coordinates to each row's linear predictor
    pattern: Compressed  # of the precision
    assembly: Compressed  # from the rows' weights, the structures' multiples and a 1 to the precision's entries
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
        return 10 * self.field.assembly.data.size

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
    links = sum((abs(part) for part in structures), abs(design).T @ abs(design))
    order, size = elimination_order(links), len(pull)
    design, outputs = (sparse.csr_array(part)[:, order] for part in (design, outputs))
    pattern = sparse.csr_array(links)[order][:, order].sorted_indices()
    keys = np.repeat(np.arange(size), np.diff(pattern.indptr)) * size + pattern.indices

    # Each row adds its weight times the product of every pair of its entries.
    counts = np.diff(design.indptr)
    row = np.repeat(np.arange(len(counts)), counts**2)
    within = np.arange(len(row)) - np.repeat(np.cumsum(counts**2) - counts**2, counts**2)
    first, second = design.indptr[row] + np.divmod(within, counts[row])
    parts = [(design.indices[first], design.indices[second], row, design.data[first] * design.data[second])]
    for number, structure in enumerate(structures):
        part = sparse.coo_array(sparse.csr_array(structure)[order][:, order])
        part.eliminate_zeros()
        parts.append((part.row, part.col, np.full(part.nnz, len(counts) + number), part.data))
    rows, columns, sources, values = map(np.concatenate, zip(*parts, strict=True))
    entries = np.searchsorted(keys, rows.astype(np.int64) * size + columns)
    assembly = sparse.csr_array((values, (entries, sources)), shape=(len(keys), len(counts) + len(structures)))
    log_jacobian = log_determinant(outputs.T @ outputs) / 2
    return Field(
        compressed(design), compressed(pattern), compressed(assembly), pull[order], compressed(outputs), log_jacobian
    )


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
        root = ordered_root(
            _block_diagonal(field.pattern.matrix, field.assembly.matrix @ np.hstack([weights, multiples]).T)
        )
        halfway = spsolve_triangular(root, (weighted @ design + np.asarray(field.pull)).ravel())
        both = spsolve_triangular(root.T, np.column_stack([halfway, halfway + normals.ravel()]), lower=False)
        centre, drawn = both.T.reshape(2, count, -1)
        eta = centre @ design.T
    log_proposal = (np.log(root.diagonal()).reshape(count, -1) - (normals**2 + np.log(2 * np.pi)) / 2).sum(axis=1)
    log_joint, parameters = jax.device_get(_joint(model, values, drawn @ field.outputs.matrix.T))
    return log_joint + log_jacobians + np.asarray(field.log_jacobian) - log_proposal, parameters


def _block_diagonal(pattern: sparse.csr_array, entries: np.ndarray) -> sparse.csc_matrix:
    """`entries` have a column for each block."""
    blocks, size = np.arange(entries.shape[1])[:, None], pattern.shape[0]
    indptr = np.append(0, pattern.indptr[1:] + blocks * pattern.nnz)
    return sparse.csc_matrix((entries.T.ravel(), (pattern.indices + blocks * size).ravel(), indptr))


@kernel
def _constrain(coordinates: Coordinates, points: Array) -> tuple[Values, Array]:
    return jax.vmap(coordinates.constrain)(points)


@kernel
def _joint(model: Model, values: Values, latent: Array) -> tuple[Array, Array]:
    def one(values: Values, latent: Array) -> tuple[Array, Array]:
        origin = model.starts()[0]["coef"]
        values, effects = values | {"coef": origin + latent[: len(origin)]}, latent[len(origin) :]
        return model.joint(values, effects), jnp.concatenate([model.layout.report(values), effects])

    return jax.vmap(one)(values, latent)
