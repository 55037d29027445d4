"""Central bumping: the chain is run again with each input η a little higher and a little lower.

    ∂x/∂η ≈ (x(η + h) − x(η − h)) / 2h

Both runs take the same noise, unless independent noise is asked for. It checks the derivatives of `pathwise.py`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from distsens.models.model import Model
from distsens.numerics import variates
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.compiled import kernel
from distsens.numerics.backend.lazy_jax import jax
from distsens.numerics.noise import Site
from distsens.samplers.gibbs import kernel as gibbs
from distsens.samplers.gibbs.accumulate import Pair, feature_sums
from distsens.samplers.stretches import Stretch, noise_blocks
from distsens.sensitivity.inputs import Changes, hyperparameter_values, varied_priors, with_hyperparameters
from distsens.sensitivity.outputs import Outputs
from distsens.sensitivity.statistics import Statistics

# In units of each input's scale. With common random numbers the step balances truncation against rounding;
# with independent ones it must be large for anything to show through the noise.
COMMON_STEP = 2e-4
INDEPENDENT_STEP = 0.1


@dataclass(frozen=True)
class Bump:
    """The method of central differences. Its pair holds the states of the higher chains, and those of the lower."""

    changes: Changes
    scales: np.ndarray
    common: bool

    @property
    def steps(self) -> np.ndarray:
        return (COMMON_STEP if self.common else INDEPENDENT_STEP) * self.scales[:, None]

    def begin(self, start: np.ndarray) -> Pair:
        return start + self.steps * self.changes.state, start - self.steps * self.changes.state

    def blocks(self, model: Model, pair: Pair, stretch: Stretch) -> Iterator[Pair]:
        base = hyperparameter_values(model)
        bumps = self.steps * self.changes.hyperparameters
        other = stretch if self.common else replace(stretch, stream=stretch.stream.child("independent"))
        return zip(_run(model, base + bumps, pair[0], stretch), _run(model, base - bumps, pair[1], other), strict=True)

    def derivatives(self, outputs: Outputs, block: Pair) -> Pair:
        """The outputs midway between the higher and lower chains, and their difference quotients."""
        higher, lower = map(outputs.at, block)
        return (higher + lower) / 2, (higher - lower) / (2 * self.steps)

    def feature_sums(self, statistics: Statistics, draws: np.ndarray, derivatives: np.ndarray) -> Pair:
        if self.common:  # then every midpoint is the plain chain's draw
            return feature_sums(statistics, draws[:, 0], derivatives)
        higher, lower = draws + self.steps * derivatives, draws - self.steps * derivatives
        gaps = (statistics.features(higher) - statistics.features(lower)).sum(axis=0) / (2 * self.steps[..., None])
        return gaps.swapaxes(0, 1), statistics.corrections(np.stack([higher, lower])).mean(axis=(0, 2)).sum(axis=0)


def bump_scales(model: Model, scales: np.ndarray) -> np.ndarray:
    """The inputs' scales, cut where a step would take away over half of a hyperparameter that must be positive."""
    positive = np.flatnonzero(np.concatenate([[], *(prior.positive() for _, _, prior in varied_priors(model))]))
    most = np.full(len(scales), np.inf)
    most[positive] = hyperparameter_values(model)[positive] / (2 * INDEPENDENT_STEP)
    return np.minimum(scales, most)


def _run(model: Model, hyperparameters: np.ndarray, states: np.ndarray, stretch: Stretch) -> Iterator[np.ndarray]:
    on_device = jax.device_put(model)
    sites = gibbs.sites(on_device)
    bumped = jax.device_get(_bumped_sites(on_device, hyperparameters))
    for count, noise in noise_blocks(sites, stretch):
        by_input = [_quantiles(site, of_site) for site, of_site in zip(bumped, noise, strict=True)]
        draws = np.asarray(_advance(on_device, hyperparameters, states, by_input))[:count]
        states = draws[-1]
        yield draws


def _quantiles(site: Site, noise: np.ndarray) -> np.ndarray:
    """Gamma variates for each bumped chain. Most bumps leave the shapes as they were."""
    if site.gamma_shape is None:
        return noise
    distinct, which = np.unique(site.gamma_shape, axis=0, return_inverse=True)
    return np.array([variates.gamma_quantiles(shape, noise) for shape in distinct])[which.ravel()]


@kernel
def _bumped_sites(model: Model, hyperparameters: Array) -> list[Site]:
    return jax.vmap(lambda row: gibbs.rehearse(with_hyperparameters(model, row)))(hyperparameters)


@kernel
def _advance(model: Model, hyperparameters: Array, states: Array, noise: Sequence[Array]) -> Array:
    def block(hyperparameters: Array, state: Array, noise: Sequence[Array]) -> Array:
        return gibbs.advance(with_hyperparameters(model, hyperparameters), state, noise)

    axes = [0 if site.kind == "gamma" else None for site in gibbs.rehearse(model)]
    return jax.vmap(block, (0, 0, axes), 1)(hyperparameters, states, noise)
