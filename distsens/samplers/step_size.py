"""The tuning of a step size, by the stochastic approximation of Robbins and Monro (1951).

    log εₙ₊₁ = log εₙ + 1.5 (n + 2)^−0.6 (aₙ − aim)

Here aₙ is the probability with which move n was accepted. Every chain but BlackJAX's is tuned so, in warm-up only.
"""

import numpy as np

from distsens.numerics.backend.arrays import Array

GAIN, DECAY = 1.5, 0.6
SHORTEST_STEP = 1e-4


def tuned_log_step(log_step: Array, acceptance: Array, aim: Array, iteration: Array, longest: float = np.inf) -> Array:
    """The log step sizes after one more move. They may be a batch, in NumPy or in a kernel."""
    moved = log_step + GAIN * (acceptance - aim) / (iteration + 2) ** DECAY
    return moved.clip(np.log(SHORTEST_STEP), np.log(longest))
