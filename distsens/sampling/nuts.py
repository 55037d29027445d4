"""BlackJAX's NUTS on the joint density, for the models that the threshold sampler cannot serve."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from distsens.errors import RunError
from distsens.numerics.compiled import Array, kernel, pytree, static
from distsens.numerics.streams import Stream
from distsens.parameters import Values
from distsens.protocols import Model, effect_count
from distsens.sampling.charts import Coordinates

LARGEST_DENSE_MASS = 40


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


class Transition(NamedTuple):
    parameters: Array
    effects: Array
    totals: Array
    diverged: Array


def warm_up(model: Model, setting: Setting, start: np.ndarray, stream: Stream) -> State:
    """`start` is the population's part of the position. It is drawn towards zero until the density is finite."""
    position = np.append(stream.generator().uniform(-1, 1, effect_count(model)), start)
    for _ in range(40):
        if _is_finite(model, setting, position):
            return jax.device_get(_warm_up(model, setting, position, stream.key_data()))
        position = position / 2
    raise RunError("The log density or its gradient is not finite where the chains start. Rescale the data.")


def transition(model: Model, setting: Setting, state: State, stream: Stream) -> tuple[State, Transition]:
    position, outcome = _transition(model, setting, state, stream.key_data())
    return state._replace(position=position), jax.device_get(outcome)


@kernel
def _is_finite(model: Model, setting: Setting, position: Array) -> Array:
    value, gradient = jax.value_and_grad(lambda x: setting.evaluate(model, x)[0])(position)
    return jnp.isfinite(value + gradient.sum())


@kernel
def _warm_up(model: Model, setting: Setting, position: Array, key_data: Array) -> State:
    import blackjax  # slow to import, and seldom wanted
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
def _transition(model: Model, setting: Setting, state: State, key_data: Array) -> tuple[Array, Transition]:
    import blackjax

    sampler = blackjax.nuts(lambda x: setting.evaluate(model, x)[0], state.step_size, state.inverse_mass)
    moved, info = sampler.step(jax.random.wrap_key_data(key_data), sampler.init(state.position))
    _, values, effects = setting.evaluate(model, moved.position)
    centres = [jnp.tile(centre, group.units) for centre, group in zip(model.centres(values), model.groups, strict=True)]
    totals = effects + jnp.concatenate([jnp.zeros(0), *centres])
    return moved.position, Transition(model.layout.report(values), effects, totals, info.is_divergent)
