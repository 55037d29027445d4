"""Averages of the expected response over the fitted rows or a balanced grid, with some columns set to other values."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distsens.errors import InputError, quoted
from distsens.inputs.design import Design
from distsens.inputs.labels import sort_order
from distsens.latent.forms.kinds import KINDS
from distsens.models.regression import observation_places
from distsens.numerics.backend.compiled import jax_settings
from distsens.numerics.backend.memory import check_fits
from distsens.posterior.posterior import Points, Posterior, sampled_posterior, shard_posteriors
from distsens.posterior.questions.estimability import (
    gaps_of,
    summed_gaps,
)
from distsens.posterior.questions.expectations import (
    CATEGORY,
    FITTED,
    LINK,
    NEW,
    RESPONSE,
    SCALES,
    TYPICAL,
    Expectations,
    one_of,
    units_by_term,
)
from distsens.posterior.questions.groups import (
    Settings,
    as_names,
    grouped,
    shares_within,
    shown,
)
from distsens.posterior.questions.many_rows import Summing, shortcuts
from distsens.posterior.questions.nesting import Nest, grid_weights, nests_of
from distsens.posterior.questions.predictors import Predictors
from distsens.runs.results.result import Run, is_sharded, made_elsewhere

MOST_DRAWS = 4000
MOST_QUANTITIES = 20_000
CELLS_A_PASS = 3e7  # in the designs that are held at once
MADE_UP = "a row that is averaged"  # in place of a number, which would be that of no row of the user's
UNITS_IN_WORDS = {
    FITTED: "with the random effects of each fitted {}",
    TYPICAL: "for a typical {} (random effects at zero)",
    NEW: "and over the population for {}",
}

# From the rows of one part of the data, each scenario: some settings, and a factor for each row's value.
Scenarios = Callable[["Rows"], Iterable[tuple[Settings, Any]]]


@dataclass(frozen=True)
class Averaging:
    """What a question is averaged over, as the arguments of `distsens.effects` say it."""

    units: str | Mapping[str, str] | None = None
    scale: str = "response"
    balanced: bool = False
    seed: int = 1
    most_rows: int | None = None  # for pictures: of more rows, a random sample is taken
    times: Any = None  # to ask for the chance of surviving to each


@dataclass(frozen=True)
class Rows:
    """The rows that are averaged, in groups."""

    table: pa.Table
    expectations: Expectations
    groups: np.ndarray
    labels: list[Settings]  # of each group
    weights: np.ndarray  # of each row
    codes: dict[str, np.ndarray]  # each row's level of some columns: on a balanced grid, of all that it crosses
    numbers: Callable[[str], np.ndarray]  # the rows' values of a numeric column


class Sums(NamedTuple):
    """Weighted sums of the rows, for each of some scenarios."""

    values: np.ndarray  # (scenarios, groups, categories or one, draws)
    gaps: np.ndarray  # (scenarios, groups, 2, dropped columns)


class Groups(NamedTuple):
    labels: list[Settings]
    notes: list[str]  # on how they were averaged


def why_no_effects(run: Run) -> str | None:
    if made_elsewhere(run):
        return "the draws were made elsewhere, without their model"
    model = run.info["job"]["model"]
    if KINDS[model["kind"]].why_no_prediction:
        return f'kind = "{model["kind"]}" cannot predict at other values of its columns'
    return "a column that is set in all of a task's rows changes no choice" if model.get("task") else None


class AveragedRows:
    """The rows and units that a question averages over, with the fitted model that gives their responses."""

    @jax_settings()
    def __init__(self, run: Run, averaging: Averaging, posterior: Posterior | None = None) -> None:
        if reason := why_no_effects(run):
            raise InputError(
                f"This run has no average effects: {reason}. Use `derive` for a function of its parameters."
            )
        self.run = run
        self.averaging = averaging
        self.scale = one_of("scale", averaging.scale, SCALES)
        self.posterior = posterior or sampled_posterior(run, averaging.seed, MOST_DRAWS)
        self.scale = _scale_for(self.posterior.fitted.design, self.scale)
        self.times = () if averaging.times is None else _times_for(self.posterior, self.scale, averaging.times)
        assert self.posterior.problem.data
        self.predictors = Predictors(self.posterior.job.model, self.posterior.problem.data)
        self.units = units_by_term(self.posterior, averaging.units or (TYPICAL if averaging.balanced else FITTED))
        terms = self.posterior.fitted.regression.terms
        if averaging.balanced and any(t.has_units and u == FITTED for t, u in zip(terms, self.units, strict=True)):
            raise InputError('A balanced grid has no fitted units. Set `units` to "typical" or "new".')
        self.sample = np.arange(self.predictors.count)
        if averaging.most_rows and len(self.sample) > averaging.most_rows:
            rng = self.posterior.stream.child("sample").generator()
            self.sample = np.sort(rng.choice(self.sample, averaging.most_rows, replace=False))
        self._over_rows: Expectations | None = None
        self._is_in_shards = is_sharded(run) and not (posterior or averaging.balanced or averaging.most_rows)

    @cached_property
    def nests(self) -> list[Nest]:
        return nests_of(self.predictors)

    @property
    def in_words(self) -> str:
        """The rows and units of the averages, in words."""
        rows = "the fitted rows"
        if self.averaging.balanced:
            rows = "a balanced grid"
        elif len(self.sample) < self.run.info["data"]["rows"] and not self._is_in_shards:
            rows = f"a sample of {len(self.sample):,} of the fitted rows"
        groupings: dict[str, dict[str, None]] = defaultdict(dict)
        for term, units in zip(self.posterior.fitted.regression.terms, self.units, strict=True):
            if term.has_units:
                groupings[units][term.group.name] = None
        return ", ".join([rows, *(UNITS_IN_WORDS[key].format(" and ".join(names)) for key, names in groupings.items())])

    def averaged(
        self, by: Any, already_set: list[str], count: int, scenarios: Scenarios, *, relative: bool = False
    ) -> tuple[Sums, Groups]:
        """Each scenario's average in each group, added up over the parts of the data. `count` is the number of
        quantities that a group will have. Only the differences between `relative` averages are right."""
        values, gaps = (defaultdict[tuple[Any, ...], Any](float) for _ in Sums._fields)
        weights, notes = Counter[tuple[Any, ...]](), []
        for part in self._parts():
            rows = part._rows(by, already_set, count)
            group_weights = np.bincount(rows.groups, rows.weights)
            shares = rows.weights / np.where(group_weights > 0, group_weights, 1)[rows.groups]
            sums = part._sums(rows, shares, list(scenarios(rows)), relative)
            for group, weight in enumerate(group_weights):
                key = tuple(rows.labels[group].values())
                values[key] += weight * sums.values[:, group]
                gaps[key] += weight * sums.gaps[:, group]
                weights[key] += weight
            notes += rows.expectations.notes
            check_count(count * len(values))
        keys = self._in_order(by, list(values))
        labels = [dict(zip(as_names(by), key, strict=True)) for key in keys]
        shares_within(np.array([weights[key] for key in keys]), np.arange(len(keys)), labels)  # refuses a zero weight
        means = (np.stack([totals[key] / weights[key] for key in keys], axis=1) for totals in (values, gaps))
        return Sums(*means), Groups(labels, notes)

    def _parts(self) -> Iterable["AveragedRows"]:
        """A table in memory is one part. Shards are read one at a time."""
        if not self._is_in_shards:
            return [self]
        posteriors = shard_posteriors(self.run, self.averaging.seed, MOST_DRAWS)
        return (AveragedRows(self.run, self.averaging, posterior) for posterior in posteriors)

    def _in_order(self, by: Any, keys: list[tuple[Any, ...]]) -> list[tuple[Any, ...]]:
        """As the levels of their columns are. The sample has every level of a predictor, but not every unit."""
        ranks = []
        for name, settings in zip(as_names(by), map(set, zip(*keys, strict=True)), strict=True):
            order = self.predictors.column(name, or_grouping=True).distinct[0]
            if not settings <= set(order):
                order = list(settings)
                order = [order[position] for position in sort_order(pa.array(map(str, order), pa.string()))]
            ranks.append({setting: position for position, setting in enumerate(order)})
        return sorted(keys, key=lambda key: [rank[setting] for rank, setting in zip(ranks, key, strict=True)])

    def _rows(self, by: Any, already_set: list[str], count: int) -> Rows:
        """`count` is that of the quantities in each group."""
        columns = [self.predictors.column(name, or_grouping=True) for name in as_names(by)]
        if self.averaging.balanced:
            table, codes = self.predictors.balanced(already_set)
            if lacking := [column.name for column in columns if column.name not in codes]:
                raise InputError(f"On a balanced grid {quoted(lacking[0])} has one value, so it cannot be in `by`.")
            expectations = Expectations(self.posterior, self._points(table, {}), self.units, self.scale, self.times)
        else:
            table, is_whole = self.predictors.table, len(self.sample) == self.predictors.count
            table = table[: len(self.sample)] if is_whole else table.take(self.sample)
            codes = {column.name: column.distinct[1][self.sample] for column in columns}
            if self._over_rows is None:
                points = self.posterior.fitted_points() if is_whole else self.posterior.points_with_gaps(table, MADE_UP)
                self._over_rows = Expectations(self.posterior, points, self.units, self.scale, self.times)
            expectations = self._over_rows
        groups, labels = grouped(len(table), {c.name: (c.distinct[0], codes[c.name]) for c in columns})
        count *= len(self.times) or 1
        check_count(count * len(labels))
        check_fits(32 * count * len(labels) * len(self.posterior.draws), "This question", "Ask for fewer rows.")
        weights, design = np.ones(len(table)), self.posterior.fitted.design
        if design.weights is not None and not self.averaging.balanced:
            weights = design.weights[observation_places(design)[0, self.sample]]

        def numbers(name: str) -> np.ndarray:
            return (
                table[name].to_numpy() if self.averaging.balanced else self.predictors.column(name).numbers[self.sample]
            )

        return Rows(table, expectations, groups, labels, weights, codes, numbers)

    def _sums(self, rows: Rows, weights: np.ndarray, scenarios: list[tuple[Settings, Any]], relative: bool) -> Sums:
        """All the scenarios are summed in one way, since they must share the draws of the effects."""
        expectations, design = rows.expectations, rows.expectations.points.design
        # Even, so that both ends of a difference are in one pass, and are averaged over new units by one rule.
        size = 2 * max(1, int(CELLS_A_PASS / (design.fixed.values.size + 8 * len(design.response))) // 2)

        @lru_cache(maxsize=1)
        def built(start: int) -> list[tuple[Points, np.ndarray]]:
            return [
                (self._points(rows.table, settings), self._allowing_for_nests(rows, weights, settings) * factor)
                for settings, factor in scenarios[start : start + size]
            ]

        def summed(summing: Summing) -> Sums | None:
            values, gaps = [], []
            for some in map(built, range(0, len(scenarios), size)):
                if (sums := summing(some)) is None:
                    return None
                values.append(sums)
                gaps += [summed_gaps(gaps_of(expectations, points), shares, rows.groups) for points, shares in some]
            return Sums(np.concatenate(values), np.array(gaps))

        exactly = partial(expectations.sums, groups=rows.groups, relative=relative and not self.averaging.balanced)
        ways: list[Summing] = [*shortcuts(expectations, rows.groups), exactly]
        return next(filter(None, map(summed, ways)))

    def _allowing_for_nests(self, rows: Rows, shares: np.ndarray, settings: Settings) -> np.ndarray:
        """A group that has no combination that occurs keeps them all, and its gaps then say if it is estimable."""
        if not (self.averaging.balanced and self.nests):
            return shares
        weights = grid_weights(self.nests, rows.codes, settings, len(shares))
        totals = np.bincount(rows.groups, weights)[rows.groups]
        return np.divide(weights, totals, out=shares.copy(), where=totals > 0)

    def _points(self, table: pa.Table, settings: Settings) -> Points:
        try:
            return self.posterior.points_with_gaps(self.predictors.with_settings(table, settings), MADE_UP)
        except InputError as error:
            described = " and ".join(
                f"{quoted(name)} {'moved a little' if np.ndim(value) else f'set to {shown(value)}'}"
                for name, value in settings.items()
            )
            cause = str(error).rpartition(". ")[0] or str(error)  # its last sentence is advice on the user's own rows
            raise InputError(
                f"The model cannot predict with {described or 'its numbers at their means'}. {cause.rstrip('.')}. "
                "Choose other values."
            ) from None


def _scale_for(design: Design, scale: str) -> str:
    """Categories with no order have no mean, so their response is the chance of each."""
    if scale == CATEGORY and not design.categories:
        raise InputError('This response has no categories. Set `scale` to "response" or "link".')
    if scale == LINK and design.tasks:
        raise InputError("Categories with no order have a predictor each, and so no one link scale. Leave out `scale`.")
    return CATEGORY if design.tasks else scale


def _times_for(posterior: Posterior, scale: str, given: Any) -> tuple[float, ...]:
    family, design = posterior.fitted.regression.family, posterior.fitted.design
    if "censored" not in family.keys or scale != RESPONSE:
        raise InputError(
            '`times` asks for chances of surviving. It needs a family that can be censored, such as "cox" or '
            '"weibull", and no other `scale`.'
        )
    try:
        times = np.unique(np.asarray(given, float))
    except (TypeError, ValueError):
        times = np.zeros(0)
    if not (len(times) and np.all(np.isfinite(times) & (family.allows(times, times) | (times == 0)))):
        raise InputError(f"Give `times` as numbers, each {family.requirement}.")
    if family.has_baseline and times[-1] > (last := design.last_time):
        raise InputError(f"The baseline hazard is unknown after the last time, {last:g}. Ask for no later `times`.")
    return tuple(times.tolist())


def check_count(count: int) -> None:
    if count > MOST_QUANTITIES:
        raise InputError(f"That asks for {count:,} rows, and the limit is {MOST_QUANTITIES:,}. Shorten `by` or `at`.")
