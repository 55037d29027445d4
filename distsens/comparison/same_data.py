"""Whether runs saw the same data, and which of their rows go together."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsens.comparison.cross_validation import Validation
from distsens.errors import InputError
from distsens.results.comparison import _comparable, _difference, _outcomes
from distsens.results.result import Run, made_elsewhere


def checked_names(results: Sequence[Run]) -> list[str]:
    """What to call the runs. Raises InputError unless they can be compared."""
    if len(results) < 2:
        raise InputError("A comparison needs at least two runs. Give two or more.")
    names = [str(result.path or f"run {number}") for number, result in enumerate(results, 1)]
    for name, result in zip(names, results, strict=True):
        if made_elsewhere(result):
            raise InputError(
                f"{name} has no evidence and no pointwise likelihood, as its draws were made elsewhere. "
                "Compare runs made here."
            )
    for (name, first), (other, second) in combinations(zip(names, results, strict=True), 2):
        if difference := _difference(first, second):
            raise InputError(
                f"{name} and {other} saw different data: {difference}. A comparison needs the same responses, "
                "so fit both models to the same complete rows."
            )
    return names


def paired(one: Validation, other: Validation) -> tuple[np.ndarray, list[str]]:
    """For each row or unit that `one` leaves out, its position among those of `other`; and notes for the user."""
    if one.term is not None and other.term is not None:
        units, others = (side.scorer.points.groupings[side.term or 0].units for side in (one, other))
        return np.searchsorted(other.numbers, others.positions(units.levels)[one.numbers]), []
    keys, other_keys = _row_keys(one.result, other.result)
    if keys.equals(other_keys):
        return np.arange(one.count), []
    positions = np.empty(one.count, int)
    positions[_observation_order(one, keys)] = _observation_order(other, other_keys)
    doubt = (
        "Its rows are in another order than the first run's, and the columns that both used do not tell them all "
        "apart. The standard error of its elpd difference may be too large: fit both to the rows in one order."
    )
    return positions, [doubt] * (len(keys.group_by(keys.column_names).aggregate([])) < len(keys))


def _row_keys(first: Run, second: Run) -> tuple[pa.Table, pa.Table]:
    """What tells rows apart: the columns that both runs used, and the responses if those are in other columns."""
    common = [name for name in first.data.column_names if name in second.data.column_names]
    one, other = _outcomes(first), _outcomes(second)
    if one is None or other is None or set(one.columns) <= set(common):
        return _rows(first, common), _rows(second, common)
    rows = _rows(first, common, one.trials, one.values.astype(np.float32))
    ways = [other.values, *([other.trials - other.values] if other.binary else [])]
    options = [_rows(second, common, other.trials, values.astype(np.float32)) for values in ways]
    in_order = [option for option in options if option.equals(rows)]
    return rows, [*in_order, *(option for option in options if _sorted(option).equals(_sorted(rows))), options[0]][0]


def _observation_order(validation: Validation, keys: pa.Table) -> np.ndarray:
    """A task goes where the first of its rows does."""
    points = validation.scorer.points
    ranks = np.argsort(pc.sort_indices(keys, [(name, "ascending") for name in keys.column_names]).to_numpy())
    of_design = np.append(ranks[points.design.columns.rows], len(ranks))  # the last serves an absent alternative
    return np.argsort(of_design[points.places].min(axis=0))


def _rows(result: Run, names: list[str], *more: np.ndarray) -> pa.Table:
    columns = [*(_comparable(result.data[name]) for name in names), *more]
    return pa.table(columns, names=[str(position) for position in range(len(columns))])


def _sorted(rows: pa.Table) -> pa.Table:
    return rows.sort_by([(name, "ascending") for name in rows.column_names])
