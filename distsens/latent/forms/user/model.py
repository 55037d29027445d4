"""Models whose log density the user wrote: for one unit of a hierarchy, or for the whole."""

import inspect
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from distsens.distributions.parameters import Values
from distsens.latent.forms.user.code import UserCode
from distsens.latent.quadrature.adaptive import UnitDensity
from distsens.models.model import Model
from distsens.models.protocols import log_prior
from distsens.numerics import small
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.lazy_jax import jax
from distsens.numerics.backend.trees import pytree, static
from distsens.numerics.backend.vectorised import vectorised

BARE = "x"


def argument_count(code: UserCode, name: str) -> int:
    """Of those without a default."""
    parameters = inspect.signature(code[name]).parameters.values()
    return sum(parameter.default is parameter.empty for parameter in parameters)


@pytree
class UserUnits:
    """A chunk's data are the user's columns and, if units are padded, which rows are real: each (rows, units)."""

    code: UserCode = static()
    can_vectorise: bool = static()

    log_concave: ClassVar[bool] = False

    def one_unit(self, effects: Array, values: Values, data: tuple[Any, ...]) -> Array:
        return self.code["unit_log_density"](effects, dict(values), *data)

    def joint(self, values: Values, priors: dict[str, Any], data: Any, effects: Array) -> Array:
        every_unit = jax.vmap(self.one_unit, (-1, None, -1))
        return (vectorised(every_unit) if self.can_vectorise else every_unit)(effects, values, data)

    def density(self, values: Values, priors: dict[str, Any], data: Any) -> UnitDensity:
        return lambda effects: self.joint(values, priors, data, effects)

    def population(self, values: Values) -> Array:
        return self.code["log_density"](dict(values)) if "log_density" in self.code else 0.0

    def effect_moments(self, values: Values, data: Any, mean: Array, cov: Array) -> tuple[Array, Array]:
        return mean, small.diagonal(cov)

    def effect_draw(self, values: Values, data: Any, point: Array, noise: Array) -> Array:
        return point


@pytree
class UserDensity(Model):
    """No units. A bare density takes one vector in place of named parameters."""

    code: UserCode = static()
    bare: bool = static()
    rows: dict[str, Array]
    links: Array | None  # the rows and columns of the Hessian's non-zero entries

    @property
    def work(self) -> int:
        return 10 * (len(self.layout.columns) + sum(column.size for column in self.rows.values()))

    def sparsity(self) -> Any:
        if self.links is None:
            return None
        rows, columns = np.asarray(self.links)
        return sparse.coo_array((np.ones(len(rows)), (rows, columns)), shape=(len(self.layout.columns),) * 2)

    def written_part(self, values: Values) -> Array:
        arguments = (values[BARE] if self.bare else dict(values), self.rows)
        return self.code["log_density"](*arguments[: argument_count(self.code, "log_density")])

    def joint(self, values: Values, effects: Array) -> Array:
        return self.written_part(values) + log_prior(self, values)
