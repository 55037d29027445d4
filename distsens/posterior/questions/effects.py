"""Average slopes, contrasts and marginal means. Each sets some columns in every row, and averages the rows."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import combinations, product
from typing import Any

import numpy as np

from distsens.errors import InputError, quoted
from distsens.numerics.backend.compiled import jax_settings
from distsens.posterior.posterior import Posterior
from distsens.posterior.questions.averaging import AveragedRows, Averaging, Groups, Rows, Sums, check_count
from distsens.posterior.questions.estimability import (
    Answers,
    answers,
    gaps_of_difference,
    is_estimable,
)
from distsens.posterior.questions.expectations import (
    CATEGORY,
    LINK,
    NEW,
    cut_off_note,
    heavy_tail_note,
    one_of,
)
from distsens.posterior.questions.groups import (
    Settings,
    as_names,
    named,
    shown,
    with_categories,
)
from distsens.posterior.questions.predictors import Column, Predictors
from distsens.runs.estimates.quantities import Quantities
from distsens.runs.results.result import Run

USUAL_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)

DIFFERENCE, RATIO, ODDS_RATIO, HAZARD_RATIO = COMPARISONS = ("difference", "ratio", "odds_ratio", "hazard_ratio")


class Averages:
    """The fitted model, ready to be averaged over one set of rows in any number of settings."""

    def __init__(self, run: Run, averaging: Averaging, posterior: Posterior | None = None) -> None:
        self.run = run
        self.rows = AveragedRows(run, averaging, posterior)
        self.posterior = self.rows.posterior
        self.predictors = self.rows.predictors
        self.scale = self.rows.scale

    @jax_settings()
    def effects(
        self, name: str, values: Any, by: Any, at: Any, *, pairwise: bool, comparison: str = DIFFERENCE
    ) -> Answers:
        column = self.predictors.column(name)
        cells = self._cells(at)
        if one_of("comparison", comparison, COMPARISONS) == HAZARD_RATIO and self.scale != LINK:
            if not self.posterior.fitted.regression.family.has_baseline or self.rows.times:
                raise InputError('A hazard ratio needs family = "cox", and no `times`. Ask for the "ratio".')
            of_logs = Averages(self.run, replace(self.rows.averaging, scale=LINK), self.posterior)
            return of_logs.effects(name, values, by, at, pairwise=pairwise, comparison=comparison)
        if comparison != DIFFERENCE and self.scale == LINK and not self._are_log_hazards(comparison):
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
        means, groups = self.rows.averaged(
            by, [name, *cells[0]], count, lambda _: scenarios, relative=comparison == DIFFERENCE
        )
        first, second = np.transpose(pairs)[:, None] + len(settings) * np.arange(len(cells))[:, None]
        contrasts = [_contrast(shown(settings[b]), shown(settings[a]), comparison) for a, b in pairs]
        labels = [{"column": name, "contrast": contrast} for contrast in contrasts]
        titles = [f"{name}: {contrast}" for contrast in contrasts]
        notes = self._beyond_the_data([*cells, *({name: setting} for setting in settings)])
        compared = _compared(means, first.ravel(), second.ravel(), comparison)
        return self._quantities(compared, groups, cells, titles, labels, notes, comparison)

    @jax_settings()
    def means(self, names: Any, by: Any, at: Any) -> Answers:
        means, groups, cells = self.cell_means(names, by, at)
        return self._quantities(
            means, groups, cells, ["survival" if self.rows.times else "mean"], [{}], self._beyond_the_data(cells)
        )

    def cell_means(self, names: Any, by: Any, at: Any) -> tuple[Sums, Groups, list[Settings]]:
        usual = {name: _usual_settings(self.predictors, name) for name in as_names(names)}
        cells = self._cells(usual | _as_mapping(at))
        means, groups = self.rows.averaged(by, list(cells[0]), len(cells), lambda _: ((cell, 1.0) for cell in cells))
        return means, groups, cells

    def _slopes(self, column: Column, cells: list[Settings], by: Any, comparison: str, fixed: Settings) -> Answers:
        """A difference is a derivative. A ratio is that for one more of the column."""
        name = column.name
        if column.is_stepwise or name in self.predictors.trials:
            raise InputError(f"{quoted(name)} enters the model in steps, so it has no slope. Give two `values` of it.")

        def scenarios(rows: Rows) -> Iterator[tuple[Settings, Any]]:
            for cell in cells:
                numbers = np.full(len(rows.table), cell[name]) if name in cell else rows.numbers(name)
                if comparison == DIFFERENCE:
                    steps = column.steps(numbers)
                    ends = numbers - steps, numbers + steps
                else:
                    ends = numbers, numbers + 1
                yield from ((cell | {name: end} | fixed, 1 / (ends[1] - ends[0])) for end in ends)

        means, groups = self.rows.averaged(by, list(cells[0]), len(cells), scenarios, relative=comparison == DIFFERENCE)
        contrast = "slope" if comparison == DIFFERENCE else f"{comparison.replace('_', ' ')} for +1"
        labels = [{"column": name, "contrast": contrast}]
        lows = 2 * np.arange(len(cells))
        compared = _compared(means, lows, lows + 1, comparison)
        notes = self._beyond_the_data(cells)
        return self._quantities(compared, groups, cells, [f"{name}: {contrast}"], labels, notes, comparison)

    def _are_log_hazards(self, comparison: str) -> bool:
        return comparison == HAZARD_RATIO and self.posterior.fitted.regression.family.has_baseline

    def _cells(self, at: Any) -> list[Settings]:
        settings = {name: self.predictors.column(name).settings(given) for name, given in _as_mapping(at).items()}
        check_count(math.prod(map(len, settings.values())))
        return [dict(zip(settings, cell, strict=True)) for cell in product(*settings.values())]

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
        sums: Sums,
        grouping: Groups,
        cells: list[Settings],
        titles: list[str],
        labels: list[Settings],
        notes: list[str],
        comparison: str = DIFFERENCE,
    ) -> Answers:
        """The scenarios of `sums` are each title in each cell."""
        names, records = [], []
        groups = with_categories(grouping.labels, self.posterior.fitted.design.categories * (self.scale == CATEGORY))
        groups = with_categories(groups, self.rows.times, "time")
        for cell, (title, label), group in product(cells, zip(titles, labels, strict=True), groups):
            where = cell | {name + "_" * (name in cell): value for name, value in group.items()}
            names.append(named(title, where))
            records.append(label | {name + "_" * (name in label): value for name, value in where.items()})
        columns = {key: [record[key] for record in records] for key in records[0]}
        is_response = self.scale != LINK and not self.rows.times
        notes = notes + grouping.notes + heavy_tail_note(self.posterior, NEW in self.rows.units and is_response)
        notes += cut_off_note(self.posterior) * is_response
        asked = Quantities(self.run, names, sums.values.reshape(len(names), -1).T, self.posterior.rows, columns, notes)
        asked = replace(asked, against=float(comparison != DIFFERENCE), averaged_over=self.rows.in_words)
        estimable, advice = is_estimable(sums.gaps).repeat(sums.values.shape[2]), ""
        if not estimable.all() and not self.rows.averaging.balanced:
            advice = "Every row is given each setting. To keep to combinations that occur, average `by` a column"
            advice += ", or ask for `balanced`, which allows for nested factors." if self.rows.nests else "."
        return answers(asked, estimable, advice)


def _compared(sums: Sums, first: np.ndarray, second: np.ndarray, comparison: str) -> Sums:
    """A ratio is one of averages, as in a trial's marginal risk ratio, and not an average of the rows' ratios."""
    if comparison == DIFFERENCE:
        gaps = gaps_of_difference(sums.gaps[first], sums.gaps[second])
        return Sums(sums.values[second] - sums.values[first], gaps)
    if comparison == HAZARD_RATIO:
        logs = _compared(sums, first, second, DIFFERENCE)
        return logs._replace(values=np.exp(logs.values))
    means = np.where(is_estimable(sums.gaps)[..., None, None], sums.values, 0.5)  # the others are left blank
    if comparison == ODDS_RATIO:
        if not np.all((means > 0) & (means < 1)):
            raise InputError(
                "An odds ratio needs chances, and this expected response is not always between 0 and 1. Ask for "
                'the "ratio" or the "difference"; or, of ordered categories, set `scale` to "category".'
            )
        means = means / (1 - means)
    elif not np.all(means > 0):
        raise InputError('A ratio needs an expected response that is always above zero. Ask for the "difference".')
    return Sums(means[second] / means[first], np.abs(sums.gaps[first]) + np.abs(sums.gaps[second]))


def _contrast(second: str, first: str, comparison: str) -> str:
    forms = {DIFFERENCE: "{} - {}", RATIO: "{} / {}", ODDS_RATIO: "odds({}) / odds({})"}
    forms[HAZARD_RATIO] = "hazard({}) / hazard({})"
    return forms[comparison].format(second, first)


def _as_mapping(at: Any) -> Settings:
    if at is not None and not isinstance(at, Mapping):
        raise InputError('`at` gives values to columns, as in at={"price": [1, 2]}.')
    return dict(at or {})


def _usual_settings(predictors: Predictors, name: str) -> list[Any]:
    column = predictors.column(name)
    if column.is_factor or len(column.distinct[0]) <= len(USUAL_QUANTILES):
        return column.distinct[0]
    return np.quantile(column.numbers[: predictors.count], USUAL_QUANTILES, method="inverted_cdf").tolist()
