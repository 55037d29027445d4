"""The generalised Pareto distribution of a tail, in which P(excess > x) = (1 + k x/σ)^(−1/k).

The estimate is that of Zhang and Stephens (2009). The tests hold it to ArviZ, which fits only one tail at a time.
"""

import math

import numpy as np


@np.errstate(all="ignore")
def generalised_pareto(excesses: np.ndarray, precision: type = np.float64) -> tuple[np.ndarray, np.ndarray]:
    """The shape and scale of each sorted row, after Zhang and Stephens (2009). The shape is infinite if none fits."""
    count = excesses.shape[1]
    largest = excesses[:, -1:]
    points = 30 + int(math.sqrt(count))
    relative = excesses / largest
    quartile = relative[:, int(count / 4 + 0.5) - 1, None]
    grid = 1 + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    # Most of the time goes here. Single precision halves it, and moves k by under 1e-4.
    coarse = relative.astype(precision)
    shapes = np.column_stack([np.log1p(coarse * -rate[:, None]).mean(axis=1) for rate in grid.T.astype(precision)])
    profile = count * (np.log(-grid / shapes) - shapes)
    shares = np.exp(profile - profile.max(axis=1, keepdims=True))
    rate = np.sum(grid * shares, axis=1) / shares.sum(axis=1)
    k = np.log1p(-rate[:, None] * relative).mean(axis=1)
    scale = -k / rate * largest[:, 0]
    return np.where(np.isfinite(k), (count * k + 5) / (count + 10), np.inf), scale  # drawn a little towards 0.5
