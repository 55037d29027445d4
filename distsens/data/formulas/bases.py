"""Polynomial and spline bases, column for column as R has them.

Each takes the values to evaluate, and the fitted values that fix its centre, scale and knots.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from distsens.errors import InputError

MAX_SIZE = 100


def poly(x: np.ndarray, fitted: np.ndarray, degree: Any = 1, raw: Any = False) -> np.ndarray:
    from formulaic.transforms import poly as orthogonal_polynomials  # slow to import

    degree = _count("degree", degree, 1)
    if _switch("raw", raw):
        return x[:, None] ** np.arange(1, degree + 1)
    if degree >= (distinct := len(np.unique(fitted))):
        raise InputError(f"The degree must be below the number of distinct values, {distinct}. Lower it.")
    # The basis is the same in any units, and in these its sums of powers cannot overflow.
    centre, spread, recurrence = fitted.mean(), fitted.std(), dict[str, Any]()
    orthogonal_polynomials((fitted - centre) / spread, degree, _state=recurrence)
    return np.asarray(orthogonal_polynomials((x - centre) / spread, degree, _state=recurrence))


def bs(
    x: np.ndarray,
    fitted: np.ndarray,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: Any = False,
    boundary: Any = None,
) -> np.ndarray:
    """B-splines. Beyond the boundary knots the outer polynomials go on."""
    degree, intercept = _count("degree", degree, 1), _switch("intercept", intercept)
    return _b_splines(fitted, df, knots, boundary, degree, degree + intercept)(x)[:, 1 - intercept :]


def ns(
    x: np.ndarray, fitted: np.ndarray, df: Any = None, knots: Any = None, intercept: Any = False, boundary: Any = None
) -> np.ndarray:
    """Natural cubic splines: those with no curvature at the boundary knots, which go on as straight lines."""
    intercept = _switch("intercept", intercept)
    splines = _b_splines(fitted, df, knots, boundary, 3, 1 + intercept)
    ends = splines.t[[0, -1]]
    inside = np.clip(x, *ends)
    values = splines(inside) + (x - inside)[:, None] * splines(inside, nu=1)
    curvature = splines(ends, nu=2)[:, 1 - intercept :]
    return values[:, 1 - intercept :] @ np.linalg.qr(curvature.T, mode="complete").Q[:, 2:]


BASES: dict[str, Callable[..., np.ndarray]] = {"poly": poly, "bs": bs, "ns": ns}


def _b_splines(fitted: np.ndarray, df: Any, knots: Any, boundary: Any, degree: int, least_df: int) -> Any:
    """Each degree of freedom above `least_df` adds an inner knot, at a quantile."""
    ends = np.array([fitted.min(), fitted.max()]) if boundary is None else np.sort(np.ravel(boundary))
    if len(ends) != 2 or not np.any(within := (fitted >= ends[0]) & (fitted <= ends[1])) or ends[0] == ends[1]:
        raise InputError("It needs values that vary, between two different boundary knots.")
    if knots is None:
        count = 0 if df is None else _count("df", df, least_df) - least_df
        knots = np.quantile(fitted[within], np.linspace(0, 1, count + 2)[1:-1])
    knots = np.sort(np.ravel(knots))
    if not np.all((knots > ends[0]) & (knots < ends[1])):
        raise InputError(
            f"Its knots ({', '.join(f'{knot:g}' for knot in knots)}) must lie strictly between {ends[0]:g} and "
            f"{ends[1]:g}. Lower df, or give such knots, as in knots = c(1, 2)."
        )
    every = np.concatenate([np.repeat(ends[0], degree + 1), knots, np.repeat(ends[1], degree + 1)])
    return scipy.interpolate.BSpline(every, np.eye(len(every) - degree - 1), degree)


def _count(name: str, value: Any, least: int) -> int:
    if np.ndim(value) or value not in range(least, MAX_SIZE + 1):
        raise InputError(f"Give {name} as a whole number from {least} to {MAX_SIZE}.")
    return int(value)


def _switch(name: str, value: Any) -> int:
    if np.ndim(value) or value not in (0, 1):
        raise InputError(f"Give {name} as TRUE or FALSE.")
    return int(value)
