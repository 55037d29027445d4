"""The functions and operators that a formula may use, with R's names for them and their arguments."""

import ast
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy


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
    "sign": np.sign,
    "expm1": np.expm1,
    "tan": np.tan,
    "tanh": np.tanh,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "asinh": np.arcsinh,
    "atanh": np.arctanh,
    "qlogis": lambda p: scipy.special.logit(p),
    "plogis": lambda q: scipy.special.expit(q),
    "qnorm": lambda p: scipy.special.ndtri(p),
    "pnorm": lambda q: scipy.special.ndtr(q),
    "pmin": np.minimum,
    "pmax": np.maximum,
    "ifelse": lambda test, yes, no: np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no)),
}
# Each gives one number for all the fitted rows, or within ave() for those of a group.
SUMMARIES: dict[str, Callable[..., Any]] = {
    "mean": np.mean,
    "median": np.median,
    "sd": lambda x: np.std(x, ddof=1) if len(x) > 1 else np.nan,
    "var": lambda x: np.var(x, ddof=1) if len(x) > 1 else np.nan,
    "min": np.min,
    "max": np.max,
    "sum": np.sum,
    "length": len,
}
STANDARDISING = ("center", "scale")
OF_ALL_ROWS = (*SUMMARIES, "quantile", "ave", "cut")  # a part of a table is not enough to work them out
AS_NUMBERS = ("as.numeric", "as.integer")
FACTOR_FUNCTIONS = ("factor", "as.factor", "as.character", "ordered", "C", "relevel", "interaction")
# Other names for a function. Those that stand for I() change only the shape or the unused levels of a value in R.
SYNONYMS = {"as.double": "as.numeric", "as.ordered": "ordered", "logit": "qlogis", "droplevels": "as.factor"}
SYNONYMS |= {"as.vector": "I", "drop": "I", "inv_logit": "plogis"}
# For each function, the names of its arguments. Those after the / may be left out.
SIGNATURES = dict.fromkeys([*ROWWISE, "center", "as.numeric", "as.factor", "as.character"], "x /") | {
    **dict.fromkeys(SUMMARIES, "x /"),
    "quantile": "x / probs",
    "ave": "x / a b c FUN",
    "log": "x / base",
    "round": "x / digits",
    "pmin": "x y /",
    "pmax": "x y /",
    "ifelse": "test yes no /",
    "scale": "x / center scale",
    "factor": "x / levels labels ordered",
    "ordered": "x / levels labels",
    "cut": "x breaks / labels include.lowest right",
    "dummy": "f / levelsToKeep",
    "C": "object / contr base",
    "relevel": "x ref /",
    "interaction": "a b / c d",
    "poly": "x / degree raw",
    "ns": "x / df knots intercept Boundary.knots",
    "bs": "x / df knots degree intercept Boundary.knots",
}
# Arguments that change nothing here: rows with a missing value, and levels with no row, are always left out.
IDLE_ARGUMENTS = dict.fromkeys([*SUMMARIES, "quantile"], "na.rm") | {"interaction": "drop"}
CONSTANTS = {"pi": np.pi, "TRUE": 1.0, "FALSE": 0.0}
INSTEAD = {
    "function": "In ave(), name the function, as in FUN = mean. It leaves missing values out.",
    "is.na": "A row with a missing value is dropped. To keep it, fill the value in, and mark it in another column.",
    "paste": "For the combinations of two columns, write interaction(a, b).",
    "paste0": "For the combinations of two columns, write interaction(a, b).",
}
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.FloorDiv: np.floor_divide,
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
