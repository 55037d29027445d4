"""The error of integrating units out, from the same draws under finer rules."""

import numpy as np
from scipy.special import logsumexp

from distsens.numerics.checks.verdict import Check, grade

LARGEST_SD, RUINOUS_SD = 0.02, 0.5
LARGEST_MOMENT_ERROR = 0.03


def check_quadrature(log_ratios: np.ndarray, rule: str) -> Check:
    """A log ratio that is constant over the posterior changes the evidence, but not the draws."""
    sd = log_ratios.std(ddof=1)
    return Check(
        "quadrature",
        grade(ok=sd <= LARGEST_SD, usable=sd < RUINOUS_SD),
        f"With {rule}, the log ratio to a finer rule has sd {sd:.2g} over the posterior; {LARGEST_SD} is allowed.",
        'The posteriors of the units\' effects are too far from normal to be integrated out: use method = "nuts".',
    )


def check_unit_moments(error: float) -> Check:
    return Check(
        "unit_effects",
        grade(ok=error < LARGEST_MOMENT_ERROR),
        f"A finer rule changes a unit's mean or sd by at most {error:.2g} of that sd.",
        'The population parameters are not affected, but the units\' table is: use method = "nuts" for it.',
    )


def evidence_correction(log_ratios: np.ndarray, further: np.ndarray) -> tuple[float, float]:
    """What finer rules add to the log evidence, and its error. `further` has a column for each rule after the next.

    What is still missing is taken for a geometric series, at the rate of the last two steps.
    """
    steps = np.append(logsumexp(log_ratios) - np.log(len(log_ratios)), further.mean(axis=0))
    variance = log_ratios.var(ddof=1) / len(log_ratios) + further.sum(axis=1).var(ddof=1) / len(further)
    rate = min(abs(steps[-1]) / max(abs(steps[-2]), 1e-300), 0.8) if len(steps) > 1 else 0.3
    return float(steps.sum()), float(np.sqrt(variance + (steps[-1] * rate / (1 - rate)) ** 2))
