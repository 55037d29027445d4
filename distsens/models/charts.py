"""Unconstrained coordinates for each kind of parameter. Zero maps to the chart's centre.

A chart takes one point, or a batch of them along a first axis.
"""

from dataclasses import replace
from typing import TypeAlias

import numpy as np
import scipy.linalg
import scipy.special

from distsens.distributions.parameters import Covariance, Ordered, Values, Vector
from distsens.distributions.priors.centred import unit_inverse
from distsens.distributions.priors.covariances.lkj import LKJ
from distsens.distributions.priors.covariances.lkj_t import LKJT
from distsens.distributions.priors.covariances.wishart import InverseWishart
from distsens.models.model import Model
from distsens.numerics import symmetric
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.trees import pytree, static
from distsens.numerics.linalg import solve_lower


@pytree
class VectorChart:
    centre: Array
    basis: Array | None

    @property
    def size(self) -> int:
        return len(self.centre)

    def constrain(self, point: Array) -> tuple[Array, Array]:
        if self.basis is None:
            return self.centre + point, 0.0
        return self.centre + point @ self.basis.T, xp.linalg.slogdet(self.basis)[1]

    def locate(self, value: np.ndarray) -> np.ndarray:
        return value - self.centre if self.basis is None else np.linalg.solve(self.basis, (value - self.centre).T).T


@pytree
class OrderedChart:
    """One entry of an ascending vector, and the logs of the gaps between all of them."""

    centre: Array
    anchor: int = static()

    @property
    def size(self) -> int:
        return len(self.centre)

    def constrain(self, point: Array) -> tuple[Array, Array]:
        free = self.centre + point
        above_first = xp.exp(free[..., 1:]) @ np.tri(self.size, self.size - 1, -1).T
        return free[..., :1] + (above_first - above_first[..., self.anchor, None]), free[..., 1:].sum(axis=-1)

    def locate(self, value: np.ndarray) -> np.ndarray:
        return np.concatenate([value[..., self.anchor, None], np.log(np.diff(value))], axis=-1) - self.centre


@pytree
class ScalarChart:
    """The value itself, its log or its logit, by its support."""

    centre: Array
    support: str = static()

    @property
    def size(self) -> int:
        return 1

    def constrain(self, point: Array) -> tuple[Array, Array]:
        free = self.centre + point[..., 0]
        if self.support == "positive":
            return xp.exp(free), free
        if self.support == "unit_interval":
            return xp.special.expit(free), -xp.logaddexp(0.0, free) - xp.logaddexp(0.0, -free)
        return free, 0.0

    def locate(self, value: np.ndarray) -> np.ndarray:
        return np.asarray(_UNCONSTRAIN[self.support](value) - self.centre)[..., None]


_UNCONSTRAIN = {"real": np.float64, "positive": np.log, "unit_interval": scipy.special.logit}


@pytree
class CovarianceChart:
    """A Cholesky factor, relative to some root of the centre, with its diagonal in logs.

    It suits noisy units, and priors that allow a zero variance.
    """

    root: Array  # its columns are the factor's axes, each as long as its sd
    log_volume: Array  # of the root

    @property
    def size(self) -> int:
        return len(self.root) * (len(self.root) + 1) // 2

    def constrain(self, point: Array) -> tuple[Array, Array]:
        root, _, log_jacobian = self._root_at(point)
        return root @ root.mT, log_jacobian

    def locate(self, value: np.ndarray) -> np.ndarray:
        factor = _lower_triangle(np.linalg.solve(self.root, np.linalg.cholesky(value)))
        return _packed(factor, np.log(np.diagonal(factor, axis1=-2, axis2=-1)))

    def _root_at(self, point: Array) -> tuple[Array, Array, Array]:
        """A root of the matrix at this point, the root's log volume, and the matrix's log Jacobian."""
        width = len(self.root)
        entries = symmetric.unpack(point)
        logs = xp.diagonal(entries, axis1=-2, axis2=-1)
        root = self.root @ (xp.tril(entries, -1) + xp.exp(logs)[..., None] * np.eye(width))
        log_volume = self.log_volume + logs.sum(axis=-1)
        return root, log_volume, width * np.log(2) + (width + 1) * log_volume - logs @ np.arange(float(width))


@pytree
class PrecisionChart(CovarianceChart):
    """The same for the inverse of a covariance, with a triangular root.

    It suits a posterior near an inverse Wishart: its entries are Bartlett's variables, independent and near normal.
    """

    def constrain(self, point: Array) -> tuple[Array, Array]:
        root, log_volume, log_jacobian = self._root_at(point)
        inverse_root = solve_lower(root, np.eye(len(self.root)))
        return inverse_root.mT @ inverse_root, log_jacobian - 2 * (len(self.root) + 1) * log_volume

    def locate(self, value: np.ndarray) -> np.ndarray:
        return super().locate(symmetric.inverse(value))


@pytree
class CorrelationChart:
    """The logs of the sds, and the inverse tanh of the partial correlations, for a prior that keeps the two apart.

    They are those of `centring @ effects`, on which that prior stands. The rows of `centring` may be in any order.
    """

    centre: Array
    centring: Array
    inverse: Array  # of the centring

    @property
    def size(self) -> int:
        return len(self.centre)

    def constrain(self, point: Array) -> tuple[Array, Array]:
        entries = symmetric.unpack(self.centre + point)
        width = len(self.centring)
        log_sds = xp.diagonal(entries, axis1=-2, axis2=-1)
        free = xp.tril(entries, -1)
        log_left = np.log(2) - xp.logaddexp(free, -free)  # of √(1 − partial²)
        log_before = log_left @ np.triu(np.ones((width, width)), 1)
        root = self.inverse @ ((xp.tanh(free) + np.eye(width)) * xp.exp(log_before + log_sds[..., None]))
        of_sds = width * np.log(2) + (width + 1) * log_sds.sum(axis=-1)
        return root @ root.mT, of_sds + log_left.sum(axis=-2) @ (width - np.arange(float(width)))

    def locate(self, value: np.ndarray) -> np.ndarray:
        root = _lower_triangle(self.centring @ np.linalg.cholesky(value))
        left = np.sqrt(np.cumsum(root[..., ::-1] ** 2, axis=-1)[..., ::-1])
        partial = np.divide(root, left, out=np.zeros_like(root), where=np.tri(len(self.centring), k=-1, dtype=bool))
        return _packed(np.arctanh(partial), np.log(left[..., 0])) - self.centre


def _lower_triangle(root: np.ndarray) -> np.ndarray:
    """The Cholesky factor of root root′. The root is not squared, which would lose a variance near zero."""
    lower = np.asarray(np.linalg.qr(root.mT, mode="r")).mT
    return lower * np.sign(np.diagonal(lower, axis1=-2, axis2=-1))[..., None, :]


def _packed(lower: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """The entries of a lower triangle, with another diagonal."""
    return symmetric.pack(np.where(np.eye(lower.shape[-1]), diagonal[..., None], lower).mT)


Chart: TypeAlias = VectorChart | OrderedChart | ScalarChart | CovarianceChart | CorrelationChart


@pytree
class Coordinates:
    """Charts side by side, in the order of their names: the order that JAX gives a dictionary."""

    charts: dict[str, Chart]

    @property
    def size(self) -> int:
        return sum(chart.size for chart in self.charts.values())

    @property
    def positions(self) -> dict[str, slice]:
        names = sorted(self.charts)
        ends = np.cumsum([self.charts[name].size for name in names]).tolist()
        return {name: slice(end - self.charts[name].size, end) for name, end in zip(names, ends, strict=True)}

    @property
    def safe_reach(self) -> np.ndarray:
        """How far a point may be thrown along each coordinate: any distance, unless that is a log."""
        charts = [chart for _, chart in sorted(self.charts.items())]
        linear = [isinstance(chart, VectorChart) or getattr(chart, "support", "") == "real" for chart in charts]
        return np.repeat(np.where(linear, np.inf, 3.0), [chart.size for chart in charts])

    def constrain(self, point: Array) -> tuple[Values, Array]:
        """The values, and the log Jacobian."""
        values = {}
        log_jacobian = 0.0
        for name, span in self.positions.items():
            values[name], term = self.charts[name].constrain(point[..., span])
            log_jacobian = log_jacobian + term
        return values, log_jacobian

    def locate(self, values: Values) -> np.ndarray:
        """The point of some values, or one row of points for a batch of them."""
        return np.concatenate([chart.locate(values[name]) for name, chart in sorted(self.charts.items())], axis=-1)


def centred_at(model: Model, values: Values, leave_out: tuple[str, ...] = ()) -> Coordinates:
    charts: dict[str, Chart] = {}
    for block in model.layout.blocks:
        if block.name in leave_out:
            continue
        value = np.asarray(values[block.name])
        if isinstance(block, Ordered):
            charts[block.name] = OrderedChart(OrderedChart(0 * value, block.anchor).locate(value), block.anchor)
        elif isinstance(block, Vector):
            charts[block.name] = VectorChart(value, model.bases.get(block.name))
        elif isinstance(block, Covariance):
            charts[block.name] = _covariance_chart(model, block.name, value)
        else:
            charts[block.name] = ScalarChart(_UNCONSTRAIN[block.support](value), block.support)
    return Coordinates(charts)


def _covariance_chart(model: Model, name: str, centre: np.ndarray) -> CovarianceChart | CorrelationChart:
    prior = model.priors.get(name)
    if isinstance(prior, LKJ | LKJT):
        centring = np.eye(len(centre)) if prior.centring is None else np.asarray(prior.centring)
        guessed_sds = np.sqrt(np.diag(centring @ model.starts()[0][name] @ centring.T))
        order = _least_free_last(centring @ centre @ centring.T / np.outer(guessed_sds, guessed_sds))
        origin = np.zeros(len(symmetric.pack(centre)))
        chart = CorrelationChart(origin, centring[order], unit_inverse(centring)[:, order])
        return replace(chart, centre=chart.locate(centre))
    if model.well_observed and isinstance(prior, InverseWishart):
        root = np.linalg.cholesky(symmetric.inverse(centre))
        return PrecisionChart(root, np.log(np.diag(root)).sum())
    root = np.linalg.cholesky(centre)
    axes = _principal_axes(root, np.linalg.cholesky(model.starts()[0][name])) if model.groups else root
    return CovarianceChart(axes, np.log(np.diag(root)).sum())


def _least_free_last(cov: np.ndarray) -> list[int]:
    """An order of the terms in which each, from the last back, has the least variance given those before it.

    A covariance that goes singular then does so in its last row. In any other row that makes a funnel.
    """
    left = list(range(len(cov)))
    order: list[int] = []
    while left:
        ties = 1 + 1e-4 * np.arange(len(left))  # equal variances keep their order, whatever the rounding
        precisions = ties * np.diag(symmetric.inverse(cov[np.ix_(left, left)]))
        order.insert(0, left.pop(int(np.argmax(precisions))))
    return order


def _principal_axes(root: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """Another root of the same covariance, whose columns are its principal axes, the largest first.

    A variance that goes to zero is then the last one's, and leaves the meaning of the other entries alone. In any other
    place it makes a funnel. Sizes are judged against `guess`, a root of the model's first guess. That follows the
    columns, so the axes do not depend on a column's units or on where its zero lies.
    """
    ties = 1 - 1e-4 * np.arange(len(root))[:, None]  # equal sizes keep their order, whatever the rounding
    turn = np.linalg.svd(ties * scipy.linalg.solve_triangular(guess, root, lower=True))[2].T
    return root @ (turn * np.sign(turn[np.abs(turn).argmax(axis=0), np.arange(len(turn))]))
