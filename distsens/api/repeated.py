"""Remembers how a table of quantities was asked for, so that a refit can be asked the same.

The arguments may hold a user's rows, so they stay in this process and out of the table, which could be shared.
"""

import functools
import hashlib
import inspect
from collections.abc import Callable
from typing import ParamSpec

import numpy as np
import pyarrow as pa

from distsens.api.notes import silenced
from distsens.errors import InputError
from distsens.runs.results.result import Run

Arguments = ParamSpec("Arguments")
QUESTION_KEY = b"distsens.question"
MOST_REMEMBERED = 200
_QUESTIONS: dict[bytes, Callable[[Run], pa.Table]] = {}


def repeatable(question: Callable[Arguments, pa.Table]) -> Callable[Arguments, pa.Table]:
    """For a function whose argument `result` is the run, and whose table may have joint draws."""

    @functools.wraps(question)
    def asked(*arguments: Arguments.args, **options: Arguments.kwargs) -> pa.Table:
        table = question(*arguments, **options)
        if "draws" not in table.column_names:
            return table
        given = inspect.signature(question).bind(*arguments, **options).arguments
        del given["result"]
        rows = given.get("of")
        ask_rows = None if rows is None else question_of(rows)
        if rows is not None and ask_rows is None:
            return table

        def again(run: Run) -> pa.Table:
            of_run = {} if ask_rows is None else {"of": _same_rows(ask_rows(run), rows)}
            return question(run, **given | of_run)  # type: ignore[arg-type]

        key = hashlib.sha256(table["draws"].combine_chunks().flatten().to_numpy().tobytes()).hexdigest().encode()
        _QUESTIONS.pop(key, None)
        _QUESTIONS[key] = again
        if len(_QUESTIONS) > MOST_REMEMBERED:
            del _QUESTIONS[next(iter(_QUESTIONS))]
        return table.replace_schema_metadata((table.schema.metadata or {}) | {QUESTION_KEY: key})

    return asked


def _same_rows(table: pa.Table, original: pa.Table) -> pa.Table:
    """The user may have filtered or sorted the original, and expressions go by the order of its rows."""
    from distsens.runs.estimates.quantities import names_in

    positions = {name: position for position, name in enumerate(names_in(table))}
    return table.take([positions[name] for name in names_in(original)])


def gives_again(question: Callable[[Run], pa.Table], run: Run, table: pa.Table) -> bool:
    """Whether the question still gives the table's draws. The user may have changed those since, or its arguments."""
    from distsens.runs.estimates.quantities import from_table

    before = from_table(run, table)
    try:
        with silenced():
            now = from_table(run, question(run)).named(before.names)
    except (InputError, KeyError):  # a file has gone, or a row
        return False
    return now.values.shape == before.values.shape and np.allclose(now.values, before.values, 1e-7, 0, equal_nan=True)


def question_of(table: pa.Table) -> Callable[[Run], pa.Table] | None:
    return _QUESTIONS.get((table.schema.metadata or {}).get(QUESTION_KEY, b""))
