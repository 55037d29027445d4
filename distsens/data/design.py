"""The response and design matrices of a formula on a table."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import formulaic
import numpy as np
import pandas as pd

from distsens.data.columns import Columns, Factor, crossed
from distsens.data.formulas.expressions import Variable
from distsens.data.formulas.formula import Formula, Terms, UnitTerm, parse_column, parse_formula, parse_grouping
from distsens.data.sources import read_table
from distsens.errors import InputError, quoted
from distsens.job.schema import ModelSpec
from distsens.numerics.memory import check_fits

MAX_COLUMNS = 1000
MAX_UNIT_COLUMNS = 100
COPIES = 4  # of a design matrix, while a model is built


@dataclass(frozen=True)
class Matrix:
    values: np.ndarray
    terms: tuple[str, ...]


@dataclass(frozen=True)
class Grouping:
    name: str
    varying: Matrix
    units: Factor


@dataclass(frozen=True)
class Design:
    response_name: str
    observed: str  # the response with whatever else says what was seen: its trials, or its tasks
    response: np.ndarray
    trials: np.ndarray  # one, unless the model counts successes
    offset: np.ndarray
    fixed: Matrix
    groupings: tuple[Grouping, ...]
    tasks: Factor | None  # the sets that one row is chosen from
    columns: Columns

    @property
    def varying(self) -> Matrix:
        """Of the first grouping. No columns if there is none."""
        return self.groupings[0].varying if self.groupings else Matrix(np.zeros((len(self.response), 0)), ())

    @property
    def units(self) -> Factor:
        return self.groupings[0].units if self.groupings else Factor(np.zeros(len(self.response), dtype=int), ())

    @property
    def observations(self) -> np.ndarray:
        """The one that each row belongs to: its task, or itself."""
        return self.tasks.codes if self.tasks else np.arange(len(self.response))


def build_design(source: Any, spec: ModelSpec, fitted: Columns | None = None) -> Design:
    """Given the columns that were `fitted`, this is the design of new rows, whose response is left at zero."""
    formula = parse_formula(spec.formula or "")
    trials = parse_column(spec.trials) if spec.trials else None
    if formula.failures and (trials or spec.family != "binomial"):
        raise InputError('cbind(successes, failures) goes with family = "binomial", and takes the place of trials.')
    if spec.family == "binomial" and not (trials or formula.failures):
        raise InputError(
            'A binomial needs its trials: give trials = "COLUMN", or write cbind(successes, failures) ~ ...'
        )
    task = (*(formula.units[0].grouping if formula.units else ()), *parse_grouping(spec.task)) if spec.task else ()
    outcomes = [] if fitted else [formula.response, formula.failures]
    variables = [*outcomes, trials, *formula.predictors, *task]
    labels = label_names(variables, [*task, *(variable for unit in formula.units for variable in unit.grouping)])
    table = read_table(source, column_names(variables), labels=labels)
    return design_on(Columns(table, together=column_names(task), fitted=fitted), formula, trials, task)


def plain_formula(text: str, kind: str) -> Formula:
    """One without unit terms."""
    formula = parse_formula(text)
    if formula.units or formula.failures:
        raise InputError(f'kind = "{kind}" takes one response and no unit term. Remove it from {quoted(text)}.')
    return formula


def design_with_gaps(
    source: Any, formula: Formula, index: str | None, *, index_is_label: bool
) -> tuple[Design, Columns, np.ndarray]:
    """For a series or a map, where a row with a missing value still names a time or an area.

    Gives the design of the complete rows, all rows that have their `index`, and where the first are among those.
    """
    used, indices = column_names([formula.response, *formula.predictors]), [index] if index else []
    labels = label_names(formula.predictors) | set(indices if index_is_label else ())
    table = read_table(source, list(dict.fromkeys([*used, *indices])), labels=labels)
    every = Columns(table, may_lack=[name for name in used if name != index])
    design = design_on(Columns(table), formula)
    return design, every, np.searchsorted(every.rows, design.columns.rows)


def design_on(data: Columns, formula: Formula, trials: Variable | None = None, task: Sequence[Variable] = ()) -> Design:
    fitted = data.fitted is not data
    rows = len(data.rows)
    response = np.zeros(rows) if fitted else formula.response.numbers(data)
    counts = trials.numbers(data) if trials else np.ones(rows)
    if formula.failures and not fitted:
        counts = response + formula.failures.numbers(data)
    tasks = crossed([variable.factor(data) for variable in task]) if task else None
    fixed = _within_tasks(_matrix(formula.fixed, data, MAX_COLUMNS, task), tasks)
    if not fixed.terms:
        raise InputError("The formula has no population term. Keep the intercept, or add a column.")
    if formula.response.name in fixed.terms:
        raise InputError(f"{quoted(formula.response.name)} is on both sides of the formula. Remove one.")
    offset = sum((variable.numbers(data) for variable in formula.offsets), np.zeros(rows))
    offset = _within_tasks(Matrix(offset[:, None], ("offset",)), tasks).values[:, 0]
    groupings = tuple(grouping for unit in formula.units for grouping in _groupings(unit, data, task, tasks))
    setting = [variable.name for variable in (trials, formula.failures) if variable]
    setting += [" and ".join(sorted({variable.name for variable in task}))] if task else []
    observed = formula.response.name + "".join(f" with {name}" for name in setting)
    return Design(formula.response.name, observed, response, counts, offset, fixed, groupings, tasks, data)


def unit_factor(grouping: Sequence[Variable], data: Columns) -> tuple[str, Factor]:
    name, units = ":".join(variable.name for variable in grouping), crossed([v.factor(data) for v in grouping])
    if len(units.levels) < 2 and data.fitted is data:
        raise InputError(
            f"{quoted(name)} has only one unit, {quoted(units.levels[0])}. A hierarchy needs at least two: "
            "add data, or remove the unit term."
        )
    return name, units


def column_names(variables: Sequence[Variable | None]) -> list[str]:
    return list(dict.fromkeys(column for variable in variables if variable for column in variable.columns))


def label_names(variables: Sequence[Variable | None], groupings: Sequence[Variable] = ()) -> set[str]:
    """The columns that are used only as units or as a factor's levels."""
    plain = [own for own in groupings if own.name in own.columns]
    others = [own for own in variables if own and not (own.is_factor_of_column or any(own is one for one in plain))]
    return set(column_names(variables)) - set(column_names(others))


def _groupings(unit: UnitTerm, data: Columns, task: Sequence[Variable], tasks: Factor | None) -> list[Grouping]:
    name, units = unit_factor(unit.grouping, data)
    varying = _within_tasks(_matrix(unit.terms, data, MAX_UNIT_COLUMNS, task), tasks)
    if not varying.terms:
        example = "(price | unit) for a price effect" if tasks else "(1 | unit) for an intercept"
        raise InputError(f"Nothing varies in the unit term. Write {example} a unit.")
    if unit.correlated:
        return [Grouping(name, varying, units)]
    return [Grouping(name, Matrix(varying.values[:, [at]], (term,)), units) for at, term in enumerate(varying.terms)]


def _within_tasks(matrix: Matrix, tasks: Factor | None) -> Matrix:
    """A choice depends only on differences within its task, so its columns are centred there."""
    if tasks is None:
        return matrix
    # Taking off the task's first row first leaves an exact zero where a column does not vary.
    values = matrix.values - matrix.values[_first_rows(tasks)]
    for column in values.T:
        column -= (np.bincount(tasks.codes, column) / np.bincount(tasks.codes))[tasks.codes]
    return Matrix(values, matrix.terms)


def _first_rows(tasks: Factor) -> np.ndarray:
    """For each row, the first row of its task."""
    return np.unique(tasks.codes, return_index=True)[1][tasks.codes]


def _cancelled_terms(terms: Terms, data: Columns, task: Sequence[Variable]) -> set[str]:
    """The intercept, and the part of each interaction that is constant within a task, such as income in
    brand:income. They cancel from a choice, but factors must be coded as if they were there."""
    first = _first_rows(crossed([variable.factor(data) for variable in task]))
    values = {key: variable.value(data) for key, variable in terms.variables.items()}
    arrays = {key: value.codes if isinstance(value, Factor) else value for key, value in values.items()}
    constant = {key for key, array in arrays.items() if np.array_equal(array, array[first])}
    keys = [{factor.expr for factor in term.factors} for term in terms.expanded]
    margins = [sorted(own & constant) for own in keys if own - constant]
    return {"1"} | {
        ":".join(part) for own in margins for size in range(len(own)) for part in combinations(own, size + 1)
    }


def _matrix(terms: Terms, data: Columns, limit: int, task: Sequence[Variable]) -> Matrix:
    values = {key: variable.value(data) for key, variable in terms.variables.items()}
    factors = {key: value for key, value in values.items() if isinstance(value, Factor)}
    for key, factor in factors.items():
        if len(factor.levels) == 1:
            raise InputError(
                f"{quoted(terms.variables[key].name)} is {quoted(factor.levels[0])} in every row. "
                "Remove it from the formula."
            )
    _check_width(terms, factors, limit, len(data.rows))
    if not len(terms.expanded):
        return Matrix(np.zeros((len(data.rows), 0)), ())
    categories = {key: pd.Categorical.from_codes(f.codes, range(len(f.levels))) for key, f in factors.items()}
    frame = pd.DataFrame(values | categories, index=pd.RangeIndex(len(data.rows)), copy=False)
    expanded, cancelled = terms.expanded, _cancelled_terms(terms, data.fitted, task) if task else set()
    if cancelled:
        expanded = formulaic.Formula(" + ".join([*sorted(cancelled), *map(str, expanded)]))
    matrix = expanded.get_model_matrix(frame, context={}, output="numpy", na_action="ignore")
    by_term = matrix.model_spec.term_indices.items()
    kept = [
        at for term, own in by_term if ":".join(sorted(f.expr for f in term.factors)) not in cancelled for at in own
    ]

    def in_users_words(match: re.Match[str]) -> str:
        key, contrast, code = match.groups()
        level = "" if code is None else f"[{contrast}{factors[key].levels[int(code)]}]"
        return terms.variables[key].name + level

    placeholder = re.compile(r"(v\d+)(?:\[(T\.|)(\d+)\])?")
    names = tuple(placeholder.sub(in_users_words, name) for name in np.take(matrix.model_spec.column_names, kept))
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two terms of the formula are both called {quoted(twice)}. Rename the column.")
    return Matrix(np.asarray(matrix, dtype=float)[:, kept if cancelled else slice(None)], names)


def _check_width(terms: Terms, factors: dict[str, Factor], limit: int, rows: int) -> None:
    contrasts = {key: len(factor.levels) - 1 for key, factor in factors.items()}
    width = sum(math.prod(contrasts.get(factor.expr, 1) for factor in term.factors) for term in terms.expanded)
    if width <= limit:
        check_fits(8 * COPIES * rows * width, f"{rows:,} rows of {width:,} columns", "Use fewer terms, or fewer rows.")
        return
    advice = "Use fewer terms."
    if factors:
        widest = max(contrasts, key=contrasts.__getitem__)
        advice = (
            f"{quoted(terms.variables[widest].name)} is a factor with {contrasts[widest] + 1:,} levels: "
            "make it the grouping of a unit term, or merge levels."
        )
    raise InputError(f"The formula makes {width:,} columns where the limit is {limit:,}. {advice}")
