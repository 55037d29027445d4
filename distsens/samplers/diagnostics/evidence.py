"""The marginal likelihood, by importance sampling: it is the mean of Φ = p/q over a pilot drawn from the proposal q."""

import numpy as np
from scipy.special import logsumexp


def log_evidence(log_weights: np.ndarray) -> tuple[float, float]:
    """log mean Φ, and its standard error."""
    weights = np.exp(log_weights - log_weights.max())
    se = weights.std(ddof=1) / weights.mean() / np.sqrt(len(weights))
    return float(log_weights.max() + np.log(weights.mean())), float(se)


def log_evidence_as_published(log_weights: np.ndarray) -> float:
    """Braun and Damien's equation 23. Biased upward: 1/mean(count) is a harmonic mean of acceptance rates.

    The mean count of proposals for a threshold is taken at its expectation, which is max Φ / mean Φ.
    """
    size = len(log_weights)
    integral = logsumexp(np.sort(log_weights)[::-1], b=2 * np.arange(size) + 1) - 2 * np.log(size)
    return float(integral + log_weights.max() - log_evidence(log_weights)[0])
