"""The linear predictor, laid out so that its gradient reads each column once, at the speed of memory.

Looking up a wide unit's effects for every row takes over ten times as long as a small matrix product for each unit.
"""

import numpy as np

from distsens.latent.whitening.blocks import rows_at
from distsens.latent.whitening.design import TermDesign
from distsens.numerics.arrays import Array
from distsens.numerics.compiled import pytree
from distsens.numerics.lazy_jax import jnp

WIDEST_LOOKED_UP = 2
TILE_OVERHEAD = 4  # what starting a tile costs, in rows


@pytree
class LookedUp:
    columns: Array | None  # None for an intercept alone
    codes: Array

    def times(self, effects: Array) -> Array:
        if self.columns is None:
            return rows_at(effects[:, 0], self.codes)[None]
        return sum(column * rows_at(effects[:, at], self.codes)[None] for at, column in enumerate(self.columns))


@pytree
class Tiled:
    """Each tile holds the same number of observations, all of one unit. A unit's last tile is padded."""

    tiles: Array  # (tiles, observations of a tile × alternatives, columns)
    units: Array  # of each tile
    places: Array  # of each row among the tiles' rows: (alternatives, observations)

    def times(self, effects: Array) -> Array:
        return rows_at(jnp.einsum("trk,tk->tr", self.tiles, rows_at(effects, self.units)).ravel(), self.places)


@pytree
class Predictor:
    """A coefficient whose column also varies by unit is added to the units' effects, so the column is read once."""

    terms: tuple[LookedUp | Tiled, ...]
    shares: tuple[Array, ...]  # for each term, which coefficient each column takes: (coefficients, columns)
    others: Array  # the coefficients that no term takes
    fixed: Array  # their columns

    def times(self, coef: Array, effects: list[Array]) -> Array:
        flat = self.fixed.reshape(len(self.fixed), self.fixed.shape[1] * self.fixed.shape[2])
        total = (coef[self.others] @ flat).reshape(self.fixed.shape[1:])
        for term, share, part in zip(self.terms, self.shares, effects, strict=True):
            total += term.times(part + (coef @ share)[None])
        return total


def predictor_of(fixed: np.ndarray, terms: tuple[TermDesign, ...]) -> Predictor:
    left, shares = list(range(len(fixed))), []
    for term in terms:
        shares.append(np.zeros((len(fixed), term.width)))
        for position, column in enumerate(term.columns):
            if (at := next((at for at in left if np.array_equal(fixed[at], column)), None)) is not None:
                shares[-1][at, position] = 1
                left.remove(at)
    return Predictor(tuple(map(_laid_out, terms)), tuple(shares), np.array(left, np.int32), fixed[left])


def _laid_out(term: TermDesign) -> LookedUp | Tiled:
    width, alternatives, count = term.columns.shape
    if width <= WIDEST_LOOKED_UP:
        return LookedUp(None if width == 1 and np.all(term.columns == 1) else term.columns, term.codes.astype(np.int32))
    sizes = np.bincount(term.codes, minlength=term.units)
    lengths = np.unique(np.quantile(sizes[sizes > 0], np.linspace(0, 1, 21), method="lower")[:, None] // [1, 2, 4])
    length = min(
        lengths[lengths > 0], key=lambda size: (-(-sizes // size)).sum() * (size * alternatives + TILE_OVERHEAD)
    )
    tiles_a_unit, order = -(-sizes // length), np.argsort(term.codes, kind="stable")
    slots = np.empty(count, np.int64)
    slots[order] = (
        np.arange(count)
        + (length * (np.cumsum(tiles_a_unit) - tiles_a_unit) - np.cumsum(sizes) + sizes)[term.codes[order]]
    )
    tiles = np.zeros((tiles_a_unit.sum() * length, alternatives, width))
    tiles[slots] = term.columns.T
    places = slots * alternatives + np.arange(alternatives)[:, None]
    units = np.repeat(np.arange(term.units, dtype=np.int32), tiles_a_unit)
    return Tiled(tiles.reshape(len(units), -1, width), units, places.astype(np.int32))
