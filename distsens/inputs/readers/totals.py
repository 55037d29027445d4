"""Leaves out the rows of totals that a spreadsheet has under its data."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsens.errors import quoted
from distsens.inputs.labels import PLAIN_NUMBER
from distsens.inputs.readers.table import Table

SUMMARY = re.compile(
    r"(?i)\W*((grand|overall|column) )?(total(s|e|es)?|totaal|sum|summe?|suma|(ins)?gesamt(summe|ergebnis)?|all|overall"
    r"|mean|average|avg|mittelwert|moyenne)\W*(\(.*\)|général|general)?"
)
LAST_ROWS = 3  # that may hold totals, means and the like
SINGLE = 1e-7  # the relative error of single precision
MOST_CHANCE = 1e-4  # that an observation with no such word would match the sums so well


def summary_words(rows: Sequence[Sequence[Any]], occurrences: Callable[[str], int]) -> list[str | None]:
    """Each row's word such as Total, if it has one that no other row has."""
    words = ([cell for cell in row if isinstance(cell, str) and SUMMARY.fullmatch(cell)] for row in rows)
    return [next((word for word in of_row if occurrences(word) <= of_row.count(word)), None) for of_row in words]


def without_totals(table: Table) -> Table:
    """A row is one of totals if its numbers show that. A word alone does not, since a firm may be called Total."""
    count = min(map(len, table.columns.values()), default=0)
    columns = [column for column in table.columns.values() if _may_hold_numbers(column.type)]
    numbers = [_numbers(column) for column in columns if np.isfinite(_numbers(column[-LAST_ROWS:])).any()]
    last_rows = list(zip(*(column[-LAST_ROWS:].to_pylist() for column in columns), strict=True))
    words = table.last_words or summary_words(last_rows, lambda word: sum(_count(word, column) for column in columns))
    word_of = dict(enumerate(words, count - len(words)))
    totals: list[int] = []
    notes = list(table.notes)
    for row in range(max(count - LAST_ROWS, 2), count):
        above = [values[: min(totals, default=row)] for values in numbers]
        pairs = [(values[row], rest[np.isfinite(rest)]) for values, rest in zip(numbers, above, strict=True)]
        if _are_totals(pairs, word := word_of.get(row)):
            totals.append(row)
            notes.append(f"Left out {table.place(row)}, which sums up the rows above it.")
        elif re.search(r"(?i)total|sum|gesamt", word or ""):
            notes.append(
                f"In {table.place(row)}, {quoted(word)} looks like totals, but the numbers are not the sums of those "
                "above. If that row is not an observation, remove it."
            )
    if not totals:
        return replace(table, notes=notes)
    kept = np.delete(np.arange(count), totals)
    return replace(table, columns={name: column.take(kept) for name, column in table.columns.items()}, notes=notes)


def _are_totals(pairs: list[tuple[float, np.ndarray]], word: str | None) -> bool:
    """Each pair is a number of the row, and the numbers above it."""
    filled = [(last, above) for last, above in pairs if np.isfinite(last) and np.count_nonzero(above) > 1]
    sums = [(last, above) for last, above in filled if _is_rounded(last, above.sum(), above)]
    if not word:
        return 2 * len(sums) >= len(filled) and bool(np.prod([_chance(*pair) for pair in sums]) < MOST_CHANCE)
    are_means = [_is_rounded(last, above.mean(), above[:0]) for last, above in filled if np.ptp(above)]
    return bool(sums) or 2 * sum(are_means) > len(are_means)


def _is_rounded(shown: float, exact: float, terms: np.ndarray) -> bool:
    """Whether a number is this sum of terms, or this mean, as a table would show it."""
    return abs(shown - exact) <= _rounding(np.append(terms[:1000], shown), len(terms)) + SINGLE * abs(exact)


def _rounding(values: np.ndarray, terms: int) -> float:
    """A spreadsheet adds up the digits that it does not show. Whole numbers are taken to be exact."""
    digits = next((count for count in range(10) if np.allclose(values.round(count), values, SINGLE, 1e-12)), 10)
    return 0.0 if digits == 0 else 10.0**-digits * max(0.5, np.sqrt(terms))


def _chance(last: float, above: np.ndarray) -> float:
    """Roughly the probability that another value of this column would pass for its sum."""
    distinct = np.unique(np.append(above, last))
    if np.count_nonzero(above) < 3 or last == 0:
        return 1.0
    gaps = np.diff(distinct)
    step = gaps[gaps > SINGLE * np.abs(distinct).max()].min(initial=abs(last))  # of a grid that the values may lie on
    window = max(step, 2 * _rounding(distinct[:1000], len(above)))
    is_largest = abs(last) > np.abs(above).max()
    spread = max(abs(last), above.std() * np.sqrt(len(above)))
    return min(1.0, window / spread / (len(above) if is_largest else 1))


def _may_hold_numbers(kind: pa.DataType) -> bool:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_dictionary)
    return any(test(kind) for test in tests) or kind in (pa.string(), pa.large_string())


def _count(word: str, column: pa.Array) -> int:
    return pc.equal(column.cast(pa.string()), word).true_count


def _numbers(column: pa.Array) -> np.ndarray:
    """The column as numbers, with NaN for any other entry."""
    with suppress(pa.ArrowException):
        return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
    text = pc.utf8_trim_whitespace(column.cast(pa.string()))
    column = pc.if_else(pc.match_substring_regex(text, PLAIN_NUMBER), text, None)
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
