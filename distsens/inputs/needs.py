"""A job's formulas as they read with its data, and the columns and rows that they need."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from distsens.errors import InputError, quoted
from distsens.inputs.columns import Columns
from distsens.inputs.formulas.expressions import Variable
from distsens.inputs.formulas.formula import (
    Formula,
    as_predictor,
    parse_column,
    parse_formula,
    parse_further,
    parse_grouping,
)
from distsens.inputs.formulas.left_side.additions import with_keys
from distsens.inputs.formulas.left_side.response import ResponseKind, check_trials_suit, with_weights_as_trials
from distsens.inputs.formulas.parsing.as_json import formula_from_json, formula_to_json
from distsens.inputs.formulas.parsing.right_side import INTERCEPTS
from distsens.inputs.formulas.terms import Terms
from distsens.inputs.job.schema import ModelSpec, Reading
from distsens.inputs.readers.table import Table
from distsens.inputs.sources import Source, read_table
from distsens.inputs.stored_design import StoredDesign
from distsens.inputs.surveys.offered import offered_rows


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


def response_kind(spec: ModelSpec) -> ResponseKind:
    """The one place where a design depends on the family."""
    family = spec.response_family
    # A choice is marked by 1 or yes. Of labels such as "chosen" and "other", the second would be the wrong one.
    binary = family.binary and not spec.task
    of_each = {name: response_kind(own) for name, own in spec.responses.items()}
    return ResponseKind(binary, "trials" in family.keys, family.has_categories, family.has_cutpoints, of_each)


def model_formula(spec: ModelSpec, source: Any, prefix: str = "") -> Formula:
    """A regression's formula, with what the other keys of its job add to it. One of several has a `prefix`."""
    if spec.responses:
        return _of_several(spec, source)
    formula = formula_for(spec.formula or "", source, tuple(spec.nonlinear or ()))
    further = {
        key: as_predictor(_further_formula(prefix + key, text, spec.formula or "", source), prefix + key)
        for key, text in spec.further_formulas.items()
    }
    return replace(formula, additions=with_keys(formula.additions, spec), further=further)


def _of_several(spec: ModelSpec, source: Any) -> Formula:
    """It has no terms of its own, and the left side of the response that is asked about.

    Its named predictors are the responses, and then any of their own, such as y1_zero.
    """
    parts = {name: as_predictor(model_formula(own, source, f"{name}_"), name) for name, own in spec.responses.items()}
    further = {f"{name}_{key}": formula for name, part in parts.items() for key, formula in part.further.items()}
    for name in further.keys() & parts.keys():
        raise InputError(f"{quoted(name)} is a response, and would also name another's formula. Rename that column.")
    for position, (name, part) in enumerate(parts.items()):
        check_trials_suit(part, None, response_kind(spec.responses[name]))
        used = set(column_names(part.predictors))
        for earlier, (other, formula) in enumerate(parts.items()):
            if formula.response.name in used and other != name and (earlier > position or spec.rescor is None):
                raise InputError(
                    f"{quoted(other)} is a response, and also predicts {quoted(name)}. Put its formula first, and say "
                    "whether their errors are correlated: for a mediation, give rescor = false."
                )
    asked = parts[spec.asked]
    return Formula(
        asked.response,
        asked.failures,
        Terms((), {}),
        (),
        (),
        asked.additions,
        (),
        parts | further,
        responses=tuple(parts),
    )


def fitted_formula(spec: ModelSpec, fitted: Columns) -> Formula:
    """The model's formula as it was read with the fitted rows."""
    trials = parse_column(spec.trials) if spec.trials else None
    formula = model_formula(spec, _as_source(fitted))
    return with_weights_as_trials(formula, trials, response_kind(spec), fitted.fitted)


def formula_for(text: str, source: Any, parameters: Sequence[str] = ()) -> Formula:
    """The formula as it reads with these data: as in R, a column called pi hides the constant."""
    return _parsed_once(text, source, lambda: parse_formula(text, _hiding(text, source), parameters))


def plain_formula(text: str, kind: str, source: Any) -> Formula:
    """Returns a formula that may have no unit terms."""
    formula = formula_for(text, source)
    if formula.structured:
        raise InputError(f'kind = "{kind}" cannot have {quoted(formula.structured[0].name)}. Only a regression can.')
    if formula.units or formula.failures or formula.additions.variables:
        raise InputError(f'kind = "{kind}" takes one response and no unit term. Remove it from {quoted(text)}.')
    return formula


def design_with_formulas(spec: ModelSpec, fitted: Columns) -> StoredDesign:
    """Returns all that a run stores of the design of these rows."""
    if spec.formula:
        model_formula(spec, _as_source(fitted))
    if spec.first_stage:
        formula_for(spec.first_stage, _as_source(fitted))
    return fitted.design


def needs_of(source: Any, spec: ModelSpec, fitted: Columns | None = None) -> Needs:
    """Given the columns that were `fitted`, these are the needs of new rows."""
    formula, kind = fitted_formula(spec, fitted) if fitted else model_formula(spec, source), response_kind(spec)
    trials = parse_column(spec.trials) if spec.trials else None
    check_trials_suit(formula, trials, kind)
    task = (*(formula.units[0].grouping if formula.units else ()), *parse_grouping(spec.task)) if spec.task else ()
    outcomes = [] if fitted else formula.outcomes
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
    return usable_rows(table_for(source, needs), needs, fitted)


def table_for(source: Any, needs: Needs) -> Table:
    """New rows of y ~ 1 need no column, so whatever they have serves to count them."""
    try:
        table = read_table(source, needs.columns or None, labels=needs.labels)
    except InputError as error:
        inputs = column_names(list(needs.formula.curve.inputs.values())) if needs.formula.curve else []
        for name in inputs if needs.formula.response in needs.variables else ():
            if f"The model uses {quoted(name)}" in str(error):
                raise InputError(
                    f'{error} If it is a parameter of the curve, give it a formula under nonlinear: {name} = "~ 1".'
                ) from None
        raise
    if not table.columns:
        raise InputError("The new data have no column, and so no rows. Give any column, with a value a prediction.")
    return table


def usable_rows(table: Table, needs: Needs, fitted: Columns | None) -> Columns:
    may_lack = needs.may_lack if needs.columns else table.columns
    data = Columns(table, may_lack=list(may_lack), fitted=fitted)
    if needs.task and (data.dropped or data.borrowed < table.borrowed):
        return offered_rows(
            table, data, column_names(needs.task), column_names(needs.formula.predictors), needs.formula.response
        )
    return data


def column_names(variables: Sequence[Variable | None]) -> list[str]:
    return list(dict.fromkeys(column for variable in variables if variable for column in variable.columns))


def label_names(variables: Sequence[Variable | None], groupings: Sequence[Variable] = ()) -> set[str]:
    """The columns that are used only as units or as a factor's levels."""
    plain = [id(variable) for variable in groupings if variable.name in variable.columns]
    others = [v for v in variables if v and not v.is_factor_of_column and id(v) not in plain]
    return set(column_names(variables)) - set(column_names(others))


def _as_source(fitted: Columns) -> Source:
    return Source(fitted.complete_rows(), Reading(), design=fitted.design)


def _further_formula(key: str, text: str, main: str, source: Any) -> Formula:
    return _parsed_once(
        f"{key}: {text}", source, lambda: parse_further(key, text, main, _hiding(f"{main} {text}", source))
    )


def _parsed_once(name: str, source: Any, parse: Callable[[], Formula]) -> Formula:
    """A source that has a design keeps the formula there, so a stored run's is never read another way."""
    if not isinstance(source, Source | Table):
        return parse()
    return formula_from_json(source.design.labels("formula", name, lambda: [formula_to_json(parse())])[0])


def _hiding(text: str, source: Any) -> list[str]:
    return [name for name in ("pi", *INTERCEPTS) if re.search(rf"\b{name}\b", text) and _has_column(source, name)]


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
