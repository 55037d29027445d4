"""The columns that a sum of terms makes on a table."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import combinations, product

import numpy as np

from distsens.errors import InputError, quoted
from distsens.inputs.columns import Columns, Factor, crossed
from distsens.inputs.formulas.expressions import Variable
from distsens.inputs.formulas.terms import Term, Terms
from distsens.numerics.backend.lazy import pd
from distsens.numerics.backend.memory import check_fits

COPIES = 4  # of a design matrix, while a model is built

Values = dict[str, np.ndarray | Factor]  # of the variables, by their keys
# A product of variables, each with whether it is a factor in contrasts, and so lacks the column of one level.
Product = tuple[tuple[str, bool], ...]


@dataclass(frozen=True)
class Matrix:
    values: np.ndarray
    terms: tuple[str, ...]  # the names of the columns
    # For new rows, (rows, dropped columns): what each would add to the columns that were kept. The data say nothing of
    # the coefficient that multiplies it. NaN stands for a row of which nothing is known.
    gaps: np.ndarray | None = None

    def with_gaps(self, gaps: np.ndarray) -> "Matrix":
        return replace(self, gaps=gaps if self.gaps is None else np.hstack([self.gaps, gaps]))


def values_of(terms: Terms, data: Columns) -> Values:
    used = {key for term in terms.expanded for key in term}
    return {key: variable.value(data) for key, variable in terms.variables.items() if key in used}


def model_matrix(terms: Terms, data: Columns, limit: int, task: Sequence[Variable]) -> tuple[Matrix, list[Term]]:
    """The matrix, of at most `limit` columns, and the term that each column belongs to."""
    values = values_of(terms, data)
    for key, value in values.items():
        if isinstance(value, Factor) and len(value.levels) == 1:
            raise InputError(
                f"{quoted(terms.variables[key].name)} is {quoted(value.levels[0])} in every row. "
                "Remove it from the formula."
            )
    cancelled = _cancelled_terms(terms, data.fitted, task) if task else []
    every = [*cancelled, *(term for term in terms.expanded if tuple(sorted(term)) not in cancelled)]
    factors = frozenset(key for key, value in values.items() if isinstance(value, Factor))
    comparisons = {key for key in values if terms.variables[key].is_comparison(data)}
    # A comparison is a factor. Where its column of 0 and 1 gives the same model, that column is kept.
    if _spanned(every, factors | comparisons) != _spanned(every, factors):
        factors |= comparisons
    widths = {key: _width(value) for key, value in values.items()}
    width = sum(
        math.prod(map(widths.__getitem__, part)) for part in _spanned(every, factors) - _spanned(cancelled, factors)
    )
    _check_width(width, limit, terms, values, len(data.rows))

    matrix, names, owners = np.ones((width, len(data.rows))), list[str](), list[Term]()
    for term, products in _products(tuple(sorted(every, key=len)), factors):
        for parts in products if term not in cancelled else ():
            coded = [_coded(terms.variables[key], values[key], key in factors, reduced) for key, reduced in parts]
            for columns in product(*reversed(coded)):  # the first variable changes fastest
                for _, column in columns:
                    matrix[len(names)] *= column
                names.append(":".join(name for name, _ in reversed(columns)) or "Intercept")
                owners.append(term)
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two terms of the formula are both called {quoted(twice)}. Rename the column.")
    gaps = None if data.fitted is data else _unseen_cells(values, len(data.rows))
    return Matrix(within_tasks(matrix.T, tasks_of(task, data)), tuple(names), gaps), owners


def _unseen_cells(values: Values, rows: int) -> np.ndarray:
    """The gap of new rows in a cell that interaction() never had. It is no level, and so has no column at all."""
    gaps = np.zeros((rows, 1))
    for value in values.values():
        if isinstance(value, Factor):
            gaps[value.codes < 0] = np.nan
    return gaps


def tasks_of(task: Sequence[Variable], data: Columns) -> Factor | None:
    return data.kept_apart(crossed([variable.factor(data) for variable in task])) if task else None


def within_tasks(values: np.ndarray, tasks: Factor | None) -> np.ndarray:
    """A choice depends only on differences within its task, so its columns are centred there."""
    if tasks is None:
        return values
    # Taking off the task's first row first leaves an exact zero where a column does not vary.
    values = values - values[_first_rows(tasks)]
    for column in values.T:
        column -= (np.bincount(tasks.codes, column) / np.bincount(tasks.codes))[tasks.codes]
    return values


def _first_rows(tasks: Factor) -> np.ndarray:
    """For each row, the first row of its task."""
    return np.unique(tasks.codes, return_index=True)[1][tasks.codes]


def _cancelled_terms(terms: Terms, data: Columns, task: Sequence[Variable]) -> list[Term]:
    """The intercept, and the part of each interaction that is constant within a task, such as income in
    brand:income. They cancel from a choice, but factors must be coded as if they were there."""
    first = _first_rows(crossed([variable.factor(data) for variable in task]))
    arrays = {key: v.codes if isinstance(v, Factor) else v for key, v in values_of(terms, data).items()}
    constant = {key for key, array in arrays.items() if np.array_equal(array, array[first])}
    margins = [constant.intersection(term) for term in terms.expanded if set(term) - constant]
    return sorted({(), *(part for margin in margins for part in _subsets(sorted(margin)))})


def _subsets(keys: Sequence[str]) -> Iterable[Term]:
    return (part for size in range(len(keys) + 1) for part in combinations(keys, size))


def _spanned(terms: Iterable[Term], factors: frozenset[str]) -> set[frozenset[str]]:
    """A term spans itself and its margins over any of its factors: x:f spans x."""
    return {frozenset(term) - set(part) for term in terms for part in _subsets([k for k in term if k in factors])}


@lru_cache(maxsize=64)
def _products(terms: tuple[Term, ...], factors: frozenset[str]) -> list[tuple[Term, list[Product]]]:
    """Formulaic decides which factors go into contrasts, so that no term repeats what earlier ones span.

    It can run Python, so it is shown only the keys of the variables and two made-up rows, never the user's text.
    """
    present = set(map(frozenset, terms))
    if all(frozenset(term) - {key} in present for term in terms for key in factors.intersection(term)):
        return [(term, [tuple((key, key in factors) for key in term)]) for term in terms]  # every margin is there
    import formulaic  # slow to import

    frame = pd.DataFrame({key: ["a", "b"] if key in factors else [0.0, 1.0] for term in terms for key in term}, [0, 1])
    formula = formulaic.Formula([":".join(term) or "1" for term in terms], _ordering="none")
    structure = formula.get_model_matrix(frame, context={}, output="numpy").model_spec.structure
    return [
        (term, [tuple((part.factor.expr, part.reduced) for part in scoped.factors) for scoped in coding.scoped_terms])
        for term, coding in zip(terms, structure, strict=True)
    ]


def _coded(
    variable: Variable, value: np.ndarray | Factor, is_factor: bool, reduced: bool
) -> list[tuple[str, np.ndarray]]:
    """The columns of one variable, each with its name."""
    name = variable.name
    if isinstance(value, Factor):
        indicators = [(level, value.codes == code) for code, level in enumerate(value.levels)]
        if not reduced:
            return [(f"{name}[{level}]", column) for level, column in indicators]
        if contrasts := variable.contrasts(value):
            labels, matrix = contrasts
            return [(f"{name}[{label}]", column[value.codes]) for label, column in zip(labels, matrix.T, strict=True)]
        return [(f"{name}[T.{level}]", column) for level, column in indicators[1:]]
    if value.ndim == 2:
        return [(f"{name}[{number}]", column) for number, column in enumerate(value.T, 1)]
    return [(f"{name}[FALSE]", 1 - value), (f"{name}[TRUE]", value)] if is_factor and not reduced else [(name, value)]


def _width(value: np.ndarray | Factor) -> int:
    """The number of columns that a variable adds to an intercept."""
    return len(value.levels) - 1 if isinstance(value, Factor) else math.prod(value.shape[1:])


def _check_width(width: int, limit: int, terms: Terms, values: Values, rows: int) -> None:
    if width <= limit:
        check_fits(8 * COPIES * rows * width, f"{rows:,} rows of {width:,} columns", "Use fewer terms, or fewer rows.")
        return
    advice = "Use fewer terms."
    if levels := {key: len(value.levels) for key, value in values.items() if isinstance(value, Factor)}:
        widest = max(levels, key=levels.__getitem__)
        advice = (
            f"{quoted(terms.variables[widest].name)} is a factor with {levels[widest]:,} levels: "
            "make it the grouping of a unit term, or merge levels."
        )
    raise InputError(f"The formula makes {width:,} columns where the limit is {limit:,}. {advice}")
