"""Runs a model's Gibbs sweep as a chain, in blocks of sweeps whose noise is made beforehand."""

from collections.abc import Iterator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from distsens.numerics.compiled import Array, kernel
from distsens.numerics.streams import Stream
from distsens.protocols import GibbsModel, Noise
from distsens.sampling import variates


@dataclass(frozen=True)
class Chain:
    start: np.ndarray  # as the tables report the parameters
    stream: Stream
    warmup: int
    sweeps: int  # kept, after the warm-up


def noise_blocks(model: GibbsModel, chain: Chain) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Normals and uniforms, one row a sweep. The last block may run past the chain's end."""
    length = int(np.clip(1e6 // model.normal_count, 1, 100))
    gammas = len(gamma_shapes(model))
    rng = chain.stream.generator()
    for _ in range(0, chain.warmup + chain.sweeps, length):
        yield rng.standard_normal((length, model.normal_count)), rng.random((length, gammas))


def advance(model: GibbsModel, state: Array, normals: Array, quantiles: Array) -> Array:
    """One block of sweeps, for use inside a kernel. The last row is the next state."""

    def step(state: Array, noise: Noise) -> tuple[Array, Array]:
        state = model.layout.report(model.sweep(model.layout.read(state), noise))
        return state, state

    gammas = variates.gamma(jnp.broadcast_to(model.gamma_shapes()[None], quantiles.shape), quantiles)
    return jax.lax.scan(step, state, Noise(normals, gammas))[1]


def run_chain(model: GibbsModel, chain: Chain) -> np.ndarray:
    """The kept draws."""
    shapes = gamma_shapes(model)
    blocks = [chain.start[None]]
    for normals, uniforms in noise_blocks(model, chain):
        quantiles = variates.gamma_quantiles(shapes, uniforms)
        blocks.append(np.asarray(_advance(model, blocks[-1][-1], normals, quantiles)))
    return np.concatenate(blocks[1:])[chain.warmup :][: chain.sweeps]


def gamma_shapes(model: GibbsModel) -> np.ndarray:
    return np.asarray(_gamma_shapes(model))


_advance = kernel(advance)
_gamma_shapes = kernel(lambda model: model.gamma_shapes())
