"""The bases of smooths: columns whose effects are independent normals, and whose mean squares add up to one.

The log prior of a spline f is a multiple of its penalty: ∫ f″² for a curve, and ∬ f_xx² + 2 f_xz² + f_zz² for a
surface. The columns leave out what is not penalised, and come with the largest first. Wood, Generalized Additive
Models (2017), chapter 5, has the cubic, cyclic and thin-plate splines.
"""

import numpy as np
import scipy

from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.trees import pytree

MOST_CENTRES = 200  # of a thin-plate spline, before it is cut down to its largest columns


class Basis:
    """A pytree of the constants that fix its columns."""

    def columns(self, points: np.ndarray) -> np.ndarray:
        """Its columns at these points, which are (rows, inputs)."""
        raise NotImplementedError


@pytree
class Spline(Basis):
    """Natural cubic splines."""

    knots: Array
    heights: Array  # of each column at each knot: (knots, columns)

    def columns(self, points: np.ndarray) -> np.ndarray:
        return spline_at(points[:, 0], np.asarray(self.knots), np.asarray(self.heights))


@pytree
class Cycle(Spline):
    """Cubic splines that repeat, for which the last knot is the first again."""

    def columns(self, points: np.ndarray) -> np.ndarray:
        return scipy.interpolate.CubicSpline(self.knots, self.heights, bc_type="periodic")(points[:, 0])


@pytree
class ThinPlate(Basis):
    """Sums of a plane and of r² log r, where r is the distance from one of the centres."""

    centres: Array
    weights: Array  # (3 + centres, columns)

    def columns(self, points: np.ndarray) -> np.ndarray:
        return _plane_and_bumps(points, np.asarray(self.centres)) @ np.asarray(self.weights)


def spline_at(x: np.ndarray, knots: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """The natural splines through these heights. Beyond the outer knots they go on as straight lines."""
    spline = scipy.interpolate.CubicSpline(knots, heights, bc_type="natural")
    inside = np.clip(x, knots[0], knots[-1])
    return spline(inside) + (x - inside)[:, None] * spline(inside, 1)


def bends(x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The heights of a `Spline` whose columns are orthogonal over `x`, to each other and to a straight line."""
    x, knots = ((points - knots[0]) / np.ptp(knots) for points in (x, knots))
    # Join the heights by straight lines. The changes of slope at the inner knots then have this tridiagonal covariance
    # under the prior, whose log density is minus half the integral of the spline's squared second derivative.
    gaps = np.diff(knots)
    covariance = np.diag(gaps[:-1] + gaps[1:]) / 3 + (np.diag(gaps[1:-1], 1) + np.diag(gaps[1:-1], -1)) / 6
    heights = np.maximum(knots[:, None] - knots[1:-1], 0) @ np.linalg.cholesky(covariance)
    line = np.column_stack([np.ones(len(knots)), knots])
    heights = _orthogonal(spline_at(x, knots, np.eye(len(knots))), line, heights, len(knots))
    # The signs of singular vectors can differ between machines, and stored effects must keep their meaning.
    return heights * np.where(np.cos(np.arange(len(knots))) @ heights < 0, -1, 1)


def cyclic_bends(x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The heights of a `Cycle` whose columns are orthogonal over `x`, to each other and to a constant."""
    closed = np.eye(len(knots) - 1)[np.arange(len(knots)) % (len(knots) - 1)]
    splines = scipy.interpolate.CubicSpline(knots, closed, bc_type="periodic")
    # The squared second derivative is a quadratic between knots, for which Simpson's rule is exact.
    gaps = np.diff(knots)
    curvatures = splines(np.concatenate([knots[:-1], knots[:-1] + gaps / 2, knots[1:]]), 2)
    _, sizes, directions = np.linalg.svd(np.sqrt(np.outer([1, 4, 1], gaps)).reshape(-1, 1) * curvatures)
    constant = np.ones((len(knots) - 1, 1))
    return closed @ _orthogonal(splines(x), constant, directions[:-1].T / sizes[:-1], len(knots))


def spread_out(points: np.ndarray) -> np.ndarray:
    """Centres for a `ThinPlate`: each is the point that is farthest from those before it."""
    chosen = [int(np.lexsort(points.T)[0])]
    distances = np.linalg.norm(points - points[chosen[0]], axis=1)
    nearest = 1e-4 * distances.max()  # closer centres would only make the penalty singular
    while len(chosen) < MOST_CENTRES and distances.max() > nearest:
        chosen.append(int(np.argmax(distances)))
        distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return points[chosen]


def thin_plate_weights(points: np.ndarray, centres: np.ndarray, count: int) -> np.ndarray:
    """Those of the `count` columns that vary most over the points under the prior."""
    plane, bumps = np.split(_plane_and_bumps(centres, centres), [3], axis=1)
    allowed = scipy.linalg.null_space(plane.T)  # the penalty is finite only for these weights of the bumps
    sizes, directions = np.linalg.eigh(allowed.T @ bumps @ allowed)
    penalised = np.pad(allowed @ directions / np.sqrt(sizes), [(3, 0), (0, 0)])
    return _orthogonal(_plane_and_bumps(points, centres), np.eye(len(penalised), 3), penalised, count)


def _plane_and_bumps(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    points, centres = ((some - centres.mean(axis=0)) / np.ptp(centres, axis=0).max() for some in (points, centres))
    squares = scipy.spatial.distance.cdist(points, centres, "sqeuclidean")
    return np.column_stack([np.ones(len(points)), points, scipy.special.xlogy(squares, squares)])


def _orthogonal(functions: np.ndarray, free: np.ndarray, penalised: np.ndarray, count: int) -> np.ndarray:
    """Weights of the functions, which are (rows, functions), for the `count` largest principal components of the prior.

    `free` and `penalised` are such weights too: of what has no penalty, and of columns with independent effects.
    """
    triangle = np.asarray(np.linalg.qr(functions @ np.hstack([free, penalised]), mode="r"))
    width = free.shape[1]
    residual = penalised - free @ np.linalg.solve(triangle[:width, :width], triangle[:width, width:])
    _, sizes, rotation = np.linalg.svd(triangle[width:, width:])
    return residual @ rotation[:count].T * np.sqrt(len(functions)) / np.linalg.norm(sizes[:count])
