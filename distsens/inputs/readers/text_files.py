"""Reads delimited text as people save it. Every column stays text: `columns` types them."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from distsens.errors import InputError, quoted, setting
from distsens.inputs.job.encodings import WINDOWS, decoded
from distsens.inputs.job.schema import Reading
from distsens.inputs.labels import MAY_BE_LABELS
from distsens.inputs.readers import names
from distsens.inputs.readers.table import Table, in_one_piece
from distsens.inputs.readers.totals import LAST_ROWS, summary_words

DELIMITERS = ",;\t|"
BLANK = DELIMITERS + " \x1a"
SAMPLE_BYTES, TITLE_ROWS, SAMPLE_ROWS = 1 << 20, 50, 2000
ENCODING_ADVICE = f"give its encoding: {setting('encoding', 'cp1250')}"
QUOTED_ROWS = 200  # that show which columns are in quotes


@dataclass(frozen=True)
class _Layout:
    delimiter: str
    header: list[str]
    sample: list[list[str]]  # the first rows of data
    lines: int  # down to the header's last
    start: int  # the first byte after it
    notes: list[str]
    in_quotes: set[int]  # the columns that are marked as text


def read_text(raw: bytes, wanted: Sequence[str] | None, name: str, reading: Reading) -> Table:
    text, encoding = decoded(raw, name, reading.encoding, f", or {ENCODING_ADVICE}")
    raw = text.encode()
    del text  # a copy of the whole file
    guessed = encoding == WINDOWS and not reading.encoding
    layout = _layout(raw, wanted, name, reading)
    advice = f" If its names look garbled, {ENCODING_ADVICE}." * guessed
    places = names.positions(layout.header, wanted, name, advice)
    body = raw[layout.start :].rstrip(b"\r\n\x1a") + b"\n"
    cells_by_place = _parsed(body, layout, {*places.values(), 0}, name)
    whole = len(cells_by_place[0]) == body.count(b"\n")
    notes = list(layout.notes)
    if _blank(cells_by_place).any() or (not whole and b'"' in body):
        every = _parsed(body, layout, set(range(len(layout.header))), name)
        notes += _check_quotes(every, layout.delimiter, body, name)
        blank = _blank(every) & (len(layout.header) > 1)  # only a row with nothing in any column is no row
        cells_by_place, whole = (
            {place: column.filter(~blank) for place, column in cells_by_place.items()},
            whole and not blank.any(),
        )
    rows = [row for row in layout.sample if len(row) == len(layout.header)]
    unused = [pa.array(cells) for place, cells in enumerate(zip(*rows, strict=True)) if place not in places.values()]
    columns = {column: in_one_piece(cells_by_place[place], column) for column, place in places.items()}
    if guessed and (word := _first_foreign(columns)):
        notes.append(
            f"{name} is not UTF-8, and was read as Windows-1252. If {quoted(word)} looks wrong, {ENCODING_ADVICE}."
        )
    in_quotes = frozenset(column for column, place in places.items() if place in layout.in_quotes)
    last_lines = [line for line in body[-(1 << 16) :].decode(errors="ignore").splitlines() if line.strip(BLANK)]
    last_rows = [row for row, _ in _split(last_lines[-LAST_ROWS:], layout.delimiter)]
    words = summary_words(last_rows, lambda word: body.count(word.encode()))
    first_line = layout.lines + 1 if whole else None
    return Table(
        name,
        columns,
        first_line,
        notes,
        layout.delimiter,
        unused,
        text=in_quotes,
        in_quotes=in_quotes,
        last_words=words,
    )


def numbered_lines(raw: bytes, name: str) -> list[tuple[int, str]]:
    """The lines that are not blank, of a file that is no table of named columns."""
    lines = enumerate(decoded(raw, name)[0].splitlines(), 1)
    return [(number, line.strip(" ")) for number, line in lines if line.strip(BLANK)]


def cells_of(lines: Sequence[str], width: int) -> Iterator[list[str]]:
    """The cells of such lines, by the first delimiter that gives the last line at least so many."""
    wide = (mark for mark in "\t;,|" if any(len(row) >= width for row, _ in _split(lines[-1:], mark)))
    delimiter = next(wide, " ")
    for line in lines:
        yield [cell.strip() for row, _ in _split([line], delimiter, skipinitialspace=True) for cell in row]


def _split(lines: Iterable[str], delimiter: str, **dialect: Any) -> Iterator[tuple[list[str], int]]:
    """Rows, each with the number of its last line. They end at a very long cell, as an unclosed quote makes one."""
    reader = csv.reader(lines, delimiter=delimiter, **dialect)
    with suppress(csv.Error):
        for row in reader:
            yield row, reader.line_num


def _check_quotes(columns: dict[int, pa.ChunkedArray], delimiter: str, body: bytes, name: str) -> list[str]:
    """A stray quote makes one cell of all the rows down to the next."""
    like_a_row = rf"[\r\n]([^\r\n{delimiter}]*[{delimiter}]){{{min(len(columns) - 1, 500)}}}"
    for column in columns.values():
        if (row := pc.index(pc.match_substring_regex(column, like_a_row), True).as_py()) >= 0:
            text = f"{name}, row {row + 1}, has a cell in quotes that runs on over lines that look like rows."
            if body.count(b'"') % 2:
                raise InputError(f"{text} Close the quote, or remove it.")
            return [f"{text} If they are rows, remove the stray quotes."]
    return []


def _layout(raw: bytes, wanted: Sequence[str] | None, name: str, reading: Reading) -> _Layout:
    """Finds the delimiter and the header: those that show most of the wanted names."""
    sample = raw[:SAMPLE_BYTES].decode(errors="ignore")
    if not sample.strip():
        raise InputError(f"{name} is empty. It needs a header row and then the data.")
    lines, readings = io.StringIO(sample, newline="").readlines(), []
    declared = re.match(r'"?sep=(.)"?\s*$', lines[0])  # as Excel has it
    for delimiter in reading.delimiter or (declared[1] if declared and declared[1] in DELIMITERS else DELIMITERS + " "):
        if not (read := list(islice(_split(lines, delimiter), SAMPLE_ROWS))):
            continue
        rows = [row for row, _ in read]
        header_row, shown = names.header_row(rows[:TITLE_ROWS], wanted)
        if reading.header_row:
            header_row, shown = min(reading.header_row, len(rows)) - 1, 0
        start = len("".join(lines[: read[header_row][1]]).encode())
        quoted_names = all(line.startswith('"') for line in lines[read[header_row][1] :][:5])
        header, notes = _evened(rows[header_row], rows[header_row + 1 : header_row + 20], quoted_names, delimiter)
        in_quotes = _quoted_columns(lines[read[header_row][1] :][:QUOTED_ROWS], delimiter, len(header))
        layout = _Layout(delimiter, header, rows[header_row + 1 :], read[header_row][1], start, notes, in_quotes)
        readings.append(((shown, delimiter != " ", len(rows[header_row])), layout))
    if not readings:
        raise InputError(f"Cannot read the header of {name}. Look for an unclosed quote.")
    return max(readings, key=lambda candidate: candidate[0])[1]


def _quoted_columns(lines: list[str], delimiter: str, width: int) -> set[int]:
    """R puts text in quotes and leaves numbers bare. Quotes around everything say nothing."""
    rows = [row for row, _ in _split(lines, delimiter, quoting=csv.QUOTE_NONE) if len(row) == width]
    marks = [
        {cell.startswith('"') for cell in column if cell not in ("", '""', "NA")} for column in zip(*rows, strict=True)
    ]
    return {place for place, mark in enumerate(marks) if mark == {True}} if {False} in marks else set()


def _evened(header: list[str], rows: list[list[str]], in_quotes: bool, delimiter: str) -> tuple[list[str], list[str]]:
    """Rows may have a field more than the header: R's row names at the start, or a delimiter at the end. With notes."""
    widths = {len(row) for row in rows if row}
    if widths == {len(header) - 1} and not header[-1].strip():
        return header[:-1], []
    if widths != {len(header) + 1}:
        return header, []
    firsts, trailing = [row[0] for row in rows if row], not any(row[-1].strip() for row in rows if row)
    counted = all(first.isdecimal() for first in firsts) and all(int(a) < int(b) for a, b in pairwise(firsts))
    # An unquoted decimal comma adds a field too, so between commas only R's own numbering will do.
    named = delimiter != "," and not trailing and len(set(firsts)) == len(firsts)
    if (in_quotes and (counted or named)) or (delimiter == "\t" and counted and not trailing):
        note = "The rows have a field more than the header. The first was taken for R's row names, and left out."
        return ["", *header], [note] * (trailing or not (in_quotes and counted))
    return [*header, ""] if trailing else header, []


def _parsed(body: bytes, layout: _Layout, places: set[int], name: str) -> dict[int, pa.ChunkedArray]:
    keys, ragged, delimiter = [f"f{place}" for place in range(len(layout.header))], list[Any](), layout.delimiter
    if not body.strip():
        return {place: pa.chunked_array([], pa.string()) for place in places}

    def on_ragged_row(row: Any) -> str:
        if not row.text.strip(BLANK):
            return "skip"
        ragged.append(row)
        return "error"

    try:
        table = pa.csv.read_csv(
            pa.BufferReader(body),
            pa.csv.ReadOptions(column_names=keys, use_threads=False),
            pa.csv.ParseOptions(
                delimiter=delimiter,
                newlines_in_values=True,
                invalid_row_handler=on_ragged_row,
                ignore_empty_lines=len(keys) > 1,  # in a single column, an empty line is a missing value
            ),
            pa.csv.ConvertOptions(
                include_columns=[keys[place] for place in places],
                column_types=dict.fromkeys(keys, pa.string()),
                null_values=MAY_BE_LABELS.to_pylist(),
                strings_can_be_null=True,
                quoted_strings_can_be_null=False,
            ),
        )
    except pa.ArrowException as error:
        if not ragged:
            raise InputError(f"Cannot read {name} as CSV ({error}). Look for an unclosed quote.") from None
        row = ragged[0]
        raise InputError(
            f"{name}, row {row.number}, has {row.actual_columns} fields where the header has "
            f"{row.expected_columns}: {quoted(row.text)}. Put text that holds {delimiter!r} in double quotes, "
            f"and remove lines that are not data. If the layout was misread, "
            f"{setting('header_row', 3)}, or likewise delimiter."
        ) from None
    return {place: table[keys[place]] for place in sorted(places)}


def _blank(columns: dict[int, pa.ChunkedArray]) -> np.ndarray:
    empty = (
        pc.equal(pc.utf8_trim_whitespace(column), "").fill_null(False).to_numpy(zero_copy_only=False)
        for column in columns.values()
    )
    return np.logical_and.reduce(list(empty))


def _first_foreign(columns: dict[str, pa.Array]) -> str | None:
    foreign = (column.filter(pc.invert(pc.string_is_ascii(column))) for column in columns.values())
    return next((column[0].as_py() for column in foreign if len(column)), None)
