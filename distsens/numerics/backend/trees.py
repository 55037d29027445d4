"""Models are trees of arrays, which kernels take as arguments. Here they are declared and walked without JAX."""

import dataclasses
import math
from collections.abc import Callable
from itertools import pairwise
from operator import itemgetter
from typing import Any, TypeVar, dataclass_transform

import numpy as np

from distsens.numerics.backend.arrays import Array, is_traced
from distsens.numerics.backend.lazy_jax import jax, on_load

T = TypeVar("T")

_ARRAY_FIELDS: dict[type, list[str]] = {}


def static(**options: Any) -> Any:
    """Marks a field of a `pytree` that is fixed at compile time."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """A frozen dataclass that kernels take as an argument, so that equal shapes compile once."""
    declared: Any = dataclasses.dataclass(frozen=True, eq=False)(cls)
    _ARRAY_FIELDS[declared] = [field.name for field in dataclasses.fields(declared) if not field.metadata.get("static")]
    on_load(lambda: jax.tree_util.register_dataclass(declared))
    return declared


def tree_map(function: Callable[[Any], Any], tree: Any) -> Any:
    """The same tree with the function applied to each of its arrays."""
    if type(tree) in _ARRAY_FIELDS:
        names = _ARRAY_FIELDS[type(tree)]
        return dataclasses.replace(tree, **{name: tree_map(function, getattr(tree, name)) for name in names})
    if isinstance(tree, dict):
        return {key: tree_map(function, tree[key]) for key in tree}
    if isinstance(tree, list | tuple):
        parts = [tree_map(function, part) for part in tree]
        return type(tree)(*parts) if hasattr(tree, "_fields") else type(tree)(parts)
    return None if tree is None else function(tree)


def with_spare_axes(tree: T, count: int) -> T:
    """Every array gets so many last axes of length one."""
    return tree_map(lambda array: array[(..., *[None] * count)], tree) if count else tree


def batch_first(matrix: Array) -> Array:
    """A matrix as it is. If it has a batch on a last axis, after any spare ones, the batch goes first."""
    return matrix if matrix.ndim == 2 else np.moveaxis(matrix.reshape(*matrix.shape[:2], -1), -1, 0)


def only_where(rows: Array, function: Callable[..., Array], *trees: Any) -> Array:
    """A costly function, entry by entry, whose value is wanted only in some rows. NumPy gives the others zero.

    Along its last axes of length one, `rows` holds for every entry.
    """
    if is_traced(rows, *trees) or rows.size == 1 or rows.all():
        return function(*trees)
    depth = 1 + max(axis for axis, length in enumerate(rows.shape) if length > 1)
    chosen = rows.reshape(rows.shape[:depth])

    def in_rows(array: Array) -> Array:
        first = np.ndim(array) - rows.ndim
        if first < 0 or math.prod(array.shape[first : first + depth]) == 1:
            return array
        before, after = array.shape[:first], array.shape[first + depth :]
        kept = np.broadcast_to(array, before + chosen.shape + after)[(*[slice(None)] * first, chosen)]
        return kept.reshape(*before, *[1] * (depth - 1), chosen.sum(), *after)

    values = function(*tree_map(in_rows, trees))
    result = np.zeros(chosen.shape + values.shape[depth:])
    result[chosen] = values.reshape(values.shape[depth - 1 :])
    return result


def size_of(tree: Any) -> int:
    """How many numbers its arrays hold."""
    return sum(math.prod(np.shape(array)) for array in leaves(tree))


def row_size(tree: Any) -> int:
    """How many numbers its arrays hold at one place of their first axis."""
    return sum(math.prod(array.shape[1:]) for array in leaves(tree))


def in_slices(tree: T, most: float) -> list[T]:
    """The tree cut along its arrays' first axis, into even slices of at most so many numbers, or of one row."""
    count = len(leaves(tree)[0])
    slices = math.ceil(count / max(1, min(count, most // row_size(tree))))
    ends = np.linspace(0, count, slices + 1).round().astype(int)
    return [tree_map(itemgetter(slice(*pair)), tree) for pair in pairwise(ends)]


def leaves(tree: Any) -> list[Any]:
    arrays: list[Any] = []
    tree_map(arrays.append, tree)
    return arrays
