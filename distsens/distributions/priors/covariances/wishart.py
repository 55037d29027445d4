"""Wishart priors on a k × k matrix Σ.

The Wishart has mean df · scale. The inverse Wishart has density ∝ |Σ|^−(df + k + 1)/2 · exp(−tr(scale Σ⁻¹)/2).
Each is written through the matrix X that has a Wishart distribution, and its rate: the inverse of X's scale.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
import scipy.linalg
from scipy.special import digamma, gammaln, polygamma

from distsens.numerics import symmetric
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.trees import pytree
from distsens.numerics.linalg import cholesky, log_diagonal, solve_lower


@pytree
class DfAndScale:
    """A prior on a covariance with degrees of freedom and a scale matrix. It follows linear changes of the terms."""

    df: Array
    scale: Array
    dist: ClassVar[str]
    proper: ClassVar[bool] = True

    def hyperparameters(self) -> np.ndarray:
        return np.append(self.df, symmetric.pack(self.scale))

    def hyperparameter_names(self, terms: Sequence[str]) -> list[str]:
        return ["df", *symmetric.entry_names("scale", terms)]

    def positive(self) -> np.ndarray:
        return np.append(1, symmetric.pack(np.eye(len(self.scale)))) > 0

    def with_hyperparameters(self, vector: Array) -> Self:
        return type(self)(vector[0], symmetric.unpack(vector[1:]))

    def standardised(self, draws: np.ndarray) -> tuple[Self, np.ndarray]:
        whiten = self._whitener
        return type(self)(self.df, np.eye(len(whiten))), whiten @ draws @ whiten.T

    def restored(self, rows: np.ndarray) -> np.ndarray:
        root = np.linalg.cholesky(self.scale)
        return np.hstack([rows[:, :1], symmetric.pack(root @ symmetric.unpack(rows[:, 1:]) @ root.T)])

    def describe(self, terms: Sequence[str]) -> dict[str, Any]:
        spherical = np.array_equal(self.scale, self.scale[0, 0] * np.eye(len(self.scale)))
        scale = float(self.scale[0, 0]) if spherical else self.scale.tolist()
        return {"dist": self.dist, "df": float(self.df), "scale": scale}

    def _shapes(self, df: Array) -> np.ndarray:
        return (np.asarray(df)[..., None] - np.arange(len(self.scale))) / 2

    @property
    def _whitener(self) -> np.ndarray:
        return scipy.linalg.solve_triangular(np.linalg.cholesky(self.scale), np.eye(len(self.scale)), lower=True)


@pytree
class _Wisharts(DfAndScale):
    sign: ClassVar[int]  # X is Σ to this power, and its rate is the scale to the opposite

    def log_density(self, value: Array) -> Array:
        size = len(self.scale)
        roots = cholesky(value), cholesky(self.scale)
        of_value, of_scale = map(log_diagonal, roots)
        divisor, dividend = roots[::-1] if self.sign > 0 else roots
        trace = xp.sum(solve_lower(divisor, dividend) ** 2, axis=(-2, -1))
        constant = self.df * size * np.log(2) / 2 + xp.special.multigammaln(self.df / 2, size)
        return self.sign * self.df * (of_value - of_scale) - (size + 1) * of_value - trace / 2 - constant

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        standard = standard_wisharts(float(self.df), size, rng)
        root = np.linalg.cholesky(self.scale) @ (standard if self.sign > 0 else np.linalg.inv(standard).mT)
        return root @ root.mT

    def score(self, draws: np.ndarray) -> np.ndarray:
        inverse = symmetric.inverse(self.scale)
        log_ratio = self.sign * (np.linalg.slogdet(draws)[1] - np.linalg.slogdet(self.scale)[1])
        in_df = log_ratio - (np.log(2) + digamma(self._shapes(self.df))).sum()
        pull = inverse @ draws @ inverse if self.sign > 0 else symmetric.inverse(draws)
        return np.column_stack([in_df, self.sign * symmetric.entry_traces(pull - self.df * inverse)]) / 2

    def fisher(self) -> np.ndarray:
        inverse = symmetric.inverse(self.scale)
        mixed = self.sign * symmetric.entry_traces(inverse)[None] / 2
        in_df = polygamma(1, self._shapes(self.df)).sum() / 4
        return np.block([[in_df, mixed], [mixed.T, self.df / 2 * symmetric.entry_pair_traces(inverse)]])

    def log_densities(self, rows: np.ndarray, draws: np.ndarray) -> np.ndarray:
        df, rates = self._natural(rows)
        wisharts = draws if self.sign > 0 else symmetric.inverse(draws)
        powers = (self.sign * df - len(self.scale) - 1)[:, None] * np.linalg.slogdet(draws)[1]
        traces = rates.reshape(len(rows), -1) @ wisharts.reshape(len(draws), -1).T
        return (powers - traces) / 2 - self._log_normaliser(df, rates)[:, None]

    def log_affinities(self, rows: np.ndarray) -> np.ndarray:
        this, others = self._natural(self.hyperparameters()[None]), self._natural(rows)
        between = self._log_normaliser((this[0] + others[0]) / 2, (this[1] + others[1]) / 2)
        return between - (self._log_normaliser(*this) + self._log_normaliser(*others)) / 2

    def divergences(self, rows: np.ndarray) -> np.ndarray:
        this, others = self._natural(self.hyperparameters()[None]), self._natural(rows)
        mean_log_det = (np.log(2) + digamma(self._shapes(self.df))).sum() - np.linalg.slogdet(this[1])[1]
        traces = self.df * np.sum((others[1] - this[1]) * symmetric.inverse(this[1]), axis=(1, 2))
        of_normalisers = self._log_normaliser(*others) - self._log_normaliser(*this)
        return of_normalisers + ((self.df - others[0]) * mean_log_det + traces) / 2

    def _natural(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The degrees of freedom and rate matrix of each row. The former is NaN where a row is not valid."""
        roots, log_dets = symmetric.roots(symmetric.unpack(rows[:, 1:]))
        roots = np.linalg.inv(roots).mT if self.sign > 0 else roots
        valid = (rows[:, 0] > len(self.scale) - 1) & np.isfinite(log_dets)
        return np.where(valid, rows[:, 0], np.nan), roots @ roots.mT

    def _log_normaliser(self, df: np.ndarray, rates: np.ndarray) -> np.ndarray:
        size = len(self.scale)
        of_df = gammaln(self._shapes(df)).sum(axis=1) + size * (size - 1) / 4 * np.log(np.pi)
        return of_df - df / 2 * np.linalg.slogdet(rates / 2)[1]


def standard_wisharts(df: float, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Cholesky factors of Wishart matrices with an identity scale, by Bartlett's decomposition."""
    diagonals = np.sqrt(np.maximum(rng.chisquare(df - np.arange(size[-1]), size[:-1]), 1e-150))
    return np.tril(rng.standard_normal(size), -1) + diagonals[..., None] * np.eye(size[-1])


@pytree
class Wishart(_Wisharts):
    dist, sign = "wishart", 1
    tail: ClassVar[float] = np.inf

    @property
    def typical(self) -> Array:
        return self.df * self.scale


@pytree
class InverseWishart(_Wisharts):
    dist, sign = "inverse_wishart", -1

    @property
    def typical(self) -> Array:
        return self.scale / (self.df + len(self.scale) + 1)

    @property
    def tail(self) -> float:
        """The order from which the moments of a variance are infinite."""
        return (self.df - len(self.scale) + 1) / 2
