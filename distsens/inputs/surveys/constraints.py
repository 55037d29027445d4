"""Effects that have one sign for every household, and levels that all households put in one order.

Each becomes a column whose effect is positive, and the model is then of that effect's log. A negative effect's column
is negated. Ordered levels get a column for each step up from one level to the next.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from distsens.errors import InputError, quoted, suggestion
from distsens.inputs.columns import Columns, Factor
from distsens.inputs.formulas.columns.matrices import Matrix
from distsens.inputs.formulas.expressions import Variable
from distsens.inputs.formulas.formula import Formula
from distsens.inputs.formulas.terms import Terms
from distsens.inputs.job.schema import ModelSpec
from distsens.inputs.surveys.answers import NONE, SIGN


class Total(NamedTuple):
    """A household's effect for one column of its unit term, and the coefficients that are added to it."""

    effect: int
    coefs: tuple[int, ...]  # the column's, and then those of its products with the households' covariates


class Recoded(NamedTuple):
    """A column that takes the place of one in the formula."""

    replaces: str
    name: str
    parts: dict[str, float]  # it is the sum of these multiples of the formula's columns
    is_log: bool = True


def constrained(
    fixed: Matrix, varying: Matrix, sets: Factor, formula: Formula, data: Columns, spec: ModelSpec
) -> tuple[Matrix, Matrix, tuple[Total, ...]]:
    """The matrices with their new columns, and the totals that are logs. A covariate is constant in each of `sets`."""
    recoded = [*_signs(fixed, spec), *_orders(fixed, formula.fixed, data, spec)]
    replaced = [recoding.replaces for recoding in recoded]
    for name in replaced:
        if replaced.count(name) > 1:
            raise InputError(f"{quoted(name)} is in two constraints. Keep one of them.")
        if name not in varying.terms:
            raise InputError(
                f"{quoted(name)} is constrained for every household, so it must vary by household. Add it to the unit "
                "term."
            )
    products = {name: _products_with(name, fixed, formula, sets, is_fitted=data.fitted is data) for name in replaced}
    with_products, names_of_totals = list(recoded), []
    for recoding in recoded:
        if any(products[part].keys() != products[recoding.replaces].keys() for part in recoding.parts):
            raise InputError("Ordered levels must all have the same covariates. Write the factor's interaction whole.")
        more = [
            Recoded(
                product,
                f"{recoding.name}:{key}",
                {products[part][key]: times for part, times in recoding.parts.items()},
            )
            for key, product in products[recoding.replaces].items()
        ]
        with_products += more
        names_of_totals += [[recoding.name, *(product.name for product in more)]] * recoding.is_log
    fixed, varying = _with(fixed, with_products), _with(varying, recoded)
    logs = (Total(varying.terms.index(names[0]), tuple(map(fixed.terms.index, names))) for names in names_of_totals)
    return fixed, varying, tuple(logs)


def totals_of(fixed: Matrix, varying: Matrix, households: Factor) -> list[Total]:
    """One for each column of the unit term."""
    totals = []
    for position, name in enumerate(varying.terms):
        names = [other for other in fixed.terms if other not in varying.terms and _beside(name, other)]
        names = [
            other for other in names if _is_multiple(_column(fixed, other), varying.values[:, position], households)
        ]
        totals.append(Total(position, tuple(map(fixed.terms.index, [name] * (name in fixed.terms) + names))))
    return totals


def multiples(columns: np.ndarray, of: np.ndarray) -> np.ndarray:
    """What multiple each column is of another, along its first axis: a task's alternatives. Zero if it is all zero."""
    squares = np.sum(of**2, axis=0, keepdims=True)
    return np.sum(columns * of, axis=1, keepdims=True) / np.where(squares > 0, squares, 1)


def _signs(fixed: Matrix, spec: ModelSpec) -> Iterator[Recoded]:
    for key, sign, names in (("negative", -1.0, spec.negative), ("positive", 1.0, spec.positive)):
        for name in names or ():
            columns = [term for term in fixed.terms if re.fullmatch(re.escape(name) + r"(\[T\.[^\]]*\])?", term)]
            if not columns:
                raise InputError(
                    f"[model] {key} has {quoted(name)}, which is not a column or a plain factor of the formula. "
                    f"{suggestion(name, fixed.terms)}"
                )
            yield from (Recoded(column, f"log({'-' * (sign < 0)}{column})", {column: sign}) for column in columns)


def _orders(fixed: Matrix, terms: Terms, data: Columns, spec: ModelSpec) -> Iterator[Recoded]:
    """The reference level has no column, and its utility stays zero."""
    for key, levels in (spec.ordered or {}).items():
        named = _level_columns(key, [str(level) for level in levels], fixed, terms, data)
        if len(set(named)) < len(named):
            raise InputError(f"[model] ordered.{key} has a level twice. List each once, from the worst to the best.")
        columns = [name for name in named if name]
        if None not in named:  # the lowest level's effect is free, and all the others rise from it
            yield Recoded(columns[0], columns[0], dict.fromkeys(columns, 1.0), is_log=False)
        reference = named.index(None) if None in named else 0
        for step, (lower, upper) in enumerate(pairwise(named), 1):
            moved, sign = (named[step:], 1.0) if step > reference else (named[:step], -1.0)
            gap = f"{upper}-{lower}" if upper and lower else upper or f"-{lower}"
            yield Recoded(
                str(upper if step > reference else lower), f"log({gap})", {str(position): sign for position in moved}
            )


def _level_columns(key: str, levels: list[str], fixed: Matrix, terms: Terms, data: Columns) -> list[str | None]:
    """None for a factor's reference level. A key that is no factor only names the list, which is then of columns."""
    for variable in terms.variables.values():
        if key in (variable.name, *variable.columns) and isinstance(factor := variable.value(data), Factor):
            columns = [f"{variable.name}[T.{level}]" for level in factor.levels[1:]]
            if not set(columns) <= set(fixed.terms):
                break
            if (positions := factor.positions(levels)).min() < 0:
                level = levels[int(positions.argmin())]
                raise InputError(f"{quoted(key)} has no level {quoted(level)}. {suggestion(level, factor.levels)}")
            return [columns[position - 1] if position else None for position in positions]
    if not set(levels) <= set(fixed.terms):
        raise InputError(
            f"[model] ordered.{key} must list the levels of a factor that is a term of the formula, with its usual "
            f"coding, or else columns of the formula. {suggestion(key, fixed.terms)}"
        )
    return list(levels)


def _products_with(name: str, fixed: Matrix, formula: Formula, sets: Factor, *, is_fitted: bool) -> dict[str, str]:
    """By covariate, the column that is its product with this one. Any other use of the column could undo its sign."""
    by_covariate = {covariate: other for other in fixed.terms if (covariate := _beside(name, other))}
    undoing = [
        other for other in by_covariate.values() if not _is_multiple(_column(fixed, other), _column(fixed, name), sets)
    ]
    if undoing and not is_fitted:
        raise InputError(
            f"The covariate in {quoted(undoing[0])} differs among products that are compared, which a constrained "
            "model does not allow. Give it one value, and ask again for any other."
        )
    made_of = {variable.name: variable for variable in formula.fixed.variables.values() if _has(name, variable)}
    sources = {column for variable in made_of.values() for column in variable.columns} - {NONE, SIGN}
    for terms in (formula.fixed, formula.units[0].terms):
        for variables in ([terms.variables[key] for key in term] for term in terms.expanded):
            others = [variable for variable in variables if variable.name not in made_of]
            is_product = terms is formula.fixed and any(
                all(_has(key, other) for other in others) for key in by_covariate
            )
            is_safe = len(variables) - len(others) == len(made_of) and (is_product or not others)
            if any(sources & set(variable.columns) for variable in (others if is_safe else variables)):
                undoing.append(":".join(variable.name for variable in variables))
    if undoing:
        raise InputError(
            f"{quoted(name)} is constrained, but {quoted(undoing[0])} could undo that. Remove that term. Only a "
            "product with a covariate that has one value a household can stay, outside the unit term."
        )
    return by_covariate


def _has(column: str, variable: Variable) -> bool:
    return bool(re.search(rf"(^|:){re.escape(variable.name)}($|:|\[)", column))


def _beside(name: str, product: str) -> str:
    """What a product has besides this column, or nothing if it lacks the column."""
    parts, others = name.split(":"), product.split(":")
    return ":".join(part for part in others if part not in parts) if set(parts) <= set(others) else ""


def _is_multiple(column: np.ndarray, of: np.ndarray, households: Factor) -> bool:
    """Whether it is one multiple of the other in all the rows of each household."""
    squares = np.bincount(households.codes, of**2)
    ratios = np.bincount(households.codes, column * of) / np.where(squares > 0, squares, 1)
    return bool(np.all(np.abs(column - ratios[households.codes] * of) <= 1e-8 * np.abs(column).max()))


def _column(matrix: Matrix, name: str) -> np.ndarray:
    return matrix.values[:, matrix.terms.index(name)]


def _with(matrix: Matrix, recoded: Sequence[Recoded]) -> Matrix:
    values, names = matrix.values.copy(order="K"), list(matrix.terms)
    for recoding in recoded:
        position = matrix.terms.index(recoding.replaces)
        values[:, position], names[position] = (
            sum(times * _column(matrix, part) for part, times in recoding.parts.items()),
            recoding.name,
        )
        # What cancels within a task must be exactly zero, since covariates are found as ratios of these columns.
        values[
            np.abs(values[:, position]) < 1e-12 * sum(np.abs(_column(matrix, part)) for part in recoding.parts),
            position,
        ] = 0
    return Matrix(values, tuple(names))
