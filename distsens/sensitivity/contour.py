"""ε-local sensitivity, of Roos, Martins, Held and Rue: how far each prior at a distance ε moves the posterior.

A posterior is weighted points, so draws and a density on a grid are treated alike.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg

from distsens.distributions.priors.base import Prior

DIRECTIONS = 400
# For a small ε the contour and the squared sensitivity have few harmonics in the angle, which these directions give.
SMALL_SHIFT, FEW_DIRECTIONS = 0.05, 16
ROUND = 0.1  # if no ray is longer or shorter than a circle's by this share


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
    root = np.linalg.cholesky(standard.fisher())
    measure = DISTANCES[distance]
    count = DIRECTIONS if len(root) > 1 else 2
    angles = 2 * np.pi * np.arange(count) / count
    plane = np.eye(len(root), 2)
    if len(root) > 2:
        scores = scipy.linalg.solve_triangular(root, standard.score(points).T, lower=True)
        plane = np.linalg.eigh(np.cov(scores, aweights=weights))[1][:, [-1, 0]]
        plane *= np.sign(plane[np.abs(plane).argmax(axis=0), [0, 1]])
    steps = scipy.linalg.solve_triangular(root.T, plane @ [np.cos(angles), np.sin(angles)]).T
    base = standard.hyperparameters()
    reach = partial(_reach, partial(measure.shifts_of_priors, standard), base, shift=shift)
    stride = DIRECTIONS // FEW_DIRECTIONS if shift < SMALL_SHIFT and count > 2 else 1
    lengths = reach(steps[::stride])
    if stride > 1 and not np.all(np.abs(lengths / shift - 1) < ROUND):
        stride = 1
        lengths = reach(steps)
    lengths = _interpolated(lengths, stride)
    reached = np.isfinite(lengths)
    rows = (base + lengths[:, None] * steps)[reached]

    before = standard.log_densities(base[None], points)
    moved = []
    for part in np.array_split(rows[::stride], 1 + len(rows) // stride * len(points) // 4_000_000):
        log_ratios = standard.log_densities(part, points) - before
        moved.append(measure.of_posteriors(log_ratios - (log_ratios @ weights)[:, None], weights))
    epsilon = float(measure.of_shift(shift))
    power = 2 if distance == "hellinger" else 1
    ratios = _interpolated((np.concatenate(moved) / epsilon) ** power, stride)
    ratios = np.clip(ratios, 0, epsilon**-2 if distance == "hellinger" else np.inf)  # interpolation can overshoot
    return Contour(epsilon, angles[reached], prior.restored(rows), ratios ** (1 / power))


def _interpolated(values: np.ndarray, stride: int) -> np.ndarray:
    """A periodic function at `stride` times as many even steps."""
    return stride * np.fft.irfft(np.fft.rfft(values), stride * len(values)) if stride > 1 else values


def _reach(shifts: Callable[[np.ndarray], np.ndarray], base: np.ndarray, steps: np.ndarray, shift: float) -> np.ndarray:
    """How far along each ray the prior is at this distance, or NaN. The two are nearly the same."""
    low, high, length = np.zeros(len(steps)), np.full(len(steps), np.inf), np.full(len(steps), shift)
    for _ in range(40):
        ratio = shift / shifts(base + length[:, None] * steps)
        if (settled := np.abs(ratio - 1) < 1e-6).all():
            break
        low, high = np.where(ratio > 1, length, low), np.where(ratio > 1, high, length)
        guess = np.where((low < length * ratio) & (length * ratio < high), length * ratio, (low + high) / 2)
        length = np.where(settled, length, guess)
    return np.where(np.abs(ratio - 1) < 1e-2, length * ratio, np.nan)
