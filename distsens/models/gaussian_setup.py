"""Builds a Gaussian regression from a design and a job's priors, or says why it cannot be fitted."""

import math
from typing import Any

import numpy as np

from distsens.data.design import Design
from distsens.diagnostics.tails import check_variances_exist
from distsens.errors import InputError, quoted
from distsens.models.conjugate import to_whitened
from distsens.models.defaults import default_coef, default_cov, default_precision
from distsens.models.gaussian import GaussianRegression, UnitShape
from distsens.models.problem import Problem
from distsens.models.scales import (
    Scales,
    check_columns,
    check_unit_columns,
    is_well_observed,
    measure,
    partly_collapsed,
    whitening,
)
from distsens.models.unit_summaries import summarise_units
from distsens.parameters import Covariance, Layout, Precision, Values, Vector
from distsens.priors import stated
from distsens.priors.normal import LOG_2PI
from distsens.protocols import Group

LARGEST_CHUNK = 512


def build_gaussian(design: Design, given: stated.Stated) -> Problem:
    terms, unit_terms = design.fixed.terms, design.varying.terms
    stated.check_names(given, ["coef", "cov", "precision"] if unit_terms else ["coef", "precision"])
    summaries = summarise_units(design)
    scales = measure(summaries)
    check_unit_columns(design, summaries)
    notes = check_columns(design, scales, given)
    layout = Layout((Vector("coef", terms), *([Covariance("cov", unit_terms)] if unit_terms else []), Precision()))
    defaults: dict[str, Any] = {"coef": default_coef(design, scales), "precision": default_precision(scales)}
    defaults |= {"cov": default_cov(design, scales)} if unit_terms else {}
    priors = {block.name: stated.prior_for(block, given, defaults[block.name]) for block in layout.blocks}
    notes += _check_identified(design, scales, priors, given)

    origin, basis = whitening(scales, priors["coef"])
    to_position = to_whitened(origin, basis)
    units = len(design.units.levels)
    chunks = math.ceil(units / LARGEST_CHUNK)
    shape = UnitShape(units, len(unit_terms), chunks, math.ceil(units / max(chunks, 1)))
    guesses = [guess | {"coef": origin} for guess in _guesses(design, scales, priors)]
    model = GaussianRegression(
        layout=layout,
        groups=tuple(Group(grouping.name, units, unit_terms) for grouping in design.groupings),
        covariances=("cov",) if units else (),
        well_observed=bool(units) and is_well_observed(design, scales, guesses[0]["cov"]),
        priors=priors,
        guesses=guesses,
        bases={"coef": basis},
        constant=-summaries.rows * LOG_2PI / 2,
        unit_shape=shape,
        rows=summaries.rows,
        origin=origin,
        varying=_in_chunks(summaries.varying, shape),
        columns=_in_chunks(to_position.T @ summaries.columns, shape),
        within=summaries.within @ to_position,
    )
    checks = check_variances_exist(model, [scales.absorbed] * len(model.groups))
    return Problem(model, design.columns, notes=notes, checks=checks)


def _check_identified(design: Design, scales: Scales, priors: dict[str, Any], given: stated.Stated) -> list[str]:
    """Refuses what has no posterior, or no scale for a default prior."""
    units, width = len(design.units.levels), len(design.varying.terms)
    own_precision_prior = bool({"precision", "sigma"} & set(given)) and priors["precision"].proper
    if scales.exact_fit and not own_precision_prior:
        raise InputError(
            f"The formula fits {quoted(design.response_name)} exactly, so there is no error to estimate. Check "
            "that the response varies within units and is not computed from the other columns."
        )
    if scales.error_df <= 0 and not priors["precision"].proper:
        raise InputError(
            "With so few rows for each term, a flat prior on the precision gives no posterior. "
            "Give [priors] precision a gamma prior, or leave it out for the default."
        )
    if units and not priors["cov"].proper:
        needed = 2 * width + (0 if priors["coef"].proper else scales.absorbed)
        if units < needed:
            raise InputError(
                f"With {units} units a flat prior on cov gives no posterior; it takes {needed}. "
                "Give [priors] cov an inverse_wishart prior, or leave it out for the default."
            )
    if scales.error_df <= 0:
        return ["No row is left over once every term is fitted, so the estimate of sigma leans on the priors."]
    return []


def _guesses(design: Design, scales: Scales, priors: dict[str, Any]) -> list[Values]:
    """The data's own scales; then variances large enough to explain away the prior mean, or as the priors
    would have them. Each is where a conflict between prior and data can put another mode."""
    rows, width = len(design.response), len(design.varying.terms)
    at_prior_mean = np.sum((scales.pooled @ np.append(-priors["coef"].mean, 1)) ** 2) / rows
    large = max(at_prior_mean, 10 * scales.pooled_variance)
    error = scales.error_variance
    prior_error = 1 / priors["precision"].typical if priors["precision"].proper else error
    if not width:
        return [{"precision": np.float64(1 / variance)} for variance in (error, large, prior_error)]
    between = max(scales.pooled_variance - error, 0) / width + error * len(design.units.levels) / rows
    cov = between * scales.effect_shape
    prior_cov = priors["cov"].typical if priors["cov"].proper else cov / 100
    pairs = [(error, cov), (min(error, prior_error), large * scales.effect_shape), (large, prior_cov)]
    pairs.append((scales.pooled_variance, prior_cov))
    pairs += [(error, partly) for partly in partly_collapsed(cov, prior_cov)]
    return [{"precision": np.float64(1 / variance), "cov": matrix} for variance, matrix in pairs]


def _in_chunks(by_unit: np.ndarray, shape: UnitShape) -> np.ndarray:
    padded = np.pad(by_unit, [(0, 0), (0, 0), (0, shape.chunks * shape.chunk_size - shape.units)])
    return np.moveaxis(padded.reshape(*by_unit.shape[:2], shape.chunks, shape.chunk_size), 2, 0).copy()
