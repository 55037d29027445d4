"""A generalised linear model with crossed or nested groups, or with none. Its units are never integrated out."""

from typing import Any

import jax.numpy as jnp

from distsens.models.families import Family
from distsens.models.population import Population, log_normal_effects, times_columns
from distsens.numerics.compiled import Array, pytree, static
from distsens.parameters import Values
from distsens.protocols import log_prior


@pytree
class RowwiseRegression(Population):
    """Arrays end in (alternatives, observations)."""

    family: Family = static()
    response: Array
    size: Array
    offset: Array
    fixed: Array
    varying: tuple[Any, ...]  # for each group, its columns and each observation's unit

    @property
    def work(self) -> int:
        return self.fixed.size + 10 * self.response.size

    def joint(self, values: Values, effects: Array) -> Array:
        eta = self.offset + times_columns(values["coef"], self.fixed)
        total = self.constant + log_prior(self, values)
        for own, name, (columns, unit) in zip(
            self.by_group(effects), self.covariances or (), self.varying, strict=True
        ):
            eta += sum(column * own[:, term][unit][None] for term, column in enumerate(columns))
            total += log_normal_effects(values[name], own.T).sum()
        log_dispersion = jnp.log(values[self.family.dispersion]) if self.family.dispersion else 0.0
        total += self.family.normaliser(self.response, self.size, log_dispersion)
        return total + self.family.kernel(eta, self.response, self.size, log_dispersion)

    def collapsed(self, values: Values, normals: Array) -> tuple[Array, Values]:
        return self.joint(values, jnp.zeros(0)), values
