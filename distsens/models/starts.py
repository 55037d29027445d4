"""Where the search for a regression's modes starts: at the best guess, and wherever another mode could be."""

from typing import Any

import numpy as np

from distsens.distributions.families.base import Family
from distsens.distributions.parameters import Values
from distsens.models.scales.working import RoughFit
from distsens.models.terms.base import TermSpec

LARGE_VARIANCE = 10  # times that of the residuals of least squares


def starting_values(
    guess: Values, terms: list[TermSpec], priors: dict[str, Any], basis: np.ndarray, family: Family, fit: RoughFit
) -> list[Values]:
    """The guess comes first. A prior at odds with the data can put another mode in two kinds of place.

    A variance may be as small as its prior likes. Or the coefficients may be at their prior mean, with the variance of
    one term, or of the errors, large enough to explain the data from there.
    """
    at_prior_mean = guess | {"coef": priors["coef"].mean}
    if family.is_normal and "precision" in guess:
        return [guess, *_with_normal_errors(guess, at_prior_mean, terms, priors["precision"], fit)]
    small = [values for term in terms for values in term.guesses[1:]]
    large = [values for term in terms for values in term.explaining]
    if not terms and "precision" in guess:
        large = [{"precision": guess["precision"] / 100}]
    starts = [guess, *(guess | values for values in small), *(at_prior_mean | values for values in large)]
    return starts + _beside(guess, basis, family, fit)


def _with_normal_errors(
    guess: Values, at_prior_mean: Values, terms: list[TermSpec], prior: Any, fit: RoughFit
) -> list[Values]:
    """The errors' variance may take up what a term gives up, or give up its own to a term.

    Least squares tell how large a variance must be to explain the data from the prior mean.
    """
    pooled = fit.scales.pooled_variance
    misfit = np.sum((fit.scales.pooled @ np.append(-at_prior_mean["coef"], 1)) ** 2) / fit.scales.totals.rows
    inflation = max(1.0, misfit / (LARGE_VARIANCE * pooled))
    typical = np.float64(prior.typical if prior.proper else guess["precision"])
    small_errors = {"precision": np.maximum(guess["precision"], typical)}
    only_errors = at_prior_mean | {"precision": np.float64(1 / (inflation * LARGE_VARIANCE * pooled))}
    starts = [guess | {"precision": typical}] if prior.proper else []
    for term in terms:
        starts += [guess | values | {"precision": np.float64(1 / pooled)} for values in term.guesses[1:]]
        starts += [guess | values for values in term.guesses[2:]]
        for values in term.explaining:
            starts.append(at_prior_mean | small_errors | {name: inflation * cov for name, cov in values.items()})
            only_errors |= {name: guess[name] / 100 for name in values}
    return [*starts, only_errors]


def _beside(guess: Values, basis: np.ndarray, family: Family, fit: RoughFit) -> list[Values]:
    """Heavy-tailed errors let the fit follow either of two clusters of rows: it is moved a residual sd each way."""
    if family.log_concave or "precision" not in guess:
        return []
    moves = [sign * np.sqrt(fit.scales.totals.rows) * column for column in basis.T[:4] for sign in (1, -1)]
    return [guess | {"coef": guess["coef"] + move, "precision": 10 * guess["precision"]} for move in moves]
