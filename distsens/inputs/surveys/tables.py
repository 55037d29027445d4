"""Tables that are put together from rows of a user's files, and still say where each row came from."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsens.errors import InputError, quoted
from distsens.inputs.columns import Factor, as_factor
from distsens.inputs.labels import MISSING
from distsens.inputs.readers.names import folded, positions
from distsens.inputs.readers.table import Table
from distsens.inputs.sources import read_table
from distsens.numerics.backend.lazy import pd


@dataclass(frozen=True)
class Assembled(Table):
    origins: tuple[tuple[Table, np.ndarray], ...] = ()  # each file, and the row of it that each row here uses

    def __len__(self) -> int:
        return len(self.origins[0][1])

    def place(self, row: int) -> str:
        return ", with ".join(table.place(int(rows[row])) for table, rows in self.origins)

    def has(self, name: str) -> bool:
        return folded(name) in map(folded, self.columns)

    def column(self, name: str) -> pa.Array:
        return list(self.columns.values())[positions(list(self.columns), [name], self.name)[name]]

    def take(self, rows: np.ndarray) -> Self:
        columns = {name: array.take(rows) for name, array in self.columns.items()}
        return replace(self, columns=columns, origins=tuple((table, old[rows]) for table, old in self.origins))

    def only(self, names: Iterable[str]) -> Self:
        """Those of these columns that it has, spelled as they are here."""
        return replace(self, columns={name: self.column(name) for name in names if self.has(name)})

    def with_columns(self, columns: Mapping[str, Any]) -> Self:
        arrays = {name: pa.array(values, from_pandas=True) for name, values in columns.items()}
        return replace(self, columns=self.columns | arrays)

    def beside(self, other: "Assembled") -> Self:
        """With the columns of a table of the same length."""
        return replace(
            self,
            columns=self.columns | other.columns,
            origins=self.origins + other.origins,
            notes=self.notes + other.notes,
            text=self.text | other.text,
        )

    def labels_in(self, name: str) -> Factor:
        """A blank has the code −1."""
        text = pc.utf8_trim_whitespace(self.column(name).cast(pa.string())).fill_null("")
        given = ~pc.is_in(text, MISSING).to_numpy(zero_copy_only=False)
        codes = np.full(len(self), -1)
        if not given.any():
            return Factor(codes, ())
        factor = as_factor(text.filter(given))
        codes[given] = factor.codes
        return Factor(codes, factor.levels)

    def keys(self, names: Sequence[str]) -> np.ndarray:
        """Numbers the combinations of some columns, in the order in which they first appear."""
        return _numbered([self.labels_in(name).codes for name in names])

    def describe(self, row: int, names: Sequence[str]) -> str:
        values = (self.column(name)[row].as_py() for name in names)
        shown = ("blank" if value in (None, "") else quoted(value) for value in values)
        return " and ".join(f"{quoted(name)} is {value}" for name, value in zip(names, shown, strict=True))

    def rows_for(self, other: "Assembled", names: Sequence[str]) -> np.ndarray:
        """For each row of the other table, the first row here with the same labels in these columns; or −1."""
        here = [self.labels_in(name) for name in names]
        there = [recoded(other.labels_in(name), factor) for name, factor in zip(names, here, strict=True)]
        keys = _numbered([np.concatenate([factor.codes, codes]) for factor, codes in zip(here, there, strict=True)])
        first = first_rows(keys)[keys[len(self) :]]
        return np.where((first < len(self)) & (np.min(there, axis=0) >= 0), first, -1)


def read_whole(source: Any, name: str, labels: Iterable[str] = ()) -> Assembled:
    table = read_table(source, None, name, labels)
    if not (count := min(map(len, table.columns.values()), default=0)):
        raise InputError(f"There are no rows in {table.name}. Check that it is the right table.")
    origin = Table(table.name, {}, table.first_line), np.arange(count)
    return Assembled(table.name, table.columns, notes=table.notes, text=table.text, origins=(origin,))


def household_rows(households: Assembled, table: Assembled, names: Sequence[str]) -> np.ndarray:
    """For each row of the table, that of its household. A row that names none is dropped later, so any will do."""
    first = households.rows_for(households, names)
    if len(again := np.flatnonzero((first >= 0) & (first != np.arange(len(first))))):
        raise InputError(
            f"In {households.place(again[0])}, {households.describe(again[0], names)}, as in an earlier row. "
            "Keep one row a household."
        )
    rows = households.rows_for(table, names)
    is_named = np.min([table.labels_in(name).codes for name in names], axis=0) >= 0
    if len(lacking := np.flatnonzero(is_named & (rows < 0))):
        raise InputError(
            f"In {table.place(lacking[0])}, {table.describe(lacking[0], names)}, but {households.name} has no such "
            "household. Add a row for it there."
        )
    return np.maximum(rows, 0)


def recoded(labels: Factor, known: Factor) -> np.ndarray:
    """Each row's position among the known levels, or −1."""
    return np.append(known.positions(labels.levels), -1)[labels.codes]


def first_rows(keys: np.ndarray) -> np.ndarray:
    return np.unique(keys, return_index=True)[1]


def counted(sizes: np.ndarray) -> np.ndarray:
    """0, 1, … within each of some runs of these lengths."""
    return np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)


def stacked(arrays: Sequence[pa.Array]) -> pa.Array:
    if len({array.type for array in arrays}) > 1:
        arrays = [array.cast(pa.string()) for array in arrays]
    return pa.concat_arrays(arrays)


def _numbered(codes: Sequence[np.ndarray]) -> np.ndarray:
    keys = np.zeros(len(codes[0]), int)
    for column in codes:
        keys = pd.factorize(keys * (column.max() + 2) + column + 1)[0]
    return keys
