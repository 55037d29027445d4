"""From a task's answers to a response of 0 or 1, with the rows that a none option or a worst choice adds."""

from collections.abc import Collection, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsens.errors import InputError, listed, quoted
from distsens.inputs.columns import Columns, Factor
from distsens.inputs.sources import read_table
from distsens.inputs.surveys.layouts import Names, Shown
from distsens.inputs.surveys.tables import Assembled, first_rows, recoded, stacked

NONE, SIGN = "none", "sign"  # the columns that are added


def given_marks(shown: Shown, name: str) -> np.ndarray:
    """A column that holds 0 and 1 already. A blank is NaN."""
    table, marks = shown.table, np.full(len(shown.table), np.nan)
    data = Columns(read_table(table, [name]))
    marks[data.rows] = data.numbers(name)
    if len(bad := np.flatnonzero((marks != 0) & (marks != 1) & ~np.isnan(marks))):
        raise InputError(
            f"In {table.place(bad[0])}, {table.describe(bad[0], [name])}, not 0 or 1. If it says which alternative "
            'was chosen, set layout = "index" under [data].'
        )
    return marks


def named_marks(shown: Shown, name: str, none: int | str | None) -> np.ndarray:
    """1 in the row that the answer on a task's first row names. All are 0 for none, and NaN without an answer."""
    table, tasks, alternatives = shown.table, shown.tasks, shown.alternatives
    answers = table.labels_in(name)
    of_task = Factor(answers.codes[first_rows(tasks)][tasks], answers.levels)
    if len(
        bad := np.flatnonzero(~np.isin(answers.codes, [-1, *answers.positions([0])]) & (answers.codes != of_task.codes))
    ):
        raise InputError(
            f"In {table.place(bad[0])}, {table.describe(bad[0], [name])}, but a task's answer belongs on its first "
            'row, with 0 or a blank below it. For a 1 in the chosen row, set layout = "long" under [data]. If another '
            'task begins here, name every column that tells tasks apart, as in task = "household:wave:task".'
        )
    named, is_blank = recoded(of_task, alternatives), of_task.codes < 0
    marks, is_none = (named >= 0) & (named == alternatives.codes), np.zeros(len(tasks), bool)
    if none is not None:
        if (position := alternatives.positions([none])[0]) >= 0:
            raise InputError(
                f"[data] none is {quoted(none)}, but that alternative is shown in "
                f"{table.place(int(np.argmax(alternatives.codes == position)))}. Give the answer that means none of "
                "them; or, if the table has rows for that already, remove the key."
            )
        is_none = ~is_blank & (of_task.codes == answers.positions([none])[0])
    if len(bad := np.flatnonzero((np.bincount(tasks, marks)[tasks] == 0) & ~is_blank & ~is_none)):
        offered = [alternatives.levels[code] for code in alternatives.codes[tasks == tasks[bad[0]]] if code >= 0]
        advice = "; or, if it means none of them, give it as none under [data]" * (none is None)
        raise InputError(
            f"In {table.place(bad[0])}, {table.describe(bad[0], [name])}, which was not among those shown: "
            f"{listed(offered)}. Correct it{advice}."
        )
    return np.where(is_blank, np.nan, marks)


def with_none(shown: Shown, marks: np.ndarray, names: Names, factors: Collection[str]) -> Assembled:
    """Each task ends with a row for none. Its attributes are zero, or a factor's first level."""
    table, tasks = shown.table, shown.tasks
    first = first_rows(tasks)
    order = np.argsort(np.append(tasks, np.arange(len(first))), kind="stable")
    rows, is_none = np.append(np.arange(len(tasks)), first)[order], order >= len(tasks)
    columns = {names.answers[0]: np.append(marks, np.bincount(tasks, marks == 1) == 0)[order], NONE: 1 * is_none}
    for name in filter(table.has, names.predictors):
        codes, array = table.labels_in(name).codes, table.column(name)
        # The first row of each task that has a value, since an alternative that was not offered may have none.
        given = np.lexsort((codes < 0, tasks))[first]
        if np.any((codes != codes[given][tasks]) & (codes >= 0)):
            array = stacked([array, _baseline(table, name, is_factor=name in factors)])
            given = np.full(len(first), len(tasks))
        columns[name] = array.take(np.append(np.arange(len(tasks)), given)[order])
    return table.take(rows).with_columns(columns)


def with_worst(shown: Shown, marks: Sequence[np.ndarray], names: Names) -> Assembled:
    """The worst is a second choice, among all but the best, in which every utility has the opposite sign."""
    table, tasks, (best, worst) = shown.table, shown.tasks, marks
    if len(bad := np.flatnonzero((best == 1) & (worst == 1))):
        raise InputError(
            f"In {table.place(bad[0])}, the same item is both {quoted(names.answers[0])} and "
            f"{quoted(names.answers[1])}. Correct one of them, or leave it blank."
        )
    # Without the best, it is not known what was left to choose the worst from.
    worst = np.where(np.bincount(tasks, best == 1)[tasks] > 0, worst, np.nan)
    left = np.flatnonzero(best != 1)
    order = np.argsort(np.append(2 * tasks, 2 * tasks[left] + 1), kind="stable")
    table, is_worst = table.take(np.append(np.arange(len(tasks)), left)[order]), order >= len(tasks)
    label = table.labels_in(names.task)
    text = pa.array(label.levels, pa.string()).take(pa.array(label.codes, mask=label.codes < 0))
    task = pc.binary_join_element_wise(text, pa.array(np.where(is_worst, "worst", "best")), " ")
    response = np.append(best, worst[left])[order]
    return table.with_columns({names.answers[0]: response, SIGN: np.where(is_worst, -1, 1), names.task: task})


def _baseline(table: Assembled, name: str, *, is_factor: bool) -> pa.Array:
    data, array = Columns(table.only([name])), table.column(name)
    if isinstance(value := data.factor(name) if is_factor else data.value(name), Factor):
        return array.take([data.rows[np.argmin(value.codes)]])
    return pa.array(["0"]).cast(array.type)
