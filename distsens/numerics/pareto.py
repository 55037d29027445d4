"""The generalised Pareto distribution of a tail, in which P(excess > x) = (1 + k x/σ)^(−1/k).

The estimate is that of Zhang and Stephens (2009). The tests hold it to ArviZ, which fits only one tail at a time.
"""

import math

import numpy as np

CELLS_IN_CACHE = 50_000
FACTORS = 8  # that are multiplied for each log. More could overflow


@np.errstate(all="ignore")
def generalised_pareto(excesses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shape and scale of each sorted row, after Zhang and Stephens (2009). The shape is infinite if none fits."""
    count = excesses.shape[1]
    largest = excesses[:, -1:]
    points = 30 + int(math.sqrt(count))
    relative = excesses / largest
    quartile = relative[:, int(count / 4 + 0.5) - 1, None]
    grid = 1 + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    factors = np.pad(relative, [(0, 0), (0, -count % FACTORS)]).reshape(len(relative), FACTORS, -1)

    def shapes_at(rates: np.ndarray) -> np.ndarray:
        """The mean of log(1 − rate x). Most of the time goes here, and a product is far quicker than a log."""
        return np.log(np.prod(1 - rates[..., None, None] * factors, axis=-2)).sum(axis=-1) / count

    pieces = np.array_split(grid.T, min(points, 1 + points * factors.size // CELLS_IN_CACHE))
    shapes = np.concatenate([shapes_at(rates) for rates in pieces]).T
    profile = count * (np.log(-grid / shapes) - shapes)
    shares = np.exp(profile - profile.max(axis=1, keepdims=True))
    rate = np.sum(grid * shares, axis=1) / shares.sum(axis=1)
    k = np.log1p(-rate[:, None] * relative).mean(axis=1)
    scale = -k / rate * largest[:, 0]
    return np.where(np.isfinite(k), (count * k + 5) / (count + 10), np.inf), scale  # drawn a little towards 0.5
