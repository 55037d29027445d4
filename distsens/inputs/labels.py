"""What makes two labels of a unit or a level the same: one spelling for each, and looking one up in another."""

import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distsens.inputs.dates import ANY_DATE, DAY_AND_MONTH, day_orders, moment

# R keeps a missing integer as the least one that its 32 or 64 bits can hold, and other programs take that for a number.
R_MISSING = (-(2.0**31), -(2.0**63))
MISSING = pa.array(
    [
        *("", ".", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null"),
        *("NA_integer_", "NA_real_", "NA_character_", "-2147483648", "-2147483648.0", "-9223372036854775808"),
    ]
)
MAY_BE_LABELS = pa.array(["NA", "NULL", "null"])
# In pairs, so that a word's position is odd for a yes.
NO_AND_YES = pa.array(
    ["no", "yes", "false", "true", "n", "y", "f", "t", "nein", "ja", "non", "oui", "falsch", "wahr", "faux", "vrai"]
)
NUMBER = r"(?i)^[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf|infinity)$"
PLAIN_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
# 1,5 and $1 200 and (3%) were meant as numbers, and must not pass for the levels of a factor.
DRESSED_NUMBER = r"^[-+−(\p{Sc}\pZ']*[.,]?\d[\d.,'’\pZ]*([eE][+-]?\d+)?[-%)\p{Sc}\pZ]*$"
LEADING_ZERO = r"^0\d+(\.\d+)?$"

_ANSWERS = {word: position % 2 for position, word in enumerate(NO_AND_YES.to_pylist())}
_NO_BREAK_SPACES = str.maketrans("\xa0\u2007\u202f", "   ")
_INVISIBLE = str.maketrans("", "", "\xad\u200b\u200e\u200f\u2060\ufeff")
# These have no leading zero. Among other text, only a plain one is a number: 7.0 or 3e+05, but not +7 or 3E5.
_NUMERAL = re.compile(r"[+-]?((0|[1-9]\d*)(\.\d*)?|\.\d+)([eE][+-]\d{1,3})?", re.ASCII)
_PLAIN_NUMERAL = re.compile(r"-?(0|[1-9]\d*)\.\d+|-?[1-9](\.\d+)?(e\+|E\+|e-)\d\d", re.ASCII)
_CODE_OR_NUMERAL = re.compile(r"[+-]?[1-9](\.\d+)?[eE]\d{1,2}", re.ASCII)
_THOUSANDS = re.compile(r"0|[1-9]\d{0,2}(\.\d{3})*", re.ASCII)
_MOMENT = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(:\d\d(\.\d{1,6}0*)?)?(Z|[+-]\d\d:?\d\d)?", re.ASCII)
_UUID = re.compile(r"(?i)[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}", re.ASCII)
# A spreadsheet's date that has lost its format is a count of days. These are the years from 1982 to 2036.
_SERIAL, _SERIAL_ORIGIN = re.compile(r"[34]\d{4}(\.0+)?", re.ASCII), date(1899, 12, 30)
_NAME_OF_DATES = re.compile(r"(?i)(?<![a-z])(date|day|week|month|datum|tag|fecha|jour)s?(?![a-z])|(?-i:Date|Day)")


def spelled_alike(labels: Sequence[str]) -> list[str]:
    """The distinct labels of one column, each in its standard spelling. Those that mean the same become equal.

    ["7", "7.0", "007", "3e+05"] gives ["7", "7", "007", "300000"].
    """
    if _only_digits(labels):
        return list(labels)
    labels = [label.strip() if label.isascii() else _tidied(label) for label in labels]
    if all(label.lower() in ("true", "false") for label in labels):
        return [label.upper() for label in labels]
    if days := _as_days(labels):
        return days
    among_numbers = _are_numbers(labels)
    spelled = [label if label[:1].isalpha() else _standard(label, among_numbers) for label in labels]
    if spelled == labels or _has_thousands(labels):
        return labels
    # A fraction that is written in two ways, as 1.1 and 1.10, shows that these are codes, such as sections.
    fractions = Counter(new for old, new in set(zip(labels, spelled, strict=True)) if _is_fraction(new))
    if among_numbers and max(fractions.values(), default=1) == 1:
        return spelled
    return [old if _is_fraction(new) else new for old, new in zip(labels, spelled, strict=True)]


def sort_order(labels: pa.Array) -> np.ndarray:
    """The positions that sort the labels: as numbers if all are numbers, and else as text."""
    keys = {"text": labels}
    if pc.all(pc.match_substring_regex(labels, NUMBER)).as_py():
        keys = {"number": labels.cast(pa.float64()), **keys}
    return pc.sort_indices(pa.table(keys), [(key, "ascending") for key in keys]).to_numpy()


def find_labels(labels: Iterable[object], levels: Sequence[str]) -> np.ndarray:
    """The position of each label among the levels. It is -1 if no level means the same, or if several could."""
    texts = [str(label) for label in labels]
    exact = {level: position for position, level in enumerate(levels)}
    positions = np.array([exact.get(text, -1) for text in texts], dtype=int)
    if np.all(positions >= 0):
        return positions
    texts, levels = [_tidied(text) for text in texts], [_tidied(level) for level in levels]
    among_numbers, day_first = _are_numbers(levels), day_orders(levels)
    are_answers = all(level.lower() in _ANSWERS for level in levels) or set(levels) <= {"0", "1"}
    known: dict[Hashable, set[int]] = {}
    for position, level in enumerate(levels):
        for meaning in _meanings(level, among_numbers, are_answers, day_first):
            known.setdefault(meaning, set()).add(position)
    # Between two dates like 01/02/2020, the day and the month are taken to stand in the same places.
    day_first = set() if any(map(DAY_AND_MONTH.fullmatch, levels)) else day_orders(texts)
    for index in np.flatnonzero(positions < 0):
        meanings = _meanings(texts[index], among_numbers, are_answers, day_first)
        matches = known.get(texts[index]) or {position for meaning in meanings for position in known.get(meaning, ())}
        positions[index] = next(iter(matches)) if len(matches) == 1 else -1
    return positions


def first_guessed_date(matches: Sequence[tuple[str, str]], labels: Sequence[str]) -> tuple[str, str] | None:
    """Of pairs of a label and its level, the first whose label could be either of two days, as 01/02/2020."""
    if len(day_orders(labels)) < 2:
        return None
    for label, level in matches:
        parts = DAY_AND_MONTH.fullmatch(label)
        if parts and int(parts[1]) != int(parts[2]) and not DAY_AND_MONTH.fullmatch(level):
            return label, level
    return None


def serial_day(label: str) -> date | None:
    """The day that a spreadsheet would mean by this number: 44530 gives 2021-11-30."""
    return _SERIAL_ORIGIN + timedelta(float(label)) if _SERIAL.fullmatch(label) else None


def first_serial_date(name: str, levels: Sequence[str]) -> str | None:
    """A level that is probably a spreadsheet's date, to judge by the column's name or by a date beside it."""
    has_dates = any(_dates(level, {True, False}) for level in (*levels[:1], *levels[-1:]) if not level.isdecimal())
    return next(filter(serial_day, levels), None) if has_dates or _NAME_OF_DATES.search(name) else None


def lookalikes(levels: Sequence[str]) -> tuple[str, str] | None:
    """Two levels that differ only as a slip of typing would: in case, spacing, a full stop or a last zero."""
    are_plain = "".join(levels).isascii() and all(map(str.isalnum, levels))
    if are_plain and len(set(map(str.lower, levels))) == len(levels):  # a quick answer for the usual ids
        return None
    seen: dict[str, str] = {}
    for level in () if _only_digits(levels) else levels:
        folded = " ".join(unicodedata.normalize("NFKC", level).translate(_INVISIBLE).casefold().split()).rstrip(".")
        folded = _standard(folded, among_numbers=False) if "." in folded else folded
        if seen.setdefault(folded, level) != level:
            return seen[folded], level
    return None


def _only_digits(labels: Sequence[str]) -> bool:
    """The commonest ids, which have one spelling each. A million of them need not be looked at one by one."""
    return (joined := "".join(labels)).isascii() and joined.isdecimal()


def _tidied(label: str) -> str:
    return (label if label.isascii() else unicodedata.normalize("NFC", label).translate(_NO_BREAK_SPACES)).strip()


def _are_numbers(labels: Sequence[str]) -> bool:
    return all(
        label.isdecimal()
        or _NUMERAL.fullmatch(label)
        or _CODE_OR_NUMERAL.fullmatch(label)
        or label.lstrip("-").lower() == "inf"
        for label in labels
    )


def _has_thousands(labels: Sequence[str]) -> bool:
    """In 1, 2, ..., 999, 1.000 the last label is a thousand, and not the first again."""
    return all(map(_THOUSANDS.fullmatch, labels)) and any(len(label) == 3 for label in labels)


def _as_days(labels: Sequence[str]) -> list[str] | None:
    """The labels as 2020-12-31, if each is a date with its whole year and can be read in only one way."""
    if not all(re.search(r"(18|19|20|21)\d\d", label) and not label.isdecimal() for label in labels):
        return None
    day_first, days = day_orders(labels), []
    for label in labels:
        readings = {day for day in _dates(label, day_first) if not isinstance(day, datetime)}
        if len(readings) != 1 or ":" in label:
            return None
        days.append(readings.pop().isoformat())
    return days


def _is_fraction(label: str) -> bool:
    return "." in label and bool(_NUMERAL.fullmatch(label))


def _standard(label: str, among_numbers: bool) -> str:
    """A number without exponent or needless zeros; a time without them; a midnight as its date."""
    if label.isdecimal():
        return label
    if _PLAIN_NUMERAL.fullmatch(label) or (among_numbers and _are_numbers([label]) and label[-1] not in "fF"):
        digits = f"{Decimal(label):f}"  # exact, where a float would merge long numbers
        digits = digits.rstrip("0").rstrip(".") if "." in digits else digits
        return "0" if digits == "-0" else digits
    if _MOMENT.fullmatch(label):
        with suppress(ValueError):
            return datetime.fromisoformat(label).isoformat(" ").removesuffix(" 00:00:00")
    return label


def _with_standard_labels(name: str) -> str:
    """Labels stand in brackets or between the colons of crossed units."""

    def respelled(match: re.Match[str]) -> str:
        label = match[0]
        return label.upper() if label.lower() in ("true", "false") else _standard(label, among_numbers=True)

    label = rf"(?:^|(?<=[\[:,])|(?<=\[[TS]\.))(?:{_MOMENT.pattern}|{_NUMERAL.pattern}|(?i:true|false))(?=$|[\]:,])"
    return re.sub(label, respelled, _tidied(name))


def _meanings(label: str, among_numbers: bool, are_answers: bool, day_first: set[bool]) -> list[Hashable]:
    """All that a label could stand for. Two labels match if they share one of these."""
    if re.fullmatch(r"-?\d+,(\d\d?|\d{4,})", label):  # a decimal comma
        return [label, *_meanings(label.replace(",", "."), among_numbers, are_answers, day_first)]
    standard = _standard(label, among_numbers)
    meanings: list[Hashable] = [label, standard, *_dates(label, day_first)]
    if day := serial_day(label):
        meanings.append(day)
    if ":" in label:
        meanings.append(_with_standard_labels(label))
    if len(standard) > 15 and _is_fraction(standard):  # 0.1 + 0.2, or 0.1 in single precision
        number = float(standard)
        is_single = abs(number) < 1e7 and float(np.float32(number)) == number
        meanings.append(_standard(str(np.float32(number)) if is_single else f"{number:.15g}", among_numbers))
    if _UUID.fullmatch(label):
        meanings.append(label.lower())
    if are_answers and label.lower() in _ANSWERS:
        meanings.append(str(_ANSWERS[label.lower()]))
    if parts := DAY_AND_MONTH.fullmatch(label):
        meanings.append(tuple(map(int, parts.groups())) if len(parts[3]) == 4 else label)
    return meanings


def _dates(label: str, day_first: set[bool]) -> list[date]:
    """The days or moments that a label could name."""
    if not (re.match(ANY_DATE, label) or re.fullmatch(r"(18|19|20|21)\d\d(0\d|1[0-2])\d\d", label)):
        return []
    orders = day_first if DAY_AND_MONTH.match(label) else {False}
    moments = filter(None, (moment(label, order) for order in orders))
    return [
        reading for moment in moments for reading in ([moment, moment.date()] if moment.time() == time() else [moment])
    ]
