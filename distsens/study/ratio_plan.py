"""Hanson's statistic R as a plan, on as many of the draws as cost little beside making them."""

import numpy as np

from distsens.diagnostics.gradient_ratio import GradientRatio, gradient_ratio
from distsens.engine.tasks import Plan, Stage, Task, gather
from distsens.sampling.draws import Draws, Effects
from distsens.sampling.gradients import gradient_cost
from distsens.sampling.targets import is_large
from distsens.study import tasks
from distsens.study.context import Context

WORK, FEWEST, MOST = 1e8, 40, 2000
PARTS = 8  # for large data


def ratio_plan(context: Context, draws: Draws, effects: Effects | None) -> Plan[GradientRatio | None]:
    if not context.modes:
        return None
    target, total = context.modes.target, len(draws.values)
    affordable = WORK / (context.model.work * gradient_cost(context.model, target))
    rows = np.linspace(0, total - 1, min(total, int(np.clip(affordable, FEWEST, MOST))), dtype=int)
    parts = np.array_split(rows, PARTS if is_large(context.model) else 1)
    arguments = [(draws.values[own], effects and effects.values[own]) for own in parts]
    work = [Task("gradients", tasks.gradients, (context.shared_model, target, *own)) for own in arguments]
    return gradient_ratio(**gather((yield Stage("Gradients at the draws", work))))
