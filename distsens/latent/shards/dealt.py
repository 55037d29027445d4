"""The effects of the units by which the rows were dealt, as chains hold them on the workers.

Their state and their stand-in each have a version, which a wave names. So a task is still a pure function of its
arguments, and any worker can take it.
"""

import pickle
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from distsens.latent.shards import density
from distsens.latent.shards.density import Form, Given, Noise, Pieces, StandIn
from distsens.latent.shards.waves import SUMMING, Recipe, Shards
from distsens.latent.whitening.lockstep import split
from distsens.models.integrator import Integrator
from distsens.numerics import symmetric
from distsens.numerics.backend.lazy_jax import jax
from distsens.numerics.backend.trees import leaves, pytree, static, tree_map
from distsens.numerics.streams import Stream

WHITENING = "Whitening the shards"
TIMES = (1.1, 2.0)  # of a unit's trajectory. After π/2 a standard normal has forgotten its start
SHORT_SHARE, SHORTEST = 0.1, 0.02  # some trajectories are shorter, down to this factor, so that no unit is stuck
MOST_NEWTON_STEPS, SETTLED = 60, 0.05  # in sds
PAIRS = 4  # of opposite points, over which the derivatives of a unit with several effects are averaged


class State(NamedTuple):
    """The units of a shard, with the pieces on the first axis of each array."""

    standard: np.ndarray
    sweeps: int  # those that the rest sum over
    chances: np.ndarray  # that each unit moved, in each chain
    mean: np.ndarray  # of the effects, and on a last axis of their totals
    squares: np.ndarray


class Record(NamedTuple):
    """What a sweep after the warm-up needs to add to the units' moments."""

    centres: np.ndarray  # the coefficients that their effects deviate from: (effects, chains)
    kept_as: int | None  # the sweep's number, if its draws are kept


@dataclass(eq=False)
class DealtUnits:
    """The driver's side."""

    shards: Shards
    form: Form
    fits: int = 0  # the version of the stand-ins
    moves: int = 0  # and of the states
    recorded: int = 0  # the sweeps since the warm-up

    def log_density(self, given: Given) -> tuple[np.ndarray, Given]:
        """That of the rows and of the dealt units, for each chain, with its gradient."""
        (sums,) = self.shards.wave(SUMMING, _log_density, [(self.form, self.fits, self.moves, given)], summed=True)
        population, precision, *shared = split(sums[1:], [array.shape[:-1] for array in leaves(given)])
        return sums[0], Given(population, precision, tuple(shared))

    def refit(self, centre: Given, chains: int, stream: Stream) -> None:
        """Fits the stand-ins at one point. The first fit also starts the chains."""
        self.shards.wave(WHITENING, _refit, [(self.form, self.fits, centre, chains, stream)])
        self.fits += 1

    def move(self, given: Given, steps: int, stream: Stream, record: Record | None = None) -> float:
        """Makes a transition of every unit, and returns the share that moved."""
        arguments = self.form, self.fits, self.moves, given, steps, stream, record
        ((chances, count),) = self.shards.wave(SUMMING, _move, [arguments], summed=True)
        self.moves += 1
        self.recorded += bool(record)
        return chances / count


@pytree
class Dealt(Integrator):
    """Nothing is integrated out. A chain samples the effects, and the workers hold those of one term."""

    units: DealtUnits = static(compare=False)
    cost: int = static()

    integrates: ClassVar[bool] = False
    is_sharded: ClassVar[bool] = True

    @property
    def work(self) -> int:
        return self.cost


def pieces_of(recipe: Recipe, number: int, form: Form) -> Pieces:
    def build() -> Pieces:
        problem = recipe.problem(number)
        assert problem.fitted
        recipe.keep_labels(number, problem.unit_labels[form.dealt])
        return density.cut_into_pieces(form, problem.fitted)

    return recipe.built(f"rows-{number}", build, jax.device_put)


def in_order(pieces: Pieces, by_place: np.ndarray) -> np.ndarray:
    """An array that has the pieces and their places on its first two axes, with the shard's units there instead."""
    units = np.asarray(pieces.units)
    return by_place[units >= 0][np.argsort(units[units >= 0])]


def state_of(recipe: Recipe, number: int, moves: int) -> State:
    return recipe.load(f"state-{number}", moves)


def kept_draws(recipe: Recipe, number: int, sweep: int) -> np.ndarray:
    with recipe.store.using_scratch():
        return pickle.loads((recipe.store.scratch / f"draws-{number}-{sweep}.pickle").read_bytes())


def _stand_in(recipe: Recipe, number: int, fits: int) -> StandIn:
    return recipe.load(f"stand-in-{number}", fits, jax.device_put)


def _log_density(recipe: Recipe, number: int, form: Form, fits: int, moves: int, given: Given) -> np.ndarray:
    shard = pieces_of(recipe, number, form), _stand_in(recipe, number, fits), state_of(recipe, number, moves).standard
    return np.asarray(density.log_density(form, *shard, given))


def _move(
    recipe: Recipe,
    number: int,
    form: Form,
    fits: int,
    moves: int,
    given: Given,
    steps: int,
    stream: Stream,
    record: Record | None,
) -> np.ndarray:
    pieces = pieces_of(recipe, number, form)
    state = state_of(recipe, number, moves)
    rng = stream.child(number).generator()
    shape = state.chances.shape
    times = rng.uniform(*TIMES, shape) * SHORTEST ** np.maximum(0, 1 - rng.random(shape) / SHORT_SHARE)
    noise = Noise(rng.standard_normal(state.standard.shape), times / steps, rng.random(shape))
    moved = density.transition(form, pieces, _stand_in(recipe, number, fits), state.standard, given, noise, steps)
    standard, effects, chances = jax.device_get(moved)
    state = state._replace(standard=standard)
    if record:
        state = _with_draws(state, np.stack([effects, effects + record.centres], axis=-2), chances)
    if record and record.kept_as is not None:
        recipe.store.keep(f"draws-{number}-{record.kept_as}.pickle", pickle.dumps(effects.astype(np.float32)))
    recipe.save(f"state-{number}", moves + 1, state)
    of_units = chances[np.asarray(pieces.units) >= 0]
    return np.array([of_units.sum(), of_units.size])


def _with_draws(state: State, draws: np.ndarray, chances: np.ndarray) -> State:
    """Welford's update of the moments, by one draw of each chain."""
    sweeps = state.sweeps + 1
    average = np.full(draws.shape[-1], 1 / draws.shape[-1])
    gaps = draws - state.mean[..., None]
    mean = state.mean + gaps @ average / sweeps
    squares = state.squares + (gaps * (draws - mean[..., None])) @ average
    return State(state.standard, sweeps, state.chances + chances, mean, squares)


def _refit(recipe: Recipe, number: int, form: Form, fits: int, centre: Given, chains: int, stream: Stream) -> None:
    """The derivatives are averaged over points about an sd from each unit's centre, which suits a skewed unit better
    than those at its mode do. The sds are those of the last stand-in."""
    pieces = pieces_of(recipe, number, form)
    rng = stream.child(number).generator()
    shape = (*pieces.units.shape, form.width)
    precision = centre.precision[..., 0]
    signs = rng.choice([-1.0, 1.0], (*shape, PAIRS if form.width > 1 else 1))
    signs = np.concatenate([signs, -signs], axis=-1)
    if fits:
        last = jax.device_get(_stand_in(recipe, number, fits))
        start = last.centre
        offsets = np.linalg.solve(np.linalg.cholesky(last.curvature + precision).mT, signs)
    else:
        start = np.zeros(shape)
        offsets = 0 * signs
        zeros = np.zeros((*shape, 2))
        state = State(rng.standard_normal((*shape, chains)), 0, np.zeros((*shape[:2], chains)), zeros, zeros)
        recipe.save(f"state-{number}", 0, state)

    def expanded(effects: np.ndarray, is_whole: bool) -> tuple[np.ndarray, StandIn]:
        expansion = density.expansion(form, pieces, centre, effects[..., None] + offsets, is_whole)
        log_likelihoods, stand_in = jax.device_get(expansion)
        stand_in = tree_map(lambda array: np.nan_to_num(array, posinf=0, neginf=0), stand_in)
        curvature = symmetric.clipped(stand_in.curvature)
        pull = stand_in.pull + np.vecdot(curvature, effects[..., None, :])
        return log_likelihoods, stand_in._replace(pull=pull, curvature=curvature, centre=effects)

    # Newton's method, in which each unit shortens a step that does not raise its own density.
    effects = start
    step = np.zeros(shape)
    best = np.full(shape[:2], -np.inf)
    lengths = np.zeros(shape[:2])
    for _ in range(MOST_NEWTON_STEPS):
        trial = effects + step
        log_likelihoods, stand_in = expanded(trial, False)
        log_densities = log_likelihoods - np.vecdot(trial, trial @ precision) / 2
        has_risen = log_densities >= best
        total = stand_in.curvature + precision
        newton = np.linalg.solve(total, stand_in.pull[..., None])[..., 0] - trial
        best = np.where(has_risen, log_densities, best)
        effects = np.where(has_risen[..., None], trial, effects)
        step = np.where(has_risen[..., None], newton, step / 4)
        lengths = np.where(
            has_risen, np.sqrt(np.abs(np.vecdot(newton, np.vecdot(total, newton[..., None, :])))), lengths / 4
        )
        if lengths.max() < SETTLED:
            break
    recipe.save(f"stand-in-{number}", fits + 1, expanded(effects + step, True)[1], jax.device_put)
