"""A Metropolis step that weighs many candidates at once, since a batch of densities costs little more than one.

Let q be a Student-t that was fitted to the posterior π, and Q a kernel that keeps q. From the current point, Q gives a
centre, and from that centre the candidates. They and the current point are then exchangeable under q, so one is taken
by the weights π / q (Glatt-Holtz, Holbrook, Krometis and Mondaini, Parallel MCMC algorithms, 2024). With a step of one,
Q is q itself and the draws are nearly independent. A smaller step keeps a chain moving where q fits poorly.
"""

from dataclasses import dataclass, replace

import numpy as np

from distsens.numerics import student_t

LEAST_DF = 6.0
SHORT_SHARE, SHORT_STEP = 0.08, 0.4  # of the moves, which bring a chain back from wherever q is too thin
MOVED_SHARE = 0.5  # that the step is tuned for
PRIOR_DRAWS = 4  # for each dimension: the weight of the last fit beside new draws


@dataclass(frozen=True)
class Proposal:
    mean: np.ndarray
    root: np.ndarray
    candidates: int
    step: float = 1.0

    @property
    def df(self) -> float:
        return max(LEAST_DF, len(self.mean))

    def around(self, points: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Each chain's point and then its candidates, as (1 + candidates, chains, dimensions), and their log q."""
        standard = np.linalg.solve(self.root, (points - self.mean).T).T
        steps = np.where(rng.random((len(points), 1)) < SHORT_SHARE, SHORT_STEP * self.step, self.step)
        centres = self._stepped(standard, steps, 1, rng)[0]
        candidates = self._stepped(centres, steps, self.candidates, rng)
        distances = np.sum(np.concatenate([standard[None], candidates]) ** 2, axis=-1)
        every = np.concatenate([points[None], self.mean + candidates @ self.root.T])
        return every, student_t.log_density(distances, self.df, len(self.mean))

    def refitted(self, points: np.ndarray, moved: float) -> "Proposal":
        """Fitted to the draws of a warm-up, in which this share of the moves was taken."""
        worth = len(points) * moved * self.step**2 / 2
        share = worth / (worth + PRIOR_DRAWS * len(self.mean))
        mean = self.mean + share * (points.mean(axis=0) - self.mean)
        gaps = points - mean
        cov = share * gaps.T @ gaps / len(points) * (1 - 1 / self.df) + (1 - share) * self.root @ self.root.T
        step = min(1.0, self.step * np.exp(1.5 * (moved - MOVED_SHARE)))
        return replace(self, mean=mean, root=np.linalg.cholesky(cov), step=step)

    def _stepped(self, standard: np.ndarray, steps: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws from Q. A t is a normal with a random scale, which is drawn given the point unless the step is one."""
        is_local = steps < 1
        squares = self.df + is_local * np.sum(standard**2, axis=-1, keepdims=True)
        scales = np.sqrt(squares / rng.chisquare(self.df + is_local * len(self.mean), (count, *steps.shape)))
        return np.sqrt(1 - steps**2) * standard + steps * scales * rng.standard_normal((count, *standard.shape))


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
