"""The two densities that the threshold sampler can aim at, on unconstrained coordinates."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from distsens.mode.arrow import ArrowPattern
from distsens.mode.hessian import Objective, Pattern
from distsens.mode.sparse import SparsePattern
from distsens.numerics.compiled import Array, kernel, pytree
from distsens.parameters import Values
from distsens.protocols import FieldModel, Model, QuadratureModel, effect_count
from distsens.sampling import field
from distsens.sampling.charts import Coordinates


@pytree
class Collapsed:
    """The units integrated out: a few dimensions, however many units there are."""

    coordinates: Coordinates

    def evaluate(self, model: Model, point: Array, normals: Array) -> tuple[Array, Values]:
        values, log_jacobian = self.coordinates.constrain(point)
        log_density, values = model.collapsed(values, normals)
        return log_density + log_jacobian, values


@pytree
class Joint:
    """Every unit's effects and then the population parameters, as in Braun and Damien."""

    coordinates: Coordinates

    def evaluate(self, model: Model, point: Array, normals: Array) -> tuple[Array, Values]:
        values, log_jacobian = self.coordinates.constrain(point[effect_count(model) :])
        return model.joint(values, point[: effect_count(model)]) + log_jacobian, values


Target: TypeAlias = Collapsed | Joint


def completion_size(model: Model) -> int:
    """How many standard normals it takes to draw the blocks that were integrated out."""
    if isinstance(model, FieldModel):
        return len(model.field.pull)
    return sum(len(block.columns) for block in model.layout.blocks if block.name in model.integrated)


def batch_size(model: Model) -> int:
    """Points a kernel call. It follows from the model alone, so results do not depend on the machine."""
    most = 4 if isinstance(model, QuadratureModel) else 7
    return int(2 ** np.clip(np.log2((1e7 if isinstance(model, FieldModel) else 1e6) / model.work), 3, most).astype(int))


def objective(model: Model, target: Target) -> Objective:
    pattern: Pattern = ArrowPattern(0, 0, target.coordinates.size)
    if model.sparsity() is not None:
        pattern = SparsePattern(model.sparsity())
    elif isinstance(target, Joint) and model.groups:
        (group,) = model.groups
        pattern = ArrowPattern(group.units, len(group.terms), target.coordinates.size)
    return Objective(Partial(_log_density, model, target), pattern)


def evaluate_batch(
    model: Model, target: Target, points: np.ndarray, normals: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Log densities, and the population parameters as the tables report them. A field's effects follow those."""
    if isinstance(model, FieldModel):
        return field.evaluate(model, target.coordinates, points, normals)
    log_densities, draws = _evaluate_batch(model, target, points, normals)
    return np.asarray(log_densities), np.asarray(draws)


def log_densities_at(model: Model, target: Target, points: np.ndarray) -> np.ndarray:
    return evaluate_all(model, target, points, 0.0)[0]


def parameters_at(model: Model, target: Target, points: np.ndarray, normals: np.ndarray | float = 0.0) -> np.ndarray:
    """As the tables report them. Without normals, integrated blocks are at their conditional means."""
    return evaluate_all(model, target, points, normals)[1][:, : len(model.layout.columns)]


def evaluate_all(model: Model, target: Target, points: np.ndarray, normals: np.ndarray | float) -> list[np.ndarray]:
    size, model = batch_size(model), jax.device_put(model)
    normals = np.broadcast_to(normals, (len(points), completion_size(model)))
    batches = np.resize(np.arange(len(points)), (-(-len(points) // size), size))
    found = [evaluate_batch(model, target, points[rows], normals[rows]) for rows in batches]
    return [np.concatenate(parts)[: len(points)] for parts in zip(*found, strict=True)]


def _log_density(model: Model, target: Target, point: Array) -> Array:
    return target.evaluate(model, point, jnp.zeros(completion_size(model)))[0]


@kernel
def _evaluate_batch(model: Model, target: Target, points: Array, normals: Array) -> tuple[Array, Array]:
    if isinstance(model, QuadratureModel):  # one at a time: each point needs its own number of Newton steps
        log_densities, values = jax.lax.map(lambda pair: target.evaluate(model, *pair), (points, normals))
    else:
        log_densities, values = jax.vmap(target.evaluate, (None, 0, 0))(model, points, normals)
    return log_densities, model.layout.report(values)
