"""Puts the rows of a series on a grid of equal steps."""

import numpy as np

from distsens.errors import InputError, quoted
from distsens.inputs.columns import Columns, Factor

MOST_TIMES = 1_000_000


def time_steps(data: Columns, name: str | None) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's step, from 0, and a label for every step. The shortest gap is one step."""
    if name is None:
        return np.arange(len(data.rows)), tuple(str(row + 1) for row in range(len(data.rows)))
    labels = data.factor(name)
    if len(labels.levels) < len(labels.codes):
        row = np.flatnonzero(labels.codes == np.argmax(np.bincount(labels.codes)))[1]
        raise InputError(
            f"In {data.place(row)}, the time {quoted(labels.levels[labels.codes[row]])} comes a second time. "
            "A series has one row a time: keep one series, or average such rows."
        )
    clock = _clock(data, name)
    gaps = np.diff(np.sort(clock))
    shortest = gaps.min() if len(gaps) else 1.0
    counts = gaps / _step(gaps, shortest) if shortest else np.full(len(gaps), np.inf)
    if not _are_whole(counts) or counts.sum() > MOST_TIMES:
        raise InputError(
            f"The gaps in {quoted(name)} are not whole multiples of the shortest, {shortest:g}, or make over "
            f"{MOST_TIMES:,} steps. Number the periods 1, 2, 3 and so on in a column, and name that as time."
        )
    steps = np.append(0, counts.round().cumsum()).astype(int)[clock.argsort().argsort()]
    named = {step: labels.levels[code] for step, code in zip(steps.tolist(), labels.codes, strict=True)}
    shown, last = [], 0
    for step in range(steps.max() + 1):
        last = step if step in named else last
        shown.append(named[last] + (f"+{step - last}" if step > last else ""))
    return steps, tuple(shown)


def _step(gaps: np.ndarray, shortest: float) -> float:
    """The length of one step. A month is often written as 0.08 or 0.083 years, but long gaps need the true twelfth."""
    single = gaps[gaps < 1.5 * shortest]
    if shortest < 0.5 and np.ptp(single) > 1e-6 * shortest:
        fraction = 1 / np.round(1 / single.mean())
        if _are_whole(gaps / fraction):
            return fraction
    return shortest


def _are_whole(counts: np.ndarray) -> bool:
    return bool(np.all(np.abs(counts - counts.round()) < 0.15))


def _clock(data: Columns, name: str) -> np.ndarray:
    if data.holds_dates(name):
        days = data.numbers_or_days(name)
        months = days.astype("int64").astype("datetime64[D]").astype("datetime64[M]").astype(float)
        gaps = np.diff(np.sort(days))
        regular = len(gaps) and gaps.min() > 0 and not np.any(gaps % gaps.min())
        return days if regular or len(np.unique(months)) < len(months) else months
    if isinstance(value := data.value(name), Factor):
        raise InputError(
            f"The time {quoted(name)} holds text such as {quoted(value.levels[0])}, whose order is not known. Use "
            "numbers or dates like 2020-12-31; or leave time out, if the rows are consecutive and in order."
        )
    if _is_period_code(np.sort(value)):
        raise InputError(
            f"The time {quoted(name)} seems to hold codes like 202012 or 2020.4, which jump from one year to the "
            "next. Use dates like 2020-12-31, or number the periods 1, 2, 3 and so on."
        )
    return value


def _is_period_code(times: np.ndarray) -> bool:
    if len(times) < 3 or times[0] < 1000:
        return False
    years = np.floor(times / 10 ** (np.floor(np.log10(times[0])) - 3))
    gaps, turns = np.diff(times), np.diff(years) > 0
    return bool(
        1700 < years[0] <= years[-1] < 2200 and 0 < turns.mean() < 0.8 and gaps[turns].min() > 2.5 * np.median(gaps)
    )
