"""The distribution of some observations at every draw, and what follows from it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distsens.inputs.design import Design
from distsens.models.regression import Distribution, Regression
from distsens.models.serial_errors import serial_outcomes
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

    @np.errstate(all="ignore")
    def mean(self) -> np.ndarray:
        return self.regression.family.mean(*self.distribution)

    @np.errstate(all="ignore")
    def variance(self) -> np.ndarray:
        """That of a new response."""
        return np.broadcast_to(self.regression.family.variance(*self.distribution), self.distribution.eta.shape)

    @np.errstate(all="ignore")
    def chances(self) -> np.ndarray:
        """Of each of `design.categories`, if the response has them: (categories, observations, draws)."""
        return self.regression.family.chances(*self.distribution)

    @np.errstate(all="ignore")
    def survival(self, times: Sequence[float]) -> np.ndarray:
        """The chance of a response above each time, whenever its row was first seen: (times, observations, draws)."""
        family = self.regression.family
        eta, seen, linked = self.distribution
        rows = (seen._replace(y=family.stored(np.full(seen.size.shape, time)), lowest=None) for time in times)
        return 1 - np.concatenate([family.cdf(eta, one, linked) for one in rows])

    def cumulative(self) -> tuple[np.ndarray, np.ndarray]:
        """For fitted rows, the chances of less than what was seen and of no more than it: (observations, draws)."""
        below, at_most = self.regression.family.cumulative(*self.distribution)
        return below[0], at_most[0]

    def outcome(self) -> np.ndarray:
        """One new response at each draw."""
        if occasions := self.design.added.occasions:  # a series runs through several blocks, which share one stream
            return serial_outcomes(occasions, self.places[0], self.distribution, Stream(self.stream.seed).child("ar"))
        return 1.0 * self.regression.family.draw(*self.distribution, self.stream.generator())

    @np.errstate(all="ignore")
    def log_likelihood(self) -> np.ndarray:
        """(observations, draws), each times its weight."""
        constants = self.regression.family.constants(self.distribution.seen)
        densities = (self.regression.pointwise(self.distribution) + (constants + self.beside))[0]
        return densities if self.design.weights is None else self.design.weights[self.places[0], None] * densities
