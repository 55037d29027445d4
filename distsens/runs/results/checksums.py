"""The checksums of a folder's tables. Each is checked when its table is read."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from distsens.errors import InputError
from distsens.files import checksum
from distsens.inputs.readers.remote import AnyPath

KEY = "table_checksums"  # of run.json, sweep.json and input.json
ADVICE = "Restore it, or run the job again."


def recorded_in(info: Mapping[str, Any]) -> dict[str, str]:
    """The checksums, by each file's path within the folder."""
    return info.get(KEY, {})


def of_tables(tables: Iterable[Path]) -> dict[str, str]:
    """A table in parts has a checksum for each."""
    checksums = {}
    for table in sorted(tables):
        for file in sorted(table.iterdir()) if table.is_dir() else [table]:
            checksums[file.relative_to(table.parent).as_posix()] = checksum(file)
    return checksums


def read_checked(path: AnyPath, expected: str | None) -> pa.Table:
    try:
        is_intact = expected is None or checksum(path) == expected
        if is_intact:
            with path.open("rb") as file:
                return pq.ParquetFile(file).read(use_threads=False)
    except (OSError, ValueError, pa.ArrowException):
        raise damaged(path) from None
    raise InputError(f"{path} is damaged, or was edited or replaced: its checksum is not the run's. {ADVICE}")


def damaged(path: AnyPath) -> InputError:
    return InputError(f"{path} is missing or damaged. {ADVICE}")
