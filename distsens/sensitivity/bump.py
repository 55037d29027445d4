"""Central bumping: the chain is run again with each input a little higher and a little lower."""

from collections.abc import Iterator
from dataclasses import replace

import jax
import numpy as np

from distsens.numerics.compiled import Array, kernel
from distsens.protocols import GibbsModel
from distsens.sampling import gibbs, variates
from distsens.sensitivity.inputs import chain_inputs, directions, hyperparameter_values, with_hyperparameters

# In units of each input's scale. With common random numbers the step balances truncation against rounding;
# with independent ones it must be large for anything to show through the noise.
COMMON_STEP = 2e-4
INDEPENDENT_STEP = 0.1


def differentiate(
    model: GibbsModel, chain: gibbs.Chain, chosen: np.ndarray, *, common: bool = True
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Blocks of midpoints and of difference quotients.

    Their product is the difference quotient of half the squared draw, so sds follow as for pathwise chains.
    """
    steps = (COMMON_STEP if common else INDEPENDENT_STEP) * chain_inputs(model, chain.start).scales[chosen, None]
    other = chain if common else replace(chain, stream=chain.stream.child("independent"))
    pairs = zip(_bumped(model, chain, chosen, steps), _bumped(model, other, chosen, -steps), strict=True)
    for higher, lower in pairs:
        yield (higher + lower) / 2, (higher - lower) / (2 * steps)


def _bumped(model: GibbsModel, chain: gibbs.Chain, chosen: np.ndarray, steps: np.ndarray) -> Iterator[np.ndarray]:
    prior_changes, state_changes = directions(model, chosen)
    hyperparameters = hyperparameter_values(model) + steps * prior_changes
    states = chain.start + steps * state_changes
    shapes = np.array([gibbs.gamma_shapes(with_hyperparameters(model, row)) for row in hyperparameters])
    for normals, uniforms in gibbs.noise_blocks(model, chain):
        quantiles = variates.gamma_quantiles(shapes[:, None], uniforms)
        draws = np.asarray(_advance(model, hyperparameters, states, normals, quantiles))
        states = draws[-1]
        yield draws


@kernel
def _advance(model: GibbsModel, hyperparameters: Array, states: Array, normals: Array, quantiles: Array) -> Array:
    def block(hyperparameters: Array, state: Array, quantiles: Array) -> Array:
        return gibbs.advance(with_hyperparameters(model, hyperparameters), state, normals, quantiles)

    return jax.vmap(block, out_axes=1)(hyperparameters, states, quantiles)
