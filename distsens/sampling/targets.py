"""The two densities that the threshold sampler can aim at, on unconstrained coordinates."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from distsens.mode.arrow import ArrowPattern
from distsens.mode.hessian import Objective
from distsens.numerics.compiled import Array, kernel, pytree
from distsens.parameters import Values
from distsens.protocols import Model
from distsens.sampling.charts import Coordinates


@pytree
class Collapsed:
    """The units integrated out: a few dimensions, however many units there are."""

    coordinates: Coordinates

    def pattern(self, model: Model) -> ArrowPattern:
        return ArrowPattern(0, 0, self.coordinates.size)

    def evaluate(self, model: Model, point: Array, normals: Array) -> tuple[Array, Values]:
        values, log_jacobian = self.coordinates.constrain(point)
        log_density, values = model.collapsed(values, normals)
        return log_density + log_jacobian, values


@pytree
class Joint:
    """Every unit's effects and then the population parameters, as in Braun and Damien."""

    coordinates: Coordinates

    def pattern(self, model: Model) -> ArrowPattern:
        return ArrowPattern(model.unit_shape.units, model.unit_shape.width, self.coordinates.size)

    def evaluate(self, model: Model, point: Array, normals: Array) -> tuple[Array, Values]:
        units, width, _, _ = model.unit_shape
        values, log_jacobian = self.coordinates.constrain(point[units * width :])
        return model.joint(values, point[: units * width].reshape(units, width)) + log_jacobian, values


Target: TypeAlias = Collapsed | Joint


def completion_size(model: Model) -> int:
    """How many standard normals it takes to draw the blocks that were integrated out."""
    return sum(len(block.columns) for block in model.layout.blocks if block.name in model.integrated)


def batch_size(model: Model) -> int:
    """Points a kernel call. It follows from the model alone, so results do not depend on the machine."""
    return int(2 ** np.clip(np.log2(1e6 / model.work), 3, 7).astype(int))


def objective(model: Model, target: Target) -> Objective:
    return Objective(Partial(_log_density, model, target), target.pattern(model))


def evaluate_batch(
    model: Model, target: Target, points: np.ndarray, normals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Log densities, and the population parameters as the tables report them."""
    log_densities, draws = _evaluate_batch(model, target, points, normals)
    return np.asarray(log_densities), np.asarray(draws)


def parameters_at(model: Model, target: Target, points: np.ndarray) -> np.ndarray:
    """The reported parameters at any number of points, integrated blocks at their conditional means."""
    size = batch_size(model)
    normals = np.zeros((size, completion_size(model)))
    padded = np.resize(points, (-(-len(points) // size), size, points.shape[1]))
    return np.concatenate([evaluate_batch(model, target, batch, normals)[1] for batch in padded])[: len(points)]


def _log_density(model: Model, target: Target, point: Array) -> Array:
    return target.evaluate(model, point, jnp.zeros(completion_size(model)))[0]


@kernel
def _evaluate_batch(model: Model, target: Target, points: Array, normals: Array) -> tuple[Array, Array]:
    log_densities, values = jax.vmap(target.evaluate, (None, 0, 0))(model, points, normals)
    return log_densities, model.layout.report(values)
