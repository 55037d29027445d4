"""What is differentiated: the parameters, then any predictions and functions of them that the job asks for."""

from typing import Any

import numpy as np

from distsens.distributions.parameters import Layout
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.compiled import kernel
from distsens.numerics.backend.lazy_jax import jax, jnp
from distsens.numerics.backend.trees import pytree, static


@pytree
class Outputs:
    layout: Layout = static()
    derived: tuple[str, ...] = static()
    parts: tuple[Any, ...]  # pytrees, each a function from the blocks and the named parameters to a vector

    @property
    def names(self) -> list[str]:
        return [*self.layout.columns, *self.derived]

    def of_draw(self, draw: Array) -> Array:
        named = self.layout.read(draw) | dict(zip(self.layout.columns, draw, strict=True))
        return jnp.concatenate([draw, *(jnp.ravel(part(named)) for part in self.parts)])

    def at(self, draws: np.ndarray) -> np.ndarray:
        """For draws with any leading axes."""
        if not self.parts:
            return draws
        return np.asarray(_at(self, draws.reshape(-1, draws.shape[-1]))).reshape(*draws.shape[:-1], -1)

    def chain_rule(self, draws: np.ndarray, derivatives: np.ndarray) -> np.ndarray:
        """Derivatives are (draws, inputs, parameters)."""
        return derivatives @ np.asarray(_jacobians(self, draws)).mT if self.parts else derivatives

    def steps(self, draws: np.ndarray) -> list[str]:
        """The derived values that vary but have no slope at the ends or the middle of their range, as an indicator."""
        values = self.at(draws)
        stepped = []
        for column, name in enumerate(self.derived, draws.shape[1]):
            series = values[:, column]
            rows = [np.argmin(np.abs(series - level)) for level in np.linspace(series.min(), series.max(), 3)]
            slopes = self.chain_rule(draws[rows], np.diag(draws.std(axis=0)))[..., column]
            if np.ptp(series) > 1e-9 * np.abs(series).max() and np.abs(slopes).max() < 1e-9 * np.ptp(series):
                stepped.append(name)
        return stepped


_at = kernel(lambda outputs, draws: jax.vmap(outputs.of_draw)(draws))
_jacobians = kernel(lambda outputs, draws: jax.vmap(jax.jacfwd(outputs.of_draw))(draws))
