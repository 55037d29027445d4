"""Writes a first job for a table: its columns, a guess at a formula, and the main keys as comments."""

import json
import os
import re
import textwrap
from pathlib import Path
from typing import NamedTuple

import numpy as np

from distsens.distributions import families
from distsens.errors import InputError, plain_text
from distsens.files import whole_file
from distsens.inputs.columns import Columns, Factor
from distsens.inputs.formulas.expressions import CONSTANTS
from distsens.inputs.job.schema import Reading
from distsens.inputs.readers.remote import located
from distsens.inputs.readers.table import Table
from distsens.inputs.sources import Source, read_table

MOST_PREDICTORS, MOST_LEVELS, MOST_LISTED = 5, 12, 200
UNIT_WORDS = r"(?i)(^|[_. ])id$|(?-i:[a-z](Id|ID)$)|^nr$|unit|household"
UNIT_WORDS += "|store|patient|subject|person|firm|school|retailer|respondent|group|county"
TIME_WORDS = r"(?i)^(year|month|week|day|time|period|wave|t)$"
RESPONSE_WORDS = r"(?i)^y$|outcome|response|sales|volume|spend|visits|wage|score|chosen|count$"


class Column(NamedTuple):
    name: str
    kind: str
    distinct: int
    rows: int


def write_starter(data: str, out: Path, reading: Reading) -> None:
    path = located(data)
    written = os.path.relpath(path, out.parent) if isinstance(path, Path) else str(path)
    text = _job(read_table(Source(path, reading), None), written, reading)
    with whole_file(out) as file:
        file.write(text.encode())


def _job(table: Table, path: str, reading: Reading) -> str:
    columns = [_described(table, name) for name in table.columns]
    usable = [
        column for column in columns if column.distinct > 1 and "`" not in column.name and column.name.isprintable()
    ]
    repeated = [column for column in usable if column.kind != "numbers" and 5 <= column.distinct <= column.rows / 2]
    unit = max(
        repeated, key=lambda column: (_named(column, UNIT_WORDS), column.kind == "text", column.distinct), default=None
    )
    unit = (
        unit if unit and (_named(unit, UNIT_WORDS) or (unit.kind == "text" and unit.distinct > MOST_LEVELS)) else None
    )
    others = [
        column
        for column in usable
        if column != unit and not (column.kind != "numbers" and _named(column, r"(?i)(^|_)id$"))
    ]
    if not (numeric := [column for column in others if column.kind != "text"]):
        raise InputError(f"{table.name} has no column of numbers that varies. A model needs one as its response.")
    response = max(numeric, key=lambda column: (_named(column, RESPONSE_WORDS), not _named(column, TIME_WORDS)))
    predictors = [
        column for column in others if column != response and (column.kind != "text" or column.distinct <= MOST_LEVELS)
    ]
    terms = [_written(column) for column in predictors[:MOST_PREDICTORS]] or ["1"]
    formula = f"{_written(response)} ~ " + " + ".join([*terms, *([f"(1 | {_written(unit)})"] if unit else [])])
    listing = [
        f"#   {plain_text(column.name)}: {column.kind}, {column.distinct:,} distinct in {column.rows:,} rows"
        for column in columns
    ]
    keys = {"path": path} | reading.model_dump(exclude_none=True)
    return TEMPLATE.format(
        columns="\n".join(listing[:MOST_LISTED]),
        data="\n".join(f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in keys.items()),
        formula=json.dumps(formula, ensure_ascii=False),
        family=families.FOR_ZERO_OR_ONE if response.kind == "0 or 1" else families.DEFAULT,
        families=textwrap.fill(
            f"One of {', '.join(families.FAMILIES)}", 110, initial_indent="# ", subsequent_indent="# "
        ),
    )


def _described(table: Table, name: str) -> Column:
    try:
        data = Columns(Table(table.name, {name: table.columns[name]}))
        value = data.value(name)
        if isinstance(value, Factor):
            if len(value.levels) != 2 or not data.holds_answers(name):
                return Column(name, "text", len(value.levels), len(data.rows))
            value = data.numbers(name)
    except InputError:
        return Column(name, "dates, empty or mixed", 0, len(table.columns[name]))
    distinct = np.unique(value)
    kind = "0 or 1" if list(distinct) == [0, 1] else "numbers" if np.any(distinct % 1) else "whole numbers"
    return Column(name, kind, len(distinct), len(value))


def _named(column: Column, pattern: str) -> bool:
    return bool(re.search(pattern, column.name))


def _written(column: Column) -> str:
    simple = re.fullmatch(r"[^\W\d][\w.]*", column.name) and column.name not in CONSTANTS
    return column.name if simple else f"`{column.name}`"


TEMPLATE = """\
# A first job. The formula is a guess from the names and values of the columns, so check it. They are:
{columns}

seed = 1

[data]
{data}

[model]
# As in lme4. (1 | unit) gives each unit its own intercept, and (1 + x | unit) its own slope too.
formula = {formula}
{families}
family = "{family}"

[priors]
# What is left out gets a weak default, scaled to the data, which the run prints. To state your own:
# coef = {{ dist = "normal", mean = 0, sd = 10 }}
# cov = {{ dist = "lkj", eta = 2, sd = {{ dist = "half_normal", scale = 1 }} }}
# sigma = {{ dist = "half_normal", scale = 1 }}

[sampler]
# draws = 4000
"""
