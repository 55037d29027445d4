"""Where the times of a series lie, counted in steps."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from distsens.errors import listed, quoted
from distsens.inputs.columns import Columns, Factor
from distsens.inputs.formulas.expressions import Variable
from distsens.numerics.backend.lazy import pd

MOST_STEPS_A_GAP = 10  # in a typical gap. With finer steps a uniform prior on the correlation would say "none"
ROUNDING = 0.02  # of a step
NUMBERS, DAYS, MONTHS, TEXT = "numbers", "days", "months", "text"


@dataclass(frozen=True)
class Clock:
    """The fitted times. Any other time is placed between them or beyond them, in proportion."""

    unit: str  # in which labels are read
    readings: tuple[float, ...]  # of the fitted times, in that unit; none for text
    steps: tuple[float, ...]  # from the first time
    step: float  # in that unit, beyond the fitted times

    @property
    def has_whole_steps(self) -> bool:
        return all(step == round(step) for step in self.steps)

    def steps_to(self, labels: list[str]) -> np.ndarray | None:
        """None if the labels are not times of the fitted kind."""
        if (readings := _read(labels, self.unit)) is None:
            return None
        inside = np.clip(readings, self.readings[0], self.readings[-1])
        return np.interp(inside, self.readings, self.steps) + (readings - inside) / self.step


def clock_of(times: Factor, series: np.ndarray, *, equal_steps: bool) -> Clock:
    """`series` is that of each row. With `equal_steps` each time is one step after the one before."""
    labels = list(times.levels)
    in_order = tuple(np.arange(float(len(labels))).tolist())
    unit = NUMBERS if _read(labels, NUMBERS) is not None else MONTHS if _are_months(labels) else DAYS
    readings = _read(labels, unit)
    if readings is None or np.any(np.diff(readings) <= 0):
        return Clock(TEXT, (), in_order, 1.0)
    if equal_steps:
        return Clock(unit, tuple(readings.tolist()), in_order, float(np.median(np.diff(readings))))
    step = _step(readings, _typical_gap(readings[times.codes], series) or float(np.median(np.diff(readings))))
    gaps = np.diff(readings) / step
    steps = np.append(0.0, np.cumsum(np.round(gaps) if _are_whole(gaps) else gaps))
    return Clock(unit, tuple(readings.tolist()), tuple(steps.tolist()), step)


def is_factor(time: Variable, data: Columns) -> bool:
    """Whether its levels are meant as equal steps."""
    if time.is_column:
        return pa.types.is_dictionary(data.complete_rows()[time.columns[0]].type)
    return isinstance(time.value(data), Factor)


def notes_on_steps(term: str, correlation: str, clock: Clock, labels: Sequence[str], equal_steps: bool) -> list[str]:
    """Nothing needs saying if a step is one unit of time."""
    if clock.unit == TEXT or (equal_steps and not np.allclose(np.diff(clock.readings), clock.step, rtol=1e-3)):
        return [
            f"In {quoted(term)} the times are levels, and each is one step after the one before, in this "
            f"order: {listed(labels)}."
        ]
    if clock.unit == NUMBERS and clock.step == 1 and clock.has_whole_steps:
        return []
    length = f"{clock.step:.4g}" + ("" if clock.unit == NUMBERS else f" in {clock.unit}")
    sign = "" if clock.has_whole_steps else " The times are not whole steps apart, so it cannot be negative."
    return [f"In {quoted(term)}, {correlation} is the correlation over a distance of {length}.{sign}"]


def _step(readings: np.ndarray, typical_gap: float) -> float:
    """The spacing of a regular grid, which may have holes. Other times are counted in a power of ten, 1 if it suits."""
    gaps = np.diff(readings)
    spacing = float(gaps[gaps < 1.5 * gaps.min()].mean())
    if _are_whole(gaps / spacing) and typical_gap <= MOST_STEPS_A_GAP * spacing:
        return spacing
    if 1 / MOST_STEPS_A_GAP <= typical_gap <= MOST_STEPS_A_GAP:
        return 1.0
    return float(10 ** np.round(np.log10(typical_gap)))


def _are_whole(gaps: np.ndarray) -> bool:
    """Times such as months in decimal years are often rounded, so a gap may be a little off."""
    return bool(np.all(np.round(gaps) >= 1) and np.allclose(gaps, np.round(gaps), rtol=0, atol=ROUNDING))


def _typical_gap(readings: np.ndarray, series: np.ndarray) -> float:
    """The median distance from a time that a series was seen at to its next. Zero if no series was seen twice."""
    order = np.lexsort([readings, series])
    gaps = np.diff(readings[order])[np.diff(series[order]) == 0]
    return float(np.median(gaps[gaps > 0])) if gaps.any() else 0.0


def _dates(labels: list[str]) -> "pd.DatetimeIndex | None":
    with suppress(ValueError):
        return pd.to_datetime(labels, format="ISO8601", utc=True)
    return None


def _are_months(labels: list[str]) -> bool:
    """Months differ in length, so dates that are all on one day of the month are counted in months."""
    dates = _dates(labels)
    return dates is not None and dates.is_normalized and (dates.day.nunique() == 1 or dates.is_month_end.all())


def _read(labels: list[str], unit: str) -> np.ndarray | None:
    if unit == NUMBERS:
        numbers = pd.to_numeric(np.array(labels, object), errors="coerce").astype(float)
        return numbers if np.isfinite(numbers).all() else None
    if unit == TEXT or (dates := _dates(labels)) is None:
        return None
    if unit == MONTHS:
        return np.asarray(12.0 * dates.year + dates.month)
    return np.asarray((dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1))
