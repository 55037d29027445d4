"""Cuts a formula for several responses, as brms writes it, into an ordinary formula for each.

It may be `mvbind(y1, y2) ~ x`, or `bf(y1 ~ x) + bf(y2 ~ z)`, and `+ set_rescor(FALSE)` may follow a `bf`.
"""

import re
from typing import NamedTuple

from distsens.errors import InputError, quoted
from distsens.inputs.formulas.parsing.tokens import SWITCHES, Token, as_call, called_functions, spelled, split, tokenize

WRAPPERS = ("bf", "brmsformula")
MOST_RESPONSES = 12


class Responses(NamedTuple):
    formulas: dict[str, str]  # by the name that the response's parameters bear; empty if there is only one
    rescor: bool | None = None


def responses_in(text: str) -> Responses:
    functions = called_functions(text.partition("~")[0])
    if not {"mvbind", *WRAPPERS} & set(functions):
        return Responses({})
    tokens = tokenize(text)
    formulas = []
    rescor = None
    if len(split(tokens, ["~"])) > 1:
        formulas.append(tokens)
    elif len(pieces := split(tokens, ["+"])) == 1 and "mvbind" not in functions:
        return Responses({})  # one response in a wrapper, for which the parser has advice
    else:
        for _, piece in pieces:
            function, arguments = as_call(piece)
            if function == "set_rescor" and (switch := spelled(piece[2:-1]).removeprefix("rescor=")) in SWITCHES:
                rescor = SWITCHES[switch]
            elif function in WRAPPERS and len(arguments) == 1:
                formulas.append(arguments[0])
            else:
                raise InputError(
                    f"Cannot read {quoted(spelled(piece))}. Give each response one formula, as in bf(y1 ~ x) + "
                    'bf(y2 ~ z), and their families as a list, as in family = ["gaussian", "poisson"].'
                )
    pairs = [pair for formula in formulas for pair in _unbound(formula)]
    if not 2 <= len(pairs) <= MOST_RESPONSES or len(dict(pairs)) < len(pairs):
        raise InputError(f"Give from 2 to {MOST_RESPONSES} different responses, as in mvbind(y1, y2) ~ x.")
    return Responses(dict(pairs), rescor)


def _unbound(formula: list[Token]) -> list[tuple[str, str]]:
    """Each response's name and formula. What follows a bar on the left side goes with all of them."""
    left = split(formula, ["~", "|"])[0][1]
    function, arguments = as_call(left)
    return [
        (_name_of(response), _text([*response, *formula[len(left) :]]))
        for response in (arguments if function == "mvbind" else [left])
    ]


def _name_of(response: list[Token]) -> str:
    """log(y) gives log_y, and cbind(successes, failures) gives successes."""
    function, arguments = as_call(response)
    name = re.sub(r"[^\w.]+", "_", spelled(arguments[0] if function == "cbind" else response)).strip("_")
    if not name:
        raise InputError("A formula lacks its response. Write them as in mvbind(y1, y2) ~ x.")
    return name


def _text(tokens: list[Token]) -> str:
    return " ".join(f"[,{token.text}]" if token.kind == "index" else token.text for token in tokens)
