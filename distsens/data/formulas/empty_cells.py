"""Drops the columns of an interaction that its empty cells leave without data, and refuses new rows in such cells."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from distsens.data.columns import Columns, Factor
from distsens.data.formulas.collinearity import dependent_columns
from distsens.data.formulas.expressions import Variable
from distsens.data.formulas.formula import Term, Terms
from distsens.data.formulas.matrices import Matrix, model_matrix
from distsens.errors import InputError, listed, quoted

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

    def of_rows(self, data: Columns) -> np.ndarray:
        """The number of each row's cell; or -1, for a new row with a third value in a two-valued column."""
        codes, in_a_cell = [], np.ones(len(data.rows), dtype=bool)
        for variable, pair in zip(self.variables, self.pairs, strict=True):
            if isinstance(value := variable.value(data), Factor):
                codes.append(value.codes)
            elif pair is not None:
                codes.append(1 * (value == pair[1]))
                in_a_cell &= np.isin(value, pair)
        return np.where(in_a_cell, np.ravel_multi_index(codes, self.shape), -1)

    def empty(self, data: Columns) -> np.ndarray:
        return np.flatnonzero(np.bincount(self.of_rows(data), minlength=math.prod(self.shape)) == 0)

    def describe(self, cell: int) -> str:
        parts = zip(self.variables, self.levels, np.unravel_index(cell, self.shape), strict=True)
        return " and ".join(f"{quoted(variable.name)} is {quoted(levels[code])}" for variable, levels, code in parts)


def estimable_matrix(
    terms: Terms, data: Columns, limit: int, task: Sequence[Variable], *, only_zeros: bool = False
) -> Matrix:
    """The model matrix without the columns that empty cells make redundant among the fitted rows.

    As in lme4, the later column goes. Independent effects are told apart by their variances, so they lose
    `only_zeros`. Columns that are collinear for another reason stay, to be named when the model is built.
    """
    matrix, owners = model_matrix(terms, data, limit, task)
    cells = {term: found for term in dict.fromkeys(owners) if (found := _cells(term, terms, data.fitted))}
    empty = {term: missing for term, found in cells.items() if len(missing := found.empty(data.fitted))}
    if not empty:
        return matrix
    fitted = matrix if data.fitted is data else model_matrix(terms, data.fitted, limit, task)[0]
    dependent = dependent_columns(np.asarray(np.linalg.qr(fitted.values, mode="r"))).items()
    dropped = {at: weights for at, weights in dependent if owners[at] in empty and not (only_zeros and weights.any())}
    for term in dict.fromkeys(owners[at] for at in dropped):
        if data.fitted is data:
            data.remarks.append(
                _note(cells[term], empty[term], [matrix.terms[at] for at in dropped if owners[at] == term])
            )
        elif (unseen := np.isin(of_rows := cells[term].of_rows(data), empty[term])).any():
            row = int(np.argmax(unseen))
            raise InputError(
                f"In {data.place(row)}, {cells[term].describe(of_rows[row])}. No fitted row had that combination, "
                "so the model has no coefficient for it. Remove the row, or fit without the interaction."
            )
    if data.fitted is not data:
        _check_still_redundant(matrix, dropped, data)
    kept = [at for at in range(len(owners)) if at not in dropped]
    return Matrix(matrix.values[:, kept], tuple(matrix.terms[at] for at in kept))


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
        f"There is no row where {named}{more}. {lost.format(listed(columns, MOST_NAMED))} dropped, and nothing can "
        "be predicted for an empty cell."
    )


def _check_still_redundant(matrix: Matrix, dropped: dict[int, np.ndarray], data: Columns) -> None:
    """A new row can also need a dropped column without lying in an empty cell, as with a third value of a dummy."""
    for at, weights in dropped.items():
        size = np.abs(matrix.values) @ np.abs(weights)
        if (needed := np.abs(matrix.values[:, at] - matrix.values @ weights) > 1e-6 * size).any():
            raise InputError(
                f"In {data.place(int(np.argmax(needed)))}, the prediction depends on {quoted(matrix.terms[at])}, which "
                "the fitted rows could not estimate. Remove the row, or fit without the interaction."
            )
