"""The response and design matrices of a formula on a table."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from distsens.data.columns import Columns, Factor, crossed
from distsens.data.formulas.earlier_runs import earlier_matrix, is_from_earlier_run
from distsens.data.formulas.empty_cells import estimable_matrix
from distsens.data.formulas.expressions import Variable
from distsens.data.formulas.formula import Formula, Terms, UnitTerm, parse_column, parse_formula, parse_grouping
from distsens.data.formulas.matrices import Matrix, tasks_of, within_tasks
from distsens.data.formulas.response import Response, ResponseKind, check_trials_suit, read_response
from distsens.data.formulas.unit_checks import check_binary_units, note_distant_origins, note_split_terms
from distsens.data.sources import read_table
from distsens.errors import InputError, quoted
from distsens.job.schema import ModelSpec

MAX_COLUMNS = 1000
MAX_UNIT_COLUMNS = 100
NUMBERS = ResponseKind()


@dataclass(frozen=True)
class Grouping:
    name: str
    varying: Matrix
    units: Factor


@dataclass(frozen=True)
class Design:
    response_name: str
    observed: str  # the response with whatever else says what was seen: its trials, or its tasks
    response: np.ndarray
    trials: np.ndarray  # one, unless the model counts successes
    offset: np.ndarray
    fixed: Matrix
    groupings: tuple[Grouping, ...]
    tasks: Factor | None  # the sets that one row is chosen from
    columns: Columns

    @property
    def varying(self) -> Matrix:
        """Of the first grouping. No columns if there is none."""
        return self.groupings[0].varying if self.groupings else Matrix(np.zeros((len(self.response), 0)), ())

    @property
    def units(self) -> Factor:
        return self.groupings[0].units if self.groupings else Factor(np.zeros(len(self.response), dtype=int), ())

    @property
    def observations(self) -> np.ndarray:
        """The one that each row belongs to: its task, or itself."""
        return self.tasks.codes if self.tasks else np.arange(len(self.response))


def response_kind(spec: ModelSpec) -> ResponseKind:
    """The one place where a design depends on the family."""
    family = spec.response_family
    # A choice is marked by 1 or yes. Of labels such as "chosen" and "other", the second would be the wrong one.
    return ResponseKind(binary=family.binary and not spec.task, takes_trials="trials" in family.keys)


def build_design(source: Any, spec: ModelSpec, fitted: Columns | None = None) -> Design:
    """Given the columns that were `fitted`, this is the design of new rows, whose response is left at zero."""
    formula, kind = formula_for(spec.formula or "", fitted.complete_rows() if fitted else source), response_kind(spec)
    trials = parse_column(spec.trials) if spec.trials else None
    check_trials_suit(formula, trials, kind)
    task = (*(formula.units[0].grouping if formula.units else ()), *parse_grouping(spec.task)) if spec.task else ()
    outcomes = [] if fitted else [formula.response, formula.failures, *formula.additions.variables]
    variables = [*outcomes, trials, *formula.predictors, *task]
    labels = label_names(variables, [*task, *(variable for unit in formula.units for variable in unit.grouping)])
    wanted = column_names(variables)  # new rows of y ~ 1 need none, so whatever they have serves to count them
    table = read_table(source, wanted or None, labels=labels)
    if not table.columns:
        raise InputError("The new data have no column, and so no rows. Give any column, with a value a prediction.")
    data = Columns(table, together=column_names(task), may_lack=[] if wanted else list(table.columns), fitted=fitted)
    return design_on(data, formula, trials, task, kind)


def build_response(source: Any, spec: ModelSpec) -> tuple[Response, list[str]]:
    """The left side alone, and the columns that it is made of."""
    formula, trials = formula_for(spec.formula or "", source), parse_column(spec.trials) if spec.trials else None
    variables = [formula.response, formula.failures, trials, formula.additions.trials]
    columns = column_names(variables)
    data = Columns(read_table(source, columns, labels=label_names(variables)))
    return read_response(data, formula, trials, response_kind(spec)), columns


def formula_for(text: str, source: Any) -> Formula:
    """The formula as it reads with these data: as in R, a column called pi hides the constant."""
    return parse_formula(text, ["pi"] if re.search(r"\bpi\b", text) and _has_column(source, "pi") else [])


def plain_formula(text: str, kind: str) -> Formula:
    """One without unit terms."""
    formula = parse_formula(text)
    if formula.units or formula.failures or formula.additions.variables:
        raise InputError(f'kind = "{kind}" takes one response and no unit term. Remove it from {quoted(text)}.')
    return formula


def design_with_gaps(
    source: Any, formula: Formula, index: str | None, *, index_is_label: bool
) -> tuple[Design, Columns, np.ndarray]:
    """For a series or a map, where a row with a missing value still names a time or an area.

    Gives the design of the complete rows, all rows that have their `index`, and where the first are among those.
    """
    used, indices = column_names([formula.response, *formula.predictors]), [index] if index else []
    labels = label_names(formula.predictors) | set(indices if index_is_label else ())
    table = read_table(source, list(dict.fromkeys([*used, *indices])), labels=labels)
    every = Columns(table, may_lack=[name for name in used if name != index])
    design = design_on(Columns(table), formula)
    return design, every, np.searchsorted(every.rows, design.columns.rows)


def design_on(
    data: Columns,
    formula: Formula,
    trials: Variable | None = None,
    task: Sequence[Variable] = (),
    kind: ResponseKind = NUMBERS,
) -> Design:
    """Notes on how the formula was read go into `data.remarks`, unless the rows are new."""
    response, tasks = read_response(data, formula, trials, kind), tasks_of(task, data)
    fixed = _matrix(formula.fixed, data, MAX_COLUMNS, task)
    if not fixed.terms:
        raise InputError("The formula has no population term. Keep the intercept, or add a column.")
    main_effects = [formula.fixed.variables[term[0]].name for term in formula.fixed.expanded if len(term) == 1]
    if formula.response.name in main_effects:
        raise InputError(f"{quoted(formula.response.name)} is on both sides of the formula. Remove one.")
    offset = sum((variable.numbers(data) for variable in formula.offsets), np.zeros(len(data.rows)))
    offset = within_tasks(offset[:, None], tasks)[:, 0]
    groupings = tuple(grouping for unit in formula.units for grouping in _groupings(unit, data, task))
    if data.fitted is data and not task:
        note_distant_origins(formula.units, data)
        for grouping in groupings if kind.binary and not is_from_earlier_run(data) else ():
            check_binary_units(grouping.name, grouping.units, response.trials, data)
    observed = response.description
    if task:
        observed += " with " + " and ".join(sorted({variable.name for variable in task}))
    name = formula.response.name
    return Design(name, observed, response.values, response.trials, offset, fixed, groupings, tasks, data)


def unit_factor(grouping: Sequence[Variable], data: Columns) -> tuple[str, Factor]:
    name, units = ":".join(variable.name for variable in grouping), crossed([v.factor(data) for v in grouping])
    if len(units.levels) < 2 and data.fitted is data:
        raise InputError(
            f"{quoted(name)} has only one unit, {quoted(units.levels[0])}. A hierarchy needs at least two: "
            "add data, or remove the unit term."
        )
    return name, units


def column_names(variables: Sequence[Variable | None]) -> list[str]:
    return list(dict.fromkeys(column for variable in variables if variable for column in variable.columns))


def label_names(variables: Sequence[Variable | None], groupings: Sequence[Variable] = ()) -> set[str]:
    """The columns that are used only as units or as a factor's levels."""
    plain = [id(variable) for variable in groupings if variable.name in variable.columns]
    others = [v for v in variables if v and not v.is_factor_of_column and id(v) not in plain]
    return set(column_names(variables)) - set(column_names(others))


def _has_column(source: Any, name: str) -> bool:
    """By exactly that name, though a column that is asked for is also found in other letters, such as PI."""
    names = getattr(getattr(getattr(source, "data", source), "schema", None), "names", None)
    if isinstance(names, list):  # Arrow, whose streams can be read only once
        return name in names
    try:
        read_table(source, [name])
    except InputError:
        return False
    try:
        return name in read_table(source, None).columns
    except InputError:  # the fault is in a column that the model may not use
        return True


def _matrix(terms: Terms, data: Columns, limit: int, task: Sequence[Variable], *, only_zeros: bool = False) -> Matrix:
    if is_from_earlier_run(data):
        return earlier_matrix(terms, data, limit, task)
    return estimable_matrix(terms, data, limit, task, only_zeros=only_zeros)


def _groupings(unit: UnitTerm, data: Columns, task: Sequence[Variable]) -> list[Grouping]:
    name, units = unit_factor(unit.grouping, data)
    varying = _matrix(unit.terms, data, MAX_UNIT_COLUMNS, task, only_zeros=not unit.correlated)
    if not varying.terms:
        example = "(price | unit) for a price effect" if task else "(1 | unit) for an intercept"
        raise InputError(f"Nothing varies in the unit term. Write {example} a unit.")
    if unit.correlated:
        return [Grouping(name, varying, units)]
    if data.fitted is data:
        note_split_terms(unit, name, data)
    return [Grouping(name, Matrix(varying.values[:, [at]], (term,)), units) for at, term in enumerate(varying.terms)]
