"""Tasks, the stages that group them, and the pools that run them."""

from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np
import pyarrow as pa

from distsens.engine.sums import Sums

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Shared:
    """An argument that is sent to each node once, however many tasks take it."""

    value: Any
    name: str | None = None  # stands for the value in the keys of checkpoints
    number: int = field(default_factory=count().__next__, init=False)  # stands for it on the way to the workers


@dataclass(frozen=True)
class Task:
    """A pure function of its arguments, so that it can be run anywhere, and again."""

    role: str
    function: Callable[..., Any]  # its result must be an Arrow batch if the scheduler keeps checkpoints
    arguments: tuple[Any, ...]
    optional: bool = False  # if it keeps losing its worker, its result is an empty batch and the rest go on
    shards: tuple[int, ...] = ()  # that it reads. Workers keep the shards that they read, so one that has them is best
    term: tuple[int, int] | None = None  # the number of a sum that takes its result, and its place in that sum


@dataclass(frozen=True)
class Stage:
    label: str
    tasks: Sequence[Task]
    of_rounds: tuple[int, int] = (0, 1)  # (this round's index, the number of rounds or 0 if it is unknown)


# A plan yields stages, is sent each one's results in the order of its tasks, and returns its outcome. If the
# tasks are terms, it is sent their sums, of which no checkpoint is kept.
Plan: TypeAlias = Generator[Stage, list[pa.RecordBatch], T]


class Done(NamedTuple):
    """What a worker made of the first few of the tasks that it was given. The rest are handed out again."""

    results: list[Any]  # None for a term
    sums: Sums
    seconds: float
    cpu_seconds: float


class Finished(NamedTuple):
    worker: str
    done: Done | None  # None if the worker was lost
    loss: str = ""


class Pool(Protocol):
    def is_up(self) -> bool:
        """Whether it has a worker yet. This does not wait."""

    def idle(self) -> dict[str, str]:
        """The workers that could take a task now, each with the role that it takes first."""

    def start(self, worker: str, tasks: Sequence[Task], title: str, attempt: int) -> None: ...

    def wait(self, backlog: int) -> list[Finished]:
        """The workers that have finished. Gives none after a second or so, so that new workers can be given tasks.

        `backlog` is the number of tasks that could start now if there were workers for them.
        """


def counted(batch: pa.RecordBatch, **counts: float) -> pa.RecordBatch:
    """Attaches counts of the work done, such as draws, to a result. Workers export them as metrics."""
    return batch.replace_schema_metadata({name: str(amount) for name, amount in counts.items()})


def to_batch(arrays: Mapping[str, np.ndarray]) -> pa.RecordBatch:
    """Packs arrays as the columns of a batch. Axes after the first become a tensor in each row."""
    return pa.record_batch({name: _to_column(array) for name, array in arrays.items()})


def gather(batches: Sequence[pa.RecordBatch]) -> dict[str, np.ndarray]:
    """Unpacks batches made by `to_batch`, and joins each array along its first axis."""
    return {name: np.concatenate([_to_array(batch[name]) for batch in batches]) for name in batches[0].schema.names}


def one_row(arrays: Mapping[str, Any]) -> pa.RecordBatch:
    """Packs arrays of unrelated shapes as a batch of one row. `first_row` unpacks it."""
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
