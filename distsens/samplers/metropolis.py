"""Metropolis chains on the collapsed density: random walks, all at once or a block at a time, and independence.

A walk in d coordinates proposes x + 2.38 d^−½ L z, where L L′ is the covariance of the Laplace approximation and z is
standard normal (Roberts, Gelman and Gilks, 1997). The independence chain proposes from the threshold sampler's mixture
q, and accepts by the ratio of the weights p/q.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distsens.engine.tasks import Plan, Shared, Stage, Task
from distsens.inputs.job.schema import Job
from distsens.models.model import Model
from distsens.models.protocols import has_independent_units
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.compiled import kernel
from distsens.numerics.backend.lazy_jax import jax, jnp
from distsens.numerics.backend.trees import pytree
from distsens.numerics.noise import Site
from distsens.samplers.base import Context, Outcome, Sampler
from distsens.samplers.chains import Advanced, Arrays, Chain, advanced, until_mixed
from distsens.samplers.modes import Modes
from distsens.samplers.step_size import tuned_log_step
from distsens.samplers.stretches import Stretch, noise_blocks
from distsens.samplers.targets import Collapsed
from distsens.samplers.threshold.kernel import propose
from distsens.samplers.threshold.proposals import Proposal
from distsens.samplers.threshold.tuning import tune_collapsed

WARMUP, WARMUP_A_COORDINATE = 1000, 100


class State(NamedTuple):
    point: Array
    log_density: Array  # for an independence chain, over the proposal's
    parameters: Array
    log_steps: Array  # one a move


@pytree
class Walk:
    target: Collapsed
    roots: Array  # (moves, coordinates, coordinates): each move's step is root · normals
    aims: Array  # the acceptance rate that each move's step is tuned for


@dataclass(frozen=True)
class MetropolisChain(Chain):
    moves: Shared  # a walk, or a proposal for an independence chain
    states: list[State]
    warmup: int

    def start(self) -> Plan[list[Arrays]]:
        stretches = [
            Stretch(self.context.stream("warm-up", chain), 0, self.warmup) for chain in range(len(self.states))
        ]
        work = [self._task(state, stretch, tune=True) for state, stretch in zip(self.states, stretches, strict=True)]
        return [advanced(batch).state for batch in (yield Stage("Burn-in", work))]

    def advance(self, state: Arrays, stretch: Stretch, keep_every: int) -> Task:
        return self._task(State(*(state[name] for name in State._fields)), stretch, tune=False)

    def _task(self, state: State, stretch: Stretch, *, tune: bool) -> Task:
        return Task(self.method, _sweeps, (self.context.shared_model, self.moves, state, stretch, tune))


class Metropolis(Sampler):
    name = "metropolis"
    subject = "Metropolis chains were"
    proposals = ("random_walk", "independence", "within_gibbs")
    automatic = False

    def objection(self, job: Job, model: Model) -> str | None:
        if model.groups and not has_independent_units(model):
            return 'Metropolis takes one unit term, and no disease map. Leave method and proposal at "auto".'
        return super().objection(job, model)

    def plan(self, context: Context, *, main: bool) -> Plan[Outcome]:
        sampler = context.job.sampler
        modes = context.modes
        assert modes
        kind = self.proposals[0] if sampler.proposal == "auto" else sampler.proposal
        coordinates = modes.target.coordinates
        walk = plan_walk(modes, by_block=kind == "within_gibbs")
        moves = (yield from tune_collapsed(context)).proposal if kind == "independence" else walk
        starts = context.starts()
        points = coordinates.locate(context.model.layout.read(starts))
        states = [  # with no density yet, a chain takes its first proposal
            State(point, np.asarray(-np.inf), start, np.zeros(len(walk.aims)))
            for point, start in zip(points, starts, strict=True)
        ]
        warmup = max(1, WARMUP + WARMUP_A_COORDINATE * coordinates.size if sampler.warmup is None else sampler.warmup)
        mixed = yield from until_mixed(MetropolisChain(context, self.name, Shared(moves), states, warmup), main=main)
        acceptance = np.mean([state["acceptance"] for state in mixed.states])
        mixed.outcome.diagnostics.update(proposal=kind, warmup=warmup, acceptance=acceptance)
        return mixed.outcome


def _sweeps(model: Model, moves: Walk | Proposal, state: State, stretch: Stretch, tune: bool) -> pa.RecordBatch:
    if isinstance(moves, Proposal):
        state, sweeps, acceptance = independence(jax.device_put(model), moves, state, stretch)
    else:
        state, sweeps, acceptance = walk(jax.device_put(model), moves, state, stretch, tune=tune)
    return Advanced(state._asdict() | {"acceptance": np.asarray(acceptance)}, {"parameters": sweeps}).batch()


def plan_walk(modes: Modes, *, by_block: bool) -> Walk:
    """Steps have the shape of the normal approximation at the mode: for a block, given all the others."""
    coordinates = modes.target.coordinates
    spread = modes.peaks[0].factor.correlate(np.eye(coordinates.size))
    precision = np.linalg.inv(spread.T @ spread)
    blocks = list(coordinates.positions.values()) if by_block else [slice(0, coordinates.size)]
    sizes = np.array([block.stop - block.start for block in blocks])
    roots = np.zeros((len(blocks), *precision.shape))
    for root, block, size in zip(roots, blocks, sizes, strict=True):
        root[block, block] = 2.38 / np.sqrt(size) * np.linalg.inv(np.linalg.cholesky(precision[block, block])).T
    return Walk(modes.target, roots, 0.234 + 0.21 / sizes)


def walk(model: Model, plan: Walk, state: State, stretch: Stretch, *, tune: bool) -> tuple[State, np.ndarray, float]:
    """The last state, one row of parameters a sweep, and the acceptance rate."""
    moves, size = plan.roots.shape[:2]
    sites = [Site("normal", (moves, size), None), Site("normal", (moves, model.completion_size), None)]
    rows = []
    accepted = 0.0
    done = stretch.first
    for count, noise in noise_blocks([*sites, Site("uniform", (moves,), None)], stretch):
        iterations = done + np.arange(len(noise[0]))
        states, taken = jax.device_get(_walk(model, plan, state, tune, (iterations, *noise)))
        state = State(*(field[count - 1] for field in states))
        rows.append(states.parameters[:count])
        accepted += taken[:count].mean(axis=1).sum()
        done += count
    return state, np.concatenate(rows), accepted / stretch.sweeps


def independence(model: Model, proposal: Proposal, state: State, stretch: Stretch) -> tuple[State, np.ndarray, float]:
    stream = stretch.stream.child(stretch.first)
    exponentials = stream.child("accept").generator().standard_exponential(stretch.sweeps)
    offers = propose(model, proposal, stream, stretch.sweeps)
    rows = []
    accepted = 0
    for exponential, log_weight, parameters in zip(exponentials, offers.log_weight, offers.parameters, strict=True):
        if log_weight > state.log_density - exponential:
            state = state._replace(log_density=log_weight, parameters=parameters)
            accepted += 1
        rows.append(state.parameters)
    return state, np.array(rows), accepted / stretch.sweeps


@kernel
def _walk(model: Model, plan: Walk, state: State, tune: Array, noise: tuple[Array, ...]) -> tuple[State, Array]:
    def sweep(state: State, noise: tuple[Array, ...]) -> tuple[State, tuple[State, Array]]:
        def move(state: State, of_move: tuple[Array, ...]) -> tuple[State, Array]:
            root, log_step, normals, completion, uniform = of_move
            point = state.point + jnp.exp(log_step) * root @ normals
            log_density, values = plan.target.evaluate(model, point, completion)
            taken = (jnp.log(uniform) < log_density - state.log_density) & (log_density < jnp.inf)
            moved = State(point, log_density, model.layout.report(values), state.log_steps)
            return jax.tree.map(lambda new, old: jnp.where(taken, new, old), moved, state), taken

        state, taken = jax.lax.scan(move, state, (plan.roots, state.log_steps, *noise[1:]))
        tuned = tuned_log_step(state.log_steps, taken, plan.aims, noise[0])
        state = state._replace(log_steps=jnp.where(tune, tuned, state.log_steps))
        return state, (state, taken)

    return jax.lax.scan(sweep, state, noise)[1]
