"""Cuts a formula into tokens. Whatever is not listed here cannot appear in one."""

import re
from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import NamedTuple

from distsens.errors import InputError, quoted

MAX_LENGTH = 10_000
MAX_DEPTH = 20
SWITCHES = {"TRUE": True, "T": True, "FALSE": False, "F": False}

_TOKEN = re.compile(
    r"""\s*(?:
        (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)L?
      | (?P<name>(?:\w+::)?(?:[^\W\d]|\.[^\W\d])[\w.]*|`[^`]+`)
      | (?P<text>"[^"]*"|'[^']*')
      | \[\s*,\s*(?P<index>[0-9]{1,3})\s*\]
      | (?P<sign>\*\*|\|\||%in%|%/?%|[<>=!]=|[-+*/^:~|()<>,=&!.])
    )""",
    re.VERBOSE,
)


class Token(NamedTuple):
    kind: str
    text: str


def tokenize(formula: str) -> list[Token]:
    if len(formula) > MAX_LENGTH:
        raise InputError(f"The formula is longer than {MAX_LENGTH:,} characters. Use fewer terms.")
    formula = formula.strip()
    tokens: list[Token] = []
    position = depth = 0
    while position < len(formula):
        match = _TOKEN.match(formula, position)
        if match is None or match.lastgroup is None:
            raise InputError(
                f"The formula cannot be read from {quoted(formula[position:].lstrip())} on. It may hold column "
                "names, numbers, operators and listed functions; put an unusual name in `backticks`."
            )
        tokens.append(Token(match.lastgroup, match[match.lastgroup]))
        position = match.end()
        depth += _step(tokens[-1])
        if depth > MAX_DEPTH:
            raise InputError(f"The formula nests brackets more than {MAX_DEPTH} deep. Simplify it.")
        if depth < 0:
            break
    if depth:
        raise InputError("The brackets in the formula do not match. Give every ( its ).")
    return tokens


def called_functions(formula: str) -> list[str]:
    """The names that stand before a bracket, even in a formula that cannot be read."""
    tokens = [Token(match.lastgroup or "", match[0].strip()) for match in _TOKEN.finditer(formula[:MAX_LENGTH])]
    return [function_name(token) for token, after in pairwise(tokens) if token.kind == "name" and after.text == "("]


def function_name(token: Token) -> str:
    """Without the R package before it, as in splines::ns."""
    return token.text.rpartition("::")[2]


def is_bracketed(tokens: Sequence[Token]) -> bool:
    return bool(tokens) and tokens[0].text == "(" and closing(tokens, 0) == len(tokens) - 1


def as_call(tokens: Sequence[Token]) -> tuple[str, list[list[Token]]]:
    """The function and its arguments, if the tokens are exactly one call. Otherwise the name is empty."""
    if tokens and tokens[0].kind == "name" and is_bracketed(tokens[1:]):
        return function_name(tokens[0]), [argument for _, argument in split(tokens[2:-1], [","])]
    return "", []


def arguments_of(call: Sequence[Token]) -> tuple[list[list[Token]], dict[str, list[Token]]]:
    """A call's arguments without a name, and those with one."""
    plain, named = [], dict[str, list[Token]]()
    for argument in as_call(call)[1]:
        parts = [part for _, part in split(argument, ["="])]
        if len(parts) > 2 or not all(parts) or (len(parts) == 2 and spelled(parts[0]) in named):
            raise InputError(f"Cannot read the arguments of {quoted(spelled(call))}. Give each of them once.")
        if len(parts) == 1:
            plain.append(parts[0])
        else:
            named[spelled(parts[0])] = parts[1]
    return plain, named


def spelled(tokens: Sequence[Token]) -> str:
    """As names in the results have it: no spaces, no backticks."""
    return "".join(f"[,{token.text}]" if token.kind == "index" else token.text.strip("`") for token in tokens)


def closing(tokens: Sequence[Token], opening: int) -> int:
    """The position of the bracket that closes the one at `opening`."""
    depth = 0
    for position in range(opening, len(tokens)):
        depth += _step(tokens[position])
        if depth == 0:
            break
    return position


def split(tokens: Sequence[Token], signs: Collection[str]) -> list[tuple[str, list[Token]]]:
    """The pieces between those signs that stand outside all brackets, each with the sign before it."""
    pieces: list[tuple[str, list[Token]]] = [("", [])]
    depth = 0
    for token in tokens:
        depth += _step(token)
        if depth == 0 and token.text in signs:
            pieces.append((token.text, []))
        else:
            pieces[-1][1].append(token)
    return pieces


def _step(token: Token) -> int:
    return {"(": 1, ")": -1}.get(token.text, 0)
