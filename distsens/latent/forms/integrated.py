"""The forms of a regression with one unit term, whose units are integrated out: exactly, or by quadrature."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from distsens.distributions.parameters import Values
from distsens.errors import InputError, quoted
from distsens.inputs.job.stated import Stated
from distsens.latent.gaussian import interweaving
from distsens.latent.gaussian.exact import ReducedUnits, UnitShape
from distsens.latent.gaussian.many_columns import with_columns_turned
from distsens.latent.quadrature.buckets import (
    CALLS_IN_CELLS,
    COMPILING_IN_CELLS,
    Shape,
    fill_buckets,
    lay_out,
    plan_buckets,
)
from distsens.latent.quadrature.hierarchy import Bucket, hierarchy, work_of
from distsens.latent.quadrature.like_units import twins_of_units
from distsens.latent.quadrature.linear_units import Chunk, LinearUnits
from distsens.models.conjugate import to_whitened
from distsens.models.integrator import SLIGHT_WORK
from distsens.models.model import Model
from distsens.models.problem import Fitted
from distsens.models.regression import Rows, observation_places
from distsens.models.scales.measure import is_well_observed
from distsens.models.scales.working import Pooled, RoughFit
from distsens.models.terms.units import UnitTerm
from distsens.numerics.backend import device
from distsens.numerics.backend.compiled import aligned_copy
from distsens.numerics.backend.trees import leaves, tree_map
from distsens.numerics.rules import WIDEST_GRID

LARGEST_CHUNK = 512


def exactly(population: Model, fitted: Fitted, fit: RoughFit, given: Stated, notes: list[str]) -> Model | None:
    term = _only_term(fitted)
    is_normal = fitted.regression.family.is_normal and not fitted.design.further  # the summaries take in any weights
    if not is_normal or (fitted.regression.terms and not term):
        return None
    pooled = fit.given(fitted.groupings[0]) if term else fit.by_grouping[0]
    notes += _check_identified(pooled, term, population.priors, given)
    summaries, totals, origin = pooled.summaries, pooled.scales.totals, population.guesses[0]["coef"]
    to_position, units = to_whitened(origin, population.bases["coef"]), len(pooled.design.units.levels)
    room = max(units, fitted.whole.most_units) if fitted.whole else units
    chunks = math.ceil(room / LARGEST_CHUNK / device.current().widening)
    shape = UnitShape(units, len(summaries.varying), chunks, math.ceil(room / max(chunks, 1)))
    guesses = [population.guesses[0] | _by_moments(pooled, term), *population.guesses[1:]]
    well_observed = term is not None and is_well_observed(pooled.design, pooled.scales, term.covariance(guesses[0]))
    can_interweave = term is not None and all(
        isinstance(population.priors[name], interweaving.PRIORS) for name in term.spans
    )
    integrator = ReducedUnits(
        unit_shape=shape,
        rows=totals.rows,
        varying=_in_chunks(summaries.varying, shape),
        columns=_in_chunks(to_position.T @ summaries.columns, shape),
        within=totals.within @ to_position,
        interweaves=can_interweave and interweaving.has_weak_direction(pooled, origin),
    )
    model = replace(population, guesses=guesses, well_observed=well_observed)
    return replace(model, integrator=integrator if fitted.whole else with_columns_turned(model, integrator))


def by_quadrature(population: Model, fitted: Fitted, fit: RoughFit, given: Stated, notes: list[str]) -> Model | None:
    if not (term := _only_term(fitted)):
        return None
    ranks, extra = np.full(term.group.units, term.width), len(term.linked)
    # Otherwise the effects reach the rows by several ways, and all are integrated.
    if not fitted.groupings[0].further and fitted.design.added.previous is None:
        pooled = fit.given(fitted.groupings[0])
        whiten, triangles = np.linalg.cholesky(pooled.scales.effect_shape), pooled.summaries.varying
        ranks = pooled.summaries.ranks
    by_observation = observation_places(fitted.design)
    codes, alternatives = fitted.groupings[0].units.codes[by_observation[0]], len(by_observation)
    sizes = alternatives * np.bincount(codes)
    twins = twins_of_units(fitted, by_observation, codes)
    every_unit = np.arange(len(sizes))
    summed = every_unit if twins is None else np.unique(twins)
    can_use_numpy = not (fitted.whole or device.on_gpu())
    on_numpy = can_use_numpy and work_of(int(sizes[summed].sum()), term.width + extra) < SLIGHT_WORK

    def buckets_of(units: np.ndarray) -> list[Bucket]:
        shapes = _shapes(fitted, term, sizes[units], ranks[units], on_numpy)
        return [bucket_of(shape._replace(units=units[shape.units])) for shape in shapes]

    def bucket_of(shape: Shape) -> Bucket:
        shape = shape._replace(rows=shape.rows // alternatives)
        members, observations = lay_out(shape, codes, alternatives)
        places = np.where(observations >= 0, by_observation[:, observations], -1)
        rows, reduce = fitted.regression.rows(fitted.design, fitted.groupings, places), None
        if shape.dimensions < term.width:
            # The leading right singular vectors span a unit's rows. Spare ones are directions with no data.
            of_members = np.moveaxis(triangles, -1, 0)[codes[observations[:, 0]]]
            axes = np.linalg.svd(of_members @ whiten)[2][..., : shape.dimensions, :]
            rows = rows._replace(varying=(np.einsum("kactu,cudk->dactu", rows.varying[0], axes @ whiten.T),))
            reduce = np.moveaxis(axes @ np.linalg.inv(whiten), 1, -1)
        joint = {key: _once_a_unit(rows.further[key], places) for key in fitted.regression.family.joint_predictors}
        rows = rows._replace(further={**rows.further, **joint})
        arrays = leaves(rows)
        rows = tree_map(np.size, rows)  # so that each array is freed as soon as it has been copied
        rows = tree_map(lambda _: aligned_copy(np.moveaxis(arrays.pop(0), -3, 0)), rows)
        anchors = np.zeros((len(members), shape.dimensions + extra, members.shape[1]))
        return Bucket(members, anchors, Chunk(rows, reduce), np.ones(members.shape))

    buckets = buckets_of(summed)
    cells = [bucket.data.rows.offset.size for bucket in buckets]
    with_copies = []
    if twins is not None:
        copies = np.bincount(twins).astype(float)
        buckets = [replace(bucket, copies=copies[bucket.units]) for bucket in buckets]
        with_copies = buckets_of(every_unit)
    units = LinearUnits(fitted.regression, term)
    return hierarchy(
        population, units, buckets, cells, with_copies, twins, on_numpy=on_numpy, can_use_numpy=can_use_numpy
    )


def _once_a_unit(columns: Rows, places: np.ndarray) -> Rows:
    """A predictor that is the same in all of a unit's rows keeps only the first, which spares a curve much work."""
    if all(np.all((array == array[..., :1, :]) | (places < 0)) for array in leaves(columns)):
        return tree_map(lambda array: array[..., :1, :], columns)
    return columns


def shapes_of_shards(fitted: Fitted) -> list[Shape]:
    """The buckets of a typical shard, with room for any unit of the whole."""
    term = _only_term(fitted)
    assert fitted.whole and term
    sizes, ranks = np.repeat(fitted.whole.sizes[:, :2], fitted.whole.sizes[:, 2], axis=0).T
    return plan_buckets(sizes, _dimensions(np.where(bool(fitted.groupings[0].further), term.width, ranks), term))


def _shapes(fitted: Fitted, term: UnitTerm, sizes: np.ndarray, ranks: np.ndarray, on_numpy: bool) -> list[Shape]:
    if fitted.whole:
        return fill_buckets(shapes_of_shards(fitted), sizes, ranks)
    return plan_buckets(sizes, _dimensions(ranks, term), overhead=CALLS_IN_CELLS if on_numpy else COMPILING_IN_CELLS)


def _dimensions(ranks: np.ndarray, term: UnitTerm) -> np.ndarray:
    """Grids cannot be refined as often as Sobol points, so if any unit is too wide for a grid, all are."""
    return np.maximum(ranks, ranks.max() if ranks.max() + len(term.linked) > WIDEST_GRID else 1)


def _only_term(fitted: Fitted) -> UnitTerm | None:
    terms = fitted.regression.terms
    return terms[0] if len(terms) == 1 and isinstance(terms[0], UnitTerm) and terms[0].is_normal else None


def _check_identified(pooled: Pooled, term: UnitTerm | None, priors: dict[str, Any], given: Stated) -> list[str]:
    """Refuses what has no posterior, or no scale for a default prior."""
    scales, precision_is_stated = pooled.scales, bool({"precision", "sigma"} & set(given))
    if scales.exact_fit and not (precision_is_stated and priors["precision"].proper):
        raise InputError(
            f"The formula fits {quoted(pooled.design.response_name)} exactly, so there is no error to estimate. Check "
            "that the response varies within units and is not computed from the other columns."
        )
    if scales.error_df <= 0 and not priors["precision"].proper:
        raise InputError(
            "With so few rows for each term, a flat prior on the precision gives no posterior. "
            "Give [priors] precision a gamma prior, or leave it out for the default."
        )
    if term and not all(priors[block.name].proper for block in term.blocks):
        needed = 2 * term.width + (0 if priors["coef"].proper else scales.absorbed)
        if (units := scales.totals.units) < needed:
            raise InputError(
                f"With {units} units a flat prior on cov gives no posterior; it takes {needed}. "
                "Give [priors] cov an inverse_wishart prior, or leave it out for the default."
            )
    if scales.error_df <= 0:
        return ["No row is left over once every term is fitted, so the estimate of sigma leans on the priors."]
    return []


def _by_moments(pooled: Pooled, term: UnitTerm | None) -> Values:
    """The variances that least squares within and between the units suggest."""
    scales = pooled.scales
    error = scales.error_variance
    guess: Values = {"precision": np.float64(1 / error)}
    if not term:
        return guess
    between = max(scales.pooled_variance - error, 0) / term.width + error * scales.totals.units / scales.totals.rows
    return guess | term.values_of(between * scales.effect_shape)


def _in_chunks(by_unit: np.ndarray, shape: UnitShape) -> np.ndarray:
    padded = np.pad(by_unit, [(0, 0), (0, 0), (0, shape.chunks * shape.chunk_size - shape.units)])
    return np.moveaxis(padded.reshape(*by_unit.shape[:2], shape.chunks, shape.chunk_size), 2, 0).copy()
