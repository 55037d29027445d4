"""Responses on which least squares finds the right scales, for the families where the raw one would mislead it."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_ndtr

from distsens.data.design import Design
from distsens.models.families import Tobit
from distsens.models.scales import pseudo_inverse
from distsens.models.unit_summaries import triangle

RIDGE = 0.01  # keeps the fit finite when a column separates the censored rows


def without_outliers(design: Design) -> Design:
    """The response drawn in to a fit of least absolute residuals, so that an outlier sets no scale."""
    columns, target = design.fixed.values, design.response - design.offset
    weights = np.ones(len(target))
    for _ in range(20):
        root = triangle(weights[:, None] * np.column_stack([columns, target]))
        residuals = target - columns @ (pseudo_inverse(root[:-1, :-1]) @ root[:-1, -1])
        typical = np.quantile(np.abs(residuals), 0.6) or np.abs(residuals).mean() or 1.0
        weights = np.maximum(np.abs(residuals) / typical, 1) ** -0.5
    return replace(design, response=design.response - residuals + np.clip(residuals, -4 * typical, 4 * typical))


def uncensored(design: Design, family: Tobit) -> tuple[Design, float]:
    """The latent response's mean at the maximum likelihood fit, and the variance of its errors."""
    side, target = family.side(design.response), design.response - design.offset
    spread, seen = target.std() or 1.0, side == 0
    columns = design.fixed.values @ pseudo_inverse(triangle(design.fixed.values)) * np.sqrt(len(target))
    centre = columns @ (target @ columns) / len(target)
    rows = np.column_stack([-columns, (target - centre) / spread])

    def pull(z: np.ndarray) -> np.ndarray:
        return np.where(seen, z, side * np.exp(-(z**2) / 2 - log_ndtr(-side * z)) / np.sqrt(2 * np.pi))

    def misfit(point: np.ndarray) -> tuple[float, np.ndarray]:
        """In Olsen's parameters, the coefficients and one over sigma, this is convex."""
        z, weighed = rows @ point, np.append(point[:-1], 0) * RIDGE
        value = (
            np.where(seen, z**2 / 2, -log_ndtr(-side * z)).sum() - seen.sum() * np.log(point[-1]) + weighed @ point / 2
        )
        return value, pull(z) @ rows + weighed - np.eye(len(point))[-1] * seen.sum() / point[-1]

    start = np.eye(rows.shape[1])[-1]
    bounds = [(None, None)] * columns.shape[1] + [(1e-3, 1e6)]
    point = minimize(misfit, start, jac=True, bounds=bounds, method="L-BFGS-B", options={"ftol": 1e-14}).x
    sigma, z = spread / point[-1], rows @ point
    return replace(design, response=design.response + sigma * (pull(z) - z)), float(sigma**2)
