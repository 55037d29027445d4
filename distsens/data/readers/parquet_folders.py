"""Reads a folder of Parquet files as one table, as Spark, Arrow, Polars and DuckDB write them."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc

from distsens.data.readers import names
from distsens.data.readers.table import Table, from_memory, sorted_categories
from distsens.errors import InputError, quoted

NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def parquet_files(folder: Path) -> list[Path]:
    """The files of the table, in subfolders too, with part-2 before part-10. Names that start with . or _ are not."""

    def in_natural_order(path: Path) -> list[str | int]:
        return [int(piece) if at % 2 else piece for at, piece in enumerate(re.split(r"(\d+)", str(path)))]

    visible = (
        path
        for path in folder.rglob("*")
        if path.is_file() and not any(part[0] in "._" and "=" not in part for part in path.relative_to(folder).parts)
    )
    return sorted(filter(_is_parquet, visible), key=in_natural_order)


def files_and_partitions(folder: Path) -> tuple[list[Path], dict[str, pa.Array]]:
    """The files; and for each column that subfolders such as year=2020 name, its value in each file."""
    if (folder / "_delta_log").exists():
        raise InputError(f"{folder.name} is a Delta table, whose files hold deleted rows too. Export it as Parquet.")
    if not (paths := parquet_files(folder)):
        raise InputError(f"The folder {folder} has no Parquet files. Name a data file, or a folder of Parquet files.")
    partitions = [_partition(path.relative_to(folder)) for path in paths]
    if any(partition.keys() != partitions[0].keys() for partition in partitions):
        raise InputError(f"The subfolders of {folder.name} do not all name the same columns. Keep one table in it.")
    return paths, {key: _partition_values([partition[key] for partition in partitions]) for key in partitions[0]}


def level_order(lists: Sequence[Sequence[str]]) -> list[str] | None:
    """The files' order of a column's levels holds if one of them has every level, and no other contradicts it."""
    longest = max(lists, key=len)
    rank = {level: at for at, level in enumerate(longest)}
    orders = [[rank.get(level, -1) for level in levels] for levels in lists]
    return None if any(not order or -1 in order or order != sorted(order) for order in orders) else list(rank)


def in_categories(text: pa.Array, order: Sequence[str] | None, *, ordered: bool) -> pa.Array:
    if order is None:
        return sorted_categories(text)
    levels = pa.array(order, pa.string())
    return pa.DictionaryArray.from_arrays(pc.index_in(text, levels), levels, ordered=ordered)


def read_folder(
    folder: Path, wanted: Sequence[str] | None, read_part: Callable[[Path, Sequence[str] | None], Table]
) -> Table:
    """`read_part` gives the named columns of one file."""
    paths, partitions = files_and_partitions(folder)
    keys = {names.folded(key): key for key in partitions}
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
        columns[name] = pa.chunked_array([pa.repeat(*pair) for pair in zip(partitions[key], counts, strict=True)])
    return from_memory(columns, wanted, folder.name)


def _is_parquet(path: Path) -> bool:
    """A file that is named so counts even if it is damaged, so that its rows are not lost in silence."""
    if {".parquet", ".pq", ".parq"} & {suffix.lower() for suffix in path.suffixes[-1:]}:
        return True
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _partition(path: Path) -> dict[str, str]:
    pairs = (part.split("=", 1) for part in path.parent.parts if "=" in part)
    return {unquote(key): unquote(value) for key, value in pairs}


def _partition_values(texts: list[str]) -> pa.Array:
    """Whole numbers if all are, and else text."""
    values = pa.array([None if text == NO_VALUE else text for text in texts], pa.string())
    are_whole = all(text == NO_VALUE or re.fullmatch(r"0|-?[1-9]\d{0,17}", text, re.ASCII) for text in texts)
    return values.cast(pa.int64()) if are_whole else values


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
