"""Puts a question to each response of a model that has several, and stacks the answers."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import pyarrow as pa

from distsens.api.arguments import opened
from distsens.runs.results.responses import by_response

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


def for_each_response(question: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """For a function with the arguments `result` and `response`, which gives a table or a named tuple of them."""

    @functools.wraps(question)
    def asked(*arguments: Arguments.args, **options: Arguments.kwargs) -> Any:
        call = inspect.signature(question).bind(*arguments, **options)
        run = call.arguments["result"] = opened(call.arguments["result"])
        names = [] if call.arguments.get("response") is not None else list(by_response(run))
        if not names:
            return question(*call.args, **call.kwargs)
        if isinstance(call.arguments.get("data"), pa.RecordBatchReader):  # which can be read only once
            call.arguments["data"] = call.arguments["data"].read_all()
        calls: list[Any] = [call.kwargs | {"response": name} for name in names]
        answers: list[Any] = [question(*call.args, **keywords) for keywords in calls]
        if isinstance(answers[0], pa.Table):
            return _stacked(names, answers)
        return type(answers[0])(*(_stacked(names, list(tables)) for tables in zip(*answers, strict=True)))

    return asked


def _stacked(names: list[str], tables: list[pa.Table]) -> pa.Table:
    """A column says which response each row is about, and a quantity's name begins with that."""
    labelled = []
    for name, table in zip(names, tables, strict=True):
        if table.column_names[0] == "quantity":
            quantities = [f"{name}: {quantity}" for quantity in table["quantity"].to_pylist()]
            table = table.set_column(0, "quantity", pa.array(quantities, pa.string()))
        column = "response" + "_" * ("response" in table.column_names)
        labelled.append(table.add_column(1, column, pa.array([name] * len(table), pa.string())))
    return pa.concat_tables(labelled, promote_options="default").replace_schema_metadata(tables[0].schema.metadata)
