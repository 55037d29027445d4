"""ε-local sensitivity, of Roos, Martins, Held and Rue: how far each prior at a distance ε moves the posterior.

A posterior is weighted points, so draws and a density on a grid are treated alike.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from distsens.distributions.priors.base import Prior

DIRECTIONS = 400
# For a small ε the squared sensitivity has few harmonics in the angle, and one direction in ten gives all of it.
SMALL_SHIFT, STRIDE = 0.05, 10


def normal_shift(hellinger: np.ndarray | float) -> np.ndarray:
    """The shift of a unit normal that has this Hellinger distance."""
    return np.sqrt(-8 * np.log1p(-np.square(hellinger)))


def hellinger_of_shift(shift: np.ndarray | float) -> np.ndarray:
    return np.sqrt(-np.expm1(-np.square(shift) / 8))


def _hellinger(log_ratios: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """1 − BC² is the variance of √w over its mean square, in which nothing cancels."""
    roots = np.expm1((log_ratios - log_ratios.max(axis=1, keepdims=True)) / 2)
    mean = roots @ weights
    variance = (roots - mean[:, None]) ** 2 @ weights
    deficit = variance / (variance + (1 + mean) ** 2)
    return np.sqrt(deficit / (1 + np.sqrt(1 - deficit)))


class Distance(NamedTuple):
    """Each comes with its calibration: the shift of a unit normal that is as far."""

    shifts_of_priors: Callable[[Prior, np.ndarray], np.ndarray]
    of_posteriors: Callable[[np.ndarray, np.ndarray], np.ndarray]  # from centred log ratios
    of_shift: Callable[[float], np.ndarray | float]


DISTANCES = {
    "hellinger": Distance(lambda prior, rows: np.sqrt(-8 * prior.log_affinities(rows)), _hellinger, hellinger_of_shift),
    "kullback_leibler": Distance(
        lambda prior, rows: np.sqrt(2 * prior.divergences(rows)),
        lambda log_ratios, weights: np.log1p(np.expm1(log_ratios) @ weights),
        lambda shift: shift**2 / 2,
    ),
}


@dataclass(frozen=True)
class Contour:
    """One entry a direction. Directions in which no prior is that far are left out."""

    epsilon: float
    angles: np.ndarray
    rows: np.ndarray
    sensitivities: np.ndarray

    @property
    def worst_row(self) -> np.ndarray:
        return self.rows[np.argmax(self.sensitivities)]


@np.errstate(all="ignore")
def contour(prior: Prior, points: np.ndarray, weights: np.ndarray, shift: float, distance: str) -> Contour:
    """Angles are in the plane of the whitened hyperparameters; with more than two, of the worst and mildest mixes."""
    standard, points = prior.standardised(points)
    root, measure = np.linalg.cholesky(standard.fisher()), DISTANCES[distance]
    count = DIRECTIONS if len(root) > 1 else 2
    angles, plane = 2 * np.pi * np.arange(count) / count, np.eye(len(root), 2)
    if len(root) > 2:
        scores = scipy.linalg.solve_triangular(root, standard.score(points).T, lower=True)
        plane = np.linalg.eigh(np.cov(scores, aweights=weights))[1][:, [-1, 0]]
        plane *= np.sign(plane[np.abs(plane).argmax(axis=0), [0, 1]])
    steps = scipy.linalg.solve_triangular(root.T, plane @ [np.cos(angles), np.sin(angles)]).T
    rows = _reach(lambda rows: measure.shifts_of_priors(standard, rows), standard.hyperparameters(), steps, shift)
    found, epsilon = np.isfinite(rows).all(axis=1), float(measure.of_shift(shift))

    stride = STRIDE if shift < SMALL_SHIFT and found.all() and count > 2 else 1
    before, moved = standard.log_densities(standard.hyperparameters()[None], points), []
    for part in np.array_split(rows[found][::stride], 1 + found.sum() // stride * len(points) // 4_000_000):
        log_ratios = standard.log_densities(part, points) - before
        moved.append(measure.of_posteriors(log_ratios - (log_ratios @ weights)[:, None], weights))
    power = 2 if distance == "hellinger" else 1
    ratios = (np.concatenate(moved) / epsilon) ** power
    ratios = stride * np.fft.irfft(np.fft.rfft(ratios), count) if stride > 1 else ratios
    ratios = np.clip(ratios, 0, epsilon**-2 if distance == "hellinger" else np.inf)  # interpolation can overshoot
    return Contour(epsilon, angles[found], prior.restored(rows[found]), ratios ** (1 / power))


def _reach(shifts: Callable[[np.ndarray], np.ndarray], base: np.ndarray, steps: np.ndarray, shift: float) -> np.ndarray:
    """The point on each ray that is at this distance, or NaN. The distance is nearly the length of the step."""
    low, high, length = np.zeros(len(steps)), np.full(len(steps), np.inf), np.full(len(steps), shift)
    for _ in range(40):
        ratio = shift / shifts(base + length[:, None] * steps)
        if (settled := np.abs(ratio - 1) < 1e-6).all():
            break
        low, high = np.where(ratio > 1, length, low), np.where(ratio > 1, high, length)
        guess = np.where((low < length * ratio) & (length * ratio < high), length * ratio, (low + high) / 2)
        length = np.where(settled, length, guess)
    return np.where((np.abs(ratio - 1) < 1e-2)[:, None], base + (length * ratio)[:, None] * steps, np.nan)
