"""Hamiltonian transitions of a team of chains in lockstep, for a density that is nearly standard normal.

A trajectory is accepted with probability min(1, exp(−ΔH)), where H = m²/2 − log p(x). One whose energy ranges too far
is tried again with shorter steps, and then counts only if every coarser try would also fail on the way back. This is a
delayed rejection, as in Modi, Barnett and Carpenter (2024).

The team goes in legs of a random number of steps, which its chains share. A chain usually makes one transition a leg.
One that must try again spends several legs on that while the others carry on, so that no chain waits for another
(Dance, Glaser, Orbanz and Adams, 2025). In a kernel the chains are on the last axis, and outside it on the first.
A small model's legs run on NumPy, which replays the steps of the gradient, and any other's are compiled whole.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from distsens.distributions.parameters import Covariance, Layout
from distsens.latent.whitening.lockstep import by_chain, lockstep_kernel, total
from distsens.models.protocols import effect_count
from distsens.numerics.backend import device
from distsens.numerics.backend.arrays import Array, in_jax, xp
from distsens.numerics.backend.compiled import kernel, resident, stored
from distsens.numerics.backend.lazy_jax import jax
from distsens.numerics.backend.tape import replay_of, vjp
from distsens.numerics.backend.trees import leaves
from distsens.numerics.linalg import broadcast
from distsens.samplers.hamiltonian.integrator import split_step
from distsens.samplers.whitened.frame import Frame, Target

MOST_ERROR = 4.0  # the range of the energy along a trajectory, beyond which its steps were too long
PARTS, MOST_CUTS = 3, 4  # each further try cuts a step into so many parts
MOST_STEPS = 128
JITTER = 0.3  # of a trajectory's time
MOST_LEGS, MOST_NOISE = 16, 1e5  # of a call, and the normals that it is given
NEARLY_SINGULAR = 1e-10  # the least eigenvalue of a matrix of correlations


class Tuning(NamedTuple):
    step_size: float
    mean_time: float


class States(NamedTuple):
    """The density at some positions, one a row."""

    log_density: np.ndarray
    gradient: np.ndarray
    parameters: np.ndarray  # as the tables have them
    effects: np.ndarray


class Sweeps(NamedTuple):
    """Some transitions of a team. Draws are (chains, sweeps, ...), and counts are by chain."""

    point: np.ndarray
    parameters: np.ndarray
    effects: np.ndarray
    plain: np.ndarray  # those coordinates
    gradient: np.ndarray  # in the plain coordinates, and then in the population's
    acceptance: np.ndarray  # of the first try
    divergences: np.ndarray  # even with the shortest steps
    met_rounding: np.ndarray  # those where a covariance is too nearly singular for the gradient to have any digits
    gradients: np.ndarray


class Point(NamedTuple):
    position: Array
    gradient: Array
    log_density: Array
    placed: Array  # the population's point, the parameters and the effects, end to end


Evaluate: TypeAlias = Callable[[Array], Point]


class Progress(NamedTuple):
    """How far each chain is with its transition."""

    wanted: Array  # transitions that it has still to finish
    steps: Array  # of the first try
    step: Array
    uniform: Array
    cuts: Array  # how often the present try has cut the steps
    passed: Array  # the cuts of a try that was accepted, while the coarser ones are tried on the way back; else zero
    left: Array  # steps of the present try
    energy: Array  # at its start
    least: Array  # of its errors in the energy
    most: Array
    acceptance: Array  # of the first try


class Team(NamedTuple):
    """All that a team holds between calls. It stays on the device."""

    start: Point  # of the present try. Between transitions it is the chain's state
    start_momentum: Array
    moving: Point
    momentum: Array
    before: Point  # the state to go back to, if a coarser try succeeds on the way back
    progress: Array  # the rows of `Progress`


def positions_of(team: Team) -> np.ndarray:
    return np.asarray(team.start.position).T


class Dynamics:
    """A target in a frame. One kernel serves the search for the centre, the warm-up and the draws."""

    def __init__(self, target: Target, frame: Frame) -> None:
        self.target = target
        self._columns = len(frame.metric.centre)
        self.size = sum(target.counts) + self._columns
        legs = int(np.clip(MOST_NOISE / (self.size * target.lanes), 1, MOST_LEGS))
        self._normals = np.zeros((legs, self.size, target.lanes))
        if target.is_compiled:
            self._legs = partial(_compiled_legs, resident(target), jax.device_put(frame))
        else:
            replay = replay_of(_point_at, target, frame, self._normals[0])
            arrays = list(map(np.asarray, leaves(frame)))
            self._evaluate = lambda position: replay([*arrays, position])
            self._legs = partial(_legs, self._evaluate, target)

    def team_at(self, positions: np.ndarray) -> Team:
        """A team between transitions, with a chain at each row. A compiled kernel finds it by one step of no length."""
        zeros = np.zeros(positions.T.shape)
        progress = np.zeros((len(Progress._fields), len(positions)))
        if not self.target.is_compiled:
            point = self._evaluate(positions.T.copy())
        else:
            placed = np.zeros((2 * self._columns + effect_count(self.target.model), len(positions)))
            position, zeros, placed = jax.device_put((positions.T, zeros, placed))  # once, for all three points
            point = Point(position, zeros, np.zeros(len(positions)), placed)
            point = self._call(Team(point, zeros, point, zeros, point, progress), 1, np.array([[1, 0]]))[0].moving
        return Team(point, zeros, point, zeros, point, progress)

    def states_at(self, positions: np.ndarray) -> States:
        lanes = self.target.lanes
        padded = positions[np.arange(-(-len(positions) // lanes) * lanes) % len(positions)]
        points = [self.team_at(team).start for team in np.split(padded, len(padded) // lanes)]
        _, gradient, log_density, placed = (np.hstack(part).T[: len(positions)] for part in zip(*points, strict=True))
        return States(log_density, gradient, *np.hsplit(placed, [self._columns, 2 * self._columns])[1:])

    def curvature(self, states: States) -> dict[str, np.ndarray]:
        """The target's, averaged over as many of the states as a team has lanes."""
        rows = np.arange(self.target.lanes) % len(states.effects)
        return self.target.curvature(states.parameters[rows], states.effects[rows])

    def advance(self, team: Team, sweeps: int, tuning: Tuning, rng: np.random.Generator) -> tuple[Team, Sweeps]:
        """So many transitions of each chain. Each takes a random time, so that no orbit repeats, in whole steps."""
        lanes = self.target.lanes
        columns = self._columns
        widths = [columns, columns, effect_count(self.target.model), self.target.counts[1]]
        ends = np.cumsum([*widths, widths[-1] + columns, 1])
        draws = np.empty((lanes, sweeps, ends[-1]))
        done = np.zeros(lanes, int)
        counts = np.zeros((3, lanes), int)
        while legs := min(len(self._normals), sweeps - done.min()):
            times = tuning.mean_time * rng.uniform(1 - JITTER, 1 + JITTER, legs)
            steps = np.minimum(np.ceil(times / tuning.step_size), MOST_STEPS)
            self._normals = _next_normals(self._normals, legs, rng)
            plans = np.column_stack([steps, np.minimum(times / steps, tuning.step_size), rng.random((legs, lanes))])
            team, records = self._call(team, sweeps - done, plans)
            has_finished, has_diverged, taken = records[:legs, -3:].swapaxes(0, 1)
            leg, lane = np.nonzero(has_finished)
            sweep = (done + np.cumsum(has_finished, axis=0).astype(int) - 1)[leg, lane]
            draws[lane, sweep] = records[leg, : ends[-1], lane]
            done += has_finished.sum(axis=0).astype(int)
            counts[2] += taken.sum(axis=0).astype(int)
            for leg, lane in np.argwhere(has_diverged):
                counts[:2, lane] += 1, is_nearly_singular(self.target.model.layout, records[leg, ends[-1] : -3, lane])
        point, parameters, effects, plain, gradient, acceptance = np.split(draws, ends[:-1], axis=-1)
        return team, Sweeps(point, parameters, effects, plain, gradient, acceptance[..., 0], *counts)

    def _call(self, team: Team, wanted: Any, plans: np.ndarray) -> tuple[Team, np.ndarray]:
        """A row of `plans` has a leg's steps, their length, and a uniform for each chain."""
        numbers = np.zeros((len(self._normals) + 1, 2 + self.target.lanes))
        numbers[: len(plans), : plans.shape[1]] = plans
        numbers[-1, 0] = len(plans)
        numbers[-1, 2:] = wanted
        team, records = self._legs(team, self._normals, numbers)
        return team, np.asarray(records)


def _next_normals(last: Array, legs: int, rng: np.random.Generator) -> Array:
    """Those of so many legs, in a new array, since a team may still hold the last. A GPU draws its own."""
    if device.on_gpu():
        return _normals_like(last, rng.integers(2**32, size=2, dtype=np.uint32))
    normals = np.zeros(last.shape)
    rng.standard_normal(out=normals[:legs])
    return normals


@kernel
def _normals_like(array: Array, key_data: Array) -> Array:
    return jax.random.normal(jax.random.wrap_key_data(key_data), array.shape)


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


def _point_at(target: Target, frame: Frame, position: Array) -> Point:
    def density(position: Array) -> tuple[Array, Array]:
        placed, point = frame.place(target, position)
        parameters = by_chain(target.model.layout.report)(placed.values)
        return placed.log_density, xp.concatenate([point, parameters, placed.effects])

    log_density, backwards, placed = vjp(density, position, has_aux=True)
    return Point(position, stored(backwards(np.ones(target.lanes))[0]), log_density, placed)


@lockstep_kernel
def _compiled_legs(target: Target, frame: Frame, team: Team, normals: Array, numbers: Array) -> tuple[Team, Array]:
    return _legs(partial(_point_at, target, frame), target, team, normals, numbers)


@np.errstate(all="ignore")
def _legs(evaluate: Evaluate, target: Target, team: Team, normals: Array, numbers: Array) -> tuple[Team, Array]:
    """The team some legs on, and a record of each leg. The last row of `numbers` has the legs and what is wanted."""
    whitened, plain = target.counts
    columns = len(team.momentum) - whitened - plain

    def one_leg(carried: tuple[Array, Team, Array]) -> tuple[Array, Team, Array]:
        leg, team, records = carried
        team = _begun(team, normals[leg], numbers[leg])
        left = Progress(*team.progress).left
        team = _followed(evaluate, team, numbers[leg, 0])
        taken = left - Progress(*team.progress).left
        team, has_finished, has_diverged = _judged(team)
        state = team.start
        record = [state.placed, state.position[whitened : whitened + plain], state.gradient[whitened:]]
        record += [Progress(*team.progress).acceptance[None], team.moving.placed[columns : 2 * columns]]
        record += [xp.stack([1.0 * has_finished, 1.0 * has_diverged, taken])]
        return leg + 1, team, _with_row(records, leg, xp.concatenate(record))

    team = team._replace(progress=xp.stack(Progress(*team.progress)._replace(wanted=numbers[-1, 2:])))
    shape = len(normals), len(team.start.placed) + 2 * (plain + columns) + 4, target.lanes
    records = xp.zeros_like(normals, shape=shape)
    return _while_loop(lambda carried: carried[0] < numbers[-1, 0], one_leg, (0, team, records))[1:]


def _begun(team: Team, normals: Array, plan: Array) -> Team:
    """Each chain that is between tries begins one, and with a new momentum if it is between transitions."""
    now = Progress(*team.progress)
    begins = (now.left == 0) & (now.wanted > 0)
    is_new = begins & (now.cuts == 0) & (now.passed == 0)
    steps, step, uniform, start_momentum = _chosen(
        is_new, (plan[0], plan[1], plan[2:], normals), (now.steps, now.step, now.uniform, team.start_momentum)
    )
    energy = total(start_momentum**2) / 2 - team.start.log_density
    moving, momentum, left, energy, least, most = _chosen(
        begins,
        (team.start, start_momentum, steps * _parts(now.cuts), energy, 0.0, 0.0),
        (team.moving, team.momentum, now.left, now.energy, now.least, now.most),
    )
    now = now._replace(steps=steps, step=step, uniform=uniform, left=left, energy=energy, least=least, most=most)
    return Team(team.start, start_momentum, moving, momentum, team.before, xp.stack(now))


def _followed(evaluate: Evaluate, team: Team, steps: Array) -> Team:
    """So many steps. A chain whose try is over, or has proved too coarse, takes steps of no length.

    The kicks add up a force along the path by the trapezoid rule, whose error is mostly at the ends. Gregory's end
    weights, 5/12 and 13/12, take that out at no cost, and read the same in both directions.
    """
    now = Progress(*team.progress)
    parts = _parts(now.cuts)

    def is_moving(tally: Array) -> Array:
        left, least, most = tally
        return (left > 0) & (most - least <= MOST_ERROR)

    def one_step(carried: Any) -> Any:
        done, point, momentum, tally = carried
        moves = is_moving(tally)
        tilt = (1.0 * (tally[0] == now.steps * parts) - (tally[0] == 1)) / 12
        step, tilt = stored(xp.stack([moves * now.step / parts, tilt]))[:, None]
        point, momentum = split_step(evaluate, point, momentum, step, tilt=tilt)
        error = total(momentum**2) / 2 - point.log_density - now.energy
        after = xp.stack([tally[0] - 1, xp.minimum(tally[1], error), xp.maximum(tally[2], error)])
        return done + 1, point, momentum, _chosen(moves, after, tally)

    start = 0, team.moving, team.momentum, xp.stack([now.left, now.least, now.most])
    _, moving, momentum, (left, least, most) = _while_loop(
        lambda carried: (carried[0] < steps) & is_moving(carried[-1]).any(), one_step, start
    )
    progress = xp.stack(now._replace(left=left, least=least, most=most))
    return team._replace(moving=moving, momentum=momentum, progress=progress)


def _judged(team: Team) -> tuple[Team, Array, Array]:
    """Acts on the tries that are over. Also gives the chains that finished a transition, and those that diverged.

    An accepted try becomes the start, with its momentum reversed, so that the way back is tried as the way out was.
    """
    now = Progress(*team.progress)
    has_failed = (now.wanted > 0) & ~(now.most - now.least <= MOST_ERROR)
    has_arrived = (now.wanted > 0) & (now.left == 0) & ~has_failed
    is_outward = now.passed == 0
    error = total(team.momentum**2) / 2 - team.moving.log_density - now.energy
    probability = xp.where(has_arrived, xp.exp(-xp.maximum(error, 0)), 0)
    is_accepted = is_outward & (now.uniform < probability)
    turns_back = is_accepted & (now.cuts > 0)
    is_last = now.cuts == xp.where(is_outward, MOST_CUTS, now.passed - 1)
    has_finished = (has_arrived & ~turns_back) | (has_failed & is_last)
    progress = now._replace(
        wanted=now.wanted - has_finished,
        cuts=xp.where(has_finished | turns_back, 0, now.cuts + has_failed),
        passed=xp.where(has_finished, 0, xp.where(turns_back, now.cuts, now.passed)),
        left=xp.where(has_failed, 0, now.left),
        acceptance=xp.where(is_outward & (now.cuts == 0), probability, now.acceptance),
    )
    is_accepted, is_undone, turns_back = stored(xp.stack([is_accepted, has_arrived & ~is_outward, turns_back]))
    start = _chosen(is_accepted, team.moving, _chosen(is_undone, team.before, team.start))
    before, start_momentum = _chosen(turns_back, (team.start, -team.momentum), (team.before, team.start_momentum))
    team = Team(start, start_momentum, team.moving, team.momentum, before, xp.stack(progress))
    return team, has_finished, has_failed & is_last & is_outward


def _parts(cuts: Array) -> Array:
    return xp.round(PARTS**cuts)


def _chosen(flags: Array, new: Any, old: Any) -> Any:
    """Picks for each chain from two trees of arrays."""
    if isinstance(old, tuple):
        parts = (_chosen(flags, *pair) for pair in zip(new, old, strict=True))
        return Point(*parts) if isinstance(old, Point) else tuple(parts)
    if not in_jax(flags) and old.ndim > 1 and flags.all() == flags.any():
        return new if flags.all() else old
    return xp.where(broadcast(flags, old), new, old)


def _while_loop(goes_on: Callable[[Any], Array], body: Callable[[Any], Any], carried: Any) -> Any:
    if in_jax(carried):
        return jax.lax.while_loop(goes_on, body, carried)
    while goes_on(carried):
        carried = body(carried)
    return carried


def _with_row(array: Array, index: Array, row: Array) -> Array:
    if in_jax(array):
        return jax.lax.dynamic_update_index_in_dim(array, row, index, 0)
    array[index] = row
    return array
