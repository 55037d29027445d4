"""The inverse-Wishart prior: density ∝ |Σ|^−(df + k + 1)/2 · exp(−tr(scale Σ⁻¹)/2)."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import multigammaln
from scipy.special import digamma, polygamma

from distsens.numerics import symmetric
from distsens.numerics.compiled import Array, pytree


@pytree
class InverseWishart:
    df: Array
    scale: Array
    proper: ClassVar[bool] = True

    def log_density(self, value: Array) -> Array:
        size = len(self.scale)
        root, scale_root = jnp.linalg.cholesky(value), jnp.linalg.cholesky(self.scale)
        constant = self.df * jnp.log(jnp.diag(scale_root) / np.sqrt(2)).sum() - multigammaln(self.df / 2, size)
        trace = jnp.sum(solve_triangular(root, scale_root, lower=True) ** 2)
        return constant - (self.df + size + 1) * jnp.log(jnp.diag(root)).sum() - trace / 2

    def hyperparameters(self) -> np.ndarray:
        return np.append(self.df, symmetric.pack(self.scale))

    def hyperparameter_names(self, terms: Sequence[str]) -> list[str]:
        return ["df", *symmetric.entry_names("scale", terms)]

    def with_hyperparameters(self, vector: Array) -> "InverseWishart":
        return InverseWishart(vector[0], symmetric.unpack(vector[1:]))

    def score(self, draws: np.ndarray) -> np.ndarray:
        log_ratio = np.linalg.slogdet(self.scale / 2)[1] - np.linalg.slogdet(draws)[1]
        in_df = log_ratio - digamma(self._shapes()).sum()
        in_scale = symmetric.entry_traces(self.df * symmetric.inverse(self.scale) - symmetric.inverse(draws))
        return np.column_stack([in_df, in_scale]) / 2

    def fisher(self) -> np.ndarray:
        inverse = symmetric.inverse(self.scale)
        mixed = -symmetric.entry_traces(inverse)[None] / 2
        in_df = polygamma(1, self._shapes()).sum() / 4
        return np.block([[in_df, mixed], [mixed.T, self.df / 2 * symmetric.entry_pair_traces(inverse)]])

    def standardised(self, draws: np.ndarray) -> tuple["InverseWishart", np.ndarray]:
        identity = np.eye(len(self.scale))
        whiten = scipy.linalg.solve_triangular(np.linalg.cholesky(self.scale), identity, lower=True)
        return InverseWishart(self.df, identity), whiten @ draws @ whiten.T

    def describe(self, terms: Sequence[str]) -> dict[str, Any]:
        spherical = np.array_equal(self.scale, self.scale[0, 0] * np.eye(len(self.scale)))
        scale = float(self.scale[0, 0]) if spherical else self.scale.tolist()
        return {"dist": "inverse_wishart", "df": float(self.df), "scale": scale}

    def _shapes(self) -> np.ndarray:
        return (self.df - np.arange(len(self.scale))) / 2
