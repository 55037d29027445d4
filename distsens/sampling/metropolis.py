"""Metropolis chains on the collapsed density: random walks, all at once or a block at a time, and independence."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from distsens.numerics.compiled import Array, kernel, pytree
from distsens.numerics.noise import Site
from distsens.protocols import Model
from distsens.sampling import threshold
from distsens.sampling.gibbs import Stretch, noise_blocks
from distsens.sampling.modes import Modes
from distsens.sampling.proposals import Proposal
from distsens.sampling.targets import Collapsed, completion_size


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


def plan_walk(modes: Modes, *, by_block: bool) -> Walk:
    """Steps have the shape of the normal approximation at the mode: for a block, given all the others."""
    coordinates = modes.target.coordinates
    spread = modes.found[0].factor.correlate(np.eye(coordinates.size))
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
    sites = [Site("normal", (moves, size), None), Site("normal", (moves, completion_size(model)), None)]
    rows, accepted, done = [], 0.0, stretch.first
    for count, noise in noise_blocks([*sites, Site("uniform", (moves,), None)], stretch):
        gains = tune * (done + 10.0 + np.arange(len(noise[0]))) ** -0.6
        states, taken = jax.device_get(_walk(model, plan, state, (gains, *noise)))
        state = State(*(field[count - 1] for field in states))
        rows.append(states.parameters[:count])
        accepted, done = accepted + taken[:count].mean(axis=1).sum(), done + count
    return state, np.concatenate(rows), accepted / stretch.sweeps


def independence(model: Model, proposal: Proposal, state: State, stretch: Stretch) -> tuple[State, np.ndarray, float]:
    stream = stretch.stream.child(stretch.first)
    exponentials = stream.child("accept").generator().standard_exponential(stretch.sweeps)
    batches = threshold.propose(model, proposal, stream)
    offers = (offer for batch in batches for offer in zip(batch.log_weight, batch.parameters, strict=True))
    rows, accepted = [], 0
    for exponential, (log_weight, parameters) in zip(exponentials, offers, strict=False):
        if log_weight > state.log_density - exponential:
            state, accepted = state._replace(log_density=log_weight, parameters=parameters), accepted + 1
        rows.append(state.parameters)
    return state, np.array(rows), accepted / stretch.sweeps


@kernel
def _walk(model: Model, plan: Walk, state: State, noise: tuple[Array, ...]) -> tuple[State, Array]:
    def sweep(state: State, noise: tuple[Array, ...]) -> tuple[State, tuple[State, Array]]:
        def move(state: State, own: tuple[Array, ...]) -> tuple[State, Array]:
            root, log_step, normals, completion, uniform = own
            point = state.point + jnp.exp(log_step) * root @ normals
            log_density, values = plan.target.evaluate(model, point, completion)
            taken = (jnp.log(uniform) < log_density - state.log_density) & (log_density < jnp.inf)
            moved = State(point, log_density, model.layout.report(values), state.log_steps)
            return jax.tree.map(lambda new, old: jnp.where(taken, new, old), moved, state), taken

        state, taken = jax.lax.scan(move, state, (plan.roots, state.log_steps, *noise[1:]))
        state = state._replace(log_steps=state.log_steps + noise[0] * (taken - plan.aims))
        return state, (state, taken)

    return jax.lax.scan(sweep, state, noise)[1]
