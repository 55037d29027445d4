"""Sorts units of unequal size into a few buckets. Each is padded to one shape, and compiled once."""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from distsens.numerics.backend import device

CELLS_A_CHUNK = 16_384  # keeps a chunk in cache
ALIGNED_UNITS = 8  # a kernel reads a chunk without copying it if its width is a multiple of this
SPARE_ROOM = 1.1  # so that a shard with a few more units than usual needs no further chunk
COMPILING_IN_CELLS = 15_000  # the padding that costs as much, over an emulated fit, as compiling one more bucket
CALLS_IN_CELLS = 150  # and as much as NumPy's calls for one more


class Shape(NamedTuple):
    units: np.ndarray
    rows: int
    dimensions: int
    usual_count: int = 0  # if it is given, chunks are as wide as they would be for this many units

    @property
    def cost(self) -> float:
        return len(self.units) * self.rows * 3.0 ** min(self.dimensions, 6)


def plan_buckets(
    sizes: np.ndarray, dimensions: np.ndarray, *, pad: bool = True, overhead: int = COMPILING_IN_CELLS
) -> list[Shape]:
    """Starts from narrow classes of size, and merges the pair that wastes least for as long as that pays."""
    classes = np.ceil(np.log(sizes) / np.log(1.2) - 1e-9) if pad else sizes
    keys, member = np.unique(dimensions * (classes.max() + 1) + classes, return_inverse=True)
    members = [np.flatnonzero(member == key) for key in range(len(keys))]
    shapes = [Shape(units, int(sizes[units].max()), int(dimensions[units].max())) for units in members]
    allowed = overhead * 3.0 ** min(dimensions.max(), 6) + 0.05 * sum(shape.cost for shape in shapes)
    while pad and len(shapes) > 1:
        waste, i, j = min((_waste(shapes[i], shapes[j]), i, j) for i, j in combinations(range(len(shapes)), 2))
        if waste > allowed:
            break
        second, first = shapes.pop(j), shapes.pop(i)
        units = np.union1d(first.units, second.units)
        shapes.append(Shape(units, max(first.rows, second.rows), max(first.dimensions, second.dimensions)))
    return shapes


def fill_buckets(planned: list[Shape], sizes: np.ndarray, dimensions: np.ndarray) -> list[Shape]:
    """Puts units in buckets that were planned for others: each in the cheapest that has room for it."""
    shapes, is_left = [], np.ones(len(sizes), bool)
    for shape in sorted(planned, key=lambda shape: shape.cost / len(shape.units)):
        if len(units := np.flatnonzero(is_left & (sizes <= shape.rows) & (dimensions <= shape.dimensions))):
            shapes.append(shape._replace(units=units, usual_count=len(shape.units)))
            is_left[units] = False
    assert not is_left.any()
    return shapes


def _waste(first: Shape, second: Shape) -> float:
    unit_cost = max(first.rows, second.rows) * 3.0 ** min(max(first.dimensions, second.dimensions), 6)
    return (len(first.units) + len(second.units)) * unit_cost - first.cost - second.cost


def lay_out(shape: Shape, codes: np.ndarray, cells_a_row: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """The units as (chunks, units a chunk), and their rows as (chunks, rows, units a chunk); -1 is padding.

    A padding unit has the rows of a real one, so that its density can be computed like any other.
    """
    count = len(shape.units)
    usual = math.ceil(SPARE_ROOM * shape.usual_count) or count
    widest = device.current().widening * np.clip(CELLS_A_CHUNK // (shape.rows * cells_a_row), 1, 1024)
    width = math.ceil(usual / math.ceil(usual / widest))
    width += -width % ALIGNED_UNITS if width > ALIGNED_UNITS**2 else 0
    filled = np.resize(shape.units, (math.ceil(count / width), width))
    sizes = np.bincount(codes)
    position = np.arange(shape.rows)[:, None]
    rows = np.argsort(codes, kind="stable").take((np.cumsum(sizes) - sizes)[filled][:, None] + position, mode="clip")
    units = np.where(np.arange(filled.size).reshape(filled.shape) < count, filled, -1)
    return units, np.where(position < sizes[filled][:, None], rows, -1)
