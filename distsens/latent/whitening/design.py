"""The order in which a regression's terms are eliminated, found from the data alone."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from distsens.latent.factor.ordering import is_within
from distsens.latent.factor.rows import TermRows

MOST_DENSE_EFFECTS = 64  # of small terms, which are factorised exactly with the coefficients at every step
FEW_EFFECTS = 16  # with more in all, it is quicker to take the largest term unit by unit, however small it is
ALL_DIRECTIONS = 200  # a crossed block of so many effects is whitened along every direction
MOST_FILL = 2e7  # the numbers that eliminating a series may leave


@dataclass(frozen=True, eq=False)
class TermDesign:
    """A term's columns, and the shape of its prior precision: `structure` ⊗ a matrix over the columns."""

    columns: np.ndarray  # (columns, alternatives, observations)
    codes: np.ndarray  # each observation's unit
    units: int
    structure: sparse.csr_array | None = None  # None if the units are independent
    unseen: sparse.csr_array | None = None  # orthonormal columns: directions that are taken off before rows see them
    set_size: int = 1  # of a series or of related units with one column, which can be eliminated as sets
    basis: np.ndarray | None = None  # for related units, a triangular root of their covariance
    turn: np.ndarray | None = None  # axes of a unit's effects, with a volume of one, along which roots are triangular

    @property
    def width(self) -> int:
        return len(self.columns)

    @property
    def size(self) -> int:
        return self.units * self.width

    @property
    def rows(self) -> TermRows:
        """Its rows, alternative by alternative."""
        return TermRows(np.tile(self.codes, self.columns.shape[1]), self.columns.reshape(self.width, -1).T, self.units)


@dataclass(frozen=True, eq=False)
class Design:
    """Terms fall into three tiers, each listed by its position in `terms`.

    `nested` is the finest term and those that it is nested in, whose units stay independent as each is eliminated.
    `crossed` are the other large ones. `small` are eliminated last, together with the coefficients.
    """

    fixed: np.ndarray  # (coefficients, alternatives, observations)
    terms: tuple[TermDesign, ...]
    nested: tuple[int, ...]
    crossed: tuple[int, ...]
    small: tuple[int, ...]
    matrices: list[sparse.csr_array]  # of each term
    links: dict[int, sparse.csr_array]  # for a nested term, where its effects meet those that are eliminated later

    @property
    def order(self) -> tuple[int, ...]:
        return self.nested + self.crossed + self.small


def arranged(fixed: np.ndarray, terms: tuple[TermDesign, ...]) -> Design:
    by_size = sorted(range(len(terms)), key=lambda term: (-terms[term].units, -terms[term].width))
    independent = [term for term in by_size if terms[term].structure is None]
    nested = [term for term in by_size if _goes_first(terms[term], terms)][:1]
    if not nested and sum(term.size for term in terms) > FEW_EFFECTS:
        nested = [term for term in independent[:1] if terms[term].units > 1]

    def nest(among: list[int]) -> None:
        for term in among:
            finer = terms[nested[-1]] if nested else terms[term]
            if term not in nested and is_within(finer.codes // finer.set_size, terms[term].codes):
                nested.append(term)

    nest([term for term in independent if terms[term].units > FEW_EFFECTS])
    small: list[int] = []
    for term in reversed(independent):
        if term not in nested and sum(terms[other].size for other in [term, *small]) <= MOST_DENSE_EFFECTS:
            small.insert(0, term)
    nest([term for term in independent if term not in small])
    crossed = [term for term in by_size if term not in small + nested]
    links = {
        finer: sparse.hstack([_meetings(terms[finer], terms[other]) for other in later], format="csr")
        for level, finer in enumerate(nested)
        if (later := nested[level + 1 :] + crossed + small)
    }
    matrices = [term.rows.matrix() for term in terms]
    return Design(fixed, terms, tuple(nested), tuple(crossed), tuple(small), matrices, links)


def _goes_first(term: TermDesign, terms: tuple[TermDesign, ...]) -> bool:
    """Whether it is a series or has related units, and is large enough to be eliminated before all other terms."""
    others = [other.size for other in terms if other is not term]
    is_large = term.size > ALL_DIRECTIONS or 2 * term.size >= max(others, default=0)
    return term.set_size > 1 and is_large and term.size * min(term.set_size, sum(others)) <= MOST_FILL


def _meetings(finer: TermDesign, coarser: TermDesign) -> sparse.csr_array:
    """Which effects of the two terms share a row."""
    units = sparse.coo_array((np.ones(len(finer.codes)), (finer.codes, coarser.codes)), (finer.units, coarser.units))
    return sparse.kron(units.tocsr(), np.ones((finer.width, coarser.width)), format="csr")
