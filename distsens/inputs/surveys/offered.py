"""Which rows of a choice study stay when some values are missing.

An alternative that lacks an attribute was not offered. Under the logit, the choice among the rest has the same
coefficients, so its task is kept as long as what was chosen is known and complete.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distsens.inputs.columns import Columns, crossed
from distsens.inputs.formulas.expressions import Variable
from distsens.inputs.readers.table import Table


def offered_rows(
    table: Table, data: Columns, task: Sequence[str], attributes: Sequence[str], response: Variable
) -> Columns:
    """`data` are the table's complete rows. Those of tasks that show no choice any more are dropped too."""
    count = len(table.columns[task[0]])
    is_complete = _marked(data.rows, count)
    labels = _only(table, task)
    tasks = np.full(count, -1)
    tasks[labels.rows] = labels.kept_apart(crossed([labels.factor(name) for name in task])).codes

    def tasks_with(is_one: np.ndarray) -> np.ndarray:
        return np.setdiff1d(tasks[is_one], [-1])

    is_offered = _marked(_only(table, attributes).rows, count) if attributes else np.ones(count, bool)
    spoiled = tasks_with(is_offered & ~is_complete)  # by a blank answer, say
    if data.fitted is data:
        answered = tasks_with(_marked(data.rows[response.numbers(data) != 0], count))
        with_rivals = np.flatnonzero(np.bincount(tasks[is_complete]) > 1)
        spoiled = np.union1d(spoiled, np.setdiff1d(tasks_with(~is_offered), np.intersect1d(answered, with_rivals)))
    offered = data.without(np.isin(tasks[data.rows], spoiled))
    if smaller := len(np.setdiff1d(tasks_with(~is_offered), spoiled)):
        offered.remarks.append(
            f"In {smaller:,} of the tasks, an alternative with a missing value was taken as not offered. If it was "
            "offered, fill that value in, with 0 where it does not apply."
        )
    if len(spoiled):
        offered.remarks.append(
            f"Dropped {len(spoiled):,} of the tasks whole, for want of an answer, a weight, a value of the chosen "
            "alternative, or a second complete alternative."
        )
    return offered


def _only(table: Table, names: Sequence[str]) -> Columns:
    return Columns(replace(table, columns={name: table.columns[name] for name in names}))


def _marked(rows: np.ndarray, count: int) -> np.ndarray:
    return np.bincount(rows, minlength=count) > 0
