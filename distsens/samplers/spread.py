"""Passes over large data as tasks, each for some of the points. Only shards split the sum at one point."""

import math

import numpy as np
import pyarrow as pa

from distsens.engine.scheduler import Scheduler
from distsens.engine.tasks import Plan, Shared, Stage, Task, gather, to_batch
from distsens.latent.sums import from_sums, points_a_call, sums_at, with_gradients
from distsens.models.charts import Coordinates
from distsens.models.model import Model
from distsens.numerics.backend import device
from distsens.numerics.backend.compiled import aligned
from distsens.samplers import targets

MODE = "Finding the mode"
WORK_A_TASK = 2e7


def sums_plan(
    shared: Shared,
    coordinates: Coordinates,
    points: np.ndarray,
    label: str,
    *,
    gradients: bool = False,
    level: int | None = None,
) -> Plan[np.ndarray]:
    """The `sums_at` of a shared model, with its quadrature at another level if one is given."""
    model = shared.value
    if model.integrator.is_sharded:  # a task of the driver's, which makes one wave of them all
        size = model.batch_size
    else:
        step = points_a_call(model) if model.differentiable or device.on_gpu() else 1
        size = step * math.ceil(device.a_task(WORK_A_TASK) / model.work / step)
    work = [
        Task("threshold", _sums, (shared, level, coordinates, points[start : start + size], gradients))
        for start in range(0, len(points), size)
    ]
    return gather((yield Stage(label, work, (0, 0))))["sums"]


class SpreadDensities:
    """A `targets.evaluate_all` that uses the workers, for the search for modes."""

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._last: tuple[Model, Shared] | None = None

    def shared(self, model: Model) -> Shared:
        """Only the latest model is held, so that a node has one copy of the data."""
        if self._last is None or self._last[0] is not model:
            self._last = model, Shared(aligned(model))
        return self._last[1]

    def __call__(
        self, model: Model, target: targets.Target, points: np.ndarray, *, gradients: bool = False
    ) -> list[np.ndarray]:
        if not targets.is_large(model):
            return targets.evaluate_all(model, target, points, gradients=gradients)
        plan = sums_plan(self.shared(model), target.coordinates, points, MODE, gradients=gradients)
        (sums,) = self._scheduler.run(plan, at_once=True)
        return (with_gradients if gradients else from_sums)(model, target.coordinates, points, sums)


def _sums(
    model: Model, level: int | None, coordinates: Coordinates, points: np.ndarray, gradients: bool
) -> pa.RecordBatch:
    model = model if level is None else model.refined(level)
    return to_batch({"sums": sums_at(model, coordinates, points, gradients=gradients)})
