"""A stored run's posterior, with unit effects to go with its draws. Every question about rows is put to it.

It streams. The rows are cut into parts, and a part is worked through in blocks.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from distsens.distributions.parameters import Values
from distsens.engine.scheduler import in_process
from distsens.errors import InputError, listed, quoted
from distsens.inputs.columns import Factor
from distsens.inputs.design import Design, Grouping
from distsens.inputs.design_builder import build_design
from distsens.inputs.estimable import estimable, like_fitted
from distsens.inputs.job.reader import read_job
from distsens.inputs.job.schema import Job
from distsens.latent.forms.kinds import build_problem
from distsens.latent.sources import EffectSource, StoredEffects, integrated_effects, places_of
from distsens.models.problem import Fitted, Problem
from distsens.models.protocols import effect_count, has_independent_units, shared_count
from distsens.models.regression import observation_places
from distsens.models.responses import check_trials
from distsens.models.terms.base import SHARED, Term
from distsens.models.terms.folded import Folded
from distsens.models.terms.structures import FixedStructure
from distsens.numerics.backend import device
from distsens.numerics.backend.arrays import Array
from distsens.numerics.draws import Draws
from distsens.numerics.streams import Stream
from distsens.posterior.blocks import Block
from distsens.posterior.stored_effects import KeptDraws, evenly, from_effects_table
from distsens.runs.results.parts import Parts
from distsens.runs.results.result import Run, is_sharded, pilot_ess_of
from distsens.runs.results.stored_rows import stored_rows
from distsens.runs.shards.stored import kept_effects, reopened, sampled_problem, with_all_rows

CELLS_A_BLOCK, CELLS_A_PART = 2.7e5, 5e7
FEW_NUMBERS, MOST_REMEMBERED = 1.5e6, 4


@dataclass(frozen=True)
class Points:
    """The rows that a question is about, fitted or new."""

    design: Design
    groupings: tuple[Grouping, ...]
    fitted_units: tuple[np.ndarray, ...]  # for each term, which fitted unit each of the rows' units is, or −1
    are_fitted: bool
    terms: tuple[Term, ...] = ()  # extended to the units of new rows; none if the units are those of the fit

    @cached_property
    def places(self) -> np.ndarray:
        return observation_places(self.design)

    def units(self, term: int, observations: np.ndarray) -> np.ndarray:
        return self.groupings[term].units.codes[self.places[0, observations]]


class Part(NamedTuple):
    number: int
    observations: np.ndarray


@dataclass(frozen=True)
class Posterior:
    job: Job
    problem: Problem
    fitted: Fitted
    rows: np.ndarray  # the draws that are used, as rows of the run's table of them
    draws: np.ndarray
    stored: StoredEffects | None  # None if the effects can be drawn again
    stream: Stream
    shared: np.ndarray | None = None  # the numbers that a term's units share, as (draws, numbers)

    @cached_property
    def values(self) -> Values:
        values = self.fitted.completed(self.problem.model.layout.read(self.draws))
        return values if self.shared is None else values | {SHARED: self.shared}

    @cached_property
    def source(self) -> EffectSource:
        model = self.problem.model
        return self.stored or integrated_effects(model.anchored(model.layout.read(self.draws[0])))

    @property
    def is_small(self) -> bool:
        """Whether its design, and all its effects at every draw, take little memory."""
        return self.fitted.design.fixed.values.size + effect_count(self.problem.model) * len(self.draws) <= FEW_NUMBERS

    @cached_property
    def _every_effect(self) -> np.ndarray:
        return self.source.draw(np.arange(effect_count(self.problem.model)), self.draws, self.stream)

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.fitted.regression.terms

    def fitted_points(self) -> Points:
        units = tuple(np.arange(term.group.units) for term in self.terms)
        return Points(self.fitted.design, self.fitted.groupings, units, are_fitted=True)

    def new_points(self, source: object, place: str | None = None) -> Points:
        """These are rows that the fit can predict, and any other is refused. `place` is that of `build_design`."""
        points = self.points_with_gaps(source, place)
        estimable(points.design)
        return points

    def points_with_gaps(self, source: object, place: str | None = None) -> Points:
        """These rows may not be estimable, so the caller must look at the gaps of their matrices."""
        design = like_fitted(build_design(source, self.job.model, self.problem.data, place), self.fitted.design)
        check_trials(design)
        groupings, fitted_units = [], []
        terms = tuple(term.extended(design) for term in self.terms)
        for term, fitted in zip(terms, self.fitted.groupings, strict=True):
            grouping = term.grouping(design)
            positions = fitted.units.positions(grouping.units.levels)
            if grouping.name in design.missing_units:
                grouping = _without_effects(grouping, design.missing_units[grouping.name])
                positions = np.append(positions, -1 if term.linked else 0)
            groupings.append(grouping)
            fitted_units.append(positions)
        return Points(design, tuple(groupings), tuple(fitted_units), False, terms)

    def parts(self, points: Points, wanted: np.ndarray | None = None) -> list[Part]:
        """`wanted` are some of the observations. Those of one unit of the first term stay together."""
        order = np.arange(points.places.shape[1]) if wanted is None else wanted
        units = points.units(0, order) if points.groupings else order
        source = self.stored or integrated_effects(self.problem.model)  # nothing is drawn, so it needs no anchors
        chunks = source.chunk_of(points.fitted_units[0][units]) if points.groupings else np.full(len(order), -1)
        by_unit = np.lexsort([units, chunks])
        order, units, chunks = order[by_unit], units[by_unit], chunks[by_unit]
        first_of_unit = np.maximum.accumulate(np.where(np.diff(units, prepend=-1), np.arange(len(order)), 0))
        cells = first_of_unit * len(points.places) * len(self.draws) * (chunks < 0)
        starts = np.flatnonzero(np.diff(chunks, prepend=-2) | np.diff(cells // int(CELLS_A_PART), prepend=-1))
        return [Part(number, piece) for number, piece in enumerate(np.split(order, starts[1:]))]

    def blocks(self, points: Points, part: Part) -> Iterator[Block]:
        """Each holds every draw for a bounded number of observations."""
        by_term = self.effects(points, part)
        size = 2 ** int(math.log2(max(1, CELLS_A_BLOCK / len(self.draws) / len(points.places))))
        for start in range(0, len(part.observations), size):
            effects = [table[positions[start : start + size]] for table, positions in by_term]
            stream = self.stream.child("outcomes", part.number, start)
            yield self.block(points, part.observations[start : start + size], effects, stream)

    def block(self, points: Points, observations: np.ndarray, effects: list[np.ndarray], stream: Stream) -> Block:
        """`effects` has, for each term, those of each observation's unit: (observations, effects, draws)."""
        regression, places = self.fitted.regression, points.places[:, observations]
        # Each parameter has its draws on the last axis, after those of the rows.
        values = {name: np.moveaxis(value, 0, -1)[..., None, None, :] for name, value in self.values.items()}
        known = np.ones(len(observations), bool)
        for term, fitted_units in enumerate(points.fitted_units):
            known &= fitted_units[points.units(term, observations)] >= 0
        rows = regression.rows(points.design, points.groupings, places[..., None])
        by_column: list[Array] = [of_term.swapaxes(0, 1)[:, None] for of_term in effects]
        distribution = regression.distribution(values, rows, by_column)
        beside: np.ndarray | float = 0.0
        if points.are_fitted:
            distribution, beside = self.fitted.given_the_rest(self.values, places, distribution)
        return Block(regression, points.design, observations, places, known, distribution, beside, stream)

    def population_predictor(self, places: np.ndarray) -> np.ndarray:
        """The linear predictor of these fitted rows at the posterior mean, for units whose effects are all zero."""
        regression = self.fitted.regression
        rows = regression.rows(self.fitted.design, self.fitted.groupings, places[None])
        zeros = [[0.0] * len(term.group.terms) for term in self.terms]
        values = {name: value.mean(axis=0) for name, value in self.values.items()}
        return regression.family.on_link_scale(*regression.distribution(values, rows, zeros))[0]

    def effects(self, points: Points, part: Part) -> list[tuple[np.ndarray, np.ndarray]]:
        """By term, effects as (units, effects, draws), and which of those units each of the observations is in."""
        units = [points.units(term, part.observations) for term in range(len(self.terms))]
        needed = [self._with_their_sets(points, term, codes) for term, codes in enumerate(units)]
        fitted = [of_term[codes] for of_term, codes in zip(points.fitted_units, needed, strict=True)]
        tables = self._of_fitted([codes[codes >= 0] for codes in fitted])
        for term, known in enumerate(tables):
            if len(known) < len(needed[term]):
                tables[term] = np.zeros((len(needed[term]), *known.shape[1:]))
                tables[term][fitted[term] >= 0] = known
                self._draw_new(points, part, term, needed[term], tables[term])
        return [(table, np.searchsorted(needed[term], units[term])) for term, table in enumerate(tables)]

    def effects_of_term(self, term: int) -> np.ndarray:
        """Those of all its fitted units, as (units, effects, draws)."""
        units = [np.arange(other.group.units * (position == term)) for position, other in enumerate(self.terms)]
        return self._of_fitted(units)[term]

    def _with_their_sets(self, points: Points, term: int, units: np.ndarray) -> np.ndarray:
        """The distinct units, and all those on which the effects of a new one among them depend."""
        units = np.unique(units)
        new = units[points.fitted_units[term][units] < 0]
        if not len(new):
            return units
        if points.terms and (reason := points.terms[term].why_no_new_units):
            raise InputError(reason)
        is_unextended = bool(points.terms) and points.terms[term] is self.terms[term]
        if is_unextended and any(
            isinstance(prior.structure, FixedStructure) for prior in self.terms[term].prior(self.values)
        ):
            name = quoted(self.terms[term].group.name)
            raise InputError(f"Some rows are in a unit that {name} was not fitted with. Leave them out, or fit again.")
        size = (points.terms or self.terms)[term].set_size(self.values)
        return np.union1d(units, np.unique(new // size)[:, None] * size + np.arange(size))

    def _of_fitted(self, units: list[np.ndarray]) -> list[np.ndarray]:
        """By term, the effects of these fitted units. Any two calls give parts of the same draws."""
        if not units:
            return []
        wanted = places_of([term.group for term in self.terms], units)
        places = np.concatenate(wanted, axis=None)
        is_kept = self.is_small and len(places) and not self.stored
        drawn = self._every_effect[places] if is_kept else self.source.draw(places, self.draws, self.stream)
        parts = np.split(drawn, np.cumsum([of_term.size for of_term in wanted]))
        return [part.reshape(*of_term.shape, len(self.draws)) for part, of_term in zip(parts, wanted, strict=False)]

    def _draw_new(self, points: Points, part: Part, position: int, units: np.ndarray, table: np.ndarray) -> None:
        """Fills in the effects of the new ones among these units."""
        is_known = points.fitted_units[position][units] >= 0
        term = (points.terms or self.terms)[position]
        size = term.set_size(self.values)
        priors = self.problem.model.priors
        if position == 0 and size == 1:  # such a unit is in one part
            rng = self.stream.child("new units", position, part.number).generator()
            table[~is_known] = term.new_units(self.values, priors, int(np.sum(~is_known)), rng)
            return
        # Any other may be in several parts, and must be the same in all, so each set has its own random numbers.
        for number in np.unique(units[~is_known] // size).tolist():
            rng = self.stream.child("new units", position, number).generator()
            rows = np.searchsorted(units, number * size) + np.arange(size)
            if is_known[rows].any():
                table[rows] = term.completed(self.values, table[rows], is_known[rows], rng)
            else:
                table[rows] = term.new_units(self.values, priors, size, rng)


def _without_effects(grouping: Grouping, rows: np.ndarray) -> Grouping:
    """These rows get one further unit, whose effects multiply zeros. A dispersion of its own is a new unit's."""
    kept, units = ~rows[:, None], grouping.units
    return Grouping(
        grouping.name,
        replace(grouping.varying, values=grouping.varying.values * kept),
        Factor(np.where(rows, len(units.levels), units.codes), (*units.levels, "(missing)")),
        {key: columns * kept for key, columns in grouping.further.items()},
    )


# Those of small runs, for as long as each run lives. The next question then builds no model and draws no effect.
_REMEMBERED: WeakKeyDictionary[Run, dict[tuple[str, int | None, device.Device], Posterior]] = WeakKeyDictionary()


def posterior_of(result: Run, seed: int, most_draws: int | None = None) -> Posterior:
    """Builds the run's model again from its job, data and design. Its rows must have a regression."""
    remembered, key = _REMEMBERED.setdefault(result, {}), (repr(seed), most_draws, device.current())
    if key in remembered:
        return remembered[key]
    whole = with_all_rows(result)
    posterior = posterior_on(whole, build_problem(read_job(result.info["job"]), stored_rows(whole)), seed, most_draws)
    if posterior.is_small and not is_sharded(result) and len(remembered) < MOST_REMEMBERED:
        remembered[key] = posterior
    return posterior


def sampled_posterior(result: Run, seed: int, most_draws: int | None = None) -> Posterior:
    """For pictures and checks. Of sharded data it has only a random sample of the units."""
    if not is_sharded(result):
        return posterior_of(result, seed, most_draws)
    return posterior_on(result, sampled_problem(result), seed, most_draws)


def posterior_on(
    result: Run, problem: Problem, seed: int, most_draws: int | None, shard: int | None = None
) -> Posterior:
    """The problem has the run's model, on its data or on some of its units. Each `shard` has its own random numbers."""
    job, model, fitted = read_job(result.info["job"], seed=seed), problem.model, problem.fitted
    stream = Stream(seed).child("predict", *(() if shard is None else ("shard", shard)))
    assert fitted
    if differing := set(model.layout.columns) ^ set(result.draws.column_names[2:]):
        raise InputError(
            f"This run's draws do not suit its model as it is now read: they differ in {listed(sorted(differing))}. "
            "Fit it again."
        )
    draws = np.column_stack([result.draws[name] for name in model.layout.columns])
    if not len(result.effects) or (has_independent_units(model) and not fitted.whole):
        rows = np.arange(len(draws))[evenly(len(draws), most_draws)]
        return Posterior(job, problem, fitted, rows, draws[rows], None, stream)
    if isinstance(vars(result)["units"], Parts):
        kept = KeptDraws(result.effects["row"].to_numpy(), *kept_effects(result, fitted, shard)).thinned(most_draws)
    else:
        kept = from_effects_table(result).thinned(most_draws)
    shared = kept.values[-shared_count(model) :].T if shared_count(model) else None
    return Posterior(job, problem, fitted, kept.rows, draws[kept.rows], kept.source(fitted), stream, shared)


def shard_posteriors(result: Run, seed: int, most_draws: int | None) -> Iterator[Posterior]:
    """Those of a sharded run's shards, one at a time."""
    with reopened(result).dealt(in_process()) as data:
        for number in data.record["filled"]:
            yield posterior_on(result, data.problem(data.store.rows_of(number)), seed, most_draws, number)


def with_draws(posterior: Posterior, kept: slice | np.ndarray) -> Posterior:
    stored = posterior.stored and StoredEffects(posterior.stored.values[:, kept])
    shared = None if posterior.shared is None else posterior.shared[kept]
    return replace(posterior, rows=posterior.rows[kept], draws=posterior.draws[kept], stored=stored, shared=shared)


def with_terms_folded(posterior: Posterior, terms: tuple[Term, ...]) -> Posterior:
    """The same posterior for its fitted rows, where `terms` are its own with some of them `Folded`."""
    fitted = posterior.fitted
    pairs = zip(terms, fitted.groupings, strict=True)
    groupings = tuple(term.regrouped(grouping) if isinstance(term, Folded) else grouping for term, grouping in pairs)
    fitted = replace(fitted, regression=replace(fitted.regression, terms=terms), groupings=groupings)
    return replace(posterior, fitted=fitted)


def stored_draws(result: Run) -> Draws:
    """Those of the parameters in the summary."""
    names, chains = result.summary["parameter"].to_pylist(), int(result.draws["chain"].to_numpy().max()) + 1
    pilot = pilot_ess_of(result)
    by_chain = np.column_stack([result.draws[name] for name in names]).reshape(chains, -1, len(names))
    most = 1 / (1 / len(result.draws) + 1 / pilot) if pilot else np.inf  # the summary rests on more than these draws
    return Draws(by_chain, np.minimum(result.summary["ess"].to_numpy(), most), pilot)
