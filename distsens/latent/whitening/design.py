"""The order in which a regression's terms are eliminated, found from the data alone."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from distsens.latent.ordering import is_within, parents_of

MOST_DENSE_EFFECTS = 64  # of small terms, which are factorised exactly with the coefficients at every step


@dataclass(frozen=True, eq=False)
class TermDesign:
    """A term's columns, and the shape of its prior precision: `structure` ⊗ a matrix over the columns."""

    columns: np.ndarray  # (columns, alternatives, observations)
    codes: np.ndarray  # each observation's unit
    units: int
    structure: sparse.csr_array | None = None  # None if the units are independent
    unseen: sparse.csr_array | None = None  # orthonormal columns: directions that are taken off before rows see them

    @property
    def width(self) -> int:
        return len(self.columns)

    @property
    def size(self) -> int:
        return self.units * self.width

    def matrix(self) -> sparse.csr_array:
        """(rows, effects), with rows alternative by alternative and effects unit by unit."""
        width, alternatives, _ = self.columns.shape
        indices = np.tile(self.codes, alternatives)[:, None] * width + np.arange(width)
        starts = np.arange(0, indices.size + 1, width)
        entries = self.columns.reshape(width, -1).T.ravel()
        return sparse.csr_array((entries, indices.ravel(), starts), shape=(len(indices), self.size))


class Pairs(NamedTuple):
    """The units of two terms that share a row."""

    finer: np.ndarray | None  # None if the finer term is nested in the other: then there is one pair for each unit
    coarser: np.ndarray


@dataclass(frozen=True, eq=False)
class Design:
    """Terms fall into three tiers, each listed by its position in `terms`.

    `nested` is the largest term and those that it is nested in, whose units stay independent as each is eliminated.
    `crossed` are the other large ones. `small` are eliminated last, together with the coefficients.
    """

    fixed: np.ndarray  # (coefficients, alternatives, observations)
    terms: tuple[TermDesign, ...]
    nested: tuple[int, ...]
    crossed: tuple[int, ...]
    small: tuple[int, ...]

    @property
    def order(self) -> tuple[int, ...]:
        return self.nested + self.crossed + self.small

    def turned(self, turns: tuple[np.ndarray | None, ...]) -> "Design":
        """The design of effects that a term's turn, if it has one, multiplies to give the present ones."""
        if all(turn is None for turn in turns):
            return self
        terms = (
            term if turn is None else replace(term, columns=np.tensordot(turn, term.columns, (0, 0)))
            for term, turn in zip(self.terms, turns, strict=True)
        )
        return replace(self, terms=tuple(terms))

    @cached_property
    def matrices(self) -> list[sparse.csr_array]:
        return [term.matrix() for term in self.terms]

    @cached_property
    def pairs(self) -> dict[tuple[int, int], Pairs]:
        """For each nested term, with each term that is eliminated after it."""
        return {
            (finer, coarser): pairs_of(self.terms[finer], self.terms[coarser])
            for position, finer in enumerate(self.nested)
            for coarser in self.order[position + 1 :]
        }


def arranged(fixed: np.ndarray, terms: tuple[TermDesign, ...]) -> Design:
    by_size = sorted(range(len(terms)), key=lambda at: (-terms[at].units, -terms[at].width))
    small: list[int] = []
    for at in reversed(by_size):
        if terms[at].structure is None and sum(terms[other].size for other in [at, *small]) <= MOST_DENSE_EFFECTS:
            small.insert(0, at)
    nested: list[int] = []
    for at in by_size:
        eligible = at not in small and terms[at].structure is None
        if eligible and (not nested or is_within(terms[nested[-1]].codes, terms[at].codes)):
            nested.append(at)
    crossed = [at for at in by_size if at not in small and at not in nested]
    return Design(fixed, terms, tuple(nested), tuple(crossed), tuple(small))


def pairs_of(finer: TermDesign, coarser: TermDesign) -> Pairs:
    if is_within(finer.codes, coarser.codes):
        return Pairs(None, parents_of(finer.codes, coarser.codes, finer.units).astype(np.int32))
    first, second = np.divmod(np.unique(finer.codes.astype(np.int64) * coarser.units + coarser.codes), coarser.units)
    rank = np.arange(len(first)) - np.searchsorted(first, first)
    # A sum over pairs stalls when neighbours add to the same unit, so units take turns.
    turns = np.argsort(rank, kind="stable")
    return Pairs(first[turns].astype(np.int32), second[turns].astype(np.int32))
