"""Builds the whitening map from a normal approximation to the likelihood, by block elimination in NumPy."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from scipy import sparse

from distsens.latent.factor.rows import WeightedRows, dense
from distsens.latent.whitening.blocks import DenseBlock, NestedBlock, Unseen, Whitening
from distsens.latent.whitening.crossed import Eliminated, Remainder, crossed_block
from distsens.latent.whitening.design import Design, TermDesign
from distsens.latent.whitening.lockstep import Sparse
from distsens.latent.whitening.sparse_blocks import block_diagonal, diagonal_blocks, structure_of
from distsens.latent.whitening.units import Prior, Root, WideUnits, nested_units
from distsens.numerics import symmetric

MOST_MOVED_COEFFICIENTS = 48


class Laplace(NamedTuple):
    """The log posterior to second order, about some effects and coefficients."""

    weights: np.ndarray  # minus the log likelihood's Hessian in the predictor: (alternatives, alternatives, rows)
    slopes: np.ndarray | None  # its gradient. None puts the mode at `effects`, wherever the true one is
    effects: list[np.ndarray]
    coef: np.ndarray
    priors: list[Prior]  # of each term, as of one chain
    coef_prior: np.ndarray  # the curvature of the coefficients' log prior
    coef_slope: np.ndarray  # and its gradient
    is_scaled: bool = True  # whether any parameter scales the weights


class Factorised(NamedTuple):
    whitening: Whitening
    slack: float  # the largest sd that a whitened direction is known to be left with


@dataclass
class _System:
    """The approximation's data precision and linear term, over the terms that are left and then the coefficients."""

    blocks: dict[tuple[int, int], Any]  # the upper triangle; sparse but for the coefficients
    linear: dict[int, np.ndarray]


def factorise(design: Design, laplace: Laplace) -> Factorised:
    coef = len(design.terms)  # the coefficients' key among the terms'
    system = _normal_equations(design, laplace)
    nested = []
    eliminated = []
    for level, finer in enumerate(design.nested):
        term = design.terms[finer]
        prior = laplace.priors[finer]
        later = [*design.order[level + 1 :], coef]
        by_unit = diagonal_blocks(system.blocks[finer, finer], term.width)
        units = nested_units(term, by_unit, prior.precision[..., 0])
        links = _links([system.blocks[finer, other] for other in later[:-1]], design.links.get(finer))
        linear = units.prepared(system.linear[finer].reshape(term.units, -1))
        coupling = system.blocks[finer, coef]
        coupling = _as_shift(units, by_unit, coupling) if isinstance(units, WideUnits) and not links else coupling
        nested.append(NestedBlock(units, linear, coupling, links))
        solved = _solved(term, units.root(prior, np.ones(1)), {other: system.blocks[finer, other] for other in later})
        _eliminate(system, finer, solved, design.crossed)
        if design.crossed:
            sides = ([system.blocks[finer, other], solved[other]] for other in design.crossed)
            eliminated.append(Eliminated(*(sparse.hstack(side, format="csr") for side in zip(*sides, strict=True))))

    top = [*design.small, coef]
    data = np.block([[dense(_block(system, first, second)) for second in top] for first in top])
    linear = np.concatenate([system.linear[term] for term in top])
    crossed = None
    slack = 1.0
    if design.crossed:
        remainder = Remainder(
            tuple(design.terms[term] for term in design.crossed),
            [laplace.priors[term].precision[..., 0] for term in design.crossed],
            sparse.block_array([[_block(system, a, b) for b in design.crossed] for a in design.crossed], format="csr"),
            eliminated,
        )
        coupling = np.block([[dense(system.blocks[term, other]) for other in top] for term in design.crossed])
        right = np.column_stack([np.concatenate([system.linear[term] for term in design.crossed]), coupling])
        crossed, explained, slack = crossed_block(remainder, right, laplace.weights[0].size)
        data = data - explained[1:, 1:]
        linear = linear - explained[1:, 0]
    shapes = tuple((term.units, term.width) for term in design.terms)
    tiers = design.nested, design.crossed, design.small
    unseen = {
        position: Unseen(term.unseen.argmax(axis=1), term.unseen.sum(axis=1))
        for position, term in enumerate(design.terms)
        if term.unseen is not None and term.unseen.nnz
    }
    top_block = _dense_block(design, laplace, data, linear)
    return Factorised(Whitening(tuple(nested), crossed, top_block, unseen, shapes, tiers), slack)


def _normal_equations(design: Design, laplace: Laplace) -> _System:
    alternatives, _, count = laplace.weights.shape
    rows = np.arange(alternatives * count).reshape(alternatives, count)
    columns = np.tile(rows.T, (alternatives, 1)).ravel()
    starts = np.arange(0, columns.size + 1, alternatives)
    weights = sparse.csr_array((laplace.weights.swapaxes(1, 2).ravel(), columns, starts), (rows.size, rows.size))
    fixed = design.fixed.reshape(len(design.fixed), rows.size).T
    predictor = fixed @ laplace.coef
    for term, matrix, effects in zip(design.terms, design.matrices, map(np.ravel, laplace.effects), strict=True):
        predictor += matrix @ (effects if term.unseen is None else effects - term.unseen @ (term.unseen.T @ effects))
    working = weights @ predictor + (0 if laplace.slopes is None else laplace.slopes.ravel())
    products = WeightedRows(design.matrices, weights)
    coef = len(design.terms)
    system = _System({(coef, coef): fixed.T @ (weights @ fixed)}, {coef: working @ fixed})
    for level, first in enumerate(design.order):
        term = design.terms[first]
        with_itself = products.with_columns(first, term.rows.varying)
        system.blocks[first, first] = block_diagonal(with_itself.reshape(term.units, term.width, term.width))
        system.blocks |= {(first, later): products.with_term(first, later) for later in design.order[level + 1 :]}
        system.blocks[first, coef] = products.with_columns(first, fixed)
        system.linear[first] = design.matrices[first].T @ working
    if laplace.slopes is None:
        for position, (term, prior) in enumerate(zip(design.terms, laplace.priors, strict=True)):
            pulls = structure_of(term) @ laplace.effects[position] @ prior.precision[..., 0]
            system.linear[position] += pulls.ravel()
    return system


def _as_shift(units: WideUnits, by_unit: np.ndarray, coupling: np.ndarray) -> np.ndarray:
    """How the coefficients shift all units alike, in their frame, if that is all that they do. Else the coupling."""
    data = by_unit @ units.frame
    pulls = coupling.reshape(*data.shape[:2], coupling.shape[1])
    shift = np.linalg.lstsq(units.frame.T @ data.sum(axis=0), units.frame.T @ pulls.sum(axis=0))[0]
    return shift if np.all(np.abs(data @ shift - pulls) <= 1e-6 * np.abs(coupling).max(axis=0)) else coupling


def _block(system: _System, first: int, second: int) -> Any:
    return system.blocks[first, second] if (first, second) in system.blocks else system.blocks[second, first].T


def _solved(term: TermDesign, root: Root, matrices: dict[int, Any]) -> dict[int, Any]:
    """The covariance of a nested term's effects times each matrix. A sparse one stays so."""
    size = term.set_size * term.width

    def times(columns: np.ndarray) -> np.ndarray:
        by_unit = columns.reshape(term.units, term.width, columns.shape[1])
        return root.times(root.transposed_times(by_unit)).reshape(columns.shape)

    if size > sum(matrix.shape[1] for matrix in matrices.values()):
        solved = {key: times(dense(matrix)) for key, matrix in matrices.items()}
        return solved | {key: sparse.csr_array(solved[key]) for key in solved if sparse.issparse(matrices[key])}
    covariance = block_diagonal(times(np.tile(np.eye(size), (term.size // size, 1))).reshape(-1, size, size))
    return {key: covariance @ matrix for key, matrix in matrices.items()}


def _eliminate(system: _System, finer: int, solved: dict[int, Any], crossed: tuple[int, ...]) -> None:
    """What it takes from between crossed terms would fill a dense matrix, so that is left to be applied in factors."""
    later = list(solved)
    for level, second in enumerate(later):
        system.linear[second] = system.linear[second] - solved[second].T @ system.linear[finer]
        for first in later[: level + 1]:
            if not (first in crossed and second in crossed):
                taken = system.blocks[finer, first].T @ solved[second]
                system.blocks[first, second] = system.blocks[first, second] - taken


def _links(blocks: list[sparse.csr_array], pattern: sparse.csr_array | None) -> Sparse | None:
    """The blocks side by side, with an entry wherever the pattern has one, so that each frame has the same shapes."""
    if pattern is None:
        return None
    # SciPy drops zeros from a sum, which an imaginary part prevents.
    padded = sparse.csr_array(sparse.hstack(blocks, format="csr") + 1j * pattern)
    padded.sort_indices()
    return Sparse.of(sparse.csr_array((padded.data.real, padded.indices, padded.indptr), padded.shape))


def _dense_block(design: Design, laplace: Laplace, data: np.ndarray, linear: np.ndarray) -> DenseBlock:
    terms = [design.terms[term] for term in design.small]
    turns = [np.kron(np.eye(term.units), np.eye(term.width) if term.turn is None else term.turn) for term in terms]
    axes = scipy.linalg.block_diag(*turns, np.eye(len(laplace.coef)))
    data = axes.T @ data @ axes
    linear = linear @ axes
    # Where rows say nothing, what is left after elimination is rounding, which may be negative.
    scales = np.sqrt(np.maximum(np.abs(np.diag(data)), np.finfo(float).tiny ** 0.25))
    data = symmetric.clipped((data + data.T) / 2 / np.outer(scales, scales)) * np.outer(scales, scales)
    priors = [
        np.kron(np.eye(design.terms[term].units), laplace.priors[term].precision[..., 0]) for term in design.small
    ]
    count = sum(term.size for term in terms)
    slope = laplace.coef_prior @ laplace.coef + (0 if laplace.slopes is None else laplace.coef_slope)
    factor = np.linalg.cholesky(data + axes.T @ scipy.linalg.block_diag(*priors, laplace.coef_prior) @ axes)
    mean = scipy.linalg.cho_solve((factor, True), linear + np.append(np.zeros(count), slope))
    return DenseBlock(
        data,
        linear,
        laplace.coef_prior,
        slope,
        mean[count:],
        factor[count:, count:].copy(),
        tuple(term.turn for term in terms),
        tuple((term.units, term.width) for term in terms),
        moves_coef=0 < len(slope) <= MOST_MOVED_COEFFICIENTS and (bool(terms) or laplace.is_scaled),
    )
