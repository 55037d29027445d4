"""A table of unit effects that is too large to hold, as a folder of Parquet files."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distsens.data.labels import sort_order
from distsens.errors import InputError

SAMPLE_ROWS = 60_000


@dataclass(frozen=True)
class Parts:
    folder: Path
    count: int

    @cached_property
    def whole(self) -> pa.Table:
        """In the order of the units, as a run on one file has them."""
        table = pa.concat_tables(map(_read, self._paths()))
        units = table["unit"].combine_chunks().dictionary_encode()
        ranks = np.argsort(sort_order(units.dictionary))
        return table.take(np.argsort(ranks[units.indices.to_numpy()], kind="stable"))

    def sample(self) -> pa.Table:
        """The first parts. Units are dealt into parts at random."""
        tables: list[pa.Table] = []
        for path in self._paths():
            if sum(map(len, tables)) < SAMPLE_ROWS:
                tables.append(_read(path))
        return pa.concat_tables(tables)

    def _paths(self) -> list[Path]:
        if len(paths := sorted(self.folder.glob("part-*.parquet"))) != self.count:
            raise InputError(f"{self.folder} should have {self.count} parts. Restore it, or run the job again.")
        return paths


class ReadWhenAsked:
    """An attribute that may be given `Parts`, and gives their whole table."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, holder: Any, kind: type) -> Any:
        found = self if holder is None else vars(holder)[self._name]
        return found.whole if isinstance(found, Parts) else found

    def __set__(self, holder: Any, value: pa.Table | Parts) -> None:
        vars(holder)[self._name] = value


def _read(path: Path) -> pa.Table:
    try:
        with path.open("rb") as file:
            return pq.ParquetFile(file).read(use_threads=False)
    except (OSError, ValueError, pa.ArrowException):
        raise InputError(f"{path} is missing or damaged. Restore it, or run the job again.") from None
