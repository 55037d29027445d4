"""Kernels that are not compiled: NumPy's steps are written down once, gradients included, and then replayed.

That takes some hundredths of a second where XLA takes seconds, and each call about a millisecond more. It suits a small
model with many chains side by side.
"""

import functools
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from distsens.numerics.backend.lazy_jax import jax
from distsens.numerics.backend.traced import TAPE, Traced, UntraceableError, same, summed_to
from distsens.numerics.backend.trees import leaves, tree_map


def vjp(function: Callable[[Any], Any], primal: Any, *, has_aux: bool = False) -> tuple[Any, ...]:
    """As `jax.vjp` for a function that gives one array, on a tape or in a compiled kernel."""
    tape = TAPE.get()
    if tape is None:
        return jax.vjp(function, primal, has_aux=True) if has_aux else jax.vjp(function, primal)
    first = len(tape)

    def marked(array: Any) -> Traced:
        value = array.value if isinstance(array, Traced) else array
        return tape.setdefault(object(), Traced(value, same, [array], lambda pull, *_: [pull]))

    inputs = tree_map(marked, primal)
    output, *aux = function(inputs) if has_aux else (function(inputs),)
    moved = {id(array): array for array in leaves(inputs)}
    for result in list(tape.values())[first:]:
        if result.value.dtype == float and any(id(operand) in moved for operand in result.operands):
            moved[id(result)] = result

    def backwards(pull: Any) -> tuple[Any]:
        pulls = {id(output): pull}
        for result in list(moved.values())[: len(leaves(inputs)) - 1 : -1]:
            if id(result) not in pulls:
                continue
            if not result.pullback:
                raise UntraceableError(f"the derivative of {result.function.__name__}")
            parts = result.pullback(pulls[id(result)], result, *result.operands)
            for operand, part in zip(result.operands, parts, strict=False):
                if id(operand) in moved:
                    pulls[id(operand)] = pulls.get(id(operand), 0.0) + summed_to(part, operand.shape)
        return (tree_map(lambda array: pulls.get(id(array), np.zeros(array.shape)), inputs),)

    return output, backwards, *aux


def grad(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """The gradient of the sum of a function's values."""

    def gradient(primal: Any) -> Any:
        output, backwards = vjp(function, primal)
        return backwards(np.ones(np.shape(output)))[0]

    return gradient


class Replay:
    """The steps that a function's results need. It is called with the `leaves` of the function's arguments."""

    def __init__(self, inputs: list[Traced], steps: list[Traced], outputs: Any) -> None:
        self._values: list[Any] = [None] * len(inputs)
        self._steps: list[tuple[Any, Any, int]] = []
        slots = {id(array): slot for slot, array in enumerate(inputs)}
        free: list[int] = []  # once nothing later reads a slot it is used again, so that arrays stay in the cache

        def slot_of(operand: Any) -> int:
            while isinstance(operand, Traced) and operand.function is same:
                operand = operand.operands[0]
            if id(operand) not in slots:
                is_traced = isinstance(operand, Traced)
                slots[id(operand)] = free.pop() if is_traced and free else len(self._values)
                self._values.append(None if is_traced else operand)
            return slots[id(operand)]

        self._outputs = tree_map(slot_of, outputs)
        for result in reversed(steps):
            if id(result) in slots:
                free.append(slots[id(result)])
                first, *others = map(slot_of, result.operands)
                read = itemgetter(first, *others) if others else itemgetter(slice(first, first + 1))
                self._steps.append((result.function, read, slots[id(result)]))
        self._steps.reverse()

    @np.errstate(all="ignore")
    def __call__(self, arrays: Sequence[np.ndarray]) -> Any:
        values = [*arrays, *self._values[len(arrays) :]]
        for function, read, slot in self._steps:
            values[slot] = function(*read(values))
        return tree_map(values.__getitem__, self._outputs)


def replay_of(function: Callable[..., Any], constant: Any, *arguments: Any) -> Replay:
    """For a function of one object that never changes, and of trees of arrays that have the shapes of these."""
    known = _known(function, constant)
    shapes = repr(tree_map(np.shape, arguments))
    if shapes not in known:
        tape: dict[Any, Traced] = {}
        token = TAPE.set(tape)
        try:
            with np.errstate(all="ignore"):
                inputs = tree_map(Traced, arguments)
                outputs = function(constant, *inputs)
        except (AttributeError, TypeError, ValueError) as error:  # as from a function of JAX's
            raise UntraceableError(error) from error
        finally:
            TAPE.reset(token)
        known[shapes] = Replay(leaves(inputs), list(tape.values()), outputs)
    return known[shapes]


@functools.lru_cache(8)
def _known(function: Callable[..., Any], constant: Any) -> dict[str, Replay]:
    return {}
