"""Reads a choice study as its job describes it."""

from typing import Any

import pyarrow as pa

from distsens.errors import InputError, quoted
from distsens.inputs.formulas.formula import Formula, parse_column, parse_grouping
from distsens.inputs.job.schema import DataSpec, ModelSpec, Reading
from distsens.inputs.job.survey import Survey
from distsens.inputs.needs import column_names, formula_for, label_names
from distsens.inputs.readers.table import LABELS_KEY
from distsens.inputs.sources import Source
from distsens.inputs.surveys import answers, layouts
from distsens.inputs.surveys.answers import NONE, SIGN
from distsens.inputs.surveys.tables import Assembled, household_rows, read_whole


def long_table(source: Source, spec: DataSpec, model: ModelSpec) -> Any:
    """The source with one row an alternative. It is returned as it is if the job asks for nothing else."""
    keys = [key for key in Survey.model_fields if (key, getattr(spec, key)) not in ((key, None), ("layout", "long"))]
    is_stored = isinstance(source.data, pa.Table) and LABELS_KEY in (source.data.schema.metadata or {})
    if not keys or is_stored:  # a run's stored data are long already
        return source
    if not model.task or not model.formula:
        raise InputError(f'[data] {keys[0]} is for a choice study. Set kind = "choice" and task under [model].')
    formula = formula_for(model.formula, source)
    added = [NONE] * (spec.none is not None) + [SIGN] * bool(spec.worst)
    names = _names(formula, spec, model, added)
    version = spec.version or "version"
    labels = label_names(formula.predictors) | {*names.of_task, version, *version.split(":")}
    table = read_whole(source, "the data", labels)

    def other(path: str) -> Assembled:
        return read_whole(
            Source(path, Reading(encoding=spec.encoding, decimal=spec.decimal, missing=spec.missing)), path, labels
        )

    if spec.households:
        table = _with_covariates(table, other(spec.households), names)
    if keys == ["households"]:
        return table
    if taken := [name for name in added if name in table.columns]:
        raise InputError(f"There is a column {quoted(taken[0])} in {table.name}, which [data] would add. Rename it.")
    if spec.design:
        shown = layouts.from_design(table, other(spec.design), spec.version, names)
    else:
        shown = (layouts.from_wide if spec.layout == "wide" else layouts.from_long)(table, names)
    if spec.design or spec.layout in ("index", "wide"):
        marks = [answers.named_marks(shown, name, spec.none) for name in names.answers]
    else:
        marks = [answers.given_marks(shown, name) for name in names.answers]
    if spec.worst:
        return answers.with_worst(shown, marks, names)
    if spec.none is not None:
        factors = column_names([variable for variable in formula.predictors if variable.is_factor_of_column])
        return answers.with_none(shown, marks[0], names, factors)
    return shown.table.with_columns({names.answers[0]: marks[0]})


def _names(formula: Formula, spec: DataSpec, model: ModelSpec, added: list[str]) -> layouts.Names:
    if formula.response.columns != (formula.response.name.strip("`"),):
        raise InputError(
            f"The formula's left side is {quoted(formula.response.name)}. Name the column of answers alone."
        )
    groupings = formula.units[0].grouping if formula.units else ()
    *household, task = column_names([*groupings, *parse_grouping(model.task or "")])
    weights = parse_column(model.weights) if model.weights else formula.additions.weights
    used = column_names([*formula.predictors, weights])
    if NONE in added and NONE not in used:
        raise InputError("The none option needs a constant. Add none to the formula, and to its unit term.")
    for terms in [formula.fixed, *(unit.terms for unit in formula.units)] if SIGN in added else ():
        for term in filter(None, terms.expanded):
            if SIGN not in (parts := [terms.variables[key].name for key in term]):
                raise InputError(
                    "In a best-worst task every utility changes sign for the worst, so each term needs the column "
                    f"sign. Write {quoted(':'.join([*parts, SIGN]))} in place of {quoted(':'.join(parts))}."
                )
    predictors = [name for name in used if name not in (*added, *household, task)]
    answered = [formula.response.columns[0], *filter(None, [spec.worst])]
    return layouts.Names(answered, household, task, predictors, spec.alternative)


def _with_covariates(table: Assembled, households: Assembled, names: layouts.Names) -> Assembled:
    if not names.household:
        raise InputError('[data] households needs a column that names them. Write task = "household:task".')
    covariates = households.only(names.predictors)
    if both := [name for name in covariates.columns if table.has(name)]:
        raise InputError(f"Column {quoted(both[0])} is in both {table.name} and {households.name}. Remove one.")
    return table.beside(covariates.take(household_rows(households, table, names.household)))
