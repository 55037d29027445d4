"""For a formula with ar(time, unit): finds the row before each row, and draws errors that follow their series."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from distsens.distributions.families.base import Family
from distsens.distributions.families.normal import Gaussian
from distsens.distributions.families.wrappers.serial import CORRELATION, Serial
from distsens.errors import InputError, quoted
from distsens.inputs.columns import Columns, Factor, crossed
from distsens.inputs.design import Design, Grouping
from distsens.inputs.formulas.left_side.additions import Occasions
from distsens.inputs.formulas.structured import SerialErrors
from distsens.inputs.job.schema import ModelSpec
from distsens.models.regression import Distribution
from distsens.models.terms.structures import Series, bridged
from distsens.models.terms.times import Clock, clock_of, is_factor, notes_on_steps
from distsens.numerics.streams import Stream


def with_serial_errors(design: Design, family: Family, spec: ModelSpec) -> tuple[Design, Family, list[str]]:
    """The design and the family, changed if the formula asks for that; and notes for the user."""
    written = [term for term in design.structured if isinstance(term, SerialErrors)]
    if not written:
        return design, family, []
    term, *others = written
    if (
        others
        or type(family) is not Gaussian
        or design.weights is not None
        or design.further
        or spec.dispersion == "unit"
    ):
        raise InputError(
            f"{quoted(term.name)} is for the errors of a plain Gaussian model with one sigma and no weights, and can "
            "be written once. For AR(1) effects in any model, write ar1(time + 0 | unit)."
        )
    data = design.columns
    series, times = _series_and_times(term, data)
    if len(times.levels) < 2:
        raise InputError(f"{quoted(term.name)} needs a series with at least two times. Remove it.")
    clock = _clock(term, data, spec)
    order = np.lexsort([times.codes, series])
    follows = np.append(False, np.diff(series[order]) == 0)
    previous = np.empty(len(order), int)
    previous[order] = np.where(follows, np.roll(order, 1), order)
    for row in np.flatnonzero((times.codes == times.codes[previous]) & (previous != np.arange(len(order))))[:1]:
        raise InputError(
            f"In {quoted(term.name)}, {data.place(previous[row])} and {data.place(row)} are in one series at one time. "
            "Name the column that tells their series apart, as in ar(time, unit:visit)."
        )
    steps = np.array(clock.steps)[times.codes]
    added = replace(design.added, previous=previous, steps=steps - steps[previous], occasions=_occasions(series, steps))
    notes = notes_on_steps(term.name, CORRELATION, clock, times.levels, _has_equal_steps(term, data, spec))
    return replace(design, added=added), Serial(family.link, family, clock.has_whole_steps), notes


def with_occasions(new: Design, spec: ModelSpec) -> Design:
    """New rows, placed by the fit's clock. A row that names no series, or no time on that clock, stands alone."""
    for term in (term for term in new.structured if isinstance(term, SerialErrors)):
        clock = _clock(term, new.columns.fitted, spec)
        _, fitted_times = _series_and_times(term, new.columns.fitted)
        series, times = _series_and_times(term, new.columns)
        steps = clock.steps_to(list(times.levels))
        if steps is None:
            steps = np.append(clock.steps, np.nan)[fitted_times.positions(times.levels)]
        is_alone = np.isnan(steps[times.codes]) | new.missing_units.get(term.name, False)
        series = np.where(is_alone, -1 - np.arange(len(series)), series)
        new = replace(new, added=replace(new.added, occasions=_occasions(series, np.nan_to_num(steps[times.codes]))))
    return new


def serial_outcomes(occasions: Occasions, rows: np.ndarray, distribution: Distribution, stream: Stream) -> np.ndarray:
    """New responses of these rows. Calls with one stream give parts of the same series.

    The errors are drawn by bisection, each given the two that enclose it, so a row needs only a few of the others.
    """
    eta, _, linked = distribution
    autoregression = Series(occasions.times, linked[CORRELATION].ravel())

    def neighbour(position: int, other: int) -> tuple[np.ndarray | float, np.ndarray | float]:
        """Their correlation, and the other's error."""
        if not (0 <= other < len(occasions.times) and occasions.series[other] == occasions.series[position]):
            return 0.0, 0.0
        return autoregression.between(occasions.times[position], occasions.times[other]), error(other)

    @cache
    def error(position: int) -> np.ndarray:
        reach = (position + 1) & -(position + 1)  # the greatest power of two that divides its number
        normals = stream.child(position).generator().standard_normal(eta.shape[-1])
        return bridged(*neighbour(position, position - reach), *neighbour(position, position + reach), normals)

    return eta + np.exp(-linked["precision"] / 2) * np.array(list(map(error, occasions.of_rows[rows].tolist())))


def check_series_keep_their_units(design: Design, groupings: Sequence[Grouping]) -> None:
    """The previous row's error is worked out with the effects of this row's units."""
    previous = design.added.previous
    for grouping in groupings if previous is not None else ():
        for row in np.flatnonzero(grouping.units.codes != grouping.units.codes[previous])[:1]:
            raise InputError(
                f"In {design.columns.place(row)}, a series of ar() moves to another unit of {quoted(grouping.name)}. "
                "Give ar() a grouping that lies within every unit term, or write ar1(time + 0 | unit) for it."
            )


def _series_and_times(term: SerialErrors, data: Columns) -> tuple[np.ndarray, Factor]:
    factors = [variable.factor(data) for variable in term.grouping]
    series = crossed(factors).codes if factors else np.zeros(len(data.rows), int)
    return series, term.time.factor(data) if term.time else _in_order(series)


def _has_equal_steps(term: SerialErrors, data: Columns, spec: ModelSpec) -> bool:
    return spec.ar1_steps == "equal" or bool(term.time and is_factor(term.time, data))


def _clock(term: SerialErrors, data: Columns, spec: ModelSpec) -> Clock:
    series, times = _series_and_times(term, data)
    return clock_of(times, series, equal_steps=_has_equal_steps(term, data, spec))


def _occasions(series: np.ndarray, steps: np.ndarray) -> Occasions:
    pairs, of_rows = np.unique([series, steps], axis=1, return_inverse=True)
    return Occasions(pairs[0], pairs[1], of_rows.ravel())


def _in_order(series: np.ndarray) -> Factor:
    """With no column of times, a series' rows are one step apart."""
    order = np.argsort(series, kind="stable")
    codes = np.empty(len(series), int)
    codes[order] = np.arange(len(series)) - np.searchsorted(series[order], series[order])
    return Factor(codes, tuple(map(str, range(codes.max() + 1))))
