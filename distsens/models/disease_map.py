"""Disease mapping: Poisson counts whose log rate has covariates, an unstructured effect and a spatial one.

The spatial effect is the intrinsic autoregression of Besag, York and Mollié: its density falls with the squared
differences between neighbours, and it sums to zero on each connected component of the map.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from distsens.models.population import Population
from distsens.numerics.compiled import Array, pytree, static
from distsens.parameters import Values
from distsens.priors.normal import LOG_2PI
from distsens.protocols import log_prior
from distsens.sampling.field import Field

# Beyond these the proposal stays as it is, so that its factorisation cannot fail. The weights remain exact.
PRECISIONS, PREDICTORS = (1e-3, 1e8), (-30.0, 30.0)


@pytree
class DiseaseMap(Population):
    counts: Array
    offset: Array  # with the coefficients at their origin
    fixed: Array
    area: Array  # of each row
    edges: Array  # (2, edges)
    component: Array  # of each area
    free: Array  # 1 for an island with an independent effect, to which no constraint applies
    field: Field
    spatial_rank: int = static()

    linear: ClassVar[tuple[str, ...]] = ("coef",)

    @property
    def work(self) -> int:
        return 10 * self.field.assembly.data.size

    def joint(self, values: Values, effects: Array) -> Array:
        eta = self._predictors(values, effects)
        total = self.constant + log_prior(self, values) + jnp.sum(self.counts * eta - jnp.exp(eta))
        for name, own in zip(self.groups[0].terms, self.by_group(effects)[0].T, strict=True):
            rank, squares = len(own), own @ own
            if name == "spatial":
                rank, squares = (
                    self.spatial_rank,
                    jnp.sum((own[self.edges[0]] - own[self.edges[1]]) ** 2) + self.free @ own**2,
                )
            precision = values[f"{name}_precision"]
            total += (rank * (jnp.log(precision) - LOG_2PI) - precision * squares) / 2
        return total

    def collapsed(self, values: Values, normals: Array) -> tuple[Array, Values]:
        raise NotImplementedError("`sampling.field` does this, outside JAX.")

    def effects_from(self, values: Values, raw: Array, centred: bool) -> tuple[Array, Array]:
        """The spatial coordinates have their components' means taken off. Those means are given normal densities."""
        columns, log_jacobian = [], jnp.zeros(())
        for name, own in zip(self.groups[0].terms, self.by_group(raw)[0].T, strict=True):
            sd, rank = (self.guesses[0] if centred else values)[f"{name}_precision"] ** -0.5, len(own)
            if name == "spatial":
                sums, sizes = (
                    jax.ops.segment_sum(part, self.component, len(own)) for part in (own, jnp.ones(len(own)))
                )
                means = (1 - self.free) * sums[self.component] / sizes[self.component]
                own, rank, log_jacobian = own - means, self.spatial_rank, log_jacobian - means @ means / 2
            columns.append(sd * own)
            log_jacobian += rank * jnp.log(sd)
        return jnp.column_stack(columns).ravel(), log_jacobian

    def field_precisions(self, values: Values) -> np.ndarray:
        return np.clip(np.column_stack([values[f"{name}_precision"] for name in self.groups[0].terms]), *PRECISIONS)

    def working_rows(self, values: Values, eta: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        counts, offset, area, edges = map(np.asarray, (self.counts, self.offset, self.area, self.edges))
        precisions, (units, terms) = self.field_precisions(values), self.groups[0][1:]
        if eta is None:
            eta = np.tile(np.log(counts + 0.5) - offset, (len(precisions), 1))
        means = np.exp(np.clip(offset + eta, *PREDICTORS))
        # A Poisson posterior leans left. Averaging its rate over a rough variance centres the proposal on its mean.
        neighbours = np.maximum(np.bincount(edges.ravel(), minlength=units), 1)
        before = (1 / precisions) @ [1.5 / neighbours if name == "spatial" else np.ones(units) for name in terms]
        information = np.array([np.bincount(area, row, units) for row in means])
        means = means * np.exp(np.minimum(0.5 / (information + 1 / before), 1.0))[:, area]
        return means, means * eta + counts - means

    def relative_risks(self, values: Values, effects: Array) -> Array:
        """For each area, its fitted count over what the offset alone would give. NaN if it has no count."""
        expected = jnp.exp(self.offset - self.fixed @ self.guesses[0]["coef"])
        fitted, units = jnp.exp(self._predictors(values, effects)), self.groups[0].units
        return jax.ops.segment_sum(fitted, self.area, units) / jax.ops.segment_sum(expected, self.area, units)

    def _predictors(self, values: Values, effects: Array) -> Array:
        of_areas = self.by_group(effects)[0].sum(axis=1)
        return self.offset + self.fixed @ (values["coef"] - self.guesses[0]["coef"]) + of_areas[self.area]
