"""Several tasks go to a worker in one call, as bytes that neither Ray nor the relay opens."""

import pickle
import time
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import cloudpickle

from distsens.engine.messages import Parcel
from distsens.engine.sums import Sums
from distsens.engine.tasks import Done, Finished, Shared, Task

BULK_SECONDS = 1.0  # after which a worker starts no other task before it reports, so that its loss costs little


class Call(NamedTuple):
    """A task as its worker needs it."""

    function: Callable[..., Any]
    arguments: Sequence[Any]
    term: tuple[int, int] | None


class _Stored(int):
    """Stands for the shared value of this number."""


class Packer:
    """The driver's side. A shared value is stored in Ray once, and stays for as long as the driver holds it."""

    def __init__(self, store: Callable[[int, Parcel], None], forget: Callable[[int], None]) -> None:
        self._store = store
        self._forget = forget
        self._stored = weakref.WeakSet[Shared]()
        self._unused = list[int]()

    def packed(self, tasks: Sequence[Task], attempt: int) -> tuple[bytes, list[int]]:
        """The calls, and the numbers of the shared values that must go with them."""
        while self._unused:
            self._forget(self._unused.pop())
        calls = [(task.function, list(map(self._argument, task.arguments)), task.term) for task in tasks]
        numbers = sorted(
            {int(argument) for _, arguments, _ in calls for argument in arguments if isinstance(argument, _Stored)}
        )
        return cloudpickle.dumps((calls, numbers, attempt)), numbers

    def _argument(self, given: Any) -> Any:
        if not isinstance(given, Shared):
            return given
        if given not in self._stored:
            self._store(given.number, Parcel.of(given.value))
            self._stored.add(given)
            weakref.finalize(given, self._unused.append, given.number)
        return _Stored(given.number)


class Unpacker:
    """A worker's side. The shared values of one call stay open for the next, which usually has the same."""

    def __init__(self) -> None:
        self._values: Mapping[int, Any] = {}

    def unpacked(self, packed: bytes, parcels: Sequence[Parcel]) -> tuple[list[Call], int]:
        """The calls, and how many times the first has been tried."""
        calls, numbers, attempt = pickle.loads(packed)
        self._values = {
            number: self._values[number] if number in self._values else parcel.opened()
            for number, parcel in zip(numbers, parcels, strict=True)
        }
        return [Call(function, list(map(self._value, given)), term) for function, given, term in calls], attempt

    def _value(self, argument: Any) -> Any:
        return self._values[argument] if isinstance(argument, _Stored) else argument


def run_calls(calls: Iterable[Call]) -> Done:
    """Runs the first call, and as many of the rest as it can start in BULK_SECONDS."""
    started = time.perf_counter()
    cpu_started = time.process_time()
    results = []
    sums = Sums()
    for function, arguments, term in calls:
        result = function(*arguments)
        if term:
            sums.add(term[0], 0, term[1], result)
        results.append(None if term else result)
        if time.perf_counter() - started > BULK_SECONDS:
            break
    return Done(results, sums, time.perf_counter() - started, time.process_time() - cpu_started)


class Reply(NamedTuple):
    """What came of one call of an actor."""

    worker: str
    pickled: bytes | None  # None if the worker was lost
    loss: str = ""

    def opened(self) -> Finished:
        return Finished(self.worker, pickle.loads(self.pickled) if self.pickled else None, self.loss)
