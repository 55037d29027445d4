"""Finds how to centre a design, so that a default prior does not depend on where a column's zero lies.

Moving the zero of x adds a multiple of the intercept's column to x, of z to x:z, and of x to I(x^2). So each column is
replaced by its residual on those margins of it, which no such move can change.
"""

import re
from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distsens.distributions.priors.centred import unit_inverse
from distsens.inputs.design import Design, Matrix
from distsens.inputs.job.term_names import levels_by_variable
from distsens.models.scales.summaries import Totals
from distsens.numerics.least_squares import ROUNDING, pseudo_inverse

_COLUMN = re.compile(r"[^\W\d][\w.]*+(?!\()")  # a name that is not a function's


class Product(NamedTuple):
    """The variables that are multiplied to make a column."""

    numeric: tuple[str, ...]
    factors: frozenset[str]

    @property
    def reads(self) -> set[str]:
        return {name for variable in self.numeric for name in _COLUMN.findall(variable) or [variable]}

    def is_margin_of(self, other: "Product") -> bool:
        if not other.numeric:
            return not self.numeric and not self.factors and bool(other.factors)
        # Among functions of the same columns, the shorter name is taken for the lower power.
        first, second = ("".join(product.numeric) for product in (self, other))
        lower = self.reads < other.reads or (self.reads == other.reads and (len(first), first) < (len(second), second))
        return lower and self.factors <= other.factors


def constant_weights(design: Design, totals: Totals) -> np.ndarray:
    """The coefficients that add one to every row: the intercept's, or those of a factor that takes its place. They are
    all zero if there are none."""
    fixed, root = design.fixed, totals.pooled[:-1, :-1]
    weights = 1.0 * (np.array(fixed.terms) == "Intercept")
    of_factors = [column for column, term in enumerate(fixed.terms) if not product_of(term).numeric]
    if not weights.any() and of_factors:
        inverse, sums = pseudo_inverse(root[:, of_factors]), totals.rows * totals.means[of_factors]
        solution = inverse @ (inverse.T @ sums)
        if np.isclose(sums @ solution, totals.rows, rtol=ROUNDING):
            weights[of_factors] = solution.round(10)
    return weights


def centring_of(design: Design, totals: Totals) -> np.ndarray:
    """The matrix that takes the coefficients as they are written to those of the centred columns."""
    root = totals.pooled[:-1, :-1]
    if design.categories and design.tasks:  # each category but the first has a copy of the same columns
        copies, prefix = len(design.categories) - 1, len(design.categories[1]) + 1
        width = len(root) // copies
        of_one = Matrix(design.fixed.values[:, :width], tuple(term[prefix:] for term in design.fixed.terms[:width]))
        first = replace(totals, pooled=totals.pooled[: width + 1, : width + 1])  # the response's place is not read
        return np.kron(np.eye(copies), centring_of(replace(design, fixed=of_one, tasks=None), first))
    return _centring(design.fixed.terms, root, np.flatnonzero(constant_weights(design, totals)).tolist())


def centring_of_effects(terms: tuple[str, ...], root: np.ndarray, rows: float) -> np.ndarray:
    """The same for a unit's effects. `root` has the cross-products of their columns, summed over so many rows."""
    constant = [position for position, term in enumerate(terms) if term == "Intercept"]
    for product, columns in _by_product(terms).items():
        # A factor's indicators take the intercept's place if each row has a one in exactly one of them.
        squares = np.sum(root[:, columns] ** 2), np.sum(root[:, columns].sum(axis=1) ** 2)
        if not constant and not product.numeric and np.allclose(squares, rows, rtol=ROUNDING):
            constant = columns
    return _centring(terms, root, constant)


def _by_product(terms: tuple[str, ...]) -> dict[Product, list[int]]:
    members = defaultdict(list)
    for position, term in enumerate(terms):
        members[product_of(term)].append(position)
    return members


def _centring(terms: tuple[str, ...], root: np.ndarray, constant: list[int]) -> np.ndarray:
    members, residuals = _by_product(terms), np.eye(len(root))
    for product, columns in members.items():
        margins = {
            column for other, own_columns in members.items() if other.is_margin_of(product) for column in own_columns
        }
        if chosen := sorted(margins.union(constant if product.numeric else ())):
            residuals[np.ix_(chosen, columns)] = -pseudo_inverse(root[:, chosen]) @ root[:, columns]
    centring, sizes = unit_inverse(residuals), np.linalg.norm(root @ residuals, axis=0)
    rounding = np.abs(centring) * sizes[:, None] < ROUNDING * sizes
    return np.where(rounding, np.eye(len(root)), centring)


def product_of(term: str) -> Product:
    levels = {} if term == "Intercept" else levels_by_variable(term) or {term: ""}
    # The columns of poly() are numbered like levels, but may be plain powers.
    numeric = {variable: level for variable, level in levels.items() if not level or variable.startswith("poly(")}
    return Product(tuple(sorted(map("".join, numeric.items()))), frozenset(levels.keys() - numeric.keys()))
