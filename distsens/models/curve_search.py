"""Rough fits of a curve, which ignore the units. A curve may have several that are far apart.

From many starts they minimise rows / 2 × log(squared residuals) − log prior, by the method of Levenberg and Marquardt
(Bates and Watts, 1988, Nonlinear regression analysis and its applications, section 3.5).
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import scipy.linalg

from distsens.distributions.families.wrappers.curved import Tree, evaluate
from distsens.errors import InputError, listed
from distsens.inputs.design import Design
from distsens.inputs.formulas.curves import Curve
from distsens.models.scales.measure import as_normal
from distsens.numerics.streams import Stream

SCREENED, SEARCHES, MOST_MODES = 1000, 80, 6  # starts that are looked at, those that are followed, and minima kept
MOST_ROWS = 300  # for those searches; their minima are then polished on all the rows
SPREADS = (1.5, 1.5, 1.0, 0.3, 0.05)  # of the starts in turn, in prior sds
MOST_STEPS = 200
HOPELESS = 25.0  # so far below the best, and half the rows more, a minimum cannot win even with the units' help


@dataclass(frozen=True)
class Squares:
    """What is minimised. A point has the coefficients of all parameters, and any axes may come before that one."""

    tree: Tree
    inputs: dict[str, np.ndarray]
    columns: dict[str, np.ndarray]  # of each parameter's formula, with its offset as the last
    response: np.ndarray
    weights: np.ndarray
    spans: dict[str, slice]  # where each parameter's coefficients are in a point
    prior_mean: np.ndarray
    whitener: np.ndarray  # of the priors, taken as normal
    widths: dict[str, float]  # the prior sd of each parameter in a typical row

    @classmethod
    def of(cls, design: Design, curve: Curve, response: np.ndarray, priors: dict[str, Any]) -> "Squares":
        columns, spans, whiteners, widths = {}, {}, [], {}
        start = 0
        for name, prior in priors.items():
            part = design.further[name]
            columns[name] = np.column_stack([part.fixed.values, part.offset])
            spans[name] = slice(start, start := start + len(part.fixed.terms))
            whiteners.append(np.asarray(as_normal(prior).whiten(np.eye(len(part.fixed.terms)))))
            moves = part.fixed.values @ np.linalg.inv(whiteners[-1])
            widths[name] = float(np.sqrt(np.mean(np.sum(moves**2, axis=1))))
        weights = np.ones(len(response)) if design.weights is None else design.weights
        mean = np.concatenate([prior.mean for prior in priors.values()])
        whitener = scipy.linalg.block_diag(*whiteners)
        return cls(curve.tree, design.inputs, columns, response, weights, spans, mean, whitener, widths)

    def on(self, rows: np.ndarray) -> "Squares":
        inputs, columns = (
            {key: values[rows] for key, values in table.items()} for table in (self.inputs, self.columns)
        )
        return replace(self, inputs=inputs, columns=columns, response=self.response[rows], weights=self.weights[rows])

    def predictors(self, points: np.ndarray) -> dict[str, np.ndarray]:
        return {
            name: points[..., self.spans[name]] @ columns[:, :-1].T + columns[:, -1]
            for name, columns in self.columns.items()
        }

    def slopes(self, predictors: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Of the curve in each parameter, by central differences."""
        slopes = {}
        for name, values in predictors.items():
            step = 1e-5 * np.abs(values) + 1e-7 * self.widths[name]
            up, down = (evaluate(self.tree, self.inputs | predictors | {name: values + s}) for s in (step, -step))
            slopes[name] = np.nan_to_num((up - down) / (2 * step), posinf=0, neginf=0)
        return slopes

    def jacobian(self, points: np.ndarray) -> np.ndarray:
        """Of the curve in the coefficients, with each row times the root of its weight."""
        slopes = self.slopes(self.predictors(points))
        parts = [slopes[name][..., None] * columns[:, :-1] for name, columns in self.columns.items()]
        return np.sqrt(self.weights)[:, None] * np.concatenate(parts, axis=-1)

    def residuals(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weighted residuals, and their variance, which is kept from zero where the curve fits exactly."""
        residuals = np.sqrt(self.weights) * (self.response - evaluate(self.tree, self.inputs | self.predictors(points)))
        return residuals, np.sum(residuals**2, axis=-1) / self.weights.sum() + 1e-12 * (np.var(self.response) or 1.0)

    def misfit(self, points: np.ndarray) -> np.ndarray:
        of_prior = np.sum(((points - self.prior_mean) @ self.whitener.T) ** 2, axis=-1)
        of_rows = self.weights.sum() * np.log(self.residuals(points)[1])
        return np.nan_to_num((of_rows + of_prior) / 2, nan=np.inf, posinf=np.inf)

    def derivatives(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Minus the gradient of the misfit, and its curvature as Gauss and Newton have it."""
        residuals, variance = self.residuals(points)
        jacobian = self.jacobian(points) / np.sqrt(variance)[..., None, None]
        precision = self.whitener.T @ self.whitener
        pull = np.einsum("...rc,...r->...c", jacobian, residuals / np.sqrt(variance)[..., None])
        return pull - (points - self.prior_mean) @ precision, jacobian.mT @ jacobian + precision

    def descend(self, starts: np.ndarray) -> np.ndarray:
        points = starts.copy()
        misfits = self.misfit(points)
        damping = np.full(len(points), 0.01)
        moving = np.arange(len(points))
        for _ in range(MOST_STEPS):
            pull, curvature = (np.nan_to_num(part, posinf=0, neginf=0) for part in self.derivatives(points[moving]))
            ridge = damping[moving, None] * np.diagonal(curvature, axis1=1, axis2=2) + 1e-300
            steps = np.linalg.solve(curvature + ridge[:, None] * np.eye(pull.shape[1]), pull[..., None])[..., 0]
            gains = misfits[moving] - self.misfit(points[moving] + steps)
            is_better = gains > 0
            points[moving[is_better]] += steps[is_better]
            misfits[moving[is_better]] -= gains[is_better]
            damping[moving] = np.maximum(damping[moving] * np.where(is_better, 0.2, 6.0), 1e-10)
            moving = moving[np.where(is_better, gains > 1e-5, damping[moving] < 1e8)]
            if not len(moving):
                break
        return points


@np.errstate(all="ignore")
def minima(squares: Squares, priors: dict[str, Any]) -> np.ndarray:
    """The distinct minima, the best first."""
    rng = Stream(0).generator()
    count = len(squares.response)
    few = squares.on(rng.choice(count, MOST_ROWS, replace=False)) if count > MOST_ROWS else squares
    normals = rng.standard_normal((SCREENED, len(squares.prior_mean))) * np.resize(SPREADS, SCREENED)[:, None]
    normals[0] = 0
    points = _descended(squares.prior_mean + np.linalg.solve(squares.whitener, normals.T).T, few)
    if len(points):
        points = _descended(np.vstack([points, _images(points[0], squares)]), few)
    points = points[np.isfinite(squares.misfit(points))]
    if not len(points):
        raise InputError(
            f"The curve is not a finite number in every row at any value of {listed(priors)} that was tried. Look for "
            "a division by zero, or a log or power of a negative number, and centre the priors on sensible values."
        )
    return points if few is squares else _distinct(squares.descend(points), squares)


def _descended(starts: np.ndarray, squares: Squares) -> np.ndarray:
    """The minima below some of the starts: the first ones at which the curve has a value, and the best ones."""
    misfits = squares.misfit(starts)
    usable = np.flatnonzero(np.isfinite(misfits))
    chosen = np.union1d(usable[: 2 * SEARCHES // 3], usable[np.argsort(misfits[usable])[: SEARCHES // 3]])
    return _distinct(squares.descend(starts[chosen]), squares) if len(chosen) else starts[:0]


def _images(point: np.ndarray, squares: Squares) -> np.ndarray:
    """A curve is often the same if one parameter changes its sign, or two do, or two change places."""
    images = []
    for first, second in combinations_with_replacement(squares.spans.values(), 2):
        images.append(point.copy())
        images[-1][first] = -point[first]
        images[-1][second] = -point[second]
        if first != second and len(point[first]) == len(point[second]):
            images.append(point.copy())
            images[-1][first] = point[second]
            images[-1][second] = point[first]
    return np.array(images)


def _distinct(points: np.ndarray, squares: Squares) -> np.ndarray:
    """Two points are one minimum if they are within a few sds of each other, or if no ridge lies between them."""
    misfits = squares.misfit(points)
    curvatures = squares.derivatives(points)[1]
    kept: list[int] = []
    for candidate in np.argsort(misfits):
        gaps = points[kept] - points[candidate]
        is_near = np.einsum("ka,kab,kb->k", gaps, curvatures[kept], gaps) < 1
        is_downhill = (
            squares.misfit(points[candidate] + np.linspace(0, 1, 12)[:, None, None] * gaps).max(axis=0)
            <= misfits[candidate] + 0.5
        )
        if (
            not np.any(is_near | is_downhill)
            and misfits[candidate] < misfits.min() + HOPELESS + squares.weights.sum() / 2
        ):
            kept.append(candidate)
    return points[kept[: 2 * MOST_MODES]]
