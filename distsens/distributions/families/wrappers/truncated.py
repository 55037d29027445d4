"""Truncation: a row is in the data only because its response is within two bounds, which count as within."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from distsens.distributions.families.base import Family, Linked, Observed
from distsens.distributions.families.numerics.links import Tails, log_between, log_complement
from distsens.distributions.families.numerics.tails import NODES, WEIGHTS, reach_of, summed
from distsens.distributions.families.wrappers.base import Wrapper
from distsens.numerics.arrays import Array, xp
from distsens.numerics.trees import tree_map

NEVER = -1e30  # the log chance of a response beyond a bound that is infinite
MOST_SUMMED = 30
TRIES, HALVINGS = 8, 50  # for a draw: first from the base, and then by a search of the distribution function


class Conditioned(Wrapper):
    """The likelihood alone, for a base whose means and draws allow for the bounds themselves."""

    def declared(self) -> dict[str, Any]:
        return {"log_concave": self.base.has_baseline}

    def kernel(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return self.base.kernel(eta, seen, linked) - self._log_within(eta, seen, linked)

    def normaliser(self, seen: Observed, linked: Linked) -> Array:
        return self.base.normaliser(seen, linked)

    def log_tails(self, eta: Array, seen: Observed, linked: Linked) -> Tails:
        lowest, highest = self._at_bounds(eta, seen, linked)
        tails = self.base.log_tails(eta, seen, linked)
        within = self._log_within(eta, seen, linked)
        above = tails.above if seen.highest is None else log_between(tails, highest)
        return Tails(log_between(lowest, tails) - within, above - within)

    def cdf(self, eta: np.ndarray, seen: Observed, linked: Linked) -> np.ndarray:
        is_possible = seen.y >= _bounds(seen, self.discrete)[0]
        below = self.log_tails(eta, seen._replace(y=np.where(is_possible, seen.y, 0.0)), linked).below
        return np.exp(np.minimum(below, 0)) * is_possible

    def _log_within(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        lowest, highest = self._at_bounds(eta, seen, linked)
        if seen.lowest is None or seen.highest is None:
            return highest.below if seen.lowest is None else lowest.above
        return log_between(lowest, highest)

    def _at_bounds(self, eta: Array, seen: Observed, linked: Linked) -> tuple[Tails, Tails]:
        """The base's tails at the lower bound, which for a count is just below it, and at the upper."""
        lowest = seen.lowest
        if self.discrete and lowest is not None:
            lowest = xp.where(lowest > 0, xp.ceil(lowest) - 1, -np.inf)
        at_lowest = self._tails_at(lowest, Tails(NEVER, 0.0), eta, seen, linked)
        return at_lowest, self._tails_at(seen.highest, Tails(0.0, NEVER), eta, seen, linked)

    def _tails_at(self, bound: Array, if_open: Tails, eta: Array, seen: Observed, linked: Linked) -> Tails:
        if bound is None:
            return if_open
        is_finite = xp.isfinite(bound)
        bound = xp.where(is_finite, xp.floor(bound) if self.discrete else bound, 0.0)
        tails = self.base.log_tails(eta, seen._replace(y=bound), linked)
        return Tails(*(xp.where(is_finite, tail, limit) for tail, limit in zip(tails, if_open, strict=True)))


class Truncated(Conditioned):
    """Its means and draws are within the bounds too."""

    def mean(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return self._moments(eta, seen, linked)[0]

    def variance(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return xp.maximum(self._moments(eta, seen, linked)[1], 0)

    def draw(self, eta: np.ndarray, seen: Observed, linked: Linked, rng: np.random.Generator) -> np.ndarray:
        drawn = 1.0 * self.base.draw(eta, seen, linked, rng)
        given = tree_map(lambda array: np.broadcast_to(array, drawn.shape), (eta, seen._replace(y=None), linked))
        for attempt in range(TRIES + 1):
            lowest, highest = _bounds(seen)
            with np.errstate(divide="ignore"):
                is_outside = ~((lowest <= self.stored(drawn)) & (self.stored(drawn) <= highest))
            if is_outside.any():
                again = self.base.draw if attempt < TRIES else self._searched
                drawn[is_outside] = again(*tree_map(lambda array, rows=is_outside: array[rows], given), rng)
        return drawn

    def _searched(self, eta: np.ndarray, seen: Observed, linked: Linked, rng: np.random.Generator) -> np.ndarray:
        """Draws by bisection. Its scale is a sinh's, so that it reaches far from the mode and is still fine near it."""
        levels = np.log(rng.random(eta.shape))
        if self.discrete:
            centre, reach = np.clip(np.exp(eta), *_bounds(seen)), np.ones(eta.shape)
        else:
            centre, reach = self._mode_and_reach(eta, seen, linked)
        low, high = (np.clip(np.arcsinh((bound - centre) / reach), -25, 25) for bound in _bounds(seen))
        high = high + self.discrete  # so that there is room above the highest count, which is rounded down to
        for _ in range(HALVINGS):
            middle = (low + high) / 2
            value = centre + reach * np.sinh(middle)
            tried = np.clip(np.floor(value) if self.discrete else value, *_bounds(seen, self.discrete))
            is_enough = self.log_tails(eta, seen._replace(y=tried), linked).below >= levels
            low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
        value = centre + reach * np.sinh(high)
        return self.base.original(np.clip(np.floor(value) if self.discrete else value, *_bounds(seen, self.discrete)))

    def _moments(self, eta: Array, seen: Observed, linked: Linked) -> tuple[Array, Array]:
        """The mean and the variance."""
        return (self._of_counts if self.discrete else self._by_quadrature)(eta, seen, linked)

    def _of_counts(self, eta: Array, seen: Observed, linked: Linked) -> tuple[Array, Array]:
        """Sums of (k − mean) p(k) telescope, for the Poisson and the negative binomial, to terms at the two bounds."""
        mean = self.base.mean(eta, seen, linked)
        ratio = self.base.variance(eta, seen, linked) / mean
        within = self._log_within(eta, seen, linked)
        lowest, highest = _bounds(seen, True)
        shift = 0.0
        spread = 0.0
        for sign, edge in ((1, lowest), (-1, highest + 1)):
            count = xp.where(xp.isfinite(edge), edge, 0.0)
            term = sign * ratio * count * xp.exp(self._log_chance(eta, seen._replace(y=count), linked) - within)
            shift = shift + term
            spread = spread + term * (count - 1)
        within_mean = mean + shift
        return within_mean, spread + within_mean * (ratio - shift)

    def _log_chance(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return self.base.kernel(eta, seen, linked) + self.base.normaliser(seen, linked) + self.base.constants(seen)

    def _by_quadrature(self, eta: Array, seen: Observed, linked: Linked) -> tuple[Array, Array]:
        """The rule for a half line is used on each side of the mode, and is bent so that it ends at the bound."""
        centre, reach = self._mode_and_reach(eta, seen, linked)
        height = self.base.kernel(eta, seen._replace(y=centre), linked)
        origin = self.base.original(centre)
        gaps = [xp.clip(xp.abs(bound - centre) / reach, 1e-12, 1e12) for bound in _bounds(seen)]

        def powers(node: Array, weight: Array) -> Array:
            total = 0.0
            for sign, gap in zip((-1, 1), gaps, strict=True):
                scale = gap / (1 + gap)
                point = centre - sign * reach * gap * xp.expm1(-node * scale / gap)
                log_ratio = self.base.kernel(eta, seen._replace(y=point), linked) - height - node * scale / gap
                mass = weight * scale * xp.exp(xp.minimum(log_ratio, 50.0))
                distance = xp.where(mass > 0, self.base.original(point) - origin, 0.0)
                total = total + xp.stack([mass, mass * distance, mass * distance**2])
            return total

        with np.errstate(over="ignore"):
            mass, first, second = summed(powers, NODES, WEIGHTS)
        return origin + first / mass, second / mass - (first / mass) ** 2

    def _mode_and_reach(self, eta: Array, seen: Observed, linked: Linked) -> tuple[Array, Array]:
        """Roughly, of the stored response: its mode, and how far from there its density begins to fall."""
        centre = xp.clip(eta, *_bounds(seen))
        sigma = xp.exp(-self.base.normaliser(seen, linked))  # a density is about as wide as it is low

        def log_density(standard: Array) -> Array:
            return self.base.kernel(eta, seen._replace(y=centre + sigma * standard), linked)

        return centre, sigma * xp.abs(reach_of(log_density, 0.0, log_density(0.0)))


@dataclass(frozen=True)
class FewCounts(Truncated):
    """All rows have the same bounds, and few counts lie between them or below them. A sum is then far quicker."""

    lowest: int
    highest: int | None

    def _log_within(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        def log_chance(counts: range) -> Array:
            rows = (seen._replace(y=np.float64(count)) for count in counts)
            return reduce(xp.logaddexp, (self._log_chance(eta, one, linked) for one in rows))

        if self.highest is not None:
            return log_chance(range(self.lowest, self.highest + 1))
        if not self.lowest:
            return 0.0
        # Where rounding leaves nothing of the complement, the lowest count has nearly all the chance.
        below = xp.minimum(log_chance(range(self.lowest)), 0)
        return xp.maximum(log_complement(below), log_chance(range(self.lowest, self.lowest + 1)))


def truncated(family: Family, constants: tuple[float, float] | None) -> Family:
    """`constants` are the bounds, if no column enters them."""
    if family.discrete and constants:
        lowest, highest = _bounds(Observed(None, None, lowest=constants[0], highest=constants[1]), True)
        if (lowest if np.isinf(highest) else highest - lowest) <= MOST_SUMMED:
            return FewCounts(family.link, family, int(lowest), None if np.isinf(highest) else int(highest))
    return (Conditioned if family.has_baseline else Truncated)(family.link, family)


def _bounds(seen: Observed, of_counts: bool = False) -> tuple[Array, Array]:
    lowest = -np.inf if seen.lowest is None else seen.lowest
    highest = np.inf if seen.highest is None else seen.highest
    return (xp.ceil(xp.maximum(lowest, 0)), xp.floor(highest)) if of_counts else (lowest, highest)
