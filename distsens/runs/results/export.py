"""Writes tables to new files. In a CSV file, no text can be taken for a formula by a spreadsheet."""

import codecs
import json
import re
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

from distsens.errors import InputError, plain_text
from distsens.files import all_or_none, whole_file

NUMBER = r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
# Where lists are parted by semicolons, a spreadsheet starts a cell after each.
FORMULA = re.compile(r"""(^|;)(?=[\s"]*[-+=@＝＋－＠])""")


def check_new_file(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"Cannot tell how to write {path}. End its name with .csv or .parquet.")
    if path.exists():
        raise InputError(f"{path} exists already. Remove it, or choose another --out.")


def write_table(table: pa.Table, path: Path) -> None:
    check_new_file(path)
    with whole_file(path) as file:
        if path.suffix.lower() == ".parquet":
            pa.parquet.write_table(table, file)
        else:
            file.write(_as_csv(table))


def write_tables(tables: dict[str, pa.Table], folder: Path) -> list[Path]:
    """Writes each table that has rows as a CSV file, and returns the paths."""
    paths = {folder / f"{name}.csv": table for name, table in tables.items() if len(table)}
    for path in paths:
        check_new_file(path)
    with all_or_none() as written:
        for path, table in paths.items():
            write_table(table, path)
            written.append(path)
    return written


def _as_csv(table: pa.Table) -> bytes:
    names, sink = list(map(_inert, table.column_names)), pa.BufferOutputStream()
    quoting = "none" if re.fullmatch(r"\w*", "".join(names)) else "needed"
    pa.csv.write_csv(
        pa.table(list(map(_column, table.columns)), names), sink, pa.csv.WriteOptions(quoting_header=quoting)
    )
    content = sink.getvalue().to_pybytes()
    return content if content.isascii() else codecs.BOM_UTF8 + content  # without which Excel garbles it


def _column(column: pa.ChunkedArray) -> pa.ChunkedArray | pa.Array:
    if pa.types.is_nested(column.type):
        return pa.array(
            [None if cell is None else _inert(json.dumps(cell)) for cell in column.to_pylist()], pa.string()
        )
    if not (pa.types.is_string(column.type) or pa.types.is_dictionary(column.type)):
        return column
    distinct = (column := column.cast(pa.string())).unique().drop_null()
    return pa.array(list(map(_inert, distinct.to_pylist())), pa.string()).take(pc.index_in(column, distinct))


def _inert(text: str) -> str:
    return text if re.fullmatch(NUMBER, text) else FORMULA.sub(r"\1'", plain_text(text))
