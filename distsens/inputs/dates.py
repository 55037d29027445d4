"""Reads text as dates. pandas parses them; what is ours is to refuse a guess at the order of day and month."""

import re
from collections.abc import Sequence

import numpy as np

from distsens.errors import InputError, quoted
from distsens.numerics.backend.lazy import pd

DAY_AND_MONTH = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)", re.ASCII)
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
# A whole date, with or without a time. pandas alone would make one of "May" or "3".
ANY_DATE = (
    rf"(?i)^(\d{{4}}[-/.]\d\d?[-/.]\d\d?|{DAY_AND_MONTH.pattern}"
    rf"|(\d\d?\W*{_MONTH}\W*|{_MONTH}\W+\d\d?\W+)(\d{{4}}|\d\d))(,?[ T]\d.*)?$"
)
_SHORT_YEAR = re.compile(r"^(?!.*\d{4})")
YEARS_AHEAD = 10  # a year of two digits that is read as later than this may be of the last century


def day_orders(labels: Sequence[str]) -> set[bool]:
    """Whether the day comes first, for each order that suits all the labels like 01/02/2020."""
    dated = [parts for label in labels if (parts := DAY_AND_MONTH.match(label))]
    return {first for first in (True, False) if all(int(parts[2 if first else 1]) <= 12 for parts in dated)}


def moment(label: str, day_first: bool) -> "pd.Timestamp | None":
    """The moment that a label names, if it names one."""
    if parts := DAY_AND_MONTH.match(label):
        day, month = (parts[1], parts[2]) if day_first else (parts[2], parts[1])
        if int(month) > 12:  # pandas would swap the two
            return None
        label = f"{month}/{day}/{label[parts.start(3) :]}"
    try:
        return pd.Timestamp(label)
    except ValueError:
        return None


def days_since_1970(labels: Sequence[str], name: str, fitted: Sequence[str] = ()) -> np.ndarray:
    """The numbers that R gives a column's dates. Where they leave their order open, the `fitted` ones settle it."""
    orders = day_orders(labels)
    if len(orders) == 2 and len(day_orders(fitted)) == 1:
        orders = day_orders(fitted)
    written = [(label, int(parts[1]), int(parts[2])) for label in labels if (parts := DAY_AND_MONTH.match(label))]
    if len(orders) != 1 and (unlike := [label for label, first, second in written if first != second]):
        cause = "no date in it shows" if orders else "its dates disagree on"
        raise InputError(
            f"Column {quoted(name)} has dates such as {quoted(unlike[0])}, and {cause} whether the day or the month "
            "comes first. Write them like 2020-12-31."
        )
    days = np.empty(len(labels))
    latest = pd.Timestamp.now().year + YEARS_AHEAD
    for position, label in enumerate(labels):
        if (time := moment(label, True in orders)) is None:
            raise InputError(f"Column {quoted(name)} has {quoted(label)}, a date that does not exist. Correct it.")
        if time.year > latest and _SHORT_YEAR.match(label):
            raise InputError(
                f"Column {quoted(name)} has {quoted(label)}, which could be in {time.year} or {time.year - 100}. "
                "Write dates like 2020-12-31."
            )
        days[position] = time.timestamp() / 86_400
    return days
