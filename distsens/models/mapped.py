"""The form of a disease map: Poisson counts whose coefficients and area effects are proposed as one normal field."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from distsens.core.population import Population
from distsens.latent.conjugate import prior_rows
from distsens.latent.field import Field, build_field
from distsens.models.problem import Fitted
from distsens.models.rowwise import RowwiseRegression, rowwise
from distsens.numerics.compiled import Array, pytree
from distsens.parameters import Values
from distsens.priors.conjugacy import is_conjugate
from distsens.priors.stated import Stated
from distsens.scales.working import RoughFit
from distsens.terms.areas import AreaTerm
from distsens.terms.structures import Graph

# Beyond these the proposal stays as it is, so that its factorisation cannot fail. The weights remain exact.
PRECISIONS, PREDICTORS = (1e-3, 1e8), (-30.0, 30.0)


@pytree
class DiseaseMap(RowwiseRegression):
    field: Field
    at_origin: Array  # each row's linear predictor with the coefficients at their origin, and no effects
    neighbours: Array  # of each area, and at least one

    linear: ClassVar[tuple[str, ...]] = ("coef",)
    differentiable: ClassVar[bool] = False

    @property
    def work(self) -> int:
        return 10 * self.field.assembly.data.size

    @property
    def completion_size(self) -> int:
        return len(self.field.pull)

    @property
    def batch_size(self) -> int:
        return self.batch_within(1e7, 128)

    def collapsed(self, values: Values, normals: Array) -> tuple[Array, Values]:
        raise NotImplementedError("`latent.field` does this, outside JAX.")

    def field_precisions(self, values: Values) -> np.ndarray:
        return np.clip(np.column_stack([values[block.name] for block in self.terms[0].blocks]), *PRECISIONS)

    def working_rows(self, values: Values, eta: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        counts, offset, area = np.asarray(self.rows.seen.y)[0], np.asarray(self.at_origin), np.asarray(self.codes[0])
        precisions, units, terms = self.field_precisions(values), self.groups[0].units, self.groups[0].terms
        if eta is None:
            eta = np.tile(np.log(counts + 0.5) - offset, (len(precisions), 1))
        means = np.exp(np.clip(offset + eta, *PREDICTORS))
        # A Poisson posterior leans left. Averaging its rate over a rough variance centres the proposal on its mean.
        spreads = [1.5 / np.asarray(self.neighbours) if name == "spatial" else np.ones(units) for name in terms]
        information = np.array([np.bincount(area, row, units) for row in means])
        means = means * np.exp(np.minimum(0.5 / (information + 1 / ((1 / precisions) @ spreads)), 1.0))[:, area]
        return means, means * eta + counts - means

    def relative_risks(self, values: Values, effects: Array) -> Array:
        """For each area, its fitted count over what the offset alone would give. NaN if it has no count."""
        fitted, expected = (
            jax.ops.segment_sum(jnp.exp(eta[0]), self.codes[0], self.groups[0].units)
            for eta in (self.distribution(values, effects).eta, self.rows.offset)
        )
        return fitted / expected


def as_field(
    population: Population, fitted: Fitted, fit: RoughFit, given: Stated, notes: list[str]
) -> DiseaseMap | None:
    terms = fitted.regression.terms
    is_poisson = fitted.is_plain and fitted.regression.family.is_poisson
    if not (is_poisson and len(terms) == 1 and isinstance(term := terms[0], AreaTerm)):
        return None
    model, prior = rowwise(population, fitted), population.priors["coef"]
    origin, basis, count = model.guesses[0]["coef"], model.bases["coef"], term.group.units
    rows = np.asarray(prior_rows(prior, origin, basis)) if is_conjugate(prior) else np.eye(len(origin), len(origin) + 1)
    identity = sparse.eye_array(count, format="csr")
    pairs = [one.unconstrained if isinstance(one, Graph) else (identity, identity) for one in term.structures]
    spans, structures = zip(*pairs, strict=True)
    blocks = [rows[:, :-1].T @ rows[:, :-1], *structures]
    alone = [
        sparse.block_diag([block * (at == kept) for at, block in enumerate(blocks)]) for kept in range(len(blocks))
    ]
    by_area = np.arange(count * len(spans)).reshape(len(spans), count).T.ravel()
    field = build_field(
        sparse.hstack(
            [sparse.csr_array(fitted.design.fixed.values @ basis), *(span[model.codes[0]] for span in spans)]
        ),
        [*alone[1:], alone[0]],
        np.pad(rows[:, :-1].T @ rows[:, -1], (0, sum(span.shape[1] for span in spans))),
        sparse.block_diag([basis, sparse.block_diag(spans, format="csr")[by_area]]),
    )
    neighbours = np.maximum(term.graph.precision.diagonal(), 1) if term.graph else np.ones(count)
    return DiseaseMap(
        **vars(model), field=field, at_origin=model.rows.population_part(origin)[0], neighbours=neighbours
    )
