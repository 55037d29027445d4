"""Parses a formula as lme4 writes it.

Formulaic expands `*`, `:`, `/` and `^`. It can run Python, so it is shown only placeholders (v0, v1, …) and
operators, never the user's text.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import formulaic
from formulaic.errors import FormulaicError

from distsens.data.expressions import Variable, parse_variable
from distsens.data.tokens import Token, closing, spelled, split, tokenize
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


@dataclass(frozen=True)
class Formula:
    response: Variable
    fixed: Terms
    offsets: tuple[Variable, ...]
    unit: UnitTerm | None

    @property
    def columns(self) -> list[str]:
        variables = [self.response, *self.fixed.variables.values(), *self.offsets]
        if self.unit:
            variables += [*self.unit.terms.variables.values(), *self.unit.grouping]
        return list(dict.fromkeys(column for variable in variables for column in variable.columns))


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
            units.append(_unit_term(piece))
        elif piece:
            fixed += [Token("sign", sign or "+"), *piece]
    if len(units) > 1:
        raise InputError(f"The formula has {len(units)} unit terms, but one is supported, as in {EXAMPLE}.")
    return Formula(parse_variable(sides[0]), _terms(fixed), tuple(offsets), units[0] if units else None)


def _is_bracketed(tokens: Sequence[Token]) -> bool:
    return bool(tokens) and tokens[0].text == "(" and closing(tokens, 0) == len(tokens) - 1


def _unit_term(piece: list[Token]) -> UnitTerm:
    (_, terms), (bar, grouping), *rest = split(piece[1:-1], ["|", "||"])
    if bar == "||":
        raise InputError("Uncorrelated unit effects (||) are not supported. Use | to estimate the correlations.")
    groups = [tokens for _, tokens in split(grouping, [":"])]
    if rest or not terms or not all(groups) or len(split(grouping, ["/", "+", "-", "*"])) > 1:
        raise InputError(
            f"Cannot use the unit term {quoted(spelled(piece))}. It takes terms, a | and one grouping column "
            "(or a:b for the combinations of two), as in (1 + x | unit)."
        )
    return UnitTerm(_terms(terms), tuple(parse_variable(group) for group in groups))


def _terms(tokens: list[Token]) -> Terms:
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
    if text in ("|", "||"):
        raise InputError(f"A unit term must be added on its own, in brackets, as in {EXAMPLE}.")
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
