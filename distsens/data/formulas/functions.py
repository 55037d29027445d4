"""The functions and operators that a formula may use, with R's names for them and their arguments."""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np


def _round(x: np.ndarray, digits: np.ndarray | float = 0.0) -> np.ndarray:
    """R's rule: the nearer candidate as stored, and the even one in a tie. NumPy's would take 0.15 up to 0.2."""
    scale = 10.0 ** np.round(digits)
    floor = np.floor(x * scale)
    down, up = floor / scale, np.ceil(x * scale) / scale
    return np.where((x - down < up - x) | ((x - down == up - x) & (floor % 2 == 0)), down, up)


# Of one argument, and with the same names in JAX, so derived values may use them too.
FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "I": lambda x: x,
    "log": np.log,
    "log1p": np.log1p,
    "log2": np.log2,
    "log10": np.log10,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
}
# All whose value in a row depends only on numbers in that row.
ROWWISE: dict[str, Callable[..., Any]] = FUNCTIONS | {
    "log": lambda x, base=np.e: np.log(x) / np.log(base),
    "round": _round,
    "floor": np.floor,
    "ceiling": np.ceil,
    "as.integer": np.trunc,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "ifelse": lambda test, yes, no: np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no)),
}
STANDARDISING = ("center", "scale")
FACTOR_FUNCTIONS = ("factor", "as.factor", "C", "relevel", "interaction")
# For each function, the names of its arguments. Those after the / may be left out.
SIGNATURES = dict.fromkeys([*ROWWISE, "center", "as.numeric", "as.factor"], "x /") | {
    "log": "x / base",
    "round": "x / digits",
    "pmin": "x y /",
    "pmax": "x y /",
    "ifelse": "test yes no /",
    "scale": "x / center scale",
    "factor": "x / levels",
    "C": "object / contr",
    "relevel": "x ref /",
    "interaction": "a b / c d",
    "poly": "x / degree raw",
    "ns": "x / df knots intercept Boundary.knots",
    "bs": "x / df knots degree intercept Boundary.knots",
}
CONTRASTS = ("treatment", "sum")
CONSTANTS = {"pi": np.pi, "TRUE": 1.0, "FALSE": 0.0}
INSTEAD = {
    "mean": "To take the mean off a column, write center(x).",
    "sd": "To standardise a column, write scale(x).",
    "cut": "Make the intervals a column of the data, or write comparisons such as I(x > 3).",
    "contr.sum": "For effects that sum to zero, write C(f, contr.sum).",
    "contr.treatment": 'To choose the baseline, write relevel(f, ref = "level").',
    "ordered": "factor(x) gives the same model, with a coefficient a level in place of polynomial contrasts.",
    "dummy": 'For one level of a factor as 0 or 1, write as.numeric(f == "level").',
}
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
LOGICAL_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Not: np.logical_not,
    ast.And: lambda *tests: np.all(tests, axis=0),
    ast.Or: lambda *tests: np.any(tests, axis=0),
}
