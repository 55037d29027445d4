"""Finds the columns that a model names among those of a table."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from distsens.errors import InputError, listed, quoted, suggestion


def folded(name: str) -> str:
    """Without what people vary: letter case, spacing, and R's dots or underscores for spaces."""
    return re.sub(r"[\s._]+", " ", unicodedata.normalize("NFKC", name).casefold()).strip(' "').removeprefix("# ")


def positions(header: Sequence[Any], wanted: Sequence[str] | None, table: str, advice: str = "") -> dict[str, int]:
    """An exact match wins. With nothing wanted, it gives every column that has a name."""
    names = [str(column).strip() for column in header]
    wanted = [name for name in names if name] if wanted is None else wanted
    by_name: dict[str, int] = {}
    for name in wanted:
        matches = [position for position, column in enumerate(names) if column == name]
        matches = matches or [
            position for position, column in enumerate(names) if folded(column) == folded(name) and column not in wanted
        ]
        if not matches or (matches[0] in by_name.values() and name not in by_name):
            known = [column for column in names if column]
            raise InputError(
                f"The model uses {quoted(name)}, but {table} has no such column. {suggestion(name, known)}{advice}"
            )
        if len(matches) > 1:
            alike = dict.fromkeys(names[position] for position in matches)
            raise InputError(f"There are two columns named {listed(alike)} in {table}. Rename one.")
        by_name[name] = matches[0]
    return by_name


def header_row(rows: Sequence[Sequence[str]], wanted: Sequence[str] | None) -> tuple[int, int]:
    """Where the names stand among a file's first rows, below any title; and how many of the wanted ones are there."""
    keys = {folded(name) for name in wanted or ()}
    shown = [len(keys & {folded(cell) for cell in row}) for row in rows]
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    # A title has far fewer cells than the rows of data. Names may lack one or two, as over R's row names.
    usual = sorted(filled)[len(filled) * 3 // 4]
    wide = [
        count > usual / 2 or (count == 1 and usual == 2 and len(row) > 1 and not row[0])
        for count, row in zip(filled, rows, strict=True)
    ]
    worded = [not any(re.fullmatch(r"[-+\d.,\s]*\d\s*", cell) for cell in row) for row in rows]
    worded = [
        is_worded and count >= usual - 1 and position < 10
        for position, (is_worded, count) in enumerate(zip(worded, filled, strict=True))
    ]
    best = max(range(len(rows)), key=lambda row: (shown[row], wide[row] and worded[row], wide[row], -row))
    return best, shown[best]
