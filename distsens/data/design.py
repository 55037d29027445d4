"""The response and design matrices of a formula on a table."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from distsens.data.columns import Columns, Factor, crossed
from distsens.data.formulas.additions import Added, read_additions, with_keys
from distsens.data.formulas.categories import for_each_category
from distsens.data.formulas.collinearity import Redundancy
from distsens.data.formulas.earlier_runs import earlier_matrix, is_from_earlier_run
from distsens.data.formulas.empty_cells import estimable_matrix
from distsens.data.formulas.expressions import Variable
from distsens.data.formulas.formula import (
    INTERCEPTS,
    Formula,
    Terms,
    UnitTerm,
    parse_column,
    parse_formula,
    parse_further,
    parse_grouping,
)
from distsens.data.formulas.matrices import Matrix, tasks_of, within_tasks
from distsens.data.formulas.misreadings import check_columns
from distsens.data.formulas.response import (
    Response,
    ResponseKind,
    check_trials_suit,
    read_response,
    with_weights_as_trials,
)
from distsens.data.formulas.scores import scores_of
from distsens.data.formulas.structured import Structured
from distsens.data.formulas.summaries import summaries_in, with_summaries
from distsens.data.formulas.unit_checks import check_binary_units, note_distant_origins, note_split_terms
from distsens.data.missing_units import by_grouping, with_stand_ins
from distsens.data.readers.table import LABELS_KEY, Table
from distsens.data.sources import read_table
from distsens.data.surveys.constraints import Total, constrained
from distsens.data.surveys.offered import offered_rows
from distsens.errors import InputError, quoted
from distsens.job.schema import ModelSpec

MAX_COLUMNS = 1000
MAX_UNIT_COLUMNS = 100
NUMBERS = ResponseKind()
ONE_UNIT_TERM = (
    "Constraints and mixtures need exactly one unit term, written with one bar, such as (brand + price | household), "
    "and no smooth. Change the formula."
)


@dataclass(frozen=True)
class Grouping:
    name: str
    varying: Matrix
    units: Factor
    further: dict[str, np.ndarray] = field(default_factory=dict)  # its columns in any further predictor that it enters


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
    added: Added = field(default_factory=Added)
    categories: tuple[str, ...] = ()  # if they have no order, each row of the table is a task with a row for each
    further: dict[str, "Design"] = field(default_factory=dict)  # of the predictors under the keys zero and dispersion
    structured: tuple[Structured, ...] = ()  # as they are written; the terms work out their columns
    logs: tuple[Total, ...] = ()  # the constrained effects of a choice, whose columns multiply exp(total)
    with_borrowed: "Design | None" = None  # for a shard, its design as it was read
    scores: tuple[float, ...] = ()  # what the user calls each ordered category, unless that is its position
    redundancy: Redundancy | None = None  # the fixed columns that were dropped when the model was built
    missing_units: dict[str, np.ndarray] = field(default_factory=dict)  # by grouping, the new rows that name no unit

    @property
    def reported_response(self) -> np.ndarray:
        """The response on the user's scale. The likelihood knows ordered categories only by their positions."""
        return np.take(self.scores, self.response.astype(int) - 1) if self.scores else self.response

    @property
    def weights(self) -> np.ndarray | None:
        """A row counts this many times."""
        return self.added.weights

    @property
    def total_weight(self) -> float:
        return len(self.response) if self.weights is None else float(self.weights.sum())

    def mean(self, values: np.ndarray) -> Any:
        """Over the rows, by their weights."""
        return values.mean(axis=0) if self.weights is None else self.weights @ values / (self.total_weight or 1)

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

    def repeated(self, grouping: Grouping) -> int:
        """The number of units that have more than one trial."""
        counts = self.trials if self.weights is None else self.trials * np.maximum(self.weights, 1)
        return int(np.sum(np.bincount(grouping.units.codes, counts) > 1))

    def without_borrowed(self) -> "Design":
        """That of a shard, less the rows of other shards that showed how to code its columns. It has no tasks."""
        columns = self.columns.without_borrowed()
        kept = slice(len(columns.rows))

        def cut(grouping: Grouping) -> Grouping:
            used, codes = np.unique(grouping.units.codes[kept], return_inverse=True)
            units = Factor(codes, tuple(map(grouping.units.levels.__getitem__, used.tolist())))
            return Grouping(grouping.name, replace(grouping.varying, values=grouping.varying.values[kept]), units)

        added: dict[str, Any] = {key: row[kept] for key, row in vars(self.added).items() if isinstance(row, np.ndarray)}
        return replace(
            self,
            response=self.response[kept],
            trials=self.trials[kept],
            offset=self.offset[kept],
            fixed=replace(self.fixed, values=self.fixed.values[kept]),
            groupings=tuple(map(cut, self.groupings)),
            columns=columns,
            added=replace(self.added, **added),
            further={key: part.without_borrowed() for key, part in self.further.items()},
            with_borrowed=self,
        )

    def without_effects(self, coef: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The linear predictor of these rows, for a unit whose effects are all zero."""
        fixed = self.fixed.values[rows]
        predictor = self.offset[rows] + fixed @ coef
        for total in self.logs:
            column, linear = fixed[:, total.coefs[0]], fixed[:, total.coefs] @ coef[list(total.coefs)]
            predictor += column * np.exp(linear / np.where(column == 0, 1, column)) - linear
        return predictor


def response_kind(spec: ModelSpec) -> ResponseKind:
    """The one place where a design depends on the family."""
    family = spec.response_family
    # A choice is marked by 1 or yes. Of labels such as "chosen" and "other", the second would be the wrong one.
    binary = family.binary and not spec.task
    return ResponseKind(binary, "trials" in family.keys, family.has_categories, family.has_cutpoints)


def model_formula(spec: ModelSpec, source: Any) -> Formula:
    """A regression's formula, with what the other keys of its job add to it."""
    formula = formula_for(spec.formula or "", source)
    further = {
        key: parse_further(key, text, spec.formula or "", _hiding(f"{spec.formula} {text}", source))
        for key, text in spec.further_formulas.items()
    }
    return replace(formula, additions=with_keys(formula.additions, spec), further=further)


def fitted_formula(spec: ModelSpec, fitted: Columns) -> Formula:
    """The model's formula as it was read with the fitted rows."""
    trials = parse_column(spec.trials) if spec.trials else None
    formula = model_formula(spec, fitted.complete_rows())
    return with_weights_as_trials(formula, trials, response_kind(spec), fitted.fitted)


class Needs(NamedTuple):
    """What a regression reads from a table."""

    formula: Formula
    trials: Variable | None
    task: tuple[Variable, ...]
    variables: list[Variable]
    labels: set[str]  # the columns that only name units or levels
    may_lack: set[str]

    @property
    def columns(self) -> list[str]:
        return column_names(self.variables)

    @property
    def explanatory(self) -> list[str]:
        """The columns that do more than name units."""
        of_units = set(map(id, self.formula.grouping_variables))
        return column_names([variable for variable in self.variables if id(variable) not in of_units])


def needs_of(source: Any, spec: ModelSpec, fitted: Columns | None = None) -> Needs:
    """Given the columns that were `fitted`, these are the needs of new rows."""
    formula, kind = fitted_formula(spec, fitted) if fitted else model_formula(spec, source), response_kind(spec)
    trials = parse_column(spec.trials) if spec.trials else None
    check_trials_suit(formula, trials, kind)
    task = (*(formula.units[0].grouping if formula.units else ()), *parse_grouping(spec.task)) if spec.task else ()
    outcomes = [] if fitted else [formula.response, formula.failures, *formula.additions.variables]
    if fitted and (se := formula.additions.se) and all(_has_column(source, name) for name in se.columns):
        outcomes = [se]
    areas = [parse_column(spec.area)] if spec.area else []
    variables = [*outcomes, trials, *formula.predictors, *task, *areas]
    groupings = [*task, *areas, *formula.grouping_variables]
    labels = label_names(variables, groupings + [formula.response] * kind.has_categories)
    upper = formula.additions.censored_upper  # only intervals need it
    spare = set(column_names([upper])) - set(column_names([v for v in variables if v is not upper]))
    return Needs(formula, trials, task, list(filter(None, variables)), labels, spare)


def columns_for(source: Any, needs: Needs, fitted: Columns | None = None) -> Columns:
    return _complete_rows(_table_for(source, needs), needs, fitted)


def _table_for(source: Any, needs: Needs) -> Table:
    """New rows of y ~ 1 need no column, so whatever they have serves to count them."""
    table = read_table(source, needs.columns or None, labels=needs.labels)
    if not table.columns:
        raise InputError("The new data have no column, and so no rows. Give any column, with a value a prediction.")
    return table


def _complete_rows(table: Table, needs: Needs, fitted: Columns | None) -> Columns:
    may_lack = needs.may_lack if needs.columns else table.columns
    data = Columns(table, may_lack=list(may_lack), fitted=fitted)
    if needs.task and data.dropped:
        return offered_rows(
            table, data, column_names(needs.task), column_names(needs.formula.predictors), needs.formula.response
        )
    return data


def build_design(source: Any, spec: ModelSpec, fitted: Columns | None = None, place: str | None = None) -> Design:
    """Given the columns that were `fitted`, this is the design of new rows, whose response is left at zero.

    Rows that a question made up have a `place`, which messages give where they would give a row's number.
    """
    needs, stored = needs_of(source, spec, fitted), _stored_names(source)
    if not fitted and (summaries := summaries_in(needs.variables)):
        table = read_table(source, [*needs.columns, *summaries.keys() & stored], labels=needs.labels)
        variables = [*needs.variables, *map(parse_column, summaries)]
        source = with_summaries(table, summaries)
        needs = needs._replace(variables=variables, may_lack=needs.may_lack | set(summaries))
    table, missing = _table_for(source, needs), dict[str, np.ndarray]()
    if place:
        table = replace(table, places=lambda _: place)
    elif fitted and not needs.task:  # a task is named within its unit
        of_units = [name for name in needs.columns if name not in needs.explanatory]
        table, missing = with_stand_ins(table, of_units, fitted)
    data = _complete_rows(table, needs, fitted)
    design = design_on(data, needs.formula, needs.trials, needs.task, response_kind(spec))
    design = replace(design, missing_units=by_grouping(missing, needs.formula, design.columns.rows))
    if not (fitted or stored):
        check_columns(needs.formula, design.columns.fitted)
    return _constrained(design, needs.formula, spec) if spec.negative or spec.positive or spec.ordered else design


def _constrained(design: Design, formula: Formula, spec: ModelSpec) -> Design:
    if len(design.groupings) != 1:
        raise InputError(ONE_UNIT_TERM)
    data = design.columns
    sets = design.units if data.fitted is data or not design.tasks else design.tasks  # a question may vary a covariate
    fixed, varying, logs = constrained(design.fixed, design.varying, sets, formula, data, spec)
    fixed, varying = replace(fixed, gaps=design.fixed.gaps), replace(varying, gaps=design.varying.gaps)
    return replace(design, fixed=fixed, groupings=(replace(design.groupings[0], varying=varying),), logs=logs)


def build_response(source: Any, spec: ModelSpec) -> tuple[Response, list[str]]:
    """The left side alone, and the columns that it is made of."""
    formula, trials = model_formula(spec, source), parse_column(spec.trials) if spec.trials else None
    additions, kind = formula.additions, response_kind(spec)
    variables = [formula.response, formula.failures, trials, *additions.variables]
    labels = label_names(variables, [formula.response] * kind.has_categories)
    table = read_table(source, column_names(variables), labels=labels)
    data = Columns(table, may_lack=column_names([additions.censored_upper]))
    formula = with_weights_as_trials(formula, trials, kind, data)
    columns = column_names([formula.response, formula.failures, trials, formula.additions.trials])
    return read_response(data, formula, trials, kind), columns


def formula_for(text: str, source: Any) -> Formula:
    """The formula as it reads with these data: as in R, a column called pi hides the constant."""
    return parse_formula(text, _hiding(text, source))


def _hiding(text: str, source: Any) -> list[str]:
    return [name for name in ("pi", *INTERCEPTS) if re.search(rf"\b{name}\b", text) and _has_column(source, name)]


def _stored_names(source: Any) -> list[str]:
    """The columns of the source, if it is a run's copy of its data."""
    schema = getattr(getattr(source, "data", source), "schema", None)
    return schema.names if schema is not None and LABELS_KEY in (getattr(schema, "metadata", None) or {}) else []


def plain_formula(text: str, kind: str, source: Any) -> Formula:
    """One without unit terms."""
    formula = formula_for(text, source)
    if formula.structured:
        raise InputError(f'kind = "{kind}" cannot have {quoted(formula.structured[0].name)}. Only a regression can.')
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
    if data.fitted is data:
        formula = with_weights_as_trials(formula, trials, kind, data)
    response, tasks = read_response(data, formula, trials, kind), tasks_of(task, data)
    added = read_additions(data, formula, response.values)

    def of(part: Formula, *, has_cutpoints: bool = False) -> Design:
        main_effects = [part.fixed.variables[term[0]].name for term in part.fixed.expanded if len(term) == 1]
        if formula.response.name in main_effects:
            raise InputError(f"{quoted(formula.response.name)} is on both sides of the formula. Remove one.")
        fixed = _beside_cutpoints(part.fixed, data) if has_cutpoints else _matrix(part.fixed, data, MAX_COLUMNS, task)
        if not (fixed.terms or has_cutpoints or part.units):
            raise InputError("The formula has no population term. Keep the intercept, or add a column.")
        offset = sum((variable.numbers(data) for variable in part.offsets), np.zeros(len(data.rows)))
        offset = within_tasks(offset[:, None], tasks)[:, 0]
        groupings = tuple(grouping for unit in part.units for grouping in unit_groupings(unit, data, task))
        name, observed = formula.response.name, response.description + _setting(formula, task)
        return Design(name, observed, response.values, response.trials, offset, fixed, groupings, tasks, data, added)

    design = of(formula, has_cutpoints=kind.ordered)
    if data.fitted is data and not task:
        note_distant_origins(formula.units, data)
        is_checked = kind.binary and not is_from_earlier_run(data) and not data.borrowed  # shards are checked together
        for grouping in design.groupings if is_checked else ():
            data.remarks += check_binary_units(grouping.name, design.repeated(grouping), len(grouping.units.levels))
    further = {key: of(part) for key, part in formula.further.items()}
    scores = scores_of(formula.response, response.categories, data.fitted) if kind.ordered else ()
    design = replace(
        design, categories=response.categories, scores=scores, further=further, structured=formula.structured
    )
    return _as_choices(design) if kind.has_categories and not kind.ordered else design


def _setting(formula: Formula, task: Sequence[Variable]) -> str:
    """What else says which events the likelihood is the chance of."""
    additions = formula.additions
    parts = [(" with ", task), (" weighted by ", [additions.weights])]
    parts += [(" censored by ", [additions.censored, additions.censored_upper])]
    return "".join(words + " and ".join(sorted({v.name for v in some if v})) for words, some in parts if any(some))


def _beside_cutpoints(terms: Terms, data: Columns) -> Matrix:
    """Cutpoints take the place of the intercept, but factors are coded as if it were there."""
    matrix = _matrix(replace(terms, expanded=((), *filter(None, terms.expanded))), data, MAX_COLUMNS, ())
    return replace(matrix, values=matrix.values[:, 1:], terms=matrix.terms[1:])


def _as_choices(design: Design) -> Design:
    """Each row becomes a task, with a row for each category."""
    if design.offset.any():
        raise InputError("An offset would move every category alike, and so do nothing. Remove it.")
    count, rows = len(design.categories), np.arange(len(design.response))
    source = rows.repeat(count)

    def expanded(matrix: Matrix) -> Matrix:
        gaps = None if matrix.gaps is None else matrix.gaps[source]
        return replace(for_each_category(matrix, design.categories), gaps=gaps)

    groupings = [
        Grouping(g.name, expanded(g.varying), Factor(g.units.codes[source], g.units.levels)) for g in design.groupings
    ]
    return replace(
        design,
        response=1.0 * (design.response[:, None] == np.arange(1, count + 1)).ravel(),
        trials=design.trials[source],
        offset=design.offset[source],
        fixed=expanded(design.fixed),
        groupings=tuple(groupings),
        tasks=Factor(source, tuple(map(str, design.columns.rows + 1))),
        columns=design.columns.repeated(count),
        added=Added(None if design.weights is None else design.weights[source]),
    )


def joined_grouping(groupings: Sequence[Grouping]) -> Grouping:
    """Groupings that have the same units, as one."""
    if len(groupings) == 1:
        return groupings[0]
    terms = tuple(term for grouping in groupings for term in grouping.varying.terms)
    varying = Matrix(np.hstack([grouping.varying.values for grouping in groupings]), terms)
    return Grouping(groupings[0].name, varying, groupings[0].units)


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


def unit_groupings(unit: UnitTerm, data: Columns, task: Sequence[Variable]) -> list[Grouping]:
    name, units = unit_factor(unit.grouping, data)
    varying = _matrix(unit.terms, data, MAX_UNIT_COLUMNS, task, only_zeros=not unit.correlated)
    if not varying.terms:
        example = "(price | unit) for a price effect" if task else "(1 | unit) for an intercept"
        raise InputError(f"Nothing varies in the unit term. Write {example} a unit.")
    if unit.correlated:
        return [Grouping(name, varying, units)]
    if data.fitted is data:
        note_split_terms(unit, name, data)
    columns = (replace(varying, values=varying.values[:, [at]], terms=(term,)) for at, term in enumerate(varying.terms))
    return [Grouping(name, column, units) for column in columns]
