"""The prior of cutpoints is a vector's prior, given that the vector ascends. This is its normalising constant."""

from typing import Any

import numpy as np
import scipy

from distsens.distributions.priors.elementwise import Elementwise


def log_chance_of_order(prior: Any) -> float:
    """The log of the chance that a draw from the prior of a vector ascends."""
    means, size = prior.mean, len(prior.mean)
    if size == 1:
        return 0.0
    if not isinstance(prior, Elementwise):
        gaps = np.diff(np.eye(size), axis=0)
        root = gaps @ np.linalg.inv(prior.whiten(np.eye(size)))
        normal = scipy.stats.multivariate_normal(gaps @ prior.mean, root @ root.T, seed=0)
        return float(np.log(max(normal.cdf(np.full(size - 1, np.inf), lower_limit=np.zeros(size - 1)), 1e-300)))
    spreads = np.asarray(getattr(prior, prior.keys()[-1]))
    steps = np.sinh(np.linspace(-16, 16, 20_001))
    grid = np.unique([mean + spread * steps for mean, spread in set(zip(means, spreads, strict=True))])
    below, total = np.ones(len(grid)), 0.0  # the chance that the entries so far ascend and are below each point
    for position in range(size):
        density = np.exp(prior.entry(position).log_pdf(grid))
        below = np.append(0, np.cumsum(np.convolve(below * density, [0.5, 0.5], "valid") * np.diff(grid)))
        chance = max(below[-1], 1e-300)
        below, total = below / chance, total + np.log(chance)
    return float(total)
