"""JAX as we use it: float64, kernels, and a compilation cache on disk.

JAX's settings belong to the whole process, which may be a user's notebook. `jax_settings` applies ours for the length
of a call, and puts the user's back.
"""

import functools
import os
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from distsens.errors import RunError
from distsens.numerics.backend import device, lazy_jax
from distsens.numerics.backend.arrays import in_jax
from distsens.numerics.backend.lapack import keep_batches_whole
from distsens.numerics.backend.lazy_jax import jax
from distsens.numerics.backend.scatter import make_scatters_repeat
from distsens.numerics.backend.trees import tree_map

T = TypeVar("T")

ALIGNMENT = 64  # bytes, at which XLA can use an array without copying it
CACHE_BYTES = 1 << 30
CACHE_SETTINGS = (
    "jax_compilation_cache_dir",
    "jax_compilation_cache_max_size",
    "jax_persistent_cache_min_compile_time_secs",
)
# XLA's YNN fusions read past the end of a broadcast scalar in a product (jaxlib 0.10.2), and give garbage.
# Its fusion emitters take twice as long to compile. They pay only in long loops of exp and log, which they vectorise.
QUICK_TO_COMPILE: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": "", "xla_cpu_use_fusion_emitters": False}
QUICK_TO_RUN = QUICK_TO_COMPILE | {"xla_cpu_use_fusion_emitters": True, "xla_cpu_prefer_vector_width": 512}
# Tuning would pick among algorithms by the clock, and they round differently. Untuned, XLA cannot compile some of
# Triton's products (jaxlib 0.11.2), so all go to cuBLAS.
ON_A_CARD = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}
FEWEST_BYTES_KEPT = 4096  # of an array that stays on a GPU
OUT_OF_MEMORY = (
    f"The GPU ran out of memory. Set {device.MEMORY} to the gigabytes that are free, and the work goes through in "
    "smaller parts. A chain needs all its rows on the GPU; if they do not fit, use --device cpu."
)

_ON_GPU: dict[int, Any] = {}  # copies of NumPy's arrays, by their `id`
WITH_BARRIERS = {"xla_disable_hlo_passes": "cse_barrier_expander"}  # without which XLA drops `stored`

lazy_jax.on_load(keep_batches_whole)
lazy_jax.on_load(make_scatters_repeat)


def kernel(function: Callable[..., Any], options: dict[str, Any] = QUICK_TO_COMPILE) -> Callable[..., Any]:
    """Compiles a top-level function. A kernel cannot be called from inside another."""

    @functools.cache
    def compiled(on: device.Device) -> Callable[..., Any]:  # not at import, because asking about options starts XLA
        # JAX keeps what it traced by the function, and a GPU's shapes differ.
        traced = functools.wraps(function)(functools.partial(function)) if on.is_gpu else function
        return jax.jit(traced, compiler_options=known_options(ON_A_CARD if device.card() else options))

    @functools.wraps(function)
    def in_float64(*arguments: Any, **keywords: Any) -> Any:
        """Stays in float64 even if that was turned off while we work, as a user's model file could do."""
        if jax.enable_x64.value and _float64_in_all_threads():
            return compiled(device.current())(*arguments, **keywords)
        with jax_settings():
            return jax.block_until_ready(compiled(device.current())(*arguments, **keywords))

    return in_float64


def known_options(options: dict[str, Any]) -> dict[str, Any]:
    """The options that this release of XLA takes. It drops some from one release to the next, and then refuses them."""
    return {name: value for name, value in options.items() if _is_known(name, value)}


@functools.cache
def _is_known(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def row_kernel(function: Callable[..., Any], options: dict[str, Any] | None = None) -> Callable[..., Any]:
    """A kernel whose first argument is a model, and which is compiled with as much care as that model's size repays."""
    plain, vectorised = (kernel(function, usual | (options or {})) for usual in (QUICK_TO_COMPILE, QUICK_TO_RUN))

    def sized(model: Any, *rest: Any) -> Any:
        return (vectorised if model.has_many_rows else plain)(model, *rest)

    return sized


def stored(array: T) -> T:
    """The same array or tree of arrays, written to memory, as its gradient is too.

    XLA would work it out again inside each loop that reads it, and on the CPU that is seldom vectorised.
    """
    return jax.lax.optimization_barrier(array) if in_jax(array) and not device.on_gpu() else array


def aligned(tree: T) -> T:
    """The same pytree on NumPy arrays that JAX can use in place and Ray can share without a copy."""
    if getattr(tree, "is_slight", False):
        return tree_map(np.asarray, tree)
    if not lazy_jax.is_imported():  # and it may never be needed
        return tree_map(aligned_copy, tree)
    if device.on_gpu():  # arrays that are aligned already stay the same, so that `resident` knows them again
        return jax.tree.map(aligned_copy, tree)
    with jax.enable_x64(True):
        return jax.device_get(jax.device_put(tree))


def aligned_copy(leaf: Any) -> np.ndarray:
    array = np.asarray(leaf)
    if array.flags.c_contiguous and not array.ctypes.data % ALIGNMENT:
        return array
    memory = np.empty(array.nbytes + ALIGNMENT, np.uint8)
    copy = np.ndarray(array.shape, array.dtype, memory.data, -memory.ctypes.data % ALIGNMENT)
    copy[...] = array
    return copy


def on_device(model: Any) -> Any:
    """The model where its densities are worked out: on NumPy if it is slight, and otherwise in JAX's memory."""
    if not model.is_slight:
        return resident(model)
    return tree_map(np.asarray, model) if in_jax(model.constant) else model


def resident(tree: T) -> T:
    """The tree in JAX's memory. A GPU is sent an array once and keeps it while it lives, so it must never change."""
    return jax.tree.map(_kept_on_gpu, tree) if device.on_gpu() else jax.device_put(tree)


def _kept_on_gpu(leaf: Any) -> Any:
    if not isinstance(leaf, np.ndarray) or leaf.nbytes < FEWEST_BYTES_KEPT:
        return leaf if in_jax(leaf) else jax.device_put(leaf)
    if id(leaf) not in _ON_GPU:
        _ON_GPU[id(leaf)] = jax.device_put(leaf.copy())  # JAX may hold on to what it is given
        weakref.finalize(leaf, _ON_GPU.pop, id(leaf))
    return _ON_GPU[id(leaf)]


class _Settings:
    """Applies ours while any of our calls is under way, in any thread, and restores the user's after the last.

    A call that begins without JAX may load it, and then gets them at that moment.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._calls = 0
        self._users: tuple[bool, Any, dict[str, Any]] | None = None

    def __enter__(self) -> None:
        with self._lock:
            self._calls += 1

    def apply(self) -> None:
        with self._lock:
            if self._calls:
                self._users = self._users or (_float64_in_all_threads(), _default_device(), _cache_settings())
                enable_cache()

    def apply_on_load(self) -> None:
        self.apply()
        if self._calls:
            jax.config.update("jax_default_device", _cpu())

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._calls -= 1
            if self._calls == 0 and self._users:
                float64, device, cache = self._users
                self._users = None
                jax.config.update("jax_enable_x64", float64)
                jax.config.update("jax_default_device", device)
                _set_cache(cache)


_SETTINGS = _Settings()
lazy_jax.on_load(_SETTINGS.apply_on_load)


@contextmanager
def jax_settings(on: device.Device | None = None) -> Iterator[None]:
    """Within this JAX works in float64, with our cache. As `@jax_settings()` it covers a function.

    It works on the device that is given, or else on that of the call around it, or else on the CPU. Every way into the
    package that may compute with JAX needs it. Only a GPU makes it load JAX.
    """
    with _SETTINGS, device.chosen(on or device.current()), ExitStack() as in_this_thread:
        if device.on_gpu():
            in_this_thread.enter_context(_explaining_memory())
        if device.on_gpu() or lazy_jax.is_imported():
            lazy_jax.load()
            _SETTINGS.apply()
            in_this_thread.enter_context(jax.enable_x64(True))
            in_this_thread.enter_context(jax.default_device(device.card() or _cpu()))
        yield


@contextmanager
def _explaining_memory() -> Iterator[None]:
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "RESOURCE_EXHAUSTED" in str(error):
            raise RunError(OUT_OF_MEMORY) from error
        raise


def _cpu() -> str | None:
    platforms = getattr(jax.config, "jax_platforms", None)
    return "cpu" if not platforms or "cpu" in platforms else None


def _default_device() -> Any:
    return jax.default_device.get_global()


def enable_cache() -> dict[str, str]:
    """Turns on float64 and the cache of compiled kernels for the whole process, as an actor needs.

    Returns the variables that make another process share the cache. One in remote storage is used as it is.
    """
    jax.config.update("jax_enable_x64", True)  # a thread's setting would not reach the threads that run callbacks
    home = _cache_settings()["jax_compilation_cache_dir"] or os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if home and "://" in str(home):
        return {"JAX_COMPILATION_CACHE_DIR": str(home)}
    home = home or os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 (never raises)
    folder = Path(home).absolute()
    if folder.name != "distsens":  # we evict from the folder, so it must hold nothing of the user's
        folder /= "distsens"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        _drop_half_written(folder)
    except OSError:
        return {}
    # A limit on the size also makes JAX lock the folder.
    _set_cache(dict(zip(CACHE_SETTINGS, (str(folder), CACHE_BYTES, 0.1), strict=True)))
    return {"JAX_COMPILATION_CACHE_DIR": str(folder.parent)}


def _float64_in_all_threads() -> bool:
    return jax.enable_x64.get_global()


def _cache_settings() -> dict[str, Any]:
    return {name: getattr(jax.config, name) for name in CACHE_SETTINGS}


def _set_cache(settings: dict[str, Any]) -> None:
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    if settings != _cache_settings():
        for name, value in settings.items():
            jax.config.update(name, value)
        reset_cache()  # JAX reads these only when it opens a cache


def _drop_half_written(folder: Path) -> None:
    """JAX writes an entry in place, and then its time. One that a kill left with no time stops all later writes."""
    from filelock import FileLock

    with FileLock(folder / ".lockfile", timeout=10):
        names = {path.name for path in folder.iterdir()}
        for name in names:
            if name.endswith("-cache") and name.removesuffix("cache") + "atime" not in names:
                (folder / name).unlink()
