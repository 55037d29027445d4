"""Runs a model's Gibbs sweep as a chain, in blocks of sweeps whose noise is made beforehand.

A chain's state is its parameters as the tables report them.
"""

from collections.abc import Sequence

import numpy as np

from distsens.models.model import Model
from distsens.numerics import variates
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.compiled import kernel
from distsens.numerics.backend.lazy_jax import jax, jnp
from distsens.numerics.noise import Draw, Site
from distsens.samplers.stretches import Stretch, noise_blocks


def rehearse(model: Model) -> list[Site]:
    """The places where a sweep draws noise. Inside a kernel, nothing of the sweep is computed but its gamma shapes."""
    draw = Draw(None, fixed_shapes=model.fixed_shapes)
    model.sweep(dict(model.starts()[0]), draw)
    return draw.sites


def sites(model: Model) -> list[Site]:
    return jax.device_get(_rehearse(model))


def with_quantiles(sites: Sequence[Site], noise: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The noise as `advance` takes it."""
    return [
        of_site if site.gamma_shape is None else variates.gamma_quantiles(site.gamma_shape, of_site)
        for site, of_site in zip(sites, noise, strict=True)
    ]


def advance(model: Model, state: Array, noise: Sequence[Array]) -> Array:
    """One block of sweeps, for use inside a kernel."""

    def step(state: Array, noise: Sequence[Array]) -> tuple[Array, Array]:
        draw = Draw(noise, fixed_shapes=model.fixed_shapes)
        state = model.layout.report(model.sweep(model.layout.read(state), draw))
        return state, state

    # The gammas get their derivatives here, all at once. Inside the scan that would cost more than the sweep.
    noise = [
        of_site
        if site.gamma_shape is None
        else variates.gamma(jnp.broadcast_to(site.gamma_shape, of_site.shape), of_site)
        for site, of_site in zip(rehearse(model), noise, strict=True)
    ]
    return jax.lax.scan(step, state, noise)[1]


def run(model: Model, state: np.ndarray, stretch: Stretch) -> np.ndarray:
    """The states of a stretch, one row a sweep."""
    blocks = [state[None]]
    known = sites(model)
    for count, noise in noise_blocks(known, stretch):
        blocks.append(np.asarray(_advance(model, blocks[-1][-1], with_quantiles(known, noise)))[:count])
    return np.concatenate(blocks)[1:]


_advance = kernel(advance)
_rehearse = kernel(rehearse)
