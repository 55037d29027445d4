"""The distribution of some observations at every draw, and what follows from it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from distsens.inputs.design import Design
from distsens.models.regression import Distribution, Regression
from distsens.numerics.arrays import Array
from distsens.numerics.compiled import kernel
from distsens.numerics.lazy_jax import jax, jnp
from distsens.numerics.streams import Stream


@dataclass(frozen=True)
class Block:
    """Arrays are (alternatives, observations, draws), or broadcast to that. An observation is a row, or a task."""

    regression: Regression
    design: Design
    observations: np.ndarray
    places: np.ndarray  # their rows of the design, with −1 for an alternative that a task lacks
    known: np.ndarray  # whether the fit saw all of an observation's units
    distribution: Distribution
    beside: np.ndarray | float  # the log likelihood of any other response in these rows
    stream: Stream

    def by_row(self, array: np.ndarray) -> np.ndarray:
        """From the axes (alternatives, observations, ...) to (rows, ...)."""
        return array[self.places >= 0]

    def mean(self) -> np.ndarray:
        return self._compiled(_mean)

    def variance(self) -> np.ndarray:
        """That of a new response."""
        return self._compiled(_variance)

    def chances(self) -> np.ndarray:
        """Of each of `design.categories`, if the response has them: (categories, observations, draws)."""
        return self._compiled(_chances)

    def cumulative(self) -> tuple[np.ndarray, np.ndarray]:
        """For fitted rows, the chances of less than what was seen and of no more than it: (observations, draws)."""
        below, at_most = self.regression.family.cumulative(*self.distribution)
        return below[0], at_most[0]

    def outcome(self) -> np.ndarray:
        """One new response at each draw."""
        return 1.0 * self.regression.family.draw(*self.distribution, self.stream.generator())

    def log_likelihood(self) -> np.ndarray:
        """(observations, draws), each times its weight."""
        constants = self.regression.family.constants(self.distribution.seen)
        found = (self._compiled(_pointwise) + constants + self.beside)[0]
        return found if self.design.weights is None else self.design.weights[self.places[0], None] * found

    def _compiled(self, function: Callable[[Regression, Distribution], Array]) -> np.ndarray:
        """The observations are repeated up to a power of two, so that few shapes are compiled."""
        count = len(self.observations)
        repeated = np.arange(max(256, 1 << (count - 1).bit_length())) % count

        def padded(array: np.ndarray) -> np.ndarray:
            return array[..., repeated, :] if array.shape[-2] == count < len(repeated) else array

        return np.asarray(function(self.regression, jax.tree.map(padded, self.distribution)))[:, :count]


_mean = kernel(lambda regression, distribution: regression.family.mean(*distribution))
_variance = kernel(lambda regression, given: jnp.broadcast_to(regression.family.variance(*given), given.eta.shape))
_chances = kernel(lambda regression, distribution: regression.family.chances(*distribution))
_pointwise = kernel(Regression.pointwise)
