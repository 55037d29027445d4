"""Reads Parquet, Feather, Stata, SPSS, SAS and xlsx files, and undoes gzip. Sizes are checked before unpacking."""

import datetime
import gzip
import io
import warnings
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet

from distsens.errors import InputError, listed, quoted, setting, suggestion
from distsens.inputs.job.schema import Reading
from distsens.inputs.readers import names
from distsens.inputs.readers.table import Table, from_memory
from distsens.inputs.readers.text_files import TITLE_ROWS
from distsens.inputs.readers.totals import LAST_ROWS, summary_words
from distsens.numerics.backend.lazy import pd
from distsens.numerics.backend.memory import check_fits

MOST_BYTES, MOST_XLSX_BYTES = 16e9, 2e9
COPIES = 3  # while a file is parsed


def check_size(size: float, name: str, limit: float | None = None) -> None:
    advice = "Keep only the rows and columns that the model needs."
    if size > (limit := limit or MOST_BYTES):
        raise InputError(f"{name} holds more than {limit / 1e9:g} GB once unpacked, which is the limit. {advice}")
    check_fits(COPIES * size, f"Reading {name}", advice)


def unzipped(raw: bytes, name: str) -> bytes:
    """A gzip file does not say how large it is, so that is counted first."""
    size = 0
    with gzip.open(io.BytesIO(raw)) as file:
        while piece := file.read(1 << 26):
            check_size(size := size + len(piece), name)
    return gzip.decompress(raw)


def read_parquet(raw: bytes, wanted: Sequence[str] | None, name: str, reading: Reading) -> Table:
    file = pa.parquet.ParquetFile(pa.BufferReader(raw))
    header, about = file.schema_arrow.names, file.metadata
    if any(
        isinstance(index, dict) and index["name"]
        for index in (file.schema_arrow.pandas_metadata or {}).get("index_columns", ())
    ):
        check_size(8 * about.num_rows * len(header), name)
        return from_memory(file.read().to_pandas().reset_index(), wanted, name)  # a range is stored as no column
    used = [header[position] for position in names.positions(header, wanted, name).values()]
    chunks = [
        about.row_group(group).column(position)
        for group in range(about.num_row_groups)
        for position in range(about.num_columns)
    ]
    stored = sum(chunk.total_uncompressed_size for chunk in chunks if chunk.path_in_schema in used)
    check_size(max(stored, 8 * about.num_rows * len(used)), name)
    return from_memory(file.read(used), wanted, name)


def read_feather(raw: bytes, wanted: Sequence[str] | None, name: str, reading: Reading) -> Table:
    file, batches, size = pa.ipc.open_file(raw), [], 0
    used = list(names.positions(file.schema.names, wanted, name).values())
    for position in range(file.num_record_batches):
        batches.append(file.get_batch(position).select(used))
        batches[-1].validate(full=True)
        check_size(size := size + batches[-1].nbytes, name)
    schema = pa.schema([file.schema[position] for position in used])
    return from_memory(pa.Table.from_batches(batches, schema), wanted, name)


def read_stata(raw: bytes, wanted: Sequence[str] | None, name: str, reading: Reading) -> Table:
    """pandas reads these, because it knows Stata's monthly and quarterly dates, and its single precision."""
    frame = pd.read_stata(io.BytesIO(raw), convert_categoricals=False)
    header = list(frame)
    labels = {}
    for column in (header[position] for position in names.positions(header, wanted, name).values()):
        if frame[column].dtype.kind in "iuf" and frame[column].nunique() <= 5000:
            try:
                shown = pd.read_stata(io.BytesIO(raw), columns=[column])[column]
            except ValueError:  # two values share a label
                shown = ["shared"] * len(frame)
            labels[column] = {code: text for code, text in zip(frame[column], shown, strict=True) if type(text) is str}
    return _with_labels(frame, labels, wanted, name, reading)


def read_spss_or_sas(form: str, raw: bytes, wanted: Sequence[str] | None, name: str, reading: Reading) -> Table:
    """ReadStat reads these, as it does for R's haven. The values that a file declares missing are missing."""
    import pyreadstat  # slow to import

    read = getattr(pyreadstat, f"read_{form}")
    about = read(io.BytesIO(raw), metadataonly=True, encoding=reading.encoding)[1]
    used = [about.column_names[place] for place in names.positions(about.column_names, wanted, name).values()]
    check_size(8 * (about.number_rows or 0) * len(used), name)
    frame, about = read(io.BytesIO(raw), usecols=used, encoding=reading.encoding)
    return _with_labels(frame, about.variable_value_labels, wanted, name, reading)


def _with_labels(
    frame: "pd.DataFrame", labels: dict[str, dict[Any, str]], wanted: Sequence[str] | None, name: str, reading: Reading
) -> Table:
    """A column is categories if each of its values has a label of its own. A label for 99 alone leaves it numbers."""
    notes = []
    for column, of_codes in labels.items():
        if not of_codes or column not in frame or frame[column].dtype.kind not in "iuf":
            continue
        values = frame[column].mask(frame[column].isin(pd.to_numeric(reading.missing or [], "coerce")))
        codes = sorted(values.dropna().unique())
        levels = [of_codes[code] for code in codes if code in of_codes]
        if len(set(levels)) < len(levels):
            notes.append(f"Column {quoted(column)} is taken as numbers, because two of its values share a label.")
        elif len(levels) == len(codes):
            frame[column] = pd.Categorical(values.map(of_codes), levels, ordered=True)
        elif levels:
            notes.append(f"Column {quoted(column)} is taken as numbers, though some have labels: {listed(levels)}.")
    return replace(from_memory(frame, wanted, name), notes=notes)


def read_xlsx(raw: bytes, wanted: Sequence[str] | None, name: str, reading: Reading) -> Table:
    import openpyxl  # slow to import

    members = zipfile.ZipFile(io.BytesIO(raw)).infolist()
    if not any(member.filename.endswith("workbook.xml") for member in members):
        raise InputError(f"{name} is a zip archive, but not an xlsx file. Unzip it, or save it as xlsx or CSV.")
    check_size(sum(member.file_size for member in members), name, MOST_XLSX_BYTES)
    with warnings.catch_warnings(action="ignore"):  # of styles and extensions
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        sheet, header_row, header = _sheet({sheet.title: sheet for sheet in book.worksheets}, wanted, name, reading)
        places = names.positions(header, wanted, name)
        rows = list(sheet.iter_rows(min_row=header_row + 2, max_col=len(header), values_only=True))
    kept = [row for row in rows if any(map(_text, row))]
    columns, numeric_cells, text = {}, {}, set()
    for column, place in places.items():
        cells = [row[place] for row in kept]
        numeric = pa.array([type(cell) in (int, float) for cell in cells], pa.bool_())
        written = pa.array([_text(cell) for cell in cells], pa.string())
        columns[column], numeric_cells[column] = pc.if_else(numeric, None, written), pc.if_else(numeric, written, None)
        if any(isinstance(cell, str) and any(map(str.isdecimal, cell)) for cell in cells):
            text.add(column)
    first_line = header_row + 2 if kept == rows[: len(kept)] else None
    words = summary_words(kept[-LAST_ROWS:], lambda word: sum(word in row for row in kept))
    return Table(
        name, columns, first_line, [], ",", text=frozenset(text), last_words=words, numeric_cells=numeric_cells
    )


def _sheet(
    sheets: dict[str, Any], wanted: Sequence[str] | None, name: str, reading: Reading
) -> tuple[Any, int, list[str]]:
    """The sheet that has most of the wanted names, the row of its header, and that header."""
    if reading.sheet and reading.sheet not in sheets:
        raise InputError(f"{name} has no sheet {quoted(reading.sheet)}. {suggestion(reading.sheet, sheets)}")
    headers = {}
    for title in [reading.sheet] if reading.sheet else sheets:
        sheets[title].reset_dimensions()  # some programs state them wrongly
        start = islice(sheets[title].values, max(TITLE_ROWS, reading.header_row or 0))
        if any(map(any, rows := [list(map(_text, row)) for row in start])):
            header_row, shown = names.header_row(rows, wanted)
            header_row = min(reading.header_row or header_row + 1, len(rows)) - 1
            headers[title] = shown, header_row, rows[header_row]
    if not headers:
        raise InputError(f"{name} is empty. It needs a header row and then the data.")
    best = [title for title in headers if headers[title][0] == max(other[0] for other in headers.values())]
    if len(best) > 1:
        raise InputError(
            f"{name} has several sheets that could be the data: {listed(best)}. Name one: {setting('sheet', 'NAME')}."
        )
    return sheets[best[0]], *headers[best[0]][1:]


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date().isoformat()
    return "" if cell is None else str(cell).strip()
