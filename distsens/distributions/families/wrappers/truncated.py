"""Truncation: a row is in the data only because its response is within two bounds, which count as within."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial, reduce
from operator import itemgetter
from typing import Any, cast

import numpy as np

from distsens.distributions.families.base import Family, Linked, Observed
from distsens.distributions.families.gamma import Positive
from distsens.distributions.families.normal import Gaussian
from distsens.distributions.families.numerics.links import Tails, log_between, log_complement
from distsens.distributions.families.numerics.tails import reach_of
from distsens.distributions.families.wrappers.base import Wrapper
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.trees import tree_map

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
        lowest, highest = _at_bounds(self._with_whole_bounds(seen), partial(self.base.log_tails, eta, linked=linked))
        tails = self.base.log_tails(eta, seen, linked)
        within = self._log_within(eta, seen, linked)
        above = tails.above if seen.highest is None else log_between(tails, highest)
        return Tails(log_between(lowest, tails) - within, above - within)

    def cdf(self, eta: np.ndarray, seen: Observed, linked: Linked) -> np.ndarray:
        is_possible = seen.y >= _bounds(seen, self.discrete)[0]
        below = self.log_tails(eta, seen._replace(y=np.where(is_possible, seen.y, 0.0)), linked).below
        return np.exp(np.minimum(below, 0)) * is_possible

    def _log_within(self, eta: Array, seen: Observed, linked: Linked) -> Array:
        return _between(self._with_whole_bounds(seen), partial(self.base.log_tails, eta, linked=linked))

    def _with_whole_bounds(self, seen: Observed) -> Observed:
        """The bounds at which to take the tails. That below a count is the count before it."""
        if not self.discrete:
            return seen
        lowest = None if seen.lowest is None else xp.where(seen.lowest > 0, xp.ceil(seen.lowest) - 1, -np.inf)
        return seen._replace(lowest=lowest, highest=None if seen.highest is None else xp.floor(seen.highest))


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
                again: Callable[..., np.ndarray] = self.base.draw if attempt < TRIES else self._searched
                drawn[is_outside] = again(*tree_map(itemgetter(is_outside), given), rng)
        return drawn

    @np.errstate(over="ignore")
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
        if self.discrete:
            return self._of_counts(eta, seen, linked)
        if isinstance(self.base, Positive):
            return self._of_positive(self.base, eta, seen, linked)
        return self._of_symmetric(cast(Gaussian, self.base), eta, seen, linked)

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

    def _of_positive(self, base: Positive, eta: Array, seen: Observed, linked: Linked) -> tuple[Array, Array]:
        """A moment is the base's, times the ratio of two chances of being within the bounds."""
        within = self._log_within(eta, seen, linked)
        mean = base.mean(eta, seen, linked)
        first, second = (
            moment * xp.exp(_between(seen, partial(base.weighted_tails, power, eta, linked=linked)) - within)
            for power, moment in ((1, mean), (2, base.variance(eta, seen, linked) + mean**2))
        )
        return first, second - first**2

    def _of_symmetric(self, base: Gaussian, eta: Array, seen: Observed, linked: Linked) -> tuple[Array, Array]:
        """Integration by parts leaves terms at the two bounds. Where a t has no mean, its mode stands in."""
        constant, quadratic = base.stein_kernel(seen, linked)
        within = self._log_within(eta, seen, linked)
        shift = 0.0
        square = constant
        for sign, bound in zip((1, -1), _bounds(seen), strict=True):
            is_finite = xp.isfinite(bound)
            edge = xp.where(is_finite, bound, eta)
            density = xp.exp(self._log_chance(eta, seen._replace(y=edge), linked) - within)
            term = sign * (constant + quadratic * (edge - eta) ** 2) * xp.where(is_finite, density, 0.0)
            shift = shift + term
            square = square + term * (edge - eta)
        is_open = xp.isinf(_bounds(seen)[1] - _bounds(seen)[0])
        variance = square / (1 - quadratic) - shift**2
        has_mean = ~is_open | (quadratic >= 0)
        return xp.where(has_mean, eta + shift, xp.clip(eta, *_bounds(seen))), xp.where(
            has_mean & (~is_open | (quadratic < 1)), variance, np.inf
        )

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
            return reduce(xp.logaddexp, (self._log_chance(eta, seen_at, linked) for seen_at in rows))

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


def _at_bounds(seen: Observed, tails_of: Callable[[Observed], Tails]) -> Iterator[Tails]:
    """The tails at the lower bound, and then at the upper."""
    for bound, if_open in ((seen.lowest, Tails(NEVER, 0.0)), (seen.highest, Tails(0.0, NEVER))):
        if bound is None:
            yield if_open
            continue
        is_finite = xp.isfinite(bound)
        tails = tails_of(seen._replace(y=xp.where(is_finite, bound, 0.0)))
        yield Tails(*(xp.where(is_finite, tail, limit) for tail, limit in zip(tails, if_open, strict=True)))


def _between(seen: Observed, tails_of: Callable[[Observed], Tails]) -> Array:
    """The log chance of being within the bounds."""
    lowest, highest = _at_bounds(seen, tails_of)
    if seen.lowest is None or seen.highest is None:
        return highest.below if seen.lowest is None else lowest.above
    return log_between(lowest, highest)


def _bounds(seen: Observed, of_counts: bool = False) -> tuple[Array, Array]:
    lowest = -np.inf if seen.lowest is None else seen.lowest
    highest = np.inf if seen.highest is None else seen.highest
    return (xp.ceil(xp.maximum(lowest, 0)), xp.floor(highest)) if of_counts else (lowest, highest)
