"""Bayes factors between runs on the same data."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pyarrow as pa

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
            raise InputError(
                f"{name} has no evidence: {result.info['log_evidence_note']}. "
                'Fit it with proper priors and method = "threshold".'
            )
    rows = [
        {"run": name, "verdict": r.verdict, "log_evidence": r.log_evidence, "log_evidence_se": r.log_evidence_se}
        for name, r in runs
    ]
    table = pa.Table.from_pylist(rows).sort_by([("log_evidence", "descending")])
    evidence, errors = table["log_evidence"].to_numpy(), table["log_evidence_se"].to_numpy()
    columns = [*table.columns, evidence - evidence[0], np.append(0.0, np.hypot(errors[1:], errors[0]))]
    return pa.table(columns, schema=schemas.COMPARISON)


def _difference(first: Result, second: Result) -> str | None:
    """The columns that both used must hold the same rows, in any order."""
    if len(first.data) != len(second.data):
        return f"{len(first.data):,} rows against {len(second.data):,}"
    responses = [result.info["data"]["response"] for result in (first, second)]
    if None not in responses:
        if responses[0] != responses[1]:
            return f"the response is {quoted(responses[0])} in one and {quoted(responses[1])} in the other"
        kinds = {_kind_of_response(result) for result in (first, second)}
        if len(kinds) > 1:
            return f"one gives the {min(kinds)} and the other the {max(kinds)}"
    common = [name for name in first.data.column_names if name in second.data.column_names]
    if len(first.data) and not common:
        return "they have no column in common"
    one, other = ({name: _comparable(result.data[name]) for name in common} for result in (first, second))
    for names in [*([name] for name in common), common] if common else []:
        keys = [(name, "ascending") for name in names]
        if not pa.table(one).select(names).sort_by(keys).equals(pa.table(other).select(names).sort_by(keys)):
            return f"column {quoted(names[0])} differs" if len(names) == 1 else "their values are paired differently"
    return None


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
