"""Turns the tokens of one variable, such as `log(price/2)`, into a syntax tree.

Python's parser sees placeholders (w0, w1, …) in place of the user's names, and the tree is never compiled.
"""

import ast
from collections.abc import Sequence

from distsens.data.formulas.functions import CONSTANTS, CONTRASTS, INSTEAD, SIGNATURES
from distsens.data.formulas.tokens import Token, function_name, spelled
from distsens.errors import InputError, listed, quoted, suggestion

MAX_TOKENS = 300  # keeps a walk of the tree well inside Python's recursion limit
IN_PYTHON = {"^": "**", "&": "and", "|": "or", "!": "not", "%in%": "in"}
SWITCHES = ("raw", "intercept", "center", "scale")  # arguments that are TRUE or FALSE, or T or F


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
            word = (function_name(token) if is_called else token.text).strip("`")
            if is_called and word not in (*SIGNATURES, "c"):
                advice = INSTEAD.get(word) or suggestion(word, SIGNATURES)
                raise InputError(f"A formula cannot call {quoted(word)} here. {advice}")
            words[f"w{position}"] = word
            source.append(f"w{position}")
        elif token.kind == "number":
            source.append(repr(min(float(token.text), 1e308)))
        else:
            source.append(repr(token.text[1:-1]) if token.kind == "text" else IN_PYTHON.get(token.text, token.text))
    try:
        tree = ast.parse(" ".join(source), mode="eval").body
    except SyntaxError:
        raise unreadable(name) from None
    # A constant that stands alone can only have been meant as a column.
    constants = {f"w{at}": CONSTANTS[t.text] for at, t in enumerate(tokens) if t.text in CONSTANTS and len(tokens) > 1}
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

    def visit_Call(self, node: ast.Call) -> ast.expr:
        """Arguments are matched as in R: by name first, and the rest in order."""
        if not isinstance(node.func, ast.Name) or any(keyword.arg is None for keyword in node.keywords):
            raise unreadable(self.name)
        function = self.words[node.func.id]
        if function == "c" and node.args and not node.keywords:
            return ast.List([self.visit(element) for element in node.args], ast.Load())
        if function not in SIGNATURES:
            raise unreadable(self.name)
        needed, optional = (part.split() for part in SIGNATURES[function].split("/"))
        names = needed + optional
        given = {self.words[str(keyword.arg)]: keyword.value for keyword in node.keywords}
        given |= dict(zip([name for name in names if name not in given], node.args, strict=False))
        if len(given) < len(node.args) + len(node.keywords) or not set(needed) <= set(given) <= set(names):
            more = f", and may have {listed(optional)}" if optional else ""
            raise InputError(
                f"Cannot read {quoted(self.name)} in the formula: {function} takes {listed(needed)}{more}."
            )
        last = max(map(names.index, given))
        return ast.Call(node.func, [self._argument(name, given.get(name)) for name in names[: last + 1]], [])

    def _argument(self, name: str, node: ast.expr | None) -> ast.expr:
        """The words that name an option become constants, so that they are not taken for columns."""
        word = self.words[node.id] if isinstance(node, ast.Name) else getattr(node, "value", None)
        if name == "contr":
            if (contrast := str(word).lower().removeprefix("contr.")) not in CONTRASTS:
                raise InputError(
                    f"Cannot use the contrasts in {quoted(self.name)}. Write C(f, sum) for effects that sum to zero, "
                    'or relevel(f, ref = "level") for differences from that level.'
                )
            return ast.Constant(contrast)
        if name in SWITCHES and word in ("T", "F", "TRUE", "FALSE"):
            return ast.Constant(word in ("T", "TRUE"))
        return self.visit(node) if node else ast.Constant(None)
