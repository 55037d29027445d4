"""Reads a folder of Parquet files as one table, as Spark, Arrow, Polars and DuckDB write them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from distsens.errors import InputError, quoted
from distsens.inputs.labels import PLAIN_NUMBER
from distsens.inputs.readers import names
from distsens.inputs.readers.folder_files import opened, parquet_files
from distsens.inputs.readers.remote import AnyPath, of_each, within
from distsens.inputs.readers.table import Table, from_memory, sorted_categories

NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


class Partitions(NamedTuple):
    """The columns that subfolders such as year=2020 name, each with its value in each file."""

    values: dict[str, pa.Array]
    unlisted: dict[str, bool]  # those that were categories of text, whose order is lost; and whether they were ordered

    def marked(self, table: Table) -> Table:
        """The table, with what is known of the orders that its columns have lost."""
        unlisted = {names.folded(key): is_ordered for key, is_ordered in self.unlisted.items()}
        lost = {name: unlisted[names.folded(name)] for name in table.columns if names.folded(name) in unlisted}
        notes = [
            f"The levels of {quoted(name)} are sorted, because pandas does not record their order in the names of "
            "subfolders. For another order, give the levels in factor()."
            for name, is_ordered in lost.items()
            if not is_ordered
        ]
        return replace(table, notes=table.notes + notes, lost_order=frozenset(filter(lost.get, lost)))


def table_files(folder: AnyPath) -> list[AnyPath]:
    if not (paths := parquet_files(folder)):
        raise InputError(f"The folder {folder} has no Parquet files. Name a data file, or a folder of Parquet files.")
    return paths


def outline(path: AnyPath) -> tuple[pa.Schema, list[int]]:
    """What a file's footer says: its schema, and the number of rows in each row group."""
    try:
        with opened(path) as file:
            footer = pq.read_metadata(file)
    except (OSError, pa.ArrowException) as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"{path} is damaged, or is not a Parquet file ({cause}). Export it again.") from None
    return footer.schema.to_arrow_schema(), [footer.row_group(group).num_rows for group in range(footer.num_row_groups)]


def partitions_of(folder: AnyPath, paths: Sequence[AnyPath], schemas: Sequence[pa.Schema]) -> Partitions:
    """A name has no type. Polars keeps the column in the files too, where it is read, and pandas describes it there."""
    named = [_partition(within(folder, path)) for path in paths]
    for path, partition in zip(paths, named, strict=True):
        if partition.keys() != named[0].keys():
            raise InputError(
                f"The subfolders of {paths[0]} and {path} do not name the same columns. Keep one table in the folder."
            )
    described = (schemas[0].pandas_metadata or {}).get("columns", ()) if schemas else ()
    by_name = {column.get("field_name"): column for column in described}
    partitions = Partitions({}, {})
    for key in named[0]:
        if schemas and all(key in schema.names for schema in schemas):
            continue
        text = pa.array([None if partition[key] == NO_VALUE else partition[key] for partition in named], pa.string())
        kind = by_name.get(key, {}).get("pandas_type") or ""
        partitions.values[key] = _typed(text, kind)
        if kind == "categorical" and not _all(text, PLAIN_NUMBER):
            partitions.unlisted[key] = bool((by_name[key].get("metadata") or {}).get("ordered"))
    return partitions


def level_order(lists: Sequence[Sequence[str]]) -> list[str] | None:
    """The files' order of a column's levels holds if one of them has every level, and no other contradicts it."""
    longest = max(lists, key=len)
    rank = {level: position for position, level in enumerate(longest)}
    orders = [[rank.get(level, -1) for level in levels] for levels in lists]
    return None if any(not order or -1 in order or order != sorted(order) for order in orders) else list(rank)


def in_categories(text: pa.Array, order: Sequence[str] | None, *, ordered: bool) -> pa.Array:
    if order is None:
        return sorted_categories(text)
    levels = pa.array(order, pa.string())
    return pa.DictionaryArray.from_arrays(pc.index_in(text, levels), levels, ordered=ordered)


def read_folder(
    folder: AnyPath, wanted: Sequence[str] | None, read_part: Callable[[AnyPath, Sequence[str] | None], Table]
) -> Table:
    """`read_part` gives the named columns of one file."""
    paths = table_files(folder)
    partitions = partitions_of(folder, paths, [schema for schema, _ in of_each(outline, paths)])
    keys = {names.folded(key): key for key in partitions.values}
    from_paths = {name: keys[names.folded(name)] for name in wanted or keys.values() if names.folded(name) in keys}
    in_files = [name for name in wanted or () if name not in from_paths] or None
    parts = [read_part(path, in_files) for path in paths]
    for part in parts:
        if differing := part.columns.keys() ^ parts[0].columns.keys():
            raise InputError(
                f"Only one of {parts[0].name} and {part.name} has the column {quoted(min(differing))}. "
                "Keep one table in the folder."
            )
    columns = {name: _joined([part.columns[name] for part in parts]) for name in parts[0].columns}
    counts = [len(next(iter(part.columns.values()))) for part in parts]
    for name, key in from_paths.items():
        columns[name] = partitions.values[key].take(np.repeat(np.arange(len(paths)), counts))
    return partitions.marked(from_memory(columns, wanted, folder.name))


def _partition(path: PurePath) -> dict[str, str]:
    pairs = (part.split("=", 1) for part in path.parent.parts if "=" in part)
    return {unquote(key): unquote(value) for key, value in pairs}


def _typed(text: pa.Array, pandas_type: str) -> pa.Array:
    """Where pandas does not say what they were, they are whole numbers if all are, and else text."""
    if pandas_type == "categorical":
        return sorted_categories(text)
    if pandas_type.startswith("float") and _all(text, PLAIN_NUMBER):
        return text.cast(pa.float64())
    is_whole = pandas_type not in ("unicode", "object") and _all(text, r"^(0|-?[1-9]\d{0,17})$")
    return text.cast(pa.int64()) if is_whole else text


def _all(text: pa.Array, pattern: str) -> bool:
    return pc.all(pc.match_substring_regex(text, pattern), min_count=0).as_py()


def _joined(pieces: list[pa.Array]) -> pa.Array | pa.ChunkedArray:
    """One column from its pieces. Their types can differ, as when one file has a missing value among integers."""
    filled = [piece for piece in pieces if piece.null_count < len(piece)] or pieces[:1]
    if any(pa.types.is_dictionary(piece.type) for piece in filled):
        lists: list[list[str]] = [
            piece.dictionary.to_pylist() if pa.types.is_dictionary(piece.type) else [] for piece in filled
        ]
        text = pa.chunked_array([piece.cast(pa.string()) for piece in pieces]).combine_chunks()
        ordered = all(getattr(piece.type, "ordered", False) for piece in filled)
        return in_categories(text, level_order(lists), ordered=ordered)
    tables = [pa.table({"values": piece}) for piece in pieces]
    try:
        return pa.concat_tables(tables, promote_options="permissive")["values"]
    except pa.ArrowException:
        return pa.chunked_array([piece.cast(pa.string()) for piece in pieces])
