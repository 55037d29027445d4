"""`Draw` supplies every random number of a Gibbs sweep. Users' Python models call its public methods too.

Each call is a "site". A dry run of the sweep lists the sites, so that their noise can be made in blocks beforehand.
"""

from collections.abc import Callable, Sequence
from typing import Literal, TypeAlias

import numpy as np

from distsens.numerics import variates
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.lazy_jax import jax, jnp
from distsens.numerics.backend.trees import pytree, static
from distsens.numerics.linalg import solve_lower

Kind: TypeAlias = Literal["normal", "uniform", "gamma"]
Size: TypeAlias = int | tuple[int, ...]


@pytree
class Site:
    kind: Kind = static()
    size: tuple[int, ...] = static()
    gamma_shape: Array | None


class Draw:
    def __init__(self, noise: Sequence[Array] | None, *, fixed_shapes: bool = True, filler: Array = 0.0) -> None:
        """`noise` has an array for each site. Without it this is a dry run, and every normal is `filler`."""
        self.sites: list[Site] = []
        self.accepts_or_rejects = False
        self._noise = noise
        self._fixed_shapes = fixed_shapes
        self._filler = filler
        self._trace = _trace()

    def normal(self, mean: Array = 0.0, sd: Array = 1.0, size: Size = ()) -> Array:
        mean, sd = _broadcast(size, mean, sd)
        return mean + sd * self._take("normal", mean.shape)

    def multivariate_normal(self, mean: Array, cov: Array) -> Array:
        return mean + jnp.linalg.cholesky(cov) @ self.normal(size=len(mean))

    def truncated_normal(
        self, mean: Array, sd: Array, lower: Array = -np.inf, upper: Array = np.inf, size: Size = ()
    ) -> Array:
        mean, sd, lower, upper = _broadcast(size, mean, sd, lower, upper)
        # An infinite bound is kept out of the arithmetic, where its derivative would be NaN.
        low, high = (jnp.where(jnp.isinf(b), b, (jnp.where(jnp.isinf(b), 0, b) - mean) / sd) for b in (lower, upper))
        return mean + sd * variates.truncated_normal(low, high, self._take("uniform", mean.shape))

    def gamma(self, shape: Array, rate: Array = 1.0, size: Size = ()) -> Array:
        shapes, rate = _broadcast(size, shape, rate)
        if not self._fixed_shapes:
            return variates.gamma_in_sweep(shapes, self._take("normal", shapes.shape)) / rate
        return self._take("gamma", shapes.shape, shapes if jnp.ndim(shape) else jnp.asarray(shape, float)) / rate

    def wishart(self, df: Array, scale: Array) -> Array:
        """A Wishart matrix, whose mean is df × scale."""
        root = jnp.linalg.cholesky(scale) @ self._bartlett(df, len(scale))
        return root @ root.T

    def inverse_wishart(self, df: Array, scale: Array) -> Array:
        root = solve_lower(self._bartlett(df, len(scale)), jnp.linalg.cholesky(scale).T)
        return root.T @ root

    def metropolis(
        self, log_density: Callable[[Array], Array], value: Array, sd: Array, centre: Array | None = None
    ) -> Array:
        """One step from `value`, with a normal proposal about it, or about `centre` for an independence step.

        If `log_density` gives a number for each entry, each is accepted or rejected by itself.
        """
        self.accepts_or_rejects = True
        proposal = self.normal(value if centre is None else centre, sd, jnp.shape(value))
        log_ratio = log_density(proposal) - log_density(value)
        if centre is not None:
            correction = (((proposal - centre) / sd) ** 2 - ((value - centre) / sd) ** 2) / 2
            log_ratio += correction if jnp.ndim(log_ratio) else correction.sum()
        return jnp.where(jnp.log(self._take("uniform", jnp.shape(log_ratio))) < log_ratio, proposal, value)

    def _bartlett(self, df: Array, size: int) -> Array:
        gammas = self.gamma(variates.wishart_shapes(df, size))
        return variates.bartlett(gammas, self.normal(size=size * (size + 1) // 2))

    def _take(self, kind: Kind, size: tuple[int, ...], gamma_shape: Array | None = None) -> Array:
        if _trace() != self._trace:
            raise ValueError(
                "draw was called inside vmap, scan or jit, where every pass would get the same noise. "
                "Draw all of it outside, with arrays of parameters or with size="
            )
        self.sites.append(Site(kind, size, gamma_shape))
        if self._noise is not None:
            return self._noise[len(self.sites) - 1]
        filler = jnp.full(size, self._filler, float)
        if gamma_shape is not None:
            return gamma_shape * jnp.exp(filler / 10)
        return jax.nn.sigmoid(filler) if kind == "uniform" else filler


def _trace() -> object:
    from jax.extend.core import get_opaque_trace_state

    return get_opaque_trace_state()


def _broadcast(size: Size, *arrays: Array) -> list[Array]:
    shape = np.broadcast_shapes(size, *map(jnp.shape, arrays))
    return [jnp.broadcast_to(jnp.asarray(array, float), shape) for array in arrays]
