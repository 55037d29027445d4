"""Gives columns their types: numbers or factors, without the rows that have a missing value."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsens.data.table import Table
from distsens.errors import InputError, quoted

MISSING = pa.array(["", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null"])
NUMBER = r"(?i)^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)$"
# 1,5 and $1 200 and (3%) were meant as numbers, and must not pass for the levels of a factor.
DRESSED_NUMBER = r"^[-+−(\p{Sc}\pZ']*[.,]?\d[\d.,'’\pZ]*([eE][+-]?\d+)?[-%)\p{Sc}\pZ]*$"


@dataclass(frozen=True)
class Factor:
    codes: np.ndarray
    levels: tuple[str, ...]


class Columns:
    """The complete rows of a table."""

    def __init__(self, table: Table) -> None:
        cleaned = {name: _with_nulls(array, name) for name, array in table.columns.items()}
        missing = {name: array.is_null().to_numpy(zero_copy_only=False) for name, array in cleaned.items()}
        complete = ~np.logical_or.reduce(list(missing.values()))
        self.missing = {name: int(mask.sum()) for name, mask in missing.items() if mask.any()}
        self.rows = np.flatnonzero(complete)
        self.dropped = len(complete) - len(self.rows)
        self.lookalikes: dict[str, tuple[str, str]] = {}  # filled as columns are read as factors
        self._table = table
        self._arrays = {name: array.filter(complete) for name, array in cleaned.items()}
        if not len(self.rows):
            cause = "has no rows"
            if self.missing:
                cause = f"has no complete row: {quoted(max(self.missing, key=self.missing.__getitem__))} "
                cause += "is missing most often"
            raise InputError(f"Nothing to fit: {table.name} {cause}. Check the data and the formula.")

    def place(self, row: int) -> str:
        return self._table.place(int(self.rows[row]))

    def factor(self, name: str) -> Factor:
        factor = as_factor(self._arrays[name])
        if pair := _lookalikes(factor.levels):
            self.lookalikes[name] = pair
        return factor

    def numbers(self, name: str, advice: str = "") -> np.ndarray:
        array = self._arrays[name]
        if not (_is_number(array.type) or pa.types.is_string(array.type)):
            array = array.cast(pa.string())
        try:
            return array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            row = int(np.argmin(_matches(array, NUMBER)))
        raise InputError(
            f"In {self.place(row)}, column {quoted(name)} holds {quoted(array[row].as_py())}, which is not a "
            f"number. Write numbers as 1234.5, and leave a missing one empty{advice}."
        )

    def value(self, name: str) -> np.ndarray | Factor:
        """Numbers if the column was meant as numbers, which is so when at least half of it looks like them."""
        array = self._arrays[name]
        numeric = _is_number(array.type)
        if pa.types.is_string(array.type):
            sample = array.take(np.linspace(0, len(array) - 1, min(len(array), 10_000), dtype=int))
            numeric = np.mean(_matches(sample, NUMBER) | _matches(sample, DRESSED_NUMBER)) >= 0.5
        if numeric:
            return self.numbers(name, f"; or, if the column holds categories, use factor({name})")
        return self.factor(name)


def as_factor(array: pa.Array) -> Factor:
    """Levels keep the order of a categorical column. Others are sorted, as numbers if all are numbers."""
    ordered = pa.types.is_dictionary(array.type)
    encoded = array if ordered else array.dictionary_encode()
    used, codes = np.unique(encoded.indices.to_numpy(), return_inverse=True)
    labels = encoded.dictionary.take(used).cast(pa.string())
    order = np.arange(len(labels))
    if not ordered:
        keys = {"text": labels}
        if _matches(labels, NUMBER).all():
            keys = {"number": labels.cast(pa.float64()), **keys}
        order = pc.sort_indices(pa.table(keys), [(key, "ascending") for key in keys]).to_numpy()
    return Factor(np.argsort(order)[codes], tuple(labels.take(order).to_pylist()))


def crossed(factors: Sequence[Factor]) -> Factor:
    """One level for each combination that occurs."""
    if len(factors) == 1:
        return factors[0]
    used, codes = np.unique(np.column_stack([f.codes for f in factors]), axis=0, return_inverse=True)
    labels = (":".join(f.levels[code] for f, code in zip(factors, row, strict=True)) for row in used)
    return Factor(codes.ravel(), tuple(labels))


def _lookalikes(levels: Sequence[str]) -> tuple[str, str] | None:
    """Two levels that differ only as a slip of typing would: in case, spacing, encoding or a full stop."""
    seen: dict[str, str] = {}
    for level in levels:
        folded = " ".join(unicodedata.normalize("NFKC", level).casefold().split()).rstrip(".")
        if seen.setdefault(folded, level) != level:
            return seen[folded], level
    return None


def _is_number(kind: pa.DataType) -> bool:
    tests = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    return any(test(kind) for test in tests)


def _matches(array: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(array, pattern).to_numpy(zero_copy_only=False)


def _with_nulls(array: pa.Array, name: str) -> pa.Array:
    """Every spelling of a missing value made null, and text trimmed."""
    if pa.types.is_floating(array.type):
        array = array.cast(pa.float64())
        return pc.if_else(pc.is_nan(array), None, array)
    if _is_number(array.type) or pa.types.is_dictionary(array.type):
        return array
    try:
        text = pc.utf8_trim_whitespace(array.cast(pa.string()))
    except pa.ArrowException:
        raise InputError(f"Column {quoted(name)} holds {array.type}. Convert it to numbers or text.") from None
    return pc.if_else(pc.is_in(text, MISSING), None, text)
