"""Parses a formula as lme4 writes it, with the additions that brms makes to its left side."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

from distsens.errors import InputError, quoted
from distsens.inputs.formulas.columns.lacking import EXPONENTIAL_COVARIANCE, LINKED_TERMS, lacking, refuse_lacking
from distsens.inputs.formulas.expressions import Variable, parse_variable
from distsens.inputs.formulas.structured import (
    KnownCovariance,
    Smooth,
    Structured,
    autoregression,
    distinct,
    grouping_options,
    parse_smooth,
)
from distsens.inputs.formulas.tokens import (
    SWITCHES,
    Token,
    arguments_of,
    as_call,
    is_bracketed,
    spelled,
    split,
    tokenize,
)

EXAMPLE = "y ~ x + (1 + x | unit)"
MAX_TERMS = 2048
MAX_CROSSED = 11  # variables in one term; each can double the number of columns
DOT = Token("sign", ".")
BARS = ("|", "||")
LOGICAL_SIGNS = ("<", "<=", ">", ">=", "==", "!=", "&", "!")
STRUCTURES = {"us": "|", "diag": "||"}  # glmmTMB's names for the two bars
# For each function after the bar on the left side, the fields of Additions that its arguments fill.
ADDITIONS = {"trials": ("trials",), "weights": ("weights",), "se": ("se",), "cens": ("censored", "censored_upper")}
ADDITION_ARGUMENTS = {"trials": ("x",), "weights": ("x", "scale"), "se": ("x", "sigma"), "cens": ("x", "y2")}
INTERCEPTS = ("Intercept", "intercept")  # brms's names for the intercept, in a formula that has 0 or - 1

Term = tuple[str, ...]  # the keys of the variables that are multiplied; none for the intercept


@dataclass(frozen=True)
class Terms:
    """A right side written out as a sum, lower orders first, and the variables that its keys (v0, v1, …) stand for."""

    expanded: tuple[Term, ...]
    variables: dict[str, Variable]

    @property
    def name(self) -> str:
        return " + ".join(":".join(self.variables[key].name for key in term) or "1" for term in self.expanded)


@dataclass(frozen=True)
class UnitTerm:
    terms: Terms
    grouping: tuple[Variable, ...]
    correlated: bool


@dataclass(frozen=True)
class Additions:
    """What follows the response in `y | trials(n) + weights(w) + se(s) + cens(c, upper)`."""

    trials: Variable | None = None
    weights: Variable | None = None
    se: Variable | None = None
    censored: Variable | None = None
    censored_upper: Variable | None = None
    keeps_sigma: bool | None = None  # from se(s, sigma = TRUE), if the formula says

    @property
    def variables(self) -> list[Variable]:
        return [variable for variable in vars(self).values() if isinstance(variable, Variable)]


@dataclass(frozen=True)
class Formula:
    response: Variable
    failures: Variable | None  # from cbind(successes, failures)
    fixed: Terms
    offsets: tuple[Variable, ...]
    units: tuple[UnitTerm, ...]
    additions: Additions = Additions()
    structured: tuple[Structured, ...] = ()
    further: dict[str, "Formula"] = field(default_factory=dict)  # those under the keys zero and dispersion
    without_smooths: Terms | None = None  # if it has any, the population terms less those that they bring

    @property
    def predictors(self) -> list[Variable]:
        """Everything that a row to be predicted must have."""
        of_units = [variable for unit in self.units for variable in (*unit.terms.variables.values(), *unit.grouping)]
        of_units += [variable for term in self.structured for variable in term.variables]
        trials = [self.additions.trials] if self.additions.trials else []
        further = [variable for formula in self.further.values() for variable in formula.predictors]
        return [*self.fixed.variables.values(), *self.offsets, *of_units, *trials, *further]

    @property
    def grouping_variables(self) -> list[Variable]:
        """Those that name units, here and in the further formulas."""
        units = [unit for formula in (self, *self.further.values()) for unit in formula.units]
        return [*(v for unit in units for v in unit.grouping), *(v for term in self.structured for v in term.labels)]

    def without_units(self) -> "Formula":
        return replace(
            self, units=(), structured=(), further={key: one.without_units() for key, one in self.further.items()}
        )


def parse_grouping(text: str) -> tuple[Variable, ...]:
    """A column, or `a:b` for the combinations of several."""
    return tuple(parse_column(name.strip()) for name in text.split(":"))


def parse_column(name: str) -> Variable:
    return parse_variable([Token("name", name)])


def parse_formula(text: str, columns: Collection[str] = ()) -> Formula:
    """A name among `columns` is a column, even if it is also that of a constant."""
    return _parsed(_tokens(text, columns))


def _tokens(text: str, columns: Collection[str]) -> list[Token]:
    refuse_lacking(text)
    return [Token("name", f"`{token.text}`") if token.text in columns else token for token in tokenize(text)]


def _parsed(tokens: list[Token]) -> Formula:
    if DOT in tokens:
        raise InputError("A formula cannot have . for all other columns. Name each of them.")
    sides = [side for _, side in split(tokens, ["~"])]
    if len(sides) != 2 or not all(sides):
        raise InputError(f"The formula needs a response, one ~ and some terms, as in {EXAMPLE}.")
    (_, response), *additions = split(sides[0], ["|"])
    right = _RightSide()
    fixed = right.read(sides[1])
    added = _additions([piece for _, tokens in additions for _, piece in split(tokens, ["+"])])
    offsets, structured = tuple(right.offsets.values()), distinct(right.structured)
    has_smooths = any(isinstance(term, Smooth) for term in structured)
    written = _RightSide(skips_smooths=True).read(sides[1]) if has_smooths else None
    return Formula(*_response(response), fixed, offsets, tuple(right.units), added, structured, {}, written)


def parse_further(key: str, text: str, main: str, columns: Collection[str] = ()) -> Formula:
    """The formula under the key zero or dispersion. As in glmmTMB, a . is the `main` one without its offsets."""
    try:
        terms = _with_main_terms(_tokens(text.partition("~")[2], columns), split(_tokens(main, columns), ["~"])[-1][1])
        formula = _parsed([Token("name", key), Token("sign", "~"), *terms])
    except InputError as error:
        raise InputError(f"In the formula for {key}: {error}") from None
    if formula != Formula(formula.response, None, formula.fixed, formula.offsets, formula.units):
        raise InputError(f"The formula for {key} can have columns, offsets and unit terms. Remove its other terms.")
    if not formula.fixed.expanded:
        raise InputError(f'The formula for {key} has no population term. Write "~ 1", or leave {key} out.')
    return formula


def _with_main_terms(tokens: list[Token], main: list[Token]) -> list[Token]:
    """The terms with those of the main formula in place of a dot. One that is taken away there is not put in."""
    if DOT not in tokens:
        return tokens
    pieces, of_main = split(tokens, ["+", "-"]), split(main, ["+", "-"])
    units = {spelled(piece) for _, piece in of_main if len(split(piece[1:-1], BARS)) > 1}
    removed = units & {spelled(piece) for sign, piece in pieces if sign == "-"}

    def joined(some: list[tuple[str, list[Token]]]) -> list[Token]:
        kept = [(sign, piece) for sign, piece in some if spelled(piece) not in removed]
        return [token for sign, piece in kept for token in [Token("sign", sign)] * bool(sign) + piece]

    terms = joined([(sign, piece) for sign, piece in of_main if as_call(piece)[0] != "offset"])
    bracketed = [Token("sign", "("), *(terms or [Token("number", "1")]), Token("sign", ")")]
    return [part for token in joined(pieces) for part in (bracketed if token == DOT else [token])]


def _response(tokens: list[Token]) -> tuple[Variable, Variable | None]:
    function, arguments = as_call(tokens)
    if function != "cbind":
        return parse_variable(tokens), None
    if len(arguments) != 2:
        raise InputError("cbind takes two columns, the successes and the failures. Fit other responses one at a time.")
    return parse_variable(arguments[0]), parse_variable(arguments[1])


def _additions(pieces: list[list[Token]]) -> Additions:
    fields: dict[str, Any] = {}
    for piece in pieces:
        function = as_call(piece)[0].removeprefix("resp_")
        names = ADDITION_ARGUMENTS.get(function, ())
        plain, given = arguments_of(piece) if names else ([], {})
        count = len(plain) + len(given)
        given |= zip([name for name in names if name not in given], plain, strict=False)
        switches = {name: SWITCHES.get(spelled(given[name])) for name in ("sigma", "scale") if name in given}
        is_readable = "x" in given and len(given) == count and set(given) <= set(names)
        if not is_readable or None in switches.values() or ADDITIONS[function][0] in fields:
            raise InputError(
                f"Cannot use {quoted(spelled(piece))} after the response. A | there is followed by functions of "
                "columns, each once, as in y | trials(n) ~ x."
            )
        if switches.get("scale"):
            given["x"] = tokenize("({0}) / mean({0})".format(" ".join(token.text for token in given["x"])))
        if "sigma" in switches:
            fields["keeps_sigma"] = switches["sigma"]
        for field_name, name in zip(ADDITIONS[function], ("x", "y2"), strict=False):
            if name in given:
                fields[field_name] = parse_variable(given[name], constant=True)
    return Additions(**fields)


@dataclass
class _RightSide:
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
        if function in ("s", "ar1"):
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
        """A smooth leaves its straight lines among the terms: s(x) leaves x, and s(x, by = f) leaves f + x:f."""
        if not added:
            raise InputError(
                f"{quoted(spelled(tokens))} must be added on its own. For a curve a level: f + s(x, by = f)."
            )
        if function == "ar1":
            inner = _RightSide()
            if len(split(tokens[2:-1], BARS)) > 1:
                inner._set_aside_units(tokens[2:-1], added)
            self.structured += autoregression(inner.units, tokens)
            return []
        if self.skips_smooths:
            return []
        self.structured.append(smooth := parse_smooth(tokens))
        x = self._term_of(smooth.x)
        return [*(by := self._term_of(smooth.by)), *_combined(x, ":", by)] if smooth.by else x

    def _set_aside_units(self, tokens: list[Token], added: bool, structure: str = "|") -> list[Term]:
        """(x | a/b) is (x | a) and (x | a:b)."""
        if not added:
            raise _misplaced_unit_term()
        (_, terms), (bar, grouping), *rest = split(tokens, BARS)
        if len(rest) == 1 and len(grouping) == 1:
            raise lacking(f"|{spelled(grouping)}|", LINKED_TERMS)
        while is_bracketed(grouping):
            grouping = grouping[1:-1]
        grouping, matrix, is_correlated = grouping_options(grouping)
        parts = split(grouping, [":", "/"])
        if rest or not terms or not all(part for _, part in parts) or len(split(grouping, ["+", "-", "*", "%in%"])) > 1:
            raise InputError(
                f"Cannot use the unit term {quoted(f'({spelled(tokens)})')}. It takes terms, a | and a grouping "
                "column, as in (1 + x | unit); a:b groups by the combinations of two, and a/b nests b in a."
            )
        if any(is_bracketed(part) and len(split(part[1:-1], [":", "/", "+", "*"])) > 1 for _, part in parts):
            raise InputError(f"Write the grouping {quoted(spelled(grouping))} without brackets, as in a/b/c or a:b/c.")
        variables = tuple(parse_variable(part) for _, part in parts)
        ends = [position for position, (sign, _) in enumerate(parts) if sign == "/"] + [len(parts)]
        varying = _RightSide().read(terms, added=False)
        units = [UnitTerm(varying, variables[:end], is_correlated and "||" not in (bar, structure)) for end in ends]
        if matrix:
            self.structured += [KnownCovariance(unit, matrix) for unit in units]
        else:
            self.units += units
        return []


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
