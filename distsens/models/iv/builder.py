"""Builds the two-equation model, or says why it cannot be fitted."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
import scipy.linalg

from distsens.distributions.families.normal import Gaussian
from distsens.distributions.parameters import Covariance, Layout, Values, Vector
from distsens.distributions.priors.covariances.wishart import InverseWishart
from distsens.distributions.priors.normal import LOG_2PI
from distsens.errors import InputError, quoted
from distsens.inputs.columns import Columns
from distsens.inputs.design import Design
from distsens.inputs.design_builder import design_on
from distsens.inputs.formulas.formula import Formula
from distsens.inputs.job import stated
from distsens.inputs.job.schema import ModelSpec
from distsens.inputs.needs import column_names, label_names, plain_formula
from distsens.inputs.sources import read_table
from distsens.models.conjugate import to_whitened
from distsens.models.iv.model import EQUATIONS, TwoEquations
from distsens.models.problem import Fitted, Problem
from distsens.models.redundant import without_redundant
from distsens.models.regression import Distribution, Regression
from distsens.models.scales.defaults import default_coef
from distsens.models.scales.measure import check_columns, measure, whitening
from distsens.models.scales.summaries import summarise_units
from distsens.numerics.least_squares import triangle

WEAK_F = 20
# Where the search for modes also starts: the error's regression on the first stage's, in their sds.
CONFOUNDING = (0.0, 1.0, -1.0, 4.0, -4.0)


@dataclass(frozen=True)
class FirstEquation(Fitted):
    """It predicts as if its columns had been set from outside."""

    first_stage: Design

    def completed(self, values: Values) -> Values:
        return values | {"precision": 1 / values["cov"][:, 0, 0]}

    def given_the_rest(
        self, values: Values, places: np.ndarray, distribution: Distribution
    ) -> tuple[Distribution, np.ndarray | float]:
        rows, cov = self.regression.rows(self.first_stage, (), places[..., None]), values["cov"]
        error, slope = rows.seen.y - rows.population_part(values["first_stage"].T), cov[:, 0, 1] / cov[:, 1, 1]
        linked = {"precision": -np.log(cov[:, 0, 0] - slope * cov[:, 0, 1])[None, None]}
        given = Distribution(distribution.eta + slope * error, distribution.seen, linked)
        return given, scipy.stats.norm.logpdf(error, 0, np.sqrt(cov[:, 1, 1]))


def build_two_equations(source: Any, spec: ModelSpec, given: stated.Stated) -> Problem:
    formulas = [plain_formula(text or "", "iv", source) for text in (spec.formula, spec.first_stage)]
    variables = [variable for formula in formulas for variable in (formula.response, *formula.predictors)]
    data = Columns(read_table(source, column_names(variables), labels=label_names(variables)))
    designs = [design_on(data, formula) for formula in formulas]
    stated.check_names(given, [*EQUATIONS, "cov"])
    stated.refuse_flat(given)
    notes = _check_system(formulas, designs)
    shared = _shared_prior(given, designs)
    reduced = [
        without_redundant(design, spec, shared, block=name) for name, design in zip(EQUATIONS, designs, strict=True)
    ]
    designs = [equation.design for equation in reduced]
    dropped = tuple(name for equation in reduced for name in equation.dropped)
    notes += [note for equation in reduced for note in equation.notes]

    priors: dict[str, Any] = {}
    origins, bases, whitened, variances = {}, {}, [], []
    for name, design in zip(EQUATIONS, designs, strict=True):
        scales = measure(summarise_units(design).totals)
        if scales.exact_fit or scales.error_df <= 0:
            raise InputError(f"The formula fits {quoted(design.response_name)} exactly. Use fewer terms, or more rows.")
        notes += check_columns(design, scales, shared, name)
        default = default_coef(design, scales)
        priors[name] = stated.prior_for(Vector(name, design.fixed.terms), shared, default)
        origins[name], bases[name] = whitening(scales, priors[name])
        whitened.append(_columns(design) @ to_whitened(origins[name], bases[name]))
        variances.append(scales.error_variance)
    responses = tuple(design.response_name for design in designs)
    priors["cov"] = stated.prior_for(Covariance("cov", responses), given, InverseWishart(3.0, np.diag(variances)))
    blocks = (Vector(name, design.fixed.terms) for name, design in zip(EQUATIONS, designs, strict=True))
    model = TwoEquations(
        layout=Layout((*blocks, Covariance("cov", responses))),
        groups=(),
        user_written=False,
        regression=None,
        well_observed=True,
        priors=priors,
        guesses=[origins | _confounded(np.sqrt(variances), slope) for slope in CONFOUNDING],
        bases=bases,
        constant=-len(data.rows) * LOG_2PI,
        rows=len(data.rows),
        columns=dict(zip(EQUATIONS, np.hsplit(triangle(np.hstack(whitened)), [whitened[0].shape[1]]), strict=True)),
    )
    fitted = FirstEquation(Regression(Gaussian("identity"), ()), designs[0], (), designs[1])
    return Problem(
        model,
        data,
        notes=notes,
        response=" with ".join(sorted(responses)),
        fitted=fitted,
        default_priors=stated.left_out(priors, shared),
        dropped=dropped,
    )


def _columns(design: Design) -> np.ndarray:
    return np.column_stack([design.fixed.values, design.response - design.offset])


def _confounded(sds: np.ndarray, slope: float) -> Values:
    return {"cov": np.outer(sds, sds) * np.array([[1 + slope**2, slope], [slope, 1]])}


def _check_system(formulas: list[Formula], designs: list[Design]) -> list[str]:
    outcome, cause = (design.response_name for design in designs)
    if outcome == cause:
        raise InputError(f"Both equations explain {quoted(outcome)}. Let first_stage explain the endogenous column.")
    used = [set(column_names(formula.predictors)) for formula in formulas]
    # A column that a response is made of is exogenous if its own equation has it on the right too.
    feeds = [
        bool((set(formulas[equation].response.columns) - used[equation]) & used[1 - equation]) for equation in (0, 1)
    ]
    if feeds[0]:
        raise InputError(
            f"first_stage uses {quoted(outcome)}, which is the response of formula. Remove it: the first stage takes "
            "the instruments and the controls."
        )
    if not feeds[1]:
        return []  # seemingly unrelated
    # The controls are what the two sets of columns span in common, however each is written.
    outcome_columns, first = designs[0].fixed.values, designs[1]
    root = triangle(np.hstack([outcome_columns, _columns(first)]))
    of_outcome, other = (_spanned(part) for part in np.hsplit(root[:, :-1], [outcome_columns.shape[1]]))
    _, outside, directions = np.linalg.svd(other - of_outcome @ (of_outcome.T @ other), full_matrices=False)
    instruments = other @ directions[outside > 1e-7].T
    if not instruments.shape[1]:
        raise InputError(
            f"first_stage has no excluded instrument, so the data cannot tell the effect of {quoted(cause)} from "
            "confounding. Add a column to it that formula does not have."
        )
    left = np.sum((root[:, -1] - other @ (other.T @ root[:, -1])) ** 2) / max(len(first.response) - other.shape[1], 1)
    statistic = np.mean((root[:, -1] @ instruments) ** 2) / max(left, 1e-300)
    if statistic >= WEAK_F:
        return []
    return [f"The instruments are weak (first-stage F = {statistic:.1f}): expect long tails, and priors that matter."]


def _spanned(columns: np.ndarray) -> np.ndarray:
    return scipy.linalg.orth(columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300), 1e-10)


def _shared_prior(given: stated.Stated, designs: list[Design]) -> stated.Stated:
    """Without a prior of its own the first stage has that of `coef`, whose tables may name terms of either."""
    if "first_stage" in given or "coef" not in given:
        return given
    spec, terms = given["coef"], [{"".join(term.split()) for term in design.fixed.terms} for design in designs]
    if any(isinstance(value, list) for _, value in spec):
        raise InputError("[priors] coef is given by position, so first_stage cannot share it. Give it its own prior.")
    shared = dict(given)
    for name, named, other in zip(EQUATIONS, terms, terms[::-1], strict=True):
        tables = {
            key: {term: number for term, number in value.items() if "".join(term.split()) not in other - named}
            for key, value in spec
            if isinstance(value, Mapping)
        }
        shared[name] = spec.model_copy(update=tables)
    return shared
