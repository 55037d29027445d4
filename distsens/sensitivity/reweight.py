"""The posterior under another prior, from the draws at hand, and whether they can show it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax

from distsens.numerics.checks.tails import pareto_k
from distsens.numerics.checks.verdict import LEAST_ESS, USELESS_ESS
from distsens.numerics.draws import Draws

# Stricter than is usual: draws that missed a heavy tail show too small a k, and those are the ones that would pass.
FINITE_VARIANCE_K = 0.5
NEARLY_EVEN = 2.0  # Pareto k sees only a tail's shape, which means nothing while no weight is this many times the mean


@dataclass(frozen=True)
class Weights:
    shares: np.ndarray
    pareto_k: float
    ess: float  # with the draws' own autocorrelation

    @property
    def fault(self) -> str | None:
        """Why the weights cannot be trusted."""
        shares, needed = self.shares, USELESS_ESS
        if not shares.max() * len(shares) < NEARLY_EVEN:
            if not self.pareto_k < FINITE_VARIANCE_K:
                return f"Pareto k of the weights is {self.pareto_k:.2f}, and must be under {FINITE_VARIANCE_K}."
            if self.pareto_k > 0:  # else the weights are bounded
                needed = LEAST_ESS
                # The scale of a gamma fitted to the log weights is k again, but is seen in their bulk too.
                logs = np.log(shares[shares > 0])
                if np.ptp(logs) and np.mean((logs - logs.mean()) ** 3) > 2 * logs.var() * FINITE_VARIANCE_K:
                    return "The new posterior reaches further than the draws do."
        if not self.ess >= needed:
            return f"The weights leave {self.ess:.0f} effective draws, and {needed} are needed."
        return None


def weigh(log_ratios: np.ndarray, draws: Draws) -> Weights:
    shares = softmax(np.where(np.isnan(log_ratios), -np.inf, log_ratios))
    independent = min(1.0, float(np.median(draws.ess)) / len(shares))
    return Weights(shares, pareto_k(shares / shares.max()), independent / (shares @ shares))


def log_mean_weight(log_ratios: np.ndarray, draws: Draws) -> tuple[float, float]:
    """With its standard error. For the ratio of two proper priors, it is the change in the log evidence."""
    log_ratios = np.where(np.isnan(log_ratios), -np.inf, log_ratios)
    change = logsumexp(log_ratios) - np.log(len(log_ratios))
    return float(change), float(draws.standard_error(np.exp(log_ratios - change)))
