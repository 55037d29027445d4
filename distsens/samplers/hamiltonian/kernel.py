"""Hamiltonian chains on the joint density, by BlackJAX: NUTS, and HMC with a random trajectory time."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from distsens.distributions.parameters import Values
from distsens.errors import RunError
from distsens.models.charts import Coordinates
from distsens.models.model import Model
from distsens.models.protocols import effect_count
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.compiled import kernel
from distsens.numerics.backend.lazy_jax import jax, jnp
from distsens.numerics.backend.trees import pytree, static
from distsens.numerics.streams import Stream
from distsens.samplers.chains import Advanced, Arrays
from distsens.samplers.hamiltonian.effects import recorded, with_totals
from distsens.samplers.stretches import Stretch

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


def warm_up(model: Model, setting: Setting, start: np.ndarray, stream: Stream) -> State:
    """`start` is the population's part of the position. It is drawn towards zero until the density is finite."""
    position = np.append(stream.generator().uniform(-1, 1, effect_count(model)), start)
    for _ in range(40):
        if _is_finite(model, setting, position):
            return jax.device_get(_warm_up(model, setting, position, stream.key_data()))
        position = position / 2
    raise RunError("The log density or its gradient is not finite where the chains start. Rescale the data.")


def advance(
    model: Model, setting: Setting, state: Arrays, longest_time: float | None, stretch: Stretch, keep_every: int
) -> Advanced:
    """Runs NUTS, or HMC if there is a `longest_time`. Effects are kept at every sweep that `keep_every` divides."""
    on_device = jax.device_put(model)
    moving = State(*(state[name] for name in State._fields))

    def blocks() -> Iterator[Arrays]:
        nonlocal moving
        for length, _, stream in stretch.blocks(2 * len(moving.position)):
            seeds = stream.generator().integers(2**32, size=(length, 2), dtype=np.uint32)
            moving, block = jax.device_get(_transitions(on_device, setting, moving, longest_time, seeds))
            yield block

    advanced = recorded(model, state, blocks(), stretch, keep_every)
    advanced.state.update(
        position=moving.position, divergences=state["divergences"] + advanced.series.pop("diverged").sum()
    )
    return advanced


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
def _transitions(model: Model, setting: Setting, state: State, longest_time: Array | None, seeds: Array) -> Any:
    import blackjax

    def log_density(position: Array) -> Array:
        return setting.evaluate(model, position)[0]

    def transition(state: State, key: Array) -> tuple[State, Arrays]:
        if longest_time is None:
            sampler = blackjax.nuts(log_density, state.step_size, state.inverse_mass)
            moved, info = sampler.step(key, sampler.init(state.position))
        else:
            moved, info = random_time_step(log_density, state, longest_time, key)
        _, values, effects = setting.evaluate(model, moved.position)
        count = effect_count(model)
        return state._replace(position=moved.position), {
            "parameters": model.layout.report(values),
            "effects": with_totals(model, values, effects),
            "diverged": info.is_divergent,
            "points": moved.position[count:],
            "gradients": moved.logdensity_grad[count:],
        }

    return jax.lax.scan(transition, state, jax.random.wrap_key_data(seeds))
