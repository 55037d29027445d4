"""Penalised smooths, s(x): natural cubic splines whose density falls with their squared second derivative.

The straight line in a smooth is not penalised, so the formula puts it among the coefficients. This term is the rest,
written as columns whose effects are independent normals with one sd.
"""

import numpy as np
import scipy

from distsens.distributions.parameters import Scalar, Values
from distsens.errors import InputError, quoted
from distsens.inputs.columns import Columns, Factor
from distsens.inputs.design import Design, Grouping, Matrix
from distsens.inputs.formulas.columns.matrices import within_tasks
from distsens.inputs.formulas.structured import FEWEST_KNOTS, Smooth
from distsens.inputs.job import stated
from distsens.inputs.job.schema import ModelSpec
from distsens.models.scales.working import RoughFit
from distsens.models.terms.base import EffectPrior, Group, Term, TermSpec, as_matrix, default_sd, effect_scale
from distsens.models.terms.structures import INDEPENDENT
from distsens.numerics.arrays import Array
from distsens.numerics.compiled import pytree, static

KNOTS = 10
MOST_CURVES = 20  # of one smooth; each has its own sd, and its own columns for every row
WIDENING = 3.0  # of the default prior: most of the sd goes to the slowest bend, so a quick one takes a large sd
SHARED_PRIOR = "sd_s"
ALL_ROWS = "all"


@pytree
class SmoothTerm(Term):
    """One curve. All rows are in its one unit, and its sd is the curve's typical distance from its straight line."""

    group: Group = static()
    source: int = static()  # among the design's structured terms
    level: int = static()  # of a factor `by`
    knots: Array
    heights: Array  # of each column at each knot: (knots, columns)

    @property
    def has_units(self) -> bool:
        return False

    @property
    def blocks(self) -> tuple[Scalar]:
        return (Scalar(f"sd_{self.group.name}", "positive"),)

    def prior(self, values: Values) -> tuple[EffectPrior, ...]:
        variance = as_matrix(values[self.blocks[0].name] ** 2)
        return (EffectPrior(INDEPENDENT, variance * np.eye(len(self.group.terms))),)

    def grouping(self, design: Design) -> Grouping:
        smooth, data = design.structured[self.source], design.columns
        assert isinstance(smooth, Smooth)
        columns = spline_at(smooth.x.numbers(data), np.asarray(self.knots), np.asarray(self.heights))
        if smooth.by:
            by = smooth.by.value(data)
            columns *= (by.codes == self.level if isinstance(by, Factor) else by)[:, None]
        varying = Matrix(within_tasks(columns, design.tasks), self.group.terms)
        return Grouping(self.group.name, varying, Factor(np.zeros(len(columns), int), (ALL_ROWS,)))


def spline_at(x: np.ndarray, knots: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """The natural splines through these heights. Beyond the outer knots they go on as straight lines."""
    spline, inside = scipy.interpolate.CubicSpline(knots, heights, bc_type="natural"), np.clip(x, knots[0], knots[-1])
    return spline(inside) + (x - inside)[:, None] * spline(inside, 1)


def bends(x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The heights at the knots of splines for which the penalty is a multiple of the sum of squared coefficients.

    Over `x` they are orthogonal to a straight line and to each other, the largest first, and their mean squares add
    up to one.
    """
    x, knots = ((points - knots[0]) / np.ptp(knots) for points in (x, knots))
    # Join the heights by straight lines. The changes of slope at the inner knots then have this tridiagonal covariance
    # under the prior, whose log density is minus half the integral of the spline's squared second derivative.
    gaps = np.diff(knots)
    covariance = np.diag(gaps[:-1] + gaps[1:]) / 3 + (np.diag(gaps[1:-1], 1) + np.diag(gaps[1:-1], -1)) / 6
    heights = np.maximum(knots[:, None] - knots[1:-1], 0) @ np.linalg.cholesky(covariance)
    columns = np.column_stack([np.ones(len(x)), x, spline_at(x, knots, heights)])
    triangle = np.asarray(np.linalg.qr(columns, mode="r"))
    heights -= np.column_stack([np.ones(len(knots)), knots]) @ np.linalg.solve(triangle[:2, :2], triangle[:2, 2:])
    _, sizes, rotation = np.linalg.svd(triangle[2:, 2:])
    heights = heights @ rotation.T * np.sqrt(len(x)) / np.linalg.norm(sizes)
    # The signs of singular vectors can differ between machines, and stored effects must keep their meaning.
    return heights * np.where(np.cos(np.arange(len(knots))) @ heights < 0, -1, 1)


def find(fit: RoughFit, data: Columns, spec: ModelSpec, given: stated.Stated) -> list[TermSpec]:
    found: list[TermSpec] = []
    for source, smooth in enumerate(fit.design.structured):
        if isinstance(smooth, Smooth):
            found += [_found(term, fit, given) for term in _curves(smooth, source, fit.design.columns)]
    return found


def _curves(smooth: Smooth, source: int, data: Columns) -> list[SmoothTerm]:
    x = smooth.x.numbers(data)
    distinct = np.unique(x)
    if len(distinct) < (needed := smooth.knots or FEWEST_KNOTS):
        advice = "Lower k." if len(distinct) >= FEWEST_KNOTS else f"Write {smooth.x.name} without s()."
        raise InputError(
            f"{quoted(smooth.name)} needs {needed} different values of {quoted(smooth.x.name)}, and there are "
            f"{len(distinct)}. {advice}"
        )
    shares = np.linspace(0, 1, smooth.knots or min(KNOTS, len(distinct)))
    knots = data.design.numbers("knots", smooth.name, lambda: np.quantile(distinct, shares))
    heights, names = bends(x, knots), [smooth.name]
    if smooth.by and isinstance(by := smooth.by.value(data), Factor):
        names = [f"{smooth.name}[{level}]" for level in by.levels]
    elif smooth.by:
        heights /= np.sqrt(np.mean(smooth.by.numbers(data) ** 2)) or 1.0  # the sd stays in the units of the predictor
    if len(names) > MOST_CURVES:
        raise InputError(
            f"{quoted(smooth.name)} makes {len(names):,} curves where the limit is {MOST_CURVES}. Merge levels, or "
            "let units share what they know, as in s(x) + (ns(x, df = 3) | unit)."
        )
    columns = tuple(f"bend{number + 1}" for number in range(heights.shape[1]))
    return [SmoothTerm(Group(name, 1, columns), source, level, knots, heights) for level, name in enumerate(names)]


def _found(term: SmoothTerm, fit: RoughFit, given: stated.Stated) -> TermSpec:
    (block,), scale = term.blocks, effect_scale(fit)
    key = block.name if block.name in given else SHARED_PRIOR
    default = default_sd(WIDENING * scale)
    prior = stated.prior_for(block, given, default, key)
    guesses = [{block.name: np.float64(share * scale)} for share in (0.5, 0.02, 5.0)]
    return TermSpec(
        term, term.grouping(fit.design), {block.name: prior}, {block.name: default}, guesses, False, (SHARED_PRIOR,)
    )
