"""Reads the right side of a non-linear formula, such as `SSlogis(age, Asym, xmid, scal)` or `a * exp(-k * time)`.

Each largest part that has no parameter in it is a variable like any other. What joins those parts becomes a `Tree`.
"""

import ast
from collections.abc import Collection
from dataclasses import dataclass, field

from distsens.distributions.families.wrappers.curved import OPERATIONS, Tree
from distsens.errors import InputError, listed, quoted
from distsens.inputs.formulas.expressions import Variable, parse_variable
from distsens.inputs.formulas.known_curves import KNOWN_CURVES
from distsens.inputs.formulas.parsing.syntax import MAX_TOKENS
from distsens.inputs.formulas.parsing.tokens import (
    Token,
    arguments_of,
    as_call,
    closing,
    function_name,
    spelled,
    tokenize,
)

SIGNS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "^"}


@dataclass(frozen=True)
class Curve:
    tree: Tree
    parameters: tuple[str, ...]
    inputs: dict[str, Variable]  # by their names in the tree
    known: str = ""  # its name among KNOWN_CURVES, if it is one of them and nothing more
    arguments: dict[str, str] = field(default_factory=dict)  # of that curve, those that are one name in the tree


def parse_curve(tokens: list[Token], parameters: Collection[str]) -> Curve:
    whole = parse_variable(_written_out(tokens), constant=True)
    for name in parameters:
        if name not in whole.columns:
            raise InputError(
                f"nonlinear has a formula for {quoted(name)}, which is not in the curve {quoted(spelled(tokens))}. "
                "Spell it alike in both, or remove its formula."
            )
    reader = _Reader(parameters)
    tree = reader.tree(whole)
    known = as_call(tokens)[0]
    if known not in KNOWN_CURVES:
        return Curve(tree, tuple(parameters), reader.inputs)
    parts = {role: parse_variable(_written_out(part), constant=True) for role, part in _arguments(tokens).items()}
    arguments = {role: leaf for role, part in parts.items() if isinstance(leaf := reader.tree(part), str)}
    return Curve(tree, tuple(parameters), reader.inputs, known, arguments)


def _written_out(tokens: list[Token]) -> list[Token]:
    """Each call of a known curve is replaced by its arithmetic, the last first."""
    for start in reversed(range(len(tokens) - 1)):
        if len(tokens) > MAX_TOKENS:
            break
        if function_name(tokens[start]) in KNOWN_CURVES and tokens[start + 1].text == "(":
            stop = closing(tokens, start + 1) + 1
            given = {role: _bracketed(part) for role, part in _arguments(tokens[start:stop]).items()}
            template = tokenize(KNOWN_CURVES[function_name(tokens[start])].written)
            written = [part for token in template for part in given.get(token.text, [token])]
            tokens = [*tokens[:start], *_bracketed(written), *tokens[stop:]]
    if len(tokens) > MAX_TOKENS:
        raise InputError("The curve is too long. Make the parts that have no parameter columns of the data.")
    return tokens


def _bracketed(tokens: list[Token]) -> list[Token]:
    return [Token("sign", "("), *tokens, Token("sign", ")")] if len(tokens) > 1 else tokens


def _arguments(call: list[Token]) -> dict[str, list[Token]]:
    """A known curve's arguments, matched as in R: by name first, and the rest in order."""
    name = as_call(call)[0]
    roles = f"{KNOWN_CURVES[name].inputs} {KNOWN_CURVES[name].parameters}".split()
    plain, named = arguments_of(call)
    if len(plain) + len(named) != len(roles) or not named.keys() <= set(roles):
        raise InputError(f"Cannot read {quoted(spelled(call))}. Write it as {name}({', '.join(roles)}).")
    return named | dict(zip([role for role in roles if role not in named], plain, strict=True))


@dataclass
class _Reader:
    parameters: Collection[str]
    inputs: dict[str, Variable] = field(default_factory=dict)

    def tree(self, part: Variable) -> Tree:
        node = part.tree
        if isinstance(node, ast.Constant) and isinstance(node.value, float) and not node.kind:
            return node.value
        if not any(name in self.parameters for name in part.columns):
            key = f"({part.name})"  # no parameter has brackets in its name
            self.inputs.setdefault(key, part)
            return key
        function = part.words.get(getattr(getattr(node, "func", None), "id", ""))
        match node:
            case ast.Name():
                return part.columns[0]
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.tree(part.part(operand))
            case ast.Call(_, [operand]) if function == "I":
                return self.tree(part.part(operand))
            case ast.UnaryOp(ast.USub(), operand):
                return "negative", self.tree(part.part(operand))
            case ast.BinOp(left, sign, right) if type(sign) in SIGNS:
                return SIGNS[type(sign)], self.tree(part.part(left)), self.tree(part.part(right))
            case ast.Call(_, operands) if function in OPERATIONS:
                return function, *(self.tree(part.part(operand)) for operand in operands)
        functions = [name for name in OPERATIONS if name.isidentifier() and name not in ("negative", "ifelse")]
        raise InputError(
            f"In the curve, {quoted(part.name)} is not a continuous function of its parameters that distsens knows. "
            f"Use + - * / ^ and {listed(functions, 20)}. For a bend at k, write pmax(x - k, 0)."
        )
