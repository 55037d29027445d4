"""The log likelihoods that cross-validation scores, a bounded block at a time.

A row's is given the draws of its units' effects, unless it says so much about them that its weights are unreliable.
Then it is given the other rows of its unit, with the effects integrated out. Either gives the same elpd in the limit.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distsens.posterior.comparison import many_rows, normal_rows, psis
from distsens.posterior.comparison.integrals import Drawn, Integrals, Sets, drawn_for, sets_by, unit_codes
from distsens.posterior.comparison.integrand import Conditionals, conditionals_of, integrable_widths
from distsens.posterior.posterior import Part, Points, Posterior
from distsens.posterior.stencil import Stencil
from distsens.posterior.unit_nodes import batches_of_units

CELLS_IN_CACHE, CELLS_KEPT = 1.3e5, 4e6
# Pareto k is noisy, and the rows whose k is low by chance are those whose elpd is too high. So effects are integrated
# out well below the usual limit, and most readily in units with few rows for their effects.
SUSPECT_K, SUSPECT_K_IN_SMALL_UNITS, SMALL_UNIT = 0.5, 0.2, 4
SUSPECT_MCSE = 0.05  # of a row that was held out
LARGEST_UNIT = 500  # observations; the effects of a larger one are not why its row has a heavy tail


class Scored(NamedTuple):
    numbers: np.ndarray  # of the observations, or of the units
    log_likelihood: np.ndarray  # at every draw; it is empty for rows that were interpolated
    scores: psis.Scores
    integrated: np.ndarray


@dataclass(frozen=True)
class Scorer:
    """Scores the rows that a posterior saw, or else those that were `held` out of it."""

    posterior: Posterior
    points: Points
    held: np.ndarray | None = None  # a flag for each observation

    @cached_property
    def units(self) -> list[Sets]:
        return [sets_by(unit_codes(self.points, term)) for term in range(len(self.points.groupings))]

    @cached_property
    def conditionals(self) -> Conditionals:
        """With these, a row's effect in a series or among relatives can be integrated out too."""
        return conditionals_of(self.posterior) if self.held is None else {}

    def parts(self, term: int | None) -> list[Part]:
        """Those of the posterior. To leave out the units of a term, each unit goes with its first observation."""
        wanted = np.arange(self.points.places.shape[1]) if self.held is None else np.flatnonzero(self.held)
        parts = self.posterior.parts(self.points, wanted)
        if term is None:
            return parts
        codes = unit_codes(self.points, term)
        first = np.zeros(len(codes), bool)
        first[np.unique(codes, return_index=True)[1]] = True
        units = [codes[part.observations[first[part.observations]]] for part in parts]
        return [
            part._replace(observations=self.units[term].take(chosen).observations)
            for part, chosen in zip(parts, units, strict=True)
            if len(chosen)
        ]

    def by_unit(self, part: Part, term: int) -> Iterator[Scored]:
        integrals = self._integrals(drawn_for(self.posterior, self.points, part), part)
        units = np.unique(self.points.units(term, part.observations))
        is_integrable = integrable_widths(self.posterior)[term] > 0
        for some in self._pieces(units, CELLS_KEPT):
            sets = self.units[term].take(some)
            densities = integrals.anew(int(some[0])).log_marginals(sets, True, seen=self.held is None)
            yield Scored(some, densities, self._scores(densities), np.full(len(some), is_integrable))

    @cached_property
    def stencil(self) -> Stencil | None:
        return many_rows.stencil_for(self.posterior, self.points) if self.held is None else None

    def scores_by_row(self, part: Part) -> Iterator[Scored]:
        """As `by_row`, for a caller who does not need the log likelihoods."""
        is_left = np.ones(self.points.places.shape[1], bool)
        if self.stencil:
            for some, scores in many_rows.interpolated(self.posterior, self.points, part.observations, self.stencil):
                is_left[some] = False
                yield Scored(some, np.empty(0), scores, np.full(len(some), bool(self.units)))
        if len(rest := part.observations[is_left[part.observations]]):
            yield from self.by_row(part._replace(observations=rest))

    def by_row(self, part: Part) -> Iterator[Scored]:
        rest = part.observations
        if self.held is None and normal_rows.has_dependent_effects(self.posterior):
            densities = normal_rows.given_all_others(self.posterior, rest)
            yield Scored(rest, densities, self._scores(densities), np.ones(len(rest), bool))
            return
        if self.held is None and normal_rows.has_closed_form(self.posterior, self.points, rest):
            units = self.points.units(0, rest)
            small = self.units[0].sizes[units] <= normal_rows.LARGEST_UNIT
            rows, rest = rest[small], rest[~small]
            for batch in batches_of_units(
                self.posterior, self.points, rows, CELLS_IN_CACHE / len(self.posterior.draws)
            ):
                sets = Sets(batch.observations, np.bincount(batch.owners))
                densities = normal_rows.given_their_units(self.posterior, self.points, sets)
                yield Scored(batch.observations, densities, self._scores(densities), np.ones(len(densities), bool))
        if not len(rest):
            return
        drawn = drawn_for(self.posterior, self.points, part._replace(observations=self._with_their_units(rest)))
        integrals = replace(self._integrals(drawn, part), conditionals=self.conditionals)
        for some in self._pieces(rest, CELLS_KEPT):
            blocks = [
                drawn.log_likelihood(block) for block in self._pieces(some, CELLS_IN_CACHE / len(self.points.places))
            ]
            scores = psis.Scores(*np.hstack([self._scores(block) for block in blocks]))
            scored = Scored(some, np.concatenate(blocks), scores, np.zeros(len(some), bool))
            self._mend(scored, integrals.anew(int(some[0])))
            yield scored

    def _mend(self, scored: Scored, integrals: Integrals) -> None:
        """For each suspect row it tries its smallest unit, and then larger ones for as long as the row is bad."""
        sizes = self._unit_sizes(scored.numbers)
        widths = np.array(integrable_widths(self.posterior, self.conditionals), int)
        smallest = np.maximum(SMALL_UNIT, 2 * widths)[:, None]
        limit = np.where((sizes <= smallest).any(axis=0), SUSPECT_K_IN_SMALL_UNITS, SUSPECT_K)
        for attempt, terms in enumerate(np.argsort(sizes, axis=0, kind="stable")):
            suspect = scored.scores.heavier_than(limit) if self.held is None else ~(scored.scores.mcse < SUSPECT_MCSE)
            suspect &= sizes[terms, np.arange(len(terms))] <= LARGEST_UNIT
            for term in np.unique(terms[suspect]).tolist():
                suspects = np.flatnonzero(suspect & (terms == term))
                densities = self._given_their_units(scored.numbers[suspects], term, integrals.anew(attempt, term))
                scores = self._scores(densities)
                better = np.isfinite(scores.elpd) & ~(
                    scored.integrated[suspects] & (scores.mcse > scored.scores.mcse[suspects])
                )
                for old, new in zip((scored.log_likelihood, *scored.scores), (densities, *scores), strict=True):
                    old[suspects[better]] = new[better]
                scored.integrated[suspects[better]] = True
            limit = np.full(len(limit), SUSPECT_K)

    def _given_their_units(self, observations: np.ndarray, term: int, integrals: Integrals) -> np.ndarray:
        """The ratio of two integrals: over the rows of the unit that the posterior saw, and with one more or less."""
        codes = self.points.units(term, observations)
        present, unit_of = np.unique(codes, return_inverse=True)
        whole, by_row = self.units[term].take(present), self.units[term].take(codes)
        seen = np.ones(self.points.places.shape[1], bool) if self.held is None else ~self.held
        as_fitted = integrals.log_marginals(whole, seen[whole.observations], seen=True)[unit_of]
        is_it = by_row.observations == observations[by_row.owners]
        changed = integrals.log_marginals(by_row, seen[by_row.observations] ^ is_it, seen=False)
        return as_fitted - changed if self.held is None else changed - as_fitted

    def _unit_sizes(self, observations: np.ndarray) -> np.ndarray:
        """As (terms, observations). It is too large for a term whose effects cannot be integrated out."""
        sizes = np.full((len(self.units), len(observations)), LARGEST_UNIT + 1)
        for term in np.flatnonzero(integrable_widths(self.posterior, self.conditionals)).tolist():
            sizes[term] = self.units[term].sizes[self.points.units(term, observations)]
        return sizes

    def _with_their_units(self, observations: np.ndarray) -> np.ndarray:
        together = [observations]
        for term, sizes in enumerate(self._unit_sizes(observations)):
            units = np.unique(self.points.units(term, observations[sizes <= LARGEST_UNIT]))
            together.append(self.units[term].take(units).observations)
        return np.concatenate(together)

    def _integrals(self, drawn: Drawn, part: Part) -> Integrals:
        return Integrals(drawn, self.posterior.stream.child("integrals", part.number))

    def _scores(self, log_likelihood: np.ndarray) -> psis.Scores:
        return psis.left_out(log_likelihood) if self.held is None else psis.held_out(log_likelihood)

    def _pieces(self, numbers: np.ndarray, cells: float) -> list[np.ndarray]:
        size = max(16, 2 ** int(math.log2(cells / len(self.posterior.draws))))
        return np.split(numbers, np.arange(size, len(numbers), size))
