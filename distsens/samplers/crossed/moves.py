"""A Metropolis step that weighs many candidates at once, since a batch of densities costs little more than one.

Most moves draw their candidates from a density q that was fitted to the posterior π, and choose among those and the
current point by the weights π / q. That gives nearly independent draws, but would stick wherever q is too thin. So the
other moves walk: a random step in a few directions gives a centre, and steps from that give the candidates, whose
weights are π alone (Tjelmeland, Using all Metropolis–Hastings proposals to estimate mean values, 2004).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import log_softmax

from distsens.samplers.threshold import refit
from distsens.samplers.threshold.proposals import Mixture, StudentT

LEAST_DF = 8
REACH = 2.5  # in sds, past which each coordinate's tail is stretched: the log of an sd that may be zero has a long one
WALKS_A_DIMENSION, MOST_WALKS = 0.035, 0.7  # as shares of the moves
WALKED_DIRECTIONS, STRIDE = 4, 1.0
MOVED_SHARE = 0.6  # below which more of the moves become walks
WEAKLY_KNOWN = 0.25  # the posterior sd of a log
SHARPENING_ROUNDS, CANDIDATES_A_ROUND = 3, 600
PLAIN_SHARE = 0.2  # of a sharpened proposal, since the other effects move each chain's posterior about
PRIOR_DRAWS = 4  # for each dimension: the weight of the last fit beside new draws


@dataclass(frozen=True)
class Proposal:
    """A point is mean + reach · sinh(root · z). Under q, z is from a mixture of Student-t's, and a walk moves z too."""

    mean: np.ndarray
    reach: np.ndarray
    root: np.ndarray
    candidates: int
    walks: float
    mixture: Mixture

    @classmethod
    def like(cls, mean: np.ndarray, cov: np.ndarray, candidates: int, walks: float = 0.0) -> "Proposal":
        reach = REACH * np.sqrt(np.diag(cov))
        walks = min(max(walks, WALKS_A_DIMENSION * len(mean)), MOST_WALKS)
        standard = StudentT(np.zeros(len(mean)), np.eye(len(mean)), LEAST_DF + 2 * len(mean))
        mixture = Mixture(np.ones(1), [standard])
        return cls(mean, reach, np.linalg.cholesky(cov) / reach[:, None], candidates, walks, mixture)

    def around(self, points: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Each chain's point and then its candidates, as (1 + candidates, chains, dimensions), and what to take off
        their log densities for their weights."""
        chains, size = points.shape
        current = np.linalg.solve(self.root, np.arcsinh((points - self.mean) / self.reach).T).T
        strides = STRIDE * (rng.random(points.shape) < WALKED_DIRECTIONS / size)
        steps = strides * rng.standard_normal((1 + self.candidates, chains, size))
        is_walk = np.less(rng.random(chains), self.walks)
        fresh, of_fresh = self.mixture.draw(self.candidates * chains, rng)
        candidates = np.where(is_walk[:, None], current + steps[0] + steps[1:], fresh.reshape(-1, chains, size))
        standard = np.concatenate([current[None], candidates])
        log_proposal = np.where(is_walk, 0, np.append(self.mixture.log_density(current), of_fresh).reshape(-1, chains))
        every, log_jacobian = self._stretched(standard)
        return np.concatenate([points[None], every[1:]]), log_proposal - log_jacobian

    def sharpened(
        self, log_densities: Callable[[np.ndarray], np.ndarray], chains: int, rng: np.random.Generator
    ) -> Self:
        """Adds components that are fitted to weighted candidates, if the data say little of some variance.

        Its correlations are then free where it is small and not elsewhere, and no one Student-t follows that funnel.
        `log_densities` takes the chains in turn, and each has its own constant.
        """
        if self.reach.max() < REACH * WEAKLY_KNOWN:
            return self
        mixture = self.mixture
        used: list[Mixture] = []
        standard = np.zeros((0, len(self.mean)))
        targets = np.zeros(0)
        for _ in range(SHARPENING_ROUNDS):
            used.append(refit.guarded(mixture))
            fresh = used[-1].draw(chains * math.ceil(CANDIDATES_A_ROUND / chains), rng)[0]
            points, log_jacobian = self._stretched(fresh)
            standard = np.vstack([standard, fresh])
            targets = np.append(targets, log_densities(points) + log_jacobian)
            by_chain = refit.pooled_log_weights(used, standard, targets).reshape(-1, chains)
            log_weights = log_softmax(by_chain, axis=0).ravel()
            mixture = refit.refit(mixture, standard, log_weights, grow=True)
        fitted = refit.guarded(refit.with_tails(mixture, standard, log_weights))
        shares = np.append(PLAIN_SHARE, (1 - PLAIN_SHARE) * fitted.shares)
        return replace(self, mixture=Mixture(shares, [*self.mixture.components, *fitted.components]))

    def _stretched(self, standard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points, and their log Jacobian up to a constant."""
        angles = standard @ self.root.T
        with np.errstate(over="ignore"):
            return self.mean + self.reach * np.sinh(angles), np.logaddexp(angles, -angles).sum(axis=-1)

    def refitted(self, points: np.ndarray, moved: float) -> "Proposal":
        """Fitted to the draws of a warm-up, in which this share of the moves was taken."""
        worth = len(points) * moved / 2
        share = worth / (worth + PRIOR_DRAWS * len(self.mean))
        middle = share * np.arcsinh((points - self.mean) / self.reach).mean(axis=0)
        mean = self.mean + self.reach * np.sinh(middle)
        gaps = self.reach * np.arcsinh((points - mean) / self.reach)
        last = self.reach[:, None] * self.root
        cov = share * gaps.T @ gaps / len(points) + (1 - share) * last @ last.T
        return self.like(mean, cov, self.candidates, self.walks + MOVED_SHARE - moved)


def chosen(log_weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each column, the row that its chain takes, where the first is its current point.

    A candidate is proposed by its weight and then accepted or not, which stays put less often than a choice among all
    (Liu, Peskun's theorem and a modified discrete-state Gibbs sampler, 1996).
    """
    with np.errstate(invalid="ignore"):
        weights = np.exp(log_weights - log_weights.max(axis=0))
    proposed = 1 + np.argmax(log_weights[1:] + rng.gumbel(size=weights[1:].shape), axis=0)
    of_others = np.sum(weights, axis=0, where=np.arange(len(weights))[:, None] != proposed)
    return np.where(rng.random(len(proposed)) * of_others < weights[1:].sum(axis=0), proposed, 0)
