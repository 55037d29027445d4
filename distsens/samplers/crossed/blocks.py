"""Splits a regression's terms into blocks, each of which is cheap to eliminate given the effects outside it.

A block is a chain of nested terms, with the coefficients and perhaps some small terms. A term may be in several blocks.
The rows are read here and never again: a block needs only the products of its columns with all the others.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from distsens.latent.factor.ordering import SHARED, UNITS, find_order, is_within, longest_chain
from distsens.latent.factor.products import CrossProducts, cross_products
from distsens.latent.factor.rows import TermRows, WeightedRows
from distsens.latent.forms.rowwise import RowwiseRegression
from distsens.latent.gaussian.blocked import EffectMap
from distsens.models.conjugate import to_whitened

PASSES_AN_EFFECT = 40  # of a sweep that draws it and keeps its moments


@dataclass(frozen=True, eq=False)
class Block:
    """Some terms that are drawn together. Places are those in the flat vector of all effects."""

    terms: tuple[int, ...]  # among the model's, in the order that `products` numbers them
    maps: tuple[EffectMap, ...]
    products: CrossProducts
    total_weight: float
    places: np.ndarray
    other_places: np.ndarray
    with_others: sparse.csr_array  # the products of its terms' columns with the others'
    fixed_with_others: np.ndarray  # and those of the fixed columns and the response
    among_others: sparse.csr_array  # a triangle that has the quadratic form of the others' products

    @property
    def draw_work(self) -> int:
        """The work of taking off the other effects and drawing its own, in numbers read."""
        by_unit = PASSES_AN_EFFECT * len(self.places) + sum(products.size for products in self.products.nested)
        return 2 * (self.with_others.nnz + self.among_others.nnz) + by_unit + self.products.work


class Totals:
    """The products of all columns. Those of the terms are whitened by a guess at their covariances."""

    def __init__(self, model: RowwiseRegression) -> None:
        rows = model.rows
        guess = model.guesses[0]
        self.weights = np.ones(rows.offset.size) if rows.weights is None else rows.weights[0]
        columns = np.column_stack([*rows.fixed[:, 0], (rows.seen.y - rows.offset)[0]])
        self.fixed = columns @ to_whitened(guess["coef"], model.bases["coef"])
        scales = [np.linalg.cholesky(term.prior(guess)[0].covariance) for term in model.terms]
        self.maps = [EffectMap(term, scale, np.linalg.inv(scale), None) for term, scale in enumerate(scales)]
        self.codes = model.codes
        self.terms = [
            TermRows(codes, varying[:, 0].T @ scale, group.units)
            for codes, varying, scale, group in zip(self.codes, rows.varying, scales, model.groups, strict=True)
        ]
        self.shapes = [(group.units, len(group.terms)) for group in model.groups]
        self.kinds = [UNITS if term.has_units else SHARED for term in model.terms]
        self.sizes = np.prod(self.shapes, axis=1)

    def arrangement(self, most_dense: int) -> list[tuple[int, ...]]:
        """The terms of each block. The smallest, up to so many effects in all, are in every one.

        Coarse terms come first. Otherwise a fine term could take up all the effects of one that it is almost nested in
        at the very start, and the variance of zero that followed would hide how slowly the two mix.
        """
        by_size = np.argsort(self.sizes, kind="stable").tolist()
        small = {
            term
            for term, total in zip(by_size[:-1], np.cumsum(self.sizes[by_size]), strict=False)
            if total <= most_dense
        }
        blocks: list[tuple[int, ...]] = []
        for term in reversed(by_size):
            if not any(term in block for block in blocks):
                related = [other for other in by_size if other == term or self._are_nested(term, other)]
                blocks.append(tuple(sorted({term, *small, *longest_chain(related, self.codes, self.shapes)})))
        return blocks[::-1]

    def block(self, terms: tuple[int, ...]) -> Block:
        codes, shapes, kinds = zip(*((self.codes[t], self.shapes[t], self.kinds[t]) for t in terms), strict=True)
        order = find_order(codes, shapes, kinds)
        products = cross_products(order, [self.terms[term] for term in terms], self.fixed, self.weights)
        is_inside = np.repeat(np.isin(np.arange(len(self.sizes)), terms), self.sizes)
        places, others = np.flatnonzero(is_inside), np.flatnonzero(~is_inside)
        among_terms, with_fixed = self._products
        with_others = among_terms[:, others]
        among_others = sparse.triu(with_others[others]) + sparse.triu(with_others[others], 1)
        maps = tuple(self.maps[term] for term in terms)
        outside = with_others[places], with_fixed[others].T.copy(), sparse.csr_array(among_others)
        return Block(terms, maps, products, self.weights.sum(), places, others, *outside)

    @cached_property
    def _products(self) -> tuple[sparse.csr_array, np.ndarray]:
        columns = sparse.hstack([term.matrix() for term in self.terms], format="csr")
        rows = WeightedRows([columns], sparse.diags_array(self.weights))
        return rows.with_term(0, 0), rows.with_columns(0, self.fixed)

    def _are_nested(self, first: int, second: int) -> bool:
        codes = self.codes[first], self.codes[second]
        return self.kinds[first] == self.kinds[second] == UNITS and (is_within(*codes) or is_within(*codes[::-1]))
