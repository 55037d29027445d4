"""JAX, loaded when it is first used. Importing it takes longer than a small fit, which never needs it.

Modules take `jax` and `jnp` from here, and do not touch them while they are themselves being imported.
"""

import importlib
import sys
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING

from distsens.numerics.backend.lazy import LazyModule

__all__ = ["is_imported", "jax", "jnp", "load", "on_load"]

_waiting: list[Callable[[], object]] = []
_lock = threading.RLock()


def is_imported() -> bool:
    return "jax" in sys.modules


def on_load(step: Callable[[], object]) -> None:
    """Runs the step as soon as JAX is there: now, or before its first use."""
    _waiting.append(step)
    if is_imported():
        load()


def load() -> None:
    with _lock:
        importlib.import_module("jax")
        while _waiting:
            _waiting.pop(0)()


if TYPE_CHECKING:
    import jax
    import jax.numpy as jnp
else:
    jax = LazyModule("jax", load)
    jnp = LazyModule("jax.numpy", load)
