"""The densities that the search for modes asks for. Those of large data are summed on the workers."""

from itertools import product

import numpy as np
import pyarrow as pa

from distsens.engine.scheduler import Scheduler
from distsens.engine.tasks import Plan, Shared, Stage, Task, gather, to_batch
from distsens.models.model import Model
from distsens.numerics.compiled import aligned
from distsens.numerics.lazy_jax import jax
from distsens.samplers import targets

MODE = "Finding the mode"


class SpreadDensities:
    """A `targets.evaluate_all` that uses the workers. Its parts follow from the model alone, and are added in order."""

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._last: tuple[Model, Shared] | None = None

    def shared(self, model: Model) -> Shared:
        """Only the latest model is held, so that a node has one copy of the data."""
        if self._last is None or self._last[0] is not model:
            self._last = model, Shared(aligned(model))
        return self._last[1]

    def __call__(self, model: Model, target: targets.Target, points: np.ndarray) -> list[np.ndarray]:
        if not targets.is_large(model):
            return targets.evaluate_all(model, target, points)
        batches = np.array(targets.batches_of(model, len(points)))
        (sums,) = self._scheduler.run(self._plan(model, target, points[batches]), at_once=True)
        return targets.evaluate_all(self.shared(model).value, target, points, sums=sums)

    def _plan(self, model: Model, target: targets.Target, batches: np.ndarray) -> Plan[np.ndarray]:
        parts = targets.part_count(model)
        shared = self.shared(model)
        work = [Task("mode", _unit_sums, (shared, target, *piece, parts)) for piece in product(batches, range(parts))]
        sums = gather((yield Stage(MODE, work, (0, 0))))["sums"]
        return sums.reshape(len(batches), parts, batches.shape[1], -1).sum(axis=1)


def _unit_sums(model: Model, target: targets.Target, points: np.ndarray, part: int, parts: int) -> pa.RecordBatch:
    return to_batch({"sums": targets.unit_sums(jax.device_put(model), target, points, part, parts)})
