"""One sweep of the chain, and a compiled block of them."""

from typing import Any, NamedTuple

from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.compiled import row_kernel
from distsens.numerics.backend.lazy_jax import jax, jnp
from distsens.samplers.diagnostics.mixtures import POINTS
from distsens.samplers.hamiltonian.effects import with_totals
from distsens.samplers.mixture import population
from distsens.samplers.mixture.households import Laplace, moved_households
from distsens.samplers.mixture.state import Likelihood, State, Target

BLOCK = 20  # sweeps


class Steps(NamedTuple):
    """The step of each kind of trajectory; or the probability with which each was accepted."""

    households: Array  # one for each
    components: Array
    others: Array


def sweep(
    target: Target, laplace: Laplace, steps: Steps, state: State, likelihood: Likelihood, key: Array
) -> tuple[State, Likelihood, Steps]:
    """Makes every move once. The state's likelihood is handed on, so that no move works it out again."""
    keys = jax.random.split(key, 6)
    of_others = jnp.ones(())
    state, likelihood, frame, of_households = moved_households(
        target, laplace, state, likelihood, steps.households, keys[0]
    )
    if target.of_others:
        state, likelihood, of_others = population.moved_others(target, laplace, state, frame, steps.others, keys[1])
    state, common = population.relabelled(state, keys[2]), population.drawn_common(state, keys[3])
    state = population.given_households(target, state, common, keys[4])
    state, likelihood, acceptance = population.with_households(
        target, laplace, state, likelihood, common, steps.components, keys[5]
    )
    return state, likelihood, Steps(of_households, acceptance, of_others)


@row_kernel
def block(
    target: Target, laplace: Laplace, steps: Steps, state: State, key_data: Array
) -> tuple[State, Steps, dict[str, Array]]:
    """The last state, the mean probabilities of acceptance, and what is recorded of each sweep."""

    def advance(carried: Any, key: Array) -> tuple[Any, Any]:
        state, likelihood, acceptances = sweep(target, laplace, steps, carried[0], carried[1], key)
        values = target.values(state)
        series = {"parameters": target.model.layout.report(values), "shape": features(state)}
        return (state, likelihood), (
            acceptances,
            series | {"effects": with_totals(target.model, values, target.effects(state))},
        )

    keys = jax.random.split(jax.random.wrap_key_data(key_data), BLOCK)
    start: Any = state, target.likelihood(state.totals, state.others)[0]
    (state, _), recorded = jax.lax.scan(advance, start, keys)
    acceptances, series = recorded
    return state, Steps(*(acceptance.mean(axis=0) for acceptance in acceptances)), series


def features(state: State) -> Array:
    """The share of the population whose effect is below each of `POINTS`, in its sds from its mean."""
    mean, root = state.components.moments()
    points = mean[:, None] + jnp.linalg.norm(root, axis=1)[:, None] * POINTS[None]
    sds = jnp.linalg.norm(state.spreads, axis=-1, keepdims=True)
    below = jax.scipy.special.ndtr((points[None] - state.means[..., None]) / sds)
    return jnp.tensordot(jnp.exp(state.log_weights), below, 1).ravel()
