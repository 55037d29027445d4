"""Hellinger sensitivity as ε → 0: how far the posterior moves for each unit that one prior moves.

With the score whitened by the Fisher information, the sensitivity in a direction is the score's posterior sd
in it. The value does not depend on how the prior is parametrised, and is 1 when there are no data.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.linalg

from distsens.distributions.priors.base import Prior
from distsens.numerics.draws import Draws
from distsens.numerics.streams import Stream

CELLS_AT_ONCE = 20_000  # quantities times hyperparameters
# For a normal mean the square of the sensitivity is the prior's share of the posterior precision: these
# bounds are a tenth and a half of it.
INFORMS, HANGS = 0.3, 0.7
DIRECTIONS = 4000
FOLDS = 5
CANDIDATES = 5  # parameters that seem to move most, whose noise is then measured


@dataclass(frozen=True)
class Robustness:
    worst: float
    median: float
    least: float
    se: float  # of the worst case
    unadjusted: float  # the worst case in the direction that all the draws choose
    parameter: int  # the one whose mean can be moved most
    shift: float  # that move, in posterior sds for each prior sd
    shift_se: float

    @property
    def verdict(self) -> str:
        return "data_dominate" if self.worst < INFORMS else "informs" if self.worst < HANGS else "hangs"  # NaN too


def robustness(prior: Prior, prior_draws: np.ndarray, draws: Draws) -> Robustness:
    """`prior_draws` are the posterior draws of what this prior is on."""
    standard, standard_draws = prior.standardised(prior_draws)
    return robustness_from_scores(standard.score(standard_draws), standard.fisher(), draws)


def robustness_from_scores(scores: np.ndarray, fisher: np.ndarray, draws: Draws, copies: int = 1) -> Robustness:
    """For a prior that stands on each of several units, `scores` are summed over those `copies`."""
    scores = whitened_scores(scores, fisher)
    shift = _largest_shift(scores, draws)
    scores = scores / np.sqrt(copies)
    scatter = scores.T @ scores
    variances = np.maximum(np.linalg.eigvalsh(scatter / len(scores)), 0)
    # The extremes of many close eigenvalues are mostly noise. So each part of the draws is measured in the
    # directions that the other parts choose. That errs inward, and the plain estimate outward.
    parts = np.array_split(scores, FOLDS)
    along = np.vstack([part @ np.linalg.eigh(scatter - part.T @ part)[1][:, [0, -1]] for part in parts])
    least, worst = np.sort(np.sqrt(np.mean(along**2, axis=0)))
    se = np.hypot(draws.standard_error(along[:, 1] ** 2) / (2 * worst), (np.sqrt(variances[-1]) - worst) / 2)
    median = np.sqrt(np.median(_squared_directions(len(variances)) @ variances))
    return Robustness(worst, np.clip(median, least, worst), least, float(se), np.sqrt(variances[-1]), *shift)


@lru_cache(8)
def _squared_directions(size: int) -> np.ndarray:
    """The squared entries of random unit vectors."""
    squares = Stream(0).generator().standard_normal((DIRECTIONS, size)) ** 2
    return squares / squares.sum(axis=1, keepdims=True)


def whitened_scores(scores: np.ndarray, fisher: np.ndarray) -> np.ndarray:
    return scipy.linalg.solve_triangular(np.linalg.cholesky(fisher), (scores - scores.mean(axis=0)).T, lower=True).T


def squared_shifts(scores: np.ndarray, standard: np.ndarray, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """For each standardised quantity, d′F⁻¹d from whitened scores; and the standard error of its square root."""
    slopes, batched_scores = standard.T @ scores / len(scores), draws.batched(scores)
    # Noise only ever lengthens a vector, so its expected square is taken off.
    pieces = np.array_split(standard, min(len(slopes), 1 + slopes.size // CELLS_AT_ONCE), axis=1)
    noise = [draws.batch_error(draws.batched(piece).mT @ batched_scores / batched_scores.shape[1]) for piece in pieces]
    lengths = np.linalg.norm(slopes, axis=1)
    along = scores @ slopes.T / np.maximum(lengths, 1e-300)
    return lengths**2 - np.sum(np.vstack(noise) ** 2, axis=1), draws.standard_error(standard * along)


def _largest_shift(scores: np.ndarray, draws: Draws) -> tuple[int, float, float]:
    """The parameter that moves most, by how many posterior sds, and the error of that."""
    lengths = np.linalg.norm(scores.T @ draws.standard, axis=0)
    candidates = np.argsort(-lengths, kind="stable")[:CANDIDATES]
    squares, errors = squared_shifts(scores, draws.standard[:, candidates], draws)
    moved = int(np.argmax(squares))
    return int(candidates[moved]), float(np.sqrt(max(squares[moved], 0))), float(errors[moved])
