"""The response and design matrices of a formula on a table."""

import hashlib
import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from distsens.data.columns import Columns, Factor, crossed
from distsens.data.formula import Terms, UnitTerm, parse_formula
from distsens.data.table import read_table
from distsens.errors import InputError, quoted

MAX_COLUMNS = 1000
MAX_UNIT_COLUMNS = 20


@dataclass(frozen=True)
class Matrix:
    values: np.ndarray
    terms: tuple[str, ...]


@dataclass(frozen=True)
class Design:
    response_name: str
    response: np.ndarray
    offset: np.ndarray
    fixed: Matrix
    varying: Matrix  # no columns when the formula has no unit term
    units: Factor  # no levels then
    columns: Columns

    @property
    def notes(self) -> list[str]:
        notes = [
            f"In column {quoted(name)}, {first!a} and {second!a} look alike but count as different. "
            "If they are the same, spell them the same."
            for name, (first, second) in self.columns.lookalikes.items()
        ]
        if dropped := self.columns.dropped:
            counts = ", ".join(f"{count:,} in {quoted(name)}" for name, count in self.columns.missing.items())
            rows = "row" if dropped == 1 else "rows"
            notes.append(f"Dropped {dropped:,} {rows} with a missing value ({counts}); {len(self.response):,} remain.")
        return notes

    def fingerprint(self) -> str:
        """A hash of the numbers that the model sees, in the order of the rows."""
        digest = hashlib.sha256()
        for array in (self.response, self.offset, *self.fixed.values.T, *self.varying.values.T, self.units.codes):
            digest.update(np.ascontiguousarray(array, dtype="<f8").data)
        return digest.hexdigest()


def build_design(source: Any, formula_text: str) -> Design:
    formula = parse_formula(formula_text)
    data = Columns(read_table(source, formula.columns))
    rows = len(data.rows)
    response = formula.response.numbers(data)
    fixed = _matrix(formula.fixed, data, MAX_COLUMNS)
    if not fixed.terms:
        raise InputError("The formula has no population term. Keep the intercept, or add a column.")
    if formula.response.name in fixed.terms:
        raise InputError(f"{quoted(formula.response.name)} is on both sides of the formula. Remove one.")
    offset = sum((variable.numbers(data) for variable in formula.offsets), np.zeros(rows))
    varying, units = Matrix(np.zeros((rows, 0)), ()), Factor(np.zeros(rows, dtype=int), ())
    if formula.unit:
        varying, units = _unit_design(formula.unit, data)
    return Design(formula.response.name, response, offset, fixed, varying, units, data)


def _unit_design(unit: UnitTerm, data: Columns) -> tuple[Matrix, Factor]:
    units = crossed([variable.factor(data) for variable in unit.grouping])
    if len(units.levels) < 2:
        raise InputError(
            f"{quoted(':'.join(variable.name for variable in unit.grouping))} has only one unit, "
            f"{quoted(units.levels[0])}. A hierarchy needs at least two: add data, or remove the unit term."
        )
    varying = _matrix(unit.terms, data, MAX_UNIT_COLUMNS)
    if not varying.terms:
        raise InputError("Nothing varies in the unit term. Write (1 | unit) for an intercept a unit.")
    return varying, units


def _matrix(terms: Terms, data: Columns, limit: int) -> Matrix:
    values = {key: variable.value(data) for key, variable in terms.variables.items()}
    factors = {key: value for key, value in values.items() if isinstance(value, Factor)}
    for key, factor in factors.items():
        if len(factor.levels) == 1:
            raise InputError(
                f"{quoted(terms.variables[key].name)} is {quoted(factor.levels[0])} in every row. "
                "Remove it from the formula."
            )
    _check_width(terms, factors, limit)
    if not len(terms.expanded):
        return Matrix(np.zeros((len(data.rows), 0)), ())
    categories = {key: pd.Categorical.from_codes(f.codes, range(len(f.levels))) for key, f in factors.items()}
    frame = pd.DataFrame(values | categories, index=pd.RangeIndex(len(data.rows)), copy=False)
    matrix = terms.expanded.get_model_matrix(frame, context={}, output="numpy", na_action="ignore")

    def in_users_words(match: re.Match[str]) -> str:
        key, contrast, code = match.groups()
        level = "" if code is None else f"[{contrast}{factors[key].levels[int(code)]}]"
        return terms.variables[key].name + level

    placeholder = re.compile(r"(v\d+)(?:\[(T\.|)(\d+)\])?")
    names = tuple(placeholder.sub(in_users_words, name) for name in matrix.model_spec.column_names)
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two terms of the formula are both called {quoted(twice)}. Rename the column.")
    return Matrix(np.asarray(matrix, dtype=float), names)


def _check_width(terms: Terms, factors: dict[str, Factor], limit: int) -> None:
    contrasts = {key: len(factor.levels) - 1 for key, factor in factors.items()}
    width = sum(math.prod(contrasts.get(factor.expr, 1) for factor in term.factors) for term in terms.expanded)
    if width <= limit:
        return
    advice = "Use fewer terms."
    if factors:
        widest = max(contrasts, key=contrasts.__getitem__)
        advice = (
            f"{quoted(terms.variables[widest].name)} is a factor with {contrasts[widest] + 1:,} levels: "
            "make it the grouping of a unit term, or merge levels."
        )
    raise InputError(f"The formula makes {width:,} columns where the limit is {limit:,}. {advice}")
