"""The block of terms whose units depend on each other, through rows of an eliminated term or through their prior.

Its precision is dense, so it is never formed: it is only applied to vectors, at a cost that is linear in the rows.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from distsens.latent.whitening.blocks import CrossedUnits, Quadratics
from distsens.latent.whitening.design import ALL_DIRECTIONS, TermDesign
from distsens.latent.whitening.lockstep import split
from distsens.latent.whitening.sparse_blocks import block_diagonal, diagonal_blocks, structure_of
from distsens.latent.whitening.units import Prior, independent_units

FEWEST_DIRECTIONS, MOST_DIRECTIONS = 16, 96
KRYLOV_DEPTH = 5
SOFT = 0.7  # if the last of the fewest directions is stiffer, any will do for the rest
MOST_ITERATIONS, TOLERANCE = 200, 1e-6


class Eliminated(NamedTuple):
    """What a nested term takes from the block's precision is `coupling′ solved`."""

    coupling: sparse.csr_array
    solved: sparse.csr_array


@dataclass(frozen=True)
class Remainder:
    """The block's precision. Its methods take matrices with one vector a column."""

    terms: tuple[TermDesign, ...]
    priors: list[np.ndarray]
    raw: sparse.csr_array  # the data's part before any elimination
    eliminated: list[Eliminated]

    def by_term(self, vectors: np.ndarray) -> list[np.ndarray]:
        return split(vectors, [(term.units, term.width) for term in self.terms])

    @cached_property
    def unseen(self) -> sparse.csr_array:
        parts = [sparse.csr_array((term.size, 0)) if term.unseen is None else term.unseen for term in self.terms]
        return sparse.block_diag(parts, format="csr")

    def seen(self, vectors: np.ndarray) -> np.ndarray:
        return vectors - self.unseen @ (self.unseen.T @ vectors) if self.unseen.nnz else vectors

    def data_times(self, vectors: np.ndarray) -> np.ndarray:
        vectors = self.seen(vectors)
        taken = sum(part.coupling.T @ (part.solved @ vectors) for part in self.eliminated)
        return self.seen(self.raw @ vectors - taken)

    def structure_times(self, vectors: np.ndarray) -> list[np.ndarray]:
        """For each term, (units, columns, vectors). A direction that no row sees counts as one independent unit."""
        parts = zip(self.terms, self.by_term(vectors), self.by_term(vectors - self.seen(vectors)), strict=True)
        return [
            (structure_of(term) @ part.reshape(term.units, -1)).reshape(part.shape) + rest for term, part, rest in parts
        ]

    def times(self, vectors: np.ndarray) -> np.ndarray:
        parts = zip(self.priors, self.structure_times(vectors), strict=True)
        return self.data_times(vectors) + np.vstack(
            [(prior @ part).reshape(-1, part.shape[-1]) for prior, part in parts]
        )

    def unit_data(self) -> list[np.ndarray]:
        """The data's part for each unit by itself."""
        by_term = []
        start = 0
        for term in self.terms:
            stop = start + term.size
            width = term.width
            blocks = diagonal_blocks(self.raw[start:stop, start:stop], width)
            for part in self.eliminated:
                for first, second in np.ndindex(width, width):
                    products = (
                        part.coupling[:, start + first : stop : width] * part.solved[:, start + second : stop : width]
                    )
                    blocks[:, first, second] -= products.sum(axis=0)
            by_term.append((blocks + blocks.mT) / 2)
            start = stop
        return by_term


def crossed_block(remainder: Remainder, right: np.ndarray, rows: int) -> tuple[CrossedUnits, np.ndarray, float]:
    """`right` is the block's linear term, and then its coupling to each effect of the dense block.

    Also gives right′ precision⁻¹ right, which is what eliminating it takes from that block, and the slack.
    """
    right = remainder.seen(right)
    data = remainder.unit_data()
    weights = [np.maximum(structure_of(term).diagonal(), 1e-3) for term in remainder.terms]
    terms = list(map(independent_units, remainder.terms, data, remainder.priors, weights))
    roots = [
        units.root(Prior(prior[..., None]), np.ones(1)).times(np.tile(np.eye(term.width), (term.units, 1, 1)))
        for units, term, prior in zip(terms, remainder.terms, remainder.priors, strict=True)
    ]
    root = sparse.block_diag(list(map(block_diagonal, roots)), format="csr")

    def scaled(vectors: np.ndarray) -> np.ndarray:
        return root.T @ remainder.times(root @ vectors)

    size = len(right)
    count = size if size <= ALL_DIRECTIONS else int(np.clip(rows // size, FEWEST_DIRECTIONS, MOST_DIRECTIONS))
    if any(term.structure is not None for term in remainder.terms):
        count = max(count, MOST_DIRECTIONS)
    stiffness, directions = softest_directions(scaled, size, min(count, size))

    def corrected(vectors: np.ndarray, power: float) -> np.ndarray:
        return vectors + directions @ ((stiffness**power - 1)[:, None] * (directions.T @ vectors))

    solved = _conjugate_gradients(scaled, lambda vectors: corrected(vectors, -1), root.T @ right)
    # The coupling is stored so that the map's approximate inverse turns it into the exact solution at the centre.
    pairs = zip(roots, remainder.by_term(corrected(solved, 1)), strict=True)
    coupling = np.vstack([np.linalg.solve(of_term.mT, part).reshape(-1, part.shape[-1]) for of_term, part in pairs])
    solved = root @ solved
    effects = root @ directions
    mean = solved[:, :1]
    by_term = remainder.by_term(effects)
    one_by_one = Quadratics(
        sum(np.einsum("uiv,uiv->v", part, blocks @ part) for part, blocks in zip(by_term, data, strict=True)),
        tuple(
            np.einsum("uiv,ujv->vij", part * weight[:, None, None], part)
            for part, weight in zip(by_term, weights, strict=True)
        ),
    )
    block = CrossedUnits(
        tuple(terms),
        directions.T.copy(),
        _quadratics(remainder, effects),
        one_by_one,
        mean[:, 0].copy(),
        _quadratics(remainder, mean),
        right[:, 0].copy(),
        remainder.data_times(mean)[:, 0],
        tuple(part[..., 0] for part in remainder.structure_times(mean)),
        coupling[:, 1:].copy(),
    )
    # This form's error is of second order in the solution's, so it survives cancelling against the dense block.
    explained = right.T @ solved + solved.T @ (right - remainder.times(solved))
    return block, explained, 1.0 if count >= size else max(1.0, stiffness[-1] ** -0.5)


def softest_directions(matrix: Any, size: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """About the smallest eigenvalues of a positive definite operator whose diagonal is one, and their vectors.

    Any orthonormal directions make a valid map, so a fixed amount of work is enough.
    """
    if size <= 2 * KRYLOV_DEPTH * count:
        basis = np.eye(size)
    else:
        start = np.random.default_rng(0).standard_normal((size, count + count // 2))
        basis = _filtered(matrix, start[:, : FEWEST_DIRECTIONS + FEWEST_DIRECTIONS // 2])
        if count > FEWEST_DIRECTIONS:
            has_more = np.linalg.eigvalsh(basis.T @ matrix(basis))[FEWEST_DIRECTIONS - 1] < SOFT
            start = np.hstack([basis, start[:, basis.shape[1] :]])
            basis = _filtered(matrix, start) if has_more else np.linalg.qr(start[:, : max(count, basis.shape[1])])[0]
    values, vectors = np.linalg.eigh(basis.T @ matrix(basis))
    return np.maximum(values[:count], 1e-12), basis @ vectors[:, :count]


def _filtered(matrix: Any, basis: np.ndarray) -> np.ndarray:
    """Subspace iteration by Chebyshev polynomials, which damp all eigenvalues above those that the basis has."""
    probe = basis[:, :1]
    for _ in range(12):
        probe = matrix(probe / np.linalg.norm(probe))
    largest = 1.15 * np.linalg.norm(probe)
    for _ in range(2):
        basis = np.linalg.qr(basis)[0]
        product = matrix(basis)
        least = min(np.linalg.eigvalsh(basis.T @ product)[-1], 0.7 * largest)
        middle, half = (largest + least) / 2, (largest - least) / 2
        before, basis = basis, (product - middle * basis) / half
        for _ in range(KRYLOV_DEPTH - 1):
            before, basis = basis, 2 * (matrix(basis) - middle * basis) / half - before
    return np.linalg.qr(basis)[0]


def _conjugate_gradients(matrix: Any, preconditioner: Any, right: np.ndarray) -> np.ndarray:
    """Solves for every column at once."""
    solved, residual = np.zeros_like(right), right.copy()
    direction = preconditioner(residual)
    first = size = np.sum(residual * direction, axis=0)
    for _ in range(MOST_ITERATIONS):
        if not (active := size > TOLERANCE**2 * first).any():
            break
        product = matrix(direction)
        step = np.divide(size, np.sum(direction * product, axis=0), out=np.zeros_like(size), where=active)
        solved, residual = solved + step * direction, residual - step * product
        smoothed = preconditioner(residual)
        before, size = size, np.sum(residual * smoothed, axis=0)
        direction = smoothed + np.divide(size, before, out=np.zeros_like(size), where=active) * direction
    return solved


def _quadratics(remainder: Remainder, vectors: np.ndarray) -> Quadratics:
    parts = zip(remainder.by_term(vectors), remainder.structure_times(vectors), strict=True)
    data = np.maximum(np.sum(vectors * remainder.data_times(vectors), axis=0), 0)
    return Quadratics(data, tuple(np.einsum("uiv,ujv->vij", part, product) for part, product in parts))
