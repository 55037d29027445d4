"""Reads the left side of a formula: numbers, successes or a proportion with their trials, or two labels."""

from dataclasses import dataclass, field, replace

import numpy as np

from distsens.errors import InputError, listed, quoted
from distsens.inputs.columns import Columns, Factor
from distsens.inputs.formulas.expressions import Variable
from distsens.inputs.formulas.formula import Formula
from distsens.inputs.formulas.left_side.additions import lower_ends
from distsens.inputs.formulas.left_side.categories import read_categories

SINGLE_PRECISION = 1e-7  # Stata, for one, stores proportions no more exactly
WAYS_TO_GIVE_TRIALS = 'give trials = "COLUMN", or write cbind(successes, failures) ~ ... or successes | trials(n) ~ ...'


@dataclass(frozen=True)
class ResponseKind:
    """All that reading a response needs to know of its family."""

    binary: bool = False  # a row without trials is 0 or 1, or one of two labels
    takes_trials: bool = False
    has_categories: bool = False
    ordered: bool = False
    of_each: dict[str, "ResponseKind"] = field(default_factory=dict)  # if there are several responses


@dataclass(frozen=True)
class Response:
    values: np.ndarray  # zero for new rows
    trials: np.ndarray  # one, unless the model counts successes
    description: str  # its name, with that of its trials
    categories: tuple[str, ...] = ()  # if it has them, the values are their positions, from 1


def check_trials_suit(formula: Formula, trials: Variable | None, kind: ResponseKind) -> None:
    if formula.failures and (trials or formula.additions.trials or not kind.takes_trials):
        raise InputError('cbind(successes, failures) goes with family = "binomial", and takes the place of trials.')
    if formula.additions.trials and (trials or not kind.takes_trials):
        raise InputError(
            'trials(n) in the formula goes with family = "binomial", and takes the place of the key trials.'
        )


def with_weights_as_trials(formula: Formula, trials: Variable | None, kind: ResponseKind, data: Columns) -> Formula:
    """As in R, the weights of a binomial proportion are its trials. `data` are the fitted rows.

    With only 0 and 1 they stay weights, which gives the same likelihood and allows fractions.
    """
    additions = formula.additions
    if not (kind.takes_trials and additions.weights) or trials or additions.trials or formula.failures:
        return formula
    response = formula.response.value(data)
    if isinstance(response, Factor) or response.min() < 0 or response.max() > 1 or np.isin(response, (0, 1)).all():
        return formula
    return replace(formula, additions=replace(additions, trials=additions.weights, weights=None))


def read_response(data: Columns, formula: Formula, trials: Variable | None, kind: ResponseKind) -> Response:
    response, trials = formula.response, trials or formula.additions.trials
    counts = _whole(trials.numbers(data), SINGLE_PRECISION) if trials else np.ones(len(data.rows))
    if kind.has_categories:
        factor = read_categories(response, data, ordered=kind.ordered)
        return Response(factor.codes + 1.0, counts, response.name, factor.levels)
    if data.fitted is not data:
        values = np.zeros(len(data.rows))
    elif formula.failures:
        values, failures = response.numbers(data), formula.failures.numbers(data)
        values, counts = (_whole(numbers, SINGLE_PRECISION) for numbers in (values, values + failures))
    elif trials:
        values = _successes(response, trials, counts, data)
    elif kind.binary:
        values = _zero_or_one(response, data, kind)
    elif kind.takes_trials:
        raise InputError(f"This family needs its trials: {WAYS_TO_GIVE_TRIALS}")
    elif formula.additions.censored and formula.additions.censored_upper:
        values = _whole(lower_ends(data, formula), 1e-14)
    else:
        values = _whole(response.numbers(data), 1e-14)
    setting = "".join(f" with {variable.name}" for variable in (trials, formula.failures) if variable)
    return Response(values, counts, response.name + setting)


def _whole(values: np.ndarray, tolerance: float) -> np.ndarray:
    """As whole numbers, if only rounding error keeps them from it, as in the product of a rate and its exposure."""
    nearest = np.round(values)
    return nearest if np.all(np.abs(values - nearest) <= np.minimum(tolerance * np.abs(nearest), 1e-3)) else values


def _successes(response: Variable, trials: Variable, counts: np.ndarray, data: Columns) -> np.ndarray:
    """From counts, or from proportions, which may have been rounded when they were saved."""
    values, name = _whole(response.numbers(data), SINGLE_PRECISION), quoted(response.name)
    if values.min() < 0 or values.max() > 1 or np.any(counts != np.round(counts)):
        return values
    if np.isin(values, (0, 1)).all():
        if np.any(values * counts > 1):
            data.remarks.append(
                f"{name} is always 0 or 1, and was read as a count of successes. If it is a proportion of "
                f"{quoted(trials.name)}, multiply it by that inside I()."
            )
        return values
    successes = np.round(values * counts)
    decimals = next((d for d in range(1, 7) if np.all(np.abs(np.round(values, d) - values) < SINGLE_PRECISION)), 7)
    slack = (0.5 * 10.0**-decimals + SINGLE_PRECISION) * np.abs(counts)
    if (impossible := np.abs(values * counts - successes) > slack).any():
        row = int(np.argmax(impossible))
        raise InputError(
            f"In {data.place(row)}, {name} is {values[row]:g} of {counts[row]:g} trials, which is "
            f"{values[row] * counts[row]:g} successes and not a whole number. Correct the proportion or its trials."
        )
    data.remarks.append(
        f"{name} was read as a proportion of {quoted(trials.name)}. The response, and any prediction, is the "
        "number of successes."
    )
    return successes


def _zero_or_one(response: Variable, data: Columns, kind: ResponseKind) -> np.ndarray:
    """Yes and no, and 1 and 0, mean what they say. Of any other two labels the second is the success."""
    value, name = response.value(data), quoted(response.name)
    if not isinstance(value, Factor):
        if np.isin(value := response.numbers(data), (0, 1)).all():
            return value
        is_two_codes = len(np.unique(value)) == 2 and np.all(value == np.round(value))
        if kind.takes_trials:
            other_way = f" If its two values are labels, write factor({response.name})." if is_two_codes else ""
            raise InputError(f"{name} is not 0 or 1, so a binomial needs its trials: {WAYS_TO_GIVE_TRIALS}{other_way}")
        if not is_two_codes:
            return value  # the family's check names the row
    factor = response.factor(data)
    values = 1.0 * factor.codes
    is_column = response.columns == (response.name,)
    if is_column and (set(factor.levels) <= {"0", "1"} or data.holds_answers(response.name)):
        meant = response.numbers(data)
        if np.ptp(meant) or len(factor.levels) == 1:
            values = meant
    elif len(factor.levels) != 2:
        raise InputError(
            f"{name} has the {'labels' if factor.levels[1:] else 'one label'} {listed(factor.levels, 5)}, but this "
            f"family needs two outcomes. Correct the labels, or name the success, as in "
            f"I({response.name} == {quoted(factor.levels[-1])})."
        )
    if values.max() > 1:
        raise InputError(f"{name} has the labels {listed(factor.levels, 5)}. Write its two outcomes as 0 and 1.")
    if np.ptp(values):
        failure, success = (quoted(factor.levels[factor.codes[row]]) for row in (values.argmin(), values.argmax()))
        data.remarks.append(f"The model is for the chance that {name} is {success}, and not {failure}.")
    return values
