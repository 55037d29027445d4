"""Sums over many rows at every draw, from their values at a few points. Each gives None if its checks fail.

Given the parameters θ, fitted units are independent. A sum over many of them is then M(θ) plus a normal error, whose
variance V(θ) comes from their effects. Quadrature gives M and V at the points of a `Stencil`, and so at every draw.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from distsens.latent.quadrature.adaptive import UnitModes
from distsens.numerics import rules
from distsens.posterior.posterior import Points
from distsens.posterior.questions.expectations import CATEGORY, FITTED, NEW, Expectations, Piece
from distsens.posterior.stencil import Stencil, stencil_of
from distsens.posterior.unit_nodes import DENSITIES_A_DRAW, Nodes, Units, batches_of_units, dimensions_of

LITTLE_WORK = 8e7  # densities and means of rows, which take about half a second
MOST_GROUPS = 100
CHECKS = 6  # ordinary draws at which the parabola is checked, besides some outermost ones
OUTERMOST = 6  # a cubic term is about so many times larger at those than at an interval's end
# In posterior sds, each is below the Monte Carlo error that 4,000 draws leave in a mean or in an interval's end.
SETTLED, LARGEST_ERROR = 0.02, 0.03
LARGEST_SKEWNESS, LARGEST_KURTOSIS = 0.08, 0.15

Scenarios = Sequence[tuple[Points, np.ndarray]]
Summing = Callable[[Scenarios], np.ndarray | None]


def shortcuts(expectations: Expectations, groups: np.ndarray) -> list[Summing]:
    """Those that are worth trying in place of `Expectations.sums`, the cheapest first."""
    posterior = expectations.posterior
    draws, redraws = len(posterior.draws), FITTED in expectations.units
    work = expectations.points.places.size * draws * (2 + DENSITIES_A_DRAW * (redraws or NEW in expectations.units))
    if expectations.is_the_predictor:  # then only the effects cost anything
        work = 10 * draws * sum(term.group.units * len(term.group.terms) for term in posterior.terms) * redraws
    if work < LITTLE_WORK or any(term.linked for term in posterior.terms) or posterior.shared is not None:
        return []
    count = 2 * posterior.draws.shape[1] + 1 + CHECKS
    if 4 * count > draws or (stencil := stencil_of(posterior.draws)) is None:
        return []
    if not redraws:
        return [partial(_without_fitted_units, expectations, stencil, groups)]
    if not (width := dimensions_of(posterior)) or not expectations.points.are_fitted or groups.max() >= MOST_GROUPS:
        return []
    most_nodes = draws * (2 + DENSITIES_A_DRAW) / 3 / 4  # a failure wastes at most about a quarter of the time
    levels = [level for level in range(width == 1, 3) if count * rules.node_count(width, level + 1) <= most_nodes]
    return [_OverFittedUnits(expectations, stencil, groups, level).sums for level in levels]


def _slack(draws: np.ndarray) -> float:
    """How many times those errors may be allowed, because fewer draws have larger errors of their own."""
    return float(np.clip(np.sqrt(4000 / len(draws)), 1, 2))


def _checked(stencil: Stencil, changes: np.ndarray) -> np.ndarray:
    """Ordinary draws, and then the outermost: a skewed sum may be near its parabola at all of the ordinary ones."""
    outermost = min(np.union1d(changes.argmin(axis=-1), changes.argmax(axis=-1)), stencil.extremes, key=len)
    return np.append(np.linspace(0, changes.shape[-1] - 1, CHECKS).astype(int), outermost)


def _is_parabola(errors: np.ndarray, allowed: np.ndarray) -> bool:
    """From the errors at the `_checked` draws."""
    ordinary, outermost = np.split(errors, [CHECKS], axis=-1)
    return _is_near(ordinary, allowed) and bool(np.all(np.abs(outermost).max(axis=-1) <= OUTERMOST * allowed))


def _with_steps(sums: np.ndarray) -> np.ndarray:
    """Each scenario, and each one less the one before. A contrast is far more precise than its two ends."""
    return np.concatenate([sums, np.diff(sums, axis=0)])


def _rounding(sums: np.ndarray) -> np.ndarray:
    """The error that is allowed in a quantity that does not vary at all."""
    return 1e-11 * np.abs(sums).max(axis=(0, -1))


def _is_near(errors: np.ndarray, allowed: np.ndarray) -> bool:
    return bool(np.all(np.sqrt(np.mean(errors**2, axis=-1)) <= allowed))


def _without_fitted_units(
    expectations: Expectations, stencil: Stencil, groups: np.ndarray, scenarios: Scenarios
) -> np.ndarray | None:
    posterior = expectations.posterior
    at_points = expectations.under(replace(posterior, draws=stencil.points))
    values = at_points.sums(scenarios, groups)
    changes = _with_steps(stencil.changes(values))
    checked = _checked(stencil, changes)
    at_draws = expectations.under(replace(posterior, draws=np.vstack([stencil.centre, posterior.draws[checked]])))
    exact = _with_steps(at_draws.sums(scenarios, groups))
    allowed = _slack(posterior.draws) * LARGEST_ERROR * changes.std(axis=-1) + _rounding(values)
    is_good = _is_parabola(exact[..., :1] + changes[..., checked] - exact[..., 1:], allowed)
    return values[..., :1] + changes[: len(values)] if is_good and not (at_points.notes or at_draws.notes) else None


class _Cumulants(NamedTuple):
    """Of the sums `_with_steps`, given the parameters: (quantities, groups, categories or one, points)."""

    mean: np.ndarray
    variance: np.ndarray
    third: np.ndarray
    fourth: np.ndarray  # the sum of the units' fourth moments, which bounds how far from normal the error is


@dataclass(frozen=True)
class _OverFittedUnits:
    """The stencil gets the rule of this `level`. Its checks get the next, and its centre as fine a rule as it needs."""

    expectations: Expectations
    stencil: Stencil
    groups: np.ndarray
    level: int

    @cached_property
    def _batches(self) -> list[tuple[Units, UnitModes]]:
        """Each has its units' modes at the centre."""
        rows = self.expectations.points
        batches = batches_of_units(self.expectations.posterior, rows, np.arange(rows.places.shape[1]))
        return [(units, units.modes(self.stencil.centre[None])) for units in batches]

    @np.errstate(all="ignore")
    def sums(self, scenarios: Scenarios) -> np.ndarray | None:
        posterior, stencil, count = self.expectations.posterior, self.stencil, len(scenarios)
        if not self._can_hold(self.level + 1):
            return None
        at_points = self._cumulants(scenarios, stencil.points, self.level)
        changes, variance_changes = stencil.changes(at_points.mean), stencil.changes(at_points.variance)
        # A shard's errors add up with the other shards' errors, while the noise in their sum averages out.
        share = posterior.terms[0].group.units / posterior.fitted.whole.units if posterior.fitted.whole else 1
        sd = np.sqrt(changes.var(axis=-1) + share * at_points.variance[..., 0]) + _rounding(at_points.mean) / SETTLED
        covariance = np.mean((changes - changes.mean(axis=-1, keepdims=True)) * variance_changes, axis=-1)
        skewness = (share**2 * at_points.third[..., 0] + 3 * share * covariance) / sd**3
        kurtosis = (share**3 * at_points.fourth[..., 0] + 3 * share**2 * variance_changes.var(axis=-1)) / sd**4
        slack = _slack(posterior.draws)
        is_normal = (np.abs(skewness) <= slack * LARGEST_SKEWNESS) & (kurtosis <= slack * LARGEST_KURTOSIS)
        if not np.all((is_normal & (share * np.abs(variance_changes.mean(axis=-1)) <= SETTLED * sd**2)) | (sd == 0)):
            return None

        centre, noise = self._at_centre(scenarios)
        checked = _checked(stencil, changes)
        exact = self._cumulants(scenarios, posterior.draws[checked], self.level + 1).mean
        if not _is_parabola(centre + changes[..., checked] - exact, slack * LARGEST_ERROR * sd):
            return None
        coarser, level = at_points.mean[..., :1], self.level + 1
        while not _is_near(centre - coarser, SETTLED * sd):
            level += 1
            if not self._can_hold(level):
                return None
            coarser = centre
            centre = self._cumulants(scenarios, stencil.points[:1], level).mean
        return (centre + changes)[:count] + noise

    def _can_hold(self, level: int) -> bool:
        return all(units.can_hold(level) for units, _ in self._batches)

    def _cumulants(self, scenarios: Scenarios, points: np.ndarray, level: int) -> _Cumulants:
        totals: np.ndarray | float = 0.0
        for units, at_centre in self._batches:
            cells = _Cells(units, self.groups)
            modes = at_centre if len(points) == 1 else units.modes(points, at_centre)
            parts = []
            for nodes in units.nodes(points, modes, level):
                means, gaps = self._about_their_means(scenarios, cells, nodes)
                squares = nodes.weights[cells.units] * gaps**2
                moments = [(squares * power).sum(axis=-2) for power in (1, gaps, gaps**2)]
                parts.append(np.stack([means, *moments]))
            totals = totals + np.einsum("gn,kqcnp->kqgcp", cells.membership, np.concatenate(parts, -1), optimize=True)
        return _Cumulants(*np.asarray(totals))

    def _at_centre(self, scenarios: Scenarios) -> tuple[np.ndarray, np.ndarray]:
        """The mean at the centre, and the error at every draw.

        An error with the right covariance is Σ ξ √weight × gap over all nodes, for any uncorrelated ξ of unit variance.
        Each node's ξ is a wave along the draws, of random sign and frequency, so one Fourier transform adds them up.
        """
        posterior = self.expectations.posterior
        rng = posterior.stream.child("waves").generator()
        categories = len(posterior.fitted.design.categories) if self.expectations.scale == CATEGORY else 1
        categories = len(self.expectations.times) or categories
        waves = np.zeros((len(scenarios), self.groups.max() + 1, categories, len(posterior.draws)))
        centre: np.ndarray | float = 0.0
        for units, modes in self._batches:
            cells = _Cells(units, self.groups)
            (nodes,) = units.nodes(self.stencil.points[:1], modes, self.level + 1)
            means, gaps = self._about_their_means(scenarios, cells, nodes)
            centre = centre + np.einsum("gn,qcnp->qgcp", cells.membership, means)
            sizes = np.sqrt(nodes.weights[..., 0]) * rng.choice([-1, 1], nodes.weights.shape[:2])
            frequencies = rng.integers(len(posterior.draws), size=sizes.shape)[cells.units]
            amplitudes = gaps[: len(scenarios), ..., 0] * sizes[cells.units]
            places: Any = ..., cells.groups[:, None], frequencies
            np.add.at(waves.transpose(0, 2, 1, 3), places, amplitudes)
        transform = np.fft.fft(waves)
        return np.asarray(centre), transform.real + transform.imag

    def _about_their_means(self, scenarios: Scenarios, cells: "_Cells", nodes: Nodes) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's sums: their means as (quantities, categories, cells, points), and each node's gap from those."""
        at_nodes = self.expectations.under(nodes.posterior)
        piece = Piece(cells.observations, [nodes.effects], nodes.posterior.stream)
        by_scenario = []
        for rows, weights in scenarios:
            adding = sparse.csc_array((weights[piece.observations], cells.owners, np.arange(len(cells.owners) + 1)))
            by_scenario.append([adding @ of_category for of_category in at_nodes.expected(rows, piece)[1]])
        sums = _with_steps(np.array(by_scenario))
        sums = sums.reshape(*sums.shape[:3], *nodes.weights.shape[1:])
        means = np.einsum("qcnjp,njp->qcnp", sums, nodes.weights[cells.units])
        return means, sums - means[..., None, :]


class _Cells:
    """The rows of some units, divided by unit and by group."""

    def __init__(self, units: Units, groups: np.ndarray) -> None:
        self.observations = units.observations
        count = groups.max() + 1
        keys, self.owners = np.unique(units.owners * count + groups[units.observations], return_inverse=True)
        self.units, self.groups = np.divmod(keys, count)
        self.membership = 1.0 * (self.groups == np.arange(count)[:, None])
