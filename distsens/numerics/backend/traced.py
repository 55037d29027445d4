"""Arrays that write down what NumPy does to them, with the derivative of each step. `tape.py` uses the record.

A pullback takes the gradient in a step's result, which is called its pull, then that result and the step's operands.
It gives the gradient in each operand, up to broadcasting. Pullbacks are traced too, and so can be differentiated.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

Pullback: TypeAlias = Callable[..., Sequence[Any]]

TAPE = ContextVar[dict[Any, "Traced"] | None]("tape", default=None)  # the steps so far, in order


class UntraceableError(Exception):
    """The code needs the numbers in an array, or a function that has no derivative here."""


class Traced(NDArrayOperatorsMixin):
    """The result of a step. Its `value` is an example, which gives later steps their shapes."""

    def __init__(
        self, value: Any, function: Any = None, operands: Sequence[Any] = (), pullback: Pullback | None = None
    ) -> None:
        self.value = np.asarray(value)
        self.shape = self.value.shape
        self.ndim = self.value.ndim
        self.size = self.value.size
        self.function = function
        self.operands = operands
        self.pullback = pullback

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, out: Any = None, **options: Any) -> Any:
        if method != "__call__" or options or (out and out[0] is not operands[0]):
            raise UntraceableError(ufunc.__name__)
        return _matmul(*operands) if ufunc is np.matmul else _entrywise(ufunc, *operands)

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        if function in (np.shape, np.ndim, np.size, np.zeros_like, np.ones_like):
            return function(self.value, *arguments[1:], **options)
        if function in (np.moveaxis, np.swapaxes, np.transpose):
            lengths = function(np.broadcast_to(0, range(self.ndim)), *arguments[1:], **options).shape
            return _transposed(self, lengths)
        if function in (np.diagonal, np.tril, np.pad, np.roll, np.repeat, np.take) and arguments[0] is self:
            return _picked(self, function(1 + _positions(self.shape), *arguments[1:], **options) - 1)
        if function not in _FUNCTIONS:
            raise UntraceableError(function.__name__)
        return _FUNCTIONS[function](*arguments, **options)

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise UntraceableError("the numbers in an array")

    __bool__ = __float__ = __setitem__ = __array__

    def __len__(self) -> int:
        return len(self.value)

    def __getitem__(self, index: Any) -> "Traced":
        positions = step(operator.getitem, None, _positions(self.shape), index)
        if isinstance(positions, Traced) or not _is_in_order(positions, self.size):
            return step(operator.getitem, _to_indexed, self, index)
        return self.reshape(positions.shape)

    def reshape(self, *shape: Any) -> "Traced":
        source = self.operands[0] if self.function is np.ndarray.reshape else self
        shape = self.value.reshape(*shape).shape
        if shape == source.shape:
            return source
        function: Any = np.ndarray.reshape if source.ndim else np.reshape  # NumPy's scalars are not its arrays
        return step(function, lambda pull, *_: [np.reshape(pull, source.shape)], source, shape)

    def ravel(self) -> "Traced":
        return self.reshape(-1)

    def transpose(self, *axes: int) -> Any:
        return np.transpose(self, axes or None)

    def swapaxes(self, first: int, second: int) -> Any:
        return np.swapaxes(self, first, second)

    def sum(self, axis: Any = None, keepdims: bool = False) -> "Traced":
        kept = self.value.sum(axis, keepdims=True).shape
        return summed_to(self, kept).reshape(self.value.sum(axis, keepdims=keepdims).shape)

    def mean(self, axis: int) -> "Traced":
        return self.sum(axis) / self.shape[axis]

    def max(self, axis: int, keepdims: bool = False) -> "Traced":
        return step(np.maximum.reduce, None, self, axis, None, None, keepdims)

    T = property(transpose)
    mT = property(lambda self: self.swapaxes(-1, -2))


def step(function: Callable[..., Any], pullback: Pullback | None, *operands: Any) -> Any:
    """Calls the function, and writes that down if an operand is traced. No step is written down twice."""
    tape = TAPE.get()
    if tape is None or not any(isinstance(operand, Traced) for operand in operands):
        return function(*operands)
    key = function, _key(operands)
    if key not in tape:
        value = function(*(operand.value if isinstance(operand, Traced) else operand for operand in operands))
        tape[key] = Traced(value, function, operands, pullback)
    return tape[key]


def with_pullback(pullback: Pullback) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Makes a function of NumPy's arrays one step, so that it may branch on their numbers and write to them."""
    return lambda function: functools.wraps(function)(functools.partial(step, function, pullback))


def same(array: Any, *_: Any) -> Any:
    """The step that only marks an array, or stops its gradient. A replay leaves it out."""
    return array


def summed_to(array: Any, shape: tuple[int, ...]) -> Any:
    """The sum that undoes broadcasting from this shape."""
    whole = np.shape(array)
    padded = (1,) * (len(whole) - len(shape)) + shape
    if axes := tuple(axis for axis, length in enumerate(whole) if length != padded[axis]):
        array = step(np.add.reduce, lambda pull, *_: [_spread(np.reshape(pull, padded), whole)], array, axes)
    return np.reshape(array, shape)


def scattered(entries: Any, index: Any, shape: tuple[int, ...]) -> Any:
    """Zeros of this shape, with the entries added at the index."""
    if any(isinstance(part, np.ndarray | list | Traced) for part in (index if type(index) is tuple else [index])):
        positions = step(operator.getitem, None, _positions(shape), index).ravel()
        totals = step(
            np.bincount, lambda pull, *_: [None, pull[positions]], positions, entries.ravel(), math.prod(shape)
        )
        return totals.reshape(shape)
    return step(_among_zeros, lambda pull, *_: [pull[index]], entries, index, shape)


def _among_zeros(entries: np.ndarray, index: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = np.zeros(shape)
    array[index] = entries
    return array


def _to_indexed(pull: Any, _: Any, array: Any, index: Any) -> list[Any]:
    return [scattered(pull, index, array.shape)]


def _key(operand: Any) -> Any:
    if isinstance(operand, tuple):
        return tuple(map(_key, operand))
    if isinstance(operand, np.ndarray):
        return operand.shape, operand.dtype, operand.tobytes()
    return id(operand) if isinstance(operand, Traced) else repr(operand)


def _positions(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def _is_in_order(positions: np.ndarray, size: int) -> bool:
    return positions.size == size and np.array_equal(positions.ravel(), np.arange(size))


def _picked(array: Traced, positions: np.ndarray) -> Any:
    """The entries at these flat positions, and zero at −1."""
    picked = array.ravel()[np.maximum(positions, 0)]
    return picked if np.all(positions >= 0) else np.where(positions >= 0, picked, 0.0)


def _transposed(array: Traced, axes: tuple[int, ...]) -> Traced:
    if array.function is np.ndarray.transpose:
        return _transposed(array.operands[0], tuple(array.operands[1][axis] for axis in axes))
    if (long := [axis for axis in axes if array.shape[axis] != 1]) == sorted(long):
        return array.reshape([array.shape[axis] for axis in axes])
    return step(np.ndarray.transpose, lambda pull, *_: [np.transpose(pull, np.argsort(axes))], array, axes)


def _spread(array: Any, shape: tuple[int, ...]) -> Any:
    if np.shape(array) == tuple(shape):
        return array
    return step(_among_zeros, lambda pull, *_: [pull], array, ..., tuple(shape))


def _entrywise(ufunc: np.ufunc, *operands: Any) -> Any:
    """Adding zero, and multiplying by one, are left out."""
    if ufunc is np.power and np.isscalar(operands[1]) and operands[1] == 2:
        return _entrywise(np.square, operands[0])
    result = step(ufunc, _SLOPES.get(ufunc), *operands)
    if ufunc in _NEUTRAL:
        for kept, other in [operands, operands[::-1]][: 1 + (ufunc.identity is not None)]:
            is_neutral = not isinstance(other, Traced) and np.all(other == _NEUTRAL[ufunc])
            if is_neutral and (kept.shape, kept.value.dtype) == (result.shape, result.value.dtype):
                return kept
    return result


def _matmul(left: Any, right: Any) -> Any:
    if np.ndim(left) == 1:
        return (left[None] @ right[:, None])[0, 0] if np.ndim(right) == 1 else (left[None] @ right)[..., 0, :]
    if np.ndim(right) == 1:
        return (left @ right[:, None])[..., 0]
    if left.shape[-1] == 1:  # BLAS would be called once for each matrix of a batch
        return left * right
    if left.ndim > 2 == right.ndim:
        return (left.reshape(-1, len(right)) @ right).reshape(*left.shape[:-1], right.shape[1])
    if right.ndim > 2 == left.ndim:
        return (right.mT @ left.T).mT
    return step(np.matmul, lambda pull, *_: [pull @ right.mT, left.mT @ pull], left, right)


def _tensordot(left: Any, right: Any, axes: int | tuple[int, int]) -> Any:
    """Over one axis of each."""
    of_left, of_right = axes if isinstance(axes, tuple) else {1: (-1, 0)}[axes]
    left = np.moveaxis(left, of_left, -1)
    right = np.moveaxis(right, of_right, 0)
    rows = left.reshape(math.prod(left.shape[:-1]), len(right))
    return (rows @ right.reshape(len(right), math.prod(right.shape[1:]))).reshape(*left.shape[:-1], *right.shape[1:])


def _concatenate(arrays: Sequence[Any], axis: int = 0) -> Any:
    arrays = [array for array in arrays if array.shape[axis]] or arrays[:1]
    before = [slice(None)] * (axis % arrays[0].ndim)
    ends = np.cumsum([array.shape[axis] for array in arrays]).tolist()

    def pullback(pull: Any, *_: Any) -> list[Any]:
        return [None, *(pull[*before, start:stop] for start, stop in zip([0, *ends], ends, strict=False))]

    return step(_end_to_end, pullback, axis, *arrays) if len(arrays) > 1 else arrays[0]


def _end_to_end(axis: int, *arrays: np.ndarray) -> np.ndarray:
    return np.concatenate(arrays, axis)


def _where(test: Any, first: Any, second: Any) -> Any:
    return step(np.where, lambda pull, *_: [None, *_shared_by(test, pull)], test, first, second)


def _shared_by(test: Any, pull: Any) -> list[Any]:
    return [np.where(test, pull, 0.0), np.where(test, 0.0, pull)]


def _of_power(pull: Any, power: Any, base: Any, exponent: Any) -> list[Any]:
    of_base = pull * (exponent * base ** (exponent - 1.0))
    return [of_base, pull * power * np.log(np.where(base == 0, 1.0, base))]


def _times(slope: Callable[[Any, Any], Any]) -> Pullback:
    return lambda pull, y, x: [pull * slope(x, y)]


def _normal_density(x: Any, log_divisor: Any = 0.0) -> Any:
    return np.exp(-(x**2) / 2 - log_divisor) / np.sqrt(2 * np.pi)


_NEUTRAL = {np.add: 0, np.subtract: 0, np.multiply: 1, np.divide: 1, np.power: 1}
_SLOPES: dict[Any, Pullback] = {
    np.add: lambda pull, *_: [pull, pull],
    np.subtract: lambda pull, *_: [pull, -pull],
    np.negative: lambda pull, *_: [-pull],
    np.multiply: lambda pull, _, first, second: [pull * second, pull * first],
    np.divide: lambda pull, ratio, _, divisor: [pull / divisor, -(pull / divisor) * ratio],
    np.power: _of_power,
    np.maximum: lambda pull, _, first, second: _shared_by(first >= second, pull),
    np.minimum: lambda pull, _, first, second: _shared_by(first <= second, pull),
    np.logaddexp: lambda pull, total, *terms: [pull * np.exp(term - total) for term in terms],
    np.square: lambda pull, _, x: [2 * pull * x],
    np.log: lambda pull, _, x: [pull / x],
    np.log1p: lambda pull, _, x: [pull / (1 + x)],
    np.sqrt: _times(lambda x, y: 0.5 / y),
    np.exp: _times(lambda x, y: y),
    np.expm1: _times(lambda x, y: 1 + y),
    np.absolute: _times(lambda x, y: np.where(x < 0, -1.0, 1.0)),
    np.tanh: _times(lambda x, y: 1 - y**2),
    np.sin: _times(lambda x, y: np.cos(x)),
    np.cos: _times(lambda x, y: -np.sin(x)),
    special.expit: _times(lambda x, y: y * (1 - y)),
    special.logit: _times(lambda x, y: 1 / (x * (1 - x))),
    special.ndtr: _times(lambda x, y: _normal_density(x)),
    special.log_ndtr: _times(_normal_density),
    special.gammaln: _times(lambda x, y: special.digamma(x)),
    special.digamma: _times(lambda x, y: step(special.zeta, None, 2, x)),
    **dict.fromkeys([np.floor, np.ceil, np.rint, np.remainder], lambda *_: ()),
}
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.concatenate: _concatenate,
    np.stack: lambda arrays: _concatenate([array[None] for array in arrays]),
    np.tensordot: _tensordot,
    np.broadcast_to: _spread,
    np.reshape: Traced.reshape,
    np.sum: Traced.sum,
    np.round: np.rint,
    np.clip: lambda array, least, most: np.minimum(np.maximum(array, least), most),
    np.linalg.slogdet: lambda matrix: (None, step(lambda matrix: np.linalg.slogdet(matrix)[1], None, matrix)),
}
