"""Polynomials in many variables, fitted by least squares to a function's values or to its gradients.

The terms are products of Hermite's polynomials hₖ, scaled to be orthonormal for standard normal variables:

    hₖ₊₁(x) = (x hₖ(x) − √k hₖ₋₁(x)) / √(k + 1),    hₖ′(x) = √k hₖ₋₁(x).

So on points that are near standard normal the equations are well conditioned, and the gradient of a polynomial is one
matrix product. See Hampton and Doostan (2015), Coherence motivated sampling and convergence analysis of least squares
polynomial chaos regression; and Peng, Hampton and Doostan (2016) for the gradients.
"""

import math
from dataclasses import dataclass
from functools import cache, reduce
from itertools import combinations_with_replacement

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, lsqr

NUMBERS_A_BLOCK = 100_000  # keeps a block of terms in cache


@dataclass(frozen=True)
class Polynomial:
    degree: int
    coefficients: np.ndarray  # (terms, outputs), with the terms in order of degree

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Its values, as (points, outputs)."""
        blocks = np.array_split(points, math.ceil(len(points) / max(NUMBERS_A_BLOCK // len(self.coefficients), 32)))
        return np.concatenate([terms_at(block, self.degree) @ self.coefficients for block in blocks])

    def truncated(self, degree: int, size: int) -> "Polynomial":
        """Its terms up to this degree, in so many variables."""
        return Polynomial(degree, self.coefficients[: term_count(size, degree)])


def term_count(size: int, degree: int) -> int:
    return math.comb(size + degree, degree)


def terms_at(points: np.ndarray, degree: int) -> np.ndarray:
    """Every term up to this degree, as (points, terms)."""
    hermite = [np.ones(points.T.shape), points.T]
    for power in range(1, degree):
        hermite.append((points.T * hermite[-1] - math.sqrt(power) * hermite[-2]) / math.sqrt(power + 1))
    table = np.concatenate(hermite)
    return reduce(np.multiply, (table[rows] for rows in _factors(points.shape[1], degree))).T


@np.errstate(divide="ignore")
def from_values(points: np.ndarray, values: np.ndarray, degree: int) -> tuple[Polynomial, np.ndarray]:
    """Fits values of the shape (points, outputs). Also gives, for each point, the value that the others predict."""
    orthonormal, triangle = np.linalg.qr(terms_at(points, degree))
    centre = values.mean(axis=0)  # which may be a million times their spread
    projections = orthonormal.T @ (values - centre)
    residuals = values - centre - orthonormal @ projections
    coefficients = scipy.linalg.solve_triangular(triangle, projections, check_finite=False)
    coefficients[0] += centre
    leverages = np.sum(orthonormal**2, axis=1, keepdims=True)
    return Polynomial(degree, coefficients), values - residuals / (1 - leverages)


def from_gradients(
    points: np.ndarray, values: np.ndarray, gradients: np.ndarray, degree: int
) -> tuple[Polynomial, np.ndarray]:
    """As `from_values`, for one output. The gradients set the curved terms, and the values set the rest.

    So gradients that are all off by the same amount, as approximate ones nearly are, do no harm.
    """
    lower = terms_at(points, degree - 1)
    raised, scales = _derivatives(points.shape[1], degree)
    count = term_count(points.shape[1], degree)
    operator = LinearOperator(
        (gradients.size, count),
        matvec=lambda coefficients: (lower @ (scales * coefficients[raised])).ravel(),
        rmatvec=lambda slopes: np.bincount(
            raised.ravel(), (scales * (lower.T @ slopes.reshape(len(lower), -1))).ravel()
        ),
        dtype=float,
    )
    coefficients = lsqr(operator, gradients.ravel(), atol=1e-6, btol=1e-6, iter_lim=500)[0][:, None]
    curved = Polynomial(degree, coefficients)(points)
    straight, predicted = from_values(points, values - curved, 1)
    coefficients[: len(straight.coefficients)] += straight.coefficients
    return Polynomial(degree, coefficients), curved + predicted


@cache
def _terms(size: int, degree: int) -> list[tuple[int, ...]]:
    """Each term as its variables, of which each is repeated as often as its power."""
    return [term for order in range(degree + 1) for term in combinations_with_replacement(range(size), order)]


@cache
def _factors(size: int, degree: int) -> np.ndarray:
    """For each term, the rows of the table of Hermite's polynomials that multiply to it: (factors, terms)."""
    rows = np.zeros((degree, term_count(size, degree)), int)
    for number, term in enumerate(_terms(size, degree)):
        for factor, variable in enumerate(sorted(set(term))):
            rows[factor, number] = term.count(variable) * size + variable
    return rows


@cache
def _derivatives(size: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """For each lower term and each variable, the term whose derivative in that variable it is, and the factor."""
    numbers = {term: number for number, term in enumerate(_terms(size, degree))}
    lower = _terms(size, degree - 1)
    raised = [[numbers[tuple(sorted((*term, variable)))] for variable in range(size)] for term in lower]
    return np.array(raised), np.sqrt([[term.count(variable) + 1 for variable in range(size)] for term in lower])
