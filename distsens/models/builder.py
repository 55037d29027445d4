"""Describes any regression from its design and a job's priors, or says why it cannot be fitted."""

from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from distsens.distributions.families.base import Family
from distsens.distributions.families.ordinal import Ordinal
from distsens.distributions.families.wrappers.several import Several
from distsens.distributions.parameters import Layout, Vector
from distsens.errors import InputError
from distsens.inputs.columns import Columns
from distsens.inputs.design import Design
from distsens.inputs.design_builder import build_design, design_with_gaps
from distsens.inputs.job import stated
from distsens.inputs.job.schema import ModelSpec
from distsens.inputs.needs import plain_formula
from distsens.models.alternatives import alternative_priors
from distsens.models.curves import curve_predictors
from distsens.models.family_parameters import (
    Auxiliary,
    Predictors,
    add_cutpoints,
    distributional_predictor,
    other_parameters,
)
from distsens.models.model import Model
from distsens.models.problem import Fitted, Problem, Whole
from distsens.models.redundant import without_redundant
from distsens.models.regression import Regression
from distsens.models.responses import check_response, family_for, with_closed_intervals
from distsens.models.scales.defaults import default_coef
from distsens.models.scales.logs import on_log_scale, with_log_priors, with_log_shapes
from distsens.models.scales.measure import check_columns, error_variance_given_all_groups, whitening
from distsens.models.scales.working import Rough, RoughFit, rough_fit
from distsens.models.serial_errors import check_series_keep_their_units, with_serial_errors
from distsens.models.several import add_residual_covariance, response_predictors
from distsens.models.starts import starting_values
from distsens.models.terms import KINDS, processes, smooths, units
from distsens.models.terms.base import MEAN, TermSpec
from distsens.models.terms.further import with_further
from distsens.models.terms.labelled import with_shared_covariances
from distsens.models.terms.tastes import with_tastes


class Described(NamedTuple):
    """A regression whose model has no integrator yet, with what is needed to choose one and to check its tails."""

    problem: Problem
    fit: RoughFit
    unit_counts: dict[str, tuple[int, int]]  # by covariance, its units and how many flat coefficients would use up


def describe_regression(source: Any, spec: ModelSpec, given: stated.Stated, whole: Whole | None) -> Described:
    """If the source is one shard, its scales and default priors are those of the `whole`."""
    design, data, family, notes = checked_design(source, spec)
    if whole:
        design = design.without_borrowed()
        data = data.without_borrowed()
    design, whole, dropped, notes_on_dropped = without_redundant(design, spec, given, whole)
    roughs = whole.roughs if whole else {}
    predictors = _predictors(design, family, given, roughs)
    fit = predictors.main
    notes += [*notes_on_dropped, *check_columns(design, fit.scales, given), *predictors.notes]
    terms = with_tastes([term for find in KINDS for term in find(fit, data, spec, given)], design, spec)
    check_series_keep_their_units(design, [term_spec.grouping for term_spec in terms])
    # The rough fit of a curve has no units, and that of a response no smooths, so they overstate the errors.
    has_replicates = not (design.curve or any(design.further[name].structured for name in family.responses))
    if terms and (design.structured or spec.area):
        fit, has_replicates = _given_all_terms(fit, terms)
    if (
        design.categories
        and design.tasks
        and not all(isinstance(term_spec.term, units.UnitTerm) for term_spec in terms)
    ):
        raise InputError("A categorical model can have columns and unit terms. Remove its other terms.")
    further = {
        key: predictors.further.get(key)
        or distributional_predictor(design, family, key, fit.error_variance, roughs.get(key))
        for key in design.further
    }
    for key, predictor in further.items():
        terms = with_further(terms, key, units.of_further(key, predictor.fit, given), design)
    terms = with_shared_covariances(terms, design, given)
    terms = [units.among_all(term, whole.shared) for term in terms] if whole else terms
    for predictor, find in product(further.values(), (smooths.find, processes.find)):
        terms += find(predictor.fit, data, spec, given)
    of_units = {name for term_spec in terms for name in term_spec.term.linked}
    auxiliary = other_parameters(family, fit, further, of_units, given, has_replicates=has_replicates)
    if isinstance(family, Several) and family.correlated:
        add_residual_covariance(auxiliary, family.correlated, further, given)
    regression = Regression(family, tuple(term_spec.term for term_spec in terms), design.logs)
    fitted = Fitted(regression, design, tuple(term_spec.grouping for term_spec in terms), whole=whole)
    unconstrained = default_coef(fit.design, fit.scales, fit.least_spread, on_link=fit.on_link)
    defaults = {"coef": with_log_priors(unconstrained, design)}
    coef_prior = stated.prior_for(Vector("coef", design.fixed.terms), given, defaults["coef"])
    coordinates = on_log_scale(*whitening(fit.scales, unconstrained if design.logs else coef_prior), design)
    population = _population(fitted, fit, terms, auxiliary, given, coef_prior, *coordinates)
    other_modes = [population.guesses[0] | start for start in predictors.starts]
    population = replace(population, guesses=population.guesses + other_modes)
    defaults |= {name: prior for term_spec in terms for name, prior in term_spec.defaults.items()} | auxiliary.defaults
    fits = {key: predictor.fit for key, predictor in further.items()}
    alternatives = alternative_priors(population.layout.blocks, defaults, family, fit, fits)
    notes += auxiliary.notes + [note for term_spec in terms for note in term_spec.notes]
    unit_counts = {
        name: (whole.units if whole and not fitted.is_shared(term_spec.term) else term_spec.term.group.units, absorbed)
        for term_spec in terms
        for name, absorbed in term_spec.absorbed.items()
    }
    by_shared_key = {
        name for term_spec in terms for name, prior in term_spec.priors.items() if prior is not term_spec.defaults[name]
    }
    labels = tuple(grouping.units.levels for grouping in fitted.groupings)
    problem = Problem(
        population,
        data,
        labels,
        notes,
        list(predictors.checks),
        family.described(design.observed),
        fitted,
        alternatives=alternatives,
        default_priors=tuple(name for name in stated.left_out(population.priors, given) if name not in by_shared_key),
        dropped=dropped,
    )
    return Described(problem, fit, unit_counts)


def checked_design(source: Any, spec: ModelSpec) -> tuple[Design, Columns, Family, list[str]]:
    """The design, the rows that the run keeps, the family that suits them, and notes for the user."""
    design, data = _read(source, spec)
    design = with_closed_intervals(design, spec)
    notes = check_response(design, spec)
    design, family, notes_on_errors = with_serial_errors(design, family_for(design, spec), spec)
    return design, data, family, notes + notes_on_errors


def _predictors(design: Design, family: Family, given: stated.Stated, roughs: dict[str, Rough]) -> Predictors:
    """The rough fit of the main predictor, and those of any named ones that take its place."""
    if design.curve:
        return curve_predictors(design, design.curve, family, given)
    if family.responses:
        return response_predictors(design, family)
    return Predictors(with_log_shapes(rough_fit(design, family, roughs.get(MEAN)), design), {})


def _given_all_terms(fit: RoughFit, terms: list[TermSpec]) -> tuple[RoughFit, bool]:
    """The rough fit knows only of unit terms. What the others explain must not set the default prior of the errors.

    The flag says whether any rows are left to measure the errors, once every effect is free.
    """
    if any(term_spec.term.linked for term_spec in terms):
        raise InputError('dispersion = "unit" needs exactly one unit term. Remove the other terms, or that key.')
    groupings = tuple(term_spec.grouping for term_spec in terms)
    if fit.on_link or not (variance := error_variance_given_all_groups(replace(fit.design, groupings=groupings))):
        return fit, fit.on_link
    variance = min(variance, fit.error_variance)
    pooled = [
        replace(of_grouping, scales=replace(of_grouping.scales, error_variance=variance))
        for of_grouping in fit.by_grouping
    ]
    return replace(fit, by_grouping=pooled), True


def _read(source: Any, spec: ModelSpec) -> tuple[Design, Columns]:
    """The design, and the rows that the run keeps. A row that lacks its count still puts its area on a map."""
    if spec.kind != "disease_map":
        return (design := build_design(source, spec)), design.columns.fitted
    formula = plain_formula(spec.formula or "", spec.kind, source)
    return design_with_gaps(source, formula, spec.area, index_is_label=True)[:2]


def _population(
    fitted: Fitted,
    fit: RoughFit,
    terms: list[TermSpec],
    auxiliary: Auxiliary,
    given: stated.Stated,
    coef_prior: Any,
    origin: np.ndarray,
    basis: np.ndarray,
) -> Model:
    family, design = fitted.regression.family, fitted.design
    coef = Vector("coef", design.fixed.terms)
    priors: dict[str, Any] = {"coef": coef_prior}
    blocks, guess = [coef, *(block for term_spec in terms for block in term_spec.term.blocks)], {"coef": origin}
    for term_spec in terms:
        priors, guess = priors | term_spec.priors, guess | term_spec.guesses[0]
    if isinstance(family, Ordinal):
        add_cutpoints(auxiliary, design, family, fit, origin, given)
    blocks, priors, guess = blocks + auxiliary.blocks, priors | auxiliary.priors, guess | auxiliary.guess
    blocks.sort(key=lambda block: block.name not in ("coef", *family.joint_predictors))
    stated.check_names(
        given, list(dict.fromkeys([*priors, *(key for term_spec in terms for key in term_spec.shared_keys)]))
    )
    return Model(
        layout=Layout(tuple(blocks)),
        groups=tuple(term_spec.term.group for term_spec in terms),
        user_written=False,
        well_observed=bool(terms) and terms[0].well_observed,
        regression=fitted.regression,
        priors=priors,
        guesses=starting_values(guess, terms, priors, basis, family, fit),
        bases={"coef": basis} | auxiliary.bases,
        constant=fitted.regression.constant(design) + auxiliary.log_constant,
    )
