"""Reads delimited text as people save it. Every column stays text: `columns` types them."""

import codecs
import csv
import io
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from distsens.data.readers import names
from distsens.data.readers.table import Table, in_one_piece
from distsens.errors import InputError, quoted, setting
from distsens.job.schema import Reading

DELIMITERS = ",;\t|"
SAMPLE_BYTES, TITLE_ROWS, SAMPLE_ROWS = 1 << 20, 50, 2000
MARKED = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF16_LE: "utf-16"}
MARKED |= {codecs.BOM_UTF16_BE: "utf-16", codecs.BOM_UTF8: "utf-8"}
WINDOWS = "cp1252"
ENCODING_ADVICE = f"give its encoding: {setting('encoding', 'cp1250')}"


def decoded(raw: bytes, name: str, stated: str | None = None) -> tuple[bytes, bool]:
    """The text as UTF-8, and whether its encoding was a guess."""
    encoding = next((codec for mark, codec in MARKED.items() if raw.startswith(mark)), stated)
    if not encoding and len(start := raw[:200]) > 3:  # UTF-16 with no mark has a zero beside each ASCII letter
        zeros = [start[first::2].count(0) / len(start[first::2]) for first in (0, 1)]
        encoding = None if abs(zeros[0] - zeros[1]) < 0.6 else "utf-16-be" if zeros[0] > zeros[1] else "utf-16-le"
    for codec in [encoding] if encoding else ["utf-8", WINDOWS]:
        try:
            text = raw if raw.isascii() and codec == "utf-8" else raw.decode(codec).encode()
        except UnicodeError as error:
            line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
            loose = raw[:SAMPLE_BYTES].decode(errors="replace")
            if len(re.findall("[^\0-\x7f]", loose)) > 2 * loose.count("\ufffd"):  # it is UTF-8, with a flaw
                raise InputError(
                    f"{name}, line {line}, has a broken character. Mend it, or {ENCODING_ADVICE}."
                ) from None
            continue
        if b"\0" in text[:SAMPLE_BYTES]:
            break
        return text.removeprefix(codecs.BOM_UTF8), codec == WINDOWS and not encoding
    else:
        if b"\0" not in raw[:SAMPLE_BYTES]:
            raise InputError(
                f"{name}, line {line}, is not {encoding or 'UTF-8'} text. Save it as UTF-8, or {ENCODING_ADVICE}."
            )
    raise InputError(f"{name} is not CSV, Parquet, Feather, xlsx or Stata data. Save it as one of those.")


def as_utf8(raw: bytes, name: str) -> bytes:
    return decoded(raw, name)[0]


@dataclass(frozen=True)
class _Layout:
    delimiter: str
    header: list[str]
    sample: list[list[str]]  # the first rows of data
    lines: int  # down to the header's last
    start: int  # the first byte after it
    notes: list[str]


def read_text(raw: bytes, wanted: Sequence[str] | None, name: str, reading: Reading) -> Table:
    raw, guessed = decoded(raw, name, reading.encoding)
    layout = _layout(raw, wanted, name, reading)
    advice = f" If its names look garbled, {ENCODING_ADVICE}." * guessed
    places = names.positions(layout.header, wanted, name, advice)
    body = raw[layout.start :].rstrip(b"\r\n\x1a") + b"\n"
    found = _parsed(body, layout, {*places.values(), 0}, name)
    whole = len(found[0]) == body.count(b"\n")
    notes = list(layout.notes)
    if _blank(found).any() or (not whole and b'"' in body):
        every = _parsed(body, layout, set(range(len(layout.header))), name)
        notes += _check_quotes(every, layout.delimiter, body, name)
        blank = _blank(every) & (len(layout.header) > 1)  # only a row with nothing in any column is no row
        found, whole = {at: column.filter(~blank) for at, column in found.items()}, whole and not blank.any()
    rows = [row for row in layout.sample if len(row) == len(layout.header)]
    unused = [pa.array(cells) for at, cells in enumerate(zip(*rows, strict=True)) if at not in places.values()]
    columns = {column: in_one_piece(found[at], column) for column, at in places.items()}
    notes += totals_notes([cell for column in found.values() for cell in column[-3:].to_pylist()], name)
    if guessed and (word := _first_foreign(columns)):
        notes.append(
            f"{name} is not UTF-8, and was read as Windows-1252. If {quoted(word)} looks wrong, {ENCODING_ADVICE}."
        )
    return Table(name, columns, layout.lines + 1 if whole else None, notes, layout.delimiter, unused)


def totals_notes(last_cells: Sequence[Any], name: str) -> list[str]:
    totals = any(re.fullmatch(r"(?i)\s*(grand )?(totals?|sum|summe|gesamt):?\s*", str(cell)) for cell in last_cells)
    return [f"A row at the end of {name} looks like totals. If it is not an observation, remove it."] * totals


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
        reader = csv.reader(lines, delimiter=delimiter)
        read = []
        with suppress(csv.Error):  # at a very long cell; the rows before it will do
            for row in islice(reader, SAMPLE_ROWS):
                read.append((row, reader.line_num))
        if not read:
            continue
        rows = [row for row, _ in read]
        at, shown = names.header_row(rows[:TITLE_ROWS], wanted)
        if reading.header_row:
            at, shown = min(reading.header_row, len(rows)) - 1, 0
        start = len("".join(lines[: read[at][1]]).encode())
        quoted_names = all(line.startswith('"') for line in lines[read[at][1] :][:5])
        header, notes = _evened(rows[at], rows[at + 1 : at + 20], quoted_names, delimiter)
        layout = _Layout(delimiter, header, rows[at + 1 :], read[at][1], start, notes)
        readings.append(((shown, delimiter != " ", len(rows[at])), layout))
    if not readings:
        raise InputError(f"Cannot read the header of {name}. Look for an unclosed quote.")
    return max(readings, key=lambda candidate: candidate[0])[1]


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
    keys, ragged, delimiter = [f"f{at}" for at in range(len(layout.header))], list[Any](), layout.delimiter
    if not body.strip():
        return {at: pa.chunked_array([], pa.string()) for at in places}

    def on_ragged_row(row: Any) -> str:
        if not row.text.strip(DELIMITERS + " \x1a"):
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
                include_columns=[keys[at] for at in places], column_types=dict.fromkeys(keys, pa.string())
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
    return {at: table[keys[at]] for at in sorted(places)}


def _blank(columns: dict[int, pa.ChunkedArray]) -> np.ndarray:
    empty = (
        pc.equal(pc.utf8_trim_whitespace(column), "").to_numpy(zero_copy_only=False) for column in columns.values()
    )
    return np.logical_and.reduce(list(empty))


def _first_foreign(columns: dict[str, pa.Array]) -> str | None:
    foreign = (column.filter(pc.invert(pc.string_is_ascii(column))) for column in columns.values())
    return next((column[0].as_py() for column in foreign if len(column)), None)
