"""A table before its columns are typed, and those that are in memory."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyarrow as pa

from distsens.data.readers.names import folded, positions
from distsens.errors import InputError, quoted


@dataclass(frozen=True)
class Table:
    name: str
    columns: dict[str, pa.Array]
    first_line: int | None = None  # of the data, if each row has one line of the file
    notes: list[str] = field(default_factory=list)
    delimiter: str | None = None  # of a file whose numbers are still as they were typed
    unused: list[pa.Array] = field(default_factory=list)  # the start of its other columns
    labels: frozenset[str] = frozenset()  # columns that only name things, and are left as they are

    def place(self, row: int) -> str:
        """Where a user finds this row, counted from zero."""
        line = f" (line {row + self.first_line})" if self.first_line else ""
        return f"{self.name}, row {row + 1}{line}"


def from_memory(source: Any, wanted: Sequence[str] | None, name: str) -> Table:
    """From a data frame of pandas or Polars, an Arrow table or a mapping of arrays."""
    if hasattr(source, "collect_schema") and hasattr(source, "collect"):  # Polars' lazy frame
        source = source.collect()
    if isinstance(source, Mapping) or hasattr(source, "iloc"):
        indexed = {folded(str(own)) for own in getattr(getattr(source, "index", None), "names", ()) if own}
        if indexed & {folded(own) for own in wanted or ()} - {folded(str(own)) for own in source}:
            source = source.reset_index()
        header, arrays = [key for key, _ in source.items()], [array for _, array in source.items()]
    elif hasattr(source, "__arrow_c_stream__"):
        table = pa.table(source)
        header, arrays = table.column_names, table.columns
    else:
        raise InputError(f"The data must be a path, a data frame or an Arrow table, not {type(source).__name__}.")
    columns = {column: _to_arrow(arrays[at], column) for column, at in positions(header, wanted, name).items()}
    if len({len(array) for array in columns.values()}) > 1:
        raise InputError("The columns of the data differ in length. Give each one value a row.")
    return Table(name, columns)


def in_one_piece(column: pa.ChunkedArray, name: str) -> pa.Array:
    try:
        return column.combine_chunks()
    except pa.ArrowInvalid:
        raise InputError(
            f"Column {quoted(name)} holds over 2 GB of text. Shorten its values, or use numbers."
        ) from None


def _to_arrow(values: Any, column: str) -> pa.Array:
    if hasattr(values, "cat"):  # the levels of pandas' cut are intervals, which Arrow cannot print
        values = values.cat.rename_categories([str(level) for level in values.cat.categories])
    elif str(getattr(values, "dtype", "")).startswith(("period", "interval")):
        values = values.astype(str).where(values.notna())
    if not isinstance(values, pa.Array | pa.ChunkedArray):
        try:
            values = pa.array(values, from_pandas=True)
        except (pa.ArrowException, OverflowError):  # numbers and text mixed: judge it as in a text file
            values = pa.array([None if value is None else str(value) for value in values])
        except TypeError:
            raise InputError(f"Column {quoted(column)} is a single value. Give it one value a row.") from None
    values = in_one_piece(values, column) if isinstance(values, pa.ChunkedArray) else values
    if pa.types.is_dictionary(values.type) and pa.types.is_string_view(values.type.value_type):
        return pa.DictionaryArray.from_arrays(values.indices, values.dictionary.cast(pa.string()))
    return values
