"""A grid of jobs. The `[sweep]` table lists values for a job's keys, and each combination of them is a cell."""

import copy
import json
import math
from collections.abc import Mapping
from itertools import product
from typing import Any, NamedTuple

from distsens.errors import InputError, quoted, suggestion
from distsens.inputs.job.schema import Job

MOST_CELLS = 10_000
REPLICATES, CASES = "replicates", "cases"


class Cell(NamedTuple):
    labels: dict[str, Any]
    tables: dict[str, Any]  # a whole job


def cells_of(tables: Mapping[str, Any]) -> list[Cell]:
    """Expands a job into its cells. Replicates vary fastest, and then the last key of `[sweep]`."""
    if not isinstance(grid := tables.get("sweep"), Mapping) or not grid:
        raise InputError('The job has no [sweep] table. Add one, with a line such as "sampler.draws" = [500, 2000].')
    axes = _flattened(grid)
    replicates = axes.pop(REPLICATES, 1)
    if type(replicates) is not int or replicates < 1:
        raise InputError(f"[sweep] replicates must be a whole number from 1, but it is {quoted(replicates)}.")
    for key, values in axes.items():
        if not isinstance(values, list | tuple) or not values:
            raise InputError(f"[sweep] {key} must be a list of the values to try, in square brackets.")
        if key == CASES and not all(isinstance(case, Mapping) and "name" in case for case in values):
            raise InputError(
                '[sweep] cases must be tables that each have a name, as in { name = "a", "sampler.draws" = 500 }.'
            )
    if (count := replicates * math.prod(map(len, axes.values()))) > MOST_CELLS:
        raise InputError(
            f"The sweep has {count:,} cells, and the limit is {MOST_CELLS:,}. Use fewer values, or split it."
        )
    if replicates > 1 and "seed" in axes:
        raise InputError("[sweep] has both seed and replicates, which would repeat some seeds. Keep one of them.")
    base = {key: table for key, table in tables.items() if key != "sweep"}
    return [
        _cell(base, dict(zip(axes, values, strict=True)), axes, replicate)
        for values, replicate in product(product(*axes.values()), range(replicates))
    ]


def _cell(base: dict[str, Any], chosen: dict[str, Any], axes: dict[str, Any], replicate: int) -> Cell:
    """Builds the job of one cell. Its case is applied first, so that other keys can override a part of it."""
    job = copy.deepcopy(base)
    for key, value in chosen.get(CASES, {}).items():
        for path, leaf in _leaves(key.split("."), value) if key != "name" else ():
            if ".".join(path) in axes:
                raise InputError(f"[sweep] varies {'.'.join(path)}, and a case sets it too. Keep one of them.")
            _put(job, path, leaf)
    for key in (key for key in chosen if key != CASES):
        _put(job, key.split("."), chosen[key])
    if replicate and type(seed := job.get("seed", 1)) is int:
        job["seed"] = seed + replicate
    labels = {
        "case" if key == CASES else key: str(value["name"]) if key == CASES else _label(value, axes[key])
        for key, value in chosen.items()
    }
    return Cell(labels | {"replicate": replicate + 1}, job)


def _leaves(path: list[str], value: Any) -> list[tuple[list[str], Any]]:
    """Splits a case's value into (path, value) settings. A prior that names its `dist` is one setting."""
    if not isinstance(value, Mapping) or "dist" in value or len(path) > 2:
        return [(path, value)]
    return [leaf for key, entry in value.items() for leaf in _leaves([*path, key], entry)]


def _flattened(grid: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Joins nested tables into dotted keys, because TOML reads an unquoted priors.coef.sd as nested tables."""
    axes: dict[str, Any] = {}
    for key, value in grid.items():
        axes |= _flattened(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {prefix + key: value}
    return axes


def _put(job: dict[str, Any], keys: list[str], value: Any) -> None:
    (*tables, last), path = keys, ".".join(keys)
    if keys[0] not in (known := [key for key in Job.model_fields if key not in ("workers", "device")]):
        raise InputError(f"[sweep] cannot vary {quoted(path)}. {suggestion(keys[0], [*known, REPLICATES, CASES])}")
    for key in tables:
        job = job.setdefault(key, {})
        if not isinstance(job, dict):
            raise InputError(
                f"[sweep] cannot vary {quoted(path)}, because {key} is one value in the job. Make it a table."
            )
    job[last] = copy.deepcopy(value)


def _label(value: Any, among: list[Any]) -> Any:
    """The value as the table of cells shows it: unchanged if its key's values have one type, and else as text."""
    kinds = {type(other) for other in among}
    if kinds <= {int, float} or kinds in ({str}, {bool}):
        return value
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)
