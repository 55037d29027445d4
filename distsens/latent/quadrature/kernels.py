"""Quadrature in JAX. Compiling takes as long as hundreds of passes, so one kernel gives all that a fit asks for.

That is the sum of the units' log integrals, its gradient, and each unit's mode and moments. By Fisher's identity the
gradient of a unit's log integral is a mean over the posterior of its effects u:

    ∇ log ∫ p(y, u | θ) du = E[∇ log p(y, u | θ) | y, θ].

Quadrature finds that mean only approximately, so this is not quite the derivative of the quadrature's own value. See
Louis (1982), Finding the observed information matrix when using the EM algorithm.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import numpy as np

from distsens.distributions.parameters import Values
from distsens.latent.quadrature import adaptive as quadrature
from distsens.latent.quadrature.adaptive import UnitModes
from distsens.numerics.backend import device
from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.compiled import WITH_BARRIERS, resident, row_kernel, stored
from distsens.numerics.backend.hoisting import hoisted
from distsens.numerics.backend.lazy_jax import jax, jnp
from distsens.numerics.backend.trees import in_slices, leaves, pytree, row_size, size_of, static, tree_map
from distsens.numerics.rules import Rule

if TYPE_CHECKING:
    from distsens.latent.quadrature.hierarchy import Bucket, Units

POINTS_A_CALL = 8
MOST_POINTS_A_CALL = 64  # on a GPU


@pytree
class Integrand:
    """All that the kernels need besides the rows. Its methods take a batch of values, and run outside a kernel."""

    units: Units
    priors: dict[str, Any]
    has_many_rows: bool = static()
    has_gradients: bool = static()  # whether they will ever be wanted, and so are compiled

    def sums(self, blocks: Iterable[Bucket], rule: Rule, values: Values, gradients: bool) -> np.ndarray:
        """A row for each point: the sum, and then any gradient in the `flat` values."""
        total = np.zeros(())
        for chunks in blocks:
            by_chunk = _in_calls(partial(_integrals, self, chunks, rule, gradients), chunks, values, part=0)
            total = total + by_chunk.sum(axis=1)
        return total

    def by_unit(self, chunks: Bucket, rule: Rule, values: Values) -> tuple[UnitModes, np.ndarray]:
        """The modes, and the `node_sums`. Each array ends in the axes (units, chunks, points)."""
        packed = _in_calls(partial(_integrals, self, chunks, rule, False), chunks, values, part=1)
        return _unpacked(packed.transpose(2, 3, 1, 0), chunks.dimensions)

    def modes(self, chunks: Bucket, rule: Rule, values: Values) -> UnitModes:
        return self.by_unit(chunks, replace(rule, count=np.asarray(0)), values)[0]

    def draws(self, chunk: Bucket, modes: UnitModes, values: Values, rng: np.random.Generator) -> np.ndarray:
        """The `draw` of each unit's point, in the shape of the `modes` of a chunk."""
        keys = rng.integers(2**32, size=(modes.point.shape[-1], 2), dtype=np.uint32)
        by_point = tree_map(lambda array: np.moveaxis(array[..., 0, :], -1, 0), modes)
        drawn = _in_calls(partial(_draws, self, chunk), chunk, (values, by_point, keys), part=0)
        return np.moveaxis(drawn, 0, -1)[:, :, None]


def blocks_of(bucket: Bucket, numbers: int) -> Iterable[Bucket]:
    """The chunks that go into one call: one on the CPU, and on a GPU all, if so many `numbers` of data fit there."""
    if not device.on_gpu():
        return in_slices(tree_map(np.asarray, bucket), 0)
    if 8 * numbers <= device.room_for_data():
        return [resident(bucket)]
    return map(jax.device_put, in_slices(bucket, device.room_for_data() / 16))  # one is held as the next arrives


def flat(values: Values) -> np.ndarray:
    """A batch of values as one row a point."""
    return np.hstack([values[name].reshape(len(values[name]), -1) for name in sorted(values)])


def _in_calls(kernel: Callable[..., Any], chunks: Bucket, batch: Any, *, part: int) -> np.ndarray:
    """One part of a kernel's results for a batch of any length. Every call has the same shapes."""
    size = max(POINTS_A_CALL, device.at_once(1, size_of(chunks), MOST_POINTS_A_CALL))
    count = len(leaves(batch)[0])
    results = []
    for first in range(0, count, size):
        rows = np.minimum(np.arange(first, first + size), count - 1)
        results.append(kernel(tree_map(itemgetter(rows), batch), min(size, count - first))[part])
    return np.concatenate(results)[:count]


def _at_first(count: Array, at_one: Callable[[Any], Any], batch: Any, shapes: list[Any], numbers: int) -> Any:
    """On the CPU the points go one at a time, as each needs its own Newton steps, and those past `count` are spared."""
    if device.at_once(1, numbers) > 1:
        return device.mapped(at_one, batch, numbers)

    def add_point(row: Array, results: list[Array]) -> list[Array]:
        pairs = zip(results, at_one(tree_map(itemgetter(row), batch)), strict=True)
        return [jax.lax.dynamic_update_index_in_dim(array, new, row, 0) for array, new in pairs]

    zeros = [jnp.zeros((len(leaves(batch)[0]), *shape)) for shape in shapes]
    return jax.lax.fori_loop(np.uint32(0), count.astype(np.uint32), add_point, zeros)


@partial(row_kernel, options=WITH_BARRIERS)
def _integrals(integrand: Integrand, chunks: Bucket, rule: Rule, gradients: Array, values: Values, count: Array) -> Any:
    def at_one(values: Values) -> tuple[Array, Array]:
        return device.mapped(partial(_of_chunk, integrand, rule, gradients, values), chunks, row_size(chunks))

    number, width = chunks.units.shape
    sums = 1 + integrand.has_gradients * row_size(values)
    by_unit = sum(map(math.prod, _packing(chunks.dimensions)))
    return _at_first(count, at_one, values, [(number, sums), (number, by_unit, width)], size_of(chunks))


def _of_chunk(integrand: Integrand, rule: Rule, gradients: Array, values: Values, chunk: Bucket) -> tuple[Array, Array]:
    def split(values: Values) -> tuple[list[Array], Any]:
        """What a density works out before it sees the effects is differentiated once, and not at every node."""
        density = integrand.units.density(values, integrand.priors, chunk.data)
        return hoisted(density, chunk.anchors)

    def density(effects: Array) -> Array:
        return of_effects(effects, *prepared)

    if integrand.has_gradients:
        prepared, pull_back, of_effects = jax.vjp(split, values, has_aux=True)
    else:
        prepared, of_effects = [], integrand.units.density(values, integrand.priors, chunk.data)
    modes = quadrature.unit_modes(density, chunk.anchors)
    node_sums = quadrature.node_sums(density, modes, rule, moments=True)
    packed = jnp.concatenate([array.reshape(-1, len(chunk.units)) for array in (*modes, node_sums)])
    log_integrals = stored(quadrature.log_integral(modes, node_sums))
    total = chunk.counted(log_integrals).sum()
    if not integrand.has_gradients:
        return total[None], packed

    def add_node(index: Array, carried: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        effects, slopes = carried
        log_density, slopes_of = jax.vjp(lambda prepared: of_effects(effects, *prepared), prepared)
        weights = chunk.counted(jnp.exp(log_density + modes.log_volume + rule.log_weights[index] - log_integrals))
        return modes.at(rule.nodes[index + 1, :, None]), jax.tree.map(jnp.add, slopes, slopes_of(weights)[0])

    start = modes.at(rule.nodes[0, :, None]), jax.tree.map(jnp.zeros_like, prepared)
    (gradient,) = pull_back(jax.lax.fori_loop(0, gradients * rule.count, add_node, start)[1])
    return jnp.concatenate([total[None], *(gradient[name].ravel() for name in sorted(gradient))]), packed


@row_kernel
def _draws(integrand: Integrand, chunk: Bucket, batch: tuple[Values, UnitModes, Array], count: Array) -> Any:
    def at_one(given: tuple[Values, UnitModes, Array]) -> tuple[Array]:
        values, modes, key_data = given
        density = integrand.units.density(values, integrand.priors, chunk.data)
        return (quadrature.draw(density, modes, jax.random.wrap_key_data(key_data, impl="threefry2x32")),)

    return _at_first(count, at_one, batch, [chunk.anchors.shape], size_of(chunk))


def _packing(dimensions: int) -> list[tuple[int, ...]]:
    """The shapes of a unit's mode and node sums. They leave the kernel as one array, which is quicker to compile."""
    return [(dimensions,), (), (dimensions, dimensions), (), (dimensions + 1, dimensions + 1)]


def _unpacked(packed: np.ndarray, dimensions: int) -> tuple[UnitModes, np.ndarray]:
    shapes = _packing(dimensions)
    pieces = np.split(packed, np.cumsum([math.prod(shape) for shape in shapes[:-1]]))
    *modes, node_sums = (piece.reshape(shape + packed.shape[1:]) for piece, shape in zip(pieces, shapes, strict=True))
    return UnitModes(*modes), node_sums
