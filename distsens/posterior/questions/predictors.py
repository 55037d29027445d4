"""The columns that a fitted model reads, and tables of its rows with some of them set to other values."""

import ast
import math
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from distsens.errors import InputError, quoted, suggestion
from distsens.inputs.columns import DATE, Columns, Factor
from distsens.inputs.formulas.columns.bases import BASES
from distsens.inputs.formulas.expressions import Variable
from distsens.inputs.formulas.factors import reordered
from distsens.inputs.formulas.formula import parse_column, parse_grouping
from distsens.inputs.formulas.structured import Smooth
from distsens.inputs.job.schema import ModelSpec
from distsens.inputs.needs import column_names, fitted_formula
from distsens.posterior.questions.groups import Day

STEP = 1e-5  # of a numerical slope, in the column's sds
STEPWISE = {"round", "floor", "ceiling", "as.integer", "cut", "sign"}
STEEP_NEAR_ZERO = {"log", "log2", "log10", "sqrt"}
MOST_CELLS = 100_000


@dataclass(frozen=True)
class Column:
    """A column of the fitted rows. A setting of it is a level's label, or a number."""

    name: str
    values: np.ndarray | Factor
    variables: list[Variable]  # those of the model that it enters
    holds_dates: bool = False

    @property
    def is_factor(self) -> bool:
        return isinstance(self.values, Factor)

    @cached_property
    def distinct(self) -> tuple[list[Any], np.ndarray]:
        """Its settings among the fitted rows, and which of them each row has."""
        if isinstance(self.values, Factor):
            return list(self.values.levels), self.values.codes
        numbers, codes = np.unique(self.values, return_inverse=True)
        return numbers.tolist(), codes

    @property
    def has_levels(self) -> bool:
        """Whether it is a factor, or holds only 0 and 1."""
        return self.is_factor or self.distinct[0] == [0, 1]

    @property
    def is_crossed(self) -> bool:
        """Whether a balanced grid has each of its values. As in emmeans, a number with only two counts as a factor."""
        return self.is_factor or len(self.distinct[0]) == 2

    @property
    def numbers(self) -> np.ndarray:
        assert not isinstance(self.values, Factor)
        return self.values

    @property
    def is_stepwise(self) -> bool:
        """Whether the model compares or rounds it, so that the response may jump along it."""
        return self.enters(STEPWISE, (ast.Compare, ast.BoolOp, ast.Not, ast.Mod, ast.FloorDiv))

    def settings(self, given: Any) -> list[Any]:
        """One value or several, as a user gave them."""
        values = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        values = [value.as_py() if isinstance(value, pa.Scalar) else value for value in values]
        if not values:
            raise InputError(f"The list of values for {quoted(self.name)} is empty. Give at least one.")
        return list(dict.fromkeys(self._setting(value) for value in values))

    def steps(self, numbers: np.ndarray) -> np.ndarray:
        """For a central difference at each of these values."""
        spread = float(self.numbers.std()) or 1.0
        if numbers.min() > 0 and self.enters(STEEP_NEAR_ZERO, (ast.Div, ast.Pow)):
            return STEP * np.minimum(spread, numbers)
        return np.full(len(numbers), STEP * spread)

    def _setting(self, value: Any) -> Any:
        if isinstance(self.values, Factor):
            if (position := self.values.positions([value])[0]) < 0:
                advice = suggestion(str(value), self.values.levels)
                raise InputError(f"The fit never saw {quoted(value)} in {quoted(self.name)}. {advice}")
            return self.values.levels[position]
        with suppress(TypeError, ValueError):
            is_date = self.holds_dates and re.match(DATE, str(value))
            if math.isfinite(number := Day.of(str(value)) if is_date else float(value)):
                return number
        kind, example = ("dates", "a date like 2020-12-31") if self.holds_dates else ("numbers", "a number")
        raise InputError(f"{quoted(self.name)} holds {kind}, and {quoted(value)} is not one. Give {example}.")

    def enters(self, functions: set[str], operators: tuple[type, ...]) -> bool:
        return any(
            isinstance(node, operators)
            or variable.words.get(getattr(getattr(node, "func", None), "id", "")) in functions
            for variable in self.variables
            for node in ast.walk(variable.tree)
        )


class Predictors:
    """Those of one model."""

    def __init__(self, spec: ModelSpec, data: Columns) -> None:
        """For a shard, the `count` fitted rows are followed in `table` by rows of others, which show every level."""
        self._data, self.table, self.count = data.fitted, data.fitted.complete_rows(), len(data.rows)
        formula = fitted_formula(spec, data.fitted)
        formulas = [formula, *formula.further.values()]
        trials = parse_column(spec.trials) if spec.trials else formula.additions.trials
        self.groupings = [*formula.grouping_variables, *(parse_grouping(spec.task) if spec.task else ())]
        of_units = {id(variable) for variable in self.groupings}
        self.variables = [v for v in [*formula.predictors, trials] if v and id(v) not in of_units]
        self.names, self.trials = column_names(self.variables), column_names([trials])
        # Offsets, trials and bounds say how much was observed, and explain nothing.
        bounds = formula.additions.lowest, formula.additions.highest
        sizes = {id(variable) for part in formulas for variable in [*part.offsets, trials, *bounds]}
        asked = formula.further[spec.asked] if formula.responses else formula
        explaining = [variable for variable in asked.predictors if id(variable) not in sizes | of_units]
        self.explanatory = list(dict.fromkeys(c for v in explaining for c in v.columns if c not in v.grouping_columns))
        of_mean = [formula.further[name].fixed for name in formula.curve.parameters] if formula.curve else [asked.fixed]
        self.terms = {
            frozenset(column_names([fixed.variables[key] for key in term]))
            for fixed in of_mean
            for term in fixed.expanded
        }
        smooths = [term for part in formulas for term in part.structured if isinstance(term, Smooth)]
        self._smoothed = column_names([variable for term in smooths for variable in term.inputs])
        self._smoothed += column_names(list(formula.curve.inputs.values())) if formula.curve else []
        self._columns: dict[str, Column] = {}

    def column(self, name: Any, *, or_grouping: bool = False) -> Column:
        known = column_names([*self.variables, *(self.groupings if or_grouping else ())])
        if name not in known and name in column_names(self.groupings):
            raise InputError(f"{quoted(name)} names the units, so it cannot be set. For a row a unit, give it as `by`.")
        if not isinstance(name, str) or name not in known:
            advice = suggestion(str(name), known) if known else "This model has no predictor."
            raise InputError(f"{quoted(name)} is not a column among the model's predictors. {advice}")
        if name not in self._columns:
            variables = [variable for variable in self.variables if name in variable.columns]
            self._columns[name] = self._read(name, variables)
        return self._columns[name]

    def is_curved(self, name: str) -> bool:
        """Whether the column has a smooth, a basis or a power, so that its slope may change sign."""
        return name in self._smoothed or self.column(name).enters(set(BASES), (ast.Pow,))

    def with_settings(self, table: pa.Table, settings: Mapping[str, Any]) -> pa.Table:
        """A setting may also be an array, with a value for each row."""
        for name, setting in settings.items():
            column = self.column(name, or_grouping=True)
            if column.is_factor:  # a fitted row that has the level gives it as the data spell it
                levels, codes = column.distinct
                examples = np.unique(codes, return_index=True)[1]
                positions = setting if isinstance(setting, np.ndarray) else np.full(len(table), levels.index(setting))
                array = self.table[name].take(examples[positions])
            else:
                array = pa.array(np.broadcast_to(np.asarray(setting, float), len(table)).copy())
            table = table.set_column(table.column_names.index(name), name, array)
        return table

    def balanced(self, already_set: Iterable[str]) -> tuple[pa.Table, dict[str, np.ndarray]]:
        """A row for each combination of levels, with other columns at their means; and the codes of those levels."""
        columns = [self.column(name) for name in self.names if name not in {*already_set, *self.trials}]
        crossed = [column for column in columns if column.is_crossed]
        shape = [len(column.distinct[0]) for column in crossed]
        if (count := math.prod(shape)) > MOST_CELLS:
            raise InputError(f"The factors have {count:,} combinations. Fix some with `at`, or average over the rows.")
        names = [column.name for column in crossed]
        codes = dict(zip(names, np.indices(shape).reshape(len(shape), count), strict=True))
        settings: dict[str, Any] = dict.fromkeys(self.trials, 1.0)
        for column in columns:
            if column.is_factor:
                settings[column.name] = codes[column.name]
            elif column.name in codes:
                settings[column.name] = np.array(column.distinct[0])[codes[column.name]]
            else:
                settings[column.name] = column.numbers[: self.count].mean()
        return self.with_settings(self.table.take(np.zeros(count, int)), settings), codes

    def _read(self, name: str, variables: list[Variable]) -> Column:
        if not variables or any(v.is_factor_of_column or name in v.label_columns for v in variables):
            return Column(name, self._in_the_models_order(name, variables), variables)
        if self._data.holds_dates(name) and not any(variable.is_column for variable in variables):
            return Column(name, self._data.numbers_or_days(name), variables, holds_dates=True)
        return Column(name, self._data.value(name), variables)

    def _in_the_models_order(self, name: str, variables: list[Variable]) -> Factor:
        """The levels are ordered as in the column's first use by itself, and begin with that use's baseline."""
        factor = self._data.factor(name)
        uses = [
            variable
            for variable in variables
            if variable.columns == (name,) and (variable.is_column or variable.is_factor_of_column)
        ]
        if not uses:
            return factor
        as_used = uses[0].factor(self._data)
        ranks = as_used.codes[np.unique(factor.codes, return_index=True)[1]]
        if contrasts := uses[0].contrasts(as_used):
            ranks = np.where(contrasts[1][ranks].any(axis=1), ranks, -1)  # a baseline has zeros in every column
        return reordered(factor, np.argsort(ranks, kind="stable").tolist())
