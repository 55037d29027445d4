"""Hanson's statistic R: a variance found by parts, from gradients, over the sample variance.

    R = −∑ (x − mean)³ ∂log p/∂x / (3 ∑ (x − mean)²)

It is 1 for draws from the density, and below 1 for draws that have not reached its edges. It cannot see draws that
are all displaced, so the mean gradient, which must be 0, is checked beside it.
"""

from typing import NamedTuple

import numpy as np

from distsens.numerics.checks.verdict import Check, grade

BATCHES = 40
FEWEST_JUDGED = 400


class GradientRatio(NamedTuple):
    value: np.ndarray
    se: np.ndarray
    draws: int
    drift: np.ndarray  # the mean gradient, times the sd
    drift_se: np.ndarray


@np.errstate(all="ignore")
def gradient_ratio(points: np.ndarray, gradients: np.ndarray) -> GradientRatio:
    """Estimates R from draws in the order of their chains, and the gradients of the log density there."""
    centred = points - points.mean(axis=0)
    by_parts = -(centred**3) * gradients / 3
    squares = centred**2
    value = by_parts.mean(axis=0) / squares.mean(axis=0)
    influence = (by_parts - value * squares) / squares.mean(axis=0)
    pulls = gradients * points.std(axis=0)
    return GradientRatio(value, _batch_error(influence), len(points), pulls.mean(axis=0), _batch_error(pulls))


def _batch_error(series: np.ndarray) -> np.ndarray:
    means = np.array([batch.mean(axis=0) for batch in np.array_split(series, min(BATCHES, len(series)))])
    return means.std(axis=0, ddof=1) / np.sqrt(len(means))


def check_gradient_ratio(ratio: GradientRatio, names: list[str]) -> list[Check]:
    """Only a gross gap counts, because the terms of R have heavy tails and its error is often understated."""
    advice = "The chains have not covered the posterior, or a sweep does not draw from this density."
    worst, near = _farthest(ratio.drift, ratio.drift_se, 0.1)
    finding = f"The mean gradient is {ratio.drift[worst]:.2f} ± {ratio.drift_se[worst]:.2f} for {names[worst]}"
    checks = [Check("mean_gradient", grade(ok=near), f"{finding}, in posterior sds; it should be 0.", advice)]
    if ratio.draws >= FEWEST_JUDGED:
        worst, near = _farthest(ratio.value - 1, ratio.se, 0.5)
        finding = f"The gradient statistic R is {ratio.value[worst]:.2f} ± {ratio.se[worst]:.2f} for {names[worst]}"
        checks.append(Check("gradient_ratio", grade(ok=near), f"{finding}; it should be 1.", advice))
    return checks


def _farthest(gaps: np.ndarray, errors: np.ndarray, harmless: float) -> tuple[int, bool]:
    relative = np.abs(gaps) / np.maximum(6 * errors, harmless)
    return int(np.argmax(relative)), bool(np.all(relative < 1))
