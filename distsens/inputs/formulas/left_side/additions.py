"""Reads what goes with a response: the weights of rows, their known errors, their censoring and their bounds."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distsens.distributions.families import EXACT, INTERVAL, LEFT, RIGHT
from distsens.errors import InputError, quoted
from distsens.inputs.columns import Columns, Factor
from distsens.inputs.formulas.expressions import LARGEST, Variable
from distsens.inputs.formulas.formula import Additions, Formula, parse_column
from distsens.inputs.job.schema import ModelSpec

SIDES = {"left": LEFT, "none": EXACT, "right": RIGHT, "interval": INTERVAL, "-1": LEFT, "0": EXACT, "1": RIGHT}
SIDES |= {"2": INTERVAL, "false": EXACT, "true": RIGHT, "no": EXACT, "yes": RIGHT}
SPELLINGS = {"weights": "weights(w)", "se": "se(s)", "censored": "cens(c)", "censored_upper": "cens(c, upper)"}


@dataclass(frozen=True)
class Occasions:
    """The distinct pairs of a series and a time among some rows, in order of the series and then of the time."""

    series: np.ndarray
    times: np.ndarray  # in steps
    of_rows: np.ndarray  # the position of each row's pair


@dataclass(frozen=True)
class Added:
    """Each array has one number a row, or is None if the model has no such thing."""

    weights: np.ndarray | None = None
    se: np.ndarray | None = None
    side: np.ndarray | None = None  # how the row is censored
    upper: np.ndarray | None = None  # where its interval ends, or else its response; None if no row is an interval
    keeps_sigma: bool = False  # beside the standard errors
    lowest: np.ndarray | None = None  # the bounds of a truncated response
    highest: np.ndarray | None = None
    constant_bounds: tuple[float, float] | None = None  # if no column enters them
    previous: np.ndarray | None = None  # for serial errors, the row before in its series; the first's is itself
    steps: np.ndarray | None = None  # from that row
    occasions: Occasions | None = None  # for serial errors too. New rows have only these


def with_keys(written: Additions, spec: ModelSpec) -> Additions:
    """Those of the formula, together with those that the job gives as keys."""
    for key, spelling in SPELLINGS.items():
        if getattr(written, key) and getattr(spec, key):
            raise InputError(f"The formula has {spelling}, and {key} is given too. Keep one of them.")
        if getattr(written, key) and key not in ("weights", *spec.response_family.keys):
            advice = "It is for continuous responses." if key != "se" else "It is for gaussian and student_t."
            raise InputError(f'{spelling} does not go with family = "{spec.family_name}". {advice}')
    family = spec.response_family
    if (written.lowest or written.highest) and not family.takes_bounds:
        raise InputError(
            f'trunc() does not go with family = "{spec.family_name}". It is for plain counts, and for responses that '
            "are any number or are above zero."
        )
    if (written.lowest or written.highest) and spec.family == "student_t" and spec.df in (1, 2):
        raise InputError(f"trunc() cannot work out the mean and variance at df = {spec.df:g}. Add 0.001 to df.")
    if written.highest and family.has_baseline:
        raise InputError(f'With family = "{spec.family_name}", trunc() takes only lb, the time of entry. Remove ub.')
    given: dict[str, Any] = {key: parse_column(name) for key in SPELLINGS if (name := getattr(spec, key))}
    additions = replace(written, keeps_sigma=bool(written.keeps_sigma or spec.dispersion), **given)
    if additions.censored_upper and not additions.censored:
        raise InputError("censored_upper needs censored, which says which rows are intervals. Add it.")
    return additions


def read_additions(data: Columns, formula: Formula, response: np.ndarray) -> Added:
    """New rows need only their bounds. Where they lack their standard errors, those are zero."""
    additions, se = formula.additions, None
    if additions.se and all(name in data.complete_rows().column_names for name in additions.se.columns):
        se = additions.se.numbers(data)
        _refuse(data, additions.se, se, se <= 0, "A standard error must be above zero: correct or remove the row.")
    elif additions.se:
        se = np.zeros(len(data.rows))
    lowest, highest = _bounds(data, formula, response)
    if data.fitted is not data:
        return Added(se=se, lowest=lowest, highest=highest)
    weights = _weights(data, additions.weights) if additions.weights else None
    read_sides = _sides_of_events if additions.marks_events else _sides
    side = read_sides(data, additions.censored) if additions.censored else None
    upper = None if side is None else _upper_ends(data, additions.censored_upper, response, side)
    if side is not None and upper is not None:
        is_open = [formula.response.unchecked(data) == -np.inf, upper == np.inf, upper == response]
        side = np.where(side == INTERVAL, np.select(is_open, [LEFT, RIGHT, EXACT], INTERVAL), side)
        upper = np.where(side == INTERVAL, upper, response)
    if additions.censored_upper and upper is not None and highest is not None:
        _refuse(data, additions.censored_upper, upper, upper > highest, "That is above ub: correct one of the two.")
    if additions.censored and side is not None:
        counts = [(np.sum(side == SIDES[name]), name) for name in ("left", "right", "interval")]
        censored = ", ".join(f"{count:,} {name}-censored" for count, name in counts if count) or "none censored"
        data.remarks.append(f"Of the {len(side):,} rows, {quoted(additions.censored.name)} has {censored}.")
    constants = None
    if not any(bound and bound.columns for bound in (additions.lowest, additions.highest)):
        constants = -np.inf if lowest is None else float(lowest[0]), np.inf if highest is None else float(highest[0])
    return Added(weights, se, side, upper, bool(additions.keeps_sigma), lowest, highest, constants)


def lower_ends(data: Columns, formula: Formula) -> np.ndarray:
    """A response with intervals. One that starts at -Inf is left-censored, and so is given by its upper end."""
    response, censored, upper = formula.response, formula.additions.censored, formula.additions.censored_upper
    assert censored and upper
    values = response.unchecked(data)
    values = np.where((values == -np.inf) & (_sides(data, censored) == INTERVAL), upper.unchecked(data), values)
    advice = "Correct or remove the row: only an interval may be infinite, and only at one end."
    _refuse(data, response, response.unchecked(data), ~(np.abs(values) < LARGEST), advice)
    return values


def _bounds(data: Columns, formula: Formula, response: np.ndarray) -> list[np.ndarray | None]:
    """The lower and the upper one. A column of them may be infinite in some rows."""
    variables = formula.additions.lowest, formula.additions.highest
    lowest, highest = bounds = [variable.unchecked(data) if variable else None for variable in variables]
    for variable, bound, sign, name in zip(variables, bounds, (-1, 1), ("lb", "ub"), strict=True):
        if variable and bound is not None:
            _refuse(data, variable, bound, np.isnan(bound), "A bound must be a number: correct or remove the row.")
            side = "above" if sign > 0 else "below"
            advice = (
                f"That is {side} {name} = {variable.name}, so with trunc() the row could not have been seen. Correct "
                "the bound, or remove the row. For values that were recorded as the bound, use cens()."
            )
            _refuse(data, formula.response, response, (sign * response > sign * bound) & (data.fitted is data), advice)
    if variables[1] and lowest is not None and highest is not None:
        _refuse(data, variables[1], highest, highest <= lowest, "That is ub, and must be above lb: correct one.")
    return bounds


def _weights(data: Columns, variable: Variable) -> np.ndarray:
    weights = variable.numbers(data)
    _refuse(
        data, variable, weights, weights < 0, "A weight cannot be negative: correct it, or make it 0 to drop the row."
    )
    if not weights.any():
        raise InputError(f"Every weight in {quoted(variable.name)} is zero, so no row counts. Check that column.")
    if np.any(weights != np.round(weights)) and abs(weights.mean() - 1) > 0.05:
        data.remarks.append(
            f"A row counts as often as its weight, so these {len(weights):,} rows count as {weights.sum():,.4g}. "
            "If the weights are only relative, as in a survey, divide them by their mean."
        )
    return weights


def _sides(data: Columns, variable: Variable) -> np.ndarray:
    labels: Factor = variable.factor(data)
    codes = [SIDES.get(level.lower().removesuffix(".0"), np.nan) for level in labels.levels]
    side = np.array(codes, float)[labels.codes]
    if len(bad := np.flatnonzero(np.isnan(side))):
        raise InputError(
            f"In {data.place(bad[0])}, {quoted(variable.name)} is {quoted(labels.levels[labels.codes[bad[0]]])}. "
            "Censoring is written left, none, right or interval; or -1, 0, 1 or 2."
        )
    return side


def _sides_of_events(data: Columns, variable: Variable) -> np.ndarray:
    """As in R, an event is 1 or true; or it is 2, if any row is."""
    codes = variable.numbers(data)
    events = codes - (codes.max() == 2)
    advice = "Surv() takes 0 or 1, or else 1 or 2, where the greater is an event. Name the event, as in status == 2."
    _refuse(data, variable, codes, ~np.isin(events, (0, 1)), advice)
    return np.where(events == 1, 1.0 * EXACT, RIGHT)


def _upper_ends(data: Columns, variable: Variable | None, response: np.ndarray, side: np.ndarray) -> np.ndarray | None:
    if not len(intervals := np.flatnonzero(side == INTERVAL)):
        return None
    if variable is None:
        raise InputError(
            f"{data.place(intervals[0])} is an interval, but no column says where it ends. Write y | cens(c, upper), "
            'or give censored_upper = "COLUMN".'
        )
    upper = np.where(side == INTERVAL, variable.unchecked(data), response)
    _refuse(data, variable, upper, np.isnan(upper), "Give the interval its upper end, or mark it right-censored.")
    advice = "That is below the response, which is the interval's lower end: swap the two."
    _refuse(data, variable, upper, upper < response, advice)
    return upper


def _refuse(data: Columns, variable: Variable, values: np.ndarray, is_bad: np.ndarray, advice: str) -> None:
    if len(bad := np.flatnonzero(is_bad)):
        value = "missing" if np.isnan(values[bad[0]]) else f"{values[bad[0]]:g}"
        more = f" (and {len(bad) - 1:,} more rows are like it)" if len(bad) > 1 else ""
        raise InputError(f"In {data.place(bad[0])}, {quoted(variable.name)} is {value}{more}. {advice}")
