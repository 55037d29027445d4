"""Unit effects given draws of the population parameters, one chunk of units at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from distsens.numerics.compiled import Array, kernel
from distsens.numerics.streams import Stream
from distsens.protocols import Model


class EffectMoments(NamedTuple):
    """Each (units of the chunk, width). A total is the effect plus its population coefficient."""

    mean: np.ndarray
    sd: np.ndarray
    total_mean: np.ndarray
    total_sd: np.ndarray


def effect_moments(model: Model, draws: np.ndarray, chunk: int) -> EffectMoments:
    """Averages the conditional moments over the draws, which is more accurate than drawing the effects."""
    means, sds = (np.asarray(part).mT[:, : _filled(model, chunk)] for part in _moments(model, draws, chunk))
    return EffectMoments(means[0], sds[0], means[1], sds[1])


def effect_draws(model: Model, draws: np.ndarray, chunk: int, stream: Stream) -> np.ndarray:
    """(units of the chunk, width, draws)."""
    shape = model.unit_shape
    normals = stream.generator().standard_normal((len(draws), shape.width, shape.chunk_size))
    return np.asarray(_draws(model, draws, chunk, normals)).T[: _filled(model, chunk)]


def _filled(model: Model, chunk: int) -> int:
    shape = model.unit_shape
    return min(shape.chunk_size, shape.units - chunk * shape.chunk_size)


@kernel
def _moments(model: Model, draws: Array, chunk: Array) -> tuple[Array, Array]:
    def update(running: tuple[Array, Array, Array], draw: Array) -> tuple[tuple[Array, Array, Array], None]:
        count, mean, squares = running
        values = model.layout.read(draw)
        effect, variance = model.unit_moments(values, chunk)
        both = jnp.stack([effect, effect + model.unit_centre(values)[:, None]])
        new_mean = mean + (both - mean) / (count + 1)  # Welford's update: no cancellation
        return (count + 1, new_mean, squares + (both - mean) * (both - new_mean) + variance[None]), None

    zeros = jnp.zeros((2, model.unit_shape.width, model.unit_shape.chunk_size))
    (count, mean, squares), _ = jax.lax.scan(update, (jnp.zeros(()), zeros, zeros), draws)
    return mean, jnp.sqrt(squares / count)


@kernel
def _draws(model: Model, draws: Array, chunk: Array, normals: Array) -> Array:
    return jax.lax.map(lambda pair: model.unit_draw(model.layout.read(pair[0]), chunk, pair[1]), (draws, normals))
