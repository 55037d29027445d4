"""Rewrites the numbers in columns of text as 1234.5, whatever their decimal mark and thousands separator."""

from collections.abc import Callable, Iterable

import pyarrow as pa
import pyarrow.compute as pc

from distsens.errors import InputError, quoted, setting

OTHER = {".": ",", ",": "."}
PLAIN = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
NUMERIC = r"^[-+−]?[.,]?\d[\d.,'’\pZ]*([eE][-+]?\d+)?$"


def _form(mark: str) -> str:
    # The second grouping is India's.
    grouped = rf"[1-9]\d{{0,2}}([{OTHER[mark]}'’\pZ]\d{{3}})+" + r"|[1-9]\d?(,\d\d)+,\d{3}" * (mark == ".")
    return rf"^[-+−]?(({grouped}|\d+)([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?$"


def respelled(
    columns: dict[str, pa.Array],
    stated: str | None,
    delimiter: str,
    others: Callable[[], Iterable[pa.Array]],
    name: str,
) -> dict[str, pa.Array]:
    """A column's own values settle its decimal mark if they can, and else those of the file's `others`."""
    found = dict(columns)
    for column, text in columns.items():
        text = pc.utf8_trim_whitespace(text)
        if not (stated == "," or delimiter != "," or _any(text, "[^-+.0-9eE]")):
            continue
        numbers = _numbers(text.unique())
        if not (marks := _marks(numbers)):
            continue
        if stated:
            marks &= {stated}
        elif len(marks) == 2 and _any(numbers, "[.,]"):
            shown = [own for other in others() if len(own := _marks(_numbers(pc.utf8_trim_whitespace(other)))) == 1]
            marks = set().union(*shown) or marks
            if len(marks) == 2:
                marks = {_by_custom(numbers, delimiter, column, name)}
        if marks and ((mark := max(marks)) == "," or not _all(numbers, PLAIN)):
            plain = pc.replace_substring_regex(text, rf"[{OTHER[mark]}'’\pZ]", "")
            plain = pc.replace_substring(pc.replace_substring(plain, ",", "."), "−", "-")
            found[column] = pc.if_else(pc.match_substring_regex(text, _form(mark)), plain, text)
    return found


def _numbers(text: pa.Array) -> pa.Array:
    """The entries that look like numbers; none, in a column that is mostly words."""
    numbers = text.filter(pc.match_substring_regex(text, NUMERIC))
    words = pc.sum(pc.match_substring_regex(text, r"\pL{5}")).as_py() or 0
    return numbers if len(numbers) >= words else numbers[:0]


def _marks(numbers: pa.Array) -> set[str]:
    """The decimal marks under which they all make sense."""
    marks = {mark for mark in OTHER if len(numbers) and _all(numbers, _form(mark))}
    if len(marks) == 2 and _any(numbers, r"^[-+−]?\d{4,}$"):  # so thousands are not separated here
        return {mark for mark in OTHER if _any(numbers, f"[{mark}]")} or marks
    return marks


def _by_custom(numbers: pa.Array, delimiter: str, column: str, name: str) -> str:
    points = not _any(numbers, ",")
    if points and (delimiter == "," or (delimiter != ";" and _all(numbers, r"\."))):
        return "."
    example = numbers.filter(pc.match_substring_regex(numbers, "[.,]"))[0].as_py()
    readings = example.replace(",", "."), example.replace(",", "").replace(".", "")
    raise InputError(
        f"In {name}, column {quoted(column)} holds {quoted(example)}, which could be {readings[0]} or {readings[1]}, "
        f'and no other value says which. Give the decimal mark, "." or ",": {setting("decimal", ",")}.'
    )


def _any(text: pa.Array, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(text, pattern)).as_py())


def _all(text: pa.Array, pattern: str) -> bool:
    return bool(pc.all(pc.match_substring_regex(text, pattern)).as_py())
