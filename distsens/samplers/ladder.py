"""Climbs the ladder of quadrature rules, to choose one and to measure its error."""

import numpy as np

from distsens.models.model import Model
from distsens.numerics import rules
from distsens.samplers.targets import Evaluate, Target, log_densities_at

QUADRATURE_AIM = 0.012  # inside the verdict's bound, because this is judged on a few approximate draws
SETTLED_EVIDENCE = 0.003


def level_needed(
    model: Model, target: Target, points: np.ndarray, most_nodes: int, evaluate: Evaluate
) -> tuple[int, bool]:
    """The first level at which a finer rule changes the density's shape no more, and whether one was reached."""
    level = model.integrator.level
    coarse = evaluate(model, target, points)[0]
    while True:
        fine = evaluate(model.refined(level + 1), target, points)[0]
        gaps = (fine - coarse)[np.isfinite(fine + coarse)]
        if len(gaps) > len(points) / 2 and gaps.std() <= QUADRATURE_AIM:
            return level, True
        if not rules.can_rise(model.integrator.dimensions, level, most_nodes):
            return level, False
        level = level + 1
        coarse = fine


def ladder_ratios(model: Model, target: Target, points: np.ndarray, *, climb: bool) -> np.ndarray:
    """The log ratio of the density under each finer rule to that under the one before: (points, rules).

    One rule finer; or with `climb`, as many as it takes to settle.
    """
    level = model.integrator.level
    ratios = []
    coarse = log_densities_at(model, target, points)
    while level < rules.finest_level(model.integrator.dimensions):
        level += 1
        fine = log_densities_at(model.refined(level), target, points)
        ratios.append(fine - coarse)
        coarse = fine
        if not (climb and (len(ratios) < 2 or abs(ratios[-1].mean()) > SETTLED_EVIDENCE)):
            break
    return np.column_stack(ratios)
