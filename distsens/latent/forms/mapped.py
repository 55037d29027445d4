"""The form of a disease map: Poisson counts whose coefficients and area effects are proposed as one normal field."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from distsens.distributions.priors.conjugacy import is_conjugate
from distsens.inputs.job.stated import Stated
from distsens.latent.field import FieldProposal, build_field
from distsens.latent.forms.rowwise import RowwiseRegression, rowwise
from distsens.models.conjugate import prior_rows
from distsens.models.model import Model
from distsens.models.problem import Fitted
from distsens.models.scales.working import RoughFit
from distsens.models.terms.areas import AreaTerm
from distsens.models.terms.structures import Graph
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.compiled import kernel
from distsens.numerics.backend.lazy_jax import jax, jnp


def as_field(
    population: Model, fitted: Fitted, fit: RoughFit, given: Stated, notes: list[str]
) -> RowwiseRegression | None:
    terms = fitted.regression.terms
    is_poisson = fitted.is_plain and fitted.regression.family.is_poisson
    if not (is_poisson and len(terms) == 1 and isinstance(term := terms[0], AreaTerm)):
        return None
    model, prior = rowwise(population, fitted), population.priors["coef"]
    origin, basis, count = model.guesses[0]["coef"], model.bases["coef"], term.group.units
    rows = np.asarray(prior_rows(prior, origin, basis)) if is_conjugate(prior) else np.eye(len(origin), len(origin) + 1)
    identity = sparse.eye_array(count, format="csr")
    pairs = [
        structure.unconstrained if isinstance(structure, Graph) else (identity, identity)
        for structure in term.structures
    ]
    spans, structures = zip(*pairs, strict=True)
    blocks = [rows[:, :-1].T @ rows[:, :-1], *structures]
    alone = [
        sparse.block_diag([block * (position == kept) for position, block in enumerate(blocks)])
        for kept in range(len(blocks))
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
    at_origin = model.rows.population_part(origin)[0]
    return replace(model, integrator=FieldProposal(field, model.rows.seen.y[0], model.codes[0], at_origin, neighbours))


@kernel
def relative_risks(model: RowwiseRegression, draws: Array, effects: Array) -> Array:
    """For each draw and area, its fitted count over what the offset alone would give. NaN if it has no count."""

    def by_area(eta: Array) -> Array:
        return jax.ops.segment_sum(jnp.exp(eta[0]), model.codes[0], model.groups[0].units)

    fitted = jax.lax.map(
        lambda draw: by_area(model.distribution(model.layout.read(draw[0]), draw[1]).eta), (draws, effects)
    )
    return fitted / by_area(model.rows.offset)[None]
