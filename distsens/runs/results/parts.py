"""A table of unit effects that is too large to hold, as a folder of Parquet files."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from distsens.errors import InputError
from distsens.inputs.labels import sort_order
from distsens.inputs.readers.remote import AnyPath
from distsens.runs.results.checksums import ADVICE, damaged, read_checked

SAMPLE_ROWS = 60_000


@dataclass(frozen=True)
class Parts:
    folder: AnyPath
    count: int
    checksums: dict[str, str] = field(default_factory=dict)  # by the names of the parts, once they are stored

    @cached_property
    def whole(self) -> pa.Table:
        """The whole table is in the order of the units, as a run on one file has it."""
        table = pa.concat_tables(map(self._read, self.paths()))
        units = table["unit"].combine_chunks().dictionary_encode()
        ranks = np.argsort(sort_order(units.dictionary))
        return table.take(np.argsort(ranks[units.indices.to_numpy()], kind="stable"))

    def sample(self) -> pa.Table:
        """Returns the first parts, which are a random sample because units are dealt into parts at random."""
        tables: list[pa.Table] = []
        for path in self.paths():
            if sum(map(len, tables)) < SAMPLE_ROWS:
                tables.append(self._read(path))
        return pa.concat_tables(tables)

    def paths(self) -> list[AnyPath]:
        paths: list[AnyPath] = sorted(self.folder.glob("part-*.parquet"), key=str)
        if lost := self.checksums.keys() - {path.name for path in paths}:
            raise damaged(self.folder / min(lost))
        if len(paths) != self.count:
            raise InputError(f"{self.folder} should have {self.count} parts. {ADVICE}")
        return paths

    def _read(self, path: AnyPath) -> pa.Table:
        return read_checked(path, self.checksums.get(path.name))


class ReadWhenAsked:
    """An attribute that may be given `Parts`, and gives their whole table."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, holder: Any, kind: type) -> Any:
        held = self if holder is None else vars(holder)[self._name]
        return held.whole if isinstance(held, Parts) else held

    def __set__(self, holder: Any, value: pa.Table | Parts) -> None:
        vars(holder)[self._name] = value
