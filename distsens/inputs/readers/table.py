"""A table before its columns are read as numbers or factors, and how one is made from data in memory."""

import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsens.errors import InputError, quoted
from distsens.inputs.labels import MAY_BE_LABELS, MISSING, NUMBER, sort_order
from distsens.inputs.readers.names import folded, positions
from distsens.inputs.stored_design import StoredDesign
from distsens.numerics.backend.lazy import pd

# A run's copy of its data has this in its metadata: its missing values are null already, and its rows are long.
LABELS_KEY = b"distsens.labels"
STORED_MARK = {LABELS_KEY: b"standard"}


class Moments(NamedTuple):
    rows: int
    mean: float
    squares: float  # about the mean

    @classmethod
    def of(cls, values: np.ndarray) -> "Moments":
        return cls(len(values), mean := float(np.mean(values)), float(np.sum((values - mean) ** 2)))

    @classmethod
    def merged(cls, parts: Sequence["Moments"]) -> "Moments":
        if len(parts) == 1:
            return parts[0]
        counts, means, squares = np.transpose(parts)
        mean = float(np.average(means, weights=counts))
        return cls(int(counts.sum()), mean, float(squares.sum() + counts @ (means - mean) ** 2))


@dataclass(frozen=True)
class Table:
    name: str
    columns: dict[str, pa.Array]
    first_line: int | None = None  # of the data, if each row has one line of the file
    notes: list[str] = field(default_factory=list)
    delimiter: str | None = None  # of a file whose numbers are still as they were typed
    unused: list[pa.Array] = field(default_factory=list)  # the start of its other columns
    labels: frozenset[str] = frozenset()  # columns that only name units or levels
    text: frozenset[str] = frozenset()  # columns that the source marks as text, by their type or by quotes
    in_quotes: frozenset[str] = frozenset()  # columns of delimited text that are quoted where others are not
    lost_order: frozenset[str] = frozenset()  # ordered categories whose order the source does not record
    last_words: Sequence[str | None] = ()  # such as Total, in any column of each of a file's last rows
    numeric_cells: dict[str, pa.Array] = field(default_factory=dict)  # of a workbook; null in `columns` until joined
    is_stored: bool = False  # a run's copy of its data
    design: StoredDesign = field(default_factory=StoredDesign)  # of the run whose model is built on these rows
    # The rest are for a shard of a larger table.
    borrowed: int = 0  # its last rows, which are there only to show all the levels and cells that the whole has
    moments: Mapping[str, Moments] = field(default_factory=dict)  # of what the formula centres or scales, in the whole
    positions: np.ndarray | None = None  # of its rows in the whole
    places: Callable[[int], str] | None = None
    of_shards: Callable[..., list[Any]] | None = None  # in the driver: gives a function of each shard, under a design

    def place(self, row: int) -> str:
        """Where a user finds this row, counted from zero."""
        if self.places:
            return self.places(row)
        line = f" (line {row + self.first_line})" if self.first_line else ""
        return f"{self.name}, row {row + 1}{line}"


def from_memory(source: Any, wanted: Sequence[str] | None, name: str) -> Table:
    """From a data frame of pandas or Polars, an Arrow table or a mapping of arrays."""
    stored = None
    if hasattr(source, "collect_schema") and hasattr(source, "collect"):  # Polars' lazy frame
        source = source.collect()
    if hasattr(source, "to_arrow") and "Object" in map(str, getattr(source, "dtypes", ())):
        source = source.to_dict()  # Polars would give Arrow the addresses of such values
    if isinstance(source, Mapping) or hasattr(source, "iloc"):
        indexed = {folded(str(key)) for key in getattr(getattr(source, "index", None), "names", ()) if key}
        if indexed & {folded(key) for key in wanted or ()} - {folded(str(key)) for key in source}:
            source = source.reset_index()
        header, arrays = [key for key, _ in source.items()], [array for _, array in source.items()]
        unordered = [str(getattr(array, "dtype", "")).startswith("Categorical") for array in arrays]  # of Polars
    elif hasattr(source, "__arrow_c_stream__"):
        table = pa.table(source)
        header, arrays = table.column_names, table.columns
        unordered, stored = _unordered_categories(table.schema), (table.schema.metadata or {}).get(LABELS_KEY)
    else:
        raise InputError(f"The data must be a path, a data frame or an Arrow table, not {type(source).__name__}.")
    columns = {}
    for column, position in positions(header, wanted, name).items():
        array = _to_arrow(arrays[position], column)
        columns[column] = sorted_categories(array) if unordered[position] else array
    if len({len(array) for array in columns.values()}) > 1:
        raise InputError("The columns of the data differ in length. Give each one value a row.")
    text = frozenset(column for column, array in columns.items() if _is_text(array.type) and not stored)
    return Table(name, columns, text=text, is_stored=bool(stored))


def sorted_categories(array: pa.Array) -> pa.Array:
    """A categorical column whose levels are in sorted order."""
    text = pc.utf8_trim_whitespace(array.cast(pa.string()))
    levels = text.unique().drop_null()
    doubtful = levels.filter(pc.is_in(levels, MAY_BE_LABELS))  # which are missing among numbers
    levels = levels.filter(pc.invert(pc.is_in(levels, MISSING)))
    if not pc.all(pc.match_substring_regex(levels, NUMBER)).as_py():
        levels = pa.concat_arrays([levels, doubtful])
    levels = levels.take(sort_order(levels))
    return pa.DictionaryArray.from_arrays(pc.index_in(text, levels), levels)


def in_one_piece(column: pa.ChunkedArray, name: str) -> pa.Array:
    try:
        return column.combine_chunks()
    except pa.ArrowInvalid:
        raise InputError(
            f"Column {quoted(name)} holds over 2 GB of text. Shorten its values, or use numbers."
        ) from None


def _unordered_categories(schema: pa.Schema) -> list[bool]:
    """Which columns are categories whose order is an accident or was lost.

    A Categorical of Polars lists its levels as they came. Parquet gives pandas' categories of numbers back as numbers.
    """
    described = (schema.pandas_metadata or {}).get("columns", ())
    of_pandas = {column.get("field_name") for column in described if column.get("pandas_type") == "categorical"}
    return [
        any(key.startswith(b"_PL_CATEGORICAL") for key in column.metadata or ())
        or (column.name in of_pandas and not (pa.types.is_dictionary(column.type) or pa.types.is_nested(column.type)))
        for column in schema
    ]


def _is_text(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind)


def _to_arrow(values: Any, column: str) -> pa.Array:
    if hasattr(values, "dtype") and isinstance(values.dtype, pd.CategoricalDtype):
        categorical = pd.Categorical(values)  # its levels may be intervals, which Arrow cannot print
        levels = pa.array([level if isinstance(level, bytes) else str(level) for level in categorical.categories])
        levels = _bytes_as_text(levels).cast(pa.string())
        codes = pa.array(categorical.codes, mask=categorical.codes < 0)
        return pa.DictionaryArray.from_arrays(codes, levels, ordered=bool(categorical.ordered))
    if str(getattr(values, "dtype", "")).startswith(("period", "interval")):
        values = values.astype(str).where(values.notna())
    if hasattr(values, "to_arrow"):  # a series of Polars
        values = values.to_list() if str(values.dtype) == "Object" else values.to_arrow()
    if not isinstance(values, pa.Array | pa.ChunkedArray):
        try:
            array = pa.array(values, from_pandas=True)
            # Among dates, Arrow would take a whole number for microseconds since 1970.
            is_mixed = pa.types.is_temporal(array.type) and "integer" in pd.api.types.infer_dtype(values)
        except (pa.ArrowException, OverflowError):
            is_mixed = True
        except TypeError:
            raise InputError(f"Column {quoted(column)} is a single value. Give it one value a row.") from None
        if is_mixed:  # it is judged as in a text file
            array = pa.array([None if value is None or value is pd.NaT else str(value) for value in values])
        values = array
    if pa.types.is_dictionary(values.type):
        chunks = values.chunks if isinstance(values, pa.ChunkedArray) else [values]
        kind = pa.dictionary(pa.int32(), pa.string(), values.type.ordered)
        values = pa.chunked_array([_with_text_levels(chunk, column) for chunk in chunks], kind)
    values = values.cast(pa.large_string()) if pa.types.is_string_view(values.type) else values  # few kernels take it
    return _bytes_as_text(in_one_piece(values, column) if isinstance(values, pa.ChunkedArray) else values)


def _bytes_as_text(array: pa.Array) -> pa.Array:
    """Ids that are kept as bytes are written as usual: as their text, or else sixteen as a UUID and others in hex."""

    def written(raw: bytes) -> str:
        if (text := raw.decode(errors="surrogateescape")).isprintable():
            return text
        return str(uuid.UUID(bytes=raw)) if len(raw) == 16 else raw.hex()

    array = array.storage if array.type == pa.uuid() else array
    tests = (pa.types.is_binary, pa.types.is_large_binary, pa.types.is_fixed_size_binary, pa.types.is_binary_view)
    if not any(test(array.type) for test in tests):
        return array
    encoded = array.cast(pa.large_binary()).dictionary_encode()
    return pa.array(map(written, encoded.dictionary.to_pylist()), pa.string()).take(encoded.indices)


def _with_text_levels(array: pa.Array, column: str) -> pa.Array:
    """Text is the only kind of level that Parquet keeps."""
    try:
        levels = _bytes_as_text(array.dictionary).cast(pa.string()).fill_null("")
    except pa.ArrowException:
        raise InputError(f"Column {quoted(column)} holds {array.type}. Convert it to numbers or text.") from None
    return pa.DictionaryArray.from_arrays(array.indices.cast(pa.int32()), levels, ordered=array.type.ordered)
