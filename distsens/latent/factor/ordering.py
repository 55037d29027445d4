"""The order in which the effects of a Gaussian regression are eliminated, and what that costs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

PRODUCTS_A_READ = 10  # a matrix product multiplies about so many numbers in the time that it takes to read one
PASSES_A_SERIES = 3
MOST_ROTATED = 1000  # units, whose eigenvectors are found whenever the model is built
TYPICAL_COLUMNS = 4

# The kinds of term. A series is one unit, with an effect for each time. The units of a TIED term depend on each other
# through a fixed structure, and all rows share the one unit of a SHARED term.
UNITS, SERIES, TIED, SHARED = "units", "series", "tied", "shared"


class Order(NamedTuple):
    """Which terms are nested, the finest first, and which are dense. `shapes` has each term's units and width."""

    nested: tuple[int, ...]
    dense: tuple[int, ...]
    shapes: tuple[tuple[int, int], ...]
    finest: str = UNITS  # the kind of the first nested term

    def size(self, terms: Sequence[int]) -> int:
        """The number of effects that these terms have."""
        return sum(self.shapes[term][0] * self.shapes[term][1] for term in terms)

    def work(self, columns: int, kinds: int | None = None) -> int:
        """The work of one elimination with so many fixed columns, in numbers read.

        `kinds` are those of the finest term's units, if like ones are counted once.
        """
        last = self.size(self.dense) + columns
        products = self.size(self.nested[bool(kinds) :]) * last**2 + self.size(self.dense) ** 3 // 3
        products += self.tally_size(columns, kinds) if kinds else 0
        return self.unit_reads(columns, kinds) + 4 * last**2 + products // PRODUCTS_A_READ

    def unit_reads(self, columns: int, kinds: int | None) -> int:
        """The part of that work which goes unit by unit, and not to matrix products."""
        last = self.size(self.dense) + columns
        reads = 0
        for level, term in enumerate(self.nested):
            width = self.shapes[term][1]
            widths = self.coarser(level) + (PASSES_A_SERIES if self.is_series(level) else width)
            reads += kinds * 4 * width**3 if kinds and not level else self.size([term]) * (widths + last) * (widths + 1)
        return reads

    def tally_size(self, columns: int, kinds: int) -> int:
        """The numbers in `products.Tallies`."""
        last = self.size(self.dense) + columns
        of_coarser = self.coarser(0) * (self.coarser(0) + last) * sum(self.shapes[term][0] for term in self.nested[1:2])
        return kinds * self.shapes[self.nested[0]][1] ** 2 * (last**2 + of_coarser)

    def coarser(self, level: int) -> int:
        """The number of columns in the nested terms that are coarser than this one."""
        return sum(self.shapes[later][1] for later in self.nested[level + 1 :])

    def is_series(self, level: int) -> bool:
        """Whether this nested term is eliminated time by time, which only the finest can be."""
        return level == 0 and self.finest == SERIES


def find_order(codes: Sequence[np.ndarray], shapes: Sequence[tuple[int, int]], kinds: Sequence[str]) -> Order:
    """Takes the chain of nested terms that leaves the smallest dense block, unless it is less work to begin with a
    series, or with one tied term in the eigenvectors that make its units independent."""
    terms = range(len(codes))
    nestable = [term for term in terms if kinds[term] in (UNITS, SERIES)]
    chains = [
        longest_chain(nestable, codes, shapes),
        longest_chain([term for term in terms if kinds[term] == UNITS], codes, shapes),
    ]
    for term in terms:
        if kinds[term] == SERIES:
            coarser = [other for other in nestable if other != term and is_within(codes[term], codes[other])]
            chains.append((term, *longest_chain(coarser, codes, shapes)))
        elif kinds[term] == TIED and shapes[term][1] == 1 and shapes[term][0] <= MOST_ROTATED:
            chains.append((term,))
    orders = [
        Order(
            chain,
            tuple(term for term in terms if term not in chain),
            tuple(shapes),
            kinds[chain[0]] if chain else UNITS,
        )
        for chain in chains
    ]
    return min(orders, key=lambda order: order.work(TYPICAL_COLUMNS))


def longest_chain(
    among: Sequence[int], codes: Sequence[np.ndarray], shapes: Sequence[tuple[int, int]]
) -> tuple[int, ...]:
    """The terms among these, each nested in the next, that have the most effects."""
    size = Order((), (), tuple(shapes)).size
    chains: list[tuple[int, ...]] = []
    for term in sorted(among, key=lambda term: -shapes[term][0]):
        finer = [chain for chain in chains if is_within(codes[chain[-1]], codes[term])]
        chains.append((*max(finer, key=size, default=()), term))
    return max(chains, key=size, default=())


def parents_of(fine: np.ndarray, coarse: np.ndarray, units: int) -> np.ndarray:
    """For each of so many fine units, the coarse unit of one of its rows."""
    parents = np.zeros(units, int)
    parents[fine] = coarse
    return parents


def is_within(fine: np.ndarray, coarse: np.ndarray) -> bool:
    """Whether one term is nested in another, given each row's unit in both."""
    return np.array_equal(parents_of(fine, coarse, fine.max() + 1)[fine], coarse)
