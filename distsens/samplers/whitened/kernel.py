"""Hamiltonian transitions by the split integrator, for a density that is nearly standard normal.

A trajectory is accepted with probability min(1, exp(−ΔH)), where H = m²/2 − log p(x). One whose energy ranges too far
is tried again with shorter steps, and then counts only if every coarser try would also fail on the way back. This is a
delayed rejection, as in Modi, Barnett and Carpenter (2024).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from distsens.distributions.parameters import Covariance, Layout, Values
from distsens.models.protocols import effect_count
from distsens.numerics.arrays import Array
from distsens.numerics.compiled import row_kernel
from distsens.numerics.lazy_jax import jax, jnp
from distsens.samplers.hamiltonian.integrator import split_step
from distsens.samplers.whitened.frame import Frame, Target

MOST_ERROR = 4.0  # the range of the energy along a trajectory, beyond which its steps were too long
REFINEMENTS = (1, 3, 9, 27, 81)  # how many parts each step is cut into, at each try
MOST_STEPS = 128
NEARLY_SINGULAR = 1e-10  # the least eigenvalue of a matrix of correlations


class State(NamedTuple):
    position: Array
    log_density: Array
    gradient: Array
    point: Array
    parameters: Array  # as the tables have them
    effects: Array


class Transition(NamedTuple):
    state: State
    acceptance: float  # of the first try
    diverged: bool  # even with the shortest steps
    met_rounding: bool  # it diverged where a covariance is too nearly singular for the gradient to have any digits
    steps: int


class Path(NamedTuple):
    end: State
    momentum: np.ndarray
    error: float  # infinite if its steps were too long
    steps: int


class Dynamics:
    """A target in a frame. One compiled trajectory serves the search for the centre, the warm-up and the draws."""

    def __init__(self, target: Target, frame: Frame) -> None:
        self.target, self.frame = jax.device_put((target, frame))
        self.size = sum(target.counts) + len(frame.metric.centre)

    def state_at(self, position: np.ndarray) -> State:
        zeros = np.zeros(self.size)
        return self.follow(State(position, 0.0, zeros, None, None, None), zeros, 0.0, 1).end

    def curvature(self, state: State) -> dict[str, np.ndarray]:
        return curvature(self.target, self.target.model.layout.read(state.parameters), state.effects)

    def transition(self, state: State, step_size: float, mean_time: float, rng: np.random.Generator) -> Transition:
        """One trajectory of a random time, so that no orbit repeats, cut into whole steps of at most `step_size`."""
        time = mean_time * rng.uniform(0.5, 1.5)
        steps = min(math.ceil(time / step_size), MOST_STEPS)
        momentum = rng.standard_normal(self.size)
        step = min(time / steps, step_size)
        uniform = rng.uniform()
        paths: list[Path] = []
        for parts in REFINEMENTS:
            paths.append(path := self.follow(state, momentum, step / parts, steps * parts))
            if path.error < math.inf:
                break
        accepted = uniform < math.exp(-max(path.error, 0))
        coarser = REFINEMENTS[: len(paths) - 1]
        for parts in coarser:
            if accepted:
                paths.append(self.follow(path.end, -path.momentum, step / parts, steps * parts))
                accepted = paths[-1].error == math.inf
        acceptance = math.exp(-max(paths[0].error, 0))
        steps = sum(tried.steps for tried in paths)
        diverged = path.error == math.inf
        met_rounding = diverged and is_nearly_singular(self.target.model.layout, path.end.parameters)
        return Transition(path.end if accepted else state, acceptance, diverged, met_rounding, steps)

    def follow(self, start: State, momentum: np.ndarray, step: float, steps: int) -> Path:
        numbers = np.array([start.log_density, step, steps], float)
        outputs = _trajectory(self.target, self.frame, start.position, start.gradient, momentum, numbers)
        *end, momentum, (error, done) = map(np.asarray, outputs)
        return Path(State(*end), momentum, float(error), int(done))


def is_nearly_singular(layout: Layout, parameters: np.ndarray) -> bool:
    """Whether any covariance is nearly singular, whatever the units of its columns."""
    for block in layout.blocks:
        if isinstance(block, Covariance):
            matrix = block.read(parameters[layout.positions(block.name)])
            with np.errstate(all="ignore"):
                correlations = matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
            if np.isfinite(correlations).all() and np.linalg.eigvalsh(correlations)[0] < NEARLY_SINGULAR:
                return True
    return False


def curvature(target: Target, values: Values, effects: np.ndarray) -> dict[str, np.ndarray]:
    values = {name: np.asarray(value) for name, value in values.items()}
    return {name: np.asarray(array) for name, array in _curvature(target, values, effects).items()}


@row_kernel
def _curvature(target: Target, values: Values, effects: Array) -> dict[str, Array]:
    return target.curvature(values, effects)


@row_kernel
def _trajectory(target: Target, frame: Frame, position: Array, gradient: Array, momentum: Array, numbers: Array) -> Any:
    """The last state and momentum, the error in the energy, and the steps taken. It stops if they prove too long."""
    log_density, step, steps = numbers
    energy = momentum @ momentum / 2 - log_density
    layout = target.model.layout

    def density(position: Array) -> tuple[Array, tuple[Array, ...]]:
        placed, point = frame.place(target, position)
        return placed.log_density, (point, layout.report(placed.values), placed.effects)

    def evaluate(position: Array) -> State:
        (log_density, placed), gradient = jax.value_and_grad(density, has_aux=True)(position)
        return State(position, log_density, gradient, *placed)

    def one_step(carried: Any) -> Any:
        done, state, momentum, (_, least, most) = carried
        state, momentum = split_step(evaluate, state, momentum, step)
        error = momentum @ momentum / 2 - state.log_density - energy
        return done + 1, state, momentum, (error, jnp.minimum(least, error), jnp.maximum(most, error))

    def is_accurate(carried: Any) -> Array:
        _, least, most = carried[-1]
        return most - least <= MOST_ERROR

    unplaced = map(jnp.zeros, (len(frame.metric.centre), len(layout.columns), effect_count(target.model)))
    start = jnp.zeros(()), State(position, log_density, gradient, *unplaced), momentum, (jnp.zeros(()),) * 3
    done, state, momentum, errors = end = jax.lax.while_loop(
        lambda now: (now[0] < steps) & is_accurate(now), one_step, start
    )
    return *state, momentum, jnp.stack([jnp.where(is_accurate(end), errors[0], jnp.inf), done])
