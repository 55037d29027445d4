"""Groups of rows, and the names of quantities that are worked out for each."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from distsens.errors import InputError, quoted
from distsens.numerics.backend.lazy import pd

Settings = dict[str, Any]  # a value for each of some columns


class Day(float):
    """A date as a model reads it, in days since 1970. It is shown as it was written."""

    written: str

    @classmethod
    def of(cls, written: str) -> "Day":
        day = cls(pd.to_datetime(written, format="ISO8601", utc=True).timestamp() / 86_400)
        day.written = written
        return day


def grouped(count: int, columns: Mapping[str, tuple[Sequence[Any], np.ndarray]]) -> tuple[np.ndarray, list[Settings]]:
    """Each row's group, and each group's labels. A column is its distinct values, and which of them each row has."""
    if not columns:
        return np.zeros(count, int), [{}]
    used, groups = np.unique(np.column_stack([codes for _, codes in columns.values()]), axis=0, return_inverse=True)
    labels = [{name: columns[name][0][code] for name, code in zip(columns, row, strict=True)} for row in used]
    return groups.ravel(), labels


def shares_within(weights: np.ndarray, groups: np.ndarray, labels: list[Settings]) -> np.ndarray:
    """Each row's share of its group's weight."""
    totals = np.bincount(groups, weights)
    if not totals.all():
        empty = labels[int(np.argmin(totals != 0))]
        where = f" where {quoted(named('', empty))}" if empty else ""
        raise InputError(f"The weights sum to zero{where}, so there is no average. Correct them, or remove those rows.")
    return weights / totals[groups]


def with_categories(labels: list[Settings], categories: Sequence[Any], name: str = "category") -> list[Settings]:
    """Each group once for every category, if there are any."""
    key = name + "_" * (name in labels[0])
    return [group | {key: category} for group in labels for category in categories] or labels


def named(title: str, where: Settings) -> str:
    return " | ".join(filter(None, [title, ", ".join(f"{name}={shown(value)}" for name, value in where.items())]))


def shown(setting: Any) -> str:
    if isinstance(setting, Day):
        return setting.written
    return f"{setting:.10g}" if isinstance(setting, float) else str(setting)


def as_names(given: Any) -> list[str]:
    """No column, one, or several."""
    if isinstance(given, str) or not isinstance(given, Iterable):
        return [] if given is None else [str(given)]
    return list(dict.fromkeys(map(str, given)))
