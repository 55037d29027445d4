"""Bayes factors between runs on the same data."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distsens.data.design import build_response, response_kind
from distsens.data.formulas.categories import are_numbers
from distsens.errors import InputError, quoted
from distsens.job.schema import ModelSpec
from distsens.results import schemas
from distsens.results.result import Result


def compare(results: Sequence[Result]) -> pa.Table:
    """One row a run, the best first."""
    if len(results) < 2:
        raise InputError("A comparison needs at least two runs. Give two or more.")
    runs = [(str(result.path or f"run {number}"), result) for number, result in enumerate(results, 1)]
    for name, result in runs:
        if result.method == "external":
            raise InputError(f"{name} has no evidence, as its draws were made elsewhere. Compare runs made here.")
    for (name, first), (other, second) in combinations(runs, 2):
        if difference := _difference(first, second):
            raise InputError(
                f"{name} and {other} saw different data: {difference}. A Bayes factor needs the same responses, "
                "so fit both models to the same complete rows."
            )
    for name, result in runs:
        if result.log_evidence is None:
            raise InputError(f"{name} has no evidence: {result.info['log_evidence_note']}. {_way_to_evidence(result)}")
    rows = [
        {"run": name, "verdict": r.verdict, "log_evidence": r.log_evidence, "log_evidence_se": r.log_evidence_se}
        for name, r in runs
    ]
    table = pa.Table.from_pylist(rows).sort_by([("log_evidence", "descending")])
    evidence, errors = table["log_evidence"].to_numpy(), table["log_evidence_se"].to_numpy()
    columns = [*table.columns, evidence - evidence[0], np.append(0.0, np.hypot(errors[1:], errors[0]))]
    return pa.table(columns, schema=schemas.COMPARISON)


def _way_to_evidence(result: Result) -> str:
    """Never names the threshold sampler, which refuses some models: `auto` takes it wherever it can be used."""
    job = result.info["job"]
    if any(prior["dist"] == "flat" for prior in job["priors"].values()):
        return "Fit it with proper priors."
    if job.get("sampler", {}).get("method", "auto") != "auto":
        return 'Fit it with method = "auto", which gives the evidence of every model that this sampler suits.'
    return "That sampler does not suit this model, so judge it by how well it predicts rows that were left out."


class _Outcomes(NamedTuple):
    """What a run's left side amounts to, however it was written."""

    values: np.ndarray
    trials: np.ndarray
    columns: list[str]  # that they were made from
    setting: str  # the rest of what was recorded of the response, such as tasks or limits
    binary: bool


def _difference(first: Result, second: Result) -> str | None:
    """The responses, and the other columns that both used, must hold the same rows, in any order."""
    if len(first.data) != len(second.data):
        return f"{len(first.data):,} rows against {len(second.data):,}"
    common = [name for name in first.data.column_names if name in second.data.column_names]
    responses, is_same = [result.info["data"]["response"] for result in (first, second)], None
    if None not in responses:
        is_same = _same_outcomes(first, second, common)
        if not is_same and responses[0] != responses[1]:
            return f"the response is {quoted(responses[0])} in one and {quoted(responses[1])} in the other"
        kinds = {_kind_of_response(result) for result in (first, second)}
        if len(kinds) > 1:
            return f"one gives the {min(kinds)} and the other the {max(kinds)}"
        if is_same:
            return None
    if len(first.data) and not common:
        return "they have no column in common"
    for names in [*([name] for name in common), common] if common else []:
        if not _sorted_rows(first, names).equals(_sorted_rows(second, names)):
            return f"column {quoted(names[0])} differs" if len(names) == 1 else "their values are paired differently"
    return "the responses or their trials have other values" if is_same is False else None


def _same_outcomes(first: Result, second: Result, common: list[str]) -> bool | None:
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


def _outcomes(result: Result) -> _Outcomes | None:
    """None where the left side alone does not say what was seen, as with gaps in a series."""
    try:
        spec = ModelSpec.model_validate(result.info["job"]["model"])
        response, columns = build_response(result.data, spec)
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


def _sorted_rows(result: Result, names: list[str], *more: np.ndarray) -> pa.Table:
    columns = [*(_comparable(result.data[name]) for name in names), *more]
    keys = [str(position) for position in range(len(columns))]
    return pa.table(columns, names=keys).sort_by([(key, "ascending") for key in keys])


def _kind_of_response(result: Result) -> str:
    model = result.info["job"]["model"]
    if model["kind"] == "choice":
        return "probability of choices within tasks"
    return (
        "probability of each count"
        if ModelSpec.model_validate(model).response_family.discrete
        else "density of the response"
    )


def _comparable(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """The same whether it was read from text or given as numbers."""
    text = column.cast(pa.string())
    try:
        return text.cast(pa.float64())
    except pa.ArrowInvalid:
        return text
