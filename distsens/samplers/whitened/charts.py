"""Charts for a covariance in which a variance near zero makes no funnel."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg

from distsens.core.charts import Coordinates, CovarianceChart, centred_at
from distsens.core.protocols import Model
from distsens.numerics import symmetric
from distsens.numerics.compiled import Array, pytree
from distsens.parameters import Values
from distsens.priors.lkj import LKJ


@pytree
class PrincipalChart:
    """A Cholesky factor along the centre's principal axes, the largest first.

    A variance that goes to zero is then the last one's, and leaves the meaning of the other entries alone.
    """

    axes: Array  # as columns, each as long as its sd
    log_volume: Array

    @property
    def size(self) -> int:
        return len(self.axes) * (len(self.axes) + 1) // 2

    def constrain(self, point: Array) -> tuple[Array, Array]:
        width, entries = len(self.axes), symmetric.unpack(point)
        log_diagonal = jnp.diag(entries)
        root = self.axes @ (jnp.tril(entries, -1) + jnp.diag(jnp.exp(log_diagonal)))
        constant = width * np.log(2) + (width + 1) * self.log_volume
        return root @ root.T, constant + log_diagonal @ (width + 1 - np.arange(float(width)))

    def locate(self, value: np.ndarray) -> np.ndarray:
        relative = np.linalg.cholesky(np.linalg.solve(self.axes, np.linalg.solve(self.axes, value).T))
        np.fill_diagonal(relative, np.log(np.diag(relative)))
        return symmetric.pack(relative.T)


@pytree
class CorrelationChart:
    """The logs of the sds, and the inverse tanh of the partial correlations, for a prior that keeps the two apart."""

    centre: Array

    @property
    def size(self) -> int:
        return len(self.centre)

    def constrain(self, point: Array) -> tuple[Array, Array]:
        entries = symmetric.unpack(self.centre + point)
        width, log_sds, free = len(entries), jnp.diag(entries), jnp.tril(entries, -1)
        log_left = np.log(2) - jnp.logaddexp(free, -free)  # of √(1 − partial²)
        log_before = log_left @ np.triu(np.ones((width, width)), 1)
        root = (jnp.tanh(free) + np.eye(width)) * jnp.exp(log_before + log_sds[:, None])
        log_jacobian = (
            width * np.log(2) + (width + 1) * log_sds.sum() + log_left.sum(axis=0) @ (width - np.arange(float(width)))
        )
        return root @ root.T, log_jacobian

    def locate(self, value: np.ndarray) -> np.ndarray:
        root = np.linalg.cholesky(value)
        left = np.sqrt(np.cumsum(root[:, ::-1] ** 2, axis=1)[:, ::-1])
        partial = np.divide(root, left, out=np.zeros_like(root), where=np.tri(len(root), k=-1, dtype=bool))
        return symmetric.pack((np.arctanh(partial) + np.diag(np.log(left[:, 0]))).T) - self.centre


def coordinates_at(model: Model, values: Values) -> Coordinates:
    charts: dict[str, Any] = centred_at(model, values).charts
    for name, chart in charts.items():
        if not isinstance(chart, CovarianceChart) or chart.of_precision:
            continue
        if isinstance(model.priors.get(name), LKJ):
            charts[name] = CorrelationChart(CorrelationChart(np.zeros(chart.size)).locate(values[name]))
        else:
            # Sizes are judged against the first guess, which follows the scales of the columns.
            guess = np.linalg.cholesky(model.starts()[0][name])
            turns, sds, _ = np.linalg.svd(scipy.linalg.solve_triangular(guess, chart.root, lower=True))
            axes = guess @ (turns * sds * np.sign(turns[np.abs(turns).argmax(axis=0), np.arange(len(sds))]))
            charts[name] = PrincipalChart(axes, np.log(np.diag(chart.root)).sum())
    return Coordinates(charts)
