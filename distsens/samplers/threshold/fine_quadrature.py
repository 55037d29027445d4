"""Holds the quadrature to finer rules at posterior draws, before the pilot is grown with it."""

from dataclasses import replace
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distsens.engine.tasks import Plan, Shared, Stage, Task, gather, to_batch
from distsens.models.model import Model
from distsens.numerics import rules
from distsens.samplers.base import Context, is_automatic
from distsens.samplers.diagnostics.pilot import shares_of
from distsens.samplers.diagnostics.quadrature import LARGEST_SD
from distsens.samplers.ladder import ladder_ratios
from distsens.samplers.targets import Target
from distsens.samplers.threshold.kernel import times_drawn
from distsens.samplers.threshold.tuning import TUNING, Tuned, run_pilot

MOST_AFFORDABLE_NODES = 1400  # past these a chain is faster
CHECKED_DRAWS, CLIMBING_DRAWS = 96, 16


class Ladder(NamedTuple):
    rule: str
    dimensions: int
    log_ratios: np.ndarray  # of the next rule to this one, at some draws
    further: np.ndarray  # of each later rule to the one before, at a few: (draws, rules)

    def record(self) -> dict[str, Any]:
        return {"rule": self.rule, "dimensions": self.dimensions, "sd": self.log_ratios.std(ddof=1)}


def with_fine_quadrature(context: Context, tuned: Tuned) -> Plan[tuple[Context, Tuned, Ladder]]:
    """The rule was chosen on approximate draws. It is raised for as long as real ones find it too coarse."""
    most_nodes = MOST_AFFORDABLE_NODES if is_automatic(context.job) else rules.MOST_NODES
    proposal, pilot = tuned
    for attempt in count():
        stream = context.stream("quadrature", attempt)
        times = times_drawn(shares_of(pilot.log_weight), CHECKED_DRAWS, stream.generator())
        ladder = yield from _climb(context, proposal.target, np.repeat(pilot.population_point, times, axis=0))
        level = context.model.integrator.level
        if ladder.log_ratios.std(ddof=1) <= LARGEST_SD or not rules.can_rise(ladder.dimensions, level, most_nodes):
            break
        finer = context.model.refined(level + 1)
        context = replace(context, model=finer, shared_model=Shared(finer))
        pilot = yield from run_pilot(context, Shared(proposal), len(pilot.log_weight), TUNING, stream.child("pilot"))
    return context, Tuned(proposal, pilot), ladder


def _climb(context: Context, target: Target, points: np.ndarray) -> Plan[Ladder]:
    integrator = context.model.integrator
    size = context.model.batch_size
    first = min(size, CLIMBING_DRAWS)
    pieces = np.split(points, range(first, len(points), size))
    arguments = [(context.shared_model, target, piece, number == 0) for number, piece in enumerate(pieces)]
    batches = yield Stage("Checking the quadrature", [Task("threshold", _log_ratios, given) for given in arguments])
    ratios = [gather([batch])["log_ratio"] for batch in batches]
    rule = rules.describe(integrator.dimensions, integrator.level)
    return Ladder(rule, integrator.dimensions, np.concatenate([piece[:, 0] for piece in ratios]), ratios[0][:, 1:])


def _log_ratios(model: Model, target: Target, points: np.ndarray, climb: bool) -> pa.RecordBatch:
    return to_batch({"log_ratio": ladder_ratios(model, target, points, climb=climb)})
