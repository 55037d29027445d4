"""Describes any regression from its design and a job's priors, or says why it cannot be fitted."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from distsens.distributions.families.base import Family
from distsens.distributions.families.ordinal import Ordinal
from distsens.distributions.parameters import Layout, Vector
from distsens.errors import InputError
from distsens.inputs.columns import Columns
from distsens.inputs.design import Design
from distsens.inputs.design_builder import build_design, design_with_gaps
from distsens.inputs.job import stated
from distsens.inputs.job.schema import ModelSpec
from distsens.inputs.needs import plain_formula
from distsens.models.alternatives import alternative_priors
from distsens.models.family_parameters import Auxiliary, add_cutpoints, further_working, other_parameters
from distsens.models.model import Model
from distsens.models.problem import Fitted, Problem, Whole
from distsens.models.redundant import without_redundant
from distsens.models.regression import Regression
from distsens.models.responses import check_response, family_for, with_closed_intervals
from distsens.models.scales.defaults import default_coef
from distsens.models.scales.logs import on_log_scale, with_log_priors, with_log_shapes
from distsens.models.scales.measure import check_columns, error_variance_given_all_groups, whitening
from distsens.models.scales.working import RoughFit, rough_fit, rough_fit_to
from distsens.models.starts import starting_values
from distsens.models.terms import KINDS, units
from distsens.models.terms.base import MEAN, TermSpec
from distsens.models.terms.further import with_further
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
        data = (design := design.without_borrowed()).columns
    design, whole, dropped, notes_on_dropped = without_redundant(design, spec, given, whole)
    roughs = whole.roughs if whole else {}
    fit = with_log_shapes(rough_fit(design, family, roughs.get(MEAN)), design)
    notes += notes_on_dropped + check_columns(design, fit.scales, given)
    found = with_tastes([term for find in KINDS for term in find(fit, data, spec, given)], design, spec)
    has_replicates = True
    if design.structured or spec.area:
        fit, has_replicates = _given_all_terms(fit, found)
    if design.categories and design.tasks and not all(isinstance(one.term, units.UnitTerm) for one in found):
        raise InputError("A categorical model can have columns and unit terms. Remove its other terms.")
    further = {
        key: rough_fit_to(part, further_working(design, family, key, fit.error_variance), whole=roughs.get(key))
        for key, part in design.further.items()
    }
    for key, rough in further.items():
        found = with_further(found, key, units.of_further(key, rough, given), design)
    of_units = {name for one in found for name in one.term.linked}
    others = other_parameters(family, fit, further, of_units, given, has_replicates=has_replicates)
    regression = Regression(family, tuple(one.term for one in found), design.logs)
    fitted = Fitted(regression, design, tuple(one.grouping for one in found), whole=whole)
    unconstrained = default_coef(fit.design, fit.scales, fit.least_spread, on_link=fit.on_link)
    defaults = {"coef": with_log_priors(unconstrained, design)}
    coef_prior = stated.prior_for(Vector("coef", design.fixed.terms), given, defaults["coef"])
    coordinates = on_log_scale(*whitening(fit.scales, unconstrained if design.logs else coef_prior), design)
    population = _population(fitted, fit, found, others, given, coef_prior, *coordinates)
    defaults |= {name: prior for one in found for name, prior in one.defaults.items()} | others.defaults
    alternatives = alternative_priors(population.layout.blocks, defaults, family, fit)
    notes += others.notes + [note for one in found for note in one.notes]
    unit_counts = {
        name: (whole.units if whole else one.term.group.units, absorbed)
        for one in found
        for name, absorbed in one.absorbed.items()
    }
    by_shared_key = {name for one in found for name, prior in one.priors.items() if prior is not one.defaults[name]}
    labels = tuple(grouping.units.levels for grouping in fitted.groupings)
    problem = Problem(
        population,
        data,
        labels,
        notes,
        [],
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
    design = with_closed_intervals(design, spec.response_family)
    notes = check_response(design, spec)
    return design, data, family_for(design, spec), notes


def _given_all_terms(fit: RoughFit, found: list[TermSpec]) -> tuple[RoughFit, bool]:
    """The rough fit knows only of unit terms. What the others explain must not set the default prior of the errors.

    The flag says whether any rows are left to measure the errors, once every effect is free.
    """
    if any(one.term.linked for one in found):
        raise InputError('dispersion = "unit" needs exactly one unit term. Remove the other terms, or that key.')
    groupings = tuple(one.grouping for one in found)
    if fit.on_link or not (variance := error_variance_given_all_groups(replace(fit.design, groupings=groupings))):
        return fit, fit.on_link
    variance = min(variance, fit.error_variance)
    pooled = [replace(one, scales=replace(one.scales, error_variance=variance)) for one in fit.by_grouping]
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
    found: list[TermSpec],
    others: Auxiliary,
    given: stated.Stated,
    coef_prior: Any,
    origin: np.ndarray,
    basis: np.ndarray,
) -> Model:
    family, design = fitted.regression.family, fitted.design
    coef = Vector("coef", design.fixed.terms)
    priors: dict[str, Any] = {"coef": coef_prior}
    blocks, guess = [coef, *(block for one in found for block in one.term.blocks)], {"coef": origin}
    for one in found:
        priors, guess = priors | one.priors, guess | one.guesses[0]
    if isinstance(family, Ordinal):
        add_cutpoints(others, design, family, fit, origin, given)
    blocks, priors, guess = blocks + others.blocks, priors | others.priors, guess | others.guess
    stated.check_names(given, list(dict.fromkeys([*priors, *(key for one in found for key in one.shared_keys)])))
    return Model(
        layout=Layout(tuple(blocks)),
        groups=tuple(one.term.group for one in found),
        user_written=False,
        well_observed=bool(found) and found[0].well_observed,
        regression=fitted.regression,
        priors=priors,
        guesses=starting_values(guess, found, priors, basis, family, fit),
        bases={"coef": basis} | others.bases,
        constant=fitted.regression.constant(design) + others.log_constant,
    )
