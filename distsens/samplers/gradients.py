"""Gradients of the log density at posterior draws, on the unconstrained scale, and Hanson's statistic R from them."""

from typing import TypeAlias

import numpy as np
import pyarrow as pa

from distsens.engine.tasks import Plan, Stage, Task, gather, to_batch
from distsens.models.charts import Coordinates, VectorChart, centred_at
from distsens.models.model import Model
from distsens.numerics.backend.lazy_jax import jax
from distsens.samplers.base import Context, Outcome
from distsens.samplers.diagnostics.gradient_ratio import GradientRatio, gradient_ratio
from distsens.samplers.targets import (
    Collapsed,
    Joint,
    is_differenced,
    is_large,
    log_densities_at,
    objective,
    parameters_at,
)

# Points and gradients, each (draws, parameters), in the order of the tables.
Gradients: TypeAlias = tuple[np.ndarray, np.ndarray]
STEP = 0.01  # posterior sds
WORK, FEWEST, MOST = 1e8, 40, 2000
MOST_DENSITIES = 1200  # an eighth of what a small fit's draws take


def ratio_plan(context: Context, outcome: Outcome) -> Plan[GradientRatio | None]:
    """Finds R from as many draws as cost little beside making them, unless the sampler had the gradients already."""
    if outcome.ratio or not context.modes:
        return outcome.ratio
    target = context.modes.target
    draws = outcome.draws.values
    effects = outcome.effects
    is_spread = is_large(context.model) and not context.model.integrator.sums_elsewhere
    affordable = WORK / (context.model.work * gradient_cost(context.model, target))
    if not outcome.mixing:  # R then enters no check
        affordable = min(affordable, MOST_DENSITIES / gradient_cost(context.model, target))
        if affordable < FEWEST:
            return None
    rows = np.linspace(0, len(draws) - 1, min(len(draws), int(np.clip(affordable, FEWEST, MOST))), dtype=int)
    spread = _located(context.model, target, draws[rows]).std(axis=0) if is_differenced(context.model) else np.zeros(0)
    shared = context.shared_model, target, STEP * spread
    work = [
        Task("gradients", _gradients, (*shared, draws[part], effects and effects.values[part]))
        for part in np.array_split(rows, FEWEST if is_spread and len(rows) >= FEWEST else 1)
    ]
    return gradient_ratio(**gather((yield Stage("Gradients at the draws", work))))


def _located(model: Model, target: Collapsed, draws: np.ndarray) -> np.ndarray:
    return target.coordinates.locate(model.layout.read(draws))


def _gradients(
    model: Model, target: Collapsed, steps: np.ndarray, draws: np.ndarray, effects: np.ndarray | None
) -> pa.RecordBatch:
    if effects is None:
        points, gradients = collapsed_gradients(model, target, draws, steps)
    else:
        points, gradients = joint_gradients(model, draws, effects)
    return to_batch({"points": points, "gradients": gradients})


def gradient_cost(model: Model, target: Collapsed) -> int:
    """The cost of one gradient, in densities."""
    if model.integrator.proposes_effects:
        return 1
    of_collapsed = 2 * target.coordinates.size if is_differenced(model) else 5
    return of_collapsed + model.completion_size


def collapsed_gradients(model: Model, target: Collapsed, draws: np.ndarray, steps: np.ndarray) -> Gradients:
    """Gradients of the collapsed density. `steps` serve a model whose derivatives are differenced."""
    points = _located(model, target, draws)
    if is_differenced(model):
        # Central, because where parameters are tightly correlated a step is many conditional sds.
        moved = points[:, None] + np.vstack([np.diag(steps), -np.diag(steps)])
        values = log_densities_at(model, target, np.concatenate(moved)).reshape(len(points), 2, -1)
        gradients = (values[:, 0] - values[:, 1]) / (2 * steps)
    else:
        gradients = -objective(jax.device_put(model), target).gradients(points)
    positions, gradients = by_column(model, target.coordinates, points, gradients)
    if size := model.completion_size:
        # Given the rest, these blocks are normal: mean + root · normals. Their gradient follows from the two.
        columns = np.concatenate([np.r_[model.layout.positions(name)] for name in model.integrated])
        normals = np.tile(np.eye(size + 1, size, -1), (len(points), 1))
        drawn = parameters_at(model, target, np.repeat(points, size + 1, axis=0), normals)[:, columns]
        drawn = drawn.reshape(len(points), size + 1, size)
        rows = drawn[:, 1:] - drawn[:, :1]
        gaps = draws[:, columns] - drawn[:, 0]
        positions[:, columns] = draws[:, columns]
        gradients[:, columns] = -np.linalg.solve(rows, np.linalg.solve(rows.mT, gaps[..., None]))[..., 0]
    return positions, gradients


def joint_gradients(model: Model, draws: np.ndarray, effects: np.ndarray) -> Gradients:
    """Gradients of the joint density, with the effects held where they were drawn."""
    coordinates = centred_at(model, model.layout.read(draws[0]))
    points = coordinates.locate(model.layout.read(draws))
    gradients = -objective(jax.device_put(model), Joint(coordinates)).gradients(np.hstack([effects, points]))
    return by_column(model, coordinates, points, gradients[:, effects.shape[1] :])


def by_column(model: Model, coordinates: Coordinates, points: np.ndarray, gradients: np.ndarray) -> Gradients:
    """Points and gradients in the tables' order. A vector's are in its entries, and a covariance's in its chart."""
    ordered = np.full((2, len(points), len(model.layout.columns)), np.nan)
    for name, span in coordinates.positions.items():
        chart = coordinates.charts[name]
        part = points[:, span]
        gradient = gradients[:, span]
        if isinstance(chart, VectorChart) and chart.basis is not None:
            part = part @ chart.basis.T
            gradient = np.linalg.solve(chart.basis.T, gradient.T).T
        ordered[:, :, model.layout.positions(name)] = part, gradient
    return ordered[0], ordered[1]
