"""Finds, names and drops columns that are combinations of earlier ones.

If the fitted rows have a column z = X w, then X b + z c = X (b + w c) whatever c is. The prediction for a new row is
therefore free of c, and is called estimable, only if its gap z − X w is zero.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.linalg

from distsens.errors import listed, quoted
from distsens.inputs.formulas.columns.matrices import Matrix

TOLERANCE = 1e-10
ROUNDING = 1e-11  # of a gap, relative to the terms that cancel in it
MOST_NAMED = 5


@dataclass(frozen=True)
class Redundancy:
    """The columns that a fit drops, each as a combination of those that it keeps."""

    dropped: list[int]
    combinations: np.ndarray  # (1 + columns, dropped): a constant and the columns, times this, give the gaps
    slack: np.ndarray  # the largest gap that rounding may have left in a fitted row

    @classmethod
    def of(cls, root: np.ndarray, dependent: Mapping[int, np.ndarray], *, has_constant: bool = False) -> Self:
        """`dependent` are some dependent columns of `root`. Its first column may be a constant that the model lacks."""
        combinations = np.eye(root.shape[1])[:, list(dependent)] - np.column_stack(list(dependent.values()))
        slack = 10 * np.linalg.norm(root @ combinations, axis=0)
        dropped = [position - has_constant for position in dependent]
        return cls(dropped, combinations if has_constant else np.pad(combinations, [(1, 0), (0, 0)]), slack)

    def of_fitted_rows(self, matrix: Matrix) -> Matrix:
        terms = tuple(term for position, term in enumerate(matrix.terms) if position not in self.dropped)
        return replace(matrix, values=np.delete(matrix.values, self.dropped, axis=1), terms=terms)

    def of_new_rows(self, matrix: Matrix) -> Matrix:
        constant, weights = self.combinations[0], self.combinations[1:]
        gaps = constant + matrix.values @ weights
        sizes = np.abs(constant) + np.abs(matrix.values) @ np.abs(weights)
        return self.of_fitted_rows(matrix).with_gaps(np.where(np.abs(gaps) > self.slack + ROUNDING * sizes, gaps, 0))


def dependent_columns(matrix: np.ndarray) -> dict[int, np.ndarray]:
    """For each column that the earlier ones span, by its position, the weight of every column in it.

    The triangle of a QR factorisation serves as the matrix.
    """
    norms = np.linalg.norm(matrix, axis=0)
    lengths = np.where(norms > 0, norms, 1)
    columns = matrix / lengths
    basis = np.zeros((len(matrix), 0))
    kept: list[int] = []
    dependent: dict[int, np.ndarray] = {}
    for position, column in enumerate(columns.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)  # twice is enough to stay orthogonal
        if np.linalg.norm(rest) > TOLERANCE:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
            kept.append(position)
            continue
        weights = np.zeros(len(norms))
        if norms[position] > 0:
            weights[kept] = scipy.linalg.solve_triangular(basis.T @ columns[:, kept], basis.T @ column)
        dependent[position] = np.where(np.abs(weights) > 1e-7, weights, 0) * norms[position] / lengths
    return dependent


def describe_collinear(matrix: np.ndarray, terms: Sequence[str]) -> str:
    """Empty when the columns are independent."""
    return describe_dependent(dependent_columns(matrix), terms)


def describe_dependent(dependent: Mapping[int, np.ndarray], terms: Sequence[str]) -> str:
    clauses = [
        f"{quoted(terms[position])} is collinear with {listed(np.compress(weights != 0, terms).tolist())}"
        if weights.any()
        else f"{quoted(terms[position])} is zero in every row"
        for position, weights in dependent.items()
    ]
    more = f"; and {len(clauses) - MOST_NAMED} more" if len(clauses) > MOST_NAMED else ""
    return "; ".join(clauses[:MOST_NAMED]) + more
