"""Algebra for chains that advance together. Every array that differs between chains has them on its last axis.

A look-up or a product then does the same thing to a few neighbouring numbers, which is one instruction, and each entry
of the data is read once for all chains. XLA keeps to that speed in a sum of products only while the sum is short, so
long sums go to matrix products.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from distsens.numerics.backend.arrays import Array, in_jax, is_taped, xp
from distsens.numerics.backend.compiled import QUICK_TO_COMPILE, QUICK_TO_RUN, WITH_BARRIERS, kernel, stored
from distsens.numerics.backend.lazy_jax import jax, jnp
from distsens.numerics.backend.traced import scattered
from distsens.numerics.backend.trees import pytree, static, tree_map
from distsens.numerics.backend.vectorised import vectorised_sum

SHORT_SUM = 32
NARROW = 3  # columns. A product with no more is cheap enough to be worked out wherever it is read
LONGEST_RUN = 10  # of the entries of a sparse row that are summed in one go


def by_chain(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of one chain's arrays, as one of all chains'. On a tape it gets them all, on a first axis."""
    if not is_taped():
        return jax.vmap(function, -1, -1)

    def moved(tree: Any, source: int, destination: int) -> Any:
        return tree_map(lambda array: np.moveaxis(array, source, destination) if np.ndim(array) else array, tree)

    return lambda *arguments: moved(function(*moved(arguments, -1, 0)), 0, -1)


def zeros(*shape: int) -> Array:
    """Within a kernel. NumPy's would be compiled in, entry by entry."""
    return (np if is_taped() else jnp).zeros(shape)


def lockstep_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel of a target, compiled with as much care as its rows repay. XLA is kept from dropping `stored`."""
    lightly = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
    for_few = kernel(function, QUICK_TO_COMPILE | WITH_BARRIERS | lightly)
    for_many = kernel(function, QUICK_TO_COMPILE | WITH_BARRIERS)
    for_look_ups = kernel(function, QUICK_TO_RUN | WITH_BARRIERS)  # whose gradients it alone adds up in one loop

    def suited(target: Any, *rest: Any) -> Any:
        compiled = for_look_ups if target.has_many_look_ups else for_many if target.has_many_rows else for_few
        return compiled(target, *rest)

    return suited


def rows_at(array: Array, index: Array) -> Array:
    """`array[index]` for an index that is known to be in range, which is twice as fast."""
    if is_taped():
        return array[index]
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def added_at(array: Array, index: Array, rows: Array) -> Array:
    """The array with these rows added at an index that is known to be in range."""
    if is_taped():
        return array + scattered(rows, index, array.shape)
    return array.at[index].add(rows, mode="promise_in_bounds", wrap_negative_indices=False)


def split(vector: Array, shapes: Sequence[tuple[int, ...]]) -> list[Array]:
    """Consecutive parts of the first axis, each in its shape. What is left over is dropped."""
    parts = []
    start = 0
    for shape in shapes:
        stop = start + int(np.prod(shape))
        parts.append(vector[start:stop].reshape(*shape, *vector.shape[1:]))
        start = stop
    return parts


def flat(array: Array) -> Array:
    """The same numbers as one column for each chain."""
    return array.reshape(-1, array.shape[-1])


def joined(arrays: Sequence[Array]) -> Array:
    """The arrays end to end, as one column for each chain. It undoes `split`."""
    return xp.concatenate([flat(array) for array in arrays])


def total(array: Array) -> Array:
    """Each chain's sum."""
    return vectorised_sum(flat(array), (0,))


def each_times(matrices: Array, vectors: Array) -> Array:
    """Each unit's fixed matrix times its vectors, which are (units, columns, chains). One matrix may serve all."""
    if not in_jax(matrices, vectors) or max(matrices.shape[1:]) > SHORT_SUM:
        return matrices @ vectors
    if vectors.shape[-1] == 1 and len(matrices) > 1:
        return jnp.einsum("uij,uj->ui", matrices, vectors[..., 0])[..., None]
    keep = stored if vectors.shape[1] > NARROW else jnp.asarray
    return keep((matrices[..., None] * keep(vectors)[:, None]).sum(axis=2))


def columns_times(columns: Array, weights: Array) -> Array:
    """Fixed columns, which are (columns, rows), times each chain's weights. Its gradient transposes nothing."""
    if is_taped():
        return columns.T @ weights
    if weights.shape[-1] == 1:  # one chain needs no rule of its own, and can then have second derivatives
        return (weights[:, 0] @ columns)[:, None]
    product = jax.custom_vjp(lambda columns, weights: jnp.tensordot(columns, weights, (0, 0)))
    product.defvjp(lambda *inputs: (product(*inputs), inputs[0]), lambda columns, pull: (None, columns @ pull))
    return product(columns, weights)


def shared_times(matrices: Array, vectors: Array) -> Array:
    """Each chain's matrix times all its units' vectors, which may be the same for all chains."""
    if not in_jax(matrices, vectors):
        return np.moveaxis(np.moveaxis(vectors, -1, 0) @ matrices.T, 0, -1)
    if len(matrices) > SHORT_SUM:
        return jnp.einsum("ijc,ujc->uic", matrices, vectors)
    if len(matrices) <= NARROW:
        return sum(matrices[None, :, column] * vectors[:, column, None] for column in range(len(matrices)))

    def product(matrices: Array, vectors: Array) -> Array:
        in_order = stored(matrices.ravel()).reshape(matrices.shape)  # or XLA leaves the chains first in memory
        return (in_order[None] * vectors[:, None]).sum(axis=2)

    def backwards(inputs: tuple[Array, Array], pull: Array) -> tuple[Array, Array]:
        in_vectors = product(inputs[0].swapaxes(0, 1), pull)
        is_fixed = in_vectors.shape != inputs[1].shape
        return _summed_products(pull, inputs[1]), in_vectors.sum(axis=-1, keepdims=True) if is_fixed else in_vectors

    with_rule = jax.custom_vjp(product)
    with_rule.defvjp(lambda *inputs: (product(*inputs), inputs), backwards)
    return stored(with_rule(matrices, stored(vectors)))


def _summed_products(left: Array, right: Array) -> Array:
    """The sum of the units' outer products, as short sums. A matrix product would have to put the chains first."""
    whole = len(left) // SHORT_SUM * SHORT_SUM
    runs = [part[:whole].reshape(-1, SHORT_SUM, *part.shape[1:]) for part in (left, right)]
    of_runs = stored((runs[0][:, :, :, None] * runs[1][:, :, None]).sum(axis=1))
    return of_runs.sum(axis=0) + (left[whole:, :, None] * right[whole:, None]).sum(axis=0)


@pytree
class SparseRows:
    """A sparse matrix whose rows are cut into runs of one length. A row's last run is padded with zeros."""

    entries: Array  # (runs, length)
    columns: Array
    rows: Array | None  # of each run; None if every row is one run
    height: int = static()

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "SparseRows":
        sizes = np.diff(matrix.indptr)
        length = min(range(1, LONGEST_RUN + 1), key=lambda length: np.sum(-(-sizes // length)) * (length + 2))
        rows, places = runs_of(sizes, length)
        entries = np.where(places >= 0, matrix.data[places], 0.0)
        is_whole = np.array_equal(rows, np.arange(len(sizes)))
        return cls(entries, matrix.indices[places].astype(np.int32), None if is_whole else rows, len(sizes))

    def times(self, vectors: Array) -> Array:
        sums = (self.entries[..., None] * rows_at(vectors, self.columns)).sum(axis=1)
        return sums if self.rows is None else added_at(zeros(self.height, sums.shape[1]), self.rows, sums)


@pytree
class Sparse:
    """A sparse matrix that is also held transposed, so that a gradient reads it as a product does."""

    by_row: SparseRows
    by_column: SparseRows

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "Sparse":
        """Stored zeros are kept, so that matrices with one pattern have one shape."""
        return cls(SparseRows.of(matrix), SparseRows.of(matrix.T.tocsr()))

    def times(self, vectors: Array) -> Array:
        if is_taped():
            return self.by_row.times(vectors)
        product = jax.custom_vjp(lambda matrix, vectors: matrix.by_row.times(vectors))
        product.defvjp(
            lambda matrix, vectors: (matrix.by_row.times(vectors), matrix.by_column),
            lambda transposed, pull: (None, transposed.times(pull)),
        )
        return product(self, vectors)


def runs_of(sizes: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Cuts consecutive sets of these sizes into runs: each run's set, and the places in it, with −1 for padding."""
    counts = -(-sizes // length)
    sets = np.repeat(np.arange(len(sizes), dtype=np.int32), counts)
    within = length * (np.arange(len(sets)) - (np.cumsum(counts) - counts)[sets])[:, None] + np.arange(length)
    return sets, np.where(within < sizes[sets, None], (np.cumsum(sizes) - sizes)[sets, None] + within, -1)
