"""What the syntax tree of a formula's variable says, before any table is read."""

import ast
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from distsens.errors import InputError, quoted, suggestion
from distsens.inputs.columns import Factor
from distsens.inputs.formulas import factors
from distsens.inputs.formulas.columns.bases import BASES
from distsens.inputs.formulas.functions import FACTOR_FUNCTIONS, STANDARDISING
from distsens.inputs.formulas.parsing.syntax import columns_in


@dataclass(frozen=True)
class Expression:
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
    def grouping_columns(self) -> set[str]:
        """The columns that only say which rows ave() takes together."""
        groups = [argument for call in self.calls(["ave"]) for argument in call.args[1:]]
        return set(self.columns) - self._columns_outside(self.tree, groups)

    @property
    def label_columns(self) -> set[str]:
        """The columns that it reads as labels, though its own value may be a number."""
        arguments = [argument for call in self.calls(FACTOR_FUNCTIONS) for argument in call.args]
        labels = [argument for argument in arguments if isinstance(argument, ast.Name)]
        return self.grouping_columns | (set(self.columns) - self._columns_outside(self.tree, labels))

    def contrasts(self, factor: Factor) -> tuple[list[str], np.ndarray] | None:
        """The names and the matrix of the contrasts that it asks for, if it does."""
        function, arguments = self._call(self.tree)
        kind, base = (argument_at(arguments, position) if function == "C" else None for position in (1, 2))
        if not (kind or base or self.is_ordered):
            return None
        if isinstance(kind, ast.List):
            return self._listed_contrasts(kind, len(factor.levels))
        name = str(getattr(kind, "value", "poly" if self.is_ordered else "treatment"))
        number = getattr(base, "value", 0) if base else 1
        if number not in range(1, len(factor.levels) + 1) or (base and name != "treatment"):
            raise InputError(f"In {quoted(self.name)}, base goes with contr.treatment, and is the number of a level.")
        return factors.contrast_matrix(name, factor.levels, int(number) - 1)

    def _listed_contrasts(self, numbers: ast.List, levels: int) -> tuple[list[str], np.ndarray]:
        """Of C(f, c(…)), which lists the matrix column by column, as R stores it."""
        try:
            matrix = np.array([float(label) for label in self._listed(numbers)]).reshape(levels - 1, levels).T
        except ValueError:
            raise InputError(
                f"The factor in {quoted(self.name)} has {levels} levels, so give {levels * (levels - 1)} numbers: one "
                "for each level in each contrast."
            ) from None
        return [str(number) for number in range(1, levels)], matrix

    @property
    def is_ordered(self) -> bool:
        """Whether the formula makes it an ordered factor."""
        function, arguments = self._call(self.tree)
        if function == "C":
            return self.part(arguments[0]).is_ordered
        return function == "ordered" or (
            function == "factor" and getattr(argument_at(arguments, 3), "value", None) is True
        )

    @property
    def lists_levels(self) -> bool:
        """Whether the formula puts its levels in order."""
        function, arguments = self._call(self.tree)
        return function == "cut" or argument_at(arguments, 1) is not None

    def part(self, node: ast.expr) -> Self:
        """A part of it stands as a variable of its own."""
        name = re.sub(r"\bw\d+\b", lambda key: self.words.get(key[0], key[0]), ast.unparse(node))
        return replace(self, name=name, tree=node, columns=columns_in(node, self.words))

    def calls(self, functions: Collection[str], within: ast.expr | None = None) -> list[ast.Call]:
        """Its calls of any of these functions."""
        nodes = ast.walk(within or self.tree)
        return [node for node in nodes if isinstance(node, ast.Call) and self._call(node)[0] in functions]

    def _key(self, node: ast.expr) -> str:
        return f"{self.name}: {ast.unparse(node)}"

    def _call(self, node: ast.AST) -> tuple[str, list[ast.expr]]:
        """The function and its arguments; or no name, if this is not a call."""
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            return self.words[node.func.id], node.args
        return "", []

    def _columns_outside(self, node: ast.AST, parts: Sequence[ast.expr]) -> set[str]:
        if any(node is part for part in parts):
            return set()
        if isinstance(node, ast.Name):
            return {self.words[node.id]}
        children = node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
        return set().union(*(self._columns_outside(child, parts) for child in children))

    def _without_i(self, node: ast.expr) -> ast.expr:
        function, arguments = self._call(node)
        return self._without_i(arguments[0]) if function == "I" else node

    def _is_labels(self, node: ast.expr) -> bool:
        """Whether this is a factor or text, whatever the data."""
        function, arguments = self._call(self._without_i(node))
        if function == "ifelse":
            return any(self._is_labels(branch) for branch in arguments[1:])
        return function in (*FACTOR_FUNCTIONS, "cut") or isinstance(getattr(node, "value", None), str)

    def _is_matrix(self, node: ast.expr) -> bool:
        """Whether this has several numbers a row."""
        function, arguments = self._call(node)
        if function in (*STANDARDISING, "I"):
            return self._is_matrix(arguments[0])
        return function in BASES or (function == "dummy" and not isinstance(argument_at(arguments, 1), ast.Constant))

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

    def _listed(self, node: ast.expr) -> list[str]:
        return [self._label(level) for level in getattr(node, "elts", [node])]

    def _names_for(self, count: int, labels: ast.expr) -> list[str]:
        if len(names := self._listed(labels)) != count:
            raise InputError(f"{quoted(self.name)} has {count} levels and {len(names)} labels. Give one a level.")
        return names


def argument_at(arguments: Sequence[ast.expr], position: int) -> ast.expr | None:
    """The argument at that position, unless it was left out."""
    is_given = position < len(arguments) and getattr(arguments[position], "value", True) is not None
    return arguments[position] if is_given else None
