"""Unit effects given draws of the population parameters, one chunk of units at a time."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from distsens.numerics.compiled import Array, kernel
from distsens.numerics.streams import Stream
from distsens.protocols import UnitModel


class EffectMoments(NamedTuple):
    """One row a unit, one column a term. A total is the effect plus its population coefficient."""

    unit: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    total_mean: np.ndarray
    total_sd: np.ndarray


def effect_moments(model: UnitModel, draws: np.ndarray, number: int) -> EffectMoments:
    """Averages the conditional moments over the draws, which is more accurate than drawing the effects."""
    units, chunk = model.chunk(number)
    means, sds = (np.asarray(part).mT[:, units >= 0] for part in _moments(model, draws, chunk))
    return EffectMoments(units[units >= 0], means[0], sds[0], means[1], sds[1])


def effect_draws(model: UnitModel, draws: np.ndarray, number: int, stream: Stream) -> tuple[np.ndarray, np.ndarray]:
    """The chunk's units, and an array of (units, terms, draws)."""
    units, chunk = model.chunk(number)
    return units[units >= 0], np.asarray(_draws(model, draws, chunk, stream.key_data())).T[units >= 0]


@kernel
def _moments(model: UnitModel, draws: Array, chunk: Any) -> tuple[Array, Array]:
    def both(draw: Array) -> tuple[Array, Array]:
        values = model.layout.read(draw)
        effect, variance = model.unit_moments(values, chunk)
        return jnp.stack([effect, effect + model.centres(values)[0][:, None]]), variance[None]

    def update(running: tuple[Array, Array, Array], draw: Array) -> tuple[tuple[Array, Array, Array], None]:
        count, mean, squares = running
        effects, variance = both(draw)
        new_mean = mean + (effects - mean) / (count + 1)  # Welford's update: no cancellation
        return (count + 1, new_mean, squares + (effects - mean) * (effects - new_mean) + variance), None

    zeros = jnp.zeros(jax.eval_shape(both, draws[0])[0].shape)
    (count, mean, squares), _ = jax.lax.scan(update, (jnp.zeros(()), zeros, zeros), draws)
    return mean, jnp.sqrt(squares / count)


@kernel
def _draws(model: UnitModel, draws: Array, chunk: Any, key_data: Array) -> Array:
    keys = jax.random.split(jax.random.wrap_key_data(key_data), len(draws))
    return jax.lax.map(lambda pair: model.unit_draw(model.layout.read(pair[0]), chunk, pair[1]), (draws, keys))
