"""Axes for the effects of a unit term, along which a variance near zero makes no funnel."""

import numpy as np
import scipy.linalg

from distsens.models.charts import Coordinates, CorrelationChart, CovarianceChart
from distsens.models.terms.base import Term
from distsens.models.terms.units import UnitTerm


def turn_of(term: Term, coordinates: Coordinates) -> np.ndarray | None:
    """The axes of the chart of a unit term's covariance, from last to first and with a volume of one.

    The whitening's roots are triangular. Along these axes they are so in the same sense as the chart's, and change
    smoothly as a variance goes to zero. Along any others they swing round there, which needs very short steps.
    """
    if not isinstance(term, UnitTerm) or term.width == 1:
        return None
    axes = scipy.linalg.block_diag(*(_axes(coordinates.charts[block.name], len(block.terms)) for block in term.blocks))
    return axes[:, ::-1] / np.exp(np.linalg.slogdet(axes)[1] / len(axes))


def _axes(chart: object, width: int) -> np.ndarray:
    if isinstance(chart, CorrelationChart):
        return chart.inverse
    return chart.root if type(chart) is CovarianceChart else np.eye(width)
