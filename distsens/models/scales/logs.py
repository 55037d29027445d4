"""Scales for the constrained effects of a choice model. They are logs, so least squares says little of them."""

from dataclasses import replace
from typing import Any

import numpy as np

from distsens.distributions.priors.centred import Centred, centred
from distsens.distributions.priors.normal import Normal
from distsens.inputs.design import Design, Matrix
from distsens.inputs.surveys.constraints import Total
from distsens.models.scales.defaults import LINK_SD
from distsens.models.scales.working import RoughFit

TYPICAL_UTILITY = 0.5  # what one sd of a column is worth to the median household, in the middle of the prior
MEAN_SD, COVARIATE_SD = 1.5, 1.0  # of the priors of a log's mean, and of what one sd of a covariate adds to that
SD_SCALE = 1.0  # of the prior of a log's sd over households


def with_log_shapes(fit: RoughFit, design: Design) -> RoughFit:
    """A log's variance has nothing to do with its column's units, or with the other columns."""
    if not design.logs:
        return fit
    pooled, logs = fit.by_grouping[0], [total.effect for total in design.logs]
    shape = pooled.scales.effect_shape.copy()
    shape[logs] = shape[:, logs] = 0
    shape[logs, logs] = (SD_SCALE / LINK_SD) ** 2
    return replace(fit, by_grouping=[replace(pooled, scales=replace(pooled.scales, effect_shape=shape))])


def with_log_priors(default: Centred | Normal, design: Design) -> Any:
    """The default prior of the coefficients. A log's prior is that of a household with average covariates."""
    if not design.logs:
        return default
    base = default.base if isinstance(default, Centred) else default
    mean, sd = np.array(base.mean), np.array(base.sd)
    centring = np.array(default.centring) if isinstance(default, Centred) else np.eye(len(sd))
    for total in design.logs:
        (first, *others), (size, averages, sds) = total.coefs, covariate_moments(design, design.varying, total)
        mean[list(total.coefs)], centring[list(total.coefs)] = 0, np.eye(len(sd))[list(total.coefs)]
        mean[first], sd[first], centring[first, others] = np.log(TYPICAL_UTILITY / size), MEAN_SD, averages[1:]
        sd[others] = COVARIATE_SD / np.where(sds[1:] > 0, sds[1:], 1)
    return centred(Normal(mean, sd), centring)


def on_log_scale(origin: np.ndarray, basis: np.ndarray, design: Design) -> tuple[np.ndarray, np.ndarray]:
    """A guess of the coefficients and well-scaled directions, from those of the model without constraints."""
    origin, basis = origin.copy(), basis.copy()
    for total in design.logs:
        coefs, (size, averages, _) = list(total.coefs), covariate_moments(design, design.varying, total)
        effect = max(averages @ origin[coefs], TYPICAL_UTILITY / size / 3)
        origin[coefs], basis[coefs] = np.log(effect) * (np.arange(len(coefs)) == 0), basis[coefs] / effect
    return origin, basis


def covariate_moments(design: Design, varying: Matrix, total: Total) -> tuple[float, np.ndarray, np.ndarray]:
    """The sd of the effect's column within tasks; and the mean and sd, over households, of what multiplies each of
    the total's coefficients."""
    column, codes = varying.values[:, total.effect], design.units.codes
    squares = np.bincount(codes, column**2)
    sums = np.array([np.bincount(codes, column * design.fixed.values[:, position]) for position in total.coefs])
    covariates = sums.reshape(-1, len(squares))[:, squares > 0] / squares[squares > 0]
    return float(np.sqrt(squares.sum() / len(codes))), covariates.mean(axis=1), covariates.std(axis=1)
