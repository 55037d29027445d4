"""Tasks, the stages that group them, and the pools that run them."""

from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np
import pyarrow as pa

T = TypeVar("T")


@dataclass(frozen=True)
class Task:
    """A pure function of its arguments. Any of them may be a handle from `Pool.share`."""

    role: str
    function: Callable[..., pa.RecordBatch]
    arguments: tuple[Any, ...]


@dataclass(frozen=True)
class Stage:
    label: str
    tasks: Sequence[Task]


# A plan yields stages, is sent each one's results in the order of its tasks, and returns its outcome.
Plan: TypeAlias = Generator[Stage, list[pa.RecordBatch], T]


class Pool(Protocol):
    @property
    def workers(self) -> Sequence[str]:
        """Their names."""

    def share(self, value: Any) -> Any:
        """Stores a value once for all tasks, and returns its handle."""

    def start(self, worker: str, task: Task) -> None: ...

    def wait(self) -> tuple[str, pa.RecordBatch]:
        """The next worker to finish, and its result."""


def to_batch(arrays: Mapping[str, np.ndarray]) -> pa.RecordBatch:
    """One column an array. Axes after the first become a tensor in each row."""
    return pa.record_batch({name: _to_column(array) for name, array in arrays.items()})


def gather(batches: Sequence[pa.RecordBatch]) -> dict[str, np.ndarray]:
    """The arrays of `to_batch` again, joined along their first axis."""
    return {name: np.concatenate([_to_array(batch[name]) for batch in batches]) for name in batches[0].schema.names}


def one_row(arrays: Mapping[str, Any]) -> pa.RecordBatch:
    """For arrays of unrelated shapes."""
    return to_batch({name: np.asarray(array)[None] for name, array in arrays.items()})


def first_row(batch: pa.RecordBatch) -> dict[str, np.ndarray]:
    return {name: np.asarray(array[0]) for name, array in gather([batch]).items()}


def _to_column(array: np.ndarray) -> pa.Array:
    if array.ndim == 1:
        return pa.array(array)
    if not array.size:  # Arrow has no empty tensors
        return pa.array([array.shape[1:]] * len(array), pa.list_(pa.int64()))
    rows = pa.FixedSizeListArray.from_arrays(pa.array(array.ravel()), array[0].size)
    return pa.ExtensionArray.from_storage(pa.fixed_shape_tensor(rows.type.value_type, array.shape[1:]), rows)


def _to_array(column: pa.Array) -> np.ndarray:
    if isinstance(column, pa.ListArray):
        return np.zeros((len(column), *column[0].as_py()))
    return column.to_numpy_ndarray() if isinstance(column, pa.FixedShapeTensorArray) else column.to_numpy()
