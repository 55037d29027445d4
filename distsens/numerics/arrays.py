"""One array namespace, so that the same code runs in a kernel and on NumPy."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from distsens.numerics.compiled import Array


def namespace(*arrays: Array) -> Any:
    """JAX's functions if any of the arrays is JAX's, and otherwise NumPy's, which compile nothing."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np
