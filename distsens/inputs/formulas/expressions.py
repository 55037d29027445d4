"""The variables of a formula, such as `price` or `log(price/2)`, and their values in a table.

A syntax tree is walked. Nothing is ever passed to `eval`.
"""

import ast
import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from distsens.errors import InputError, quoted, suggestion
from distsens.inputs.columns import Columns, Factor, as_factor, crossed
from distsens.inputs.formulas import factors
from distsens.inputs.formulas.columns.bases import BASES
from distsens.inputs.formulas.functions import (
    AS_NUMBERS,
    CONSTANTS,
    FACTOR_FUNCTIONS,
    FUNCTIONS,
    LOGICAL_OPERATORS,
    OPERATORS,
    ROWWISE,
    STANDARDISING,
    SUMMARIES,
)
from distsens.inputs.formulas.parsing.syntax import columns_in, syntax_tree, unreadable
from distsens.inputs.formulas.parsing.tokens import Token, spelled
from distsens.inputs.formulas.parsing.trees import Expression, argument_at
from distsens.inputs.labels import find_labels

__all__ = ["CONSTANTS", "FUNCTIONS", "LARGEST", "OPERATORS", "Variable", "parse_variable"]

LARGEST = 1e50  # sums of squares, and their squares, must not overflow


class Variable(Expression):
    """An expression that can be worked out on the rows of a table."""

    def is_comparison(self, data: Columns) -> bool:
        """Whether it is a calculation that is true or false in each row. Its values are then 1 and 0."""
        return not isinstance(self.tree, ast.Name) and self._is_logical(self.tree, data.fitted)

    def value(self, data: Columns) -> np.ndarray | Factor:
        """A factor, a number a row, or for a basis several. New rows get the type and levels of the fitted ones."""
        if self._is_matrix(self.tree):
            return self._matrix(self.tree, data)
        if data.fitted is not data:
            fitted = self.value(data.fitted)
            if isinstance(fitted, Factor) and self.calls(["interaction"]):
                return self._with_cells(fitted, data)
            return (
                self._with_levels(self.factor(data), fitted, data) if isinstance(fitted, Factor) else self.numbers(data)
            )
        if isinstance(tree := self._without_i(self.tree), ast.Name) and not self.is_comparison(data):
            value = data.value(self.words[tree.id])
            return value if isinstance(value, Factor) else self._finite(value, data)
        return self.factor(data) if self._is_labels(tree) else self.numbers(data)

    def numbers(self, data: Columns) -> np.ndarray:
        return self._finite(self._walk(self.tree, data), data)

    def unchecked(self, data: Columns) -> np.ndarray:
        """Its numbers, of which some may be infinite or missing."""
        return self._walk(self.tree, data)

    def factor(self, data: Columns) -> Factor:
        return self._labels(self.tree, data)

    def standardised(self, data: Columns) -> dict[str, np.ndarray]:
        """The values that it centres or scales, by the keys under which a shard is told their moments."""
        calls = [] if self.takes_passes else self.calls(STANDARDISING)
        return {self._key(call.args[0]): self._walk(call.args[0], data) for call in calls}

    @property
    def takes_passes(self) -> bool:
        """Whether its constants take several passes over the rows, as those of a basis or a nested scale() do."""
        is_nested = any(self.calls([*STANDARDISING, "dummy"], call.args[0]) for call in self.calls(STANDARDISING))
        return bool(self.calls(BASES) or is_nested)

    def _is_logical(self, node: ast.expr, data: Columns) -> bool:
        match node := self._without_i(node):
            case ast.Compare() | ast.BoolOp() | ast.UnaryOp(ast.Not()) | ast.Constant(_, "TRUE" | "FALSE"):
                return True
            case ast.Name(key):
                return data.holds_answers(self.words[key])
            case ast.Call(_, [_, yes, no]) if self._call(node)[0] == "ifelse":
                return self._is_logical(yes, data) and self._is_logical(no, data)
        return False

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
            case ast.Call(_, [argument]) if function in AS_NUMBERS:
                numbers = self._as_numbers(argument, data)
                return ROWWISE[function](numbers) if function in ROWWISE else numbers
            case ast.Call() if function in (*SUMMARIES, "ave"):
                return self._summary(node, data)
            case ast.Call() if function == "quantile" and len(quantiles := np.ravel(self._option(node, data))) == 1:
                return np.full(len(data.rows), quantiles[0])
            case ast.Call(_, [argument, ast.Constant(str() | float()) as level]) if function == "dummy":
                return self._equal(argument, level, data)
            case ast.Subscript(matrix, ast.Constant(int(number))):
                columns = self._matrix(matrix, data)
                if 1 <= number <= columns.shape[1]:
                    return columns[:, number - 1]
            case ast.Call() if function in ROWWISE:
                return ROWWISE[function](*(self._walk(argument, data) for argument in arguments))
            case ast.Call() if function in STANDARDISING and not self._is_matrix(node):
                return self._standardised(node, data)[:, 0]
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

    def _as_numbers(self, node: ast.expr, data: Columns) -> np.ndarray:
        """As in R, a factor gives the numbers of its levels, and as.character() of it gives what the labels say."""
        function, arguments = self._call(node)
        if function == "as.character":
            return (
                self._as_numbers(arguments[0], data) if isinstance(arguments[0], ast.Name) else self._walk(node, data)
            )
        if isinstance(node, ast.Name):
            return data.numbers_or_days(self.words[node.id])
        if function == "cut":
            return 1.0 + self._intervals(arguments, data).codes
        if function == "interaction":  # R numbers the combinations that do not occur too, and in another order
            raise unreadable(self.name)
        if function not in FACTOR_FUNCTIONS:
            return self._walk(node, data)
        factor = self._with_levels(self._labels(node, data), self._labels(node, data.fitted), data)
        if function in ("factor", "ordered") and (listed := argument_at(arguments, 2) or argument_at(arguments, 1)):
            return 1.0 + find_labels(factor.levels, tuple(self._listed(listed)))[factor.codes]
        return 1.0 + factor.codes

    def _summary(self, call: ast.Call, data: Columns) -> np.ndarray:
        """Of all the fitted rows, or of those in each row's group. A new group has only its new rows to go by."""
        function, (argument, *rest) = self._call(call)
        summarise = SUMMARIES[getattr(argument_at(rest, 3), "value", "mean") if function == "ave" else function]
        groupings = [node for node in rest[:3] if not isinstance(node, ast.Constant)]

        def groups_of(rows: Columns) -> Factor:
            labels = [self._labels(node, rows) for node in groupings]
            return crossed(labels) if labels else Factor(np.zeros(len(rows.rows), int), ("all",))

        def by_group(rows: Columns, groups: Factor) -> np.ndarray:
            ordered = self._walk(argument, rows)[np.argsort(groups.codes, kind="stable")]
            return np.array([summarise(part) for part in np.split(ordered, np.bincount(groups.codes).cumsum()[:-1])])

        fitted, name = groups_of(data.fitted), self.part(call).name
        if name in data.fitted.complete_rows().column_names:  # worked out before any row was dropped
            summaries = data.fitted.numbers(name)[np.unique(fitted.codes, return_index=True)[1]]
        else:
            summaries = by_group(data.fitted, fitted)
        if data.fitted is data:
            return 1.0 * summaries[fitted.codes]
        groups = groups_of(data)
        positions = fitted.positions(groups.levels)
        return 1.0 * np.where(positions < 0, by_group(data, groups), summaries[positions])[groups.codes]

    def _standardised(self, node: ast.expr, data: Columns) -> np.ndarray:
        """Column by column. The centre and the spread are those of the fitted rows, also for new ones."""
        function, (argument, *rest) = self._call(node)
        centre, spread = ([*(self._option(option, data) for option in rest), None, None])[:2]
        if isinstance(centre, np.ndarray) or isinstance(spread, np.ndarray):
            raise InputError(f"In {quoted(self.name)}, give center and scale as TRUE, FALSE or one number.")
        key = self._key(argument)
        matrix = self._matrix(argument, data)  # first, since it may have constants of its own to settle
        moments = partial(data.fitted.moments, key, partial(self._matrix, argument))
        count, mean, squares = data.design.numbers("centre", key, moments).reshape(-1, 3).T
        if centre is None or isinstance(centre, bool):
            centre = 0.0 if centre is False else mean
        if spread is None or isinstance(spread, bool):
            variance = (squares + count * (mean - centre) ** 2) / (count - 1)
            spread = 1.0 if spread is False or function == "center" else np.sqrt(variance)
        return (matrix - centre) / spread

    def _option(self, node: ast.expr, data: Columns) -> Any:
        """An argument that is a number, a list of numbers, a switch, or left out."""
        function, arguments = self._call(node)
        if isinstance(node, ast.Constant) and isinstance(node.value, bool | None):
            return node.value
        if isinstance(node, ast.List):
            return np.hstack([self._option(element, data) for element in node.elts])
        if function == "quantile":
            chances = self._option(arguments[1], data) if arguments[1:] else np.linspace(0, 1, 5)
            if not np.all((chances >= 0) & (chances <= 1)):
                raise InputError(f"In {quoted(self.name)}, give probs from 0 to 1.")
            quantiles = data.design.numbers(
                "knots", self._key(node), lambda: np.quantile(self._walk(arguments[0], data.fitted), 1.0 * chances)
            )
            return quantiles if np.ndim(chances) else quantiles[0]
        if columns := self._columns_outside(node, self.calls([*SUMMARIES, "quantile"], node)):
            raise InputError(f"In {quoted(self.name)}, put a number in place of {quoted(min(columns))}.")
        return self._walk(node, data)[0]

    @np.errstate(all="ignore")
    def _matrix(self, node: ast.expr, data: Columns) -> np.ndarray:
        """The value as (rows, columns)."""
        if not self._is_matrix(node := self._without_i(node)):
            return self._walk(node, data)[:, None]
        function, (argument, *rest) = self._call(node)
        if function == "dummy":
            fitted = self._labels(argument, data.fitted)
            listed = [self._position(level, fitted) for level in getattr(argument_at(rest, 0), "elts", [])]
            codes = self._with_levels(self._labels(argument, data), fitted, data).codes
            return 1.0 * (codes[:, None] == (listed or np.arange(1, len(fitted.levels))))
        matrix = self._standardised(node, data) if function in STANDARDISING else self._basis(node, data)
        self._finite(np.abs(matrix).max(axis=1), data)
        return matrix

    def _basis(self, node: ast.expr, data: Columns) -> np.ndarray:
        function, (argument, *rest) = self._call(node)

        def values(rows: Columns) -> np.ndarray:
            return self._finite(self._walk(argument, rows), rows)

        def fitted(summary: Callable[[np.ndarray], Any]) -> list[Any]:
            return data.fitted.of_parts(lambda rows: summary(values(rows)))

        x = values(data)
        names = list(inspect.signature(BASES[function]).parameters)[3:]
        options = {name: self._option(option, data) for name, option in zip(names, rest, strict=False)}
        keep = partial(data.design.numbers, "knots", self._key(node))
        try:
            return BASES[function](x, fitted, keep, **{name: v for name, v in options.items() if v is not None})
        except InputError as error:
            raise InputError(f"Cannot make {quoted(self.name)}. {error}") from None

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
                return factors.reordered(
                    factor, [first, *(place for place in range(len(factor.levels)) if place != first)]
                )
            case ast.Call() if function in ("factor", "ordered"):
                return self._as_listed(arguments, data)
            case ast.Call() if function == "cut":
                return factors.without_unused(self._intervals(arguments, data))
            case ast.Call() if function in (*FACTOR_FUNCTIONS, "I"):
                return self._labels(arguments[0], data)
            case ast.Call(_, [test, yes, no]) if function == "ifelse" and self._is_labels(node):
                branches = [self._labels(branch, data) for branch in (yes, no)]
                texts = [np.array(branch.levels, dtype=object)[branch.codes] for branch in branches]
                return as_factor(pa.array(np.where(self._finite(self._walk(test, data), data) != 0, *texts)))
        return as_factor(pa.array(self._finite(self._walk(node, data), data) + 0.0))  # the sum turns -0 into 0

    def _as_listed(self, arguments: list[ast.expr], data: Columns) -> Factor:
        """Of factor(x, levels, labels). Listed levels that never occur are left out, as lme4 leaves them."""
        factor, levels, labels = self._labels(arguments[0], data), argument_at(arguments, 1), argument_at(arguments, 2)
        if levels and data.fitted is data:
            order = [place for place in dict.fromkeys(factor.positions(self._listed(levels)).tolist()) if place >= 0]
            if unlisted := [level for place, level in enumerate(factor.levels) if place not in order]:
                raise InputError(
                    f"The levels in {quoted(self.name)} lack {quoted(unlisted[0])}. Add it, or remove its rows."
                )
            factor = factors.reordered(factor, order)
        if not labels:
            return factor
        known = self._listed(levels) if levels else self._labels(arguments[0], data.fitted).levels
        factor = self._with_levels(factor, Factor(np.zeros(0, int), tuple(known)), data)
        return factors.without_unused(factors.relabelled(factor, self._names_for(len(known), labels)))

    def _intervals(self, arguments: list[ast.expr], data: Columns) -> Factor:
        """Of cut(x, breaks, labels, include.lowest, right), with a level for every interval."""
        x, fitted = (self._finite(self._walk(arguments[0], rows), rows) for rows in (data, data.fitted))
        breaks = np.ravel(self._option(arguments[1], data))
        key = f"{self._key(arguments[0])} cut at {ast.unparse(arguments[1])}"
        ends = data.design.numbers("knots", key, lambda: factors.interval_ends(breaks, fitted))
        include_lowest = getattr(argument_at(arguments, 3), "value", False)
        closed = {
            "include_lowest": bool(include_lowest),
            "right": bool(getattr(argument_at(arguments, 4), "value", True)),
        }
        codes = factors.interval_codes(x, ends, **closed)
        if len(outside := np.flatnonzero(codes < 0)):
            raise InputError(
                f"In {data.place(outside[0])}, {x[outside[0]]:g} is in no interval of {quoted(self.name)}. Widen the "
                "breaks, add include.lowest = TRUE, or remove such rows."
            )
        labels = argument_at(arguments, 2)
        names = self._names_for(len(ends) - 1, labels) if labels else factors.interval_labels(ends, **closed)
        return factors.relabelled(Factor(codes, ()), names)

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

    def _with_cells(self, fitted: Factor, data: Columns) -> Factor:
        """An empty cell of interaction() has the code −1. Each of its parts must be a level that the fit saw."""
        for part in (argument for call in self.calls(["interaction"]) for argument in call.args):
            self._with_levels(self._labels(part, data), self._labels(part, data.fitted), data)
        factor = self.factor(data)
        return Factor(fitted.positions(factor.levels)[factor.codes], fitted.levels)

    def _finite(self, values: np.ndarray, data: Columns) -> np.ndarray:
        bad = np.flatnonzero(~(np.abs(values) < LARGEST))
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
