"""One array namespace, so that the same code runs in a kernel and on NumPy. It does not load JAX."""

import sys
from typing import Any, TypeAlias

import numpy as np

# A NumPy array in the driver, a JAX array or tracer inside a kernel: most functions here take either.
Array: TypeAlias = Any


def namespace(*arrays: Array) -> Any:
    """JAX's functions if any of the arrays is JAX's, and otherwise NumPy's, which compile nothing."""
    jax = sys.modules.get("jax")
    return jax.numpy if jax and any(isinstance(array, jax.Array) for array in arrays) else np
