"""The variables of a formula, such as `price` or `log(price/2)`.

They are parsed into a syntax tree and walked. Nothing is ever passed to `eval`.
"""

import ast
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from distsens.data.columns import Columns, Factor, as_factor
from distsens.data.formulas.tokens import Token, spelled
from distsens.errors import InputError, quoted, suggestion

MAX_TOKENS = 300  # keeps the walk well inside Python's recursion limit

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
# These take their constants from the rows that were fitted, also when applied to new ones.
STANDARDISERS: dict[str, Callable[[Any, Any], Any]] = {
    "center": lambda x, fitted: x - np.mean(fitted),
    "scale": lambda x, fitted: (x - np.mean(fitted)) / np.std(fitted, ddof=1),
}
CONSTANTS = {"pi": np.pi, "TRUE": 1.0, "FALSE": 0.0}
INSTEAD = {
    "poly": "Write the powers out: x + I(x^2).",
    "relevel": "The first level is the baseline: rename it to sort first, or pass a categorical column.",
}
FACTOR_FUNCTIONS = ("factor", "as.factor", "C")
OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}


@dataclass(frozen=True)
class Variable:
    name: str
    tree: ast.expr
    words: dict[str, str]  # what the tree's placeholders stand for
    columns: tuple[str, ...]

    @property
    def is_factor_of_column(self) -> bool:
        match self.tree:
            case ast.Call(ast.Name(key), [ast.Name()]):
                return self.words[key] in FACTOR_FUNCTIONS
        return False

    def value(self, data: Columns) -> np.ndarray | Factor:
        if data.fitted is not data:
            return self._as_fitted(data)
        match self.tree:
            case ast.Name(key):
                value = data.value(self.words[key])
                return value if isinstance(value, Factor) else self._finite(value, data)
            case ast.Call(ast.Name(key), _) if self.words[key] in FACTOR_FUNCTIONS:
                return self.factor(data)
        return self.numbers(data)

    def numbers(self, data: Columns) -> np.ndarray:
        return self._finite(self._walk(self.tree, data), data)

    def factor(self, data: Columns) -> Factor:
        tree = self.tree
        match tree:
            case ast.Call(ast.Name(key), [argument]) if self.words[key] in FACTOR_FUNCTIONS:
                tree = argument
        if isinstance(tree, ast.Name):
            return data.factor(self.words[tree.id])
        return as_factor(pa.array(self._finite(self._walk(tree, data), data)))

    def _as_fitted(self, data: Columns) -> np.ndarray | Factor:
        """New rows get the type and the levels that the fitted rows had."""
        fitted = self.value(data.fitted)
        if not isinstance(fitted, Factor):
            return self.numbers(data)
        own = self.factor(data)
        positions = fitted.positions(own.levels)
        if np.any(positions < 0):
            row = int(np.argmax(positions[own.codes] < 0))
            level = own.levels[own.codes[row]]
            raise InputError(
                f"In {data.place(row)}, {quoted(self.name)} is {quoted(level)}, which the fit never saw. "
                f"{suggestion(level, fitted.levels)}"
            )
        return Factor(positions[own.codes], fitted.levels)

    @np.errstate(all="ignore")
    def _walk(self, node: ast.expr, data: Columns) -> Any:
        match node:
            case ast.Name(key):
                return data.numbers(self.words[key])
            case ast.Constant(float(number)):
                return np.full(len(data.rows), number)
            case ast.Call(ast.Name(key), [argument]) if self.words[key] in FUNCTIONS:
                return FUNCTIONS[self.words[key]](self._walk(argument, data))
            case ast.Call(ast.Name(key), [argument]) if self.words[key] in STANDARDISERS:
                return STANDARDISERS[self.words[key]](self._walk(argument, data), self._walk(argument, data.fitted))
            case ast.Call(ast.Name(key), [ast.Name(column)]) if self.words[key] == "as.numeric":
                return data.numbers_or_days(self.words[column])
            case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
                return OPERATORS[type(op)](self._walk(operand, data))
            case ast.Compare(ast.Name(key), [ast.Eq() | ast.NotEq() as op], [ast.Constant(str(level))]):
                return 1.0 * OPERATORS[type(op)](*self._codes(self.words[key], level, data))
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if type(op) in OPERATORS:
                return 1.0 * OPERATORS[type(op)](self._walk(left, data), self._walk(right, data))
        raise _unreadable(self.name)

    def _codes(self, column: str, level: str, data: Columns) -> tuple[np.ndarray, int]:
        factor, known = data.factor(column), data.fitted.factor(column).levels
        if level not in known:
            raise InputError(f"Column {quoted(column)} is never {quoted(level)}. {suggestion(level, known)}")
        return factor.codes, factor.levels.index(level) if level in factor.levels else -1

    def _finite(self, values: np.ndarray, data: Columns) -> np.ndarray:
        # Sums of squares, and their squares, must not overflow.
        bad = np.flatnonzero(~(np.abs(values) < 1e50))
        if len(bad):
            more = f" and in {len(bad) - 1:,} more" if len(bad) > 1 else ""
            raise InputError(
                f"{quoted(self.name)} is {values[bad[0]]:g} in {data.place(bad[0])}{more}. Correct or remove "
                "such rows, or change the formula: log, for one, needs values above zero."
            )
        return values


def parse_variable(tokens: Sequence[Token]) -> Variable:
    name = spelled(tokens)
    if len(tokens) > MAX_TOKENS:
        raise InputError(f"{quoted(name)} in the formula is too long. Make it a column of the data.")
    words: dict[str, str] = {}
    columns: list[str] = []
    source: list[str] = []
    for position, token in enumerate(tokens):
        if token.text in CONSTANTS:
            source.append(repr(CONSTANTS[token.text]))
        elif token.kind == "name":
            word = token.text.strip("`")
            if position + 1 == len(tokens) or tokens[position + 1].text != "(":
                columns.append(word)
            elif word not in (known := [*FUNCTIONS, *STANDARDISERS, "as.numeric", *FACTOR_FUNCTIONS]):
                raise InputError(
                    f"A formula cannot call {quoted(word)} here. {INSTEAD.get(word) or suggestion(word, known)}"
                )
            words[f"w{position}"] = word
            source.append(f"w{position}")
        elif token.kind == "number":
            source.append(repr(min(float(token.text), 1e308)))
        else:
            source.append(repr(token.text[1:-1]) if token.kind == "text" else token.text.replace("^", "**"))
    try:
        tree = ast.parse(" ".join(source), mode="eval").body
    except SyntaxError:
        raise _unreadable(name) from None
    if not columns:
        raise InputError(f"{quoted(name)} in the formula uses no column. Remove it, or name a column in it.")
    return Variable(name, tree, words, tuple(dict.fromkeys(columns)))


def _unreadable(name: str) -> InputError:
    return InputError(
        f"Cannot read {quoted(name)} in the formula. Use columns, numbers, + - * / ^, one comparison, "
        "and functions of one argument."
    )
