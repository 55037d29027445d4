"""Remembers how a table of quantities was asked for, so that a refit can be asked the same.

The arguments may hold a user's rows, so they stay in this process and out of the table, which could be shared.
"""

import functools
import hashlib
import inspect
from collections.abc import Callable
from typing import ParamSpec

import pyarrow as pa

from distsens.results.result import Run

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
        key = hashlib.sha256(table["draws"].combine_chunks().flatten().to_numpy().tobytes()).hexdigest().encode()
        _QUESTIONS.pop(key, None)
        _QUESTIONS[key] = functools.partial(question, **given)
        if len(_QUESTIONS) > MOST_REMEMBERED:
            del _QUESTIONS[next(iter(_QUESTIONS))]
        return table.replace_schema_metadata((table.schema.metadata or {}) | {QUESTION_KEY: key})

    return asked


def question_of(table: pa.Table) -> Callable[[Run], pa.Table] | None:
    return _QUESTIONS.get((table.schema.metadata or {}).get(QUESTION_KEY, b""))
