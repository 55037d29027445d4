"""A table of unit effects that is too large to hold, as a folder of Parquet files.

Beside each part a chain leaves its draws of those effects, in a file whose name makes other readers pass over it.
"""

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
DRAWS = "draws"


def part_name(shard: int) -> str:
    return f"part-{shard:05}.parquet"


def draws_name(part: str) -> str:
    return f"_draws-{part}"


@dataclass(frozen=True)
class Parts:
    folder: AnyPath
    count: int
    checksums: dict[str, str] = field(default_factory=dict)  # by the names of the parts, once they are stored

    @cached_property
    def whole(self) -> pa.Table:
        return in_order(pa.concat_tables(map(self._read, self.paths())))

    def with_draws(self, name: str) -> pa.Table:
        """A part, with a further column that has the draws of each effect."""
        return self._read(self.folder / name).append_column(DRAWS, self._read(self.folder / draws_name(name))[DRAWS])

    def files(self) -> list[AnyPath]:
        return [*self.paths(), *self.folder.glob(draws_name("*.parquet"))]

    def sample(self) -> pa.Table:
        """Returns the first parts, which are a random sample because units are dealt into parts at random."""
        tables: list[pa.Table] = []
        for path in self.paths():
            if sum(map(len, tables)) < SAMPLE_ROWS:
                tables.append(self._read(path))
        return pa.concat_tables(tables)

    def paths(self) -> list[AnyPath]:
        paths: list[AnyPath] = sorted(self.folder.glob("part-*.parquet"), key=str)
        if lost := {name for name in self.checksums if name.startswith("part-")} - {path.name for path in paths}:
            raise damaged(self.folder / min(lost))
        if len(paths) != self.count:
            raise InputError(f"{self.folder} should have {self.count} parts. {ADVICE}")
        return paths

    def _read(self, path: AnyPath) -> pa.Table:
        return read_checked(path, self.checksums.get(path.name))


def in_order(table: pa.Table) -> pa.Table:
    """The rows of some parts, the first among them, by group and then by unit, as a run on one file has them."""
    groups = table["group"].combine_chunks().dictionary_encode().indices.to_numpy()
    ranks = np.zeros(len(table), int)
    for group in np.unique(groups):
        units = table["unit"].filter(groups == group).combine_chunks().dictionary_encode()
        ranks[groups == group] = np.argsort(sort_order(units.dictionary))[units.indices.to_numpy()]
    return table.take(np.lexsort([ranks, groups]))


def draws_in(table: pa.Table) -> np.ndarray:
    """Those of a part, as (effects, draws)."""
    return table[DRAWS].combine_chunks().flatten().to_numpy().reshape(len(table), -1).astype(float)


class ReadWhenAsked:
    """An attribute that may be given `Parts`, and gives their whole table."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, holder: Any, kind: type) -> Any:
        held = self if holder is None else vars(holder)[self._name]
        return held.whole if isinstance(held, Parts) else held

    def __set__(self, holder: Any, value: pa.Table | Parts) -> None:
        vars(holder)[self._name] = value
