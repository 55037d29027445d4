"""A model's sums over its units at any number of points, and the log densities that follow from them.

Only the sums read the data. So they are what shards add up, what workers are asked for, and what an emulator learns.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from distsens.latent.quadrature.hierarchy import Quadrature, has_gradients
from distsens.latent.quadrature.kernels import MOST_POINTS_A_CALL, POINTS_A_CALL, flat
from distsens.models.charts import Coordinates
from distsens.models.model import Model
from distsens.numerics.backend import device
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.compiled import kernel, on_device, resident, row_kernel
from distsens.numerics.backend.lazy_jax import jax
from distsens.numerics.backend.trees import size_of, tree_map

LARGE = 2e5  # the work from which sums in closed form are worth finding apart from the rest
POINTS_COMPLETED_A_CALL = 128
GRADIENT_COST = 2.5  # in densities
NUDGE, CHART_NUDGE = 1e-4, 1e-5


@np.errstate(all="ignore")
def sums_at(model: Model, coordinates: Coordinates, points: np.ndarray, *, gradients: bool = False) -> np.ndarray:
    """The `unit_sums` at each point. With `gradients`, for a model that has them, theirs are the further columns."""
    if model.integrator.sums_elsewhere:
        return model.integrator.sums_at(model, coordinates, points, gradients)
    if not model.is_slight:
        return compiled_sums(model, coordinates, points, gradients if has_gradients(model) else None)
    model = on_device(model)
    batches = np.array_split(points, math.ceil(len(points) / model.batch_size))
    return np.concatenate([model.integrator.unit_sums(model, coordinates.constrain(b)[0]) for b in batches])


def compiled_sums(model: Model, coordinates: Coordinates, points: np.ndarray, gradients: bool | None) -> np.ndarray:
    """`gradients` is None if they will never be wanted. Otherwise one kernel serves with them and without."""
    if isinstance(model.integrator, Quadrature):
        with np.errstate(all="ignore"):
            sums = model.integrator.compiled_sums(model, coordinates.constrain(points)[0], gradients)
            return np.hstack([sums[:, :1], _in_chart(coordinates, points, sums[:, 1:])]) if gradients else sums[:, :1]
    size = points_a_call(model)
    batches = np.split(points, range(size, len(points), size))
    shape = size, points.shape[1]
    coordinates = jax.device_put(coordinates)

    def of_part(part: Model) -> np.ndarray:
        return np.concatenate([_sums(part, coordinates, np.resize(b, shape)) for b in batches])

    return np.sum(list(map(of_part, _parts(model))), axis=0)[: len(points)]


def points_a_call(model: Model) -> int:
    return max(POINTS_A_CALL, device.at_once(1, model.work, MOST_POINTS_A_CALL))


def _in_chart(coordinates: Coordinates, points: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Gradients in the values become gradients in the points. The chart is differenced, and so is never compiled."""
    count, size = points.shape
    ahead, behind = (
        flat(coordinates.constrain(np.concatenate(points[:, None] + sign * CHART_NUDGE * np.eye(size)))[0])
        for sign in (1, -1)
    )
    return ((ahead - behind).reshape(count, size, -1) @ gradients[..., None])[..., 0] / (2 * CHART_NUDGE)


def _parts(model: Model) -> Iterator[Model]:
    """The model on its device, in parts if there is no room for all its data."""
    if not device.on_gpu() or 8 * size_of(model) <= device.room_for_data():
        yield resident(model)
        return
    for part in model.integrator.in_parts(device.room_for_data() / 16):  # one is still held as the next arrives
        yield jax.device_put(replace(model, integrator=part))


@np.errstate(all="ignore")
def from_sums(
    model: Model, coordinates: Coordinates, points: np.ndarray, sums: np.ndarray, normals: np.ndarray | float = 0.0
) -> list[np.ndarray]:
    """Log densities, and the population parameters as the tables report them."""
    model = without_data(model)
    normals = np.broadcast_to(normals, (len(points), model.completion_size))
    if not model.user_written:
        return list(_completed(model, coordinates, points, sums, normals))
    batches = np.resize(range(len(points)), (math.ceil(len(points) / POINTS_COMPLETED_A_CALL), POINTS_COMPLETED_A_CALL))
    results = [_each_completed(model, coordinates, points[rows], sums[rows], normals[rows]) for rows in batches]
    return [np.concatenate(parts)[: len(points)] for parts in zip(*results, strict=True)]


def with_gradients(model: Model, coordinates: Coordinates, points: np.ndarray, sums: np.ndarray) -> list[np.ndarray]:
    """Log densities and their gradients, from sums that have theirs. Those of the priors are differenced."""
    count, size = points.shape
    moved = points[:, None] + NUDGE * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    rest = from_sums(model, coordinates, np.concatenate(moved), np.zeros((count * (2 * size + 1), 1)))[0]
    here, ahead, behind = np.hsplit(rest.reshape(count, -1), [1, 1 + size])
    with np.errstate(all="ignore"):
        return [sums[:, 0] + here[:, 0], sums[:, 1:] + (ahead - behind) / (2 * NUDGE)]


def without_data(model: Model) -> Model:
    return tree_map(np.asarray, replace(model, integrator=model.integrator.holding(None)))


def _completed(model: Model, coordinates: Coordinates, points: Array, sums: Array, normals: Array) -> tuple[Array, Any]:
    values, log_jacobian = coordinates.constrain(points)
    log_density, values = model.integrator.from_sums(model, values, sums, normals)
    return log_density + log_jacobian, model.layout.report(values)


@kernel
def _each_completed(model: Model, coordinates: Coordinates, *arrays: Array) -> tuple[Array, Array]:
    """A user's code takes one point, and needs JAX."""
    return jax.vmap(_completed, (None, None, 0, 0, 0))(model, coordinates, *arrays)


@row_kernel
def _sums(model: Model, coordinates: Coordinates, points: Array) -> Array:
    def at_one(point: Array) -> Array:
        return model.integrator.unit_sums(model, coordinates.constrain(point)[0])

    return device.mapped(at_one, points, model.work) if device.on_gpu() else jax.vmap(at_one)(points)
