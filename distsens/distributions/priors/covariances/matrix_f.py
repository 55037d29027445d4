"""The matrix-F prior on a k × k covariance Σ, of Mulder and Pericchi, with its first degrees of freedom fixed at k.

Its density is ∝ |Σ|^−1/2 · |scale + Σ|^−(df + k)/2. It is an inverse Wishart(df, Ψ) whose scale Ψ is Wishart(k, scale),
so it keeps that prior's upper tail and its conjugacy, but lets any combination of the terms have a variance near zero.
For one term, the sd is half-t with `df` degrees of freedom and scale √(scale / df).
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import ClassVar

import numpy as np
import scipy.linalg
from scipy.special import betaincinv, digamma, gammaincinv, gammaln, ndtri, polygamma

from distsens.distributions.priors.covariances.wishart import DfAndScale, standard_wisharts
from distsens.numerics import symmetric
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.trees import pytree
from distsens.numerics.linalg import cholesky, log_diagonal, solve_lower

# The distance between two of these priors has no closed form. Up to this many prior sds a series gives it to about one
# part in a thousand. Beyond, it is an average over fixed quasi-random points, good to a few parts in a hundred.
NEAR = 0.05
POINTS = 2048


@pytree
class MatrixF(DfAndScale):
    dist: ClassVar[str] = "matrix_f"

    @property
    def typical(self) -> Array:
        """A small covariance that it finds likely. Searches start there, to find a mode with little variation."""
        return self.scale / (self.df + len(self.scale) + 1) / 25

    @property
    def tail(self) -> float:
        """The order from which the moments of a variance are infinite."""
        return (self.df - len(self.scale) + 1) / 2

    def log_density(self, value: Array) -> Array:
        size = len(self.scale)
        scale_root, root = cholesky(self.scale), cholesky(value)
        relative = solve_lower(scale_root, root)
        of_sum = log_diagonal(cholesky(np.eye(size) + relative @ relative.mT))
        log_gamma = partial(xp.special.multigammaln, d=size)
        log_beta = log_gamma(self.df / 2) + log_gamma(size / 2) - log_gamma((self.df + size) / 2)
        return -log_beta - size * log_diagonal(scale_root) - log_diagonal(root) - (self.df + size) * of_sum

    def draw(self, size: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        below, above = (standard_wisharts(df, size, rng) for df in (float(self.df), len(self.scale)))
        root = np.linalg.cholesky(self.scale) @ np.linalg.solve(below.mT, above)
        return root @ root.mT

    def score(self, draws: np.ndarray) -> np.ndarray:
        shares = self._shares(draws)
        return self._score(shares, np.linalg.slogdet(shares)[1])

    def fisher(self) -> np.ndarray:
        inverse = symmetric.inverse(self.scale)
        in_df, mixed, of_products, of_traces = self._information(self.df)
        traces = symmetric.entry_traces(inverse)[None]
        in_scale = of_products * symmetric.entry_pair_traces(inverse) + of_traces * traces.T @ traces
        return np.block([[in_df, mixed * traces], [mixed * traces.T, in_scale]])

    def log_densities(self, rows: np.ndarray, draws: np.ndarray) -> np.ndarray:
        size, shares = len(self.scale), self._shares(draws)
        log_dets = _log_dets(shares)
        constant = self._log_beta(self.df) + size / 2 * np.linalg.slogdet(self.scale)[1]
        unchanged = ((self.df + size) * log_dets - _log_dets(draws)) / 2 - constant
        return unchanged + self._log_ratios(rows, shares, log_dets)

    def log_affinities(self, rows: np.ndarray) -> np.ndarray:
        squares = self._squared_lengths(rows)
        affinity_logs, far = -squares / 8, squares > NEAR**2
        if far.any():
            affinities = self._averages(rows[far], lambda log_ratios: np.exp(log_ratios / 2))
            affinity_logs[far] = np.log(np.clip(affinities, 1e-300, 1))
        return affinity_logs

    def divergences(self, rows: np.ndarray) -> np.ndarray:
        """Nearby it is four times the Bhattacharyya distance, less a twelfth of the score's third moment."""
        squares, scores = self._squared_lengths(rows), self._scores_along(rows)
        divergences, far = squares / 2 - np.einsum("rp,rp->r", scores**2, scores) / POINTS / 12, squares > NEAR**2
        if far.any():
            divergences[far] = self._averages(rows[far], np.negative)
        return divergences

    def _shares(self, draws: np.ndarray) -> np.ndarray:
        """(I + Σ)⁻¹ where the scale is the identity. Under the prior it is matrix beta(df / 2, k / 2)."""
        whiten = self._whitener
        if len(whiten) == 1:
            return 1 / (1 + whiten**2 * draws)
        return np.linalg.inv(np.eye(len(whiten)) + whiten @ draws @ whiten.T)

    def _score(self, shares: np.ndarray, log_dets: np.ndarray) -> np.ndarray:
        whiten, total = self._whitener, self.df + len(self.scale)
        in_df = log_dets + (digamma(self._shapes(total)) - digamma(self._shapes(self.df))).sum()
        in_scale = whiten.T @ (self.df * np.eye(len(whiten)) - total * shares) @ whiten
        return np.column_stack([in_df, symmetric.entry_traces(in_scale)]) / 2

    def _log_beta(self, df: Array) -> np.ndarray:
        size = len(self.scale)
        gammas = gammaln(self._shapes(df)) + gammaln(self._shapes(size)) - gammaln(self._shapes(df + size))
        return gammas.sum(axis=-1) + size * (size - 1) / 4 * np.log(np.pi)

    def _information(self, df: Array) -> tuple[np.ndarray, ...]:
        """The Fisher information's factors of d², d tr E (taken twice), tr E² and (tr E)², for a change d in df and E
        in an identity scale."""
        size = len(self.scale)
        total = df + size
        in_df = (polygamma(1, self._shapes(df)) - polygamma(1, self._shapes(total))).sum(axis=-1) / 4
        of_products = total * df * size / (2 * (total - 1) * (total + 2))
        return in_df, -size / (2 * total), of_products, -of_products / total

    def _changes(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's change in df, which is NaN if the row is not valid, and in the scale if that were the identity."""
        whiten = self._whitener
        of_scale = whiten @ (symmetric.unpack(rows[:, 1:]) - self.scale) @ whiten.T
        finite = np.isfinite(of_scale).all(axis=(1, 2))
        smallest = np.linalg.eigvalsh(np.where(finite[:, None, None], of_scale, 0))[:, 0]
        valid = finite & (smallest > -1) & (rows[:, 0] > len(whiten) - 1)
        return np.where(valid, rows[:, 0] - self.df, np.nan), np.where(valid[:, None, None], of_scale, 0)

    def _squared_lengths(self, rows: np.ndarray, along: float = 0.5) -> np.ndarray:
        """Of the steps to the rows, by the Fisher information this far along them. Halfway is right to third order."""
        of_df, of_scale = self._changes(rows)
        relative = np.linalg.solve(np.eye(len(self.scale)) + along * of_scale, of_scale)
        traces, products = np.einsum("rii->r", relative), np.einsum("rij,rji->r", relative, relative)
        in_df, mixed, of_products, of_traces = self._information(self.df + along * of_df)
        return in_df * of_df**2 + 2 * mixed * of_df * traces + of_products * products + of_traces * traces**2

    def _log_ratios(self, rows: np.ndarray, shares: np.ndarray, log_dets: np.ndarray) -> np.ndarray:
        """Of each row's density to this one's, at the draws that have these `_shares` with these log determinants."""
        of_df, of_scale = self._changes(rows)
        # The determinants need span only the terms whose entries of the scale changed, which are often one or two.
        moved = (symmetric.unpack(rows[:, 1:]) != self.scale).any(axis=(0, 1))
        span = scipy.linalg.qr(self._whitener[:, moved], mode="economic")[0]
        of_scale, shares = span.T @ of_scale @ span, span.T @ shares @ span
        identity, df = np.eye(moved.sum()), self.df + of_df
        if len(identity) == 1:
            of_sums = np.log1p(of_scale[:, 0] * shares[:, 0, 0])
        else:
            of_sums = np.array([np.linalg.slogdet(identity + change @ shares)[1] for change in of_scale])
        constant = self._log_beta(self.df) - self._log_beta(df) + df / 2 * np.linalg.slogdet(identity + of_scale)[1]
        return constant[:, None] + (of_df[:, None] * log_dets - (df[:, None] + len(self.scale)) * of_sums) / 2

    def _scores_along(self, rows: np.ndarray) -> np.ndarray:
        """The linear part of each row's log ratio, at the fixed points."""
        of_df, of_scale = self._changes(rows)
        return np.column_stack([of_df, symmetric.pack(of_scale)]) @ _points(float(self.df), len(self.scale))[2].T

    def _averages(self, rows: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The prior mean of a function of the log ratio. The score and its square, whose means are known, are control
        variates."""
        shares, log_dets, _ = _points(float(self.df), len(self.scale))
        values, scores = function(self._log_ratios(rows, shares, log_dets)), self._scores_along(rows)
        scores = scores / np.sqrt(self._squared_lengths(rows, along=0.0))[:, None]
        controls = np.stack([np.ones_like(scores), scores, scores**2 - 1], axis=1)
        return np.linalg.solve(controls @ controls.mT, controls @ values[..., None])[:, 0, 0]


@lru_cache(16)
def _points(df: float, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The shares, their log determinants and the scores at evenly spread draws of the prior with an identity scale."""
    if size == 1:  # quantiles are more even than Sobol's points, whose import would be a fifth of a small fit
        root = np.sqrt(betaincinv(df / 2, 1 / 2, (np.arange(POINTS) + 0.5) / POINTS))[:, None, None]
    else:
        root = _roots_of_shares(df, size)
    shares, log_dets = root @ root.mT, 2 * np.log(np.maximum(np.diagonal(root, axis1=1, axis2=2), 1e-300)).sum(axis=1)
    return shares, log_dets, MatrixF(df, np.eye(size))._score(shares, log_dets)


def _roots_of_shares(df: float, size: int) -> np.ndarray:
    """As in `draw`, but by inverse CDF at Sobol's points."""
    from scipy.stats import qmc

    # The last axes are those of two Bartlett factors.
    uniforms = symmetric.unpack(qmc.Sobol(size * (size + 1), bits=52, rng=0).random(POINTS).reshape(POINTS, 2, -1))
    shapes = (np.array([[df], [size]]) - np.arange(size)) / 2
    diagonals = np.sqrt(2 * gammaincinv(shapes, np.diagonal(uniforms, axis1=2, axis2=3)))
    below, above = (np.tril(ndtri(uniforms), -1) + diagonals[..., None] * np.eye(size)).swapaxes(0, 1)
    # The shares come without inverting a draw, which may be of any size when df is small.
    return np.linalg.solve(np.linalg.cholesky(below @ below.mT + above @ above.mT), below)


def _log_dets(matrices: np.ndarray) -> np.ndarray:
    """LAPACK would be called once for each matrix, even if that is a single number."""
    return np.log(matrices[:, 0, 0]) if matrices.shape[-1] == 1 else np.linalg.slogdet(matrices)[1]
