"""Pathwise derivatives: JAX carries tangents forward through the Gibbs chain."""

from collections.abc import Iterator

import jax
import numpy as np

from distsens.numerics.compiled import Array, kernel
from distsens.protocols import GibbsModel
from distsens.sampling import gibbs, variates
from distsens.sensitivity.inputs import directions, hyperparameter_values, with_hyperparameters


def differentiate(model: GibbsModel, chain: gibbs.Chain, chosen: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Blocks of draws, and of their derivatives in the chosen inputs."""
    hyperparameters, shapes = hyperparameter_values(model), gibbs.gamma_shapes(model)
    prior_tangents, state_tangents = directions(model, chosen)
    state = chain.start
    for normals, uniforms in gibbs.noise_blocks(model, chain):
        noise = normals, variates.gamma_quantiles(shapes, uniforms)
        block = _advance(model, (hyperparameters, state), (prior_tangents, state_tangents), noise)
        draws, derivatives = map(np.asarray, block)
        state, state_tangents = draws[-1], derivatives[-1]
        yield draws[:, None], derivatives


@kernel
def _advance(model: GibbsModel, inputs: Array, tangents: Array, noise: Array) -> tuple[Array, Array]:
    def block(hyperparameters: Array, state: Array) -> Array:
        return gibbs.advance(with_hyperparameters(model, hyperparameters), state, *noise)

    return jax.vmap(lambda tangent: jax.jvp(block, inputs, tangent), out_axes=(None, 1))(tangents)
