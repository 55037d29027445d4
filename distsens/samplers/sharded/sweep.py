"""One sweep of all chains: a trajectory of what the driver holds, and then a transition of every dealt unit."""

import math
from typing import NamedTuple

import numpy as np

from distsens.latent.shards.dealt import Record
from distsens.numerics.streams import Stream
from distsens.samplers.sharded.frame import Density, Placed, Point

TIMES = (1.2, 2.1)  # of a trajectory
MOST_STEPS = 128
FINE_SHARE, FINER = 0.05, 3  # some trajectories have finer steps, which lead a chain out of a narrow place
DIVERGENT = 1000.0  # an error in the energy


class Tuning(NamedTuple):
    step_size: float
    unit_steps: int


class Swept(NamedTuple):
    point: Point
    placed: Placed
    acceptance: np.ndarray
    has_diverged: np.ndarray
    steps: int
    unit_acceptance: float


def sweep(density: Density, start: Point, tuning: Tuning, stream: Stream, keep_every: int | None = None) -> Swept:
    """`keep_every` is None in the warm-up, where a chain may be far out, and goes wherever the density is higher."""
    rng = stream.generator()
    time = rng.uniform(*TIMES)
    steps = min(math.ceil(time / tuning.step_size * (FINER if rng.random() < FINE_SHARE else 1)), MOST_STEPS)
    momentum = rng.standard_normal(start.position.shape)
    with np.errstate(all="ignore"):
        end, last_momentum = _followed(density, start, momentum, min(time / steps, tuning.step_size), steps)
        rise = end.log_density - start.log_density
        error = np.nan_to_num(np.sum(last_momentum**2 - momentum**2, axis=0) / 2 - rise, nan=np.inf)
        acceptance = np.exp(-np.maximum(error, 0))
    is_accepted = rng.random(len(error)) < acceptance
    if keep_every is None:
        is_accepted |= rise > 10 * math.sqrt(len(momentum))
    position = np.where(is_accepted, end.position, start.position)
    placed, unit_acceptance = move_units(density, position, tuning, stream, keep_every)
    return Swept(density.at(position), placed, acceptance, error > DIVERGENT, steps, unit_acceptance)


def move_units(
    density: Density, position: np.ndarray, tuning: Tuning, stream: Stream, keep_every: int | None = None
) -> tuple[Placed, float]:
    """The second part of a sweep. It needs only the end of the first, so a run that resumes repeats just this."""
    units = density.units
    placed = density.placed(position)
    record = None
    if keep_every is not None:
        values = {name: np.moveaxis(value, -1, 0) for name, value in placed.values.items()}
        is_kept = keep_every and not units.recorded % keep_every
        record = Record(density.model.centres(values)[units.form.dealt].T, units.recorded if is_kept else None)
    return placed, units.move(placed.given, tuning.unit_steps, stream.child("units"), record)


def _followed(
    density: Density, point: Point, momentum: np.ndarray, step: float, steps: int
) -> tuple[Point, np.ndarray]:
    """The steps of `hamiltonian/integrator.py`. Gregory's weights for the kicks cut the error at the ends."""
    weights = np.ones(steps + 1)
    weights[[0, -1]] = 5 / 12
    weights[1] += 1 / 12
    weights[-2] += 1 / 12
    for done, weight in enumerate(weights):
        if done:
            position = math.cos(step) * point.position + math.sin(step) * momentum
            momentum = math.cos(step) * momentum - math.sin(step) * point.position
            point = density.at(position)
        momentum = momentum + weight * step * (point.gradient + point.position)
    return point, momentum
