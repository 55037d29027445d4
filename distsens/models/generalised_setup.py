"""Builds the regressions that have no closed form: other families, choices, and crossed or nested groups."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from distsens.data.design import Design, Grouping
from distsens.diagnostics.tails import check_variances_exist
from distsens.errors import InputError
from distsens.job.schema import ModelSpec
from distsens.models import defaults
from distsens.models.augmented import augmented
from distsens.models.buckets import lay_out, plan_buckets
from distsens.models.families import Family, Gaussian, Poisson, StudentT, Tobit
from distsens.models.hierarchy import Bucket, Hierarchy, hierarchy
from distsens.models.linear_units import LinearUnits, Rows
from distsens.models.population import Population
from distsens.models.problem import Problem
from distsens.models.responses import at_rows, check_response, family_of, observation_rows
from distsens.models.rowwise import RowwiseRegression
from distsens.models.scales import (
    Scales,
    check_columns,
    check_unit_columns,
    error_variance_given_all_groups,
    is_well_observed,
    measure,
    partly_collapsed,
    whitening,
)
from distsens.models.unit_summaries import UnitSummaries, summarise_units
from distsens.models.working import uncensored, without_outliers
from distsens.numerics.rules import WIDEST_GRID
from distsens.parameters import Block, Covariance, Layout, Precision, Scalar, Values, Vector
from distsens.priors import stated
from distsens.protocols import Group, Model

OWN_SHAPE = "log(shape)"
# On the scale of a link, a coefficient of 1 is sizeable and a unit sd of 0.5 is ordinary, whatever the data.
LINK_SPREAD, LINK_VARIANCE = 1.0, 0.25
LARGE_COUNT = 1e7
SHAPE_GUESS = 5.0


def build_generalised(design: Design, spec: ModelSpec, given: stated.Stated) -> Problem:
    """Scales and defaults are those of least squares on a rough response on the scale of the link."""
    check_response(design, spec)
    family, own_dispersion = family_of(spec), spec.dispersion == "unit"
    if own_dispersion and len(design.groupings) != 1:
        raise InputError('dispersion = "unit" needs exactly one unit term. Change the formula, or remove that key.')
    working, information, latent_variance = design, None, None
    if not isinstance(family, Gaussian):
        response, information = family.working(design.response, design.trials)
        working = replace(design, response=response)
    elif isinstance(family, StudentT):
        working = without_outliers(design)
    elif isinstance(family, Tobit):
        working, latent_variance = uncensored(design, family)
    by_group = [replace(working, groupings=(grouping,)) for grouping in design.groupings] or [working]
    summaries = [summarise_units(own) for own in by_group]
    scales = [measure(own) for own in summaries]
    if information:
        scales = [replace(own, error_variance=1 / information, pooled_variance=1 / information) for own in scales]
    elif len(design.groupings) > 1 and (variance := error_variance_given_all_groups(working)):
        scales = [replace(own, error_variance=variance) for own in scales]
    if latent_variance:  # imputed means vary less than the latent response does
        scales = [
            replace(
                own,
                error_variance=own.error_variance * latent_variance / own.pooled_variance,
                pooled_variance=latent_variance,
            )
            for own in scales
        ]
    for own, summary in zip(by_group, summaries, strict=True):
        check_unit_columns(own, summary)
    notes = check_columns(design, scales[0], given)
    if isinstance(family, Poisson) and design.response.max() > LARGE_COUNT:
        notes.append(
            "Counts this large lose digits in the likelihood. If the fit is poor, model their log as Gaussian."
        )
    population = _population(by_group, scales, family, own_dispersion, given)
    population = replace(population, constant=float(family.constants(design.response, design.trials).sum()))
    model = (
        _hierarchy(design, population, LinearUnits(family, own_dispersion), summaries[0], scales[0])
        if len(design.groupings) == 1
        else _rowwise(design, population, family, spec)
    )
    checks = check_variances_exist(model, [own.absorbed for own in scales[: len(design.groupings)]])
    return Problem(model, design.columns, notes=notes, checks=checks)


def covariance_names(groupings: Sequence[Grouping]) -> tuple[str, ...]:
    """`cov` for one group. For more, `cov_school`, and `cov_school_2` if a grouping comes again."""
    names = [grouping.name for grouping in groupings]
    repeats = [names[: position + 1].count(name) for position, name in enumerate(names)]
    named = (f"cov_{name}" + (f"_{repeat}" if repeat > 1 else "") for name, repeat in zip(names, repeats, strict=True))
    return ("cov",) if len(names) == 1 else tuple(named)


def _population(
    by_group: list[Design], scales: list[Scales], family: Family, own_dispersion: bool, given: stated.Stated
) -> Population:
    first, gaussian = by_group[0], isinstance(family, Gaussian)
    groupings = tuple(grouping for own in by_group for grouping in own.groupings)
    covariances = covariance_names(groupings)
    dispersions = [family.dispersion] if family.dispersion else []
    stated.check_names(
        given, list(dict.fromkeys(["coef", *covariances, *(["cov"] if groupings else []), *dispersions]))
    )
    stated.refuse_flat(given)
    default = defaults.default_coef(
        first,
        scales[0],
        np.sqrt(scales[0].pooled_variance) if isinstance(family, Tobit) else 0.0 if gaussian else LINK_SPREAD,
    )
    blocks: list[Block] = [Vector("coef", first.fixed.terms)]
    priors: dict[str, Any] = {"coef": stated.prior_for(blocks[0], given, default)}
    origin, basis = whitening(scales[0], priors["coef"])
    guess: Values = {"coef": origin}
    for name, own, scale in zip(covariances, by_group, scales, strict=False):
        blocks.append(Covariance(name, own.varying.terms))
        default_cov = defaults.default_cov(own, scale, np.inf if gaussian else LINK_VARIANCE)
        priors[name] = stated.prior_for(blocks[-1], given, default_cov, name if name in given else "cov")
        between = scale.pooled_variance / (len(groupings) + 1) if gaussian else 2 * LINK_VARIANCE
        guess[name] = between / len(own.varying.terms) * scale.effect_shape
    if gaussian:
        blocks.append(Precision())
        tightest = min(scales, key=lambda scale: scale.error_variance)
        priors["precision"] = stated.prior_for(Precision(), given, defaults.default_precision(tightest))
        guess["precision"] = np.float64(1 / tightest.error_variance)
    elif family.dispersion:
        priors["shape"] = stated.prior_for(Scalar("shape", "positive"), given, defaults.DEFAULT_SHAPE)
        if not own_dispersion:
            blocks.append(Scalar("shape", "positive"))
            guess["shape"] = np.float64(SHAPE_GUESS)
    extra = (OWN_SHAPE,) if own_dispersion else ()
    return Population(
        layout=Layout(tuple(blocks)),
        groups=tuple(Group(g.name, len(g.units.levels), g.varying.terms + extra) for g in groupings),
        covariances=covariances,
        well_observed=bool(groupings) and is_well_observed(first, scales[0], guess[covariances[0]]),
        priors=priors,
        guesses=_with_conflicts(guess, priors)
        + ([] if family.log_concave else _beside(guess, basis, len(first.response))),
        bases={"coef": basis},
        constant=0.0,
    )


def _with_conflicts(guess: Values, priors: dict[str, Any]) -> list[Values]:
    """The guess; then a covariance as small as its prior likes, and one that explains away the prior mean."""
    if "cov" not in guess:
        wide = {"coef": priors["coef"].mean, "precision": guess.get("precision", 1.0) / 100}
        return [guess, wide] if wide.keys() == guess.keys() else [guess]
    small = priors["cov"].typical / 4
    smaller = [guess | {"cov": cov} for cov in [small, *partly_collapsed(guess["cov"], 4 * small)]]
    return [guess, *smaller, guess | {"cov": 30 * guess["cov"], "coef": priors["coef"].mean}]


def _beside(guess: Values, basis: np.ndarray, rows: int) -> list[Values]:
    """Heavy-tailed errors let the fit follow either of two clusters of rows: it is moved a residual sd each way."""
    moves = [sign * np.sqrt(rows) * column for column in basis.T[:4] for sign in (1, -1)]
    return [guess | {"coef": guess["coef"] + move, "precision": 10 * guess["precision"]} for move in moves]


def _arrays(design: Design, family: Family, rows: np.ndarray) -> dict[str, Any]:
    columns = {"response": family.stored(design.response), "size": design.trials, "offset": design.offset}
    return {name: at_rows(values, rows) for name, values in (columns | {"fixed": design.fixed.values.T}).items()}


def _rowwise(design: Design, population: Population, family: Family, spec: ModelSpec) -> Model:
    rows = observation_rows(design)
    varying = tuple((at_rows(g.varying.values.T, rows), g.units.codes[rows[0]]) for g in design.groupings)
    model = RowwiseRegression(**vars(population), family=family, varying=varying, **_arrays(design, family, rows))
    probit = spec.family == "bernoulli" and spec.link == "probit"
    return augmented(model) if not varying and (probit or isinstance(family, StudentT | Tobit)) else model


def _hierarchy(
    design: Design, population: Population, units: LinearUnits, summaries: UnitSummaries, scales: Scales
) -> Hierarchy:
    width = len(design.varying.terms)
    whiten = np.linalg.cholesky(scales.effect_shape)
    ranks = np.maximum(np.count_nonzero(np.diagonal(summaries.varying), axis=1), 1)
    if ranks.max() + units.own_dispersion > WIDEST_GRID:  # grids cannot be refined as often as Sobol points
        ranks[:] = ranks.max()
    by_observation = observation_rows(design)
    codes = design.units.codes[by_observation[0]]
    buckets, cells = [], []
    for shape in plan_buckets(len(by_observation) * np.bincount(codes), ranks):
        shape = shape._replace(rows=shape.rows // len(by_observation))
        members, observations = lay_out(shape, codes, len(by_observation))
        rows = np.where(observations >= 0, by_observation[:, observations], -1)
        varying, reduce = at_rows(design.varying.values.T, rows), None
        if shape.dimensions < width:
            # The leading right singular vectors span a unit's rows. Spare ones are directions with no data.
            own = np.moveaxis(summaries.varying, -1, 0)[codes[observations[:, 0]]]
            axes = np.linalg.svd(own @ whiten)[2][..., : shape.dimensions, :]
            varying = np.einsum("kactu,cudk->dactu", varying, axes @ whiten.T)
            reduce = np.moveaxis(axes @ np.linalg.inv(whiten), 1, -1)
        arrays = _arrays(design, units.family, rows) | {"varying": varying}
        data = Rows(**{name: np.moveaxis(array, -3, 0).copy() for name, array in arrays.items()}, reduce=reduce)
        anchors = np.zeros((len(members), shape.dimensions + units.own_dispersion, members.shape[1]))
        buckets.append(Bucket(members, anchors, data))
        cells.append(rows.size)
    return hierarchy(population, units, buckets, cells)
