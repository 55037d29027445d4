"""The run folder: Parquet and JSON only, so opening one runs no code. run.json is written last."""

import fcntl
import json
import math
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from distsens.errors import InputError, RunError
from distsens.results.result import Result
from distsens.results.schemas import FORMAT_1_TABLES, FORMAT_VERSION, TABLES, conformed

INFO = "run.json"
INFO_KEYS = {"verdict", "reasons", "method", "job", "data", "diagnostics", "notes", "log_evidence"}
UNIT_DRAWS = "unit_draws.parquet"
STAGING = ".unfinished"


@dataclass(frozen=True)
class Folder:
    """A folder claimed for one run. Its files appear only when all of them are whole."""

    path: Path

    @property
    def unit_draws(self) -> Path:
        return self.path / STAGING / UNIT_DRAWS

    def save(self, result: Result) -> Result:
        staging = self.path / STAGING
        try:
            for name in TABLES:
                with (staging / f"{name}.parquet").open("wb") as file:
                    pq.write_table(getattr(result, name), file)
            (staging / INFO).write_text(json.dumps(result.info, indent=2, allow_nan=False) + "\n")
            for written in [*staging.glob("*.parquet"), staging / INFO]:
                written.rename(self.path / written.name)
        except OSError as error:
            raise RunError(f"Cannot write the results to {self.path}: {error.strerror or error}.") from None
        return replace(result, path=self.path)


def check_free(path: Path) -> None:
    ours = [INFO, UNIT_DRAWS, *(f"{name}.parquet" for name in TABLES)]
    if taken := [name for name in ours if os.path.lexists(path / name)]:
        raise InputError(
            f"{path} already holds a run ({taken[0]}), and nothing was overwritten. "
            "Choose another --out, or remove that folder."
        )


@contextmanager
def claim(path: Path) -> Iterator[Folder]:
    """Holds the folder against other runs. If nothing is saved, leaves it as it was found."""
    created = not os.path.lexists(path)
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock = os.open(path, os.O_RDONLY)
    except OSError as error:
        raise InputError(f"Cannot use {path} as the output folder: {error.strerror}. Choose another --out.") from None
    try:
        _prepare(path, lock)
        try:
            yield Folder(path)
        finally:
            shutil.rmtree(path / STAGING, ignore_errors=True)
            if created and not any(path.iterdir()):
                path.rmdir()
    finally:
        os.close(lock)


def _prepare(path: Path, lock: int) -> None:
    with suppress(OSError):  # some network file systems have no locks
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"Another run is writing to {path}. Choose another --out.") from None
    check_free(path)
    shutil.rmtree(path / STAGING, ignore_errors=True)
    try:
        (path / STAGING).mkdir()
    except OSError as error:
        raise InputError(f"Cannot write in {path}: {error.strerror}. Choose another --out.") from None


def load(path: Path) -> Result:
    if not (path / INFO).is_file():
        raise InputError(f"{path} holds no finished run: it has no {INFO}. Give the folder that a run wrote.")
    name = INFO
    try:
        info = json.loads((path / INFO).read_text(encoding="utf-8-sig"))
        newer = info["format_version"] > FORMAT_VERSION
        if not newer and not info.keys() >= INFO_KEYS:
            raise KeyError
        tables = {}
        for table in () if newer else FORMAT_1_TABLES if info["format_version"] == 1 else TABLES:
            name = f"{table}.parquet"
            with (path / name).open("rb") as file:
                tables[table] = pq.ParquetFile(file).read(use_threads=False)
    except (OSError, ValueError, KeyError, TypeError, pa.ArrowException):
        raise InputError(f"{path / name} is missing or damaged. Restore it, or run the job again.") from None
    if newer:
        raise InputError(f"{path} was written in a later format ({info['format_version']}). Upgrade distsens.")
    return Result(info, path=path, **{table: conformed(tables.get(table), table) for table in TABLES})


def as_json(value: Any) -> Any:
    """Plain Python, with null for what JSON has no number for."""
    if isinstance(value, dict):
        return {key: as_json(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(entry) for entry in value]
    if hasattr(value, "tolist"):
        return as_json(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value
