"""The likelihood of sets of rows with their own unit effects integrated out, at each draw of everything else.

An effect is a set's own if all of its unit's rows are in the set. Where units depend on each other, a set's only unit
has its prior given the drawn effects of the rest. The integral is Laplace's, which is exact for normal rows, and is
otherwise corrected by importance sampling. That estimate is unbiased. If the posterior's own draw of the effects is one
of its points, its reciprocal is unbiased instead. So a poor proposal adds noise and no bias.
"""

from collections.abc import Container, Iterator
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from distsens.distributions.priors.normal import LOG_2PI
from distsens.latent.quadrature.adaptive import newton_search
from distsens.numerics import small, student_t
from distsens.numerics.backend.trees import tree_map
from distsens.numerics.streams import Stream
from distsens.posterior.comparison.integrand import Conditionals, Integrand, Members, definite_root, integrable_widths
from distsens.posterior.posterior import Part, Points, Posterior, with_draws

POINTS = 16
WIDEST = 300  # effects a set; finer terms beyond it stay at their draws
CELLS_A_BATCH, CELLS_AT_ONCE = 2.6e5, 4e6


class Sets(NamedTuple):
    observations: np.ndarray  # set by set
    sizes: np.ndarray

    @property
    def owners(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def positions(self, chosen: np.ndarray) -> np.ndarray:
        """Where the observations of these sets are. A set may be chosen more than once."""
        sizes, starts = self.sizes[chosen], (np.cumsum(self.sizes) - self.sizes)[chosen]
        return np.repeat(starts - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())

    def take(self, chosen: np.ndarray) -> "Sets":
        return Sets(self.observations[self.positions(chosen)], self.sizes[chosen])


def sets_by(codes: np.ndarray) -> Sets:
    """The observations that have each code."""
    return Sets(np.argsort(codes, kind="stable"), np.bincount(codes))


def unit_codes(points: Points, term: int) -> np.ndarray:
    return points.units(term, np.arange(points.places.shape[1]))


@dataclass(frozen=True)
class Drawn:
    """A posterior with the unit effects of some observations at hand."""

    posterior: Posterior
    points: Points
    observations: np.ndarray  # sorted
    tables: list[tuple[np.ndarray, np.ndarray]]  # as `Posterior.effects` gives them

    def effects(self, observations: np.ndarray, draws: slice = slice(None)) -> list[np.ndarray]:
        wanted = np.searchsorted(self.observations, observations)
        return [table[positions[wanted], :, draws] for table, positions in self.tables]

    def log_likelihood(self, observations: np.ndarray) -> np.ndarray:
        """Given the drawn effects, as (observations, draws)."""
        posterior = self.posterior
        return posterior.block(self.points, observations, self.effects(observations), posterior.stream).log_likelihood()


def drawn_for(posterior: Posterior, points: Points, part: Part) -> Drawn:
    part = part._replace(observations=np.unique(part.observations))
    return Drawn(posterior, points, part.observations, posterior.effects(points, part))


def contained_effects(
    posterior: Posterior, points: Points, sets: Sets, widest: int, conditioned: Container[int] = ()
) -> tuple[np.ndarray, np.ndarray]:
    """`Members.slots`, and how many effects each set has. The terms with the fewest units come first."""
    widths, owners = integrable_widths(posterior, conditioned), sets.owners
    slots, totals = np.full((len(widths), len(owners)), -1), np.zeros(len(sets.sizes), int)
    for term in np.argsort([len(units) for units in points.fitted_units], kind="stable"):
        codes, count = unit_codes(points, term), len(points.fitted_units[term])
        pairs, pair_of, present = np.unique(
            owners * count + codes[sets.observations], return_inverse=True, return_counts=True
        )
        whole, owner = (
            (present == np.bincount(codes, minlength=count)[pairs % count]) & (widths[term] > 0),
            pairs // count,
        )
        if term in conditioned:
            whole &= np.bincount(owner, whole)[owner] == 1
        whole &= (totals + widths[term] * np.bincount(owner, whole) <= widest)[owner]
        before = np.cumsum(whole) - whole
        starts = totals[owner] + widths[term] * (before - before[np.searchsorted(owner, owner)])
        slots[term] = np.where(whole, starts, -1)[pair_of]
        totals += widths[term] * np.bincount(owner, whole).astype(int)
    return slots, totals


@dataclass(frozen=True)
class Integrals:
    drawn: Drawn
    stream: Stream
    points_a_draw: int = POINTS
    widest: int = WIDEST
    conditionals: Conditionals = field(default_factory=dict)

    def log_marginals(self, sets: Sets, counted: np.ndarray | bool, *, seen: bool) -> np.ndarray:
        """As (sets, draws), for the observations that are `counted`. `seen` says that the posterior saw exactly those
        of each set, and that the reciprocal is wanted."""
        posterior, points = self.drawn.posterior, self.drawn.points
        slots, widths = contained_effects(posterior, points, sets, self.widest, self.conditionals)
        counted, draws = np.broadcast_to(counted, len(sets.observations)), len(posterior.draws)
        marginals, rng = np.zeros((len(sets.sizes), draws)), self.stream.child(int(seen)).generator()
        cells = sets.sizes * len(points.places) + widths**2 // 4
        wanted = np.bincount(sets.owners, counted) > 0  # a prior alone integrates to one
        for batch in _batches(np.flatnonzero(wanted), widths, cells * draws):
            positions, some = sets.positions(batch), sets.take(batch)
            members = Members(
                some.observations, some.owners, slots[:, positions], counted[positions], int(widths[batch[0]])
            )
            size = max(2, min(draws, int(CELLS_AT_ONCE / cells[batch].sum())))
            for start in range(0, draws, size):
                kept = slice(min(start, draws - size), start + size)  # all of one size, which compiles once
                marginals[batch, kept] = self._of_batch(members, kept, seen, rng)
        return marginals

    def anew(self, *keys: str | int) -> "Integrals":
        return replace(self, stream=self.stream.child(*keys))

    @np.errstate(all="ignore")
    def _of_batch(self, members: Members, kept: slice, seen: bool, rng: np.random.Generator) -> np.ndarray:
        posterior, points = with_draws(self.drawn.posterior, kept), self.drawn.points
        effects = self.drawn.effects(members.observations, kept)
        if not members.width:
            by_row = posterior.block(points, members.observations, effects, self.stream).log_likelihood()
            starts = np.flatnonzero(np.diff(members.sets, prepend=-1))
            return np.add.reduceat(np.where(members.counted[:, None], by_row, 0), starts)
        integrand = Integrand(posterior, points, members, effects, tree_map(itemgetter((..., kept)), self.conditionals))
        # The search starts at the median over draws, because a proposal must not depend on the draw that it goes with.
        start = np.broadcast_to(np.median(integrand.drawn, axis=-1, keepdims=True), integrand.drawn.shape)
        if integrand.is_normal:  # a parabola
            value, gradient, curvature = integrand.derivatives(start, integrand.precision)
            _, root = definite_root(curvature)
            rise = sum(entry[0] ** 2 for entry in root.solve(gradient[:, None]))
            return (value + (rise + members.width * LOG_2PI - root.log_det()) / 2)[:, 0]
        search = newton_search(integrand, start)
        _, root = definite_root(np.where(np.isfinite(search.value), search.curvature, integrand.precision))
        mode = search.point + np.where(search.decrement <= integrand.tolerance, search.step, 0)
        return (_log_mean_weight(integrand, mode, root, self.points_a_draw, seen, rng) - root.log_det() / 2)[:, 0]


def _batches(sets: np.ndarray, widths: np.ndarray, cells: np.ndarray) -> Iterator[np.ndarray]:
    for width in np.unique(widths[sets]):
        alike = sets[widths[sets] == width]
        ends, start = np.cumsum(cells[alike]), 0
        while start < len(alike):
            stop = max(start + 1, int(np.searchsorted(ends, ends[start] - cells[alike[start]] + CELLS_A_BATCH)))
            yield alike[start:stop]
            start = stop


def _log_mean_weight(
    integrand: Integrand, mode: np.ndarray, root: small.Root, count: int, seen: bool, rng: np.random.Generator
) -> np.ndarray:
    """Of points from a Student-t about the mode, whose tails are heavier than those of any normal prior."""
    width, sets, _, draws = mode.shape
    df = 8 + 2 * width
    standard = student_t.draw((width, sets, count, draws), df, rng, axis=0)
    if seen:
        standard[:, :, :1] = root.transposed_times(integrand.drawn - mode)
    moves = root.solve_transposed(standard.swapaxes(1, 2)[:, :, :, None])[:, :, :, 0].swapaxes(1, 2)
    log_weights = integrand(mode + moves) - student_t.log_density(np.sum(standard**2, axis=0), df, width)
    log_weights[np.isnan(log_weights)] = -np.inf
    highest = log_weights.max(axis=1, keepdims=True)
    return highest + np.log(np.exp(log_weights - highest).mean(axis=1, keepdims=True))
