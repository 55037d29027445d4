"""The priors of a curve's parameters, the scales of their effects, and where the search for modes starts."""

from dataclasses import replace
from typing import Any

import numpy as np

from distsens.distributions.families.base import Family, Working
from distsens.distributions.families.wrappers.curved import evaluate
from distsens.distributions.parameters import Vector
from distsens.errors import InputError, listed
from distsens.inputs.design import Design
from distsens.inputs.formulas.columns.collinearity import dependent_columns
from distsens.inputs.formulas.curves import Curve
from distsens.inputs.formulas.known_curves import KNOWN_CURVES, Outline
from distsens.inputs.job import stated
from distsens.models.curve_search import MOST_MODES, Squares, minima
from distsens.models.family_parameters import Predictor, Predictors
from distsens.models.scales.defaults import COEF_WIDTH, default_coef
from distsens.models.scales.working import rough_fit_to, sample_of
from distsens.models.terms.base import effect_scale
from distsens.numerics.checks.verdict import Check

MIRROR_ODDS = 4.0  # in the log; a mirror image must be so much better than R's form to take its place


def curve_predictors(design: Design, curve: Curve, family: Family, given: stated.Stated) -> Predictors:
    columns = np.column_stack([np.ones(len(design.response)), *design.inputs.values()])
    working = family.working(sample_of(design)._replace(columns=columns))
    defaults = _default_priors(design, curve, working.response)
    priors = {name: _prior(design, name, given, defaults) for name in curve.parameters}
    squares = Squares.of(design, curve, working.response, priors)
    modes, notes = _in_one_form(minima(squares, priors), squares, curve)
    predictors = squares.predictors(modes[0])
    fit = rough_fit_to(replace(design, offset=evaluate(curve.tree, design.inputs | predictors)), working)
    slopes = squares.slopes(predictors)
    with_effects = [name for name in curve.parameters if design.further[name].groupings]
    further = {}
    for name, span in squares.spans.items():
        # As in a linear model: the sd at which its effects would explain all that the population's curve leaves.
        others = [slopes[other] for other in with_effects if other != name]
        scale = effect_scale(fit) / _unexplained(slopes[name], others)
        width = squares.widths[name]
        scale = min(scale, max(COEF_WIDTH * width, np.abs(predictors[name]).max()) if name in given else width)
        rough = rough_fit_to(design.further[name], Working(predictors[name], latent_variance=scale**2))
        further[name] = Predictor(rough, defaults.get(name, priors[name]), modes[0, span])
    starts = [{name: mode[span] for name, span in squares.spans.items()} for mode in modes[1:]]
    return Predictors(fit, further, starts, notes, _check_identified(design, squares, modes[0]))


def _default_priors(design: Design, curve: Curve, response: np.ndarray) -> dict[str, Any]:
    """Those of the parameters that are arguments of a known curve, if its inputs have no parameter in them."""
    if not curve.known:
        return {}
    known = KNOWN_CURVES[curve.known]
    inputs = [design.inputs.get(curve.arguments.get(role, "")) for role in reversed(known.inputs.split())]
    if any(values is None for values in inputs):
        return {}
    normals = known.priors(Outline.of(response, *inputs))  # type: ignore[arg-type]
    defaults = {}
    for role in known.parameters.split():
        if (name := curve.arguments.get(role, "")) in curve.parameters:
            centre, sd = normals[role]
            part = design.further[name]
            rough = rough_fit_to(part, Working(part.offset - part.offset.mean() + centre))
            defaults[name] = default_coef(rough.design, rough.scales, sd / COEF_WIDTH)
    return defaults


def _prior(design: Design, name: str, given: stated.Stated, defaults: dict[str, Any]) -> Any:
    assert design.curve
    if name not in given and name not in defaults:
        lacking = [other for other in design.curve.parameters if other not in given and other not in defaults]
        raise InputError(
            f"The curve needs a prior for {listed(lacking)}, since the data do not show what size of value would be "
            f'sensible. Give each one under [priors], as in {name} = {{ dist = "normal", mean = 1, sd = 2 }}.'
        )
    if name in given and given[name].dist not in ("normal", "student_t", "cauchy"):
        raise InputError(
            f'[priors] {name} cannot have dist = "{given[name].dist}". Use normal, student_t or cauchy. To keep it '
            f"above zero, write exp(log_{name}) in the curve, and give log_{name} a formula and a normal prior."
        )
    return stated.prior_for(Vector(name, design.further[name].fixed.terms), given, defaults.get(name))


@np.errstate(all="ignore")
def _in_one_form(modes: np.ndarray, squares: Squares, curve: Curve) -> tuple[np.ndarray, list[str]]:
    """A known curve with a mirror image is fitted in R's form, unless the formulas or priors prefer the other."""
    roles = KNOWN_CURVES[curve.known].order if curve.known else ()
    names = [curve.arguments.get(role, "") for role in roles]
    if not names or not set(names) <= set(curve.parameters):
        return modes[:MOST_MODES], []
    predictors = squares.predictors(modes)
    is_usual = np.mean(predictors[names[0]] - sum(predictors[name] for name in names[1:]), axis=1) > 0
    side = is_usual[np.argmin(squares.misfit(modes) - MIRROR_ODDS * is_usual)]
    note = (
        f"{curve.known} has a mirror image that is the same curve. The search was for the form in which {names[0]} is "
        f"{'above' if side else 'below'} {names[-1] if names[1:] else 'zero'}."
    )
    return modes[is_usual == side][:MOST_MODES], [note]


def _unexplained(column: np.ndarray, others: list[np.ndarray]) -> float:
    """The root mean square of what the other columns leave of this one."""
    if others:
        matrix = np.column_stack([other / (np.abs(other).max() or 1.0) for other in others])
        column = column - matrix @ np.linalg.lstsq(matrix, column)[0]
    return float(np.sqrt(np.mean(column**2))) + 1e-300


def _check_identified(design: Design, squares: Squares, mode: np.ndarray) -> list[Check]:
    """Such a posterior lies along ridges, which may bend and branch, and no check of the draws is sure to see that."""
    names = [f"{name}[{term}]" for name in squares.spans for term in design.further[name].fixed.terms]
    dependent = dependent_columns(squares.jacobian(mode))
    tangled = sorted(set(dependent).union(*(np.flatnonzero(weights).tolist() for weights in dependent.values())))
    if not tangled:
        return []
    finding = (
        f"The data cannot settle {listed(names[position] for position in tangled)}: other values give the same curve."
    )
    return [Check("identification", "doubtful", finding, "Write the curve with fewer parameters, or add data.")]
