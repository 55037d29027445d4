"""Reads the terms whose effects are tied to each other: smooths, series, known covariances and memberships.

A new one is a subclass of `Structured`, and an entry in `READERS` under the name of its function.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from math import isfinite, nan
from typing import TypeAlias

from distsens.errors import InputError, quoted
from distsens.inputs.formulas.columns.lacking import GROUPING_OPTIONS, OTHER_BASES, PROCESS_OPTIONS, lacking
from distsens.inputs.formulas.expressions import Variable, parse_variable
from distsens.inputs.formulas.parsing.tokens import SWITCHES, Token, arguments_of, as_call, spelled, split
from distsens.inputs.formulas.terms import Terms, UnitTerm

FEWEST_KNOTS = 3
CUBIC, CYCLIC, THIN_PLATE, PROCESS = "cr", "cc", "tp", "gp"
# By mgcv's name and the number of inputs, our basis with the same penalty.
SAME_PENALTY = {("cr", 1): CUBIC, ("tp", 1): CUBIC, ("cc", 1): CYCLIC, ("tp", 2): THIN_PLATE}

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
    """s(x, by = f, k = 10), s(x, z), s(x, bs = "cc", knots = c(0, 12)) or gp(x, z, k = 11, c = 1.5)"""

    x: Variable
    by: Variable | None
    knots: int | None
    basis: str = CUBIC
    z: Variable | None = None
    ends: tuple[float, ...] = ()  # of a cycle
    widening: float | None = None  # the width of a process's box, in ranges of its data
    predictor: str = ""  # the named one that it is in, such as a response among several

    @property
    def inputs(self) -> tuple[Variable, ...]:
        return (self.x, self.z) if self.z else (self.x,)

    @property
    def name(self) -> str:
        inputs = ",".join(variable.name for variable in self.inputs)
        call = f"{'gp' if self.basis == PROCESS else 's'}({inputs})" + (f":{self.by.name}" if self.by else "")
        return f"{self.predictor}_{call}" if self.predictor else call

    @property
    def variables(self) -> tuple[Variable, ...]:
        return (*self.inputs, self.by) if self.by else self.inputs

    @property
    def unpenalised(self) -> tuple[tuple[Variable, ...], ...]:
        lines = self.inputs if self.basis in (CUBIC, THIN_PLATE) else ()
        if self.by and self.basis != PROCESS:
            return (self.by,), *((line, self.by) for line in lines)
        return tuple((line,) for line in lines)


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


@dataclass(frozen=True)
class SerialErrors(Structured):
    """ar(time, gr). It has no effects, and changes the family instead."""

    time: Variable | None
    grouping: tuple[Variable, ...]

    @property
    def name(self) -> str:
        parts = self.time.name if self.time else "", ":".join(variable.name for variable in self.grouping)
        return f"ar({','.join(filter(None, parts))})"

    @property
    def labels(self) -> tuple[Variable, ...]:
        return (self.time, *self.grouping) if self.time else self.grouping


@dataclass(frozen=True)
class Membership(Structured):
    """(1 + x | mm(g1, g2, weights = cbind(w1, w2)))"""

    terms: Terms
    members: tuple[Variable, ...]
    weights: tuple[Variable, ...]  # none if they are equal
    is_scaled: bool  # to add up to one in each row

    @property
    def name(self) -> str:
        return f"mm({','.join(variable.name for variable in self.members)})"

    @property
    def variables(self) -> tuple[Variable, ...]:
        return (*self.terms.variables.values(), *self.members, *self.weights)

    @property
    def labels(self) -> tuple[Variable, ...]:
        return self.members


def distinct(terms: list[Structured]) -> tuple[Structured, ...]:
    """Two terms with one matrix may differ in their columns. Any others with one name could not be told apart."""
    names = [term.name for term in terms if not isinstance(term, KnownCovariance)]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"The formula has {quoted(twice[0])} twice. Remove one.")
    return tuple(terms)


def _smooth(tokens: list[Token], read_units: UnitReader) -> list[Structured]:
    columns, options = arguments_of(tokens)
    written = spelled(options["bs"]).strip("\"'") if "bs" in options else "tp"
    if len(columns) not in (1, 2) or not options.keys() <= {"by", "k", "bs", *["knots"] * (written == CYCLIC)}:
        raise InputError(
            f"Cannot use {quoted(spelled(tokens))}. A smooth takes a column or two, and may have by, k and bs."
        )
    if not (basis := SAME_PENALTY.get((written, len(columns)))):
        raise lacking(f"bs = {quoted(written)}" + " for two columns" * (len(columns) > 1), OTHER_BASES)
    ends = tuple(map(_number, as_call(options["knots"])[1])) if "knots" in options else ()
    if "knots" in options and not (as_call(options["knots"])[0] == "c" and len(ends) == 2 and ends[0] < ends[1]):
        raise InputError(f"In {quoted(spelled(tokens))}, give the two ends of the cycle, as in knots = c(0, 12).")
    sizes = (4, 200) if basis == THIN_PLATE else (FEWEST_KNOTS, 50)
    return [replace(_of_columns(tokens, sizes), basis=basis, ends=ends)]


def _process(tokens: list[Token], read_units: UnitReader) -> list[Structured]:
    columns, options = arguments_of(tokens)
    if others := sorted(options.keys() - {"by", "k", "c"}):
        raise lacking(f"gp({others[0]} = )", PROCESS_OPTIONS)
    widening = _number(options["c"]) if "c" in options else None
    if len(columns) not in (1, 2) or not (widening is None or 1 < widening <= 10):
        raise InputError(f"Cannot use {quoted(spelled(tokens))}. It takes a column or two, and a c from 1 to 10.")
    sizes = FEWEST_KNOTS, 200 if len(columns) == 1 else 20
    return [replace(_of_columns(tokens, sizes), basis=PROCESS, widening=widening)]


def _of_columns(tokens: list[Token], sizes: tuple[int, int]) -> Smooth:
    """The inputs, `by` and `k` of a smooth. `sizes` are the least and the greatest k."""
    columns, options = arguments_of(tokens)
    knots = _number(options["k"]) if "k" in options and spelled(options["k"]) != "-1" else None  # mgcv's default
    if knots is not None and knots not in range(sizes[0], sizes[1] + 1):
        raise InputError(f"In {quoted(spelled(tokens))}, give k as a whole number from {sizes[0]} to {sizes[1]}.")
    by = parse_variable(options["by"]) if "by" in options else None
    x, *z = map(parse_variable, columns)
    return Smooth(x, by, int(knots) if knots else None, z=z[0] if z else None)


def _number(tokens: list[Token]) -> float:
    """A number or a fraction as it is written, such as -1 or 5/4. Anything else gives NaN."""
    above, _, below = spelled(tokens).partition("/")
    with suppress(ValueError, ZeroDivisionError):
        if isfinite(number := float(above) / float(below or 1)):
            return number
    return nan


def _autoregression(tokens: list[Token], read_units: UnitReader) -> list[Structured]:
    units = read_units(tokens[2:-1])
    if not units or [len(term) for term in units[0].terms.expanded] != [1] or not units[0].correlated:
        raise InputError(
            f"Cannot use {quoted(spelled(tokens))}. It takes one column of times with no intercept, a | and a "
            "grouping, as in ar1(time + 0 | unit)."
        )
    return [Autoregression(unit.terms.variables[unit.terms.expanded[0][0]], unit.grouping) for unit in units]


def _serial_errors(tokens: list[Token], read_units: UnitReader) -> list[Structured]:
    plain, given = arguments_of(tokens) if tokens[2:-1] else ([], {})
    count = len(plain) + len(given)
    given |= zip([name for name in ("time", "gr", "p", "cov") if name not in given], plain, strict=False)
    parts = [part for _, part in split(given["gr"], [":"])] if "gr" in given else []
    is_first_order = "p" not in given or _number(given["p"]) == 1
    if len(given) < count or not given.keys() <= {"time", "gr", "p", "cov"} or not is_first_order or not all(parts):
        raise InputError(
            f"Cannot use {quoted(spelled(tokens))}. It takes a column of times and a grouping, as in ar(time, unit), "
            "and its order p is 1."
        )
    time = parse_variable(given["time"]) if "time" in given and spelled(given["time"]) != "NA" else None
    return [SerialErrors(time, tuple(map(parse_variable, parts)))]


READERS = {"s": _smooth, "gp": _process, "ar1": _autoregression, "ar": _serial_errors}


def membership(terms: Terms, grouping: list[Token], *, is_plain: bool) -> Membership:
    """The term whose grouping is a call of mm(). `is_plain` says that it has one bar, and no label."""
    members, options = arguments_of(grouping)
    function, weights = as_call(options.get("weights", []))
    is_scaled = SWITCHES.get(spelled(options["scale"])) if "scale" in options else True
    has_weights = "weights" not in options or (function == "cbind" and len(weights) == len(members) and all(weights))
    if (
        not (is_plain and len(members) > 1 and has_weights and options.keys() <= {"weights", "scale"})
        or is_scaled is None
    ):
        raise InputError(
            f"Cannot use {quoted(spelled(grouping))}. It follows one bar, and takes columns of members and perhaps a "
            "weight for each, as in (1 | mm(g1, g2, weights = cbind(w1, w2)))."
        )
    return Membership(terms, tuple(map(parse_variable, members)), tuple(map(parse_variable, weights)), is_scaled)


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
