"""Pathwise derivatives: JAX carries tangents forward through the Gibbs chain.

A sweep is a smooth function xₜ = f(xₜ₋₁, η, noiseₜ) of the last state and the hyperparameters η, so that

    ∂xₜ/∂η = ∂f/∂x · ∂xₜ₋₁/∂η + ∂f/∂η.

The method is that of Jacobi, Joshi and Zhu.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from distsens.models.model import Model
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.compiled import kernel
from distsens.numerics.backend.lazy_jax import jax
from distsens.samplers.gibbs import kernel as gibbs
from distsens.samplers.gibbs.accumulate import Pair, feature_sums
from distsens.samplers.stretches import Stretch, noise_blocks
from distsens.sensitivity.inputs import Changes, hyperparameter_values, with_hyperparameters
from distsens.sensitivity.outputs import Outputs
from distsens.sensitivity.statistics import Statistics


@dataclass(frozen=True)
class Pathwise:
    """The method of forward differentiation. Its pair holds the chain's state, and that state's derivatives."""

    changes: Changes

    def begin(self, start: np.ndarray) -> Pair:
        return start, self.changes.state

    def blocks(self, model: Model, pair: Pair, stretch: Stretch) -> Iterator[Pair]:
        hyperparameters = hyperparameter_values(model)
        sites = gibbs.sites(model)
        on_device = jax.device_put(model)
        for count, noise in noise_blocks(sites, stretch):
            inputs = (hyperparameters, pair[0])
            tangents = (self.changes.hyperparameters, pair[1])
            block = _advance(on_device, inputs, tangents, gibbs.with_quantiles(sites, noise))
            draws, derivatives = (np.asarray(part)[:count] for part in block)
            pair = draws[-1], derivatives[-1]
            yield draws, derivatives

    def derivatives(self, outputs: Outputs, block: Pair) -> Pair:
        return outputs.at(block[0]), outputs.chain_rule(*block)

    def feature_sums(self, statistics: Statistics, draws: np.ndarray, derivatives: np.ndarray) -> Pair:
        return feature_sums(statistics, draws, derivatives)


@kernel
def _advance(model: Model, inputs: Array, tangents: Array, noise: Sequence[Array]) -> tuple[Array, Array]:
    def block(hyperparameters: Array, state: Array) -> Array:
        return gibbs.advance(with_hyperparameters(model, hyperparameters), state, noise)

    return jax.vmap(lambda tangent: jax.jvp(block, inputs, tangent), out_axes=(None, 1))(tangents)
