"""The folder of a grid of jobs: a run folder for each cell, and their tables gathered, with the grid as columns."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from distsens.runs.results import folder, schemas
from distsens.runs.results.result import Sweep

GATHERED = ("summary", "derived", "sensitivity", "norms", "robustness")


def is_sweep(path: Path) -> bool:
    if not folder.is_unfinished(path):
        return (path / folder.SWEEP).exists()
    return "sweep" in folder.read_json(path / folder.UNFINISHED / folder.INPUT, {"job"})["job"]


def cell_folder(path: Path, number: int) -> Path:
    return path / "cells" / str(number)


def gathered(path: Path, labels: Sequence[Mapping[str, Any]], errors: Mapping[int, str]) -> dict[str, pa.Table]:
    grid = pa.Table.from_pylist([{"cell": number, **values} for number, values in enumerate(labels)])
    rows, parts = [], {name: [_beside(grid[:0], schemas.conformed(None, name))] for name in GATHERED}
    for number in range(len(labels)):
        if number in errors:
            rows.append({"verdict": "error", "reason": errors[number]})
            continue
        info = folder.read_json(cell_folder(path, number) / folder.INFO, folder.INFO_KEYS)
        rows.append(
            info | info["data"] | {"reason": " ".join(info["reasons"]) or None, "seconds": info["timings"]["total"]}
        )
        rows[-1]["acceptance"] = info["diagnostics"].get("threshold", {}).get("acceptance")
        for name in GATHERED:
            table = schemas.conformed(folder.read_table(cell_folder(path, number) / f"{name}.parquet", info), name)
            parts[name].append(_beside(grid.take(pa.repeat(number, len(table))), table))
    tables = {name: pa.concat_tables(pieces) for name, pieces in parts.items()}
    tables["cells"] = _beside(grid, pa.Table.from_pylist(rows, schemas.CELLS))
    return {f"{name}.parquet": table for name, table in tables.items()}


def load(path: Path) -> Sweep:
    info = folder.read_json(path / folder.SWEEP, {"job"})
    tables = {name: folder.read_table(path / f"{name}.parquet", info) for name in ("cells", *GATHERED)}
    return Sweep(path=path, **tables)


def _beside(first: pa.Table, second: pa.Table) -> pa.Table:
    return pa.table([*first.columns, *second.columns], schema=pa.schema([*first.schema, *second.schema]))
