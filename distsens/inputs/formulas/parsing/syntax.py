"""Turns the tokens of one variable, such as `log(price/2)`, into a syntax tree.

Python's parser sees placeholders (w0, w1, …) in place of the user's names, and the tree is never compiled.
"""

import ast
import re
from collections.abc import Sequence

import numpy as np

from distsens.errors import InputError, listed, quoted, suggestion
from distsens.inputs.formulas.factors import CONTRASTS
from distsens.inputs.formulas.functions import CONSTANTS, IDLE_ARGUMENTS, INSTEAD, SIGNATURES, SUMMARIES, SYNONYMS
from distsens.inputs.formulas.parsing.tokens import Token, function_name, spelled

MAX_TOKENS = 300  # keeps a walk of the tree well inside Python's recursion limit
IN_PYTHON = {"^": "**", "&": "and", "|": "or", "!": "not", "%in%": "in", "%%": "%", "%/%": "//"}
SWITCHES = ("raw", "intercept", "center", "scale", "ordered", "right", "include.lowest")  # they may be T or F
LONGEST_SEQUENCE = 1000
# R's 1:3, where it is a whole argument or follows %in%. Elsewhere it would bind unlike any operator of Python.
_RANGE = re.compile(r"(?<=[(,=n] )((?:- )?\d+\.0) : ((?:- )?\d+\.0)(?= [),]| and | or |$)")


def syntax_tree(tokens: Sequence[Token]) -> tuple[ast.expr, dict[str, str]]:
    """The tree, and the name that each placeholder stands for.

    In the tree c(…) is a list, and a call has its arguments by position, with None for one that was skipped.
    """
    name = spelled(tokens)
    if len(tokens) > MAX_TOKENS:
        raise InputError(f"{quoted(name)} in the formula is too long. Make it a column of the data.")
    words: dict[str, str] = {}
    source: list[str] = []
    for position, token in enumerate(tokens):
        if token.kind == "name":
            is_called = position + 1 < len(tokens) and tokens[position + 1].text == "("
            word = (function_name(token) if is_called or "::contr." in token.text else token.text).strip("`")
            word = SYNONYMS.get(word, word) if is_called else word
            if is_called and word not in (*SIGNATURES, "c", "seq") and not word.startswith("contr."):
                advice = INSTEAD.get(word) or suggestion(word, SIGNATURES)
                raise InputError(f"A formula cannot call {quoted(word)} here. {advice}")
            words[f"w{position}"] = word
            source.append(f"w{position}")
        elif token.kind == "number":
            source.append(repr(min(float(token.text), 1e308)))
        elif token.kind == "index":
            source.append(f"[{int(token.text)}]")
        elif token.kind == "text":
            source.append(repr(token.text[1:-1]).replace(":", r"\x3a"))  # so that no label looks like a range
        else:
            source.append(IN_PYTHON.get(token.text, token.text))
    words["range"] = "seq"
    try:
        tree = ast.parse(_RANGE.sub(r"range(\1, \2)", " ".join(source)), mode="eval").body
    except SyntaxError:
        raise unreadable(name) from None
    # A constant that stands alone can only have been meant as a column.
    constants = {
        f"w{place}": CONSTANTS[t.text] for place, t in enumerate(tokens) if t.text in CONSTANTS and len(tokens) > 1
    }
    return _Resolver(name, words, constants).visit(tree), words


def columns_in(tree: ast.expr, words: dict[str, str]) -> tuple[str, ...]:
    """In the order in which they are written."""
    functions = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
    keys = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and node not in functions}
    return tuple(dict.fromkeys(word for key, word in words.items() if key in keys))


def unreadable(name: str) -> InputError:
    return InputError(
        f"Cannot read {quoted(name)} in the formula. Use columns, numbers, + - * / ^, comparisons joined by & or |, "
        "and the listed functions. A factor or a basis such as poly(x, 2) cannot be part of a calculation."
    )


class _Resolver(ast.NodeTransformer):
    """Puts in the values of constants, and gives each call its arguments by position."""

    def __init__(self, name: str, words: dict[str, str], constants: dict[str, float]) -> None:
        self.name, self.words, self.constants = name, words, constants

    def visit_Name(self, node: ast.Name) -> ast.expr:
        """A constant keeps its name as its `kind`, since TRUE is not quite 1."""
        return ast.Constant(self.constants[node.id], self.words[node.id]) if node.id in self.constants else node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        """In R, %% and %/% bind more tightly than * and /."""
        self.generic_visit(node)
        left = node.left
        if isinstance(node.op, ast.Mod | ast.FloorDiv) and isinstance(left, ast.BinOp):
            is_bracketed = left.col_offset != node.col_offset
            if isinstance(left.op, ast.Mult | ast.Div) and not is_bracketed:
                left.right = ast.BinOp(left.right, node.op, node.right)
                return left
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        """Arguments are matched as in R: by name first, and the rest in order."""
        function = self._function(node)
        if function == "c" and node.args and not node.keywords:
            return self._list(node.args)
        if function == "seq":
            return self._sequence(self._matched(node, "from to / by length.out"))
        if function.startswith("contr."):
            raise InputError(f"Contrasts go with their factor, as in C(f, {function}).")
        if function not in SIGNATURES:
            raise unreadable(self.name)
        given = self._matched(node, SIGNATURES[function])
        if isinstance(contrasts := given.get("contr"), ast.Call) and self._function(contrasts) != "c":
            given |= self._matched(contrasts, "n / base") | {"contr": contrasts.func}  # the factor gives the size
        names = SIGNATURES[function].replace("/", "").split()
        last = max(names.index(name) for name in given if name in names)
        return ast.Call(node.func, [self._argument(name, given.get(name)) for name in names[: last + 1]], [])

    def _function(self, node: ast.Call) -> str:
        if not isinstance(node.func, ast.Name) or any(keyword.arg is None for keyword in node.keywords):
            raise unreadable(self.name)
        return self.words[node.func.id]

    def _matched(self, node: ast.Call, signature: str) -> dict[str, ast.expr]:
        function = self._function(node)
        needed, optional = (part.split() for part in signature.split("/"))
        names = needed + optional
        keywords = [word for word in node.keywords if self.words[str(word.arg)] != IDLE_ARGUMENTS.get(function)]
        given = {self.words[str(keyword.arg)]: keyword.value for keyword in keywords}
        given |= dict(zip([name for name in names if name not in given], node.args, strict=False))
        if len(given) < len(node.args) + len(keywords) or not set(needed) <= set(given) <= set(names):
            more = f", and may have {listed(optional)}" if optional else ""
            raise InputError(
                f"Cannot read {quoted(self.name)} in the formula: {function} takes {listed(needed)}{more}."
            )
        return given

    def _list(self, nodes: list[ast.expr]) -> ast.expr:
        """Lists within a list are joined, and c(scale(x)) is scale(x). Only here is Inf a number."""
        infinities = {key: np.inf for key, word in self.words.items() if word == "Inf"}
        elements = [_Resolver(self.name, self.words, self.constants | infinities).visit(node) for node in nodes]
        if len(elements) == 1 and columns_in(elements[0], self.words):
            return elements[0]
        return ast.List([part for element in elements for part in getattr(element, "elts", [element])], ast.Load())

    def _sequence(self, given: dict[str, ast.expr]) -> ast.expr:
        try:
            numbers = {name: float(ast.literal_eval(node)) for name, node in given.items()}
            start, span = numbers["from"], numbers["to"] - numbers["from"]
            step = span / (numbers["length.out"] - 1) if "length.out" in numbers else np.copysign(1, span)
            step = numbers.get("by", step)
            count = int(np.floor(span / step + 1e-10)) + 1
        except (ValueError, TypeError, ArithmeticError):
            count = 0
        if not 0 < count <= LONGEST_SEQUENCE or len(given) > 3:
            raise InputError(
                f"In {quoted(self.name)}, give a sequence of at most {LONGEST_SEQUENCE:,} numbers, as in 1:3 or "
                "seq(0, 1, by = 0.25)."
            )
        return ast.List([ast.Constant(float(start + step * number)) for number in range(count)], ast.Load())

    def _argument(self, name: str, node: ast.expr | None) -> ast.expr:
        """The words that name an option become constants, so that they are not taken for columns."""
        word = self.words[node.id] if isinstance(node, ast.Name) else getattr(node, "value", None)
        if name == "contr" and node and not isinstance(node, ast.Call):
            if (contrast := str(word).lower().removeprefix("contr.")) not in CONTRASTS:
                raise InputError(
                    f"Cannot use the contrasts in {quoted(self.name)}. Write C(f, sum) for effects that sum to zero, "
                    f"or name one of {listed(CONTRASTS)}."
                )
            return ast.Constant(contrast)
        if name == "FUN":
            if word not in SUMMARIES:
                raise InputError(f"In {quoted(self.name)}, FUN must be one of {listed(SUMMARIES, 10)}.")
            return ast.Constant(word)
        if name in SWITCHES and word in ("T", "F", "TRUE", "FALSE"):
            return ast.Constant(word in ("T", "TRUE"))
        return self.visit(node) if node else ast.Constant(None)
