"""Hanson's statistic R: a variance found by parts, from gradients, over the sample variance.

It is 1 for draws from the density, and below 1 for draws that have not reached its edges.
"""

from typing import NamedTuple

import numpy as np

from distsens.diagnostics.verdict import Check, grade

BATCHES = 40
FEWEST_JUDGED = 400


class GradientRatio(NamedTuple):
    value: np.ndarray
    se: np.ndarray
    draws: int


@np.errstate(all="ignore")
def gradient_ratio(points: np.ndarray, gradients: np.ndarray) -> GradientRatio:
    """From draws in the order of their chains, and the gradients of the log density there."""
    centred = points - points.mean(axis=0)
    by_parts, squares = -(centred**3) * gradients / 3, centred**2
    value = by_parts.mean(axis=0) / squares.mean(axis=0)
    influence = (by_parts - value * squares) / squares.mean(axis=0)
    means = np.array([batch.mean(axis=0) for batch in np.array_split(influence, min(BATCHES, len(points)))])
    return GradientRatio(value, means.std(axis=0, ddof=1) / np.sqrt(len(means)), len(points))


def check_gradient_ratio(found: GradientRatio, names: list[str]) -> list[Check]:
    """Its terms have heavy tails, and its error is often understated. So only a gross gap counts."""
    if found.draws < FEWEST_JUDGED:
        return []
    gaps = np.nan_to_num(np.abs(found.value - 1) / np.maximum(6 * found.se, 0.5))
    worst = int(np.argmax(gaps))
    finding = (
        f"The gradient statistic R is {found.value[worst]:.2f} ± {found.se[worst]:.2f} for {names[worst]}; "
        "it should be 1."
    )
    advice = "The chains have not covered the posterior, or a sweep does not draw from this density."
    return [Check("gradient_ratio", grade(ok=gaps[worst] < 1), finding, advice)]
