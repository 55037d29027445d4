"""Reduces a Gaussian regression to a few rows a unit, however many rows each has.

A unit's rows are rotated so that its varying columns fill only the first `width` of them. The other rows
carry no unit effect, and are pooled into one triangle. Nothing is squared, so nothing cancels.
"""

from dataclasses import dataclass

import numpy as np

from distsens.data.design import Design
from distsens.numerics.least_squares import triangle

RANK_TOLERANCE = 1e-11


@dataclass(frozen=True)
class UnitSummaries:
    """`columns` are the fixed columns and then the response, less its offset."""

    rows: float  # their total weight
    varying: np.ndarray  # (width, width, units), upper triangular; a zero row for each rank that is missing
    columns: np.ndarray  # (width, columns, units)
    within: np.ndarray  # (columns, columns)

    def pooled(self) -> np.ndarray:
        """A triangle with the cross-products of the columns over all rows."""
        return triangle(np.vstack([self.within, *self.columns.mT]))

    def pooled_varying(self) -> np.ndarray:
        return triangle(np.vstack([*self.varying.mT]))

    @property
    def spanned(self) -> int:
        """The number of rows that the unit effects could fit exactly."""
        return int(np.count_nonzero(np.diagonal(self.varying)))


def summarise_units(design: Design) -> UnitSummaries:
    """Modified Gram–Schmidt on all units at once."""
    codes, units, width = design.units.codes, len(design.units.levels), len(design.varying.terms)
    remainder = np.vstack([design.varying.values.T, design.fixed.values.T, design.response - design.offset])
    if design.weights is not None:
        remainder *= np.sqrt(design.weights)
    sizes = [np.sqrt(np.bincount(codes, column**2)) for column in remainder[:width]]
    rotated = np.zeros((width, len(remainder), units))
    for row in range(width):
        norms = np.sqrt(np.bincount(codes, remainder[row] ** 2))
        direction = remainder[row] / np.where(norms > RANK_TOLERANCE * sizes[row], norms, np.inf)[codes]
        for column in range(row, len(remainder)):
            rotated[row, column] = np.bincount(codes, direction * remainder[column])
            remainder[column] -= direction * rotated[row, column][codes]
    return UnitSummaries(design.total_weight, rotated[:, :width], rotated[:, width:], triangle(remainder[width:].T))
