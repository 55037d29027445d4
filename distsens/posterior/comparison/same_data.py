"""Whether runs saw the same data, and which of their rows go together."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsens.errors import InputError, quoted
from distsens.inputs.design_builder import build_response
from distsens.inputs.formulas.left_side.categories import are_numbers
from distsens.inputs.gaps import used_rows
from distsens.inputs.job.schema import ModelSpec
from distsens.inputs.needs import response_kind
from distsens.posterior.comparison.cross_validation import Validation
from distsens.runs.results.result import Run, is_sharded, made_elsewhere
from distsens.runs.results.stored_rows import stored_rows

OUTCOME_KEYS = ("trials", "weights", "se", "censored", "censored_upper", "lower", "upper")  # of a job's [model]


class _Outcomes(NamedTuple):
    """What a run's left side amounts to, however it was written."""

    values: np.ndarray
    trials: np.ndarray
    columns: list[str]  # that they were made from
    setting: str  # the rest of what was recorded of the response, such as tasks or limits
    binary: bool


def share_files(results: Sequence[Run]) -> bool:
    """Whether all are sharded runs of one response in the same files. If so they are compared without their rows."""

    def source(result: Run) -> list[Any]:
        job, data = result.info["job"], result.info["data"]
        left = job["model"]["formula"].partition("~")[0].split()
        reading = {key: value for key, value in job["data"].items() if key not in ("path", "scratch", "shards")}
        return [data["fingerprint"], data["response"], left, reading, *map(job["model"].get, OUTCOME_KEYS)]

    if not all(is_sharded(result) and "used" in result.info["data"]["shards"] for result in results):
        return False
    return all(source(result) == source(results[0]) for result in results)


def checked_names(results: Sequence[Run]) -> list[str]:
    """What to call the runs. Raises InputError unless they can be compared. They have their rows, or `share_files`."""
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
        if is_sharded(first):
            difference = _other_shards(first, second)
        else:
            difference = _difference(first, second) or _other_gaps(first, second) or _other_rows(first, second)
        if difference:
            raise InputError(
                f"{name} and {other} saw different data: {difference}. A comparison needs the same rows, "
                "so fit both models to those that are complete for both, in one order."
            )
    return names


def unlike_scores(validations: Sequence[Validation]) -> list[str]:
    """A note, if only some of the runs score a row given just the row before it."""
    designs = [validation.scorer.points.design for validation in validations if validation.term is None]
    kinds = {design.added.previous is None for design in designs if design.structured}
    doubt = (
        "Under ar() a row is predicted from the row before it, but other terms over time also use the rows after it. "
        "So the elpd is unfair to ar(): go by the evidence, or leave out whole series, with --by (by in Python)."
    )
    return [doubt] * (len(kinds) > 1)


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
    return positions, [doubt] * (not _are_distinct(keys))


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


def _difference(first: Run, second: Run) -> str | None:
    """The responses, and the other columns that both used, must hold the same rows, in any order."""
    if len(first.data) != len(second.data):
        return f"{len(first.data):,} rows against {len(second.data):,}"
    common = [name for name in first.data.column_names if name in second.data.column_names]
    responses, is_same = [result.info["data"]["response"] for result in (first, second)], None
    if None not in responses:
        is_same = _same_outcomes(first, second, common)
        if not is_same and responses[0] != responses[1]:
            return f"the response is {quoted(responses[0])} in one and {quoted(responses[1])} in the other"
        if other_kind := _other_kind(first, second):
            return other_kind
        if is_same:
            return None
    if len(first.data) and not common:
        return "they have no column in common"
    for names in [*([name] for name in common), common] if common else []:
        if not _sorted_rows(first, names).equals(_sorted_rows(second, names)):
            return f"column {quoted(names[0])} differs" if len(names) == 1 else "their values are paired differently"
    return "the responses or their trials have other values" if is_same is False else None


def _other_shards(first: Run, second: Run) -> str | None:
    one, other = first.info["data"], second.info["data"]
    if one["rows"] != other["rows"]:
        return f"{one['rows']:,} rows against {other['rows']:,}"
    if one["shards"]["used"] != other["shards"]["used"]:
        return "they dropped different rows for missing values"
    return _other_kind(first, second)


def _other_kind(first: Run, second: Run) -> str | None:
    kinds = {_kind_of_response(result) for result in (first, second)}
    return f"one gives the {min(kinds)} and the other the {max(kinds)}" if len(kinds) > 1 else None


def _other_gaps(first: Run, second: Run) -> str | None:
    """A series or a map stores the rows that it could not use, for the sake of their times or areas."""
    one, other = _is_used(first), _is_used(second)
    if one.all() and other.all():
        return None
    common = [name for name in first.data.column_names if name in second.data.column_names]
    models = [result.info["job"]["model"] for result in (first, second)]
    is_indexed = all((model.get("time") or model.get("area")) in common for model in models)
    order = [] if is_indexed else [np.arange(len(one))]
    if _sorted_rows(first, common, *order, one).equals(_sorted_rows(second, common, *order, other)):
        return None
    return "they have missing values in different rows"


def _is_used(result: Run) -> np.ndarray:
    is_used = np.ones(len(result.data), bool)
    if result.info["job"]["model"]["kind"] in ("state_space", "disease_map"):
        for column in result.data.columns:
            is_used &= column.is_valid().to_numpy()
    return is_used


def _other_rows(first: Run, second: Run) -> str | None:
    """Each model drops the rows that lack its own columns, and what is left can look the same in their common ones."""
    if not all(result.info["data"]["rows_dropped"] for result in (first, second)):
        return None
    gaps = [result.info.get("input", {}).get("gaps") for result in (first, second)]
    common = set(first.data.column_names) & set(second.data.column_names)
    for result, record in zip((first, second), gaps, strict=True):
        if common >= set(record["columns"] if record else result.data.column_names):
            return None  # the other dropped these rows too, and no more
    keys, other_keys = _row_keys(first, second)
    if all(gaps):
        used, others = map(used_rows, gaps)
        if np.array_equal(used, others):
            return None
        _, here, there = np.intersect1d(used, others, return_indices=True)
        if keys.take(here).equals(other_keys.take(there)):  # so they read one table, in one order
            row = np.setxor1d(used, others)[0] + 1
            return f"they dropped different rows for missing values, and only one of them used row {row:,}"
    elif keys.equals(other_keys):
        return None
    if _are_distinct(keys):
        return None
    return "each dropped rows for missing values, and the columns that both used do not show that the rest are the same"


def _are_distinct(rows: pa.Table) -> bool:
    return len(rows.group_by(rows.column_names).aggregate([])) == len(rows)


def _same_outcomes(first: Run, second: Run, common: list[str]) -> bool | None:
    """Whether the left sides have the same values, beside the same values of the other `common` columns.

    None if that cannot be told from the formulas.
    """
    one, other = _outcomes(first), _outcomes(second)
    if one is None or other is None or one.setting != other.setting:
        return None
    names = [name for name in common if name not in (*one.columns, *other.columns)]
    order = [] if common else [np.arange(len(one.values))]  # nothing else says that these are the same rows
    rows = _sorted_rows(first, names, *order, one.trials, one.values)
    # Counting the failures in place of the successes describes the same events.
    for values in [other.values, *([other.trials - other.values] if one.binary and other.binary else [])]:
        others = _sorted_rows(second, names, *order, other.trials, values)
        # A column of logs that was saved as text has lost its last digits.
        is_close = np.allclose(rows.columns[-1], others.columns[-1], rtol=1e-12, atol=1e-12 * np.std(values))
        if is_close and rows.columns[:-1] == others.columns[:-1]:
            return True
    return False


def _outcomes(result: Run) -> _Outcomes | None:
    """None where the left side alone does not say what was seen, as with gaps in a series."""
    try:
        spec = ModelSpec.model_validate(result.info["job"]["model"])
        response, columns = build_response(stored_rows(result), spec)
    except ValueError:
        return None
    if len(response.values) != len(result.data):
        return None
    setting = result.info["data"]["response"].removeprefix(response.description)
    values, labels = response.values, response.categories
    if labels:  # the same events, however the categories were ordered
        meanings = np.array(labels, float) if are_numbers(labels) else np.argsort(np.argsort(labels))
        values = meanings[values.astype(int) - 1]
    return _Outcomes(values, response.trials, columns, setting, response_kind(spec).binary or len(labels) == 2)


def _sorted_rows(result: Run, names: list[str], *more: np.ndarray) -> pa.Table:
    return _sorted(_rows(result, names, *more))


def _kind_of_response(result: Run) -> str:
    model = result.info["job"]["model"]
    if model["kind"] == "choice":
        return "probability of choices within tasks"
    spec = ModelSpec.model_validate(model)
    families = {name: own.response_family for name, own in spec.responses.items()}
    return " with the ".join(
        f"{'probability' if family.discrete else 'density'} of {family.described(name)}"
        for name, family in families.items()
    ) or ("probability of each count" if spec.response_family.discrete else "density of the response")


def _comparable(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """The same whether it was read from text or given as numbers."""
    text = column.cast(pa.string())
    try:
        return text.cast(pa.float64())
    except pa.ArrowInvalid:
        return text
