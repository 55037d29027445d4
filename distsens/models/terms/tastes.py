"""The households' term of a choice model whose tastes are constrained, or are a mixture of normals.

`coef` and `cov` stay the mean and covariance of the population. What depends on the labels of a mixture's components
is only its shape, which the households share and no table reports.
"""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from distsens.distributions.parameters import Values
from distsens.distributions.priors import mixture
from distsens.errors import InputError, quoted
from distsens.inputs.design import ONE_UNIT_TERM, Design
from distsens.inputs.job.schema import ModelSpec
from distsens.models.terms.base import SHARED, TermSpec
from distsens.models.terms.units import UnitTerm
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.compiled import kernel
from distsens.numerics.backend.lazy_jax import jax, jnp
from distsens.numerics.backend.trees import pytree, static

FEWEST_A_COMPONENT = 10


@pytree
class TasteTerm(UnitTerm):
    components: int = static()

    @property
    def is_normal(self) -> bool:
        return False

    def parts(self, values: Values) -> mixture.Components:
        """The components on the scale of the effects, at one draw."""
        numbers = values[SHARED] if self.group.shared else jnp.zeros(mixture.component_size(self.width))
        return mixture.components_of(numbers, self.width).moved(jnp.linalg.cholesky(self.covariance(values)))

    def log_shape_prior(self, numbers: Array) -> Array:
        return mixture.log_prior(numbers, self.width, self.group.units + 2 * self.width)

    def log_density(self, values: Values, priors: dict[str, Any], effects: Array) -> Array:
        if not self.group.shared:
            return UnitTerm.log_density(self, values, priors, effects)
        of_households = jax.nn.logsumexp(self.parts(values).log_densities(effects), axis=0)
        return of_households.sum() + self.log_shape_prior(values[SHARED])

    def normal_components(self, values: Values) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        wanted = {name: values[name] for name in (*self.spans, SHARED) if name in values}
        parts = jax.device_get(_parts_by_draw(self, wanted))
        return np.exp(parts.log_weights), parts.means, parts.spreads

    def new_units(self, values: Values, priors: dict[str, Any], count: int, rng: np.random.Generator) -> np.ndarray:
        draws = len(values["coef"])
        normals, uniforms = rng.standard_normal((count, self.width, draws)), rng.random((count, draws))
        return from_components(self.normal_components(values), normals, uniforms)


def from_components(components: tuple[np.ndarray, ...], normals: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Effects as (units, effects, draws), from standard normals of that shape and a uniform for each unit and draw."""
    weights, means, spreads = components
    chosen = np.sum(uniforms[..., None] > np.cumsum(weights, axis=1)[:, :-1], axis=-1)
    effects = np.empty(normals.shape)
    for component in range(weights.shape[1]):
        of_component = (spreads[:, component] @ normals.T + means[:, component, :, None]).T
        np.copyto(effects, of_component, where=(chosen == component)[:, None])
    return effects


def shapes_from_prior(terms: tuple[Any, ...], draws: int, rng: np.random.Generator) -> np.ndarray | None:
    """As (draws, numbers), or None if the model has no mixture."""
    for term in terms:
        if term.group.shared:
            return np.array([mixture.draw(term.components, term.width, rng) for _ in range(draws)])
    return None


def with_tastes(specs: list[TermSpec], design: Design, spec: ModelSpec) -> list[TermSpec]:
    """The same terms, unless the job has constraints or several components."""
    components = spec.components or 1
    if components == 1 and not design.logs:
        return specs
    if len(specs) != 1 or len(design.groupings) != 1:
        raise InputError(ONE_UNIT_TERM)
    plain = cast(UnitTerm, specs[0].term)
    if components > 1 and plain.group.units < FEWEST_A_COMPONENT * components:
        raise InputError(
            f"{plain.group.units} households are too few for {components} components, which take {FEWEST_A_COMPONENT} "
            "each. Ask for fewer."
        )
    if components > 1 and (alone := [name for name in plain.group.terms if name not in design.fixed.terms]):
        raise InputError(f"In a mixture every effect needs a mean. Add {quoted(alone[0])} outside the unit term too.")
    group = plain.group._replace(shared=(components > 1) * components * mixture.component_size(plain.width))
    return [replace(specs[0], term=TasteTerm(group, plain.blocks, plain.sources, plain.linked, components))]


@kernel
def _parts_by_draw(term: TasteTerm, values: Values) -> mixture.Components:
    return jax.lax.map(term.parts, values)
