"""Where the variation lies: sds and correlations, each grouping's share of the variance, and R².

The shares are those of Nakagawa, Johnson and Schielzeth (2017), on the scale of the link, at every draw.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from distsens.distributions.families.wrappers.several import Several
from distsens.errors import InputError
from distsens.inputs.design import Design
from distsens.models.regression import Distribution
from distsens.numerics.backend.compiled import jax_settings
from distsens.posterior import observations
from distsens.posterior.blocks import Block
from distsens.posterior.posterior import Posterior, sampled_posterior, shard_posteriors
from distsens.posterior.questions.averaging import MOST_DRAWS
from distsens.posterior.questions.expectations import LINK, TYPICAL, Expectations, units_by_term
from distsens.runs.estimates.quantities import Quantities
from distsens.runs.estimates.spreads import Spread, spreads
from distsens.runs.results.responses import by_response
from distsens.runs.results.result import Run, is_sharded

# Of the error of a latent response that is cut into two or more categories.
LATENT_VARIANCES = {"logit": np.pi**2 / 3, "probit": 1.0, "cloglog": np.pi**2 / 6}
ROWS_FOR_ERROR, STEP = 512, 1e-4
ALL_GROUPINGS = "all groupings"


@jax_settings()
def variation(run: Run, posterior: Posterior | None = None) -> Quantities:
    if reason := observations.why_not(run):
        raise InputError(f"This run has no shares of variance: {reason}.")
    runs = by_response(run).values() or [run]
    in_shards = is_sharded(run) and not posterior
    posteriors = [posterior] if posterior else [sampled_posterior(of_response, 1, MOST_DRAWS) for of_response in runs]
    posterior = posteriors[0]
    rows = [spread._replace(values=spread.values[posterior.rows]) for spread in spreads(run)]
    if reason := _why_no_shares(posterior):
        if not rows:
            raise InputError(f"This run has no shares of variance: {reason}.")
        notes = [f"This model has no ICC or R²: {reason}."]
    else:
        notes = []
        for of_response in posteriors:
            rows += _shares(of_response, shard_posteriors(run, 1, MOST_DRAWS) if in_shards else [of_response])
    names, *labels, values = map(list, zip(*rows, strict=True))
    columns = dict(zip(Spread._fields[1:-1], labels, strict=True))
    return Quantities(run, names, np.column_stack(values), posterior.rows, columns, notes)


def _why_no_shares(posterior: Posterior) -> str | None:
    if posterior.fitted.design.tasks:
        return "it has a predictor for each alternative, and so no one variance"
    if posterior.fitted.design.curve:
        return "its effects do not add to a curve, and so neither do their variances"
    if posterior.job.model.first_stage:
        return "its columns go with its errors, so their variances do not add up"
    if posterior.job.model.family == "student_t" and (posterior.job.model.df or np.inf) <= 2:
        return "its errors have so few degrees of freedom that their variance is infinite"
    return None


class _Variances(NamedTuple):
    """The linear predictor over some rows, at each draw."""

    weight: float  # of the rows
    mean: np.ndarray  # with no unit's effects and no offset
    offset: float
    explained: np.ndarray
    between: dict[str, np.ndarray]  # by grouping


def _asked(posterior: Posterior) -> tuple[str, Design, np.ndarray]:
    """Of several responses the one that is asked about, its design, and the weights of its rows."""
    family = posterior.fitted.regression.family
    asked = family.asked if isinstance(family, Several) else ""
    design = posterior.fitted.design.further[asked] if asked else posterior.fitted.design
    return asked, design, np.ones(len(design.response)) if design.weights is None else design.weights


def _variances(posterior: Posterior) -> _Variances:
    points = posterior.fitted_points()
    asked, design, given = _asked(posterior)
    weights = given / (given.sum() or 1)  # a shard may have no weight
    expectations = Expectations(posterior, points, units_by_term(posterior, TYPICAL), LINK)
    piece = next(expectations.pieces())
    columns, coefficients = [design.fixed.values], [posterior.values[asked or "coef"].T]
    between: dict[str, np.ndarray] = {}
    for term, grouping, effects in zip(posterior.fitted.regression.terms, points.groupings, piece.effects, strict=True):
        varying = grouping.further.get(asked, grouping.varying.values)
        if term.has_units:  # the variance of a row's effects, averaged over the rows
            squares = (weights * varying.T) @ varying
            added = np.einsum("dij,ij->d", term.unit_covariances(posterior.values, grouping.units.codes), squares)
            between[grouping.name] = between.get(grouping.name, 0) + added
        else:
            columns.append(varying)
            coefficients.append(effects[0])
    centred, coef = np.hstack(columns), np.vstack(coefficients)
    centre = weights @ centred
    centred -= centre
    explained = np.einsum("id,ij,jd->d", coef, (weights * centred.T) @ centred, coef, optimize=True)
    return _Variances(given.sum(), centre @ coef, weights @ design.offset, explained, between)


def _shares(posterior: Posterior, parts: Iterable[Posterior]) -> list[Spread]:
    """The `parts` have all the rows between them. `posterior` has all, or a sample of the units."""
    sizes, means, offsets, within, by_grouping = zip(*map(_variances, parts), strict=True)
    average = partial(np.average, axis=0, weights=sizes)
    mean = average(means)
    explained = average(np.array(within) + (np.array(means) - mean) ** 2)
    between = {name: average([variances[name] for variances in by_grouping]) for name in by_grouping[0]}
    units = sum(between.values(), np.zeros(len(explained)))

    # The error's variance is averaged over rows at even steps of the total weight.
    asked, _, weights = _asked(posterior)
    family = posterior.fitted.regression.family
    points = posterior.fitted_points()
    expectations = Expectations(posterior, points, units_by_term(posterior, TYPICAL), LINK)
    piece = next(expectations.pieces())
    rows = np.searchsorted(np.cumsum(weights / weights.sum()), (np.arange(ROWS_FOR_ERROR) + 0.5) / ROWS_FOR_ERROR)
    block = expectations.block(
        points, piece._replace(observations=rows, effects=[of_term[:1] for of_term in piece.effects])
    )
    if isinstance(family, Several):
        of_base = Distribution(*family.for_base(*block.distribution))
        block = replace(block, regression=replace(block.regression, family=family.base), distribution=of_base)
    error = _error_variance(block, mean + average(offsets), explained + units)
    shares = {name: part for name, part in between.items() if part.any()}
    shares |= {ALL_GROUPINGS: units} if len(shares) > 1 else {}
    iccs = [
        Spread("icc" if name == ALL_GROUPINGS else f"icc[{name}]", "icc", name, "", part / (units + error))
        for name, part in shares.items()
    ]
    total = explained + units + error
    iccs.append(Spread("r2_marginal", "r2", "", "marginal", explained / total))
    iccs.append(Spread("r2_conditional", "r2", "", "conditional", (explained + units) / total))
    return [share._replace(name=f"{asked}_{share.name}") for share in iccs] if asked else iccs


def _error_variance(block: Block, centre: np.ndarray, variance: np.ndarray) -> np.ndarray | float:
    """That of a row's error on the scale of the link, given the mean and variance of the linear predictor."""
    family, distribution = block.regression.family, block.distribution
    if family.discrete and family.link in LATENT_VARIANCES:
        return LATENT_VARIANCES[family.link]
    if family.has_baseline:  # the log of the total hazard at the event has an extreme-value distribution
        return LATENT_VARIANCES["cloglog"]

    def with_predictor(eta: np.ndarray) -> Block:
        return replace(block, distribution=distribution._replace(eta=np.broadcast_to(eta, distribution.eta.shape)))

    if family.links[0] == "log":  # as a lognormal's, at the population's mean response
        typical = with_predictor(centre + np.minimum(variance / 2, 100))
        errors = np.log1p(typical.variance() / typical.mean() ** 2)
    elif (
        family.links[0] == "identity" and not family.discrete
    ):  # a response that is cut off varies less than its latent one
        errors = np.maximum(block.variance(), np.exp(-np.asarray(distribution.linked.get("precision", np.inf))))
    else:  # by the delta method
        errors = (
            with_predictor(centre).variance()
            / ((with_predictor(centre + STEP).mean() - with_predictor(centre - STEP).mean()) / (2 * STEP)) ** 2
        )
    return errors.mean(axis=(0, 1))
