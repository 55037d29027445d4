"""Hanson's statistic R as a plan, on as many of the draws as cost little beside making them."""

import numpy as np

from distsens.diagnostics.gradient_ratio import GradientRatio, gradient_ratio
from distsens.engine.tasks import Plan, Stage, Task, gather
from distsens.sampling.draws import Draws, Effects
from distsens.sampling.gradients import gradient_cost
from distsens.study import tasks
from distsens.study.context import Context

WORK, FEWEST, MOST = 1e8, 40, 2000


def ratio_plan(context: Context, draws: Draws, effects: Effects | None) -> Plan[GradientRatio | None]:
    if not context.modes:
        return None
    target, total = context.modes.target, len(draws.values)
    affordable = WORK / (context.model.work * gradient_cost(context.model, target))
    rows = np.linspace(0, total - 1, min(total, int(np.clip(affordable, FEWEST, MOST))), dtype=int)
    work = [
        Task(
            "gradients",
            tasks.gradients,
            (context.shared_model, target, draws.values[rows], effects and effects.values[rows]),
        )
    ]
    return gradient_ratio(**gather((yield Stage("Gradients at the draws", work))))
