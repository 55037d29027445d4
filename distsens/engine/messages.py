"""What passes between the driver and its relay: pickled messages on a pair of pipes."""

import pickle
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, Any

import cloudpickle
import numpy as np


@dataclass(frozen=True)
class Parcel:
    """A pickled value that the relay passes on unopened, and so without importing JAX or a user's code.

    Its arrays are kept apart from the pickle, so that actors read them from Ray's shared memory with no copy.
    """

    pickled: bytes
    buffers: list[np.ndarray]

    @classmethod
    def of(cls, value: Any) -> "Parcel":
        buffers: list[pickle.PickleBuffer] = []
        pickled = cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append)
        return cls(pickled, [np.frombuffer(buffer.raw(), np.uint8) for buffer in buffers])

    def opened(self) -> Any:
        return pickle.loads(self.pickled, buffers=self.buffers)


def call(function: Parcel) -> Any:
    return function.opened()()


def send(pipe: IO[bytes], *message: Any, flush: bool = True) -> None:
    """A message is its kind, and then its contents. One to a process that has ended is dropped."""
    with suppress(OSError):
        pickle.dump(message, pipe, protocol=5)
        if flush:
            pipe.flush()


def listen(pipe: IO[bytes], receive: Callable[[tuple[Any, ...]], None]) -> None:
    """Starts a thread that hands on each message, and then `("closed",)` when the other process has ended."""

    def read() -> None:
        try:
            with pipe, suppress(EOFError, OSError, pickle.UnpicklingError):
                while True:
                    receive(pickle.load(pipe))
        finally:
            receive(("closed",))

    threading.Thread(target=read, daemon=True).start()
