"""Checks of quantile residuals, in words, each with the family or term that would mend what it finds.

A check gives a p-value at each draw, which is uniform if the model is right. Whatever their dependence, twice the
median of such p-values is a p-value too. That is the one reported.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from scipy.special import betainc, chdtr, chdtrc, ndtr, ndtri

from distsens.posterior.questions.residuals import FITTED_VALUES, Axis, Residuals

ALARM = 0.02
FAR = 3.0  # a residual beyond this is counted as an outlier


class Finding(NamedTuple):
    check: str
    passed: bool
    p_value: float
    finding: str


def checks(residuals: Residuals) -> list[Finding]:
    """Those that could fail for this family. One of two outcomes, or a category, has no spread to get wrong."""
    family, chosen = residuals.posterior.fitted.regression.family, list[Callable[[Residuals], Finding]]()
    if residuals.zero_chances is not None:
        chosen += [_dispersion, _zeros]
    elif not family.discrete and not (
        family.parameters or family.matrices
    ):  # else its sd or shape was fitted to the spread
        chosen += [_dispersion]
    has_spread = residuals.zero_chances is not None or not family.discrete
    chosen += [_outliers] * has_spread
    if residuals.axes:
        chosen += [_trend, *[_uneven_spread] * has_spread]
    return [check(residuals) for check in chosen]


def as_table(findings: list[Finding]) -> pa.Table:
    schema = pa.schema(zip(Finding._fields, [pa.string(), pa.bool_(), pa.float64(), pa.string()], strict=True))
    return pa.Table.from_pylist([finding._asdict() for finding in findings], schema)


def _finding(check: str, by_draw: np.ndarray, tests: int, fine: str, fault: str) -> Finding:
    """`by_draw` has the smallest p-value of so many `tests` at each draw."""
    p_value = float(np.minimum(1.0, 2 * tests * np.median(by_draw)))  # NaN stays NaN, and fails
    return Finding(check, p_value >= ALARM, p_value, fine if p_value >= ALARM else fault)


def _dispersion(residuals: Residuals) -> Finding:
    count, squares = residuals.by_draw.shape[1], np.sum(residuals.by_draw**2, axis=1)
    ratio = float(np.median(squares)) / count
    tail = chdtrc(count, squares) if ratio > 1 else chdtr(count, squares)
    size = f"the residuals' variance is {ratio:.2f}, where 1 is expected"
    fault = f"The responses vary more than the model allows: {size}. {_wider_family(residuals)}"
    if ratio < 1:
        fault = (
            f"The responses vary less than the model says: {size}. Its intervals may be too wide. For counts with "
            'few values, try family = "ordinal".'
        )
    return _finding("dispersion", tail, 2, f"There is no sign of overdispersion: {size}.", fault)


def _zeros(residuals: Residuals) -> Finding:
    chances, seen = residuals.zero_chances, int(np.sum(residuals.observed == 0))
    assert chances is not None
    expected, variance = chances.sum(axis=1), np.sum(chances * (1 - chances), axis=1)
    too_many = seen > np.median(expected)
    # The binomial with this mean and variance is close to the count's distribution, also when zeros are rare.
    trials = np.ceil(np.minimum(expected**2 / np.maximum(expected - variance, 1e-300), 1e9) + 1e-9)
    chance = np.minimum(expected / trials, 1)
    size = f"{seen:,} responses are zero, where {np.median(expected):,.0f} are expected"
    family, name = residuals.posterior.fitted.regression.family, residuals.posterior.job.model.family_name
    if not family.takes_zeros:
        advice = 'Give the zeros a formula, as in zero = "~ x".'
    elif too_many:
        advice = f'Try family = "zero_inflated_{name}".'
    else:
        advice = f'Try family = "{"hurdle" if seen else "truncated"}_{name}".' if "trials" not in family.keys else ""
    fault = f"There are {'extra' if too_many else 'too few'} zeros: {size}. {advice}".strip()
    tail = _at_least(seen, trials, chance) if too_many else _at_least(trials - seen, trials, 1 - chance)
    return _finding("zeros", tail, 2, f"There is no sign of extra zeros: {size}.", fault)


def _at_least(count: Any, trials: Any, chance: Any) -> np.ndarray:
    """The upper tail of a binomial. SciPy's distributions would take a third of a second to import."""
    return np.where(count <= 0, 1.0, np.where(count > trials, 0.0, betainc(count, trials - count + 1, chance)))


def _outliers(residuals: Residuals) -> Finding:
    """It looks for too many far residuals, and for one that is too far."""
    sizes, chance = np.abs(residuals.by_draw), 2 * ndtr(-FAR)
    count, far = sizes.shape[1], np.sum(sizes > FAR, axis=1)
    tails = np.minimum(_at_least(far, count, chance), count * 2 * ndtr(-sizes.max(axis=1)))
    worst = int(np.argmax(np.abs(residuals.overall)))
    size = f"residuals beyond ±{FAR:g} number {np.median(far):,.0f}, where {count * chance:,.1f} are expected"
    family = residuals.posterior.fitted.regression.family
    if family.discrete:
        advice = _wider_family(residuals)
    elif family.has_baseline or "df" in [parameter.block.name for parameter in family.parameters]:
        advice = "If they are right, a predictor may be missing."
    elif family.links[0] != "identity":
        advice = 'Try family = "student_t" on the response\'s log or logit.'
    elif "df" in family.options:
        advice = "Try a lower df."
    else:
        limits = ', with censored = "COLUMN" in place of lower and upper' * ("lower" in family.options)
        advice = f'If they are right, try family = "student_t"{limits}.'
    fault = (
        f"There are outliers: {size}. The furthest is {residuals.overall[worst]:.1f}, in "
        f"{residuals.place(worst)}. Check those rows. {advice}"
    )
    return _finding("outliers", tails, 2, f"There is no sign of outliers: {size}.", fault)


def _trend(residuals: Residuals) -> Finding:
    """Residuals that are too wide as a whole are scaled down first, so that one fault does not pass for another."""
    scaled = residuals.by_draw / np.maximum(residuals.by_draw.std(axis=1, keepdims=True), 1)
    axis, tails = _worst_axis(residuals, lambda axis: chdtrc(axis.bins.max() + 1, _between(scaled, axis)))
    if axis.name == FITTED_VALUES:
        advice = "Try an interaction, a curve in a predictor, or another link or transformation of the response."
    elif axis.levels or axis.bins.max() < 2:
        advice = f"Try {axis.name} as a term of its own, or in an interaction."
    else:
        curve = "ns({}, 4)" if axis.bins.max() > 4 else "poly({}, 2)"
        advice = f"Try a curve in it, such as {curve.format(_in_formula(axis.name))}."
    fine = "The residuals show no trend along the fitted values or any predictor."
    return _finding(
        "trend", tails, len(residuals.axes), fine, f"The residuals have a trend along {axis.name}. {advice}"
    )


def _uneven_spread(residuals: Residuals) -> Finding:
    """Fligner and Killeen's test, whose ranks keep outliers from passing for it."""

    def tails(axis: Axis) -> np.ndarray:
        sizes = np.abs(residuals.by_draw - _bin_means(residuals.by_draw, axis)[:, axis.bins])
        # Taking off a small bin's mean shrinks its residuals, and those of a bin of one row say nothing.
        counts = np.bincount(axis.bins)[axis.bins]
        sizes = np.where(counts > 1, sizes * np.sqrt(counts / np.maximum(counts - 1, 1)), np.abs(residuals.by_draw))
        scores = ndtri((1 + (np.arange(len(counts)) + 1) / (len(counts) + 1)) / 2)
        standard = np.empty_like(sizes)
        np.put_along_axis(standard, np.argsort(sizes, axis=1), (scores - scores.mean())[None] / scores.std(), 1)
        return chdtrc(axis.bins.max(), _between(standard, axis))

    axis, by_draw = _worst_axis(residuals, tails)
    if "dispersion" not in residuals.posterior.fitted.regression.family.keys:
        advice = _wider_family(residuals)
    elif axis.name == FITTED_VALUES:
        advice = 'Try a formula for the spread, as in dispersion = "~ x", or a family whose spread follows its mean.'
    else:
        advice = f'Try dispersion = "~ {_in_formula(axis.name)}".'
    fine = "The residuals' spread is even along the fitted values and every predictor."
    return _finding(
        "spread", by_draw, len(residuals.axes), fine, f"The residuals' spread changes along {axis.name}. {advice}"
    )


def _worst_axis(residuals: Residuals, tails: Callable[[Axis], np.ndarray]) -> tuple[Axis, np.ndarray]:
    """The axis to name, and the smallest p-value of any at each draw. A column that fails names the cause best."""
    by_axis = np.array([tails(axis) for axis in residuals.axes])
    medians = np.median(by_axis, axis=1)
    is_vague = np.array([axis.name == FITTED_VALUES for axis in residuals.axes])
    if np.any(~is_vague & (2 * len(medians) * medians < ALARM)):
        medians[is_vague] = 1
    return residuals.axes[int(np.argmin(medians))], by_axis.min(axis=0)


def _bin_means(values: np.ndarray, axis: Axis) -> np.ndarray:
    return np.array([np.bincount(axis.bins, row) for row in values]) / np.bincount(axis.bins)


def _between(values: np.ndarray, axis: Axis) -> np.ndarray:
    return _bin_means(values, axis) ** 2 @ np.bincount(axis.bins)


def _wider_family(residuals: Residuals) -> str:
    family = residuals.posterior.fitted.regression.family
    if family.parameters or not family.discrete:
        return "Try a further random effect, such as one with a level for each row."
    name = residuals.posterior.job.model.family_name
    prefix = name[: name.rfind("_") + 1]
    return f'Try family = "{prefix}{"beta_binomial" if "trials" in family.keys else "negbinomial"}".'


def _in_formula(name: str) -> str:
    return name if name.replace(".", "_").isidentifier() else f"`{name}`"
