"""Reads the terms whose effects are tied to each other: smooths, autoregressions and known covariances.

A new one is a subclass of `Structured`, and an entry in `READERS` under the name of its function.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from distsens.errors import InputError, quoted
from distsens.inputs.formulas.columns.lacking import GROUPING_OPTIONS, OTHER_BASES, SURFACE, lacking
from distsens.inputs.formulas.expressions import Variable, parse_variable
from distsens.inputs.formulas.terms import UnitTerm
from distsens.inputs.formulas.tokens import SWITCHES, Token, arguments_of, as_call, spelled

FEWEST_KNOTS, MOST_KNOTS = 3, 50
SAME_PENALTY = ("cr", "tp")  # mgcv's bases that penalise the squared second derivative, as ours does

UnitReader: TypeAlias = Callable[[list[Token]], list[UnitTerm]]  # reads some tokens as the inside of a unit term


class Structured:
    """A term as it is written. Its subclasses are frozen dataclasses, whose names and fields a run stores."""

    @property
    def name(self) -> str:
        raise NotImplementedError

    @property
    def variables(self) -> tuple[Variable, ...]:
        """All that it reads."""
        return self.labels

    @property
    def labels(self) -> tuple[Variable, ...]:
        """Those of its variables that only name units or times."""
        return ()

    @property
    def unpenalised(self) -> tuple[tuple[Variable, ...], ...]:
        """The products of variables that it adds to the population terms."""
        return ()


@dataclass(frozen=True)
class Smooth(Structured):
    """s(x, by = f, k = 10)"""

    x: Variable
    by: Variable | None
    knots: int | None

    @property
    def name(self) -> str:
        return f"s({self.x.name})" + (f":{self.by.name}" if self.by else "")

    @property
    def variables(self) -> tuple[Variable, ...]:
        return (self.x, self.by) if self.by else (self.x,)

    @property
    def unpenalised(self) -> tuple[tuple[Variable, ...], ...]:
        return ((self.by,), (self.x, self.by)) if self.by else ((self.x,),)


@dataclass(frozen=True)
class Autoregression(Structured):
    """ar1(time + 0 | unit)"""

    time: Variable
    grouping: tuple[Variable, ...]

    @property
    def unit_name(self) -> str:
        return ":".join(variable.name for variable in self.grouping)

    @property
    def name(self) -> str:
        return f"ar1({self.time.name}|{self.unit_name})"

    @property
    def labels(self) -> tuple[Variable, ...]:
        return (self.time, *self.grouping)


@dataclass(frozen=True)
class KnownCovariance(Structured):
    """(1 + x | gr(unit, cov = A))"""

    unit: UnitTerm
    matrix: str

    @property
    def name(self) -> str:
        return f"gr({':'.join(variable.name for variable in self.labels)},cov={self.matrix})"

    @property
    def variables(self) -> tuple[Variable, ...]:
        return (*self.unit.terms.variables.values(), *self.labels)

    @property
    def labels(self) -> tuple[Variable, ...]:
        return self.unit.grouping


def distinct(terms: list[Structured]) -> tuple[Structured, ...]:
    """Two terms with one matrix may differ in their columns. Any others with one name could not be told apart."""
    names = [term.name for term in terms if not isinstance(term, KnownCovariance)]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"The formula has {quoted(twice[0])} twice. Remove one.")
    return tuple(terms)


def _smooth(tokens: list[Token], read_units: UnitReader) -> list[Structured]:
    columns, options = arguments_of(tokens)
    if len(columns) > 1:
        raise lacking("s(x, z)", SURFACE)
    if not columns or not options.keys() <= {"by", "k", "bs"}:
        raise InputError(f"Cannot use {quoted(spelled(tokens))}. A smooth takes a column, and may have by, k and bs.")
    if "bs" in options and (basis := spelled(options["bs"]).strip("\"'")) not in SAME_PENALTY:
        raise lacking(f"bs = {quoted(basis)}", OTHER_BASES)
    knots = spelled(options["k"]) if "k" in options and spelled(options["k"]) != "-1" else None  # mgcv's default
    if knots is not None and not (knots.isdecimal() and FEWEST_KNOTS <= float(knots) <= MOST_KNOTS):
        raise InputError(f"In {quoted(spelled(tokens))}, give k as a whole number from {FEWEST_KNOTS} to {MOST_KNOTS}.")
    by = parse_variable(options["by"]) if "by" in options else None
    return [Smooth(parse_variable(columns[0]), by, int(knots) if knots else None)]


def _autoregression(tokens: list[Token], read_units: UnitReader) -> list[Structured]:
    units = read_units(tokens[2:-1])
    if not units or [len(term) for term in units[0].terms.expanded] != [1] or not units[0].correlated:
        raise InputError(
            f"Cannot use {quoted(spelled(tokens))}. It takes one column of times with no intercept, a | and a "
            "grouping, as in ar1(time + 0 | unit)."
        )
    return [Autoregression(unit.terms.variables[unit.terms.expanded[0][0]], unit.grouping) for unit in units]


READERS = {"s": _smooth, "ar1": _autoregression}


def grouping_options(grouping: list[Token]) -> tuple[list[Token], str | None, bool]:
    """The grouping within gr(), if there is one; the name of its matrix; and whether its effects are correlated."""
    if as_call(grouping)[0] != "gr":
        return grouping, None, True
    columns, options = arguments_of(grouping)
    if others := sorted(options.keys() - {"cov", "cor"}):
        raise lacking(f"gr({others[0]} = )", GROUPING_OPTIONS)
    is_correlated = SWITCHES.get(spelled(options["cor"])) if "cor" in options else True
    matrix = options.get("cov")
    if len(columns) != 1 or is_correlated is None or (matrix and [token.kind for token in matrix] != ["name"]):
        raise InputError(
            f"Cannot use {quoted(spelled(grouping))}. It takes a grouping and the name of a matrix, as in "
            '(1 | gr(species, cov = A)), with matrices = { A = "FILE" } under [model].'
        )
    return columns[0], spelled(matrix) if matrix else None, is_correlated
