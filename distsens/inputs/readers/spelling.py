"""Rewrites the numbers in columns of text as 1234.5, whatever their decimal mark and thousands separator."""

from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from distsens.errors import InputError, quoted, setting
from distsens.inputs.labels import MISSING, PLAIN_NUMBER
from distsens.inputs.readers.table import Table

OTHER = {".": ",", ",": "."}
NUMERIC = r"^[-+−]?[.,]?\d[\d.,'’\pZ]*([eE][-+]?\d+)?$"


def _form(mark: str) -> str:
    # The second grouping is India's.
    grouped = rf"[1-9]\d{{0,2}}([{OTHER[mark]}'’\pZ]\d{{3}})+" + r"|[1-9]\d?(,\d\d)+,\d{3}" * (mark == ".")
    return rf"^[-+−]?(({grouped}|\d+)([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?$"


def respelled(table: Table, stated: str | None) -> Table:
    """A column's values settle its decimal mark if they can."""
    if not table.delimiter:
        return table
    texts = {name: pc.utf8_trim_whitespace(text) for name, text in table.columns.items() if name not in table.labels}
    columns, notes = dict(table.columns), list(table.notes)
    if stated == "," or (not stated and (table.delimiter != "," or table.numeric_cells)):
        columns |= {name: _with_decimal_points(columns[name]) for name in table.labels & columns.keys()}
    for name, text in texts.items():
        if table.delimiter == "," and stated != "," and not _any(text, r"\d[,'’\pZ]\d|−"):
            continue
        marks = _marks(numbers := _numbers(text.unique())) & set(stated or OTHER)
        if len(marks) == 2 and _any(numbers, "[.,]"):
            mark, note = _from_the_rest(table, name, numbers, list(texts.values()))
            marks, notes = {mark}, notes + note
        if marks and ((mark := max(marks)) == "," or not _all(numbers, PLAIN_NUMBER)):
            plain = pc.replace_substring_regex(text, rf"[{OTHER[mark]}'’\pZ]", "")
            plain = pc.replace_substring(pc.replace_substring(plain, ",", "."), "−", "-")
            columns[name] = pc.if_else(pc.match_substring_regex(text, _form(mark)), plain, text)
    return replace(table, columns=columns, notes=notes)


def _with_decimal_points(labels: pa.Array) -> pa.Array:
    """Labels such as 7,0 and 0,5 are numbers with a decimal comma, unless they could be thousands or other codes."""
    if not pc.any(pc.match_substring(labels, ",")).as_py():
        return labels
    distinct = pc.utf8_trim_whitespace(labels.unique())
    distinct = distinct.filter(pc.invert(pc.is_in(distinct, MISSING)))
    if _all(distinct, r"^-?\d+(,\d+)?([eE][-+]\d+)?$") and not _all(distinct, _form(".")):
        return pc.replace_substring(labels, ",", ".")
    return labels


def _from_the_rest(table: Table, name: str, numbers: pa.Array, used: list[pa.Array]) -> tuple[str, list[str]]:
    """The decimal mark of a column such as 1,500 and 950, judged by the other columns; and any note.

    Columns that the model does not use may be codes, and count for less.
    """
    example = numbers.filter(pc.match_substring_regex(numbers, "[.,]"))[0].as_py()
    mark, shown = "," if "," in example else ".", _shown(used)
    as_decimal, as_thousands = example.replace(",", "."), example.replace(mark, "")
    start, fix = f"In {table.name}, column {quoted(name)} holds {quoted(example)}", setting("decimal", mark)
    if shown == {OTHER[mark]}:
        return OTHER[mark], [
            f"{start}, which was read as {as_thousands}, by the other columns. If that is wrong, {fix}."
        ]
    if (shown := shown or _shown(table.unused)) == {mark}:
        return mark, []
    if mark == "." and table.delimiter != ";":
        if not shown and _all(numbers, r"\."):
            return mark, []
        return mark, [f"{start}, which was read as a decimal. If it is thousands, {setting('decimal', ',')}."]
    raise InputError(
        f"{start}, which could be {as_decimal} or {as_thousands}, and the model's other columns do not say which. "
        f'Give the decimal mark, "." or ",": {fix}.'
    )


def _shown(columns: list[pa.Array]) -> set[str]:
    """The decimal marks that some column can only be read with."""
    possible = (_marks(_numbers(pc.utf8_trim_whitespace(column.unique()))) for column in columns)
    return set().union(*(marks for marks in possible if len(marks) == 1))


def _numbers(text: pa.Array) -> pa.Array:
    """The entries that look like numbers; none, in a column that is mostly words."""
    numbers = text.filter(pc.match_substring_regex(text, NUMERIC))
    words = pc.sum(pc.match_substring_regex(text, r"\pL{5}")).as_py() or 0
    return numbers if len(numbers) >= words else numbers[:0]


def _marks(numbers: pa.Array) -> set[str]:
    """The decimal marks under which they all make sense."""
    return {mark for mark in OTHER if len(numbers) and _all(numbers, _form(mark))}


def _any(text: pa.Array, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(text, pattern)).as_py())


def _all(text: pa.Array, pattern: str) -> bool:
    return bool(pc.all(pc.match_substring_regex(text, pattern)).as_py())
