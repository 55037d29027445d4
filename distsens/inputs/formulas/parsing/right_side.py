"""The algebra of a formula's right side: R's operators on terms, written out as a sum."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from distsens.errors import InputError, quoted
from distsens.inputs.formulas.columns.lacking import EXPONENTIAL_COVARIANCE, lacking
from distsens.inputs.formulas.expressions import Variable, parse_variable
from distsens.inputs.formulas.parsing.tokens import Token, as_call, is_bracketed, spelled, split
from distsens.inputs.formulas.structured import READERS, KnownCovariance, Structured, grouping_options, membership
from distsens.inputs.formulas.terms import Term, Terms, UnitTerm

EXAMPLE = "y ~ x + (1 + x | unit)"
MAX_TERMS = 2048
MAX_CROSSED = 11  # variables in one term; each can double the number of columns
BARS = ("|", "||")
LOGICAL_SIGNS = ("<", "<=", ">", ">=", "==", "!=", "&", "!")
STRUCTURES = {"us": "|", "diag": "||"}  # glmmTMB's names for the two bars
INTERCEPTS = ("Intercept", "intercept")  # brms's names for the intercept, in a formula that has 0 or - 1


@dataclass
class RightSide:
    """Expands R's operators on terms, from the one that binds least to the one that binds most.

    Wherever 0 or 1 stands, it sets the intercept of the whole side, and the last one wins. Offsets and unit terms
    are set aside. They may stand only where they are `added`: not taken away, multiplied, or within a unit term.
    """

    intercept: bool = True
    skips_smooths: bool = False
    removing: bool = False  # within what a minus takes away
    variables: dict[str, Variable] = field(default_factory=dict)
    named_intercepts: list[str] = field(default_factory=list)  # keys of the variables that may stand for it
    offsets: dict[str, Variable] = field(default_factory=dict)
    units: list[UnitTerm] = field(default_factory=list)
    structured: list[Structured] = field(default_factory=list)

    def read(self, tokens: list[Token], *, added: bool = True) -> Terms:
        if len(split(tokens, BARS)) > 1:
            raise _misplaced_unit_term()
        terms = sorted(self._sum(tokens, added), key=len)
        named = [key for key in self.named_intercepts if [term for term in terms if key in term] == [(key,)]]
        if named and not self.intercept:
            self.intercept = True
            terms.remove((named[0],))
            del self.variables[named[0]]
        return Terms(((), *terms) if self.intercept else tuple(terms), self.variables)

    def _sum(self, tokens: list[Token], added: bool) -> list[Term]:
        terms: list[Term] = []
        pieces = split(tokens, ["+", "-"])
        for (sign, piece), (next_sign, next_piece) in zip(pieces, [*pieces[1:], ("", [])], strict=True):
            if piece and sign == "-":
                self.removing = not self.removing
                removed = {frozenset(term) for term in self._product(piece, False)}
                self.removing = not self.removing
                terms = [term for term in terms if frozenset(term) not in removed]
            elif piece:
                terms = _distinct([*terms, *self._product(piece, added)])
            elif sign and not (sign == "+" and (next_sign == "+" or spelled(next_piece) == "1")):  # x + -1 is usual
                raise InputError(f"The formula has a {sign} with no term after it. Remove it, or add the term.")
        return terms

    def _product(self, tokens: list[Token], added: bool) -> list[Term]:
        for signs in (["*", "/"], ["%in%"], [":"]):
            if len(pieces := split(tokens, signs)) > 1:
                terms = self._operand(pieces[0][1], tokens)
                for sign, piece in pieces[1:]:
                    terms = _combined(terms, sign, self._operand(piece, tokens))
                return terms
        (_, base), *powers = split(tokens, ["^", "**"])
        if not powers:
            return self._single(tokens, added)
        power = spelled(powers[0][1])
        # R reads x^2 as x, which is never what was meant.
        if len(powers) > 1 or not is_bracketed(base) or not power.isdecimal() or not float(power):
            raise _arithmetic(tokens)
        terms = once = self._operand(base, tokens)
        for _ in range(int(min(float(power), len(once))) - 1):
            terms = _combined(terms, ":", once)
        return terms

    def _operand(self, tokens: list[Token], whole: list[Token]) -> list[Term]:
        if not tokens:
            raise _unreadable(whole)
        if not (terms := self._product(tokens, False)):
            raise _arithmetic(whole)
        return terms

    def _single(self, tokens: list[Token], added: bool) -> list[Term]:
        function, arguments = as_call(tokens)
        if is_bracketed(tokens) and (inside := tokens[1:-1]):
            if len(split(inside, BARS)) > 1:
                return self._set_aside_units(inside, added)
            is_membership = any(as_call(piece)[0] == "c" for _, piece in split(inside, ["%in%"])[1:])
            if is_membership or len(split(inside, LOGICAL_SIGNS)) > 1:
                return self._variable(inside)
            return self._sum(inside, added)
        if function in (*STRUCTURES, "exp") and len(split(arguments[0], BARS)) > 1:
            if function == "exp":
                raise lacking("exp(x | unit)", EXPONENTIAL_COVARIANCE)
            return self._set_aside_units(tokens[2:-1], added, STRUCTURES[function])
        if function in READERS:
            return self._set_aside_structured(function, tokens, added)
        if function == "offset":
            if not added:
                raise InputError("An offset must be added on its own, outside unit terms, as in y ~ x + offset(z).")
            offset = parse_variable(tokens[2:-1])
            self.offsets[offset.name] = offset
            return []
        if len(tokens) == 1 and tokens[0].text in INTERCEPTS:
            self.named_intercepts += (terms := self._variable(tokens))[0]
            return terms
        if function or (len(tokens) == 1 and tokens[0].kind == "name") or tokens[-1].kind == "index":
            return self._variable(tokens)
        if len(tokens) == 1 and tokens[0].kind == "number" and float(tokens[0].text) in (0, 1):
            self.intercept = bool(float(tokens[0].text)) != self.removing
            return []
        is_sum = any(token.kind == "number" or token.text in LOGICAL_SIGNS for token in tokens)
        raise _arithmetic(tokens) if is_sum else _unreadable(tokens)

    def _variable(self, tokens: list[Token]) -> list[Term]:
        return self._term_of(parse_variable(tokens))

    def _term_of(self, variable: Variable) -> list[Term]:
        keys = {(seen.name, seen.columns): key for key, seen in self.variables.items()}
        key = keys.get((variable.name, variable.columns), f"v{len(keys)}")
        self.variables[key] = variable
        return [(key,)]

    def _set_aside_structured(self, function: str, tokens: list[Token], added: bool) -> list[Term]:
        """What such a term does not penalise stays among the population terms, as s(x) leaves x."""
        if not added:
            raise InputError(
                f"{quoted(spelled(tokens))} must be added on its own. For a curve a level: f + s(x, by = f)."
            )
        terms = READERS[function](tokens, _unit_terms)
        self.structured += terms
        products = [] if self.skips_smooths else [product for term in terms for product in term.unpenalised]
        # The keys are given in the order of writing, which is that of the names in an interaction.
        written = [variable for term in terms for variable in term.variables if any(variable in p for p in products)]
        keys = {variable.name: self._term_of(variable)[0][0] for variable in written}
        return [tuple(keys[variable.name] for variable in product) for product in products]

    def _set_aside_units(self, tokens: list[Token], added: bool, structure: str = "|") -> list[Term]:
        """(x | a/b) is (x | a) and (x | a:b)."""
        if not added:
            raise _misplaced_unit_term()
        (_, terms), (bar, grouping), *rest = split(tokens, BARS)
        label = ""
        if len(rest) == 1 and len(grouping) == 1 and grouping[0].kind in ("name", "number"):
            label = spelled(grouping)
            bar, grouping = rest.pop() if bar == "|" else (bar, rest.pop()[1])
        while is_bracketed(grouping):
            grouping = grouping[1:-1]
        if as_call(grouping)[0] == "mm" and terms:
            is_plain = not (rest or label) and "||" not in (bar, structure)
            self.structured.append(membership(RightSide().read(terms, added=False), grouping, is_plain=is_plain))
            return []
        grouping, matrix, is_correlated = grouping_options(grouping)
        parts = split(grouping, [":", "/"])
        if rest or not terms or not all(part for _, part in parts) or len(split(grouping, ["+", "-", "*", "%in%"])) > 1:
            raise InputError(
                f"Cannot use the unit term {quoted(f'({spelled(tokens)})')}. It takes terms, a | and a grouping "
                "column, as in (1 + x | unit); a:b groups by the combinations of two, and a/b nests b in a."
            )
        if any(is_bracketed(part) and len(split(part[1:-1], [":", "/", "+", "*"])) > 1 for _, part in parts):
            raise InputError(f"Write the grouping {quoted(spelled(grouping))} without brackets, as in a/b/c or a:b/c.")
        if len(parts) > MAX_CROSSED:
            raise InputError(f"A grouping can cross or nest at most {MAX_CROSSED} columns. Use fewer.")
        variables = tuple(parse_variable(part) for _, part in parts)
        ends = [position for position, (sign, _) in enumerate(parts) if sign == "/"] + [len(parts)]
        varying = RightSide().read(terms, added=False)
        is_correlated = is_correlated and "||" not in (bar, structure)
        if label and (matrix or len(ends) > 1 or not is_correlated):
            raise InputError(
                f"In {quoted(f'({spelled(tokens)})')}, a label goes between single bars, before one plain grouping. "
                "For a nesting, write (1 | p | a) + (1 | q | a:b)."
            )
        units = [UnitTerm(varying, variables[:end], is_correlated, label) for end in ends]
        if matrix:
            self.structured += [KnownCovariance(unit, matrix) for unit in units]
        else:
            self.units += units
        return []


def _unit_terms(tokens: list[Token]) -> list[UnitTerm]:
    """What the tokens would be within brackets. There are none unless they have a bar."""
    side = RightSide()
    if len(split(tokens, BARS)) > 1:
        side._set_aside_units(tokens, True)
    return side.units


def _combined(left: list[Term], sign: str, right: list[Term]) -> list[Term]:
    def all_of(terms: list[Term]) -> Term:
        return tuple(key for term in terms for key in term)

    if sign == "/":
        return _distinct([*left, *(all_of(left) + term for term in right)])
    if sign == "%in%":
        return _distinct(term + all_of(right) for term in left)
    products = _distinct(first + second for first in left for second in right)
    return _distinct([*left, *right, *products]) if sign == "*" else products


def _distinct(terms: Iterable[Term]) -> list[Term]:
    """a:b is b:a, and a:a is a. The first spelling is kept."""
    by_variables: dict[frozenset[str], Term] = {}
    for term in terms:
        by_variables.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
        if len(by_variables) > MAX_TERMS or len(set(term)) > MAX_CROSSED:
            raise InputError("The terms of the formula cross too many variables. Use fewer interactions.")
    return list(by_variables.values())


def _misplaced_unit_term() -> InputError:
    return InputError(f"A unit term must be added on its own, in brackets, as in {EXAMPLE}.")


def _unreadable(tokens: list[Token]) -> InputError:
    return InputError(f"Cannot read the terms {quoted(spelled(tokens))}. Join terms with + * : or /, as in {EXAMPLE}.")


def _arithmetic(tokens: list[Token]) -> InputError:
    return InputError(
        f"The formula cannot have {quoted(spelled(tokens))} among its terms. "
        "Put arithmetic inside I(), as in I(x^2) or I(x/100)."
    )
