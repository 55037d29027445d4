"""The run folder: Parquet, Arrow and JSON only, so opening one runs no code.

All that is under way is in `unfinished/`. The tables move out of it when all are whole, and run.json last.
"""

import json
import math
import os
import shutil
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from distsens.errors import InputError, Outage
from distsens.files import DISK_FAULTS, PARTIAL, cannot_write, checksum, whole_file
from distsens.runs.results import checksums, migration
from distsens.runs.results.parts import Parts
from distsens.runs.results.result import Run, altered
from distsens.runs.results.schemas import FORMAT_VERSION, TABLES, conformed

INFO, SWEEP, INPUT = "run.json", "sweep.json", "input.json"
INFO_KEYS = {"verdict", "reasons", "method", "job", "data", "diagnostics", "notes", "log_evidence"}
DATA, UNIT_DRAWS, CHECKPOINTS = "data.parquet", "unit_draws.parquet", "checkpoints.arrow"
DESIGN = "design.parquet"
INPUT_TABLES = (DATA, DESIGN)  # which are stored before the sampling starts
UNFINISHED, SCRATCH, UNITS = "unfinished", "shards", "units.parquet"


@dataclass(frozen=True)
class Folder:
    """A folder that this process alone may write."""

    path: Path

    @property
    def unfinished(self) -> Path:
        return self.path / UNFINISHED

    def accept(self, given: Mapping[str, Any], tables: Mapping[str, pa.Table] | None = None) -> None:
        """Records the input, from which moment the run can be resumed. `tables` are among INPUT_TABLES."""
        for name, table in (tables or {}).items():
            self._write(name, table)
        written = checksums.of_tables(self.unfinished / name for name in tables or ())
        self._write(INPUT, {**given, checksums.KEY: self._input_checksums() | written})

    def input_table(self, name: str) -> pa.Table | None:
        """Returns the run's copy of its data or its design, if it has one."""
        recorded = self._input_checksums()
        if not (name in recorded or self._input_file(name).exists()):
            return None
        return read_table(self._input_file(name), {checksums.KEY: recorded})

    def withdraw(self) -> None:
        """Forgets the input, and all work on it."""
        (self.unfinished / INPUT).unlink(missing_ok=True)
        shutil.rmtree(self.unfinished / "tasks", ignore_errors=True)

    def save(self, result: Run, checkpoints: pa.Table | None = None) -> Run:
        files: dict[str, Any] = {f"{name}.parquet": vars(result)[name] for name in TABLES}
        parts = files.pop(UNITS) if isinstance(files[UNITS], Parts) else None
        if parts:
            self._take_parts(parts)
        # An intact copy stays, so that it still has the input's checksum if the disk fills before the end.
        kept = self._input_checksums()
        for name in INPUT_TABLES:
            if self._input_file(name).exists() and kept.get(name) == checksum(self._input_file(name)):
                del files[name]
        if checkpoints is not None:
            files[CHECKPOINTS] = checkpoints
        info = self.finish(files, INFO, result.info, kept)
        if parts:
            result = altered(result, units=_parts(self.path, info))
        return altered(result, info=info, path=self.path)

    def finish(
        self, tables: Mapping[str, pa.Table], name: str, info: Mapping[str, Any], kept: Mapping[str, str] | None = None
    ) -> dict[str, Any]:
        """Gives `info` as it is stored, with checksums. `kept` has those of tables that are in place already."""
        for file_name, table in tables.items():
            self._write(file_name, table)
        staged = list(self.unfinished.glob("*.parquet"))
        stored = {**info, checksums.KEY: {**(kept or {}), **checksums.of_tables(staged)}}
        self._write(name, stored)
        (self.path / name).unlink(missing_ok=True)  # that of a shorter run must never describe these tables
        for written in [*staged, *self.unfinished.glob("*.arrow"), self.unfinished / name]:
            if (self.path / written.name).is_dir():  # a shorter run's table in parts
                shutil.rmtree(self.path / written.name)
            written.replace(self.path / written.name)
        (self.unfinished / INPUT).unlink(missing_ok=True)
        return stored

    def _input_file(self, name: str) -> Path:
        return self.unfinished / name if (self.unfinished / name).exists() else self.path / name

    def _input_checksums(self) -> dict[str, str]:
        """Returns those checksums of INPUT_TABLES that the latest record has."""
        record = self.unfinished / INPUT if is_unfinished(self.path) else self.path / INFO
        recorded = checksums.recorded_in(read_json(record, set())) if record.exists() else {}
        return {name: recorded[name] for name in INPUT_TABLES if name in recorded}

    def _take_parts(self, parts: Parts) -> None:
        shutil.rmtree(self.unfinished / UNITS, ignore_errors=True)
        (self.unfinished / UNITS).mkdir()
        for part in parts.files():  # one by one, since a move of their folder would hide that a disk is full
            if isinstance(part, Path):
                shutil.move(part, self.unfinished / UNITS)
            else:
                (self.unfinished / UNITS / part.name).write_bytes(part.read_bytes())

    def _write(self, name: str, content: Any) -> None:
        with whole_file(self.unfinished / name, replace=True) as file:
            if name.endswith(".json"):
                file.write(json.dumps(content, indent=2, allow_nan=False).encode() + b"\n")
            elif name.endswith(".arrow"):
                with pa.ipc.new_file(file, content.schema) as writer:
                    writer.write_table(content)
            else:
                pq.write_table(content, file)


def is_unfinished(path: Path) -> bool:
    return (path / UNFINISHED / INPUT).exists()


def check_free(path: Path) -> None:
    if is_unfinished(path):
        raise InputError(
            f"{path} already holds a run that is not finished, and nothing was overwritten. "
            f"Carry on with `distsens resume {path}`, or choose another --out."
        )
    ours = [INFO, SWEEP, UNIT_DRAWS, CHECKPOINTS, "cells", "cells.parquet", *(f"{name}.parquet" for name in TABLES)]
    if taken := [name for name in ours if os.path.lexists(path / name)]:
        raise InputError(
            f"{path} already holds a run ({taken[0]}), and nothing was overwritten. "
            "Choose another --out, or remove that folder."
        )
    leftovers = [entry.name for entry in (path / UNFINISHED).glob("*")]
    if {name for name in leftovers if not name.endswith(PARTIAL)} - {"lock", "tasks", SCRATCH, *INPUT_TABLES}:
        raise InputError(f"{path / UNFINISHED} is in the way, and nothing was overwritten. Choose another --out.")


@contextmanager
def claim(path: Path, *, new: bool = True) -> Iterator[Folder]:
    """Locks a run folder against other runs. If no input is accepted, the folder is left as it was found."""
    created, folder = not os.path.lexists(path), Folder(path)
    try:
        folder.unfinished.mkdir(parents=True, exist_ok=True)
        lock = (folder.unfinished / "lock").open("ab")
    except OSError as error:
        if error.errno in DISK_FAULTS:
            raise cannot_write(path, error.errno) from None
        raise InputError(f"Cannot use {path} as the output folder: {error.strerror}. Choose another --out.") from None
    from filelock import lock_descriptor  # slow to import, and no question needs it

    with lock:
        with suppress(OSError):  # some network file systems have no locks
            if not lock_descriptor(lock.fileno(), blocking=False):
                raise InputError(f"Another run is writing to {path}. Wait for it, or choose another --out.")
        try:
            if new:
                check_free(path)
            yield folder
        except OSError as error:
            if not error.errno or isinstance(error, ConnectionError):
                raise
            raise Outage(f"Cannot write to {path}: {os.strerror(error.errno)}. Make room, or mend that.") from None
        finally:
            if not is_unfinished(path):
                if sys.platform == "win32":  # which cannot remove a file that is open
                    lock.close()
                shutil.rmtree(folder.unfinished, ignore_errors=True)
                if created and not any(path.iterdir()):
                    path.rmdir()


def read_json(path: Path, keys: set[str]) -> dict[str, Any]:
    try:
        info = json.loads(path.read_text(encoding="utf-8-sig"))
        newer = info["format_version"] > FORMAT_VERSION
    except (OSError, ValueError, KeyError, TypeError):
        raise checksums.damaged(path) from None
    if newer:
        raise InputError(f"{path.parent} was written in a later format ({info['format_version']}). Upgrade distsens.")
    if keys - info.keys() or not isinstance(checksums.recorded_in(info), dict):
        raise checksums.damaged(path)
    try:
        (migration.migrate_run if path.name == INFO else migration.migrate_input)(info)
    except (KeyError, TypeError, AttributeError):
        raise checksums.damaged(path) from None
    return info


def read_table(path: Path, info: Mapping[str, Any]) -> pa.Table:
    """A table of the run or sweep that `info` describes."""
    table = checksums.read_checked(path, checksums.recorded_in(info).get(path.name))
    return migration.marked_data(table) if path.name == DATA else table


def read_unit_draws(run: Run) -> pa.Table | None:
    """None unless the run's folder was given that table."""
    if run.path and (UNIT_DRAWS in checksums.recorded_in(run.info) or (run.path / UNIT_DRAWS).exists()):
        return read_table(run.path / UNIT_DRAWS, run.info)
    return None


def _parts(path: Path, info: Mapping[str, Any]) -> Parts:
    recorded = checksums.recorded_in(info).items()
    of_parts = {Path(name).name: digest for name, digest in recorded if name.startswith(f"{UNITS}/")}
    return Parts(path.absolute() / UNITS, len(info["data"]["shards"]["filled"]), of_parts)


def load(path: Path) -> Run:
    if not (path / INFO).is_file():
        advice = "Give the folder that a run wrote."
        if is_unfinished(path):
            advice = f"Finish it with `distsens resume {path}`."
        elif (path / SWEEP).exists():
            advice = f"It is a sweep: read its tables, or give one of its cells, such as {path / 'cells/0'}."
        raise InputError(f"{path} holds no finished run: it has no {INFO}. {advice}")
    info = read_json(path / INFO, INFO_KEYS)
    stored = migration.stored_tables(info)
    tables = {}
    for name in TABLES:
        if name == "units" and "shards" in info["data"]:
            tables[name] = _parts(path, info)
        else:
            tables[name] = conformed(read_table(path / f"{name}.parquet", info) if name in stored else None, name)
    return Run(info, path=path, **tables)


def as_json(value: Any) -> Any:
    """Converts a value to plain Python for JSON. NaN and infinities become None."""
    if isinstance(value, dict):
        return {key: as_json(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(entry) for entry in value]
    if hasattr(value, "tolist"):
        return as_json(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value
