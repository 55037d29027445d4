"""Gaussian processes, gp(x) and gp(x, z), whose covariance at the distance d is sd² exp(−d² / (2 lscale²)).

The process is written as a sum of the slowest sines and cosines on a box around the data. A wave of the angular
frequency ω has an independent effect, whose variance is proportional to exp(−lscale² ω² / 2). The variances add up to
sd². See Riutort-Mayol and others, Practical Hilbert space approximate Bayesian Gaussian processes (2023). Our waves
repeat with the box where theirs vanish at its edge, so that the variance is the same everywhere at any length scale.
"""

from itertools import product

import numpy as np

from distsens.distributions.parameters import Scalar, Values
from distsens.distributions.priors.normal import LogNormal
from distsens.errors import InputError, quoted
from distsens.inputs.columns import Columns
from distsens.inputs.design import Design
from distsens.inputs.formulas.structured import PROCESS, Smooth
from distsens.inputs.job import stated
from distsens.inputs.job.schema import ModelSpec
from distsens.models.scales.working import RoughFit
from distsens.models.terms.base import EffectPrior, TermSpec, default_sd, effect_scale
from distsens.models.terms.bases import Basis
from distsens.models.terms.smooths import SmoothTerm, curves, points_of
from distsens.models.terms.structures import INDEPENDENT
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.trees import pytree
from distsens.numerics.checks.verdict import Check

DEFAULTS = {1: (31, 2.0), 2: (11, 1.5)}  # by the number of inputs: k, and c
RESOLVED = 2.75  # the least product of the length scale and the highest frequency at which little variance is lost
MOST_UNRESOLVED = 0.9  # of the posterior, at shorter length scales
LEAST_SHARE = 1e-12  # of the variance, for a wave; its precision must be finite
SHARED_PRIORS = ("sd_gp", "lscale_gp")


@pytree
class Waves(Basis):
    """A constant, and then the cosine and the sine at each frequency."""

    box: Array  # its lower and its upper corner
    frequencies: Array  # of each column, as (columns, inputs)

    def columns(self, points: np.ndarray) -> np.ndarray:
        is_sine = (np.arange(len(self.frequencies)) % 2 == 0) & np.any(self.frequencies, axis=1)
        angles = (points - np.asarray(self.box[0])) @ np.asarray(self.frequencies).T
        return np.where(np.any(self.frequencies, axis=1), np.sqrt(2) * np.cos(angles - np.pi / 2 * is_sine), 1.0)


@pytree
class ProcessTerm(SmoothTerm):
    basis: Waves

    @property
    def blocks(self) -> tuple[Scalar, ...]:
        return tuple(Scalar(f"{name}_{self.group.name}", "positive") for name in ("sd", "lscale"))

    def prior(self, values: Values) -> tuple[EffectPrior, ...]:
        sd, length = (xp.asarray(values[block.name])[..., None] for block in self.blocks)
        squares = xp.broadcast_to(xp.sum(self.basis.frequencies**2, axis=1), (*length.shape[:-1], self.size))
        shares = xp.exp(-(length**2) * squares / 2) + LEAST_SHARE
        variances = sd**2 * shares / shares.sum(axis=-1, keepdims=True)
        identity = np.eye(self.size).reshape((1,) * (variances.ndim - 1) + (self.size, self.size))
        return (EffectPrior(INDEPENDENT, variances[..., None] * identity),)

    @property
    def shortest(self) -> float:
        """The least length scale that its waves can show."""
        return RESOLVED / float(np.linalg.norm(self.basis.frequencies[-1]))

    def checks(self, values: Values) -> list[Check]:
        if np.mean(values[self.blocks[1].name] < self.shortest) < MOST_UNRESOLVED:
            return []
        finding = (
            f"The length scale of {self.group.name} is below {self.shortest:.3g}, the least that its basis can show."
        )
        return [Check("basis", "doubtful", finding, "Double its k, as in gp(x, k = 61).")]

    @property
    def size(self) -> int:
        return len(self.group.terms)

    def extended(self, design: Design) -> "ProcessTerm":
        """Beyond the box the waves would repeat the data's far side, so rows there are refused."""
        written = self.written(design)
        points = points_of(written, design.columns)
        lower, upper = np.asarray(self.basis.box)
        for row, position in np.argwhere((points < lower) | (points > upper))[:1]:
            raise InputError(
                f"In {design.columns.place(row)}, {quoted(written.inputs[position].name)} is "
                f"{points[row, position]:g}, but {quoted(written.name)} reaches only from {lower[position]:.4g} to "
                f"{upper[position]:.4g}. Fit again with a larger c, and with k larger in proportion."
            )
        return self


def find(fit: RoughFit, data: Columns, spec: ModelSpec, given: stated.Stated) -> list[TermSpec]:
    specs = []
    for source, written in enumerate(fit.design.structured):
        if isinstance(written, Smooth) and written.basis == PROCESS:
            extent = np.ptp(points_of(written, fit.design.columns), axis=0).max()
            terms = curves(ProcessTerm, source, _waves(written, fit.design.columns), fit.design)
            specs += [_specified(term, extent, fit, given) for term in terms]
    return specs


def _waves(written: Smooth, data: Columns) -> Waves:
    points = points_of(written, data)
    ranges = np.ptp(points, axis=0)
    if not ranges.all():
        raise InputError(f"In {quoted(written.name)}, an input has the same value in every row. Remove it.")
    count, widening = DEFAULTS[len(ranges)]
    margin = ((written.widening or widening) - 1) * ranges.max() / 2
    corners = [points.min(axis=0) - margin, points.max(axis=0) + margin]
    box = data.design.numbers("knots", written.name, lambda: corners).reshape(2, -1)
    pairs = (written.knots or count) ** len(ranges) // 2
    # Of a frequency and its opposite, one is enough.
    cycles = np.array(
        [cycle for cycle in product(range(-pairs, pairs + 1), repeat=len(ranges)) if cycle > (0,) * len(cycle)]
    )
    frequencies = 2 * np.pi * cycles / (box[1] - box[0])
    sizes = np.linalg.norm(frequencies, axis=1)
    slowest = frequencies[np.argsort(np.round(sizes / sizes.min(), 6), kind="stable")[:pairs]]
    return Waves(box, np.pad(slowest.repeat(2, axis=0), [(1, 0), (0, 0)]))


def _specified(term: ProcessTerm, extent: float, fit: RoughFit, given: stated.Stated) -> TermSpec:
    """The default length scale lies midway, in the log, between the least that the waves show and the data's range."""
    sd, length = (block.name for block in term.blocks)
    shortest = term.shortest
    middle = np.sqrt(shortest * extent)
    defaults = {sd: default_sd(2 * effect_scale(fit)), length: LogNormal(np.log(middle), np.float64(1))}
    priors = {
        block.name: stated.prior_for(block, given, defaults[block.name], block.name if block.name in given else shared)
        for block, shared in zip(term.blocks, SHARED_PRIORS, strict=True)
    }
    guesses = [
        {sd: np.float64(share * effect_scale(fit)), length: np.float64(scale)}
        for share, scale in [(0.5, middle), (0.05, middle), (0.5, shortest), (1.0, extent / 2)]
    ]
    return TermSpec(term, term.grouping(fit.design), priors, defaults, guesses, False, SHARED_PRIORS)
