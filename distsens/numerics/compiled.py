"""JAX as we use it: float64, frozen dataclasses as pytrees, and a compilation cache on disk.

Every model is declared with `pytree`, so a worker that unpickles one has switched to float64.
"""

import dataclasses
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax
from filelock import FileLock

jax.config.update("jax_enable_x64", True)

# A NumPy array in the driver, a JAX array or tracer inside a kernel: most functions here take either.
Array: TypeAlias = Any
T = TypeVar("T")

CACHE_BYTES = 1 << 30
# XLA's YNN fusions read past the end of a broadcast scalar in a product (jaxlib 0.10.2), and give garbage.
# Its fusion emitters take twice as long to compile. They pay only in long loops of exp and log, which they vectorise.
QUICK_TO_COMPILE: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": "", "xla_cpu_use_fusion_emitters": False}
QUICK_TO_RUN = QUICK_TO_COMPILE | {"xla_cpu_use_fusion_emitters": True, "xla_cpu_prefer_vector_width": 512}


def static() -> Any:
    """Marks a field of a `pytree` that is fixed at compile time."""
    return dataclasses.field(metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[T]) -> type[T]:
    """A frozen dataclass that kernels take as an argument, so that equal shapes compile once."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiles a top-level function. A kernel cannot be called from inside another."""
    return jax.jit(function, compiler_options=QUICK_TO_COMPILE)


def row_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel whose first argument is a model. If that has many rows to visit, it is compiled to be quick to run."""
    plain, vectorised = kernel(function), jax.jit(function, compiler_options=QUICK_TO_RUN)
    return lambda model, *rest: (vectorised if model.has_many_rows else plain)(model, *rest)


def aligned(tree: T) -> T:
    """The same pytree on NumPy arrays that JAX can use in place and Ray can share without a copy."""
    return jax.device_get(jax.device_put(tree))


def enable_cache() -> dict[str, str]:
    """Keeps compiled kernels on disk. Returns the variables that make another process share them."""
    home = os.environ.get("JAX_COMPILATION_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    home = home or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    folder = Path(home, "distsens").absolute()  # of our own, because we evict from it
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        _drop_half_written(folder)
    except OSError:
        return {}
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", CACHE_BYTES)  # a limit also makes JAX lock the folder
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    return {"JAX_COMPILATION_CACHE_DIR": str(folder.parent)}


def _drop_half_written(folder: Path) -> None:
    """JAX writes an entry in place, and then its time. One that a kill left with no time stops all later writes."""
    with FileLock(folder / ".lockfile", timeout=10):
        names = {path.name for path in folder.iterdir()}
        for name in names:
            if name.endswith("-cache") and name.removesuffix("cache") + "atime" not in names:
                (folder / name).unlink()
