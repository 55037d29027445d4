"""Finds the row before each row, for a formula with ar(time, unit)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distsens.distributions.families.base import Family
from distsens.distributions.families.normal import Gaussian
from distsens.distributions.families.wrappers.serial import CORRELATION, Serial
from distsens.errors import InputError, quoted
from distsens.inputs.columns import Factor, crossed
from distsens.inputs.design import Design, Grouping
from distsens.inputs.formulas.structured import SerialErrors
from distsens.inputs.job.schema import ModelSpec
from distsens.models.terms.times import clock_of, is_factor, notes_on_steps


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
    data, count = design.columns, len(design.response)
    series = crossed([one.factor(data) for one in term.grouping]).codes if term.grouping else np.zeros(count, int)
    times = term.time.factor(data) if term.time else _in_order(series)
    if len(times.levels) < 2:
        raise InputError(f"{quoted(term.name)} needs a series with at least two times. Remove it.")
    equal_steps = spec.ar1_steps == "equal" or bool(term.time and is_factor(term.time, data))
    clock = clock_of(times, series, equal_steps=equal_steps)
    order = np.lexsort([times.codes, series])
    follows = np.append(False, np.diff(series[order]) == 0)
    previous = np.empty(count, int)
    previous[order] = np.where(follows, np.roll(order, 1), order)
    for row in np.flatnonzero((times.codes == times.codes[previous]) & (previous != np.arange(count)))[:1]:
        raise InputError(
            f"In {quoted(term.name)}, {data.place(previous[row])} and {data.place(row)} are in one series at one time. "
            "Name the column that tells their series apart, as in ar(time, unit:visit)."
        )
    steps = np.array(clock.steps)[times.codes]
    design = replace(design, added=replace(design.added, previous=previous, steps=steps - steps[previous]))
    notes = notes_on_steps(term.name, CORRELATION, clock, times.levels, equal_steps)
    return design, Serial(family.link, family, clock.has_whole_steps), notes


def check_series_keep_their_units(design: Design, groupings: Sequence[Grouping]) -> None:
    """The previous row's error is worked out with the effects of this row's units."""
    previous = design.added.previous
    for grouping in groupings if previous is not None else ():
        for row in np.flatnonzero(grouping.units.codes != grouping.units.codes[previous])[:1]:
            raise InputError(
                f"In {design.columns.place(row)}, a series of ar() moves to another unit of {quoted(grouping.name)}. "
                "Give ar() a grouping that lies within every unit term, or write ar1(time + 0 | unit) for it."
            )


def _in_order(series: np.ndarray) -> Factor:
    """With no column of times, a series' rows are one step apart."""
    order = np.argsort(series, kind="stable")
    codes = np.empty(len(series), int)
    codes[order] = np.arange(len(series)) - np.searchsorted(series[order], series[order])
    return Factor(codes, tuple(map(str, range(codes.max() + 1))))
