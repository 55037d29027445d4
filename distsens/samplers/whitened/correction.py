"""A shift, a stretch and a bend for each whitened coordinate, which take out what a normal approximation leaves.

Rows that are not normal skew each unit's effect a little, and over thousands of units that is what limits the step. If
the gradient of the log density in a coordinate is −z + r₀ + r₁z + r₂z², then to first order x is standard normal for

    z = x + r₀ + r₁x/2 + r₂(x² + 2)/3.

The r come from regressing the gradients on the draws. Little else is in those, so a hundred draws are enough.
"""

import numpy as np

from distsens.samplers.whitened.metric import MOST_BEND, Metric

REACH = 3.0  # in sds, over which a bend is nearly a parabola
MOST_SHIFT, MOST_LOG_STRETCH = 1.0, 0.3


def no_correction(size: int) -> Metric:
    return Metric(np.zeros(size), np.ones(size), None, np.zeros(size), REACH)


def residual_sums(draws: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """For each coordinate, the products of 1, z, z² and the gradient plus z. The chains are on the last axis."""
    columns = np.stack([np.ones_like(draws), draws, draws**2, gradients + draws], axis=1)
    return columns @ columns.mT


def fitted_correction(sums: np.ndarray) -> Metric:
    """Each coefficient is believed as far as it is beyond its noise."""
    inverses = np.linalg.inv(sums[:, :3, :3] + 1e-6 * np.eye(3))
    fitted = np.sum(inverses * sums[:, None, :3, 3], axis=-1)
    variances = (sums[:, 3, 3] - np.sum(fitted * sums[:, :3, 3], axis=-1)) / np.maximum(sums[:, 0, 0] - 3, 1)
    noise = np.abs(variances[:, None] * np.diagonal(inverses, axis1=1, axis2=2))
    constant, linear, quadratic = np.nan_to_num(fitted**3 / (fitted**2 + 2 * noise + 1e-300)).T
    bend = np.clip(2 * REACH * quadratic / 3, -MOST_BEND, MOST_BEND)
    centre = np.clip(constant + quadratic - bend / (2 * REACH), -MOST_SHIFT, MOST_SHIFT)
    return Metric(centre, np.exp(np.clip(linear / 2, -MOST_LOG_STRETCH, MOST_LOG_STRETCH)), None, bend, REACH)
