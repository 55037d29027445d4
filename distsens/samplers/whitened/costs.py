"""What gradients cost, on NumPy and compiled. Work is counted in numbers read, of which 4e9 take about a second."""

from dataclasses import replace
from typing import Any

from distsens.engine.tasks import Shared
from distsens.inputs.job.schema import Job
from distsens.samplers.whitened.frame import Target

OVERHEAD = 1e5  # of one chain's gradient
A_CALL, SLOWNESS = 4e6, 6  # NumPy's fixed cost for a whole team, and its cost for each number
COMPILING = 1.5e10
GRADIENTS_A_DRAW = 600  # that a run may take, which counts as asking for at least 1,000 draws


def gradient_work(target: Target, lanes: int) -> float:
    """Of one chain, in a team of so many."""
    return target.work + OVERHEAD if target.is_compiled else SLOWNESS * target.work + OVERHEAD / 2 + A_CALL / lanes


def numpy_lanes(target: Target) -> float:
    """The size of a team beyond which NumPy's fixed cost hardly matters."""
    return 5 * A_CALL / (SLOWNESS * target.work + OVERHEAD / 2)


def cheapest(target: Shared, gradients: float, lanes: int) -> Shared:
    """The target, compiled if so many gradients in teams of this size would repay that."""
    on_numpy: Any = target.value
    compiled = replace(on_numpy, is_compiled=True)
    saving = gradients * (gradient_work(on_numpy, lanes) - gradient_work(compiled, lanes))
    return Shared(compiled) if saving > COMPILING else target


def most_gradients(job: Job) -> float:
    return GRADIENTS_A_DRAW * max(job.sampler.draws, 1000)
