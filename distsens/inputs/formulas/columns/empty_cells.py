"""Drops the columns of an interaction that its empty cells leave without data, and says which cells those are."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from distsens.errors import listed, quoted
from distsens.inputs.columns import Columns, Factor
from distsens.inputs.formulas.columns.collinearity import Redundancy, dependent_columns
from distsens.inputs.formulas.columns.matrices import Matrix, model_matrix
from distsens.inputs.formulas.expressions import Variable
from distsens.inputs.formulas.terms import Term, Terms

MOST_NAMED = 3


@dataclass(frozen=True)
class Cells:
    """The combinations of the factors and the two-valued columns of one interaction."""

    variables: list[Variable]
    levels: list[tuple[str, ...]]
    pairs: list[np.ndarray | None]  # the two values of each variable that is not a factor

    @property
    def shape(self) -> list[int]:
        return [len(levels) for levels in self.levels]

    def empty(self, data: Columns) -> np.ndarray:
        """The numbers of the cells that have no row."""
        codes = []
        for variable, pair in zip(self.variables, self.pairs, strict=True):
            if isinstance(value := variable.value(data), Factor):
                codes.append(value.codes)
            elif pair is not None:
                codes.append(1 * (value == pair[1]))
        counts = np.bincount(np.ravel_multi_index(codes, self.shape), minlength=math.prod(self.shape))
        return np.flatnonzero(counts == 0)

    def describe(self, cell: int) -> str:
        parts = zip(self.variables, self.levels, np.unravel_index(cell, self.shape), strict=True)
        return " and ".join(f"{quoted(variable.name)} is {quoted(levels[code])}" for variable, levels, code in parts)


def estimable_matrix(
    terms: Terms, data: Columns, limit: int, task: Sequence[Variable], *, only_zeros: bool = False
) -> Matrix:
    """The model matrix without the columns that empty cells make redundant among the fitted rows.

    As in lme4, the later column goes. Independent effects are told apart by their variances, so they lose
    `only_zeros`. Columns that are collinear for another reason stay until the model is built, since a prior may tell
    them apart.
    """
    matrix, owners = model_matrix(terms, data, limit, task)
    cells = {term: of_term for term in dict.fromkeys(owners) if (of_term := _cells(term, terms, data.fitted))}
    empty = {term: missing for term, of_term in cells.items() if len(missing := of_term.empty(data.fitted))}
    key = cells_key(terms, only_zeros=only_zeros)
    if not empty:
        if cells:
            data.design.labels("empty_cells", key, list)  # so that a refit to fewer rows keeps every column
        return matrix
    fitted = matrix if data.fitted is data else model_matrix(terms, data.fitted, limit, task)[0]
    root = np.asarray(np.linalg.qr(fitted.values, mode="r"))
    dependent = dependent_columns(root)

    def redundant() -> list[str]:
        return [
            matrix.terms[position]
            for position, weights in dependent.items()
            if owners[position] in empty and not (only_zeros and weights.any())
        ]

    names = data.design.labels("empty_cells", key, redundant)
    dropped = {position: weights for position, weights in dependent.items() if matrix.terms[position] in names}
    if not dropped:
        return matrix
    if data.fitted is not data:
        return Redundancy.of(root, dropped).of_new_rows(matrix)
    for term in dict.fromkeys(owners[position] for position in dropped):
        columns = [matrix.terms[position] for position in dropped if owners[position] == term]
        data.remarks.append(_note(cells[term], empty[term], columns))
    return Redundancy.of(root, dropped).of_fitted_rows(matrix)


def cells_key(terms: Terms, *, only_zeros: bool) -> str:
    """The name under which a stored design lists the columns that these terms lose."""
    return terms.name + " ||" * only_zeros


def _cells(term: Term, terms: Terms, data: Columns) -> Cells | None:
    cells = Cells([], [], [])
    for variable in (terms.variables[key] for key in term if len(term) > 1):
        if isinstance(value := variable.value(data), Factor):
            levels, pair = value.levels, None
        elif value.ndim == 1 and np.ptp(ends := np.array([value.min(), value.max()])) and np.isin(value, ends).all():
            levels, pair = (
                ("FALSE", "TRUE") if variable.is_comparison(data) else tuple(f"{end:g}" for end in ends),
                ends,
            )
        else:
            continue
        cells.variables.append(variable)
        cells.levels.append(levels)
        cells.pairs.append(pair)
    return cells if len(cells.variables) > 1 else None


def _note(cells: Cells, empty: np.ndarray, columns: list[str]) -> str:
    named = ", or where ".join(cells.describe(cell) for cell in islice(empty, MOST_NAMED))
    more = f" ({len(empty):,} empty cells in all)" if len(empty) > MOST_NAMED else ""
    lost = "The column {} was" if len(columns) == 1 else "The columns {} were"
    return (
        f"There is no row where {named}{more}. {lost.format(listed(columns, MOST_NAMED))} dropped, and whatever "
        "depends on an empty cell is marked as not estimable."
    )
