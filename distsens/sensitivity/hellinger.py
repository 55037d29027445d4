"""Hellinger sensitivity as ε → 0: how far the posterior moves for each unit that one prior moves.

With the score whitened by the Fisher information, the sensitivity in a direction is the score's posterior sd
in it. The value does not depend on how the prior is parametrised, and is 1 when there are no data.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from distsens.numerics.streams import Stream
from distsens.priors.base import Prior
from distsens.sampling.draws import Draws

# For a normal mean the square of the sensitivity is the prior's share of the posterior precision: these
# bounds are a tenth and a half of it.
INFORMS, HANGS = 0.3, 0.7
DIRECTIONS = 4000


@dataclass(frozen=True)
class Robustness:
    worst: float
    median: float
    least: float
    se: float  # of the worst case
    parameter: int  # the one whose mean can be moved most
    shift: float  # that move, in posterior sds for each prior sd
    shift_se: float

    @property
    def verdict(self) -> str:
        return "hangs" if self.worst >= HANGS else "informs" if self.worst >= INFORMS else "data_dominate"


def robustness(prior: Prior, prior_draws: np.ndarray, draws: Draws) -> Robustness:
    """`prior_draws` are the posterior draws of what this prior is on."""
    standard, standard_draws = prior.standardised(prior_draws)
    root = np.linalg.cholesky(standard.fisher())
    scores = scipy.linalg.solve_triangular(root, standard.score(standard_draws).T, lower=True).T
    scores -= scores.mean(axis=0)
    variances, axes = np.linalg.eigh(scores.T @ scores / (len(scores) - 1))
    sensitivities = np.sqrt(np.maximum(variances, 0))
    worst = sensitivities[-1]
    se = draws.standard_error((scores @ axes[:, -1]) ** 2) / (2 * worst)
    squares = Stream(0).generator().standard_normal((DIRECTIONS, len(variances))) ** 2
    median = np.sqrt(np.median(squares @ sensitivities**2 / squares.sum(axis=1)))
    return Robustness(worst, median, sensitivities[0], float(se), *_largest_shift(scores, draws))


def _largest_shift(scores: np.ndarray, draws: Draws) -> tuple[int, float, float]:
    """The largest √(d′F⁻¹d) ÷ posterior sd over the parameters, and its error."""
    standard = (draws.values - draws.values.mean(axis=0)) / draws.values.std(axis=0)
    slopes = standard.T @ scores / len(scores)
    # Noise only ever lengthens a vector, so its expected square is taken off.
    noise = np.array([np.sum(draws.standard_error(column[:, None] * scores) ** 2) for column in standard.T])
    squares = np.sum(slopes**2, axis=1) - noise
    moved = int(np.argmax(squares))
    along = scores @ slopes[moved] / np.linalg.norm(slopes[moved])
    return moved, float(np.sqrt(max(squares[moved], 0))), float(draws.standard_error(standard[:, moved] * along))
