"""Hamiltonian chains on the joint density, by BlackJAX: NUTS, and HMC with a random trajectory time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from distsens.errors import RunError
from distsens.numerics.compiled import Array, kernel, pytree, static
from distsens.numerics.streams import Stream
from distsens.parameters import Values
from distsens.protocols import Model, effect_count, summed_unit_scores, unit_prior
from distsens.sampling.charts import Coordinates

LARGEST_DENSE_MASS = 40
MOST_LEAPFROGS = 1024


@pytree
class Setting:
    coordinates: Coordinates
    acceptance: float  # what the step size is tuned for
    centred: bool = static()
    warmup: int = static()

    def evaluate(self, model: Model, position: Array) -> tuple[Array, Values, Array]:
        """The log density, the population values and the effects."""
        values, log_jacobian = self.coordinates.constrain(position[effect_count(model) :])
        effects, more = model.effects_from(values, position[: effect_count(model)], self.centred)
        return model.joint(values, effects) + log_jacobian + more, values, effects


class State(NamedTuple):
    position: Array
    step_size: Array
    inverse_mass: Array


class Segment(NamedTuple):
    """One row a transition, but for the effects."""

    parameters: np.ndarray
    diverged: np.ndarray
    points: np.ndarray  # the population's part of the position
    gradients: np.ndarray  # of the log density in those
    unit_scores: np.ndarray
    effects: np.ndarray  # of some transitions
    effect_mean: np.ndarray  # (effects and totals, effects)
    effect_variance: np.ndarray


def warm_up(model: Model, setting: Setting, start: np.ndarray, stream: Stream) -> State:
    """`start` is the population's part of the position. It is drawn towards zero until the density is finite."""
    position = np.append(stream.generator().uniform(-1, 1, effect_count(model)), start)
    for _ in range(40):
        if _is_finite(model, setting, position):
            return jax.device_get(_warm_up(model, setting, position, stream.key_data()))
        position = position / 2
    raise RunError("The log density or its gradient is not finite where the chains start. Rescale the data.")


def sample(
    model: Model, setting: Setting, state: State, longest_time: float | None, stream: Stream, length: int, stride: int
) -> tuple[State, Segment]:
    """NUTS, unless there is a `longest_time`. Keeps the effects of one transition in `stride`; none if that is 0."""
    on_device, count = jax.device_put(model), effect_count(model)
    rows, kept = [], []
    mean, squares = np.zeros((2, 2, count))
    for number in range(length):
        moved, parameters, effects, diverged = jax.device_get(
            _transition(on_device, setting, state, longest_time, stream.child(number).key_data())
        )
        state = state._replace(position=moved.position)
        gap = effects - mean
        mean, squares = mean + gap / (number + 1), squares + gap**2 * number / (number + 1)
        if stride and not number % stride:
            kept.append(effects[0])
        scores: Any = []
        if unit_prior(model):
            scores = summed_unit_scores(model, effects[0].reshape(model.groups[0].units, -1)[:, -1])
        population = (part[count:].copy() for part in (moved.position, moved.logdensity_grad))
        rows.append((parameters, int(diverged), *population, scores))
    by_transition = map(np.array, zip(*rows, strict=True))
    return state, Segment._make([*by_transition, np.reshape(kept, (len(kept), count)), mean, squares / length])


def random_time_step(log_density: Callable[[Array], Array], state: State, longest_time: Array, key: Array) -> Any:
    """Hanson's HMC: leapfrog steps for a time that is uniform up to `longest_time`, so that no orbit repeats."""
    import blackjax  # slow to import, and seldom wanted

    for_time, for_step = jax.random.split(key)
    steps = jnp.ceil(jax.random.uniform(for_time) * jnp.minimum(longest_time / state.step_size, MOST_LEAPFROGS))
    sampler = blackjax.hmc(log_density, state.step_size, state.inverse_mass, steps.astype(int))
    return sampler.step(for_step, sampler.init(state.position))


@kernel
def _is_finite(model: Model, setting: Setting, position: Array) -> Array:
    value, gradient = jax.value_and_grad(lambda x: setting.evaluate(model, x)[0])(position)
    return jnp.isfinite(value + gradient.sum())


@kernel
def _warm_up(model: Model, setting: Setting, position: Array, key_data: Array) -> State:
    import blackjax
    from blackjax.adaptation.base import get_filter_adapt_info_fn

    adaptation = blackjax.window_adaptation(
        blackjax.nuts,
        lambda x: setting.evaluate(model, x)[0],
        is_mass_matrix_diagonal=len(position) > LARGEST_DENSE_MASS,
        target_acceptance_rate=setting.acceptance,
        adaptation_info_fn=get_filter_adapt_info_fn(),  # keeps no history
    )
    (state, tuned), _ = adaptation.run(jax.random.wrap_key_data(key_data), position, setting.warmup)
    return State(state.position, tuned["step_size"], tuned["inverse_mass_matrix"])


@kernel
def _transition(model: Model, setting: Setting, state: State, longest_time: Array | None, key_data: Array) -> Any:
    import blackjax

    def log_density(position: Array) -> Array:
        return setting.evaluate(model, position)[0]

    key = jax.random.wrap_key_data(key_data)
    if longest_time is None:
        sampler = blackjax.nuts(log_density, state.step_size, state.inverse_mass)
        moved, info = sampler.step(key, sampler.init(state.position))
    else:
        moved, info = random_time_step(log_density, state, longest_time, key)
    _, values, effects = setting.evaluate(model, moved.position)
    centres = [jnp.tile(centre, group.units) for centre, group in zip(model.centres(values), model.groups, strict=True)]
    totals = effects + jnp.concatenate([jnp.zeros(0), *centres])
    return moved, model.layout.report(values), jnp.stack([effects, totals]), info.is_divergent
