"""Looks for a second mode of each unit's effects, by Newton's method from several starts."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distsens.distributions.parameters import Values
from distsens.latent.quadrature.adaptive import UnitModes
from distsens.numerics.streams import Stream

NEGLIGIBLE = 7.0  # in the log of a mode's mass
JUMPS = [(-1, 0), (1, 1), (1, 3), (0, 3), (1, 10)]  # a multiple of the known mode, and the sd of noise added to it
STRETCHES = (1e2, 1e-4)  # of a covariance: the unit's rows then decide its effects, or else the population does
STEP = 0.1  # in the log of a variance


class Rival(NamedTuple):
    """What one start found. The arrays of a piece have chunks on their first axis and units on their last."""

    piece: int
    known: UnitModes
    other: UnitModes
    matters: np.ndarray


@dataclass(frozen=True)
class ModeSearch:
    """`climb` gives the modes above some starts, for each of the pieces in which the units are held."""

    climb: Callable[[Values, list[np.ndarray]], list[UnitModes]]
    values: Values
    covariances: list[str]  # the names of those that the effects may have
    units: int

    def rivals(self, starts: list[np.ndarray]) -> Iterator[Rival]:
        """Modes other than those above `starts`. One matters unless its mass is far the smaller."""
        known = self.climb(self.values, starts)
        for points in self._other_starts([modes.point for modes in known]):
            others = self.climb(self.values, points)
            apart = [
                np.any(np.abs(other.point - modes.point) > np.linalg.norm(modes.spread, axis=2), axis=1)
                for modes, other in zip(known, others, strict=True)
            ]
            if any(map(np.any, apart)):
                for piece, leeway in enumerate(self._leeway(known, others)):
                    log_odds = _log_mass(others[piece]) - _log_mass(known[piece]) + leeway
                    yield Rival(piece, known[piece], others[piece], apart[piece] & (log_odds > -NEGLIGIBLE))

    def _other_starts(self, known: list[np.ndarray]) -> Iterator[list[np.ndarray]]:
        rng = Stream(0).generator()
        for multiple, jump in JUMPS:
            yield [multiple * point + jump * rng.standard_normal(point.shape) for point in known]
        for name in self.covariances:
            for stretch in STRETCHES:
                yield [modes.point for modes in self._stretched(name, stretch, known)]

    def _leeway(self, known: list[UnitModes], others: list[UnitModes]) -> list[np.ndarray]:
        """How much the odds of the other mode would rise if the variances were fitted again to suit it.

        They were fitted with the unit where it is, and a unit that is far out makes up much of a variance.
        """
        total = [np.zeros(modes.log_density.shape) for modes in known]
        for name in self.covariances:
            for gain, here, there in zip(total, self._slopes(name, known), self._slopes(name, others), strict=True):
                change = np.maximum(np.nan_to_num(2 * (there - here) / self.units), -0.9)  # as a share of the variance
                gain += self.units / 2 * (change - np.log1p(change))
        return total

    def _slopes(self, name: str, by_piece: list[UnitModes]) -> list[np.ndarray]:
        """Of each mode's log mass, in the log of a covariance's size."""
        moved = self._stretched(name, np.exp(STEP), [modes.point for modes in by_piece])
        return [(_log_mass(after) - _log_mass(before)) / STEP for before, after in zip(by_piece, moved, strict=True)]

    def _stretched(self, name: str, factor: float, starts: list[np.ndarray]) -> list[UnitModes]:
        return self.climb(self.values | {name: factor * self.values[name]}, starts)


def _log_mass(modes: UnitModes) -> np.ndarray:
    return modes.log_density + modes.log_volume
