"""The two densities that the threshold sampler can aim at, on unconstrained coordinates."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np

from distsens.distributions.parameters import Values
from distsens.latent import field
from distsens.latent.sums import LARGE, POINTS_COMPLETED_A_CALL, from_sums, sums_at, with_gradients
from distsens.models.charts import Coordinates
from distsens.models.model import Model
from distsens.models.protocols import collapsed_size, effect_count, has_independent_units
from distsens.numerics.backend import device
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.compiled import on_device, row_kernel
from distsens.numerics.backend.lazy_jax import jax, jnp
from distsens.numerics.backend.trees import pytree
from distsens.numerics.mode.arrow import ArrowPattern
from distsens.numerics.mode.hessian import Objective, Pattern
from distsens.numerics.mode.sparse import SparsePattern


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
# As `evaluate_all`, which the driver may spread over its workers.
Evaluate: TypeAlias = Callable[..., list[np.ndarray]]
MOST_DIFFERENCED = 25  # dimensions; with more, JAX's Hessian products are the cheaper
DIFFERENCED_WORK = 2e8


def is_large(model: Model) -> bool:
    """Whether its sums over units are found apart from the rest of its density, as tasks if there are workers."""
    if model.integrator.sums_elsewhere:
        return True
    if model.is_slight or not has_independent_units(model):
        return False
    return not model.differentiable or (model.work >= LARGE and collapsed_size(model) <= MOST_DIFFERENCED)


def is_differenced(model: Model) -> bool:
    """Whether its derivatives are found by differences, which need only densities.

    A slight model then compiles nothing, and a GPU one kernel fewer. That is quicker unless the Hessian is very large.
    """
    is_cheap = (model.is_slight or device.on_gpu()) and collapsed_size(model) ** 2 * model.work < DIFFERENCED_WORK
    return not model.differentiable or is_large(model) or is_cheap


def objective(model: Model, target: Target) -> Objective:
    pattern: Pattern = ArrowPattern(0, 0, target.coordinates.size)
    if model.sparsity() is not None:
        pattern = SparsePattern(model.sparsity())
    elif isinstance(target, Joint) and model.groups:
        (group,) = model.groups
        pattern = ArrowPattern(group.units, len(group.terms), target.coordinates.size)
    return Objective(jax.tree_util.Partial(_log_density, model, target), pattern)


def evaluate_batch(model: Model, target: Target, points: np.ndarray, normals: np.ndarray) -> Sequence[np.ndarray]:
    """Log densities, and the population parameters as the tables report them. A field's effects follow those."""
    if model.integrator.proposes_effects:
        return field.evaluate(model, target.coordinates, points, normals)
    if isinstance(target, Collapsed) and is_large(model):
        return from_sums(model, target.coordinates, points, sums_at(model, target.coordinates, points), normals)
    if isinstance(target, Collapsed) and model.is_slight:
        with np.errstate(all="ignore"):  # a far-fetched point gets a density of zero or NaN, as in a kernel
            log_densities, values = target.evaluate(on_device(model), points, normals)
            return log_densities, model.layout.report(values)
    return jax.device_get(_evaluate_batch(on_device(model), target, points, normals))


def _batches(model: Model, target: Target, count: int) -> list[np.ndarray]:
    """The positions of so many points, in batches. For a kernel, the last batch repeats some to fill up."""
    batches = -(-count // model.batch_size)
    if isinstance(target, Collapsed) and is_large(model) and not model.integrator.sums_elsewhere:
        batches = -(-count // POINTS_COMPLETED_A_CALL)  # its sums go to their kernel in smaller batches
    if isinstance(target, Collapsed) and (model.is_slight or is_large(model)):
        return np.array_split(np.arange(count), batches)
    return list(np.resize(np.arange(count), (batches, model.batch_size)))


def log_densities_at(model: Model, target: Target, points: np.ndarray) -> np.ndarray:
    return evaluate_all(model, target, points)[0]


def parameters_at(model: Model, target: Target, points: np.ndarray, normals: np.ndarray | float = 0.0) -> np.ndarray:
    """The parameters as the tables report them. Without normals, integrated blocks are at their conditional means."""
    return evaluate_all(model, target, points, normals)[1][:, : len(model.layout.columns)]


def evaluate_all(
    model: Model, target: Target, points: np.ndarray, normals: np.ndarray | float = 0.0, *, gradients: bool = False
) -> list[np.ndarray]:
    """`evaluate_batch` for any number of points. With `gradients`, those take the place of the parameters."""
    if gradients:
        sums = sums_at(model, target.coordinates, points, gradients=True)
        return with_gradients(model, target.coordinates, points, sums)
    batches = _batches(model, target, len(points))
    model = model if isinstance(target, Collapsed) and is_large(model) else on_device(model)
    normals = np.broadcast_to(normals, (len(points), model.completion_size))
    results = [evaluate_batch(model, target, points[rows], normals[rows]) for rows in batches]
    return [np.concatenate(parts)[: len(points)] for parts in zip(*results, strict=True)]


def _log_density(model: Model, target: Target, point: Array) -> Array:
    return target.evaluate(model, point, jnp.zeros(model.completion_size))[0]


@row_kernel
def _evaluate_batch(model: Model, target: Target, points: Array, normals: Array) -> tuple[Array, Array]:
    at_one = partial(target.evaluate, model)
    if model.differentiable:
        log_densities, values = jax.vmap(at_one)(points, normals)
    else:  # each point needs its own number of Newton steps
        log_densities, values = device.mapped(lambda row: at_one(*row), (points, normals), model.work)
    return log_densities, model.layout.report(values)
