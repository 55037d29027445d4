"""Runs a model's Gibbs sweep as a chain, in blocks of sweeps whose noise is made beforehand.

A chain's state is its parameters as the tables report them.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from distsens.numerics import variates
from distsens.numerics.compiled import Array, kernel
from distsens.numerics.noise import Draw, Site
from distsens.numerics.streams import Stream
from distsens.protocols import GibbsModel

ROUND = 100  # every block's length divides this
NOISE_A_BLOCK = 1e6


@dataclass(frozen=True)
class Stretch:
    """Consecutive sweeps of a chain. Their noise is the same however the chain is cut into stretches."""

    stream: Stream
    first: int  # a multiple of ROUND
    sweeps: int


def rehearse(model: GibbsModel) -> list[Site]:
    """For use inside a kernel, which then computes nothing of the sweep but its gamma shapes."""
    draw = Draw(None, fixed_shapes=model.fixed_shapes)
    model.sweep(dict(model.starts()[0]), draw)
    return draw.sites


def sites(model: GibbsModel) -> list[Site]:
    return jax.device_get(_rehearse(model))


def noise_blocks(sites: Sequence[Site], stretch: Stretch) -> Iterator[tuple[int, list[np.ndarray]]]:
    """How many of a block's sweeps belong to the stretch, and its normals or uniforms for each site."""
    size = sum(math.prod(site.size) for site in sites)
    length = next((n for n in (100, 50, 20, 10, 5, 2) if n * size <= NOISE_A_BLOCK), 1)
    for done in range(0, stretch.sweeps, length):
        rng = stretch.stream.child((stretch.first + done) // length).generator()
        noise = [
            rng.uniform(2**-53, 1, (length, *site.size))
            if site.kind == "uniform"
            else rng.standard_normal((length, *site.size))
            for site in sites
        ]
        yield min(length, stretch.sweeps - done), noise


def with_quantiles(sites: Sequence[Site], noise: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The noise as `advance` takes it."""
    return [
        own if site.gamma_shape is None else variates.gamma_quantiles(site.gamma_shape, own)
        for site, own in zip(sites, noise, strict=True)
    ]


def advance(model: GibbsModel, state: Array, noise: Sequence[Array]) -> Array:
    """One block of sweeps, for use inside a kernel."""

    def step(state: Array, noise: Sequence[Array]) -> tuple[Array, Array]:
        draw = Draw(noise, fixed_shapes=model.fixed_shapes)
        state = model.layout.report(model.sweep(model.layout.read(state), draw))
        return state, state

    # The gammas get their derivatives here, all at once. Inside the scan that would cost more than the sweep.
    noise = [
        own if site.gamma_shape is None else variates.gamma(jnp.broadcast_to(site.gamma_shape, own.shape), own)
        for site, own in zip(rehearse(model), noise, strict=True)
    ]
    return jax.lax.scan(step, state, noise)[1]


def run(model: GibbsModel, state: np.ndarray, stretch: Stretch) -> np.ndarray:
    """One row a sweep."""
    blocks, own = [state[None]], sites(model)
    for count, noise in noise_blocks(own, stretch):
        blocks.append(np.asarray(_advance(model, blocks[-1][-1], with_quantiles(own, noise)))[:count])
    return np.concatenate(blocks)[1:]


_advance = kernel(advance)
_rehearse = kernel(rehearse)
