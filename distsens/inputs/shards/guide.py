"""The guide: a few rows that show every level, cell and extreme of the whole table.

Each shard is read with the guide's rows after its own. The formula then makes the same columns of every shard, by the
code that makes them of any table.
"""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsens.errors import quoted
from distsens.inputs.columns import Columns, Factor
from distsens.inputs.formulas.expressions import Variable
from distsens.inputs.labels import MISSING, NUMBER
from distsens.inputs.needs import Needs
from distsens.inputs.shards.files import ROW
from distsens.inputs.shards.suitability import CannotShard

MOST_LEVELS, MOST_FRACTIONS, FEW = 1001, 101, 13  # a column with more distinct values is shown by a few of them


def showing_values(rows: pa.Table) -> pa.Table:
    """Rows with each value of each column, or else with its extremes. Those with fewer gaps are preferred."""
    columns = [rows[name].combine_chunks() for name in rows.column_names if name != ROW]
    gaps = sum(map(_is_missing, columns), np.zeros(len(rows), np.int16))
    order, chosen = np.argsort(gaps, kind="stable"), []
    for column in (column.take(order) for column in columns):
        most = MOST_FRACTIONS if pa.types.is_floating(column.type) else MOST_LEVELS
        if len(column[: 10 * most].unique()) <= most and len(distinct := column.unique()) <= most:
            chosen.append(_first_of_each(pc.index_in(column, distinct).to_numpy()))
            continue
        complete = column[: max(1, int(np.sum(gaps == 0)))]
        values = [*pc.min_max(complete).values(), *column[: 10 * most].unique()[:FEW]]
        chosen.append(np.array([max(0, pc.index(column, value).as_py()) for value in values]))
    return rows.take(np.sort(order[np.unique(np.concatenate(chosen))])) if len(rows) else rows


def showing_cells(data: Columns, needs: Needs) -> np.ndarray:
    """The positions of rows with each combination that occurs of the levels, or the extremes, of a term's variables."""
    classes: dict[int, list[np.ndarray]] = {}
    chosen = [np.zeros(0, int)]
    for term in _terms(needs):
        cells = np.zeros(len(data.rows), int)
        for variable in term:
            if id(variable) not in classes:
                classes[id(variable)] = _classes(variable.value(data))
            for codes in classes[id(variable)]:
                cells = pa.array(cells * (codes.max() + 1) + codes).dictionary_encode().indices.to_numpy().astype(int)
        chosen.append(_first_of_each(cells)[: 3 * MOST_LEVELS])  # with more, the formula is refused
    return data.rows[np.unique(np.concatenate(chosen))]


def check_text(data: Columns, needs: Needs) -> None:
    """Text is read as numbers if half of it looks like them, which could be so of one shard and not of another."""
    for name in (name for name in needs.explanatory if name not in needs.labels):
        if pa.types.is_string((column := data.complete_rows()[name]).type):
            is_number = pc.match_substring_regex(column, NUMBER)
            if pc.any(is_number).as_py() and not pc.all(is_number).as_py():
                raise CannotShard(f"{quoted(name)} mixes numbers and words, and is not written as factor({name})")


def _terms(needs: Needs) -> Iterator[list[Variable]]:
    formula = needs.formula
    if not formula.response.is_column:
        yield [formula.response]
    for part in (formula, *formula.further.values()):
        for terms in (part.fixed, *(unit.terms for unit in part.units)):
            yield from ([terms.variables[key] for key in term] for term in terms.expanded if term)


def _classes(value: np.ndarray | Factor) -> list[np.ndarray]:
    """A factor's levels; or for each column of numbers, whether a row has its least, its greatest or neither."""
    if isinstance(value, Factor):
        return [value.codes]
    return [1 * (column > column.min()) + (column == column.max()) for column in value.reshape(len(value), -1).T]


def _first_of_each(codes: np.ndarray) -> np.ndarray:
    """For codes that are numbered as they come."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def _is_missing(column: pa.Array) -> np.ndarray:
    is_missing = column.is_null(nan_is_null=True)
    if pa.types.is_string(column.type):
        is_missing = pc.or_(is_missing, pc.is_in(column, MISSING))
    return is_missing.to_numpy(zero_copy_only=False)
