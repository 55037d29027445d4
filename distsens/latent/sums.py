"""A model's sums over its units at any number of points, and the log densities that follow from them.

Only the sums read the data. So they are what shards add up, what workers are asked for, and what an emulator learns.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from distsens.latent.quadrature.scores import sum_and_gradient
from distsens.models.charts import Coordinates
from distsens.models.model import Model
from distsens.models.protocols import collapsed_size
from distsens.numerics.backend import device
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.compiled import kernel, on_device, resident, row_kernel
from distsens.numerics.backend.lazy_jax import jax, jnp
from distsens.numerics.backend.trees import size_of, tree_map

LARGE, LARGE_QUADRATURE = 2e5, 1.5e4  # the work from which the sums are worth finding apart from the rest
POINTS_A_CALL, POINTS_COMPLETED_A_CALL = 8, 128
MOST_POINTS_A_CALL = 64  # on a GPU
GRADIENT_COST = 2.5  # in densities
WORTH_A_GRADIENT = 6e6
NUDGE = 1e-4


def has_gradients(model: Model) -> bool:
    """Whether the passes that gradients save, which go as the square of the parameters, repay compiling them."""
    size = collapsed_size(model)
    is_compiled_quadrature = model.integrator.dimensions > 0 and not model.is_slight
    return is_compiled_quadrature and model.work * size * (size - 3) > WORTH_A_GRADIENT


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
    size = points_a_call(model)
    batches = np.split(points, range(size, len(points), size))
    shape = size, points.shape[1]
    coordinates = jax.device_put(coordinates)

    def of_part(part: Model) -> np.ndarray:
        return np.concatenate([_sums(part, coordinates, np.resize(b, shape), len(b), gradients) for b in batches])

    return np.sum(list(map(of_part, _parts(model))), axis=0)[: len(points), : 1 if gradients is False else None]


def points_a_call(model: Model) -> int:
    return max(POINTS_A_CALL, device.at_once(1, model.work, MOST_POINTS_A_CALL))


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
def _sums(model: Model, coordinates: Coordinates, points: Array, count: Array, gradients: Array | None) -> Array:
    """At the first `count` points. On the CPU quadrature takes one at a time, as each needs its own Newton steps."""

    def at_one(point: Array) -> Array:
        if gradients is not None:
            return sum_and_gradient(model, coordinates, point, gradients)
        return model.integrator.unit_sums(model, coordinates.constrain(point)[0])

    if device.on_gpu() and (model.differentiable or device.at_once(1, model.work) > 1):
        return device.mapped(at_one, points, model.work)
    if model.differentiable:
        return jax.vmap(at_one)(points)
    zeros = jnp.zeros((len(points), 1 if gradients is None else 1 + points.shape[1]))
    return jax.lax.fori_loop(0, count, lambda row, sums: sums.at[row].set(at_one(points[row])), zeros)
