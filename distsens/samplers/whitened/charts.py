"""Coordinates for a covariance, and for the effects under it, in which a variance near zero makes no funnel."""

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
from distsens.terms.base import Term
from distsens.terms.units import UnitTerm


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
        if isinstance(model.priors.get(name), LKJ):
            charts[name] = CorrelationChart(CorrelationChart(np.zeros(chart.size)).locate(values[name]))
    return Coordinates(charts)


def turn_of(term: Term, coordinates: Coordinates) -> np.ndarray | None:
    """The axes of the chart of a unit term's covariance, from last to first and with a volume of one.

    The whitening's roots are triangular. Along these axes they are so in the same sense as the chart's, and change
    smoothly as a variance goes to zero. Along any others they swing round there, which needs very short steps.
    """
    if not isinstance(term, UnitTerm) or term.width == 1:
        return None
    charts = {block: coordinates.charts[block.name] for block in term.blocks}
    axes = scipy.linalg.block_diag(
        *(chart.root if type(chart) is CovarianceChart else np.eye(len(block.terms)) for block, chart in charts.items())
    )
    return axes[:, ::-1] / np.exp(np.linalg.slogdet(axes)[1] / len(axes))
