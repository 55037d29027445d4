"""Builds the whitening map from a normal stand-in for the likelihood, by block elimination in NumPy."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse

from distsens.latent.whitening.blocks import DenseBlock, Link, NestedBlock, Unseen, Whitening, units_block
from distsens.latent.whitening.crossed import Eliminated, Remainder, crossed_block
from distsens.latent.whitening.design import Design, Pairs
from distsens.latent.whitening.sparse_blocks import block_diagonal, dense, diagonal_blocks, prior_matrix
from distsens.numerics import symmetric

MOST_MOVED_COEFFICIENTS = 48


class StandIn(NamedTuple):
    """The log posterior to second order, about some effects and coefficients."""

    weights: (
        np.ndarray
    )  # minus the log likelihood's Hessian in the predictor: (alternatives, alternatives, observations)
    slopes: np.ndarray | None  # its gradient. None puts the stand-in's mode at `effects`, wherever the true one is
    effects: list[np.ndarray]
    coef: np.ndarray
    priors: list[np.ndarray]  # each term's precision over its columns
    coef_prior: np.ndarray  # the curvature of the coefficients' log prior
    coef_slope: np.ndarray  # and its gradient


class Factorised(NamedTuple):
    whitening: Whitening
    slack: float  # the largest sd that a whitened direction is known to be left with


@dataclass
class _System:
    """The stand-in's data precision and linear term, over the terms that are left and then the coefficients."""

    blocks: dict[tuple[int, int], Any]  # the upper triangle; sparse but for the coefficients
    linear: dict[int, np.ndarray]


def factorise(design: Design, stand_in: StandIn) -> Factorised:
    coef = len(design.terms)  # the coefficients' key among the terms'
    system = _normal_equations(design, stand_in)
    nested, eliminated = [], []
    rest = [*design.crossed, *design.small, coef]
    for position, at in enumerate(design.nested):
        term, prior, later = design.terms[at], stand_in.priors[at], [*design.nested[position + 1 :], *rest]
        data = diagonal_blocks(system.blocks[at, at], term.width)
        links = {
            other: _link(system.blocks[at, other], design.pairs[at, other], term.width, design.terms[other].width)
            for other in later[:-1]
        }
        units = units_block(data, prior, np.ones(term.units), system.linear[at].reshape(term.units, -1))
        nested.append(NestedBlock(units, links, system.blocks[at, coef].T.copy()))
        inverse = block_diagonal(np.linalg.inv(data + prior))
        _eliminate(system, at, inverse, later, design.crossed)
        if design.crossed:
            coupling = sparse.hstack([system.blocks[at, other] for other in design.crossed], format="csr")
            eliminated.append(Eliminated(coupling, inverse @ coupling))

    top = [*design.small, coef]
    data = np.block([[dense(_block(system, first, second)) for second in top] for first in top])
    linear = np.concatenate([system.linear[at] for at in top])
    crossed, slack = None, 1.0
    if design.crossed:
        remainder = Remainder(
            tuple(design.terms[at] for at in design.crossed),
            [stand_in.priors[at] for at in design.crossed],
            sparse.block_array([[_block(system, a, b) for b in design.crossed] for a in design.crossed], format="csr"),
            eliminated,
        )
        coupling = np.block([[dense(system.blocks[at, other]) for other in top] for at in design.crossed])
        right = np.column_stack([np.concatenate([system.linear[at] for at in design.crossed]), coupling])
        crossed, explained, slack = crossed_block(remainder, right, stand_in.weights[0].size)
        data, linear = data - explained[1:, 1:], linear - explained[1:, 0]
    shapes = tuple((term.units, term.width) for term in design.terms)
    tiers = design.nested, design.crossed, design.small
    unseen = {
        at: Unseen(term.unseen.argmax(axis=1), term.unseen.sum(axis=1))
        for at, term in enumerate(design.terms)
        if term.unseen is not None and term.unseen.nnz
    }
    top_block = _dense_block(design, stand_in, data, linear)
    return Factorised(Whitening(tuple(nested), crossed, top_block, unseen, shapes, tiers), slack)


def _normal_equations(design: Design, stand_in: StandIn) -> _System:
    alternatives, _, count = stand_in.weights.shape
    rows = np.arange(alternatives * count).reshape(alternatives, count)
    positions = [np.broadcast_to(index, stand_in.weights.shape).ravel() for index in (rows[:, None], rows[None])]
    weights = sparse.csr_array((stand_in.weights.ravel(), tuple(positions)), shape=(rows.size, rows.size))
    matrices: list[Any] = [*design.matrices, design.fixed.reshape(len(design.fixed), rows.size).T]
    predictor = matrices[-1] @ stand_in.coef
    for term, matrix, effects in zip(design.terms, matrices, stand_in.effects, strict=False):
        seen = (
            effects.ravel()
            if term.unseen is None
            else effects.ravel() - term.unseen @ (term.unseen.T @ effects.ravel())
        )
        predictor += matrix @ seen
    working = weights @ predictor + (0 if stand_in.slopes is None else stand_in.slopes.ravel())
    order, system = [*design.order, len(design.terms)], _System({}, {})
    for position, at in enumerate(order):
        weighted = weights @ matrices[at]
        for finer in order[: position + 1]:
            product = matrices[finer].T @ weighted
            system.blocks[finer, at] = product.tocsr() if sparse.issparse(product) else product
        system.linear[at] = matrices[at].T @ working
    if stand_in.slopes is None:
        for at, term in enumerate(design.terms):
            system.linear[at] += prior_matrix(term, stand_in.priors[at]) @ stand_in.effects[at].ravel()
    return system


def _block(system: _System, first: int, second: int) -> Any:
    return system.blocks[first, second] if (first, second) in system.blocks else system.blocks[second, first].T


def _eliminate(system: _System, at: int, inverse: Any, later: list[int], crossed: tuple[int, ...]) -> None:
    """What it takes from between crossed terms would fill a dense matrix, so that is left to be applied in factors."""
    for position, second in enumerate(later):
        solved = inverse @ system.blocks[at, second]
        system.linear[second] = system.linear[second] - solved.T @ system.linear[at]
        for first in later[: position + 1]:
            if not (first in crossed and second in crossed):
                system.blocks[first, second] = system.blocks[first, second] - system.blocks[at, first].T @ solved


def _link(matrix: Any, pairs: Pairs, finer_width: int, coarser_width: int) -> Link:
    finer = np.arange(len(pairs.coarser)) if pairs.finer is None else pairs.finer
    rows, columns = np.broadcast_arrays(
        finer[:, None, None] * finer_width + np.arange(finer_width)[:, None],
        pairs.coarser[:, None, None] * coarser_width + np.arange(coarser_width),
    )
    matrix = sparse.csr_array(matrix)
    matrix.sum_duplicates()  # which sorts it, for quicker look-ups
    return Link(pairs.finer, pairs.coarser, np.asarray(matrix[rows.ravel(), columns.ravel()]).reshape(rows.shape))


def _dense_block(design: Design, stand_in: StandIn, data: np.ndarray, linear: np.ndarray) -> DenseBlock:
    # Where rows say nothing, what is left after elimination is rounding, which may be negative.
    scales = np.sqrt(np.maximum(np.abs(np.diag(data)), np.finfo(float).tiny ** 0.25))
    data = symmetric.clipped((data + data.T) / 2 / np.outer(scales, scales)) * np.outer(scales, scales)
    terms = [design.terms[at] for at in design.small]
    priors = [np.kron(np.eye(design.terms[at].units), stand_in.priors[at]) for at in design.small]
    count = sum(term.size for term in terms)
    slope = stand_in.coef_prior @ stand_in.coef + (0 if stand_in.slopes is None else stand_in.coef_slope)
    factor = np.linalg.cholesky(data + scipy.linalg.block_diag(*priors, stand_in.coef_prior))
    mean = scipy.linalg.cho_solve((factor, True), linear + np.append(np.zeros(count), slope))
    shapes = tuple((term.units, term.width) for term in terms)
    moves = 0 < len(slope) <= MOST_MOVED_COEFFICIENTS
    return DenseBlock(
        data, linear, stand_in.coef_prior, slope, mean[count:], factor[count:, count:].copy(), shapes, moves
    )
