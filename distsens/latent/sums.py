"""A model's sums over its units at a batch of points, which for large data are worked out in parts."""

from collections.abc import Callable
from typing import Any

from distsens.models.charts import Coordinates
from distsens.models.model import Model
from distsens.numerics.arrays import Array
from distsens.numerics.compiled import row_kernel
from distsens.numerics.lazy_jax import jax

LARGE = 2e5  # the work of a density from which its parts are worth spreading over workers


def for_each_point(model: Model, function: Callable[..., Any], *arrays: Array) -> Any:
    if not model.differentiable:  # one at a time: each point needs its own number of Newton steps
        return jax.lax.map(lambda row: function(*row), arrays)
    return jax.vmap(function)(*arrays)


@row_kernel
def sums_of_part(model: Model, coordinates: Coordinates, points: Array, part: tuple[Array, Array]) -> Array:
    return for_each_point(
        model, lambda point: model.integrator.unit_sums(model, coordinates.constrain(point)[0], part), points
    )
