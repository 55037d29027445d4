"""Writes a table of numbers to a new file."""

from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from distsens.errors import InputError


def check_new_file(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".parquet"):
        raise InputError(f"Cannot tell how to write {path}. End its name with .csv or .parquet.")
    if path.exists():
        raise InputError(f"{path} exists already. Remove it, or choose another --out.")


def write_table(table: pa.Table, path: Path) -> None:
    check_new_file(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            if path.suffix.lower() == ".parquet":
                pa.parquet.write_table(table, file)
            else:
                pa.csv.write_csv(table, file, pa.csv.WriteOptions(quoting_header="none"))
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another --out.") from None
