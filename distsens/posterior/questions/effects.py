"""Average slopes, contrasts and marginal means. Each sets some columns in every row, and averages the rows."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, islice, product
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distsens.errors import InputError, quoted
from distsens.inputs.design import Design
from distsens.inputs.labels import sort_order
from distsens.latent.forms.kinds import KINDS
from distsens.models.regression import observation_places
from distsens.numerics.compiled import jax_settings
from distsens.numerics.memory import check_fits
from distsens.posterior.posterior import Points, Posterior, sampled_posterior, shard_posteriors
from distsens.posterior.questions.estimability import (
    Answers,
    answers,
    gaps_of,
    gaps_of_difference,
    is_estimable,
    summed_gaps,
)
from distsens.posterior.questions.expectations import (
    CATEGORY,
    FITTED,
    LINK,
    NEW,
    SCALES,
    TYPICAL,
    Expectations,
    heavy_tail_note,
    one_of,
    units_by_term,
)
from distsens.posterior.questions.groups import (
    Settings,
    as_names,
    grouped,
    named,
    shares_within,
    shown,
    with_categories,
)
from distsens.posterior.questions.nesting import Nest, grid_weights, nests_of
from distsens.posterior.questions.predictors import Column, Predictors
from distsens.runs.estimates.quantities import Quantities
from distsens.runs.results.result import Run, is_sharded, made_elsewhere

MOST_DRAWS, MOST_QUANTITIES = 4000, 20_000
CELLS_A_PASS = 3e7  # in the designs that are held at once
USUAL_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
MADE_UP = "a row that is averaged"  # in place of a number, which would be that of no row of the user's

DIFFERENCE, RATIO, ODDS_RATIO = COMPARISONS = ("difference", "ratio", "odds_ratio")
UNITS_IN_WORDS = {
    FITTED: "with the random effects of each fitted {}",
    TYPICAL: "for a typical {} (random effects at zero)",
    NEW: "and over the population for {}",
}

Scenarios = Callable[["Averages", "Rows"], Iterable[tuple[Settings, Any]]]


@dataclass(frozen=True)
class Averaging:
    """What a question is averaged over, as the arguments of `distsens.effects` say it."""

    units: str | Mapping[str, str] | None = None
    scale: str = "response"
    balanced: bool = False
    seed: int = 1
    most_rows: int | None = None  # for pictures: of more rows, a random sample is taken


def why_no_effects(run: Run) -> str | None:
    if made_elsewhere(run):
        return "the draws were made elsewhere, without their model"
    model = run.info["job"]["model"]
    if KINDS[model["kind"]].why_no_prediction:
        return f'kind = "{model["kind"]}" cannot predict at other values of its columns'
    return "a column that is set in all of a task's rows changes no choice" if model.get("task") else None


class Averages:
    """The fitted model, ready to be averaged over one set of rows in any number of settings."""

    @jax_settings()
    def __init__(self, run: Run, averaging: Averaging, posterior: Posterior | None = None) -> None:
        if reason := why_no_effects(run):
            raise InputError(
                f"This run has no average effects: {reason}. Use `derive` for a function of its parameters."
            )
        self.run, self.averaging = run, averaging
        self.scale = one_of("scale", averaging.scale, SCALES)
        self.posterior = posterior or sampled_posterior(run, averaging.seed, MOST_DRAWS)
        self.scale = _scale_for(self.posterior.fitted.design, self.scale)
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
    def _nests(self) -> list[Nest]:
        return nests_of(self.predictors)

    @jax_settings()
    def effects(
        self, name: str, values: Any, by: Any, at: Any, *, pairwise: bool, comparison: str = DIFFERENCE
    ) -> Answers:
        column = self.predictors.column(name)
        cells = self._cells(at)
        if one_of("comparison", comparison, COMPARISONS) != DIFFERENCE and self.scale == LINK:
            raise InputError("A ratio compares expected responses, and not linear predictors. Leave out `scale`.")
        # Odds are those of one trial.
        one_trial = dict.fromkeys(self.predictors.trials, 1.0) if comparison == ODDS_RATIO else {}
        if values is None and not column.has_levels:
            if pairwise:
                raise InputError(f"{quoted(name)} is a number, which has a slope. For contrasts, give its `values`.")
            return self._slopes(column, cells, by, comparison, one_trial)
        if name in cells[0]:
            raise InputError(f"{quoted(name)} is being compared, so `at` cannot fix it. Give its `values` instead.")
        settings = column.distinct[0] if values is None else column.settings(values)
        if len(settings) < 2:
            raise InputError(f"A contrast needs two different `values` of {quoted(name)}. Give another.")
        every = range(len(settings))
        pairs = list(combinations(every, 2)) if pairwise else [(0, other) for other in every[1:]]
        scenarios = [(cell | {name: setting} | one_trial, 1.0) for cell in cells for setting in settings]
        count = len(cells) * max(len(pairs), len(settings))
        means, groups = self._averaged(by, [name, *cells[0]], count, lambda *_: scenarios)
        first, second = np.transpose(pairs)[:, None] + len(settings) * np.arange(len(cells))[:, None]
        contrasts = [_contrast(shown(settings[b]), shown(settings[a]), comparison) for a, b in pairs]
        labels = [{"column": name, "contrast": contrast} for contrast in contrasts]
        titles = [f"{name}: {contrast}" for contrast in contrasts]
        notes = self._beyond_the_data([*cells, *({name: setting} for setting in settings)])
        compared = means.compared(first.ravel(), second.ravel(), comparison)
        return self._quantities(compared, groups, cells, titles, labels, notes, comparison)

    @jax_settings()
    def means(self, names: Any, by: Any, at: Any) -> Answers:
        means, groups, cells = self.cell_means(names, by, at)
        return self._quantities(means, groups, cells, ["mean"], [{}], self._beyond_the_data(cells))

    def cell_means(self, names: Any, by: Any, at: Any) -> tuple["Sums", "Groups", list[Settings]]:
        usual = {name: _usual_settings(self.predictors, name) for name in as_names(names)}
        cells = self._cells(usual | _as_mapping(at))
        means, groups = self._averaged(by, list(cells[0]), len(cells), lambda *_: ((cell, 1.0) for cell in cells))
        return means, groups, cells

    def _slopes(self, column: Column, cells: list[Settings], by: Any, comparison: str, fixed: Settings) -> Answers:
        """A difference is a derivative. A ratio is that for one more of the column."""
        name = column.name
        if column.is_stepwise or name in self.predictors.trials:
            raise InputError(f"{quoted(name)} enters the model in steps, so it has no slope. Give two `values` of it.")

        def scenarios(part: Averages, rows: Rows) -> Iterator[tuple[Settings, Any]]:
            for cell in cells:
                if name in cell:
                    numbers = np.full(len(rows.table), cell[name])
                elif self.averaging.balanced:
                    numbers = rows.table[name].to_numpy()
                else:
                    numbers = part.predictors.column(name).numbers[part.sample]
                if comparison == DIFFERENCE:
                    steps = column.steps(numbers)
                    ends = numbers - steps, numbers + steps
                else:
                    ends = numbers, numbers + 1
                yield from ((cell | {name: end} | fixed, 1 / (ends[1] - ends[0])) for end in ends)

        means, groups = self._averaged(by, list(cells[0]), len(cells), scenarios)
        contrast = "slope" if comparison == DIFFERENCE else f"{comparison.replace('_', ' ')} for +1"
        labels = [{"column": name, "contrast": contrast}]
        lows = 2 * np.arange(len(cells))
        compared = means.compared(lows, lows + 1, comparison)
        notes = self._beyond_the_data(cells)
        return self._quantities(compared, groups, cells, [f"{name}: {contrast}"], labels, notes, comparison)

    @property
    def averaged_over(self) -> str:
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

    def _cells(self, at: Any) -> list[Settings]:
        settings = {name: self.predictors.column(name).settings(given) for name, given in _as_mapping(at).items()}
        _check_count(math.prod(map(len, settings.values())))
        return [dict(zip(settings, cell, strict=True)) for cell in product(*settings.values())]

    def _averaged(self, by: Any, already_set: list[str], count: int, scenarios: Scenarios) -> tuple["Sums", "Groups"]:
        """The averages are added up over the parts of the data."""
        values, gaps = (defaultdict[tuple[Any, ...], Any](float) for _ in Sums._fields)
        weights, notes = Counter[tuple[Any, ...]](), []
        for part in self._parts():
            rows = part._rows(by, already_set, count)
            group_weights = np.bincount(rows.groups, rows.weights)
            shares = rows.weights / np.where(group_weights > 0, group_weights, 1)[rows.groups]
            sums = part._sums(rows, shares, scenarios(part, rows))
            for group, weight in enumerate(group_weights):
                key = tuple(rows.labels[group].values())
                values[key] += weight * sums.values[:, group]
                gaps[key] += weight * sums.gaps[:, group]
                weights[key] += weight
            notes += rows.expectations.notes
            _check_count(count * len(values))
        keys = self._in_order(by, list(values))
        labels = [dict(zip(as_names(by), key, strict=True)) for key in keys]
        shares_within(np.array([weights[key] for key in keys]), np.arange(len(keys)), labels)  # refuses a zero weight
        means = (np.stack([totals[key] / weights[key] for key in keys], axis=1) for totals in (values, gaps))
        return Sums(*means), Groups(labels, notes)

    def _parts(self) -> Iterable["Averages"]:
        """A table in memory is one part. Shards are read one at a time."""
        if not self._is_in_shards:
            return [self]
        posteriors = shard_posteriors(self.run, self.averaging.seed, MOST_DRAWS)
        return (Averages(self.run, self.averaging, posterior) for posterior in posteriors)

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

    def _rows(self, by: Any, already_set: list[str], count: int) -> "Rows":
        """`count` is that of the quantities in each group."""
        columns = [self.predictors.column(name, or_grouping=True) for name in as_names(by)]
        if self.averaging.balanced:
            table, codes = self.predictors.balanced(already_set)
            if lacking := [column.name for column in columns if column.name not in codes]:
                raise InputError(f"On a balanced grid {quoted(lacking[0])} has one value, so it cannot be in `by`.")
            expectations = Expectations(self.posterior, self._points(table, {}), self.units, self.scale)
        else:
            table, is_whole = self.predictors.table, len(self.sample) == self.predictors.count
            table = table[: len(self.sample)] if is_whole else table.take(self.sample)
            codes = {column.name: column.distinct[1][self.sample] for column in columns}
            if self._over_rows is None:
                points = self.posterior.fitted_points() if is_whole else self.posterior.points_with_gaps(table, MADE_UP)
                self._over_rows = Expectations(self.posterior, points, self.units, self.scale)
            expectations = self._over_rows
        groups, labels = grouped(len(table), {c.name: (c.distinct[0], codes[c.name]) for c in columns})
        _check_count(count * len(labels))
        check_fits(32 * count * len(labels) * len(self.posterior.draws), "This question", "Ask for fewer rows.")
        weights, design = np.ones(len(table)), self.posterior.fitted.design
        if design.weights is not None and not self.averaging.balanced:
            weights = design.weights[observation_places(design)[0, self.sample]]
        return Rows(table, expectations, groups, labels, weights, codes)

    def _sums(self, rows: "Rows", weights: np.ndarray, scenarios: Iterable[tuple[Settings, Any]]) -> "Sums":
        """A scenario is some settings, and a factor for each row's value."""
        design = rows.expectations.points.design
        # Even, so that both ends of a difference are in one pass, and are averaged over new units by one rule.
        size = 2 * max(1, int(CELLS_A_PASS / (design.fixed.values.size + 8 * len(design.response))) // 2)
        built = (
            (self._points(rows.table, settings), self._allowing_for_nests(rows, weights, settings) * factor)
            for settings, factor in scenarios
        )
        values, gaps = [], []
        for some in iter(lambda: list(islice(built, size)), []):
            values.append(rows.expectations.sums(some, rows.groups))
            gaps += [summed_gaps(gaps_of(rows.expectations, points), shares, rows.groups) for points, shares in some]
        return Sums(np.concatenate(values), np.array(gaps))

    def _allowing_for_nests(self, rows: "Rows", shares: np.ndarray, settings: Settings) -> np.ndarray:
        """A group that has no combination that occurs keeps them all, and its gaps then say if it is estimable."""
        if not (self.averaging.balanced and self._nests):
            return shares
        weights = grid_weights(self._nests, rows.codes, settings, len(shares))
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

    def _beyond_the_data(self, cells: list[Settings]) -> list[str]:
        notes = {}
        for name, value in (pair for cell in cells for pair in cell.items()):
            settings = self.predictors.column(name).distinct[0]
            if (
                not isinstance(value, str)
                and name not in self.predictors.trials
                and not settings[0] <= value <= settings[-1]
            ):
                notes[name] = (
                    f"The fit saw {quoted(name)} from {settings[0]:g} to {settings[-1]:g} only, not {value:g}."
                )
        return list(notes.values())

    def _quantities(
        self,
        sums: "Sums",
        grouping: "Groups",
        cells: list[Settings],
        titles: list[str],
        labels: list[Settings],
        notes: list[str],
        comparison: str = DIFFERENCE,
    ) -> Answers:
        """The scenarios of `sums` are each title in each cell."""
        names, records = [], []
        groups = with_categories(grouping.labels, self.posterior.fitted.design.categories * (self.scale == CATEGORY))
        for cell, (title, label), group in product(cells, zip(titles, labels, strict=True), groups):
            where = cell | {name + "_" * (name in cell): value for name, value in group.items()}
            names.append(named(title, where))
            records.append(label | {name + "_" * (name in label): value for name, value in where.items()})
        columns = {key: [record[key] for record in records] for key in records[0]}
        notes = notes + grouping.notes + heavy_tail_note(self.posterior, NEW in self.units and self.scale != LINK)
        asked = Quantities(self.run, names, sums.values.reshape(len(names), -1).T, self.posterior.rows, columns, notes)
        asked = replace(asked, against=float(comparison != DIFFERENCE), averaged_over=self.averaged_over)
        estimable, advice = is_estimable(sums.gaps).repeat(sums.values.shape[2]), ""
        if not estimable.all() and not self.averaging.balanced:
            advice = "Every row is given each setting. To keep to combinations that occur, average `by` a column"
            advice += ", or ask for `balanced`, which allows for nested factors." if self._nests else "."
        return answers(asked, estimable, advice)


@dataclass(frozen=True)
class Rows:
    """The rows that are averaged, in groups."""

    table: pa.Table
    expectations: Expectations
    groups: np.ndarray
    labels: list[Settings]  # of each group
    weights: np.ndarray  # of each row
    codes: dict[str, np.ndarray]  # each row's level of some columns: on a balanced grid, of all that it crosses


class Sums(NamedTuple):
    """Weighted sums of the rows, for each of some scenarios."""

    values: np.ndarray  # (scenarios, groups, categories or one, draws)
    gaps: np.ndarray  # (scenarios, groups, 2, dropped columns)

    def compared(self, first: np.ndarray, second: np.ndarray, comparison: str) -> "Sums":
        """A ratio is one of averages, as in a trial's marginal risk ratio, and not an average of the rows' ratios."""
        if comparison == DIFFERENCE:
            gaps = gaps_of_difference(self.gaps[first], self.gaps[second])
            return Sums(self.values[second] - self.values[first], gaps)
        means = np.where(is_estimable(self.gaps)[..., None, None], self.values, 0.5)  # the others are left blank
        if comparison == ODDS_RATIO:
            if not np.all((means > 0) & (means < 1)):
                raise InputError(
                    "An odds ratio needs chances, and this expected response is not always between 0 and 1. Ask for "
                    'the "ratio" or the "difference"; or, of ordered categories, set `scale` to "category".'
                )
            means = means / (1 - means)
        elif not np.all(means > 0):
            raise InputError('A ratio needs an expected response that is always above zero. Ask for the "difference".')
        return Sums(means[second] / means[first], np.abs(self.gaps[first]) + np.abs(self.gaps[second]))


class Groups(NamedTuple):
    labels: list[Settings]
    notes: list[str]  # on how they were averaged


def _contrast(second: str, first: str, comparison: str) -> str:
    forms = {DIFFERENCE: "{} - {}", RATIO: "{} / {}", ODDS_RATIO: "odds({}) / odds({})"}
    return forms[comparison].format(second, first)


def _scale_for(design: Design, scale: str) -> str:
    """Categories with no order have no mean, so their response is the chance of each."""
    if scale == CATEGORY and not design.categories:
        raise InputError('This response has no categories. Set `scale` to "response" or "link".')
    if scale == LINK and design.tasks:
        raise InputError("Categories with no order have a predictor each, and so no one link scale. Leave out `scale`.")
    return CATEGORY if design.tasks else scale


def _as_mapping(at: Any) -> Settings:
    if at is not None and not isinstance(at, Mapping):
        raise InputError('`at` gives values to columns, as in at={"price": [1, 2]}.')
    return dict(at or {})


def _usual_settings(predictors: Predictors, name: str) -> list[Any]:
    column = predictors.column(name)
    if column.is_factor or len(column.distinct[0]) <= len(USUAL_QUANTILES):
        return column.distinct[0]
    return np.quantile(column.numbers[: predictors.count], USUAL_QUANTILES, method="inverted_cdf").tolist()


def _check_count(count: int) -> None:
    if count > MOST_QUANTITIES:
        raise InputError(f"That asks for {count:,} rows, and the limit is {MOST_QUANTITIES:,}. Shorten `by` or `at`.")
