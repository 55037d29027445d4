"""Settles the device that a run computes on, and the pool that goes with it. The engine knows nothing of JAX."""

from functools import partial
from typing import Any, Literal

from distsens.engine.pools import PROCESS_BYTES, Gpus, Where
from distsens.numerics.backend import device


def device_for(name: Any, workers: Any = 0, address: str | None = None) -> device.Device:
    """The device that was asked for. Raises InputError if it is needed on this machine, which lacks it."""
    asked = device.named(name)
    if not (address or (workers not in ("auto", None) and Where(workers).uses_joined_ray)):
        device.require(asked)
    return asked


def where_for(
    workers: int | Literal["auto"], address: str | None, useful_cores: int, driver_bytes: float = PROCESS_BYTES
) -> Where:
    """As `Where.choose`, for the present device. With a GPU, `auto` stays in process unless there is an address."""
    if not device.on_gpu():
        return Where.choose(workers, address, useful_cores, driver_bytes)
    gpus = Gpus(len(device.cards()) or 1, partial(device.choose_for_process, device.current()))  # or one stand-in
    return Where.choose(workers, address, 1, driver_bytes, gpus)
