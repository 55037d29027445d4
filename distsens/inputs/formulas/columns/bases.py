"""Polynomial and spline bases, column for column as R has them.

Each takes the values to evaluate, the fitted values that fix its centre, scale and knots, and `keep`, which gives
those constants from a stored design, or else works them out and stores them. The fitted values may be in shards.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import scipy

from distsens.errors import InputError
from distsens.inputs.formulas.columns.quantiles import OfParts, quantiles
from distsens.inputs.readers.table import Moments

MAX_SIZE = 100
Keep: TypeAlias = Callable[[Callable[[], np.ndarray]], np.ndarray]


def poly(x: np.ndarray, fitted: OfParts, keep: Keep, degree: Any = 1, raw: Any = False) -> np.ndarray:
    """Orthogonal polynomials, by their three-term recurrence."""
    degree = _count("degree", degree, 1)
    if _switch("raw", raw):
        return x[:, None] ** np.arange(1, degree + 1)
    pairs = keep(lambda: _recurrence(fitted, degree)).reshape(-1, 2)
    return _polynomials(x, pairs[:-1])[:, 1:] / np.sqrt(pairs[2:, 1])


def bs(
    x: np.ndarray,
    fitted: OfParts,
    keep: Keep,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: Any = False,
    boundary: Any = None,
) -> np.ndarray:
    """B-splines. Beyond the boundary knots the outer polynomials go on."""
    degree, intercept = _count("degree", degree, 1), _switch("intercept", intercept)
    sequence = keep(lambda: _knots(fitted, df, knots, boundary, degree + intercept))
    return _b_splines(sequence, degree)(x)[:, 1 - intercept :]


def ns(
    x: np.ndarray,
    fitted: OfParts,
    keep: Keep,
    df: Any = None,
    knots: Any = None,
    intercept: Any = False,
    boundary: Any = None,
) -> np.ndarray:
    """Natural cubic splines: those with no curvature at the boundary knots, which go on as straight lines."""
    intercept = _switch("intercept", intercept)
    splines = _b_splines(keep(lambda: _knots(fitted, df, knots, boundary, 1 + intercept)), 3)
    ends = splines.t[[0, -1]]
    inside = np.clip(x, *ends)
    values = splines(inside) + (x - inside)[:, None] * splines(inside, nu=1)
    curvature = splines(ends, nu=2)[:, 1 - intercept :]
    return values[:, 1 - intercept :] @ np.linalg.qr(curvature.T, mode="complete").Q[:, 2:]


BASES: dict[str, Callable[..., np.ndarray]] = {"poly": poly, "bs": bs, "ns": ns}


def _polynomials(x: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Returns a column for each pair of the recurrence, from the constant up. They are not yet of unit length."""
    # The basis is the same in any units, and in these its sums of powers cannot overflow.
    standard = (x - pairs[0, 0]) / pairs[0, 1]
    columns = [np.zeros(len(x)), np.ones(len(x))]
    for (_, earlier), (centre, squares) in pairwise(pairs):
        columns.append((standard - centre) * columns[-1] - squares / earlier * columns[-2])
    return np.column_stack(columns[1:])


def _recurrence(fitted: OfParts, degree: int) -> np.ndarray:
    """Returns the values' mean and sd, and then each polynomial's centre and sum of squares."""
    lowest, moments = zip(*fitted(lambda x: (np.unique(x)[: degree + 1], Moments.of(x))), strict=True)
    if degree >= (distinct := len(np.unique(np.concatenate(lowest)))):
        raise InputError(f"The degree must be below the number of distinct values, {distinct}. Lower it.")
    count, mean, squares = Moments.merged(moments)
    pairs = [(mean, np.sqrt(squares / count))]

    def sums(x: np.ndarray) -> tuple[float, float]:
        polynomial = _polynomials(x, np.array(pairs))[:, -1]
        return polynomial @ polynomial, (x - mean) / pairs[0][1] @ polynomial**2

    for _ in range(degree + 1):
        squares, weighted = np.sum(fitted(sums), axis=0)
        pairs.append((weighted / squares, squares))
    return np.array(pairs)


def _knots(fitted: OfParts, df: Any, knots: Any, boundary: Any, least_df: int) -> np.ndarray:
    """Returns the boundary and inner knots. Each degree of freedom above `least_df` adds one, at a quantile."""
    if boundary is None:
        extremes = np.array(fitted(lambda x: (x.min(), x.max())))
        boundary = extremes.min(), extremes.max()
    ends = np.sort(np.ravel(boundary))

    def within(function: Callable[[np.ndarray], Any]) -> list[Any]:
        return fitted(lambda x: function(x[(x >= ends[0]) & (x <= ends[1])]))

    if len(ends) != 2 or ends[0] == ends[1] or not any(within(len)):
        raise InputError("It needs values that vary, between two different boundary knots.")
    if knots is None:
        count = 0 if df is None else _count("df", df, least_df) - least_df
        knots = quantiles(within, np.linspace(0, 1, count + 2)[1:-1])
    knots = np.sort(np.ravel(knots))
    if not np.all((knots > ends[0]) & (knots < ends[1])):
        raise InputError(
            f"Its knots ({', '.join(f'{knot:g}' for knot in knots)}) must lie strictly between {ends[0]:g} and "
            f"{ends[1]:g}. Lower df, or give such knots, as in knots = c(1, 2)."
        )
    return np.concatenate([ends[:1], knots, ends[1:]])


def _b_splines(knots: np.ndarray, degree: int) -> Any:
    every = np.pad(knots, degree, mode="edge")
    return scipy.interpolate.BSpline(every, np.eye(len(every) - degree - 1), degree)


def _count(name: str, value: Any, least: int) -> int:
    if np.ndim(value) or value not in range(least, MAX_SIZE + 1):
        raise InputError(f"Give {name} as a whole number from {least} to {MAX_SIZE}.")
    return int(value)


def _switch(name: str, value: Any) -> int:
    if np.ndim(value) or value not in (0, 1):
        raise InputError(f"Give {name} as TRUE or FALSE.")
    return int(value)
