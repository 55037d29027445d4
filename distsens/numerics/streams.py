"""Random streams keyed by (seed, stage, task index), so that no result depends on who ran the task."""

import zlib
from dataclasses import dataclass

import numpy as np

from distsens.numerics.backend.arrays import Array
from distsens.numerics.backend.lazy_jax import jax


@dataclass(frozen=True)
class Stream:
    seed: int
    path: tuple[int, ...] = ()

    def child(self, *keys: str | int) -> "Stream":
        numbers = (zlib.crc32(key.encode()) if isinstance(key, str) else key for key in keys)
        return Stream(self.seed, (*self.path, *numbers))

    def generator(self) -> np.random.Generator:
        return np.random.Generator(np.random.PCG64(np.random.SeedSequence(self.seed, spawn_key=self.path)))

    def key_data(self) -> np.ndarray:
        """The stream's seed, in the form that `jax.random.wrap_key_data` takes."""
        return np.random.SeedSequence(self.seed, spawn_key=self.path).generate_state(2)


def standard_normals(noise: Array, shape: tuple[int, ...]) -> Array:
    """From a generator of NumPy's, or from a random key of JAX's."""
    return noise.standard_normal(shape) if isinstance(noise, np.random.Generator) else jax.random.normal(noise, shape)
