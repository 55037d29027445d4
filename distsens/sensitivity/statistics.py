"""Means, sds and quantiles as expectations of smooth features, so that every method differentiates them alike.

A quantile moves as the draws that lie at it move. That is found by a local linear fit under a normal kernel, which
is exact when the posterior only shifts and stretches.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from distsens.numerics.draws import Draws

LEVELS = np.array([0.05, 0.5, 0.95])
NAMES = ("mean", "sd", "q05", "q50", "q95")
FEATURES, CORRECTIONS = 8, 14


class Derivatives(NamedTuple):
    value: np.ndarray  # (statistics, outputs, inputs)
    se: np.ndarray
    norm: np.ndarray  # (statistics, outputs, hyperparameters and starting values)
    norm_se: np.ndarray
    kept: np.ndarray | None = None  # (outputs, inputs): their positions, if each output has only some of the inputs


@dataclass(frozen=True)
class Statistics:
    """Methods take draws with the outputs on their last axis, and add an axis of features."""

    mean: np.ndarray
    sd: np.ndarray
    quantiles: np.ndarray  # (outputs, levels)
    widths: np.ndarray

    def features(self, draws: np.ndarray) -> np.ndarray:
        z, u, kernel = self._standard(draws)
        sd = self.sd[:, None]
        return np.concatenate([sd * z, sd * z**2 / 2, self.widths * ndtr(u), -self.widths * kernel], axis=-1)

    def slopes(self, draws: np.ndarray) -> np.ndarray:
        """The derivatives of the features."""
        z, u, kernel = self._standard(draws)
        return np.concatenate([np.ones_like(z), z, kernel, kernel * u], axis=-1)

    def corrections(self, draws: np.ndarray) -> np.ndarray:
        """The series whose means the estimates also rest on, and whose errors they share."""
        z, u, kernel = self._standard(draws)
        return np.concatenate([z, z**2 / 2, kernel, kernel * u, kernel * u**2, u <= 0], axis=-1)

    def _standard(self, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        u = (draws[..., None] - self.quantiles) / self.widths
        return ((draws - self.mean) / self.sd)[..., None], u, np.exp(-(u**2) / 2) / np.sqrt(2 * np.pi)


def statistics_of(draws: Draws) -> Statistics:
    levels = ndtr(ndtri(LEVELS) + np.array([[-0.5], [0], [0.5]]))
    low, middle, high = np.quantile(np.sort(draws.values, axis=0), levels, axis=0).mT
    sd = np.maximum(draws.values.std(axis=0), 1e-150)  # a user's function may be constant
    widths = np.maximum((high - low) * np.fmax(draws.ess, 1)[:, None] ** -0.2, 1e-6 * sd[:, None])
    return Statistics(draws.values.mean(axis=0), sd, middle, widths)


@np.errstate(all="ignore")
def differentiate(changes: np.ndarray, corrections: np.ndarray, draws: Draws, hyperparameters: int) -> Derivatives:
    """For one output, from batch means: the derivatives of its features as (batches, inputs, features), and its
    corrections. The first `hyperparameters` inputs are those; any others are starting values."""
    change, correction = changes.mean(axis=0), corrections[:, None]
    # The features were standardised on the kept draws, and the sums may have run over other sweeps.
    centre, half_square = corrections.mean(axis=0)[:2]
    variance = 2 * half_square - centre**2
    of_mean = change[:, :1]
    of_sd = (change[:, 1:2] - centre * of_mean) / (np.sqrt(variance) if variance > 1e-6 else 1)
    sd_influence = changes[..., 1:2] - of_mean * correction[..., :1] - of_sd * correction[..., 1:2]

    k0, k1, k2, below = np.split(correction[..., 2:], 4, axis=-1)
    m0, m1, m2 = k0.mean(axis=0), k1.mean(axis=0), k2.mean(axis=0)
    determinant = m0 * m2 - m1**2
    level = (m2 * change[:, 2:5] - m1 * change[:, 5:]) / determinant
    tilt = (m0 * change[:, 5:] - m1 * change[:, 2:5]) / determinant
    residuals = changes[..., 2:5] - level * k0 - tilt * k1, changes[..., 5:] - level * k1 - tilt * k2
    quantile_influence = (m2 * residuals[0] - m1 * residuals[1]) / determinant - tilt * below / m0

    value = np.hstack([of_mean, of_sd, level])
    influence = np.concatenate([changes[..., :1], sd_influence, quantile_influence], axis=-1)
    norms, errors = [], []
    for part in (slice(hyperparameters), slice(hyperparameters, None)):
        norms.append(np.linalg.norm(value[part], axis=0))
        errors.append(draws.batch_error((influence[:, part] * value[part]).sum(axis=1) / np.fmax(norms[-1], 1e-300)))
    return Derivatives(value.T, draws.batch_error(influence).T, np.transpose(norms), np.transpose(errors))


def stacked(by_output: list[Derivatives]) -> Derivatives:
    return Derivatives(
        *(np.stack(parts, axis=1) for parts in zip(*(of_output[:4] for of_output in by_output), strict=True))
    )
