"""Keeps the new rows that name no unit, which get the population's prediction."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distsens.inputs.columns import Columns
from distsens.inputs.formulas.formula import Formula
from distsens.inputs.readers.table import Table


def with_stand_ins(table: Table, names: Sequence[str], fitted: Columns) -> tuple[Table, dict[str, np.ndarray]]:
    """Fills the gaps in these columns of units with any label, so that their rows are complete, and says where."""
    columns, missing = dict(table.columns), {}
    for name in names:
        column = Columns(replace(table, columns={name: columns[name]}), may_lack=[name]).complete_rows()[name]
        if not column.null_count:
            continue
        is_missing = missing[name] = column.is_null().to_numpy()
        if is_missing.all():
            columns[name] = fitted.fitted.complete_rows()[name].take(np.zeros(len(column), int)).combine_chunks()
        else:
            columns[name] = columns[name].take(np.where(is_missing, np.argmin(is_missing), np.arange(len(column))))
    return replace(table, columns=columns), missing


def by_grouping(missing: dict[str, np.ndarray], formula: Formula, rows: np.ndarray) -> dict[str, np.ndarray]:
    """For each grouping that has any, which of these rows of the table lack a column that names its units."""
    units = [unit for part in (formula, *formula.further.values()) for unit in part.units]
    groupings = {":".join(variable.name for variable in unit.grouping): unit.grouping for unit in units}
    groupings |= {term.name: term.labels for term in formula.structured}
    lacking = {}
    for name, variables in groupings.items():
        masks = [missing[column][rows] for variable in variables for column in variable.columns if column in missing]
        if np.any(masks):
            lacking[name] = np.any(masks, axis=0)
    return lacking
