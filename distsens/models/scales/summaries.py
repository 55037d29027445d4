"""Reduces a Gaussian regression to a few rows a unit, however many rows each has.

A unit's rows are rotated so that its varying columns fill only the first `width` of them. The other rows
carry no unit effect, and are pooled into one triangle. Nothing is squared, so nothing cancels.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distsens.inputs.design import Design
from distsens.numerics.least_squares import triangle

RANK_TOLERANCE = 1e-11


@dataclass(frozen=True)
class Totals:
    """All that least squares needs of some units together. Its size does not grow with their number.

    The columns of `pooled`, `within` and `means` are the fixed columns and then the response, less its offset.
    """

    rows: float  # their total weight
    units: int
    spanned: int  # the number of rows that the unit effects could fit exactly
    pooled: np.ndarray  # a triangle with the cross-products of the columns over all rows
    within: np.ndarray  # one with those of what the unit effects leave
    varying: np.ndarray  # one with those of the varying columns
    means: np.ndarray
    response_variance: float
    ranges: np.ndarray  # `ranges_of` the fixed columns, and then of the varying ones

    @classmethod
    def merged(cls, parts: Sequence["Totals"]) -> "Totals":
        """Of parts that have no unit in common."""
        rows = np.array([part.rows for part in parts])
        means = np.average([part.means for part in parts], axis=0, weights=rows)
        variances = [part.response_variance + (part.means[-1] - means[-1]) ** 2 for part in parts]
        return cls(
            float(rows.sum()),
            sum(part.units for part in parts),
            sum(part.spanned for part in parts),
            triangle(np.vstack([part.pooled for part in parts])),
            triangle(np.vstack([part.within for part in parts])),
            triangle(np.vstack([part.varying for part in parts])),
            means,
            float(np.average(variances, weights=rows)),
            _merged_ranges(np.array([part.ranges for part in parts])),
        )

    @property
    def steps(self) -> np.ndarray:
        """For each fixed and then each varying column, the gap between its values if it has just two, and else zero."""
        lowest, highest, inside = self.ranges
        return np.where(inside < RANK_TOLERANCE * (np.abs(lowest) + np.abs(highest)), highest - lowest, 0.0)


def ranges_of(columns: np.ndarray) -> np.ndarray:
    """For each column, given as a row: its least and greatest value, and the furthest that a value is from both."""
    ranges = np.zeros((3, len(columns)))
    for position, column in enumerate(columns if columns.size else ()):
        lowest, highest = column.min(), column.max()
        ranges[:, position] = lowest, highest, np.minimum(column - lowest, highest - column).max()
    return ranges


def _merged_ranges(parts: np.ndarray) -> np.ndarray:
    """The last row is only a lower bound, but it is zero for the same columns as that of the whole."""
    merged = ranges_of(np.vstack([parts[:, 0], parts[:, 1]]).T)
    merged[2] = np.maximum(merged[2], parts[:, 2].max(axis=0))
    return merged


@dataclass(frozen=True)
class UnitSummaries:
    """`columns` are the fixed columns and then the response, less its offset."""

    varying: np.ndarray  # (width, width, units), upper triangular; a zero row for each rank that is missing
    columns: np.ndarray  # (width, columns, units)
    totals: Totals

    @property
    def ranks(self) -> np.ndarray:
        """The number of dimensions that each unit's rows span."""
        return np.count_nonzero(np.diagonal(self.varying), axis=1)


def summarise_units(design: Design) -> UnitSummaries:
    """Modified Gram–Schmidt on all units at once."""
    codes, units, width = design.units.codes, len(design.units.levels), len(design.varying.terms)
    remainder = np.vstack([design.varying.values.T, design.fixed.values.T, design.response - design.offset])
    means = np.append(design.mean(design.fixed.values), design.mean(remainder[-1]))
    response_variance = float(design.mean((remainder[-1] - means[-1]) ** 2))
    ranges = np.roll(ranges_of(remainder[:-1]), -width, axis=1)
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
    varying, columns, within = rotated[:, :width], rotated[:, width:], triangle(remainder[width:].T)
    pooled, spanned = triangle(np.vstack([within, *columns.mT])), int(np.count_nonzero(np.diagonal(varying)))
    of_varying = triangle(np.vstack([*varying.mT])) if width else np.zeros((0, 0))
    totals = Totals(design.total_weight, units, spanned, pooled, within, of_varying, means, response_variance, ranges)
    return UnitSummaries(varying, columns, totals)
