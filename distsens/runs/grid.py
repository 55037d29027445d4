"""A grid of jobs on one pool. Each cell is a run folder of its own, and their tables are gathered at the end.

A small cell runs whole on one worker, many at a time. A large one runs as any job does, over all the workers.
"""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa

from distsens.engine.journal import Journal
from distsens.engine.local import LocalPool
from distsens.engine.pools import Where, open_pool
from distsens.engine.scheduler import Scheduler
from distsens.engine.tasks import Plan, Shared, Stage, Task
from distsens.errors import InputError, Outage, RunError, WrongVersion
from distsens.inputs.formulas.parsing.misreadings import check_keys
from distsens.inputs.job.grid import Cell, cells_of
from distsens.inputs.job.reader import PATH_KEYS, read_job, validated, with_absolute_paths
from distsens.inputs.job.schema import WorkersSpec
from distsens.inputs.readers.remote import located
from distsens.numerics.backend.compiled import enable_cache, jax_settings
from distsens.numerics.backend.device import batch_shapes
from distsens.numerics.backend.limits import usable_cores
from distsens.runs import inputs, single
from distsens.runs.driver import Observer, Prepared, Request, prepare, solve
from distsens.runs.parts import OneTable
from distsens.runs.placement import device_for, where_for
from distsens.runs.results import folder as folders
from distsens.runs.results import schemas, sweeps
from distsens.runs.results.folder import INFO, INPUT, SWEEP, Folder, claim, is_unfinished
from distsens.runs.results.result import Run, Sweep
from distsens.samplers.choose import asked_for

SMALL_WORK, SMALL_ROWS, WAVE = 5e9, 100_000, 256
LABEL = "Cells"


def start(tables: Mapping[str, Any], job_file: Path | None, request: Request, workers: Any) -> Sweep:
    """Given a folder that holds this very sweep, it carries on."""
    base = str((job_file.parent if job_file else Path()).absolute())
    path, cells = request.out, _cells(tables, base)
    assert path
    faults = [_fault_in(cell) for cell in cells]
    if all(faults):
        raise InputError(faults[0])
    jobs = [cell.tables for cell, fault in zip(cells, faults, strict=True) if not fault]
    named = {job.get(section, {}).get(key) for job in jobs for section, key in PATH_KEYS if key != "scratch"}
    named |= {file for job in jobs for file in (job["model"].get("matrices") or {}).values()}
    files = sorted((located(name) for name in named if isinstance(name, str)), key=str)
    given = inputs.recorded(_as_text(tables), job_file, files)
    given["base"] = base
    if sweeps.is_sweep(path):
        before = _given(path)
        inputs.check_same_job(before["job"], given["job"], "The sweep")
        _check_files(before)
        return resume(request, workers)
    folders.check_free(path)
    with _where(tables, workers, request.address) as where, claim(path) as folder:
        folder.accept(given)
        return _finish(folder, given, where, request.observer)


def resume(request: Request, workers: Any, device: Any = None) -> Sweep:
    path = request.out
    assert path
    if not is_unfinished(path):
        request.observer.say("This sweep is finished, so there is nothing to do.")
        return sweeps.load(path)
    with claim(path, new=False) as folder:
        given = _given(path)
        inputs.check_same_device(given["job"], device or given["job"].get("device"))
        _check_files(given)
        for name in given["files"]:
            if not located(name).exists():  # unlike a run, a sweep has no copy
                raise inputs.refusal(f"{name} has gone since this sweep began")
        if restart := inputs.begun_by_another_version(given):
            request.observer.say(f"{restart} Its finished cells are kept.")
        with _where(given["job"], workers, request.address) as where:
            return _finish(folder, given, where, request.observer)


def _cells(tables: Mapping[str, Any], base: str) -> list[Cell]:
    return [Cell(cell.labels, with_absolute_paths(cell.tables, Path(base))) for cell in cells_of(tables)]


def _check_files(given: Mapping[str, Any]) -> None:
    inputs.check_same_job_file(given)
    for changed in inputs.changed_files(given):
        raise inputs.refusal(f"{changed} has changed since this sweep began")


def _as_text(tables: Mapping[str, Any]) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        return os.fspath(value) if isinstance(value, os.PathLike) else value.tolist()

    try:
        return json.loads(json.dumps(dict(tables), default=plain, allow_nan=False))
    except (AttributeError, ValueError):
        raise InputError("A sweep is stored as text, so it can hold only finite numbers, text and paths.") from None


def _fault_in(cell: Cell) -> str | None:
    try:
        asked_for(job := read_job(cell.tables))
        check_keys(job.model)
    except InputError as error:
        return str(error)
    return None


def _given(path: Path) -> dict[str, Any]:
    return folders.read_json(
        Folder(path).unfinished / INPUT if is_unfinished(path) else path / SWEEP, inputs.KEYS | {"base"}
    )


@contextmanager
def _where(tables: Mapping[str, Any], workers: Any, address: str | None) -> Iterator[Where]:
    """Within this, the work is on the sweep's device."""
    given = {"workers": tables.get("workers", "auto") if workers is None else workers}
    workers = validated(WorkersSpec, given, "In the options, ").workers
    with jax_settings(device_for(tables.get("device"), workers, address)):
        yield where_for(workers, address, usable_cores())


@dataclass(frozen=True)
class _Quiet:
    """Passes on a cell's progress under its number, and keeps its notes for its folder."""

    observer: Observer | None = None
    prefix: str = ""

    def say(self, text: str) -> None:
        if self.observer:
            self.observer.say(text)

    def warn(self, text: str) -> None: ...

    def progress(self, stage: str, done: int, total: int) -> None:
        if self.observer:
            self.observer.progress(self.prefix + stage, done, total)


def _finish(folder: Folder, given: dict[str, Any], where: Where, observer: Observer) -> Sweep:
    cells, errors = _cells(given["job"], given["base"]), dict[int, str]()
    observer.say(f"Sweeping {len(cells):,} cells, {where}")
    with open_pool(where, ["cell"], enable_cache, observer.say) as pool:
        for first in range(0, len(cells), WAVE):
            small: dict[int, Prepared] = {}
            for number in range(first, min(first + WAVE, len(cells))):
                if (sweeps.cell_folder(folder.path, number) / INFO).exists():
                    continue
                try:
                    job = read_job(cells[number].tables)
                    check_keys(job.model)
                    prepared = prepare(job, inputs.source_of(job))
                except InputError as error:
                    errors[number] = str(error)
                    continue
                if unseen := [file for file in prepared.problem.files if str(file) not in given["files"]]:
                    given["files"] |= inputs.digests(unseen)  # modules that a Python model imports
                    folder.accept(given)
                if _is_small(prepared):
                    small[number] = prepared
                else:
                    errors |= _large_cell(folder, number, OneTable(prepared, where, pool), observer)
            scheduler = Scheduler(pool, observer, Journal(folder.unfinished / "tasks", setting=batch_shapes()))
            errors |= scheduler.run(_small_cells(folder, small, (first // WAVE, -(-len(cells) // WAVE))))[0]
    folder.finish(sweeps.gathered(folder.path, [cell.labels for cell in cells], errors), SWEEP, given)
    return sweeps.load(folder.path)


def _is_small(prepared: Prepared) -> bool:
    rows = len(prepared.problem.data.rows) if prepared.problem.data else 0
    return prepared.work < SMALL_WORK and rows <= SMALL_ROWS and not prepared.job.sampler.keep_unit_draws


def _large_cell(folder: Folder, number: int, parts: OneTable, observer: Observer) -> dict[int, str]:
    """Gives its error, if it has one. A fault of the disk or the cluster stops the sweep, which can then be resumed."""
    try:
        with claim(sweeps.cell_folder(folder.path, number), new=False) as of_cell:
            given = inputs.of_run(parts.prepared, None)
            single.drive(parts, given, of_cell, _Quiet(observer, f"Cell {number}: "))
    except (Outage, WrongVersion):
        raise
    except Exception as error:  # whatever it is, the other cells must go on
        return {number: _reason(error)}
    return {}


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, RunError | InputError) else repr(error)


def _small_cells(folder: Folder, cells: dict[int, Prepared], of_rounds: tuple[int, int]) -> Plan[dict[int, str]]:
    work = [Task("cell", _whole_cell, (Shared(cell, str(number)),), optional=True) for number, cell in cells.items()]
    errors = {}
    for (number, prepared), batch in zip(cells.items(), (yield Stage(LABEL, work, of_rounds)), strict=True):
        (row,) = batch.to_pylist() or [{"error": "It lost its actor every time that it was tried."}]
        if "error" in row:
            errors[number] = row["error"]
            continue
        tables = {name: pa.ipc.open_stream(row[name]).read_all() for name in schemas.TABLES}
        info = json.loads(row["info"]) | {"input": inputs.of_run(prepared, None)}
        with claim(sweeps.cell_folder(folder.path, number), new=False) as of_cell:
            of_cell.save(Run(info, path=None, **tables))
    return errors


def _whole_cell(prepared: Prepared) -> pa.RecordBatch:
    try:
        result = solve(prepared, Scheduler(LocalPool(), _Quiet()), _Quiet(), None)
    except Exception as error:
        return pa.record_batch({"error": [_reason(error)]})
    row: dict[str, Any] = {"info": json.dumps(result.info)}
    for name in schemas.TABLES:
        sink, table = pa.BufferOutputStream(), getattr(result, name)
        with pa.ipc.new_stream(sink, table.schema) as writer:
            writer.write_table(table)
        row[name] = sink.getvalue().to_pybytes()
    return pa.RecordBatch.from_pylist([row])
