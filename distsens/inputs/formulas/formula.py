"""Parses a formula as lme4 writes it, with the additions that brms makes to its left side."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

from distsens.errors import InputError, quoted
from distsens.inputs.formulas.columns.lacking import refuse_lacking
from distsens.inputs.formulas.curves import Curve, parse_curve
from distsens.inputs.formulas.expressions import Variable, parse_variable
from distsens.inputs.formulas.known_curves import KNOWN_CURVES
from distsens.inputs.formulas.parsing.right_side import BARS, EXAMPLE, RightSide
from distsens.inputs.formulas.parsing.tokens import (
    SWITCHES,
    Token,
    arguments_of,
    as_call,
    called_functions,
    spelled,
    split,
    tokenize,
)
from distsens.inputs.formulas.structured import Smooth, Structured, distinct
from distsens.inputs.formulas.terms import Terms, UnitTerm

DOT = Token("sign", ".")
# For each function after the bar on the left side, its arguments in order, with the field of Additions for each.
ADDITIONS = {
    "trials": {"x": "trials"},
    "weights": {"x": "weights", "scale": ""},
    "se": {"x": "se", "sigma": ""},
    "cens": {"x": "censored", "y2": "censored_upper"},
    "trunc": {"lb": "lowest", "ub": "highest"},
}
NO_BOUND = (("lb", "-Inf"), ("ub", "Inf"))


@dataclass(frozen=True)
class Additions:
    """What follows the response in `y | trials(n) + weights(w) + se(s) + cens(c, upper) + trunc(lb, ub)`."""

    trials: Variable | None = None
    weights: Variable | None = None
    se: Variable | None = None
    censored: Variable | None = None
    censored_upper: Variable | None = None
    keeps_sigma: bool | None = None  # from se(s, sigma = TRUE), if the formula says
    lowest: Variable | None = None
    highest: Variable | None = None
    marks_events: bool = False  # from Surv(), in which `censored` is coded the other way round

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
    further: dict[str, "Formula"] = field(default_factory=dict)  # of its named predictors, such as zero
    without_smooths: Terms | None = None  # if it has any, the population terms less those that they bring
    curve: Curve | None = None  # it takes the place of the terms, and its parameters' formulas are among `further`
    responses: tuple[str, ...] = ()  # likewise, if there are several. `response` is then the one that is asked about

    @property
    def predictors(self) -> list[Variable]:
        """Everything that a row to be predicted must have."""
        of_units = [variable for unit in self.units for variable in (*unit.terms.variables.values(), *unit.grouping)]
        of_units += [variable for term in self.structured for variable in term.variables]
        trials = filter(None, [self.additions.trials, self.additions.lowest, self.additions.highest])
        further = [variable for formula in self.further.values() for variable in formula.predictors]
        inputs = self.curve.inputs.values() if self.curve else ()
        return [*self.fixed.variables.values(), *inputs, *self.offsets, *of_units, *trials, *further]

    @property
    def outcomes(self) -> list[Variable | None]:
        """Everything on its left side, or on those of its responses."""
        formulas = [self.further[name] for name in self.responses] or [self]
        return [
            part for formula in formulas for part in (formula.response, formula.failures, *formula.additions.variables)
        ]

    @property
    def grouping_variables(self) -> list[Variable]:
        """Those that name units, here and in the further formulas."""
        units = [unit for formula in (self, *self.further.values()) for unit in formula.units]
        return [*(v for unit in units for v in unit.grouping), *(v for term in self.structured for v in term.labels)]

    def without_units(self) -> "Formula":
        return replace(
            self,
            units=(),
            structured=(),
            further={key: formula.without_units() for key, formula in self.further.items()},
        )


def parse_grouping(text: str) -> tuple[Variable, ...]:
    """A column, or `a:b` for the combinations of several."""
    return tuple(parse_column(name.strip()) for name in text.split(":"))


def parse_column(name: str) -> Variable:
    return parse_variable([Token("name", name)])


def parse_formula(text: str, columns: Collection[str] = (), parameters: Collection[str] = ()) -> Formula:
    """A name among `columns` is a column, even if it is also that of a constant. With `parameters` it is a curve."""
    tokens = _tokens(text, columns)
    if not parameters:
        if known := [name for name in called_functions(text) if name in KNOWN_CURVES]:
            formulas = ", ".join(f'{name} = "~ 1"' for name in KNOWN_CURVES[known[0]].parameters.split())
            raise InputError(
                f"{known[0]}() is a curve, and each of its parameters needs a formula. Give them under nonlinear, as "
                f"in nonlinear = {{ {formulas} }}."
            )
        return _parsed(tokens)
    left, *right = (side for _, side in split(tokens, ["~"]))
    if len(right) != 1 or not left or not right[0]:
        raise InputError("The formula needs a response, one ~ and a curve, as in y ~ a * exp(-k * time).")
    if any(token.text in BARS for token in right[0]):
        raise InputError(
            'A curve cannot have a | in it. Put a unit term in a parameter\'s formula: "~ 1 + (1 | unit)".'
        )
    return replace(_parsed([*left, *tokenize("~ 0")]), curve=parse_curve(right[0], parameters))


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
    right = RightSide()
    fixed = right.read(sides[1])
    pieces = [piece for _, tokens in additions for _, piece in split(tokens, ["+"])]
    is_survival = as_call(response)[0] == "Surv"
    if is_survival:
        response, *pieces = *_survival(response), *pieces
    added = replace(_additions(pieces), marks_events=is_survival)
    offsets, structured = tuple(right.offsets.values()), distinct(right.structured)
    has_smooths = any(term.unpenalised for term in structured)
    written = RightSide(skips_smooths=True).read(sides[1]) if has_smooths else None
    return Formula(*_response(response), fixed, offsets, tuple(right.units), added, structured, {}, written)


def parse_further(key: str, text: str, main: str, columns: Collection[str] = ()) -> Formula:
    """The formula of a named predictor, such as zero. As in glmmTMB, a . is the `main` one without its offsets."""
    try:
        terms = _with_main_terms(_tokens(text.partition("~")[2], columns), split(_tokens(main, columns), ["~"])[-1][1])
        formula = _parsed([Token("name", key), Token("sign", "~"), *terms])
    except InputError as error:
        raise InputError(f"In the formula for {key}: {error}") from None
    if not formula.fixed.expanded:
        raise InputError(f'The formula for {key} has no population term. Begin it with "~ 1".')
    return formula


def as_predictor(formula: Formula, key: str) -> Formula:
    """The formula of the named predictor under this key, whose smooths have that key before their names."""
    smooths = tuple(replace(term, predictor=key) for term in formula.structured if isinstance(term, Smooth))
    if others := [term.name for term in formula.structured if not isinstance(term, Smooth)]:
        raise InputError(
            f"The formula for {key} can have columns, offsets, smooths and plain unit terms. "
            f"Remove {quoted(others[0])}."
        )
    return replace(formula, structured=smooths)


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
        raise InputError(
            "cbind takes two columns, the successes and the failures. For several responses, write mvbind."
        )
    return parse_variable(arguments[0]), parse_variable(arguments[1])


def _survival(tokens: list[Token]) -> list[list[Token]]:
    """Surv(start, stop, event) as the response stop, and the additions cens(event) and trunc(start)."""
    plain, named = arguments_of(tokens)
    if named or len(plain) not in (2, 3):
        raise InputError(
            f"Cannot use {quoted(spelled(tokens))}. Write Surv(time, event) or Surv(start, stop, event), unnamed. "
            "For other kinds of censoring, write y | cens(side, upper)."
        )
    *start, stop, event = plain
    calls = [("cens", event), *(("trunc", entry) for entry in start)]
    return [stop, *([Token("name", name), Token("sign", "("), *inside, Token("sign", ")")] for name, inside in calls)]


def _additions(pieces: list[list[Token]]) -> Additions:
    fields: dict[str, Any] = {}
    for piece in pieces:
        function = as_call(piece)[0].removeprefix("resp_")
        names = ADDITIONS.get(function, {})
        plain, given = arguments_of(piece) if names else ([], {})
        count = len(plain) + len(given)
        given |= zip([name for name in names if name not in given], plain, strict=False)
        switches = {name: SWITCHES.get(spelled(given[name])) for name in ("sigma", "scale") if name in given}
        is_readable = 0 < len(given) == count and set(given) <= set(names) and ("x" in given) == ("x" in names)
        if not is_readable or None in switches.values() or fields.keys() & names.values():
            raise InputError(
                f"Cannot use {quoted(spelled(piece))} after the response. A | there is followed by functions of "
                "columns, each once, as in y | trials(n) ~ x."
            )
        if switches.get("scale"):
            given["x"] = tokenize("({0}) / mean({0})".format(" ".join(token.text for token in given["x"])))
        if "sigma" in switches:
            fields["keeps_sigma"] = switches["sigma"]
        for name, tokens in given.items():
            if names[name] and (name, spelled(tokens)) not in NO_BOUND:
                fields[names[name]] = parse_variable(tokens, constant=True)
    return Additions(**fields)
