"""The posterior under another prior, from the draws at hand, and whether they can show it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from distsens.diagnostics.tails import LARGEST_K, pareto_k
from distsens.diagnostics.verdict import USELESS_ESS
from distsens.sampling.draws import Draws

NEARLY_EVEN = 2.0  # Pareto k sees only a tail's shape, which means nothing while no weight is this many times the mean


@dataclass(frozen=True)
class Weights:
    shares: np.ndarray
    pareto_k: float
    ess: float  # with the draws' own autocorrelation

    @property
    def fault(self) -> str | None:
        """Why the weights cannot be trusted."""
        bound = min(LARGEST_K, 1 - 1 / np.log10(len(self.shares)))
        if not (self.pareto_k < bound or self.shares.max() * len(self.shares) < NEARLY_EVEN):
            return f"Pareto k of the weights is {self.pareto_k:.2f}, and must be under {bound:.2g}."
        if not self.ess >= USELESS_ESS:
            return f"The weights leave {self.ess:.0f} effective draws, and {USELESS_ESS} are needed."
        return None


def weigh(log_ratios: np.ndarray, draws: Draws) -> Weights:
    shares = softmax(np.where(np.isnan(log_ratios), -np.inf, log_ratios))
    independent = min(1.0, float(np.median(draws.ess)) / len(shares))
    return Weights(shares, pareto_k(shares / shares.max()), independent / (shares @ shares))


def reweighted(weights: Weights, draws: Draws) -> dict[str, np.ndarray]:
    """Means with their errors, sds and quantiles."""
    shares, values = weights.shares, draws.values
    mean = shares @ values
    gaps = values - mean
    quantiles = np.quantile(values, [0.05, 0.5, 0.95], axis=0, weights=shares, method="inverted_cdf")
    found = {"mean": mean, "sd": np.sqrt(shares @ gaps**2 / (1 - shares @ shares))}
    found["mcse"] = draws.standard_error(len(shares) * shares[:, None] * gaps)
    return found | dict(zip(["q05", "q50", "q95"], quantiles, strict=True))
