"""The variables of a formula, such as `price` or `log(price/2)`, and their values in a table.

A syntax tree is walked. Nothing is ever passed to `eval`.
"""

import ast
import inspect
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from distsens.data.columns import Columns, Factor, as_factor, crossed
from distsens.data.formulas.bases import BASES
from distsens.data.formulas.functions import (
    CONSTANTS,
    FACTOR_FUNCTIONS,
    FUNCTIONS,
    LOGICAL_OPERATORS,
    OPERATORS,
    ROWWISE,
    STANDARDISING,
)
from distsens.data.formulas.syntax import columns_in, syntax_tree, unreadable
from distsens.data.formulas.tokens import Token, spelled
from distsens.errors import InputError, quoted, suggestion

__all__ = ["CONSTANTS", "FUNCTIONS", "OPERATORS", "Variable", "parse_variable"]


@dataclass(frozen=True)
class Variable:
    name: str
    tree: ast.expr
    words: dict[str, str]  # what the tree's placeholders stand for
    columns: tuple[str, ...]

    @property
    def is_column(self) -> bool:
        return isinstance(self.tree, ast.Name)

    @property
    def is_factor_of_column(self) -> bool:
        """Whether it uses its columns only as labels."""
        parts = [node for node in ast.walk(self.tree) if isinstance(node, ast.Call | ast.BinOp | ast.Compare)]
        return bool(parts) and all(self._call(node)[0] in FACTOR_FUNCTIONS for node in parts)

    @property
    def sums_to_zero(self) -> bool:
        """Whether it is a factor with sum-to-zero contrasts."""
        function, arguments = self._call(self.tree)
        return function == "C" and getattr(arguments[-1], "value", None) == "sum"

    def is_comparison(self, data: Columns) -> bool:
        """Whether it is a calculation that is true or false in each row. Its values are then 1 and 0."""
        return not isinstance(self.tree, ast.Name) and self._is_logical(self.tree, data.fitted)

    def value(self, data: Columns) -> np.ndarray | Factor:
        """A factor, a number a row, or for a basis several. New rows get the type and levels of the fitted ones."""
        if self._call(self.tree)[0] in BASES:
            return self._basis(data)
        if data.fitted is not data:
            fitted = self.value(data.fitted)
            return (
                self._with_levels(self.factor(data), fitted, data) if isinstance(fitted, Factor) else self.numbers(data)
            )
        if isinstance(tree := self._without_i(self.tree), ast.Name) and not self.is_comparison(data):
            value = data.value(self.words[tree.id])
            return value if isinstance(value, Factor) else self._finite(value, data)
        return self.factor(data) if self._is_labels(tree) else self.numbers(data)

    def numbers(self, data: Columns) -> np.ndarray:
        return self._finite(self._walk(self.tree, data), data)

    def factor(self, data: Columns) -> Factor:
        return self._labels(self.tree, data)

    def calls(self, functions: Collection[str], within: ast.expr | None = None) -> list[ast.Call]:
        """Its calls of any of these functions."""
        nodes = ast.walk(within or self.tree)
        return [node for node in nodes if isinstance(node, ast.Call) and self._call(node)[0] in functions]

    def standardised(self, data: Columns) -> dict[str, np.ndarray]:
        """The values that it centres or scales, by the keys under which a shard is told their moments."""
        return {self._key(call.args[0]): self._walk(call.args[0], data) for call in self.calls(STANDARDISING)}

    def _key(self, node: ast.expr) -> str:
        return f"{self.name}: {ast.unparse(node)}"

    def _call(self, node: ast.AST) -> tuple[str, list[ast.expr]]:
        """The function and its arguments; or no name, if this is not a call."""
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            return self.words[node.func.id], node.args
        return "", []

    def _without_i(self, node: ast.expr) -> ast.expr:
        function, arguments = self._call(node)
        return self._without_i(arguments[0]) if function == "I" else node

    def _is_logical(self, node: ast.expr, data: Columns) -> bool:
        match node := self._without_i(node):
            case ast.Compare() | ast.BoolOp() | ast.UnaryOp(ast.Not()) | ast.Constant(_, "TRUE" | "FALSE"):
                return True
            case ast.Name(key):
                return data.holds_answers(self.words[key])
            case ast.Call(_, [_, yes, no]) if self._call(node)[0] == "ifelse":
                return self._is_logical(yes, data) and self._is_logical(no, data)
        return False

    def _is_labels(self, node: ast.expr) -> bool:
        """Whether this is a factor or text, whatever the data."""
        function, arguments = self._call(self._without_i(node))
        if function == "ifelse":
            return any(self._is_labels(branch) for branch in arguments[1:])
        return function in FACTOR_FUNCTIONS or (isinstance(node, ast.Constant) and isinstance(node.value, str))

    @np.errstate(all="ignore")
    def _walk(self, node: ast.expr, data: Columns) -> Any:
        """The value as numbers."""
        function, arguments = self._call(node)
        match node:
            case ast.Name(key):
                return data.numbers(self.words[key])
            case ast.Constant(float(number), word):
                if word == "pi" and "pi" in data.fitted.complete_rows().column_names:
                    raise InputError(f"In {quoted(self.name)}, pi could be the column. If it is, write it as `pi`.")
                return np.full(len(data.rows), number)
            case ast.Call(_, [ast.Name(key)]) if function in ("as.numeric", "as.integer"):
                numbers = data.numbers_or_days(self.words[key])
                return ROWWISE[function](numbers) if function in ROWWISE else numbers
            case ast.Call(_, [argument]) if function == "as.numeric":
                return self._walk(argument, data)
            case ast.Call() if function in ROWWISE:
                return ROWWISE[function](*(self._walk(argument, data) for argument in arguments))
            case ast.Call() if function in STANDARDISING:
                return self._standardised(function, arguments, data)
            case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
                return OPERATORS[type(op)](self._walk(operand, data))
            case ast.BinOp(left, op, right) if type(op) in OPERATORS:
                return OPERATORS[type(op)](self._walk(left, data), self._walk(right, data))
            case ast.Compare(ast.Name() | ast.Call() as left, [ast.In()], [right]):
                members = right.elts if isinstance(right, ast.List) else [right]
                if all(not columns_in(member, self.words) for member in members):
                    return np.max([self._equal(left, member, data) for member in members], axis=0)
            case ast.Compare(left, [ast.Eq() | ast.NotEq() as comparison], [right]):
                equal = self._equal(left, right, data)
                return equal if isinstance(comparison, ast.Eq) else 1 - equal
            case ast.Compare(left, [comparison], [right]) if type(comparison) in LOGICAL_OPERATORS:
                return self._logical(comparison, [left, right], data)
            case ast.UnaryOp(ast.Not() as negation, operand):
                return self._logical(negation, [operand], data)
            case ast.BoolOp(connective, operands):
                return self._logical(connective, operands, data)
        raise unreadable(self.name)

    def _logical(self, operator: ast.AST, operands: list[ast.expr], data: Columns) -> np.ndarray:
        """What is not a number, such as log(-1), is neither true nor false."""
        values = [self._walk(operand, data) for operand in operands]
        return np.where(np.isnan(values).any(axis=0), np.nan, LOGICAL_OPERATORS[type(operator)](*values))

    def _equal(self, left: ast.expr, right: ast.expr, data: Columns) -> np.ndarray:
        if isinstance(left, ast.Constant):
            left, right = right, left
        if isinstance(right, ast.Constant) and (self._is_labels(left) or self._is_labels(right)):
            fitted, factor = self._labels(left, data.fitted), self._labels(left, data)
            return 1.0 * (fitted.positions(factor.levels) == self._position(right, fitted))[factor.codes]
        if self._holds_labels(left, data.fitted) and self._holds_labels(right, data.fitted):
            first, second = self._labels(left, data), self._labels(right, data)
            return 1.0 * (first.codes == first.positions(second.levels)[second.codes])
        return self._logical(ast.Eq(), [left, right], data)

    def _holds_labels(self, node: ast.expr, data: Columns) -> bool:
        if isinstance(node, ast.Name):
            column = self.words[node.id]
            return isinstance(data.value(column), Factor) and not data.holds_answers(column)
        return self._is_labels(node)

    def _standardised(self, function: str, arguments: list[ast.expr], data: Columns) -> np.ndarray:
        """The centre and the spread are those of the fitted rows, also for new ones."""
        options = [self._option(argument, data) for argument in arguments[1:]]
        if not all(option is None or isinstance(option, bool) for option in options):
            raise InputError(
                f"In {quoted(self.name)}, give center and scale as TRUE or FALSE, or write I((x - 5) / 2)."
            )
        centred, scaled = (option is not False for option in [*options, None, None][:2])
        count, mean, squares = data.fitted.moments(self._key(arguments[0]), self._walk(arguments[0], data.fitted))
        centre = mean if centred else 0.0
        variance = np.float64(squares + count * (mean - centre) ** 2) / (count - 1)
        spread = np.sqrt(variance) if function == "scale" and scaled else 1.0
        return (self._walk(arguments[0], data) - centre) / spread

    def _option(self, node: ast.expr, data: Columns) -> Any:
        """An argument that is a number, a list of numbers, a switch, or left out."""
        if isinstance(node, ast.Constant) and isinstance(node.value, bool | None):
            return node.value
        if columns := columns_in(node, self.words):
            raise InputError(f"In {quoted(self.name)}, put a number in place of {quoted(columns[0])}.")
        if isinstance(node, ast.List):
            return np.array([self._walk(element, data)[0] for element in node.elts])
        return self._walk(node, data)[0]

    def _basis(self, data: Columns) -> np.ndarray:
        function, (argument, *rest) = self._call(self.tree)
        x, fitted = (self._finite(self._walk(argument, rows), rows) for rows in (data, data.fitted))
        names = list(inspect.signature(BASES[function]).parameters)[2:]
        options = {name: self._option(node, data) for name, node in zip(names, rest, strict=False)}
        try:
            with np.errstate(all="ignore"):
                basis = BASES[function](x, fitted, **{name: v for name, v in options.items() if v is not None})
        except InputError as error:
            raise InputError(f"Cannot make {quoted(self.name)}. {error}") from None
        self._finite(np.abs(basis).max(axis=1), data)
        return basis

    def _labels(self, node: ast.expr, data: Columns) -> Factor:
        """The value as a factor. That of new rows has only the levels that they hold."""
        function, arguments = self._call(node)
        is_new = data.fitted is not data
        match node:
            case ast.Name(key):
                return data.factor(self.words[key])
            case ast.Constant(str(label)):
                return Factor(np.zeros(len(data.rows), dtype=int), (label,))
            case ast.Call() if function == "interaction":
                return crossed([self._labels(argument, data) for argument in arguments])
            case ast.Call(_, [argument, reference]) if function == "relevel" and not is_new:
                factor = self._labels(argument, data)
                first = self._position(reference, factor, by_number=True)
                return _reordered(factor, [first, *(at for at in range(len(factor.levels)) if at != first)])
            case ast.Call(_, [argument, levels]) if function == "factor" and not is_new:
                return self._in_order(self._labels(argument, data), levels)
            case ast.Call() if function in (*FACTOR_FUNCTIONS, "I"):
                return self._labels(arguments[0], data)
            case ast.Call(_, [test, yes, no]) if function == "ifelse" and self._is_labels(node):
                branches = [self._labels(branch, data) for branch in (yes, no)]
                texts = [np.array(branch.levels, dtype=object)[branch.codes] for branch in branches]
                return as_factor(pa.array(np.where(self._finite(self._walk(test, data), data) != 0, *texts)))
        return as_factor(pa.array(self._finite(self._walk(node, data), data) + 0.0))  # the sum turns -0 into 0

    def _label(self, node: ast.expr) -> str:
        """A level as the formula writes it: text, or a number."""
        match node:
            case ast.Constant(str(label)):
                return label
            case ast.Constant(float(number)):
                return repr(number).removesuffix(".0")
            case ast.UnaryOp(ast.USub(), ast.Constant(float()) as number):
                return "-" + self._label(number)
        raise InputError(f'In {quoted(self.name)}, write each level in quotes, as in "north".')

    def _position(self, node: ast.expr, factor: Factor, *, by_number: bool = False) -> int:
        """Of a level among a factor's. With `by_number`, a bare number counts the levels, as in R's relevel."""
        label = self._label(node)
        position = int(factor.positions([label])[0])
        if by_number and not self._is_labels(node) and label.isdecimal() and 1 <= int(label) <= len(factor.levels):
            if position not in (-1, int(label) - 1):
                raise InputError(
                    f"In {quoted(self.name)}, {label} could be the level of that name, or level number {label}, "
                    f'which is {quoted(factor.levels[int(label) - 1])}. Write the name in quotes: ref = "{label}".'
                )
            return int(label) - 1
        if position < 0:
            raise InputError(
                f"In {quoted(self.name)}, the factor is never {quoted(label)}. {suggestion(label, factor.levels)}"
            )
        return position

    def _in_order(self, factor: Factor, levels: ast.expr) -> Factor:
        """Listed levels that never occur are left out, as lme4 leaves them."""
        labels = [self._label(level) for level in (levels.elts if isinstance(levels, ast.List) else [levels])]
        order = [at for at in dict.fromkeys(factor.positions(labels).tolist()) if at >= 0]
        if unlisted := [level for at, level in enumerate(factor.levels) if at not in order]:
            raise InputError(
                f"The levels in {quoted(self.name)} lack {quoted(unlisted[0])}. Add it, or remove its rows."
            )
        return _reordered(factor, order)

    def _with_levels(self, factor: Factor, fitted: Factor, data: Columns) -> Factor:
        positions = fitted.positions(factor.levels)
        if np.any(positions < 0):
            row = int(np.argmax(positions[factor.codes] < 0))
            level = factor.levels[factor.codes[row]]
            raise InputError(
                f"In {data.place(row)}, {quoted(self.name)} is {quoted(level)}, which the fit never saw. "
                f"{suggestion(level, fitted.levels)}"
            )
        return Factor(positions[factor.codes], fitted.levels)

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


def parse_variable(tokens: Sequence[Token], *, constant: bool = False) -> Variable:
    """It must use a column, unless it may be `constant`."""
    name, (tree, words) = spelled(tokens), syntax_tree(tokens)
    if not (columns := columns_in(tree, words)) and not constant:
        raise InputError(f"{quoted(name)} in the formula uses no column. Remove it, or name a column in it.")
    return Variable(name, tree, words, columns)


def _reordered(factor: Factor, order: list[int]) -> Factor:
    return Factor(np.argsort(order)[factor.codes], tuple(factor.levels[at] for at in order))
