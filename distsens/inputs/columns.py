"""Gives columns their types: numbers or factors, without the rows that have a missing value."""

import copy
import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsens.errors import InputError, quoted
from distsens.inputs.cleaning import cleaned, is_number, matches
from distsens.inputs.dates import ANY_DATE, days_since_1970
from distsens.inputs.labels import (
    DRESSED_NUMBER,
    LEADING_ZERO,
    MAY_BE_LABELS,
    NO_AND_YES,
    NUMBER,
    find_labels,
    first_guessed_date,
    first_serial_date,
    lookalikes,
    serial_day,
    sort_order,
    spelled_alike,
)
from distsens.inputs.readers.table import STORED_MARK, Moments, Table
from distsens.inputs.stored_design import Entry, StoredDesign

SAMPLE = 10_000  # rows that are enough to tell what a column holds
DATE = r"^\d{4}-\d\d-\d\d([ T]\d|$)"


@dataclass(frozen=True)
class Factor:
    codes: np.ndarray
    levels: tuple[str, ...]

    def positions(self, labels: Iterable[object]) -> np.ndarray:
        """The position of each label among the levels, however it is spelled; or -1 if it is not one of them."""
        return find_labels(labels, self.levels)


class Columns:
    """The complete rows of a table."""

    def __init__(
        self,
        table: Table,
        *,
        may_lack: Sequence[str] = (),
        fitted: "Columns | None" = None,
    ) -> None:
        """No row is dropped for a gap in `may_lack`. New rows name those that were `fitted`."""
        self.fitted: Columns = fitted.fitted if fitted else self
        self.remarks: list[str] = []  # further notes, from whatever reads the columns
        self.design: StoredDesign = fitted.design if fitted else table.design.copy()
        is_clean = table.is_stored and table.design.is_from_run
        as_fitted = fitted.fitted._arrays if fitted else {}
        arrays = {
            name: array if is_clean else cleaned(table, name, as_fitted.get(name))
            for name, array in table.columns.items()
        }
        missing = {name: array.is_null().to_numpy(zero_copy_only=False) for name, array in arrays.items()}
        missing = {name: mask & (name not in may_lack) for name, mask in missing.items()}
        complete = ~np.logical_or.reduce(list(missing.values()))
        counted = slice(len(complete) - table.borrowed)
        self.missing = {name: int(mask[counted].sum()) for name, mask in missing.items() if mask[counted].any()}
        self.rows = np.flatnonzero(complete)
        self.dropped, self.borrowed = int(np.sum(~complete[counted])), int(complete[counted.stop :].sum())
        self._lookalikes: dict[str, tuple[str, str]] = {}  # filled as columns are read as factors
        self._table = table
        is_whole = len(self.rows) == len(complete)  # and then nothing is copied
        self._arrays: dict[str, pa.Array] = {
            name: array if is_whole else array.filter(complete) for name, array in arrays.items()
        }
        if not len(self.rows):
            cause = "has no rows"
            if self.missing:
                cause = f"has no complete row: {quoted(max(self.missing, key=self.missing.__getitem__))} "
                cause += "is missing most often"
            raise InputError(f"Nothing to fit: {table.name} {cause}. Check the data and the formula.")

    @property
    def notes(self) -> list[str]:
        notes = self._table.notes + [
            f"In column {quoted(name)}, {first!a} and {second!a} look alike but count as different. "
            "If they are the same, spell them the same."
            for name, (first, second) in self._lookalikes.items()
        ]
        return list(dict.fromkeys(notes + dropped_notes(self.dropped, self.missing, len(self.rows)) + self.remarks))

    def fingerprint(self) -> str:
        """A hash of the complete rows as they were given, in their order."""
        digest = hashlib.sha256()
        for name, array in sorted(self._arrays.items()):
            text = pc.binary_join_element_wise(
                array.cast(pa.string()).fill_null("").cast(pa.large_string()),
                pa.scalar("", pa.large_string()),
                pa.scalar("\0", pa.large_string()),
            )
            digest.update(name.encode() + b"\0")
            digest.update(text.buffers()[2][: pc.sum(pc.binary_length(text)).as_py()])
        return digest.hexdigest()

    def complete_rows(self) -> pa.Table:
        """The rows as a run stores them. Read again, they give the same numbers, levels and units."""
        return pa.table(self._arrays, metadata=STORED_MARK)

    def repeated(self, times: int) -> "Columns":
        """With each row so many times in a run. Its `fitted` are still the rows as they were."""
        other, positions = copy.copy(self), np.arange(len(self.rows)).repeat(times)
        other.rows = self.rows[positions]
        other.borrowed = times * self.borrowed
        other._arrays = {name: array.take(positions) for name, array in self._arrays.items()}
        return other

    def without(self, is_dropped: np.ndarray) -> "Columns":
        """Less some of its rows, which are of no use without those that have a missing value."""
        if is_dropped.all():
            raise InputError(
                f"Nothing to fit: no task in {self._table.name} is complete enough, and "
                f"{quoted(max(self.missing, key=self.missing.__getitem__))} is missing most often. Fill it in."
            )
        other = copy.copy(self)
        other.fitted = other if self.fitted is self else self.fitted
        other.rows = self.rows[~is_dropped]
        unborrowed = len(self.rows) - self.borrowed
        other.dropped = self.dropped + int(is_dropped[:unborrowed].sum())
        other.borrowed = self.borrowed - int(is_dropped[unborrowed:].sum())
        other._arrays = {name: array.filter(~is_dropped) for name, array in self._arrays.items()}
        return other

    def without_borrowed(self) -> "Columns":
        """A shard's rows alone. Its `fitted` still have the borrowed ones, and so every level."""
        other, count = copy.copy(self), len(self.rows) - self.borrowed
        other.rows, other.borrowed = self.rows[:count], 0
        other._arrays = {name: array[:count] for name, array in self._arrays.items()}
        return other

    def kept_apart(self, sets: Factor) -> Factor:
        """The same sets of rows, except that a borrowed row is never in one with a shard's own."""
        if not self.borrowed:
            return sets
        is_borrowed = np.arange(len(self.rows)) >= len(self.rows) - self.borrowed
        used, codes = np.unique(sets.codes + len(sets.levels) * is_borrowed, return_inverse=True)
        return Factor(codes, tuple(sets.levels[code % len(sets.levels)] for code in used.tolist()))

    def of_parts(self, function: Callable[["Columns"], Any]) -> list[Any]:
        """The function's value for each part of the whole table, which is these rows unless they stand for shards."""
        return self._table.of_shards(function, self.design) if self._table.of_shards else [function(self)]

    def moments(self, key: str, matrix_of: Callable[["Columns"], np.ndarray]) -> list[Moments]:
        """Those of each column of a matrix, in the whole table. A shard may have been told them."""
        if key in self._table.moments:
            return [self._table.moments[key]]
        by_part = self.of_parts(lambda rows: list(map(Moments.of, matrix_of(rows).T)))
        return list(map(Moments.merged, zip(*by_part, strict=True)))

    @property
    def positions(self) -> np.ndarray:
        """Where these rows are in the whole table."""
        return self.rows if self._table.positions is None else self._table.positions[self.rows]

    def has_order(self, name: str) -> bool:
        """Whether it is a categorical column that is marked as ordered, or whose levels someone has arranged."""
        if not pa.types.is_dictionary((array := self._arrays[name]).type):
            return False
        levels = array.dictionary.cast(pa.string())
        as_they_come = array.indices.unique().to_numpy()  # Arrow's own encoding lists them so
        is_accident = np.all(np.diff(np.asarray(sort_order(levels))) > 0) or np.all(np.diff(as_they_come) > 0)
        return array.type.ordered or not is_accident

    def place(self, row: int) -> str:
        return self._table.place(int(self.rows[row]))

    def factor(self, name: str) -> Factor:
        """The column as labels. In new rows, a label that the fit saw is spelled as it was there."""
        array = self._arrays[name]
        if self.fitted is not self and name in self.fitted._arrays:
            factor = _factor(array, lambda labels: self._spelled_as_fitted(name, labels))
        else:
            factor = self._fitted_factor(name) if self.fitted is self else as_factor(array)
        if pair := lookalikes(factor.levels):
            self._lookalikes[name] = pair
        if self.fitted is self and (marks := set(MAY_BE_LABELS.to_pylist()).intersection(factor.levels)):
            self.remarks.append(
                f"Column {quoted(name)} has the text {quoted(min(marks))}, which is taken as a label. If it stands "
                "for a missing value, list it in [data] missing."
            )
        self._remark_on_serials(name, factor.levels)
        if pa.types.is_floating(array.type) and 2**53 < np.abs(array.to_numpy(zero_copy_only=False)).max() < np.inf:
            self.remarks.append(
                f"Column {quoted(name)} holds labels too long for floating point, so some may have become one. "
                "Give them as integers or text."
            )
        return factor

    def _fitted_factor(self, name: str) -> Factor:
        """A stored run's levels keep their spelling and their order, also in a refit to fewer rows."""
        held = self.design.entries.get(("levels", name), Entry()).labels
        if held and self.design.is_from_run:
            as_written = factor_as_written(self._arrays[name])
            if (positions := find_labels(as_written.levels, held)).min() >= 0:
                used, codes = np.unique(positions, return_inverse=True)
                return Factor(codes[as_written.codes], tuple(held[position] for position in used.tolist()))
        factor = as_factor(self._arrays[name])
        if len(factor.levels) > len(held):
            self.design.entries["levels", name] = Entry(factor.levels)
        return factor

    def _remark_on_serials(self, name: str, labels: Sequence[str]) -> None:
        if serial := first_serial_date(name, labels):
            self.remarks.append(
                f"Column {quoted(name)} has {serial}, which may be a spreadsheet's number for the date "
                f"{serial_day(serial)}. If it is, write dates like 2020-12-31."
            )

    def _spelled_as_fitted(self, name: str, labels: list[str]) -> list[str]:
        fitted = self.fitted.factor(name)
        positions = fitted.positions(labels)
        respelled = [
            (label, fitted.levels[position]) for label, position in zip(labels, positions, strict=True) if position >= 0
        ]
        if guess := first_guessed_date(respelled, labels):
            self.remarks.append(
                f"In column {quoted(name)}, {quoted(guess[0])} was taken for {quoted(guess[1])}. If the day and "
                "month are the other way round, write dates like 2020-12-31."
            )
        if np.all(positions >= 0):
            return [level for _, level in respelled]
        # The fitted levels show what kind of column this is, and so whether a new 3E5 is a number or a code.
        standard = spelled_alike([*labels, *fitted.levels])
        return [
            fitted.levels[position] if position >= 0 else new
            for position, new in zip(positions, standard, strict=False)
        ]

    def numbers(self, name: str, advice: str = "") -> np.ndarray:
        array = self._arrays[name]
        if not is_number(array.type):
            array = array.cast(pa.string())
        try:
            values = array.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        except pa.ArrowInvalid:
            row = int(np.argmin(matches(array, NUMBER)))
        else:
            if self.fitted is self and not is_number(array.type):
                self._remark_on_digits(name, array)
            return values
        if self.holds_answers(name):
            return pc.index_in(pc.utf8_lower(array), NO_AND_YES).to_numpy() % 2.0
        if len(levels := array.unique()) == 2 and not matches(levels, NUMBER).any() and not advice:
            advice = f"; or, for one of two outcomes, write I({name} == {quoted(levels[1].as_py())})"
        if (are_dates := matches(array.fill_null(""), ANY_DATE))[row] and are_dates.mean() >= 0.5:
            if not are_dates[row := int(np.argmin(are_dates))]:
                raise InputError(
                    f"In {self.place(row)}, column {quoted(name)} holds {quoted(array[row].as_py())} among dates. "
                    "Write it like 2020-12-31, or leave it empty."
                )
            raise InputError(
                f"Column {quoted(name)} holds dates. Use as.numeric({name}) for a trend a day, or factor({name}) "
                "for an effect of each."
            )
        raise InputError(
            f"In {self.place(row)}, column {quoted(name)} holds {quoted(array[row].as_py())}, which is not a "
            f"number. Write numbers as 1234.5, and leave a missing one empty or list it in [data] missing{advice}."
        )

    def _remark_on_digits(self, name: str, text: pa.Array) -> None:
        """Digits are read as numbers, which is worth a note where they may have been meant as codes."""
        if name in self._table.text:
            example = text[0].as_py()
        elif len(codes := (start := text[:SAMPLE]).filter(matches(start, LEADING_ZERO))):
            example = codes[0].as_py()
        else:
            return
        self.remarks.append(
            f"Column {quoted(name)} holds text such as {quoted(example)}, which was read as numbers. "
            f"If it holds categories, use factor({name})."
        )

    def holds_answers(self, name: str) -> bool:
        return pc.all(pc.is_in(pc.utf8_lower(self._arrays[name].cast(pa.string())), NO_AND_YES)).as_py()

    def holds_dates(self, name: str) -> bool:
        array = self._arrays[name]
        return not is_number(array.type) and bool(matches(array.cast(pa.string()).fill_null(""), ANY_DATE).all())

    def numbers_or_days(self, name: str) -> np.ndarray:
        """Dates become days since 1970, as in R."""
        are_dates = self.holds_dates(name)
        # A spreadsheet counts its days from 1899, which is 25,569 days earlier.
        is_unlike_fit = self.fitted is not self and are_dates != self.fitted.holds_dates(name)
        if is_unlike_fit and (are_dates or self.numbers(name).min() > self.fitted.numbers_or_days(name).max() + 20_000):
            here, there = (quoted(columns._arrays[name][0]) for columns in (self, self.fitted))
            raise InputError(f"Column {quoted(name)} has {here}, where the fit had {there}. Write it as it was there.")
        if not are_dates:
            self._remark_on_serials(name, [f"{number:.0f}" for number in np.floor(self.numbers(name)[:1])])
            return self.numbers(name)
        dates = self._arrays[name].cast(pa.string()).dictionary_encode()
        fitted = [] if self.fitted is self else self.fitted._arrays[name].cast(pa.string()).unique().to_pylist()
        return days_since_1970(dates.dictionary.to_pylist(), name, fitted)[dates.indices.to_numpy()]

    def value(self, name: str) -> np.ndarray | Factor:
        """Numbers if the column was meant as numbers, which is so when at least half of it looks like them."""
        array = self._arrays[name]
        if name in self._table.lost_order:
            raise InputError(
                f"Column {quoted(name)} had ordered levels, but pandas does not record their order in the names of "
                f'subfolders. Write factor({name}, levels = c("first", "second", ...)), or partition by other columns.'
            )
        numeric = is_number(array.type)
        if pa.types.is_string(array.type):
            sample = array.take(np.linspace(0, len(array) - 1, min(len(array), SAMPLE), dtype=int))
            numeric = np.mean(matches(sample, NUMBER) | matches(sample, DRESSED_NUMBER) | matches(sample, DATE)) >= 0.5
        if numeric:
            return self.numbers(name, f"; or, if the column holds categories, use factor({name})")
        factor = self.factor(name)
        if pa.types.is_string(array.type) and matches(pa.array(factor.levels), ANY_DATE).all():
            self.remarks.append(
                f"Column {quoted(name)} holds dates, and each gets an effect. For a trend, use as.numeric({name})."
            )
        return factor


def dropped_notes(dropped: int, missing: Mapping[str, int], left: int) -> list[str]:
    counts = ", ".join(f"{count:,} in {quoted(name)}" for name, count in missing.items())
    rows = "row" if dropped == 1 else "rows"
    return [f"Dropped {dropped:,} {rows} with a missing value ({counts}); {left:,} remain."] * bool(dropped)


def as_factor(array: pa.Array) -> Factor:
    """Levels keep the order of a categorical column. Others are sorted, as numbers if all are numbers."""
    return _factor(array, spelled_alike)


def factor_as_written(array: pa.Array) -> Factor:
    """Every spelling of a label is a level of its own."""
    return _factor(array, list)


def _factor(array: pa.Array, spell: Callable[[list[str]], list[str]]) -> Factor:
    """`spell` rewrites the distinct labels. Those that it makes equal are one level."""
    ordered = pa.types.is_dictionary(array.type)
    encoded = array if ordered else array.dictionary_encode()
    indices = encoded.indices.to_numpy()
    used = np.flatnonzero(np.bincount(indices))
    given = encoded.dictionary.take(used).cast(pa.string())
    spelled = pa.array(spell(given.to_pylist()), pa.string()).dictionary_encode()
    order = np.arange(len(spelled.dictionary)) if ordered else sort_order(spelled.dictionary).astype(int)
    rank, codes = np.empty_like(order), np.zeros(len(encoded.dictionary), dtype=int)
    rank[order] = np.arange(len(order))
    codes[used] = rank[spelled.indices.to_numpy()]
    return Factor(codes[indices], tuple(spelled.dictionary.take(order).to_pylist()))


def united(factors: Sequence[Factor]) -> Factor:
    """Their rows one after another, with the levels of them all."""
    labels = as_factor(pa.array([level for factor in factors for level in factor.levels], pa.string()))
    starts = np.cumsum([0, *(len(factor.levels) for factor in factors[:-1])])
    places = np.concatenate([start + factor.codes for start, factor in zip(starts, factors, strict=True)])
    return Factor(labels.codes[places], labels.levels)


def crossed(factors: Sequence[Factor]) -> Factor:
    """One level for each combination that occurs."""
    if len(factors) == 1:
        return factors[0]
    used, codes = np.unique(np.column_stack([f.codes for f in factors]), axis=0, return_inverse=True)
    labels = (":".join(f.levels[code] for f, code in zip(factors, row, strict=True)) for row in used)
    return Factor(codes.ravel(), tuple(labels))
