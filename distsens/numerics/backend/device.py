"""The CPU or a GPU, and the batch shapes that suit each. The rest of the package asks here.

Both run the same code. The CPU takes a few things at a time, which stay in its cache, and the module that does the work
says how many. A GPU takes as many as fill one step of some millions of numbers. That does not depend on the card, so
that neither do a run's random numbers.
"""

import functools
import math
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import numpy as np

from distsens.errors import InputError, quoted, suggestion
from distsens.numerics.backend.lazy_jax import jax, jnp

NAMES = ("auto", "cpu", "gpu")
MOST_A_STEP = 2**24  # numbers in one array
ARRAYS_A_STEP = 32  # that a kernel may hold at once
TASKS_IN_ONE = 50  # of the CPU's
SHARE_FOR_DATA = 0.5  # of the memory
MEMORY = "DISTSENS_GPU_GB"  # the variable that limits it
STAND_IN = "DISTSENS_GPU_STAND_IN"  # set to 1, it lets the CPU run a GPU's batch shapes where there is no GPU
NO_GPU = (
    'device = "gpu" needs an NVIDIA GPU, and JAX finds none here. On Linux with such a card and its driver, install '
    "the extra `gpu`, as in pip install 'distsens[gpu]'. Otherwise use --device cpu."
)


@dataclass(frozen=True)
class Device:
    name: str
    step: int = 0  # the numbers that it works on at once, if it is a GPU
    widening: int = 1  # of a chunk of units, beside the CPU's

    @property
    def is_gpu(self) -> bool:
        return self.name == "gpu"


CPU = Device("cpu")
_in_this_call = ContextVar[Device | None]("device", default=None)
_in_this_process = CPU


def named(name: Any) -> Device:
    """The device that a user asks for. `auto` is the CPU, since no GPU has been measured to be faster."""
    if name is not None and name not in NAMES:
        raise InputError(f"The device cannot be {quoted(name)}. {suggestion(str(name), NAMES)}")
    if name != "gpu":
        return CPU
    step = int(np.clip(_stated_bytes() * (1 - SHARE_FOR_DATA) / 8 / ARRAYS_A_STEP, 1, MOST_A_STEP))
    return Device("gpu", step, widening=int(np.clip(step >> 17, 1, 8)))


def current() -> Device:
    return _in_this_call.get() or _in_this_process


def on_gpu() -> bool:
    """Whether the work has a GPU's batch shapes."""
    return current().is_gpu


@contextmanager
def chosen(device: Device) -> Iterator[None]:
    """Only the batch shapes follow this. `jax_settings(device)` also sends JAX's work there."""
    token = _in_this_call.set(device)
    try:
        yield
    finally:
        _in_this_call.reset(token)


def choose_for_process(device: Device) -> None:
    """For an actor, whose tasks run in several threads."""
    global _in_this_process
    require(device)
    _in_this_process = device


def batch_shapes() -> str:
    """For the keys of checkpoints, since other shapes give other random numbers."""
    return repr(current()) if on_gpu() else ""


def at_once(on_cpu: float, numbers_each: float, most: float = math.inf) -> int:
    """How many things of so many numbers each go into one step. A GPU takes no more than `most`."""
    device = current()
    return max(1, int(min(device.step / max(numbers_each, 1), most) if device.is_gpu else on_cpu))


def a_task(on_cpu: float) -> float:
    """The work that makes a task worth sending."""
    return on_cpu * (TASKS_IN_ONE if on_gpu() else 1)


def mapped(function: Callable[[Any], Any], rows: Any, numbers_each: float) -> Any:
    """`jax.lax.map`. The CPU takes the rows one by one, and a GPU as many side by side as fill a step."""
    count = len(jax.tree.leaves(rows)[0])
    size = at_once(1, numbers_each)
    return jax.lax.map(function, rows) if size == 1 or not count else in_groups(jax.vmap(function), rows, size)


def in_groups(function: Callable[[Any], Any], rows: Any, most: int) -> Any:
    """Applies a function of many rows to equal groups of them. The last overlaps the one before, so none is padded."""
    count = len(jax.tree.leaves(rows)[0])
    groups = math.ceil(count / most)
    if groups == 1:
        return function(rows)
    size = math.ceil(count / groups)

    def of_group(start: Any) -> Any:
        return function(jax.tree.map(lambda array: jax.lax.dynamic_slice_in_dim(array, start, size), rows))

    def joined(array: Any) -> Any:
        whole = array[:-1].reshape((groups - 1) * size, *array.shape[2:])
        return jnp.concatenate([whole, array[-1, groups * size - count :]])

    return jax.tree.map(joined, jax.lax.map(of_group, np.minimum(size * np.arange(groups), count - size)))


def require(device: Device) -> None:
    """Raises InputError if this process cannot compute on the device."""
    if device.is_gpu and not cards() and os.environ.get(STAND_IN) != "1":
        raise InputError(NO_GPU)


def card() -> Any:
    """JAX's device for the present work, or None for the CPU. The driver of a cluster's GPUs need not have one."""
    return cards()[0] if on_gpu() and cards() else None


@functools.cache
def cards() -> list[Any]:
    """This machine's GPUs. JAX would reserve three quarters of their memory, which a driver shares with an actor."""
    variable = "XLA_PYTHON_CLIENT_PREALLOCATE"
    is_stated = variable in os.environ
    os.environ.setdefault(variable, "false")
    try:
        return list(jax.local_devices(backend="gpu"))
    except (RuntimeError, AssertionError):  # the second if JAX is told to use only a platform that it lacks
        return []
    finally:
        if not is_stated:
            del os.environ[variable]


def room_for_data() -> float:
    """The bytes of data that may stay on the device. More go through it in parts, with the same result."""
    if not on_gpu():
        return math.inf
    of_card = (card() and card().memory_stats()) or {}
    return SHARE_FOR_DATA * min(_stated_bytes(), of_card.get("bytes_limit", math.inf))


def record() -> dict[str, str | None]:
    """What a run says of its device. `card` is that of this process."""
    return {"device": current().name, "card": card() and card().device_kind}


def _stated_bytes() -> float:
    text = os.environ.get(MEMORY, "inf")
    try:
        if float(text) > 0:
            return 1e9 * float(text)
    except ValueError:
        pass
    raise InputError(f"{MEMORY} cannot be {quoted(text)}. Give the gigabytes of the GPU that may be used, such as 4.")
