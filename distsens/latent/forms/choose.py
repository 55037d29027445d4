"""Gives a regression the first integrator that suits it."""

from dataclasses import replace
from typing import Any

from distsens.inputs.job import stated
from distsens.inputs.job.schema import ModelSpec
from distsens.latent.forms.augmented import augmented
from distsens.latent.forms.eliminated import by_elimination, why_not_integrated
from distsens.latent.forms.innovations import by_innovations
from distsens.latent.forms.integrated import by_quadrature, exactly
from distsens.latent.forms.mapped import as_field
from distsens.latent.forms.rowwise import rowwise
from distsens.models.builder import describe_regression
from distsens.models.integrator import NoIntegrator
from distsens.models.model import Model
from distsens.models.problem import Problem, Whole
from distsens.numerics.checks.verdict import Check

FORMS = (exactly, by_elimination, by_innovations, by_quadrature, as_field, augmented)


def build_regression(source: Any, spec: ModelSpec, given: stated.Stated, whole: Whole | None = None) -> Problem:
    """If the source is one shard, its scales and default priors are those of the `whole`."""
    problem, fit, unit_counts = describe_regression(source, spec, given, whole)
    population, fitted, notes = problem.model, problem.fitted, list(problem.notes)
    assert fitted
    forms = () if whole and whole.shared else FORMS  # a shard lacks rows of the units that it shares
    formed = (form(population, fitted, fit, given, notes) for form in forms)
    model = next((model for model in formed if model is not None), None)
    if model is None:
        obstacle = why_not_integrated(fitted.regression.terms)
        model = replace(rowwise(population, fitted), integrator=NoIntegrator(obstacle))
    if not model.integrator.allows_flat_variances:
        stated.refuse_flat(given)
    checks = [check for name, counts in unit_counts.items() for check in _check_variance(model, name, *counts)]
    return replace(problem, model=model, notes=notes, checks=problem.checks + checks)


def _check_variance(model: Model, name: str, units: int, absorbed: int) -> list[Check]:
    """The variance of normal effects has an inverse-gamma tail, whose shape follows from the count of units.

    `absorbed` are the units that go to estimate the coefficients, if those have a flat prior.
    """
    if model.priors[name].tail + (units - (0 if model.priors["coef"].proper else absorbed)) / 2 > 2:
        return []
    finding = f"With {units} units and this prior, the posterior of {name} has no finite sd."
    return [Check("tails", "doubtful", finding, "Use its quantiles, or a prior with a lighter tail.")]
