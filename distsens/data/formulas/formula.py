"""Parses a formula as lme4 writes it.

Formulaic expands `*`, `:`, `/` and `^`. It can run Python, so it is shown only placeholders (v0, v1, …) and
operators, never the user's text.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import formulaic
from formulaic.errors import FormulaicError

from distsens.data.formulas.expressions import Variable, parse_variable
from distsens.data.formulas.tokens import Token, closing, spelled, split, tokenize
from distsens.errors import InputError, quoted

EXAMPLE = "y ~ x + (1 + x | unit)"
MAX_POWER = 4
MAX_CROSSINGS = 10  # in one term; each doubles the number of columns


@dataclass(frozen=True)
class Terms:
    """A right-hand side over placeholders, and the variables that they stand for."""

    expanded: formulaic.SimpleFormula
    variables: dict[str, Variable]


@dataclass(frozen=True)
class UnitTerm:
    terms: Terms
    grouping: tuple[Variable, ...]
    correlated: bool


@dataclass(frozen=True)
class Formula:
    response: Variable
    failures: Variable | None  # from cbind(successes, failures)
    fixed: Terms
    offsets: tuple[Variable, ...]
    units: tuple[UnitTerm, ...]

    @property
    def predictors(self) -> list[Variable]:
        of_units = [variable for unit in self.units for variable in (*unit.terms.variables.values(), *unit.grouping)]
        return [*self.fixed.variables.values(), *self.offsets, *of_units]


def parse_grouping(text: str) -> tuple[Variable, ...]:
    """A column, or `a:b` for the combinations of several."""
    return tuple(parse_column(name.strip()) for name in text.split(":"))


def parse_column(name: str) -> Variable:
    return parse_variable([Token("name", name)])


def parse_formula(text: str) -> Formula:
    sides = [tokens for _, tokens in split(tokenize(text), ["~"])]
    if len(sides) != 2 or not all(sides):
        raise InputError(f"The formula needs a response, one ~ and some terms, as in {EXAMPLE}.")
    fixed: list[Token] = []
    offsets: list[Variable] = []
    units: list[UnitTerm] = []
    for sign, piece in split(sides[1], ["+", "-"]):
        if sign and not piece:
            raise InputError(f"The formula has a {sign} with no term after it. Remove it, or add the term.")
        if sign != "-" and piece and piece[0].text == "offset" and _is_bracketed(piece[1:]):
            offsets.append(parse_variable(piece[2:-1]))
        elif sign != "-" and _is_bracketed(piece) and len(split(piece[1:-1], ["|", "||"])) > 1:
            units += _unit_terms(piece)
        elif piece:
            fixed += [Token("sign", sign or "+"), *piece]
    return Formula(*_response(sides[0]), _terms(fixed), tuple(offsets), tuple(units))


def _response(tokens: list[Token]) -> tuple[Variable, Variable | None]:
    if tokens[0].text == "cbind" and _is_bracketed(tokens[1:]) and len(parts := split(tokens[2:-1], [","])) == 2:
        return parse_variable(parts[0][1]), parse_variable(parts[1][1])
    return parse_variable(tokens), None


def _is_bracketed(tokens: Sequence[Token]) -> bool:
    return bool(tokens) and tokens[0].text == "(" and closing(tokens, 0) == len(tokens) - 1


def _unit_terms(piece: list[Token]) -> list[UnitTerm]:
    """(x | a/b) is (x | a) and (x | a:b)."""
    (_, terms), (bar, grouping), *rest = split(piece[1:-1], ["|", "||"])
    parts = split(grouping, [":", "/"])
    if rest or not terms or not all(tokens for _, tokens in parts) or len(split(grouping, ["+", "-", "*"])) > 1:
        raise InputError(
            f"Cannot use the unit term {quoted(spelled(piece))}. It takes terms, a | and a grouping column, as in "
            "(1 + x | unit); a:b groups by the combinations of two, and a/b nests b in a."
        )
    variables = tuple(parse_variable(tokens) for _, tokens in parts)
    ends = [position for position, (sign, _) in enumerate(parts) if sign == "/"] + [len(parts)]
    return [UnitTerm(_terms(terms), variables[:end], bar == "|") for end in ends]


def _terms(tokens: list[Token]) -> Terms:
    if any(token.text in ("|", "||") for token in tokens):
        raise InputError(f"A unit term must be added on its own, in brackets, as in {EXAMPLE}.")
    keys: dict[str, str] = {}
    variables: dict[str, Variable] = {}
    source = ["1"] if not tokens or tokens[0].text in ("+", "-") else []
    position = 0
    while position < len(tokens):
        end = position
        if tokens[position].kind == "name":
            if position + 1 < len(tokens) and tokens[position + 1].text == "(":
                end = closing(tokens, position + 1)
            variable = parse_variable(tokens[position : end + 1])
            source.append(keys.setdefault(variable.name, f"v{len(keys)}"))
            variables[source[-1]] = variable
        else:
            source.append(_operator(tokens, position))
        position = end + 1
    shown = quoted(spelled(tokens).removeprefix("+"))
    for _, piece in split(tokens, ["+", "-"]):
        if sum(token.text == "*" for token in piece) > MAX_CROSSINGS:
            raise InputError(f"The terms {shown} cross too many variables. Use fewer interactions.")
    try:
        expanded = formulaic.Formula(" ".join(source))
    except FormulaicError:
        expanded = None
    if not isinstance(expanded, formulaic.SimpleFormula):
        raise InputError(f"Cannot read the terms {shown}. Join terms with + * : or /, as in {EXAMPLE}.")
    return Terms(expanded, variables)


def _operator(tokens: list[Token], position: int) -> str:
    text = tokens[position].text
    before = tokens[position - 1].text if position else ""
    after = tokens[position + 1].text if position + 1 < len(tokens) else ""
    if text in ("^", "**"):
        # R reads x^2 as x, which is never what was meant.
        allowed = before == ")" and after in [str(power) for power in range(1, MAX_POWER + 1)]
        allowed = allowed and not any(
            token.kind == "name" and tokens[start + 1].text == "(" and closing(tokens, start + 1) == position - 1
            for start, token in enumerate(tokens[:position])
        )
    elif tokens[position].kind == "number":
        alone = before in ("", "+", "-", "(") and after in ("", "+", "-", ")")
        allowed = before in ("^", "**") or (text in ("0", "1") and alone)
    else:
        allowed = text in ("+", "-", "*", "/", ":", "(", ")")
    if not allowed:
        raise InputError(
            f"The formula cannot have {quoted(before + text + after)} among its terms. "
            "Put arithmetic inside I(), as in I(x^2) or I(x/100)."
        )
    return text
