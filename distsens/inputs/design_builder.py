"""Builds the design of a formula on a table, for the fitted rows or for new ones."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from distsens.errors import InputError, quoted
from distsens.inputs.columns import Columns, Factor
from distsens.inputs.design import ONE_UNIT_TERM, Design, Grouping, unit_groupings
from distsens.inputs.formulas.columns.empty_cells import estimable_matrix
from distsens.inputs.formulas.columns.matrices import Matrix, tasks_of, within_tasks
from distsens.inputs.formulas.columns.unit_checks import check_binary_units, note_distant_origins
from distsens.inputs.formulas.expressions import Variable
from distsens.inputs.formulas.formula import Formula, parse_column
from distsens.inputs.formulas.left_side.additions import Added, read_additions
from distsens.inputs.formulas.left_side.categories import for_each_category
from distsens.inputs.formulas.left_side.response import Response, ResponseKind, read_response, with_weights_as_trials
from distsens.inputs.formulas.left_side.scores import scores_of
from distsens.inputs.formulas.parsing.misreadings import check_columns
from distsens.inputs.formulas.summaries import summaries_in, with_summaries
from distsens.inputs.formulas.terms import Terms
from distsens.inputs.job.schema import ModelSpec
from distsens.inputs.missing_units import by_grouping, with_stand_ins
from distsens.inputs.needs import (
    column_names,
    label_names,
    model_formula,
    needs_of,
    response_kind,
    table_for,
    usable_rows,
)
from distsens.inputs.readers.table import LABELS_KEY
from distsens.inputs.sources import read_table
from distsens.inputs.surveys.constraints import constrained

MAX_COLUMNS = 1000
NUMBERS = ResponseKind()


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
    table = table_for(source, needs)
    missing: dict[str, np.ndarray] = {}
    if place:
        table = replace(table, places=lambda _: place)
    elif fitted and not needs.task:  # a task is named within its unit
        of_units = [name for name in needs.columns if name not in needs.explanatory]
        table, missing = with_stand_ins(table, of_units, fitted)
    data = usable_rows(table, needs, fitted)
    design = design_on(data, needs.formula, needs.trials, needs.task, response_kind(spec))
    design = replace(design, missing_units=by_grouping(missing, needs.formula, design.columns.rows))
    if not data.design.is_from_run and not fitted:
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


def _stored_names(source: Any) -> list[str]:
    """The columns of the source, if it is a run's copy of its data."""
    schema = getattr(getattr(source, "data", source), "schema", None)
    return schema.names if schema is not None and LABELS_KEY in (getattr(schema, "metadata", None) or {}) else []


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
    every.design = design.columns.design
    return design, every, np.searchsorted(every.rows, design.columns.rows)


def design_on(
    data: Columns,
    formula: Formula,
    trials: Variable | None = None,
    task: Sequence[Variable] = (),
    kind: ResponseKind = NUMBERS,
) -> Design:
    """Notes on how the formula was read go into `data.remarks`, unless the rows are new."""
    if formula.responses:
        return _of_several(data, formula, kind)
    if data.fitted is data:
        formula = with_weights_as_trials(formula, trials, kind, data)
    response, tasks = read_response(data, formula, trials, kind), tasks_of(task, data)
    added = read_additions(data, formula, response.values)

    def of(part: Formula, *, has_cutpoints: bool = False) -> Design:
        main_effects = [part.fixed.variables[term[0]].name for term in part.fixed.expanded if len(term) == 1]
        if formula.response.name in main_effects:
            raise InputError(f"{quoted(formula.response.name)} is on both sides of the formula. Remove one.")
        fixed = (
            _beside_cutpoints(part.fixed, data)
            if has_cutpoints
            else estimable_matrix(part.fixed, data, MAX_COLUMNS, task)
        )
        if not (fixed.terms or has_cutpoints or part.units or part.curve):
            raise InputError("The formula has no population term. Keep the intercept, or add a column.")
        offset = sum((variable.numbers(data) for variable in part.offsets), np.zeros(len(data.rows)))
        offset = within_tasks(offset[:, None], tasks)[:, 0]
        groupings = tuple(grouping for unit in part.units for grouping in unit_groupings(unit, data, task))
        name, observed = formula.response.name, response.description + _setting(formula, task)
        return Design(name, observed, response.values, response.trials, offset, fixed, groupings, tasks, data, added)

    design = of(formula, has_cutpoints=kind.ordered)
    if data.fitted is data and not task:
        note_distant_origins(formula.units, data)
        is_checked = kind.binary and not data.design.is_from_run and not data.borrowed  # shards are checked together
        for grouping in design.groupings if is_checked else ():
            data.remarks += check_binary_units(grouping.name, design.repeated(grouping), len(grouping.units.levels))
    further = {key: replace(of(part), structured=part.structured) for key, part in formula.further.items()}
    if curve := formula.curve:
        if any(formula.response.name in variable.columns for variable in curve.inputs.values()):
            raise InputError(f"{quoted(formula.response.name)} is on both sides of the formula. Remove one.")
        design = replace(
            design, curve=curve, inputs={name: variable.numbers(data) for name, variable in curve.inputs.items()}
        )
    scores = scores_of(formula.response, response.categories, data.fitted) if kind.ordered else ()
    design = replace(
        design, categories=response.categories, scores=scores, further=further, structured=formula.structured
    )
    return _as_choices(design) if kind.has_categories and not kind.ordered else design


def _of_several(data: Columns, formula: Formula, kind: ResponseKind) -> Design:
    """Each response has its own design. The main one has the response that is asked about, and no terms."""
    parts = {name: design_on(data, formula.further[name], kind=kind.of_each[name]) for name in formula.responses}
    asked = next(part for part in parts.values() if part.response_name == formula.response.name)
    for part in parts.values():
        if not np.array_equal(part.weights, asked.weights):  # type: ignore[arg-type]
            raise InputError(
                f"{quoted(part.response_name)} and {quoted(asked.response_name)} have different weights. A weight "
                'belongs to a whole row: give it once, as weights = "COLUMN". For proportions, write y | trials(n).'
            )
    further = {name: replace(part, further={}) for name, part in parts.items()}
    further |= {f"{name}_{key}": design for name, part in parts.items() for key, design in part.further.items()}
    no_columns = Matrix(
        np.zeros((len(data.rows), 0)), (), None if data.fitted is data else np.zeros((len(data.rows), 0))
    )
    observed = " and ".join(part.observed for part in parts.values())
    return replace(
        asked,
        observed=observed,
        offset=0 * asked.offset,
        fixed=no_columns,
        groupings=(),
        structured=(),
        further=further,
    )


def _setting(formula: Formula, task: Sequence[Variable]) -> str:
    """What else says which events the likelihood is the chance of."""
    additions = formula.additions
    parts = [(" with ", task), (" weighted by ", [additions.weights])]
    parts += [(" censored by ", [additions.censored, additions.censored_upper])]
    return "".join(words + " and ".join(sorted({v.name for v in some if v})) for words, some in parts if any(some))


def _beside_cutpoints(terms: Terms, data: Columns) -> Matrix:
    """Cutpoints take the place of the intercept, but factors are coded as if it were there."""
    matrix = estimable_matrix(replace(terms, expanded=((), *filter(None, terms.expanded))), data, MAX_COLUMNS, ())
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
