"""Penalised smooths: curves s(x), cycles s(x, bs = "cc") and surfaces s(x, z).

The straight line or plane in a smooth is not penalised, so the formula puts it among the coefficients. This term is
the rest, written as columns whose effects are independent normals with one sd.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from distsens.distributions.parameters import Scalar, Values
from distsens.errors import InputError, quoted
from distsens.inputs.columns import Columns, Factor
from distsens.inputs.design import Design, Grouping, Matrix
from distsens.inputs.formulas.columns.matrices import within_tasks
from distsens.inputs.formulas.structured import CUBIC, CYCLIC, FEWEST_KNOTS, THIN_PLATE, Smooth
from distsens.inputs.job import stated
from distsens.inputs.job.schema import ModelSpec
from distsens.models.scales.working import RoughFit
from distsens.models.terms import bases
from distsens.models.terms.base import MEAN, EffectPrior, Group, Term, TermSpec, as_matrix, default_sd, effect_scale
from distsens.models.terms.structures import INDEPENDENT
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.trees import pytree, static

KNOTS, SURFACE_SIZE = 10, 30  # the defaults of k, as in mgcv
MOST_CURVES = 20  # of one smooth; each has its own sd, and its own columns for every row
MOST_UNEQUAL = 10.0  # the ratio of two inputs' ranges beyond which they seem not to be in the same units
WIDENING = 3.0  # of the default prior: most of the sd goes to the slowest bend, so a quick one takes a large sd
SHARED_PRIOR = "sd_s"
ALL_ROWS = "all"


@pytree
class SmoothTerm(Term):
    """One curve. All rows are in its one unit, and its sd is the curve's typical distance from its straight line."""

    group: Group = static()
    predictor: str = static()  # the key of the one that it is in
    source: int = static()  # among that one's structured terms
    level: int = static()  # of a factor `by`
    basis: bases.Basis
    by_scale: float  # the root mean square of a number `by`, which keeps the sd in the units of the predictor

    @property
    def has_units(self) -> bool:
        return False

    @property
    def blocks(self) -> tuple[Scalar, ...]:
        return (Scalar(f"sd_{self.group.name}", "positive"),)

    def prior(self, values: Values) -> tuple[EffectPrior, ...]:
        variance = as_matrix(values[self.blocks[0].name] ** 2)
        return (EffectPrior(INDEPENDENT, variance * np.eye(len(self.group.terms))),)

    def effects_in(self, key: str, effects: Sequence[Array]) -> Sequence[Array]:
        return () if self.predictor and key != self.predictor else effects

    def written(self, design: Design) -> Smooth:
        """The design is the whole model's, or that of its own predictor."""
        smooth = design.further.get(self.predictor, design).structured[self.source]
        assert isinstance(smooth, Smooth)
        return smooth

    def grouping(self, design: Design) -> Grouping:
        smooth = self.written(design)
        columns = self.basis.columns(points_of(smooth, design.columns))
        if smooth.by:
            by = smooth.by.value(design.columns)
            columns *= (by.codes == self.level if isinstance(by, Factor) else by / float(self.by_scale))[:, None]
        varying = Matrix(within_tasks(columns, design.tasks), self.group.terms)
        units = Factor(np.zeros(len(columns), int), (ALL_ROWS,))
        if self.predictor == MEAN:
            return Grouping(self.group.name, varying, units)
        return Grouping(self.group.name, replace(varying, values=0 * columns), units, {self.predictor: varying.values})


Curve = TypeVar("Curve", bound=SmoothTerm)


def points_of(smooth: Smooth, data: Columns) -> np.ndarray:
    """The smooth's inputs, as (rows, inputs)."""
    return np.column_stack([variable.numbers(data) for variable in smooth.inputs])


def find(fit: RoughFit, data: Columns, spec: ModelSpec, given: stated.Stated) -> list[TermSpec]:
    specs = []
    for source, smooth in enumerate(fit.design.structured):
        if isinstance(smooth, Smooth) and smooth.basis in BASES:
            basis = BASES[smooth.basis](smooth, fit.design.columns)
            specs += [_specified(term, fit, given) for term in curves(SmoothTerm, source, basis, fit.design)]
    return specs


def curves(kind: type[Curve], source: int, basis: bases.Basis, design: Design) -> list[Curve]:
    """One for each level of a factor `by`, or else just one."""
    smooth = design.structured[source]
    assert isinstance(smooth, Smooth)
    data = design.columns
    names = [smooth.name]
    by_scale = np.float64(1)
    if smooth.by and isinstance(by := smooth.by.value(data), Factor):
        names = [f"{smooth.name}[{level}]" for level in by.levels]
    elif smooth.by:
        by_scale = np.sqrt(np.mean(smooth.by.numbers(data) ** 2)) or by_scale
    if len(names) > MOST_CURVES:
        raise InputError(
            f"{quoted(smooth.name)} makes {len(names):,} curves where the limit is {MOST_CURVES}. Merge levels, or "
            "let units share what they know, as in s(x) + (ns(x, df = 3) | unit)."
        )
    points = points_of(smooth, data)
    ranges = np.ptp(points, axis=0)
    if ranges.max() > MOST_UNEQUAL * ranges.min():
        data.remarks.append(
            f"{quoted(smooth.name)} is as smooth over a unit of one input as over a unit of the other, but their "
            f"ranges are {ranges[0]:.3g} and {ranges[1]:.3g}. If their units differ, put each inside scale()."
        )
    columns = tuple(f"bend{number + 1}" for number in range(basis.columns(points[:1]).shape[1]))
    groups = [Group(name, 1, columns) for name in names]
    return [kind(group, smooth.predictor, source, level, basis, by_scale) for level, group in enumerate(groups)]


def _spline(smooth: Smooth, data: Columns) -> bases.Basis:
    x = smooth.x.numbers(data)
    knots = _knots(smooth, x, data)
    return bases.Spline(knots, bases.bends(x, knots))


def _cycle(smooth: Smooth, data: Columns) -> bases.Basis:
    x = smooth.x.numbers(data)
    start, end = smooth.ends or (x.min(), x.max())
    if not smooth.ends:
        data.remarks.append(
            f"In {quoted(smooth.name)}, {start:g} and {end:g} are the same point of the cycle. If it is longer, give "
            f'its ends, as in s(month, bs = "cc", knots = c(0, 12)).'
        )
    within = start + (x - start) % ((end - start) or 1.0)
    knots = _knots(smooth, np.append(within, [start, end]), data)
    # Equal singular values leave the columns free to turn, so the run keeps those that its effects belong to.
    heights = data.design.numbers("matrix", smooth.name, lambda: bases.cyclic_bends(x, knots))
    return bases.Cycle(knots, heights.reshape(len(knots), -1))


def _surface(smooth: Smooth, data: Columns) -> bases.Basis:
    points = points_of(smooth, data)
    centres = data.design.numbers("knots", smooth.name, lambda: bases.spread_out(points)).reshape(-1, 2)
    if len(centres) < (needed := smooth.knots or 4) or np.linalg.matrix_rank(centres - centres[0]) < 2:
        raise InputError(
            f"{quoted(smooth.name)} needs {needed} different places that are not on one line, and there are "
            f"{len(centres)}. Lower k, or write a smooth of one column."
        )
    count = (smooth.knots or SURFACE_SIZE) - 3
    weights = data.design.numbers("matrix", smooth.name, lambda: bases.thin_plate_weights(points, centres, count))
    return bases.ThinPlate(centres, weights.reshape(3 + len(centres), -1))


BASES: dict[str, Callable[[Smooth, Columns], bases.Basis]] = {CUBIC: _spline, CYCLIC: _cycle, THIN_PLATE: _surface}


def _knots(smooth: Smooth, x: np.ndarray, data: Columns) -> np.ndarray:
    """They are at quantiles of the distinct values."""
    distinct = np.unique(x)
    if len(distinct) < (needed := smooth.knots or FEWEST_KNOTS):
        advice = "Lower k." if len(distinct) >= FEWEST_KNOTS else f"Write {smooth.x.name} without s()."
        raise InputError(
            f"{quoted(smooth.name)} needs {needed} different values of {quoted(smooth.x.name)}, and there are "
            f"{len(distinct)}. {advice}"
        )
    shares = np.linspace(0, 1, smooth.knots or min(KNOTS, len(distinct)))
    return data.design.numbers("knots", smooth.name, lambda: np.quantile(distinct, shares))


def _specified(term: SmoothTerm, fit: RoughFit, given: stated.Stated) -> TermSpec:
    (block,) = term.blocks
    scale = effect_scale(fit)
    default = default_sd(WIDENING * scale)
    prior = stated.prior_for(block, given, default, block.name if block.name in given else SHARED_PRIOR)
    guesses = [{block.name: np.float64(share * scale)} for share in (0.5, 0.02, 5.0)]
    return TermSpec(
        term, term.grouping(fit.design), {block.name: prior}, {block.name: default}, guesses, False, (SHARED_PRIOR,)
    )
