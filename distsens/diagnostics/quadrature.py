"""The error of integrating units out, from the same draws under finer rules."""

import numpy as np
from scipy.special import logsumexp

from distsens.diagnostics.verdict import Check, grade

LARGEST_SD, RUINOUS_SD = 0.02, 0.5


def check_quadrature(log_ratios: np.ndarray, rule: str) -> Check:
    """A log ratio that is constant over the posterior changes the evidence, but not the draws."""
    sd = log_ratios.std(ddof=1)
    return Check(
        "quadrature",
        grade(ok=sd <= LARGEST_SD, usable=sd < RUINOUS_SD),
        f"With {rule}, the log ratio to a finer rule has sd {sd:.2g} over the posterior; {LARGEST_SD} is allowed.",
        'The units are too far from normal to be integrated out: use method = "nuts".',
    )


def evidence_correction(log_ratios: np.ndarray, further: np.ndarray) -> tuple[float, float]:
    """What finer rules add to the log evidence, and its error. `further` are a few ratios one rule further on.

    What is still missing is taken to shrink as the last step did; without that step, to a third.
    """
    first = logsumexp(log_ratios) - np.log(len(log_ratios))
    variance = log_ratios.var(ddof=1) / len(log_ratios)
    if not len(further):
        return first, np.sqrt(variance + (first / 3) ** 2)
    second = further.mean()
    missing = abs(second) * min(1.0, abs(second) / max(abs(first), 1e-300))
    return first + second, np.sqrt(variance + further.var(ddof=1) / len(further) + missing**2)
