"""Reads a response that is one of several labels."""

import re

import numpy as np

from distsens.errors import InputError, listed, quoted
from distsens.inputs.columns import Columns, Factor
from distsens.inputs.formulas.columns.matrices import COPIES, Matrix
from distsens.inputs.formulas.expressions import Variable
from distsens.inputs.labels import NUMBER
from distsens.numerics.backend.memory import check_fits

MOST_CATEGORIES = 100


def read_categories(response: Variable, data: Columns, *, ordered: bool) -> Factor:
    """The categories that occur in the fitted rows. In new rows, every code is that of the first."""
    factor, name = response.factor(data.fitted), quoted(response.name)
    if data.fitted is not data:
        return Factor(np.zeros(len(data.rows), int), factor.levels)
    if len(factor.levels) == 1:
        raise InputError(f"{name} is {quoted(factor.levels[0])} in every row, but it needs two categories or more.")
    if len(factor.levels) > MOST_CATEGORIES:
        raise InputError(
            f"{name} has {len(factor.levels):,} different values, and {MOST_CATEGORIES} categories are the most. "
            "Merge some, or choose a family for numbers."
        )
    if not ordered:
        data.remarks.append(f"The coefficients compare each category of {name} with {quoted(factor.levels[0])}.")
        return factor
    if not (are_numbers(factor.levels) or _states_order(response, data)):
        example = ", ".join(f'"{level}"' for level in factor.levels[:6]) + ", ..." * (len(factor.levels) > 6)
        raise InputError(
            f"In {data.place(0)}, {name} is {quoted(factor.levels[factor.codes[0]])}, and its labels have no order. "
            f"List them from the lowest to the highest, as in factor({response.columns[0]}, levels = c({example})) ~ "
            '...; or number them, or use family = "categorical".'
        )
    if factor.levels != tuple(str(position + 1) for position in range(len(factor.levels))):
        data.remarks.append(f"From the lowest, which is number 1, the categories are {listed(factor.levels, 12)}.")
    return factor


def are_numbers(labels: tuple[str, ...]) -> bool:
    return all(re.match(NUMBER, label) for label in labels)


def for_each_category(matrix: Matrix, categories: tuple[str, ...]) -> Matrix:
    """A row for each category of each row, and a copy of the columns for each category but the first.

    They are centred over a row's categories, as the columns of any choice are.
    """
    count = len(categories)
    rows, width = count * len(matrix.values), (count - 1) * len(matrix.terms)
    check_fits(8 * COPIES * rows * width, f"{rows:,} rows of {width:,} columns", "Use fewer terms or categories.")
    contrasts = (np.eye(count) - 1 / count)[:, 1:]
    values = np.einsum("kc,np->nkcp", contrasts, matrix.values).reshape(rows, width)
    return Matrix(values, tuple(f"{category}:{term}" for category in categories[1:] for term in matrix.terms))


def _states_order(response: Variable, data: Columns) -> bool:
    """Whether the formula lists the levels, or the column's type orders them."""
    if response.lists_levels:
        return True
    return len(response.columns) == 1 and (data.has_order(column := response.columns[0]) or data.holds_answers(column))
