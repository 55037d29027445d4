"""A regression's likelihood for chains in lockstep, with its rows laid out so that a gradient reads each of them once.

Rows go in blocks that stay in the processor's cache. The predictors are `Regression`'s, but for two kinds of term that
enter the mean alone. The columns of a term with one unit, such as a smooth, join the fixed ones. Those of a wide term
are in tiles, each with rows of one unit, because one small matrix product is many times as fast as a look-up for each
row and column. A coefficient whose column is in a tile is added to the unit's effect.
"""

from collections.abc import Callable
from dataclasses import replace
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from distsens.distributions.families.wrappers.serial import PREVIOUS
from distsens.distributions.parameters import Values
from distsens.latent.forms.rowwise import RowwiseRegression
from distsens.latent.whitening.lockstep import (
    SHORT_SUM,
    SparseRows,
    added_at,
    columns_times,
    each_times,
    flat,
    rows_at,
    runs_of,
)
from distsens.models.regression import Distribution, Regression, Rows
from distsens.numerics.backend import device
from distsens.numerics.backend.arrays import Array, xp
from distsens.numerics.backend.compiled import stored
from distsens.numerics.backend.lazy_jax import jax, jnp
from distsens.numerics.backend.trees import pytree, static, tree_map, with_spare_axes
from distsens.numerics.linalg import broadcast

WIDEST_LOOKED_UP = 3
MOST_PADDED = 4  # times as many
TILE_OVERHEAD = 4  # what starting a tile costs, in rows
ROWS_A_BLOCK, MOST_IN_ONE_BLOCK = 4000, 8000


class Block(NamedTuple):
    rows: Rows
    codes: dict[int, Array]  # by term, the unit of each observation or tile
    tiles: dict[int, Array]  # by wide term: (tiles, alternatives × observations of a tile, columns)


@pytree
class Likelihood:
    """Its methods take values, and each term's effects as (units, columns, chains)."""

    regression: Regression
    blocks: Block  # each array has the blocks on a first axis
    shares: dict[int, Array]  # by term, which coefficient each column takes: (columns, coefficients)
    tiles_of: dict[int, SparseRows]  # by wide term whose units are about as large as each other, the tiles of each
    others: Array  # the coefficients that no term takes
    with_fixed: tuple[int, ...] = static()  # the terms whose columns follow the fixed ones
    intercepts: tuple[int, ...] = static()  # the terms whose one column is all ones, and need not be read

    def log_likelihood(self, values: Values, effects: list[Array]) -> Array:
        inputs = self._inputs(values, effects)
        if len(self.blocks.rows.offset) == 1:
            block = tree_map(itemgetter(0), self.blocks)
            return self._of_block(block, inputs[0], _looked_up(inputs[1], block))
        summed = jax.custom_vjp(lambda likelihood, inputs: likelihood._with_gradient(inputs)[0])
        summed.defvjp(
            Likelihood._with_gradient,
            lambda gradient, pull: (None, tree_map(lambda part: part * broadcast(pull, part), gradient)),
        )
        return summed(self, inputs)

    def by_row(self, function: Callable[[Rows, Distribution], Any], values: Values, effects: list[Array]) -> Any:
        """A function of each block's rows, whose arrays have the observations last, with the blocks joined."""
        values, tables = self._inputs(values, effects)

        def of_block(block: Block) -> Any:
            return function(block.rows, self._distribution(block, values, _looked_up(tables, block)))

        if len(self.blocks.rows.offset) == 1:
            return of_block(tree_map(itemgetter(0), self.blocks))
        by_block = jax.lax.map(of_block, self.blocks)
        return tree_map(lambda array: jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], -1), by_block)

    def _inputs(self, values: Values, effects: list[Array]) -> tuple[Values, dict[int, list[Array]]]:
        """The values in the shape that rows take, and by term the tables in which rows look up their effects."""
        tables = {}
        for term in self.blocks.codes:
            totals = (
                effects[term] + (self.shares[term] @ values["coef"])[None] if term in self.shares else effects[term]
            )
            tables[term] = [totals] if term in self.blocks.tiles else list(totals.swapaxes(0, 1))
        of_terms = {block.name for term in self.regression.terms for block in term.blocks}
        coef = values["coef"] if len(self.others) == len(values["coef"]) else values["coef"][self.others]
        values = values | {"coef": xp.concatenate([coef, *(flat(effects[term]) for term in self.with_fixed)])}
        return {name: value[..., None, None, :] for name, value in values.items() if name not in of_terms}, tables

    def _distribution(self, block: Block, values: Values, effects: dict[int, list[Array]]) -> Distribution:
        regression = self.regression
        varying = ((1.0,) if term in self.intercepts else columns for term, columns in enumerate(block.rows.varying))
        rows = block.rows._replace(varying=tuple(varying))
        by_row = [
            [] if term in block.tiles else [column[None] for column in effects.get(term, ())]
            for term in range(len(regression.terms))
        ]
        offset = rows.offset
        for term, tiles in block.tiles.items():
            products = each_times(tiles, effects[term][0]).reshape(
                len(tiles), len(offset), -1, values["coef"].shape[-1]
            )
            offset = offset + products.swapaxes(0, 1).reshape(*offset.shape[:2], -1)
        if len(rows.fixed) and not (regression.logs or PREVIOUS in rows.further):  # those read the coefficients too
            fixed = rows.fixed.reshape(len(rows.fixed), -1)
            offset = offset + columns_times(fixed, flat(values["coef"])).reshape(*rows.offset.shape[:2], -1)
            rows = rows._replace(fixed=rows.fixed[:0])
            values = values | {"coef": values["coef"][:0]}
        if regression.logs and 0 in block.tiles:
            logs = xp.repeat(effects[0][0].swapaxes(0, 1), offset.shape[1] // len(block.tiles[0]), axis=1)[:, None]
            offset = offset + regression.curved_part(values, rows, [list(logs)])
            regression = replace(regression, logs=())
        distribution = regression.distribution(values, rows._replace(offset=offset), by_row)
        return distribution._replace(eta=stored(distribution.eta))

    def _of_block(self, block: Block, values: Values, effects: dict[int, list[Array]]) -> Array:
        return self.regression.log_likelihood(block.rows, self._distribution(block, values, effects))

    def _with_gradient(self, inputs: tuple[Values, dict[int, list[Array]]]) -> tuple[Array, Any]:
        """A block's gradient is taken while its rows are in the cache, and added in place to the units that it has."""
        values, tables = inputs

        def add(sums: Any, block: Block) -> tuple[Any, dict[int, Array]]:
            log_likelihood, of_values, of_tables = sums
            block = stored(block)
            part, backwards = jax.vjp(lambda *given: self._of_block(block, *given), values, _looked_up(tables, block))
            in_values, in_effects = backwards(jnp.ones_like(part))
            of_tables = {
                term: [
                    added_at(table, block.codes[term], rows)
                    for table, rows in zip(of_term, in_effects[term], strict=True)
                ]
                for term, of_term in of_tables.items()
            }
            of_tiles = {term: in_effects[term][0] for term in self.tiles_of}
            return (log_likelihood + part, jax.tree.map(jnp.add, of_values, in_values), of_tables), of_tiles

        added_in_place = {term: tables[term] for term in tables if term not in self.tiles_of}
        zeros = jnp.zeros(values["coef"].shape[-1]), *tree_map(jnp.zeros_like, (values, added_in_place))
        (log_likelihood, of_values, of_tables), of_tiles = jax.lax.scan(add, zeros, self.blocks)
        for term, by_tile in of_tiles.items():
            by_unit = self.tiles_of[term].times(by_tile.reshape(-1, tables[term][0][0].size))
            of_tables[term] = [by_unit.reshape(tables[term][0].shape)]
        return log_likelihood, (of_values, of_tables)

    @property
    def additions(self) -> int:
        """How many rows or tiles add their gradients to their units' one at a time."""
        return sum(codes.size for term, codes in self.blocks.codes.items() if term not in self.tiles_of)


def _looked_up(tables: dict[int, list[Array]], block: Block) -> dict[int, list[Array]]:
    return {term: [rows_at(table, codes) for table in tables[term]] for term, codes in block.codes.items()}


def laid_out(
    model: RowwiseRegression, *, in_lockstep: bool = True, lanes: int = 1
) -> tuple[RowwiseRegression, Likelihood]:
    """The model with its rows in the likelihood's order, padded by rows of no weight; and the likelihood.

    For one chain alone, tiles may be longer and there is one block.
    """
    widths = [len(columns) for columns in model.rows.varying]
    in_mean_alone = [
        position
        for position, term in enumerate(model.terms)
        if not term.linked and not any(len(rows.varying[position]) for rows in model.rows.further.values())
    ]
    with_fixed = [term for term in in_mean_alone if model.groups[term].units == 1 and not model.regression.logs]
    wide = [term for term in in_mean_alone if term not in with_fixed and widths[term] > WIDEST_LOOKED_UP]
    widest = max(wide, key=widths.__getitem__, default=None)
    places = _places(model.rows.offset.shape, None if widest is None else model.codes[widest], in_lockstep, lanes)
    model = _reordered(model, places)
    rows = model.rows
    blocks, _, tile_length = places.shape

    def in_blocks(array: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(np.moveaxis(array.reshape(*array.shape[:-1], blocks, places[0].size), -2, 0))

    codes = {term: in_blocks(of_term.astype(np.int32)) for term, of_term in enumerate(model.codes)}
    tiles = {}
    shares: dict[int, np.ndarray] = {}
    others = list(range(len(rows.fixed)))
    for term in wide:
        length = tile_length if term == widest else 1
        columns = np.moveaxis(in_blocks(rows.varying[term]), 1, -1)
        by_tile = columns.reshape(*columns.shape[:2], -1, length, widths[term]).swapaxes(1, 2)
        tiles[term] = np.ascontiguousarray(by_tile).reshape(*by_tile.shape[:2], -1, widths[term])
        codes[term] = codes[term][:, ::length].copy()
    for term in [term for term in in_mean_alone if term in wide or (blocks > 1 and term not in with_fixed)]:
        for effect, column in enumerate(() if model.regression.logs else rows.varying[term]):
            for coef in [coef for coef in others if np.array_equal(rows.fixed[coef], column)][:1]:
                shares.setdefault(term, np.zeros((widths[term], len(rows.fixed))))[effect, coef] = 1
                others.remove(coef)
    fixed = np.concatenate([rows.fixed[others], *(rows.varying[term] for term in with_fixed)])
    intercepts = [term for term in in_mean_alone if widths[term] == 1 and np.all(rows.varying[term] == 1)]
    moved = with_fixed + intercepts + ([] if model.regression.logs else wide)
    varying = tuple(() if term in moved else columns for term, columns in enumerate(rows.varying))
    by_block = with_spare_axes(tree_map(in_blocks, rows._replace(fixed=fixed, varying=varying)), 1)
    codes = {term: of_term for term, of_term in codes.items() if term not in with_fixed}
    block = Block(by_block, codes, tiles)
    matrices = {term: _tiles_of(codes[term].ravel(), model.groups[term].units) for term in wide}
    tiles_of = {term: matrix for term, matrix in matrices.items() if matrix}
    return model, Likelihood(
        model.regression, block, shares, tiles_of, np.array(others, np.int32), tuple(with_fixed), tuple(intercepts)
    )


def _tiles_of(codes: np.ndarray, units: int) -> SparseRows | None:
    """The matrix that sums each unit's tiles in one run, unless that would be mostly padding."""
    sizes = np.bincount(codes, minlength=units)
    if not sizes.all() or sizes.max() * units > MOST_PADDED * len(codes):
        return None
    places = runs_of(sizes, sizes.max())[1]
    return SparseRows(1.0 * (places >= 0), np.argsort(codes, kind="stable").astype(np.int32)[places], None, units)


def _places(shape: tuple[int, int], codes: np.ndarray | None, in_lockstep: bool, lanes: int) -> np.ndarray:
    """The observations as (blocks, tiles, observations of a tile), with −1 for padding. Tiles follow these units."""
    alternatives, count = shape
    places = np.arange(count)[:, None]
    if codes is not None:
        sizes = np.bincount(codes)
        lengths = range(1, 1 + (max(1, SHORT_SUM // alternatives) if in_lockstep else SHORT_SUM))
        costs = [np.sum(-(-sizes // size)) * (size * alternatives + TILE_OVERHEAD) for size in lengths]
        runs = runs_of(sizes, 1 + int(np.argmin(costs)))[1]
        places = np.where(runs >= 0, np.argsort(codes, kind="stable")[runs], -1)
    size = alternatives * places.size
    blocks = 1 if size <= MOST_IN_ONE_BLOCK or not in_lockstep else round(size / device.at_once(ROWS_A_BLOCK, lanes))
    tiles = -(-len(places) // max(1, blocks))
    places = np.pad(places, [(0, -len(places) % tiles), (0, 0)], constant_values=-1)
    return places.reshape(-1, tiles, places.shape[1])


def _reordered(model: RowwiseRegression, places: np.ndarray) -> RowwiseRegression:
    """Padding repeats the observation before it, so that it ties no units together and its density is finite."""
    is_real = places.ravel() >= 0
    order = places.ravel()[np.maximum.accumulate(np.arange(places.size) * is_real)]
    rows = tree_map(lambda array: array[..., order], model.rows)
    if not is_real.all():
        rows = rows._replace(weights=is_real[None] * (1.0 if rows.weights is None else rows.weights))
    return replace(model, rows=rows, codes=tuple(codes[order] for codes in model.codes))
