"""Unconstrained coordinates for each kind of parameter. Zero maps to the chart's centre."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.special
from jax.scipy.linalg import solve_triangular

from distsens.core.protocols import Model
from distsens.numerics import symmetric
from distsens.numerics.compiled import Array, pytree, static
from distsens.parameters import Covariance, Ordered, Values, Vector
from distsens.priors.wishart import InverseWishart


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
        return self.centre + self.basis @ point, jnp.linalg.slogdet(self.basis)[1]

    def locate(self, value: np.ndarray) -> np.ndarray:
        return value - self.centre if self.basis is None else np.linalg.solve(self.basis, value - self.centre)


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
        heights = np.tri(self.size, self.size - 1, -1) @ jnp.exp(free[1:])
        return free[0] + (heights - heights[self.anchor]), free[1:].sum()

    def locate(self, value: np.ndarray) -> np.ndarray:
        return np.append(value[self.anchor], np.log(np.diff(value))) - self.centre


@pytree
class ScalarChart:
    """The value itself, its log or its logit, by its support."""

    centre: Array
    support: str = static()

    @property
    def size(self) -> int:
        return 1

    def constrain(self, point: Array) -> tuple[Array, Array]:
        free = self.centre + point[0]
        if self.support == "positive":
            return jnp.exp(free), free
        if self.support == "unit_interval":
            return jax.nn.sigmoid(free), jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free)
        return free, 0.0

    def locate(self, value: np.ndarray) -> np.ndarray:
        return np.array([_UNCONSTRAIN[self.support](value) - self.centre])


_UNCONSTRAIN = {"real": np.float64, "positive": np.log, "unit_interval": scipy.special.logit}


@pytree
class CovarianceChart:
    """A Cholesky factor, relative to the centre's, with its diagonal in logs.

    That of the precision suits a posterior near an inverse Wishart: its entries are Bartlett's variables,
    independent and near normal. That of the covariance suits noisy units, and priors that allow a zero variance.
    """

    root: Array
    of_precision: bool = static()

    @property
    def size(self) -> int:
        return len(self.root) * (len(self.root) + 1) // 2

    def constrain(self, point: Array) -> tuple[Array, Array]:
        width = len(self.root)
        entries = symmetric.unpack(point)
        log_diagonal = jnp.diag(entries)
        root = self.root @ (jnp.tril(entries, -1) + jnp.diag(jnp.exp(log_diagonal)))
        log_root_det = jnp.log(jnp.diag(self.root)).sum() + log_diagonal.sum()
        log_jacobian = width * np.log(2) + (width + 1) * log_root_det - log_diagonal @ np.arange(float(width))
        if not self.of_precision:
            return root @ root.T, log_jacobian
        inverse_root = solve_triangular(root, jnp.eye(width), lower=True)
        return inverse_root.T @ inverse_root, log_jacobian - 2 * (width + 1) * log_root_det

    def locate(self, value: np.ndarray) -> np.ndarray:
        relative = scipy.linalg.solve_triangular(self.root, _root(value, self.of_precision), lower=True)
        np.fill_diagonal(relative, np.log(np.diag(relative)))
        return symmetric.pack(relative.T)


Chart: TypeAlias = VectorChart | OrderedChart | ScalarChart | CovarianceChart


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
        values, log_jacobian = {}, 0.0
        for name, span in self.positions.items():
            values[name], term = self.charts[name].constrain(point[span])
            log_jacobian += term
        return values, log_jacobian

    def locate(self, values: Values) -> np.ndarray:
        return np.concatenate([chart.locate(values[name]) for name, chart in sorted(self.charts.items())])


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
            of_precision = model.well_observed and isinstance(model.priors.get(block.name), InverseWishart)
            charts[block.name] = CovarianceChart(_root(value, of_precision), of_precision)
        else:
            charts[block.name] = ScalarChart(_UNCONSTRAIN[block.support](value), block.support)
    return Coordinates(charts)


def _root(covariance: np.ndarray, of_precision: bool) -> np.ndarray:
    return np.linalg.cholesky(symmetric.inverse(covariance) if of_precision else covariance)
